"""A user's own module as a method."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._core.inputs import per_member
from .._core.tensors import device_of
from .interface import MethodInterface


class UsersModule(MethodInterface):
    """For any module with `calibrate(list of preds, list of targets)`, whose state dict holds its calibration.

    Nothing is known of its results, so they are neither audited nor measured.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    @property
    def conformal_module(self) -> Any:
        return self._module

    def calibrate_members(self, outputs: list[Tensor], target: Tensor | list[Tensor], **options: object) -> None:
        targets = per_member(target, len(outputs), "target")
        super().calibrate_members(outputs, targets, **options | {"rounding": None})

    def make_room_for(self, state: Mapping[str, Any]) -> None:
        """A buffer's shape may depend on the calibration, and torch loads only into the same shape."""
        layers = dict(self._module.named_modules())
        for key, stored in state.items():
            owner, _, name = key.rpartition(".")
            buffers = getattr(layers.get(owner), "_buffers", {})
            if name in buffers:
                buffers[name] = torch.empty_like(stored, device=device_of(self._module))


def as_method(module: object) -> MethodInterface:
    if isinstance(module, MethodInterface):
        return module
    if not isinstance(module, nn.Module) or not callable(getattr(module, "calibrate", None)):
        raise TypeError(
            "Expected conformal to be a module such as ConformalRegressor(), or any nn.Module with "
            f"calibrate(list of preds, list of targets), but got {module!r}."
        )
    return UsersModule(module)
