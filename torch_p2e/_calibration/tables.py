"""Splitting a calibration into tables for the device and facts for the host."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._rules.steps import GroupSteps, as_single_threshold, keep_everything, pack
from .._tasks.task import Layout
from .rows import Calibration


class Plan(NamedTuple):
    """What a forward pass needs to know on the host, so that it never has to read a tensor."""

    counts: list[list[int]]
    members: int
    active: list[int]
    layout: Layout
    stratified: bool
    randomized: bool
    single_threshold: bool
    bounded: bool


def make_plan(calibration: Calibration, groups: list[GroupSteps]) -> tuple[Plan, dict[str, Tensor]]:
    scores, active = calibration.scores, calibration.active
    counts = torch.tensor(calibration.counts, device="cpu")
    randomized = any(limit.slope for group in groups for limit in group.limits)
    seen = counts[active].any(dim=0).tolist()
    groups = [group if has_rows else keep_everything(group) for group, has_rows in zip(groups, seen, strict=True)]
    single = len(active) == 1 and not randomized
    steps = pack([as_single_threshold(group) for group in groups] if single else groups)
    weights = scores.new_tensor(calibration.weights)
    tables = steps._asdict() | {
        "weights": weights,
        "active": counts.new_tensor(active),
        "active_weights": weights[active],
        "blends": scores.new_tensor(calibration.blends).view(len(calibration.blends), calibration.members),
        "strata": counts.new_tensor(calibration.strata or []),
        "sizes": counts,
        "starts": counts.flatten().cumsum(0).view_as(counts) - counts,
    }
    plan = Plan(
        counts=calibration.counts,
        members=calibration.members,
        active=active,
        layout=calibration.layout,
        stratified=calibration.strata is not None,
        randomized=randomized,
        single_threshold=single,
        bounded=bool((steps.deficit + steps.slope.clamp(max=0) >= 0).any(dim=0).all()),
    )
    return plan, tables


def small_groups(plan: Plan, strata: list[int] | None, class_conditional: bool, needed: int) -> list[str]:
    """A phrase such as "stratum 3 of member 0 has 7" for each run of scores that is shorter than needed."""
    classes = plan.layout.classes if class_conditional else 1
    counts = np.array(plan.counts)[plan.active, : classes * len(strata or [0])]
    phrases = []
    for group, place in np.argwhere(needed > counts.T).tolist():
        names = [f"class {group % classes}"] if class_conditional else []
        names += [f"stratum {strata[group // classes]}"] if strata else []
        names += [f"member {plan.active[place]}"] if plan.members > 1 else []
        phrases.append(f"{' of '.join(names) or 'the calibration set'} has {counts[place, group]}")
    return phrases
