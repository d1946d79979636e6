"""Checking that a member is independent of the user's module and of other members, however they might be linked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .._core.tensors import named_tensors, same_values
from .._models.weights import trainable_weights


class DependenceError(TypeError):
    """A copy uses the weights of another model."""


def address_of(tensor: Tensor) -> tuple[torch.device, int] | None:
    try:
        start = tensor.untyped_storage().data_ptr()
        return (tensor.device, start) if start else None
    except (RuntimeError, NotImplementedError, ValueError):  # sparse, lazy or wrapped
        return None


def _by_address(tensors: Mapping[str, Tensor]) -> dict[Any, str]:
    return {address: name for name, tensor in tensors.items() if (address := address_of(tensor))}


class _Watch(TorchDispatchMode):
    """Sees every operation on tensors, and stops one on another model's memory before it runs."""

    supports_higher_order_operators = True

    def __init__(self, learned: dict[Any, str], held: dict[Any, str], predicting: Callable[[], bool], advice: str):
        super().__init__()  # type: ignore[no-untyped-call]
        self._learned = learned
        self._held = held
        self._predicting = predicting
        self._advice = advice
        self.error: DependenceError | None = None

    def __torch_dispatch__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        writes = getattr(getattr(func, "_schema", None), "is_mutable", False)
        if writes or self._predicting():
            read = [self._learned.get(address_of(t)) for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
            written = [self._held.get(address_of(t)) for t in tree_leaves(args[:1]) if writes and isinstance(t, Tensor)]
            if name := next(filter(None, read + written), None):
                self.error = DependenceError(
                    f"Expected a copy of the module to be independent, but it uses the weights {name!r} of the "
                    "original or of another member. A global variable, a closure or a compiled function that refers "
                    f"to one particular module can cause that. Access layers through self. {self._advice}"
                )
                raise self.error
        return func(*args, **(kwargs or {}))


@contextmanager
def watching(
    models: Sequence[nn.Module],
    others: Sequence[nn.Module],
    advice: str,
    predicting: Callable[[], bool] = lambda: True,
    *,
    peers: Sequence[nn.Module] = (),
) -> Iterator[None]:
    """Raise an error if the others' memory is written to, or if their weights are copied or go into a prediction.

    `peers` are others with which the models may have frozen weights in common.
    """
    learned: dict[Any, str] = {}
    held: dict[Any, str] = {}
    in_models = {name: buffer for model in models for name, buffer in model.named_buffers() if address_of(buffer)}
    common = {id(weight) for model in models for weight in model.parameters() if not weight.requires_grad}
    for other in (*others, *peers):
        # A buffer that equals the model's own has learned nothing, and may be a constant that both refer to.
        buffers = {name: buffer for name, buffer in other.named_buffers() if address_of(buffer)}
        buffers = {name: buffer for name, buffer in buffers.items() if not same_values(in_models.get(name), buffer)}
        learned |= _by_address({**buffers, **trainable_weights(other)})
        tensors = named_tensors(other).items()
        held |= _by_address({name: tensor for name, tensor in tensors if other in others or id(tensor) not in common})
    watch = _Watch(learned, held, predicting, advice)
    try:
        with torch.compiler.set_stance("force_eager"), watch:  # compiled kernels would pass unseen
            yield
    finally:
        if watch.error is not None:  # the user's code may have caught it
            raise watch.error


def require_separate(
    first: nn.Module, second: nn.Module, names: str, predict: Callable[[nn.Module], Tensor], advice: str
) -> None:
    """For two members that calibrate on samples of their own, since each may have trained on the other's."""
    first_weights, theirs = (_by_address(trainable_weights(model)) for model in (first, second))
    if shared := first_weights.keys() & theirs.keys():
        fault = f"share the trainable weight {min(first_weights[address] for address in shared)!r}"
    elif _have_equal_weights(first, second) and same_values(predict(first), predict(second)):
        fault = "are identical"
    else:
        return
    raise ValueError(
        f"Expected members that calibrate on samples of their own to be separate models, but {names} {fault}. One may "
        f"then have trained on the other's calibration samples, which breaks the guarantee. {advice}"
    )


def _have_equal_weights(first: nn.Module, second: nn.Module) -> bool:
    first_parameters = dict(first.named_parameters())
    theirs = dict(second.named_parameters())
    # The last layers are the likeliest to differ.
    return (
        bool(first_parameters)
        and first_parameters.keys() == theirs.keys()
        and all(same_values(first_parameters[k], theirs[k]) for k in reversed(first_parameters))
    )
