"""Running one model the same way at calibration and ever after: in eval mode, at one precision."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .batches import BatchReader, map_tensors

T = TypeVar("T")

HALF_DTYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16}

# Held while any model's mode or weights are borrowed. There is one, because ensembles may share layers.
_BORROWING = threading.RLock()


def current_autocast(device: torch.device) -> str | None:
    """The name of the autocast dtype in force on this device, if any."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return None
    return str(torch.get_autocast_dtype(device.type)).removeprefix("torch.")


def run_member(
    model: nn.Module,
    batch: Any,
    reader: BatchReader,
    device: torch.device,
    autocast: str | None,
    offload: bool,
) -> Tensor:
    """The model's output, under the autocast that is named, whichever is in force."""
    dtypes = [weight.dtype for weight in model.parameters() if weight.is_floating_point()]
    if dtypes:
        batch = map_tensors(batch, lambda tensor: _match_weights(tensor, dtypes[0]))

    def predict(precision: str | None) -> Tensor:
        return with_model(model, partial(reader.predict, model, batch), device, precision, offload)

    if (device.type, autocast) != ("cpu", "float16"):
        return predict(autocast)
    try:
        return predict(autocast)
    except RuntimeError:
        # CPUs lack float16 forms of some layers, such as the LSTM. Without autocast, only the rounding differs.
        return predict(None)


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
            return _in_eval_mode(model, work)
        with _BORROWING:
            if visits or any(module.training for module in model.modules()):
                return _in_eval_mode(model, work)
        return work()


def _in_eval_mode(model: nn.Module, work: Callable[[], T]) -> T:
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
    weights = {name: value.to(device) for name, value in chain(call.named_parameters(), call.named_buffers())}
    try:
        result: T = torch.func.functional_call(call, weights, (work, device))
    finally:
        model.cpu()
    return result


def _match_weights(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """What Lightning's true precisions do to inputs. A float32 model may want its float64 inputs as they are."""
    if not tensor.is_floating_point() or (dtype, tensor.dtype) == (torch.float32, torch.float64):
        return tensor
    return tensor.to(dtype)


class Turns:
    """Lets one thread in at a time. Unlike a bare lock, it can be copied and pickled, which gives a new one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, ()

    def take(self, work: Callable[[], T]) -> T:
        with self._lock:
            return work()
