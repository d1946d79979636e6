"""Running one model the same way at calibration and ever after: in eval mode, at one precision."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._device import is_traced
from .._reading.parts import nesting
from .._reading.reading import BatchReader, PredictFn
from .._reading.trials import Trial
from .batches import Scored, map_tensors
from .committees import Committees
from .modes import in_eval_mode
from .running_once import RunningOnce
from .stacking import StackedModels

T = TypeVar("T")

HALF_DTYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16}

# Held while any model's mode or weights are borrowed. There is one, because ensembles may share layers.
_BORROWING = threading.RLock()


def current_autocast(device: torch.device) -> str | None:
    """The name of the autocast dtype in force on this device, if any."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return None
    return str(torch.get_autocast_dtype(device.type)).removeprefix("torch.")


class Conditions(NamedTuple):
    """How the models were run at calibration. Run otherwise, they would be other models."""

    autocast: str | None = None
    tuple_batches: bool = True
    nesting: int = 1  # of such a batch: 2 if its x is a tuple too
    reading: dict[str, Any] | None = None
    committees: Sequence[Any] | None = None
    audit: dict[str, Any] | None = None  # what was measured under them

    @staticmethod
    def of(autocast: str | None, batch: Any, reader: BatchReader) -> "Conditions":
        return Conditions(autocast, isinstance(batch, (list, tuple)), max(1, nesting(batch)), reader.reading.stored())


class Runner:
    """Takes a batch through models. The callbacks' subclass adds Lightning's batch hooks."""

    def __init__(self, reader: BatchReader, offload: bool) -> None:
        self.reader, self.offload = reader, offload
        self.conditions: Conditions | None = None
        self.committees: Committees | None = None
        self.stacked: StackedModels | None = None  # for models of one architecture
        self.once = RunningOnce()  # for models with common weights
        self.lock = CopyableLock()  # a model may keep values on itself in the middle of a call

    def is_bare_input(self, batch: Any) -> bool:
        """Whether this is x alone, where the loader's batches held more."""
        conditions = self.conditions
        return conditions is not None and conditions.tuple_batches and nesting(batch) < conditions.nesting

    def completed(self, batch: Any) -> Any:
        """The batch, with whatever `for_each` needs in place of a missing target."""
        return batch

    def for_each(self, models: Sequence[nn.Module], batch: Any, device: torch.device) -> list[Any]:
        """The batch as each of these models takes it."""
        return [batch] * len(models)

    def outputs(self, models: Sequence[nn.Module], batches: list[Any], device: torch.device) -> list[Tensor]:
        """Under the autocast of the calibration, or before there is one, the one in force."""
        autocast = current_autocast(device) if self.conditions is None else self.conditions.autocast

        def each() -> Tensor | list[Tensor]:
            run = partial(self._run, self.reader.predict, device=device, autocast=autocast)
            if self.stacked and not (is_traced() or autocast or self.offload) and batches[0] is batches[-1]:
                together = self.stacked.outputs(models, lambda model: run(model, batches[0]))
                if together is not None:
                    return together
            if len(models) == 1 or is_traced() or (self.offload and device.type != "cpu"):
                return [run(model, batch) for model, batch in zip(models, batches, strict=True)]
            return self.once.outputs(models, lambda member: run(models[member], batches[member]), _BORROWING)

        found = self.lock.run(each)
        return list(found) if self.committees is None else self.committees.combined(found)

    def score(
        self, models: Sequence[nn.Module], batches: list[Any], device: torch.device, target: Tensor | None = None
    ) -> Scored:
        target = self.reader.target(batches[0]) if target is None else target
        by_row = self.reader.strata(batches[0]), self.reader.weights(batches[0])
        return Scored.of_batch(self.outputs(models, batches, device), target, *by_row)

    def trial(self, model: nn.Module, batch: Any, device: torch.device, autocast: str | None) -> Trial:
        return Trial(model, batch, partial(self._run, device=device, autocast=autocast))

    def _run(
        self, function: PredictFn, model: nn.Module, batch: Any, device: torch.device, autocast: str | None
    ) -> Tensor:
        for weight in model.parameters():
            if weight.is_floating_point():
                batch = map_tensors(batch, partial(_match_weights, dtype=weight.dtype))
                break
        predict = partial(function, model, batch)
        if (device.type, autocast) == ("cpu", "float16"):
            # CPUs lack float16 forms of some layers, such as the LSTM. Without autocast, only the rounding differs.
            with suppress(RuntimeError):
                return with_model(model, predict, device, autocast, self.offload)
            autocast = None
        return with_model(model, predict, device, autocast, self.offload)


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
        with _BORROWING:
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


class CopyableLock:
    """Lets one thread in at a time. Unlike a bare lock, it can be copied and pickled, which gives a new one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyableLock, ()

    def run(self, work: Callable[[], T]) -> T:
        if torch.compiler.is_compiling():
            return work()
        with self._lock:
            return work()
