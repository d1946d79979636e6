"""Noticing a change to anything that a layer holds, however deeply."""

import gc
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from operator import is_
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._core.tensors import is_plain, same_values

#: A snapshot that would need more references than this, or a copy of more values, is incomplete.
MOST_REFERENCES = 100_000
MOST_VALUES_COPIED = 1 << 16
_HOLDS_NO_STATE = (type(None), int, float, str, bytes, type, ModuleType, BuiltinFunctionType)
#: These tables are most of what a layer holds, and no prediction reads them.
_UNUSED_IN_A_CALL = [
    name for name in vars(nn.Module()) if "backward" in name or "state_dict" in name or "hooks_" in name
]


class Snapshot:
    """All that can be reached from the `roots` through attributes, containers and closures, but not through globals.

    It takes over what the snapshots `below` have reached, and does not enter objects whose ids are `left_out`.
    """

    def __init__(self, roots: Iterable[object], below: Sequence["Snapshot"] = (), left_out: Container[int] = ()):
        self.is_complete: bool = all(other.is_complete for other in below)
        self._holders: dict[int, object] = {}
        self._tensors: dict[int, Tensor] = {}
        self._copies: dict[int, tuple[Any, Any]] = {}  # of what counts no writes: arrays, and inference tensors
        for other in below:
            self._holders |= other._holders
            self._tensors |= other._tensors
            self._copies |= other._copies
        self._reach(list(roots), left_out)
        self._references = gc.get_referents(*self._holders.values())
        self._writes = self._count_writes()

    def is_unchanged(self) -> bool:
        """False if it is incomplete. It is asked at every call, so the objects take no loop in Python."""
        references = gc.get_referents(*self._holders.values())
        return (
            self.is_complete
            and len(references) == len(self._references)
            and all(map(is_, references, self._references))
            and self._count_writes() == self._writes
            and all(_has_values(*pair) for pair in self._copies.values())
        )

    def _count_writes(self) -> list[tuple[int, int]]:
        return [(tensor.data_ptr(), tensor._version) for tensor in self._tensors.values()]

    def _reach(self, waiting: list[Any], left_out: Container[int]) -> None:
        unused: set[int] = set()
        for count, value in enumerate(waiting):
            kind = type(value)  # a lazy proxy would answer `isinstance` by loading its target
            if count > MOST_REFERENCES:
                self.is_complete = False
                return
            if issubclass(kind, _HOLDS_NO_STATE) or id(value) in self._holders:
                continue
            if id(value) in left_out or id(value) in unused:
                continue
            if issubclass(kind, Tensor):
                self._add_tensor(value)
            elif issubclass(kind, np.ndarray):
                self._add_array(value)
            elif kind is FunctionType:
                waiting += [value.__closure__, value.__defaults__, vars(value)]
            else:
                _make_attribute_dict(value)
                self._holders[id(value)] = value
                waiting += gc.get_referents(value)
                if issubclass(kind, nn.Module):
                    unused.update(id(vars(value).get(name)) for name in _UNUSED_IN_A_CALL)

    def _add_tensor(self, tensor: Tensor) -> None:
        if not is_plain(tensor):
            return
        if not tensor.is_inference():
            self._tensors[id(tensor)] = tensor
        elif not isinstance(tensor, nn.Parameter) and self._can_copy(tensor.numel()):
            self._copies[id(tensor)] = tensor, tensor.clone()

    def _add_array(self, array: np.ndarray[Any, Any]) -> None:
        if array.flags.writeable and self._can_copy(array.size):
            self._copies[id(array)] = array, array.tobytes()

    def _can_copy(self, values: int) -> bool:
        self.is_complete &= values <= MOST_VALUES_COPIED
        return self.is_complete


def _make_attribute_dict(value: object) -> None:
    """Python makes an object's `__dict__` when that is first asked for, which would look like a change."""
    with suppress(AttributeError):
        object.__getattribute__(value, "__dict__")


def _has_values(original: Any, copied: Any) -> bool:
    if isinstance(original, Tensor):
        return same_values(original, copied)
    return bool(original.tobytes() == copied)
