"""Running models of one architecture as one call, on their stacked weights."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._data.similarity import alike
from .._methods.adapter import as_method
from .equality import Comparison
from .snapshot import Snapshot

#: With fewer models than this, stacking gains little in prediction.
FEWEST_MODELS = 8
#: Past this many weights arithmetic is most of the time, in training as in prediction.
MOST_WEIGHTS = 150_000
#: Where a tensor is held: a module's dict of parameters or of buffers, and the name in it.
Slot: TypeAlias = tuple[dict[str, Any], str]
_STACKED = ("_parameters", "_buffers")


def slots_of(model: nn.Module) -> list[Slot]:
    holders: list[dict[str, Any]] = [holder for part in model.modules() for holder in (part._parameters, part._buffers)]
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
    original = [holder[name] for holder, name in slots]
    try:
        for (holder, name), tensor in zip(slots, tensors, strict=True):
            holder[name] = tensor
        yield
    finally:
        for (holder, name), tensor in zip(slots, original, strict=True):
            holder[name] = tensor


class StackedModels:
    """It runs the first model's code on a copy of all weights, if the models are equal in everything else.

    Whenever a model has changed, it compares them again, and tries itself against them.
    """

    def __init__(self) -> None:
        self._models: list[nn.Module] = []
        self._snapshot = Snapshot([])
        self._slots: list[Slot] = []  # of the first model
        self._weights: list[Tensor] | None = None
        self._has_given_up = False

    def __reduce__(self) -> tuple[Any, ...]:
        return StackedModels, ()

    def outputs(self, models: Sequence[nn.Module], run: Callable[[nn.Module], Tensor]) -> Tensor | None:
        """(models, ...), or None if they must be run in turn."""
        if self._has_given_up:
            return None
        try:
            if list(map(id, models)) != list(map(id, self._models)) or not self._snapshot.is_unchanged():
                self._stack(models, run)
            return None if self._weights is None else self._together(self._weights, run)
        except Exception:  # in turn they may work, or else give their own error  # noqa: BLE001
            return None

    def _together(self, weights: list[Tensor], run: Callable[[nn.Module], Tensor]) -> Tensor:
        def one(*member_tensors: Tensor) -> Tensor:
            with using_tensors(self._slots, member_tensors):
                return run(self._models[0])

        outputs: Tensor = torch.func.vmap(one)(*weights)
        return outputs

    def _stack(self, models: Sequence[nn.Module], run: Callable[[nn.Module], Tensor]) -> None:
        self._models = []
        self._weights = None
        shared = None if why_stacking_gains_nothing(models[0]) else _shared_by_equal_models(models)
        if shared is None:
            self._has_given_up = True
            return
        self._snapshot = Snapshot(models, left_out=shared)
        expected = list(map(run, models))
        if not self._snapshot.is_unchanged():  # a call keeps something on the model
            self._has_given_up = True
            return
        self._models = list(models)
        self._slots = slots_of(models[0])
        with torch.inference_mode(False), torch.no_grad():
            by_slot = zip(*map(slots_of, models), strict=True)
            stacked = [torch.stack([holder[name] for holder, name in same]) for same in by_slot]
            stacked = [w.mT.contiguous().mT if w.ndim == 3 else w for w in stacked]  # as `linear` reads them
        with warnings.catch_warnings(action="error", category=UserWarning):  # an operation that vmap must loop over
            if all(map(alike, expected, self._together(stacked, run))):
                self._weights = stacked


def _shared_by_equal_models(models: Sequence[nn.Module]) -> set[int] | None:
    """The ids of the objects that all models hold, or None if they differ in more than their weights and buffers."""
    shared = []
    for model in models[1:]:
        pairs = list(zip_longest(models[0].modules(), model.modules()))
        comparison = Comparison(pairs)
        if not all(_can_stand_in(first, layer, comparison) for first, layer in pairs):
            return None
        shared.append(comparison.shared)
    return set.intersection(*shared)


def _can_stand_in(first: nn.Module, layer: nn.Module, comparison: Comparison) -> bool:
    """A hook would be called once for all models, and with their stacked tensors."""
    if type(first) is not type(layer) or layer._forward_hooks or layer._forward_pre_hooks:
        return False
    has_same_slots = all(list(vars(first)[table]) == list(vars(layer)[table]) for table in _STACKED)
    return has_same_slots and comparison.have_equal_attributes(first, layer, _STACKED)


def is_worth_stacking(models: Sized, conformal: Any) -> bool:
    """For models of one architecture. Stacked arithmetic rounds differently, which matters where scores tie."""
    if len(models) < FEWEST_MODELS or as_method(conformal).sets_config is None:
        return False
    scores = conformal.scores[:100_000, 0].cpu()
    return len(scores.unique()) >= 0.9 * len(scores)
