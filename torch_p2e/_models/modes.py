"""Running one model in eval mode, at one precision and on one device, and leaving it as it was."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._core.calibration.ties import rounding_of
from .._core.tensors import name_of_dtype, named_tensors
from .._errors import calls_users_code

T = TypeVar("T")


HALF_DTYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16}

# Held while any model's mode or weights are borrowed. There is one, because ensembles may share layers.
BORROWING = threading.RLock()


def current_autocast(device: torch.device) -> str | None:
    """The name of the autocast dtype in force on this device, if any."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return None
    return name_of_dtype(torch.get_autocast_dtype(device.type))


def in_eval_mode(model: nn.Module, work: Callable[[], T]) -> T:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        return work()
    finally:
        for module, training in modes:
            if module.training != training:
                module.train(training)  # a layer may do more in `train` than set the flag
        for module, training in modes:
            module.training = training


@calls_users_code
def with_model(model: nn.Module, work: Callable[[], T], device: torch.device, autocast: str | None, offload: bool) -> T:
    """Do `work` with the model in eval mode. With `offload` its weights visit the device for this call alone."""
    precision: Any = nullcontext()
    if device.type != "meta" and autocast != current_autocast(device):
        precision = torch.autocast(device.type, HALF_DTYPES.get(autocast or ""), enabled=autocast is not None)
    visits = offload and device.type != "cpu"
    if visits:
        work = partial(_visit, model, work, device)
    with torch.no_grad(), precision:
        if torch.compiler.is_compiling():
            return in_eval_mode(model, work)
        with BORROWING:
            if visits or any(module.training for module in model.modules()):
                return in_eval_mode(model, work)
        return work()


class _Call(nn.Module):
    """Lets `functional_call` run any function of the model."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, work: Callable[[], T], device: torch.device) -> T:
        # The weights are there already. This tells modules that keep track of their device, as Lightning's do.
        self.model.to(device)
        return work()


def _visit(model: nn.Module, work: Callable[[], T], device: torch.device) -> T:
    call = _Call(model)
    weights = {name: value.to(device) for name, value in named_tensors(call).items()}
    try:
        result: T = torch.func.functional_call(call, weights, (work, device))
    finally:
        model.cpu()
    return result


def rounding_of_outputs(outputs: list[Tensor], autocast: str | None) -> float:
    """The relative error that a calibration allows for."""
    return rounding_of([*(output.dtype for output in outputs), HALF_DTYPES.get(autocast or "", outputs[0].dtype)])
