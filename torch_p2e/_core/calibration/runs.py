"""Scoring the samples, and sorting each member's scores of each group into a run. All of this runs on the host."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..extremes import largest_usual
from ..inputs import require_finite
from ..tasks.task import Task
from .pooling import pooled_runs, resolution_for
from .samples import CalibrationSamples
from .ties import with_room_for_rounding

#: Scores are sorted in blocks of outputs of about this many values, which stay in cache.
BLOCK = 1 << 17


class SortedScores(NamedTuple):
    keys: Tensor  # (total, D or 1): member by member, then by rising group. A missing score is inf, and so comes last
    counts: list[list[int]]  # [member][group]
    output_counts: Tensor | None  # (members, groups, D), if any are missing
    resolution: int  # scores per sample
    weights: Tensor | None = None  # like `keys`: the weight of each score's sample

    def sizes(self) -> NDArray[np.int64]:
        """How many scores each run has: (members, groups, D), or (members, groups, 1) if all outputs have as many."""
        return np.array(self.counts)[..., None] if self.output_counts is None else self.output_counts.numpy()

    def starts(self) -> NDArray[np.int64]:
        counts: NDArray[np.int64] = np.array(self.counts)
        ends: NDArray[np.int64] = counts.cumsum().reshape(counts.shape)
        return ends - counts

    def distinct_sizes(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The lists of the members' sizes that occur, and which of them each group and output has."""
        sizes = self.sizes()
        distinct, which = np.unique(sizes.reshape(len(sizes), -1).T, axis=0, return_inverse=True)
        return distinct, which.reshape(sizes.shape[1:])


class Groups(NamedTuple):
    total: int
    of_targets: list[Tensor | None]  # per member, (n, 1), or by class (n, D); None if there is one group
    strata: list[int] | None = None  # those that were seen


def group_samples(task: Task, classes: int, members: list[CalibrationSamples]) -> Groups:
    given = [samples.strata for samples in members if samples.strata is not None]
    known = torch.cat(given).unique() if given else None
    if not task.class_conditional:
        classes = 1
    total = classes * (1 if known is None else len(known) + 1)
    if total == 1:
        return Groups(1, [None] * len(members))
    groups: list[Tensor | None] = []
    for samples in members:
        group = samples.target if task.class_conditional else samples.target.new_zeros((), dtype=torch.int64)
        if known is not None and samples.strata is not None:
            group = group + classes * torch.searchsorted(known, samples.strata.contiguous())[:, None]
        groups.append(group)
    return Groups(total, groups, None if known is None else known.tolist())


def sorted_runs(
    task: Task,
    members: list[CalibrationSamples],
    groups: Groups,
    joint: bool,
    generator: torch.Generator | None,
    rounding: float,
) -> SortedScores:
    """With `joint`, a sample has one score: the worst of its known targets'."""
    if task.pooled and not joint:
        return _pooled(task, members, groups, generator, rounding)
    columns = 1 if joint else members[0].target.shape[1]
    keys = members[0].outputs.new_empty(sum(len(samples.target) for samples in members), columns)
    counts = []
    missing_by_member = []
    weights = []
    for samples, group, out in zip(
        members, groups.of_targets, keys.split([len(m.target) for m in members]), strict=True
    ):
        scores = with_room_for_rounding(task, samples, _scores(task, samples, generator), rounding, pooled=False)
        if samples.missing is not None:
            scores = scores.masked_fill(samples.missing, -torch.inf if joint else torch.inf)
        if joint:
            scores = scores.amax(dim=1, keepdim=True)
        counts.append([len(out)] if group is None else group[:, 0].bincount(minlength=groups.total).tolist())
        _sort_runs((scores if group is None else scores[group[:, 0].argsort()]).numpy(), counts[-1], out.numpy())
        if samples.weights is not None:
            weights.append(_in_order_of(scores, group, samples.weights))
        missing = None if joint or samples.missing is None else _missing_by_group(samples.missing, group, groups.total)
        missing_by_member.append(missing)
    runs = SortedScores(keys, counts, None, 1, torch.cat(weights) if weights else None)
    if not any(missing_counts is not None and missing_counts.any() for missing_counts in missing_by_member):
        return runs
    whole = torch.tensor(counts, device="cpu")[..., None].expand(-1, -1, columns)
    known = [n if missing is None else n - missing for n, missing in zip(whole, missing_by_member, strict=True)]
    return runs._replace(output_counts=torch.stack(known))


def tie_margins(task: Task, members: list[CalibrationSamples], rounding: float) -> list[float]:
    """Per output, the most by which a model's rounding could move a score that ties.

    A margin widens every bound, so a sample with an extreme prediction gets none.
    """
    margins = []
    for samples in members:
        scores = _scores(task, samples, None)
        raised = with_room_for_rounding(task, samples, scores, rounding, pooled=False)
        centers = task.signature(samples.outputs.flatten(0, 1)[None]).view_as(samples.target)
        is_extreme = centers.abs() > largest_usual(torch.cat([centers, samples.target]))
        margins.append((raised - scores).nan_to_num(0, 0).masked_fill(is_extreme, 0))
    return torch.cat(margins).amax(dim=0).tolist()


def _in_order_of(scores: Tensor, group: Tensor | None, weights: Tensor) -> Tensor:
    ranked, order = scores.sort(dim=0)
    values = weights[order].masked_fill(ranked == torch.inf, 0)
    return values if group is None else values.gather(0, group[order, 0].argsort(dim=0, stable=True))


def _scores(task: Task, samples: CalibrationSamples, generator: torch.Generator | None) -> Tensor:
    scores = task.score_candidates(samples.outputs.flatten(0, 1)[None], samples.target.reshape(-1, 1), generator)
    scores = scores.reshape(samples.target.shape).to(samples.outputs.dtype)
    require_finite(scores, f"the scores of {task.score!r}", samples.missing)
    return scores


def _sort_runs(scores: NDArray[np.floating], counts: list[int], out: NDArray[np.floating]) -> None:
    rows, columns = out.shape
    ends = np.unique([0, *np.cumsum(counts)]).tolist()
    width = max(16, BLOCK // max(1, rows))
    for column in range(0, columns, width):
        block = out.T if columns == 1 else np.empty((min(width, columns - column), rows), out.dtype)
        block[...] = scores[:, column : column + width].T
        for start, end in pairwise(ends):
            block[:, start:end].sort()  # NumPy is several times faster here than torch
        out[:, column : column + width] = block.T


def _missing_by_group(missing: Tensor, group: Tensor | None, groups: int) -> Tensor:
    if group is None:
        return missing.sum(dim=0, keepdim=True)
    return group.new_zeros(groups, missing.shape[1]).index_add_(0, group[:, 0], missing.long())


def _pooled(
    task: Task, members: list[CalibrationSamples], groups: Groups, generator: torch.Generator | None, rounding: float
) -> SortedScores:
    resolution = resolution_for(max(len(samples.target) for samples in members))
    runs = []
    for samples, group in zip(members, groups.of_targets, strict=True):
        row = torch.arange(len(samples.target), device="cpu")[:, None]
        scores = with_room_for_rounding(task, samples, _scores(task, samples, generator), rounding, pooled=True)
        by_position = (scores, row, 0 * row if group is None else group)
        scores, row, group = (samples.known(values.expand(samples.target.shape)) for values in by_position)
        runs.append(pooled_runs(scores, row, group, groups.total, resolution))
    keys, counts = zip(*runs, strict=True)
    return SortedScores(torch.cat(keys)[:, None], list(counts), None, resolution)
