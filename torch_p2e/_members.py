"""Running one model the same way at calibration and ever after: in eval mode, at one precision."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ._batches import BatchReader, map_tensors

HALF_DTYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16}


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Switch to eval mode, and afterwards give every submodule back its own mode."""
    training = [module for module in model.modules() if module.training]
    if training:
        model.eval()
    try:
        yield
    finally:
        for module in training:
            module.training = True


def current_autocast(device: torch.device) -> str | None:
    """The name of the autocast dtype in force on this device, if any."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return None
    return str(torch.get_autocast_dtype(device.type)).removeprefix("torch.")


class _Call(nn.Module):
    """Lets `functional_call` run a `predict_fn`."""

    def __init__(self, model: nn.Module, reader: BatchReader) -> None:
        super().__init__()
        self.model, self.reader = model, reader

    def forward(self, batch: Any, device: torch.device) -> Tensor:
        # The weights are there already. This tells modules that keep track of their device, as Lightning's do.
        return self.reader.predict(self.model.to(device), batch)


def run_member(
    model: nn.Module,
    batch: Any,
    reader: BatchReader,
    device: torch.device,
    autocast: str | None,
    offload: bool,
) -> Tensor:
    """The model's output. With `offload` its weights visit the device for this call alone."""
    dtypes = [weight.dtype for weight in model.parameters() if weight.is_floating_point()]
    if dtypes:
        batch = map_tensors(batch, lambda tensor: _match_weights(tensor, dtypes[0]))
    precision: Any = nullcontext()
    if device.type != "meta" and autocast != current_autocast(device):
        precision = torch.autocast(device.type, HALF_DTYPES.get(autocast or ""), enabled=autocast is not None)
    with torch.no_grad(), evaluating(model), precision:
        if not offload or device.type == "cpu":
            return reader.predict(model, batch)
        call = _Call(model, reader)
        weights = {name: value.to(device) for name, value in chain(call.named_parameters(), call.named_buffers())}
        try:
            output: Tensor = torch.func.functional_call(call, weights, (batch, device))
        finally:
            model.cpu()
        return output


def _match_weights(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """What Lightning's true precisions do to inputs. A float32 model may want its float64 inputs as they are."""
    if not tensor.is_floating_point() or (dtype, tensor.dtype) == (torch.float32, torch.float64):
        return tensor
    return tensor.to(dtype)
