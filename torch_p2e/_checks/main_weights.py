"""Seeing that the folds leave the fitted module's weights alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from .._core.tensors import is_plain, named_tensors, same_values
from .._models.common_weights import KnownTensors
from .leaks import DependenceError, address_of


@contextmanager
def keeping_weights(module: nn.Module, known: KnownTensors) -> Iterator[None]:
    """Put back the module's weights if anything changes them, and then raise an error. `known` ones need no copy."""
    tensors = named_tensors(module)
    kept = {name: _kept(tensor, known) for name, tensor in tensors.items() if address_of(tensor)}
    try:
        yield
    finally:
        changed = [name for name, before in kept.items() if not same_values(before, tensors[name])]
        for name in changed:
            tensors[name].data = kept[name].to(tensors[name].device, copy=True)
    if changed:
        raise DependenceError(
            f"Expected the folds not to change the fitted module, but they changed {changed[:3]}, which is now "
            "restored. A hook refers to that one module: use the module that it is given, or check is_fold(trainer)."
        )


def _kept(tensor: Tensor, known: KnownTensors) -> Tensor:
    equal = next(known.equal_to(tensor), None) if is_plain(tensor) else None
    return tensor.detach().to("cpu", copy=True) if equal is None else equal.detach()
