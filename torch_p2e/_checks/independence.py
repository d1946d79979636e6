"""Seeing that a member owes nothing to the user's module or to another member, however they might be linked."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .._inputs import warn
from .._models.weights import tensor_bytes, trainable_weights


class DependenceError(TypeError):
    """A copy uses the weights of another model."""


def _address(tensor: Tensor) -> tuple[torch.device, int] | None:
    try:
        return (tensor.device, start) if (start := tensor.untyped_storage().data_ptr()) else None
    except (RuntimeError, NotImplementedError, ValueError):  # sparse, lazy or wrapped
        return None


def _by_address(tensors: dict[str, Tensor]) -> dict[Any, str]:
    return {address: name for name, tensor in tensors.items() if (address := _address(tensor))}


def _same(first: Tensor | None, second: Tensor) -> bool:
    return first is not None and np.array_equal(tensor_bytes(first), tensor_bytes(second))


class _Watch(TorchDispatchMode):
    """Sees every operation on tensors, and stops one on another model's memory before it runs."""

    supports_higher_order_operators = True

    def __init__(self, learned: dict[Any, str], held: dict[Any, str], predicting: Callable[[], bool], advice: str):
        super().__init__()  # type: ignore[no-untyped-call]
        self._learned, self._held, self._predicting, self._advice = learned, held, predicting, advice
        self.error: DependenceError | None = None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        writes = getattr(getattr(func, "_schema", None), "is_mutable", False)
        if writes or self._predicting():
            read = [self._learned.get(_address(t)) for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
            written = [self._held.get(_address(t)) for t in tree_leaves(args[:1]) if writes and isinstance(t, Tensor)]
            if name := next(filter(None, read + written), None):
                self.error = DependenceError(
                    f"Expected a copy of the module to be independent, but it uses the weights {name!r} of the "
                    "original or of another member. A global variable, a closure or a compiled function that refers "
                    f"to one particular module does that: reach layers through self. {self._advice}"
                )
                raise self.error
        return func(*args, **(kwargs or {}))


@contextmanager
def watching(
    models: Sequence[nn.Module], others: Sequence[nn.Module], advice: str, predicting: Callable[[], bool] = lambda: True
) -> Iterator[None]:
    """Refuse if the others' memory is written to, or if what they have learned is copied or goes into a prediction."""
    learned: dict[Any, str] = {}
    held: dict[Any, str] = {}
    own = {name: buffer for model in models for name, buffer in model.named_buffers() if _address(buffer)}
    for other in others:
        # A buffer that equals the model's own has learned nothing, and may be a constant that both refer to.
        buffers = {name: b for name, b in other.named_buffers() if _address(b) and not _same(own.get(name), b)}
        learned |= _by_address({**buffers, **trainable_weights(other)})
        held |= _by_address(dict(chain(other.named_parameters(), other.named_buffers())))
    watch = _Watch(learned, held, predicting, advice)
    try:
        with torch.compiler.set_stance("force_eager"), watch:  # compiled kernels would pass unseen
            yield
    finally:
        if watch.error is not None:  # the user's code may have caught it
            raise watch.error


@contextmanager
def keeping_weights(module: nn.Module) -> Iterator[None]:
    """Put back the module's weights if anything changes them, and then refuse to go on."""
    tensors = dict(chain(module.named_parameters(), module.named_buffers()))
    kept = {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items() if _address(tensor)}
    try:
        yield
    finally:
        changed = [name for name, before in kept.items() if not _same(before, tensors[name])]
        for name in changed:
            tensors[name].data = kept[name].to(tensors[name].device)
    if changed:
        raise DependenceError(
            f"Expected the folds to leave the fitted module alone, but they changed {changed[:3]}, which is now put "
            "back. A hook refers to that one module: use the module that it is given, or check is_fold(trainer)."
        )


class FirstFoldStart:
    """The first fold has the seed of its rehearsal, which came before the main fit. But for a leak, it starts alike."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._rehearsed: dict[str, Tensor] = {}

    def see(self, model: nn.Module, *, rehearsal: bool) -> None:
        """The model as its first step finds it, after all hooks."""
        weights = {name: w.detach().cpu() for name, w in trainable_weights(model).items() if _address(w)}
        if rehearsal:
            self._rehearsed = {name: weight.clone() for name, weight in weights.items()}
            return
        fitted = dict(self._module.named_parameters())
        for name, before in self._rehearsed.items():
            if name in weights and name in fitted and weights[name].shape == fitted[name].shape == before.shape:
                distance, earlier = ((w.double() - fitted[name].detach().cpu()).norm() for w in (weights[name], before))
                # A few weights that are drawn afresh may come closer by chance.
                if distance < earlier / 2 and (before.numel() >= 32 or not distance):
                    warn(
                        f"The first fold starts with weights {name!r} close to the fitted module's, as its rehearsal "
                        "did not. A hook or a factory hands it what the main fit has learned from all rows, so the "
                        "guarantee is lost. Skip such code when torch_p2e.callbacks.is_fold(trainer)."
                    )
                    break
        self._rehearsed = {}


class TrainedWeights:
    """Models that trained on different rows end with different weights."""

    def __init__(self, fitted: nn.Module) -> None:
        self._owners = {self._digest(fitted): "the fitted module"}
        self._warned = False

    @staticmethod
    def _digest(model: nn.Module) -> str:
        digest = hashlib.sha256()
        for weight in trainable_weights(model).values():
            digest.update(tensor_bytes(weight).data)
        return digest.hexdigest()

    def add(self, name: str, model: nn.Module, changes: Tensor) -> None:
        """`changes` are how far its weights have moved in training."""
        owner = self._owners.setdefault(self._digest(model), name)
        if owner != name and not self._warned and trainable_weights(model) and not _moved_blindly(changes):
            self._warned = True
            warn(
                f"The model of {name} has ended with the very weights of {owner}, which has trained on its held-out "
                "rows, so the guarantee is lost. A hook may be loading weights, or the module may be reading its "
                "rows from elsewhere than its batches. Skip such code when torch_p2e.callbacks.is_fold(trainer)."
            )


def _moved_blindly(changes: Tensor) -> bool:
    """Whether every weight moved by one amount, or not at all. Adam's first step does that on any rows."""
    return not len(changes) or bool(((changes == 0) | (changes > 0.99 * changes.max())).all())
