"""Running models of one architecture as one call, on their stacked weights."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._reading.trials import alike

#: With fewer models than this, stacking gains little in prediction.
FEWEST_MODELS = 8
#: Past this many weights arithmetic is most of the time, in training as in prediction.
MOST_WEIGHTS = 150_000
#: Where a tensor is held: a module's dict of parameters or of buffers, and the name in it.
Slot: TypeAlias = tuple[dict[str, Any], str]


def slots_of(model: nn.Module) -> list[Slot]:
    holders: list[dict[str, Any]] = [own for part in model.modules() for own in (part._parameters, part._buffers)]
    return [(holder, name) for holder in holders for name, value in holder.items() if value is not None]


def why_stacking_gains_nothing(model: nn.Module) -> str | None:
    if sum(holder[name].numel() for holder, name in slots_of(model)) > MOST_WEIGHTS:
        return "the model has too many weights to gain from stacking"
    if any(isinstance(layer, nn.modules.conv._ConvNd) for layer in model.modules()):
        return "convolutions gain nothing from stacking"
    return None


@contextmanager
def using_tensors(slots: Sequence[Slot], tensors: Iterable[Tensor]) -> Iterator[None]:
    """What `functional_call` does, without searching the module anew at each call."""
    own = [holder[name] for holder, name in slots]
    try:
        for (holder, name), tensor in zip(slots, tensors, strict=True):
            holder[name] = tensor
        yield
    finally:
        for (holder, name), tensor in zip(slots, own, strict=True):
            holder[name] = tensor


def plain_state(owners: Iterable[object]) -> list[tuple[str, Any]]:
    """What these objects keep outside their parameters and buffers, to see whether a call changes it."""
    state: list[tuple[str, Any]] = []
    for name, value in (item for owner in owners for item in vars(owner).items() if item[0] != "training"):
        if isinstance(value, int | float | str | None):
            state.append((name, repr(value)))
        elif isinstance(value, Tensor):
            state.append((name, (id(value), 0 if value.is_inference() else value._version)))
        elif isinstance(value, list | dict | set):
            state.append((name, len(value)))
    return state


class StackedModels:
    """It holds a copy of the weights, and tries itself against the models whenever those have changed."""

    def __init__(self) -> None:
        self._slots: list[list[Slot]] = []
        self._seen: list[tuple[int, int]] | None = None
        self._weights: list[Tensor] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return StackedModels, ()

    def _versions(self, models: Sequence[nn.Module]) -> list[tuple[int, int]]:
        tensors = [holder[name] for slots in self._slots for holder, name in slots]
        versions = [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]
        return versions + [(id(model), len(model._forward_hooks)) for model in models]

    def outputs(self, models: Sequence[nn.Module], run: Callable[[nn.Module], Tensor]) -> Tensor | None:
        """(models, ...), or None if they must be run in turn."""
        try:
            if self._seen != self._versions(models):
                self._slots, self._weights = list(map(slots_of, models)), None
                self._seen = self._versions(models)
                self._try_out(models, run)
            return None if self._weights is None else self._together(self._weights, models[0], run)
        except Exception:  # in turn they may work, or else give their own error
            return None

    def _together(self, weights: list[Tensor], first: nn.Module, run: Callable[[nn.Module], Tensor]) -> Tensor:
        def one(*own: Tensor) -> Tensor:
            with using_tensors(self._slots[0], own):
                return run(first)

        outputs: Tensor = torch.func.vmap(one)(*weights)
        return outputs

    def _try_out(self, models: Sequence[nn.Module], run: Callable[[nn.Module], Tensor]) -> None:
        if why_stacking_gains_nothing(models[0]):
            return
        layers = list(models[0].modules())
        before, expected = plain_state(layers), list(map(run, models))
        if plain_state(layers) == before and not any(model._forward_hooks for model in models):
            with torch.inference_mode(False), torch.no_grad():
                stacked = [torch.stack([h[name] for h, name in same]) for same in zip(*self._slots, strict=True)]
                stacked = [w.mT.contiguous().mT if w.ndim == 3 else w for w in stacked]  # as `linear` reads them
            with warnings.catch_warnings(action="error", category=UserWarning):  # an operation that vmap must loop over
                agrees = all(map(alike, expected, self._together(stacked, models[0], run)))
            self._weights = stacked if agrees else None
