"""Rejecting and warning of a stream's samples as `calibrate` would, where their values are on the host."""

import copy

import torch
from torch import Tensor

from .._core.calibration.samples import require_sound
from .._core.device import can_inspect
from .._core.tasks.task import Task


class StreamChecks:
    def __init__(self) -> None:
        self._waiting: list[tuple[Tensor, Tensor]] = []

    def check(self, task: Task, members: list[Tensor], target: Tensor) -> None:
        """`target` is (n, D). A NaN in it is a target that has not come yet."""
        if not (can_inspect(members[0]) and can_inspect(target) and target.numel()):
            return
        task = copy.copy(task)
        task.nan_policy = "omit"
        for number, member in enumerate(members):
            name = "preds" if len(members) == 1 else f"preds of member {number}"
            require_sound(task, member, target, None, name, "target")
        known = ~task.missing(target)
        positions = torch.stack([task.by_position(member)[known].float() for member in members])
        self._waiting.append((positions, target[known].float()))
        # A few honest samples can look wrong by chance, so small updates are judged together.
        if sum(len(y) for _, y in self._waiting) >= task.samples_to_judge(positions[0]):
            outputs, targets = zip(*self._waiting, strict=True)
            self._waiting = []
            for member_outputs in torch.cat(outputs, dim=1):
                task.inspect_outputs(member_outputs[:, None], torch.cat(targets))
