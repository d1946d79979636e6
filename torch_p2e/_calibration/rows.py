"""Reading, scoring and sorting the user's calibration rows. All of this runs on the host."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array
from .._inputs import (
    as_integers,
    is_member_list,
    one_per_row,
    per_member,
    precision_needed,
    require_finite,
    working_dtype,
)
from .._tasks.task import Layout, Task

#: Scores are sorted in blocks of outputs of about this many values, which stay in cache.
BLOCK = 1 << 17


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
            self.outputs[chosen], self.target[chosen], None if self.strata is None else self.strata[chosen], None
        )


def read_rows(
    task: Task, members: list[Tensor], target: Array, mask: Array | None, strata: Array | None, *, pooled: bool
) -> tuple[list[Rows], Layout]:
    """Check and copy what `calibrate` was given. With `pooled`, masked rows are read too, so must be finite."""
    count = len(members)
    layout = task.common_layout(members, same_rows=not is_member_list(target))
    targets = [task.read_target(t, m) for t, m in zip(per_member(target, count, "target"), members, strict=True)]
    masks = [None] * count if mask is None else per_member(mask, count, "mask")
    labels = [None] * count if strata is None else per_member(strata, count, "strata")
    dtype = working_dtype(*map(precision_needed, members if layout.classes else members + targets))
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
        require_finite(task.telling_values(member), f"preds{of_member}", read)
        require_finite(y, f"target{of_member if is_member_list(target) else ''}", read)
        if read is not None:
            member, y, label, usable = member[read], y[read], None if label is None else label[read], None
        y = task.read_candidates(y, layout, dtype, "target")
        task.inspect(member, y)
        rows.append(Rows(task.stack([member], layout, dtype)[0].unflatten(0, y.shape), y, label, usable))
    return rows, layout


def sorted_scores(
    task: Task, members: list[Rows], groups: list[Tensor | None], joint: bool, generator: torch.Generator | None
) -> Tensor:
    """(all rows, D): member by member, then by rising group, each run sorted. With `joint`, rows' worst as (.., 1)."""
    columns = 1 if joint else members[0].target.shape[1]
    total = members[0].outputs.new_empty(sum(len(member.target) for member in members), columns)
    for rows, group, out in zip(members, groups, total.split([len(m.target) for m in members]), strict=True):
        scores = task.score_candidates(rows.outputs.flatten(0, 1)[None], rows.target.reshape(-1, 1), generator)
        scores = scores.reshape(rows.target.shape).to(total.dtype)
        require_finite(scores, f"the scores of {task.score!r}")
        scores, ends = scores.amax(dim=1, keepdim=True) if joint else scores, [len(out)]
        if group is not None:
            scores, ends = scores[group.argsort()], group.unique(return_counts=True)[1].cumsum(0).tolist()
        width = max(16, BLOCK // max(1, len(out)))
        for column in range(0, columns, width):
            block = (
                out.numpy().T if columns == 1 else np.empty((min(width, columns - column), len(out)), out.numpy().dtype)
            )
            block[...] = scores.numpy()[:, column : column + width].T
            for start, end in pairwise([0, *ends]):
                block[:, start:end].sort()  # NumPy is several times faster here than torch
            out.numpy()[:, column : column + width] = block.T
    return total


def group_rows(
    task: Task, layout: Layout, members: list[Rows]
) -> tuple[list[Tensor | None], list[list[int]], list[int] | None]:
    """Each row's group, or None if there is but one; the groups' sizes by member; and the strata that were seen."""
    given = [rows.strata for rows in members if rows.strata is not None]
    known, classes = torch.cat(given).unique() if given else None, layout.classes if task.class_conditional else 1
    count = classes * (1 if known is None else len(known) + 1)
    if count == 1:
        return [None] * len(members), [[len(rows.target)] for rows in members], None
    groups = []
    for rows in members:
        stratum = 0 if known is None or rows.strata is None else torch.searchsorted(known, rows.strata.contiguous())
        groups.append(
            torch.as_tensor(classes * stratum + (rows.target[:, 0] if task.class_conditional else 0), device="cpu")
        )
    sizes = [group.bincount(minlength=count).tolist() for group in groups]
    return list(groups), sizes, None if known is None else known.tolist()
