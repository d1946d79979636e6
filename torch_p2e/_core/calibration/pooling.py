"""One calibration for all positions of all samples: tokens, pixels, steps.

A sample's positions depend on each other in any way, so a sample counts as one score, divided evenly over its known
positions. With W the weight of the scores at least as large as a candidate's, (1 + W) / (n + 1) is then a p-value for
a position drawn at random from a new sample (Lee, Barber and Willett, "Distribution-free inference with hierarchical
data"). Rounding W up to a multiple of 1 / M makes it a rank among M (n + 1), which every rule takes, and it leaves
just M n scores to store.

A random part of a sample's positions serves as well as all of them, since a random one of those is a random one of all.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..device import row_chunks
from ..inputs import precision_needed, working_dtype
from ..tasks.task import Task
from ..tensors import append_merging

#: A member keeps at most this many positions, and this many values of its outputs; but one position of every sample.
MOST_POSITIONS = 1 << 18
MOST_VALUES = 1 << 24
#: A sample's whole weight, in fixed point.
SAMPLE_WEIGHT = 1 << 40


def _power_of_two_within(limit: int) -> int:
    return 1 << max(0, limit.bit_length() - 1)


def resolution_for(rows: int) -> int:
    """M. Rounding to it costs under 0.1% of coverage from 16 samples on."""
    return _power_of_two_within(min(64, 4096 // max(1, rows)))


def sample_positions(
    task: Task, batches: Iterable[tuple[list[Tensor], Tensor]], joint: bool, generator: torch.Generator
) -> tuple[list[Tensor], Tensor]:
    """Members and targets (n, W) on the host, from batches of members and targets (B, any), padded with NaN.

    W depends on the number of samples alone. With `joint`, each member's worst position is all that a sample needs.
    """
    kept: list[list[Tensor]] = []  # per slice of samples: the targets, and then each member by position
    rows = 0
    width = 0
    ndims = []
    for members, target in batches:
        ndims = [member.ndim for member in members]
        layout = task.layout(members[0])
        budget = min(MOST_POSITIONS, MOST_VALUES // task.values_per_position(layout))
        rows += len(target)
        fitting = max(_power_of_two_within(budget // max(1, rows)), layout.classes * task.class_conditional)
        if fitting < width and not joint:
            kept = [[values[:, :fitting].clone() for values in part] for part in kept]
        width = fitting
        for chunk in row_chunks(len(target), members[0][:1].numel(), torch.device("cpu")) or [slice(None)]:
            chunk_outputs = [member[chunk].cpu() for member in members]
            y = target[chunk].cpu()
            y = y.to(precision_needed(y)).masked_fill(task.missing(y), torch.nan)
            if joint and y.shape[1] > 1 and len(y):
                chosen = _worst(task, chunk_outputs, y)
            else:
                chosen = _at_random(y, width, task.class_conditional, generator)
            row = torch.arange(len(y), device="cpu")[:, None]
            part = [values[row, chosen] for values in (y, *map(task.by_position, chunk_outputs))]
            append_merging(kept, part, _joined)
    y, *positions = (_joined(parts) for parts in zip(*kept, strict=True))
    for values in positions:
        values[y.isnan()] = torch.nan
    return [task.as_member(values, ndim) for values, ndim in zip(positions, ndims, strict=True)], y


def _at_random(y: Tensor, count: int, by_class: bool, generator: torch.Generator) -> Tensor:
    """Known positions first, in random order. With `by_class` the classes take turns, so that none is left out."""
    turn = torch.rand(y.shape, dtype=torch.float64, generator=generator, device=generator.device).cpu()
    if by_class:
        ranked, order = (y.nan_to_num(-1) + turn).sort(dim=1)
        within_class = torch.arange(y.shape[1], device="cpu") - torch.searchsorted(ranked, ranked.floor())
        turn.scatter_(1, order, within_class.double())
    return turn.masked_fill_(y.isnan(), torch.inf).topk(min(count, y.shape[1]), largest=False).indices


def _worst(task: Task, members: list[Tensor], y: Tensor) -> Tensor:
    layout = task.layout(members[0])
    dtype = working_dtype(y.dtype, *(member.dtype for member in members))
    candidates = task.read_candidates(y, layout, dtype, "target").reshape(-1, 1)
    scores = task.score_candidates(task.stack(members, layout, dtype), candidates, None).view(-1, *y.shape)
    return scores.masked_fill(y.isnan(), -torch.inf).argmax(dim=2).T


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    width = max(1, *(part.shape[1] for part in parts))
    dtype = working_dtype(*map(precision_needed, parts))
    padded = []
    for part in parts:
        padding = (0, 0) * (part.ndim - 2) + (0, width - part.shape[1])
        padded.append(pad(part.to(dtype), padding, value=torch.nan))
    return torch.cat(padded)


def pooled_runs(scores: Tensor, row: Tensor, group: Tensor, groups: int, resolution: int) -> tuple[Tensor, list[int]]:
    """Each group's weighted quantiles in rising order, `resolution` for each of its samples; and how many those are.

    The arguments hold one entry per known position.
    """
    pairs, pair, positions = (row * groups + group).unique(return_inverse=True, return_counts=True)
    counts = (pairs % groups).bincount(minlength=groups) * resolution
    order = scores.argsort(descending=True)
    order = order[group[order].argsort(descending=True, stable=True)]
    above = (SAMPLE_WEIGHT // positions)[pair[order]].cumsum(0)
    # Groups now come last to first, and in each, the r-th quantile is where the weight from the top passes r / M.
    falling = counts.flip(0)
    sizes = group.bincount(minlength=groups).flip(0)
    before = pad(above, (1, 0))[sizes.cumsum(0) - sizes].repeat_interleave(falling)
    r = torch.arange(len(before), device="cpu") - (falling.cumsum(0) - falling).repeat_interleave(falling)
    places = torch.searchsorted(above, before + r * (SAMPLE_WEIGHT // resolution), right=True)
    return scores[order[places]].flip(0), counts.tolist()
