"""The outcome of calibrating, and how it is gathered from the user's rows. All of this runs on the host."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs import (
    Array,
    as_integers,
    is_member_list,
    one_per_row,
    per_member,
    require_finite,
    working_dtype,
)
from .._rules.ranks import sort_columns
from .._tasks.task import Layout, Task


@dataclass(frozen=True)
class Calibration:
    """Sorted scores and what is needed to read them. Nothing here changes with `with_alpha`.

    A group is a stratum, a class, or a class within a stratum. With strata, the last stratum is the unseen one.
    """

    scores: Tensor  # (total, D or 1): member by member, then group by group, each run sorted
    counts: list[list[int]]  # [member][group]; blends follow the members
    strata: list[int] | None
    weights: list[float]
    blends: list[list[float]]
    layout: Layout

    @property
    def members(self) -> int:
        return len(self.counts) - len(self.blends)

    @property
    def active(self) -> list[int]:
        """The members and blends with a weight above zero."""
        return [k for k, weight in enumerate(self.weights) if weight > 0]

    def runs(self) -> list[list[Tensor]]:
        """Sorted scores by [group][member]."""
        runs = self.scores.split([count for counts in self.counts for count in counts])
        groups = len(self.counts[0])
        return [list(runs[group::groups]) for group in range(groups)]


class Rows(NamedTuple):
    """One member's calibration rows."""

    outputs: Tensor  # (n, D, ...)
    target: Tensor  # (n, D)
    strata: Tensor | None
    usable: Tensor | None  # None: all rows

    def take(self, chosen: Tensor | None) -> "Rows":
        if chosen is None:
            return self
        return Rows(
            self.outputs[chosen],
            self.target[chosen],
            None if self.strata is None else self.strata[chosen],
            None,
        )


@contextmanager
def on_host() -> Iterator[None]:
    """Undo the caller's modes: a tensor made in inference mode could not be loaded into later."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def read_rows(
    task: Task,
    members: list[Tensor],
    target: Array,
    mask: Array | None,
    strata: Array | None,
    *,
    pooled: bool,
) -> tuple[list[Rows], Layout]:
    """Check and copy what `calibrate` was given. With `pooled`, masked rows are read too, so must be finite."""
    count = len(members)
    layout = task.common_layout(members, same_rows=not is_member_list(target))
    targets = [task.read_target(t, m) for t, m in zip(per_member(target, count, "target"), members, strict=True)]
    masks = [None] * count if mask is None else per_member(mask, count, "mask")
    labels = [None] * count if strata is None else per_member(strata, count, "strata")
    dtype = working_dtype(*(member.dtype for member in members))
    if not layout.classes:
        dtype = working_dtype(dtype, *map(_precision_needed, targets))
    rows = []
    for k, (member, y, usable, label) in enumerate(zip(members, targets, masks, labels, strict=True)):
        member, y, n, of_member = member.cpu(), y.cpu(), len(member), f" of member {k}" if count > 1 else ""
        if usable is not None:
            if usable.dtype != torch.bool:
                raise TypeError(f"Expected mask to hold bools, one per row, but got {usable.dtype}.")
            usable = one_per_row(usable.cpu(), n, "mask")
        if member.numel() == 0 or (usable is not None and not usable.any()):
            raise ValueError(f"Expected at least one calibration row{of_member}, but got none.")
        if label is not None:
            label = as_integers(one_per_row(label.cpu(), n, "strata"), "strata")
        read = None if pooled else usable
        require_finite(member, f"preds{of_member}", read)
        require_finite(y, f"target{of_member if is_member_list(target) else ''}", read)
        if read is not None:
            member, y, label, usable = member[read], y[read], None if label is None else label[read], None
        y = task.read_candidates(y, layout, dtype, "target")
        task.inspect(member, y)
        rows.append(Rows(task.stack([member], layout, dtype)[0].unflatten(0, y.shape), y, label, usable))
    return rows, layout


def _precision_needed(target: Tensor) -> torch.dtype:
    too_large = not target.is_floating_point() and bool((target.long().abs() > 1 << 24).any())
    return torch.float64 if too_large else target.dtype


def score_rows(task: Task, rows: Rows, joint: bool, generator: torch.Generator | None) -> Tensor:
    """Scores (n, D), or with `joint`, each row's worst as (n, 1)."""
    scores = task.score_candidates(rows.outputs.flatten(0, 1)[None], rows.target.reshape(-1, 1), generator)
    scores = scores.reshape(rows.target.shape).to(rows.outputs.dtype)
    require_finite(scores, f"the scores of {task.score!r}")
    return scores.amax(dim=1, keepdim=True) if joint else scores


def sort_into_groups(
    task: Task, layout: Layout, rows: list[Rows], scores: list[Tensor]
) -> tuple[Tensor, list[list[int]], list[int] | None]:
    """The `scores`, `counts` and `strata` of a Calibration."""
    given = [part.strata for part in rows if part.strata is not None]
    known = torch.cat(given).unique() if given else None
    classes = layout.classes if task.class_conditional else 1
    groups = classes * (1 if known is None else len(known) + 1)
    runs, counts = [], []
    for part, values in zip(rows, scores, strict=True):
        sizes = [len(values)]
        if groups > 1:
            group = part.target[:, 0] if task.class_conditional else values.new_zeros((), dtype=torch.int64)
            if known is not None and part.strata is not None:
                group = group + classes * torch.searchsorted(known, part.strata.contiguous())
            values, sizes = values[group.argsort()], group.bincount(minlength=groups).tolist()
        runs += [sort_columns(run) for run in values.split(sizes)]
        counts.append(sizes)
    return torch.cat(runs), counts, None if known is None else known.tolist()
