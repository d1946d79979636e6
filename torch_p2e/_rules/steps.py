"""A rule as step functions of the score, on the device.

A member's penalty falls by a `gain` each time the score passes under one of its calibration scores. A candidate
is kept when the gains that it collects exceed a `deficit`. The P2E table has a handful of such steps whatever
the calibration size, and that is why the cost per row does not depend on it.

A *cell* is one output of one group of rows (a stratum, a class), with thresholds of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .merges import BITS, Limit, Penalty, Rule
from .ranks import count_below

#: With more steps per member than this, a search beats comparing with each.
FEW_STEPS = 12


class MemberSteps(NamedTuple):
    """Ascending thresholds (S, D) and their gains (S,); `top` is the penalty beyond them all."""

    thresholds: Tensor
    gains: Tensor
    top: int


class GroupSteps(NamedTuple):
    members: list[MemberSteps]
    limits: list[Limit]


class Steps(NamedTuple):
    """For K members, S steps, L limits and `cells` cells."""

    thresholds: Tensor  # (K, S, cells), ascending in S
    gains: Tensor  # (K, S, cells)
    deficit: Tensor  # (L, cells), at U = 0
    slope: Tensor  # (L, cells), the deficit's change from U = 0 to U = 1


def member_steps(sorted_scores: Tensor, penalty: Penalty) -> MemberSteps:
    falls = np.flatnonzero(penalty[:-1] != penalty[1:])[::-1].copy()
    gains = torch.from_numpy(penalty[falls] - penalty[falls + 1])
    return MemberSteps(sorted_scores[torch.from_numpy(len(sorted_scores) - 1 - falls)], gains, int(penalty[0]))


def group_steps(sorted_scores: Sequence[Tensor], rule: Rule) -> GroupSteps:
    return GroupSteps([member_steps(*pair) for pair in zip(sorted_scores, rule.penalties, strict=True)], rule.limits)


def keep_everything(like: GroupSteps) -> GroupSteps:
    members = [MemberSteps(member.thresholds[:0], member.gains[:0], 0) for member in like.members]
    return GroupSteps(members, [Limit(1)] * len(like.limits))


def as_single_threshold(group: GroupSteps) -> GroupSteps:
    """With one member and a fixed limit, only the step that crosses the limit matters."""
    (member,), (limit,) = group
    passes = int((member.gains.flip(0).cumsum(0).flip(0) > member.top - limit.base).sum())
    if member.top < limit.base:
        threshold = member.thresholds.new_full((1, member.thresholds.shape[1]), torch.inf)
    else:
        threshold = member.thresholds[passes - 1 : passes]
    return GroupSteps([MemberSteps(threshold, member.gains.new_ones(1), 1)], [Limit(1)])


def pack(groups: Sequence[GroupSteps]) -> Steps:
    """Pad the groups' steps to one length, with steps that gain nothing."""
    first = groups[0].members
    depth = max(1, *(len(member.gains) for group in groups for member in group.members))
    columns = first[0].thresholds.shape[1]
    thresholds = first[0].thresholds.new_zeros(len(first), depth, len(groups), columns)
    gains = first[0].gains.new_zeros(len(first), depth, len(groups))
    deficits, slopes = [], []
    for g, (members, limits) in enumerate(groups):
        for k, member in enumerate(members):
            if count := len(member.gains):
                thresholds[k, :count, g], thresholds[k, count:, g] = member.thresholds, member.thresholds[-1]
                gains[k, :count, g] = member.gains
        tops = np.cumsum([member.top for member in members])[len(members) - len(limits) :]
        deficits.append([int(top) - limit.base for top, limit in zip(tops, limits, strict=True)])
        slopes.append([-limit.slope for limit in limits])
    per_group = (gains, gains.new_tensor(deficits).T, gains.new_tensor(slopes).T)
    # Adding 0 turns -0.0 into 0.0, whose sign bit is read elsewhere.
    return Steps(thresholds.flatten(2) + 0.0, *(part.repeat_interleave(columns, dim=-1) for part in per_group))


def at_cells(table: Tensor, cell: Tensor | None) -> Tensor:
    """Replace the axis of cells by the shape of `cell`. None stands for the only cell, left to broadcast."""
    return table if cell is None else table[..., cell]


def deficit_at(deficit: Tensor, slope: Tensor, ticks: Tensor) -> Tensor:
    """deficit + floor(slope * U), for U = ticks / ONE."""
    return (slope * ticks).bitwise_right_shift_(BITS).add_(deficit)


def collected_gains(scores: Tensor, thresholds: Tensor, gains: Tensor, cell: Tensor | None) -> Tensor:
    """Each member's gains at scores (K, R, G), for a `cell` that broadcasts to (R, G)."""
    members, depth, cells = thresholds.shape
    if depth <= FEW_STEPS:
        if cell is None:
            return ((scores[:, None] <= thresholds[..., None]) * gains[..., None]).sum(dim=1)
        return ((scores[:, None] <= thresholds[..., cell]) * gains[..., cell]).sum(dim=1)
    from_here = torch.nn.functional.pad(gains.flip(1).cumsum(1).flip(1), (0, 0, 0, 1))
    if cell is None:
        passed = torch.searchsorted(thresholds[..., 0].to(scores.dtype), scores.flatten(1).contiguous())
        return from_here[..., 0].gather(1, passed).view_as(scores)
    member = torch.arange(members, device=scores.device)[:, None, None]
    passed = count_below(thresholds.flatten(), scores, member * depth * cells + cell, depth, cells, depth)
    return from_here[member, passed, cell]


def is_kept(collected: Tensor, deficit: Tensor) -> Tensor:
    """Whether gains (K, R, G) exceed the deficit (L, R, G): in total, or in every prefix of the members."""
    if deficit.shape[0] == 1:
        return collected.sum(dim=0) > deficit[0]
    return (collected.cumsum(dim=0) > deficit).all(dim=0)


def keeps_scores(scores: Tensor, steps: Steps, cell: Tensor | None, deficit: Tensor, single_threshold: bool) -> Tensor:
    """Which of the scores (K, R, G) are kept, tuned for a large G."""
    if single_threshold:
        return scores[0] <= at_cells(steps.thresholds[0, 0], cell)
    if scores.dtype != torch.float32 or steps.gains.shape[1] > FEW_STEPS:
        return is_kept(collected_gains(scores, steps.thresholds, steps.gains, cell), deficit)
    thresholds, gains = steps.thresholds, steps.gains.int()
    thresholds, gains = (t[..., None] if cell is None else t[..., cell] for t in (thresholds, gains))
    # The sign bit of threshold - score masks the gains that are missed. Unlike bools, int32 is vectorised.
    missed = (thresholds - scores[:, None]).view(torch.int32).bitwise_right_shift_(31).bitwise_and_(gains)
    return is_kept(gains.sum(dim=1, dtype=torch.int32) - missed.sum(dim=1, dtype=torch.int32), deficit)
