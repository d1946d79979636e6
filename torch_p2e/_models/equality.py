"""Whether two layers hold equal values, so that one's code can stand in for the other's."""

import gc
import weakref
from collections import deque
from collections.abc import Collection, Iterable
from functools import partial
from types import CellType, FunctionType, MappingProxyType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.tensors import is_plain, same_values

MOST_DEPTH = 24
_COMPARED_BY_VALUE = (int, float, complex, str, bytes, range, slice, set, frozenset, torch.device, np.generic)


class Comparison:
    """What cannot be compared is taken to differ. The layers of each of the `pairs` stand for each other."""

    def __init__(self, pairs: Iterable[tuple[nn.Module, nn.Module]]) -> None:
        self._assumed: dict[tuple[int, int], object] = {(id(mine), id(other)): None for mine, other in pairs}
        #: The ids of the objects, other than layers and tensors, that both sides were found to hold.
        self.shared: set[int] = set()

    def have_equal_attributes(self, layer: nn.Module, other: nn.Module, left_out: Collection[str]) -> bool:
        mine, theirs = ({k: v for k, v in vars(one).items() if k not in left_out} for one in (layer, other))
        return self._are_equal(mine, theirs, 0)

    def _are_equal(self, mine: Any, other: Any, depth: int) -> bool:
        if mine is other:
            if not isinstance(mine, Tensor | nn.Module):
                self.shared.add(id(mine))
            return True
        if type(mine) is not type(other) or depth > MOST_DEPTH:
            return False
        if isinstance(mine, _COMPARED_BY_VALUE):
            return bool(mine == other)
        if isinstance(mine, Tensor):
            return is_plain(mine) and same_values(mine, other)
        if isinstance(mine, np.ndarray):
            return (mine.dtype, mine.shape, mine.tobytes()) == (other.dtype, other.shape, other.tobytes())
        if (id(mine), id(other)) in self._assumed:
            return True
        self._assumed[id(mine), id(other)] = mine, other  # held, so that their ids are not used again
        parts = _parts_of(mine)
        others = _parts_of(other)
        if parts is None or others is None or len(parts) != len(others):
            return False
        return all(self._are_equal(a, b, depth + 1) for a, b in zip(parts, others, strict=True))


def _parts_of(value: object) -> list[Any] | None:
    """All that makes up the value, or None if some of that is hidden in compiled code."""
    if isinstance(value, list | tuple | deque):
        return list(value)
    if type(value) is dict and all(type(key) is str for key in value):
        # Attributes may have been set in any order.
        return [part for key in sorted(value) for part in (key, value[key])]
    if isinstance(value, dict | MappingProxyType):
        return [*value, *value.values()]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return [id(value.__code__), id(value.__globals__), value.__closure__, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, CellType):
        return gc.get_referents(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, weakref.ref):
        return [value()]
    is_pure_python = not any("__new__" in vars(base) for base in type(value).__mro__[:-1])
    if is_pure_python or isinstance(value, SimpleNamespace):
        return [object.__getstate__(value)]
    return None
