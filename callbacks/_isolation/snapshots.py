"""Putting back the generators that a check or a fold draws from, and the datasets and samplers that it reads.

A loader's generator or a dataset's count of epochs would otherwise carry a trace of the callback into the main fit.
Nothing else is put back. A variable may have been changed meanwhile by a signal handler or by another thread.
"""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from .ownership import (
    MOST_ITEMS_SEARCHED,
    MOST_VALUES_COPIED,
    PLAIN_TYPES,
    attributes_of,
    holds_a_stream,
    is_helper,
    is_kind,
    is_users_file,
    is_users_module,
)

# This keeps the search short however large the data is. What lies beyond it is not put back.
MOST_OBJECTS = 20_000

Undo: TypeAlias = Callable[[], object]


@contextmanager
def keeping_generators_and_data(roots: Iterable[object], *, contents: bool) -> Iterator[None]:
    """For all that these objects and their code can reach. Without `contents`, a dataset's caches stay filled."""
    search = _Search()
    found = list(_reached(roots, search.parts_of))
    undos = [undo for undo in map(_generator_undo, found) if undo is not None]
    data = [value for value in found if issubclass(type(value), Dataset | Sampler)]
    for loader in (value for value in found if issubclass(type(value), DataLoader)):
        data += [loader.dataset, loader.sampler, loader.batch_sampler, loader.collate_fn]
    for value in _reached(data, partial(_state_of, search.variables)):
        undos += _state_undo(value, contents)
    try:
        yield
    finally:
        for undo in undos:
            undo()


def _reached(roots: Iterable[object], parts_of: Callable[[Any], Iterable[object]]) -> Iterator[Any]:
    """Breadth first."""
    seen: dict[int, object] = {}
    queue = deque([roots])
    while queue and len(seen) < MOST_OBJECTS:
        for value in queue.popleft():
            if type(value) not in PLAIN_TYPES and id(value) not in seen:
                seen[id(value)] = value
                yield value
                queue.append(parts_of(value))


def _items_of(value: Any) -> list[object]:
    if not issubclass(type(value), list | tuple | dict | set | deque) or len(value) > MOST_ITEMS_SEARCHED:
        return []
    return list(value.values() if issubclass(type(value), dict) else value)


def _attribute_values(value: object) -> list[object]:
    attributes = list((attributes_of(value) or {}).items())
    if issubclass(type(value), nn.Module):  # a dozen empty tables of hooks each would use up the search
        return [item for name, item in attributes if "_hooks" not in name or item]
    return [item for _, item in attributes]


class _Search:
    """Through objects, and through the variables that the user's code names."""

    def __init__(self) -> None:
        #: The identities of what globals, closures, classes and callbacks hold.
        self.variables: set[int] = set()

    def parts_of(self, value: Any) -> Iterable[object]:
        kind = type(value)  # not `isinstance`, which a lazy proxy would answer by loading its target
        if kind is MethodType:
            return value.__func__, value.__self__
        if kind is partial:
            return value.func, value.args, value.keywords
        if kind in (staticmethod, classmethod):
            return [value.__func__]
        if kind is property:
            return [value.fget]
        if kind is FunctionType:
            return self._noted(_variables_of(value))
        if issubclass(kind, type):
            users_bases = [base for base in value.__mro__ if is_users_module(base.__module__)]
            return self._noted([member for base in users_bases for member in vars(base).values()])
        if issubclass(kind, ModuleType | Tensor) or is_kind(value, "Trainer", "Logger", "ConformalCallback"):
            return ()
        if is_kind(value, "Callback"):
            self._noted(_attribute_values(value))
        return [*_items_of(value), *_attribute_values(value), kind]

    def _noted(self, values: list[object]) -> list[object]:
        self.variables.update(map(id, values))
        return values


def _variables_of(function: FunctionType) -> list[object]:
    values: list[object] = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not assigned yet
            values.append(cell.cell_contents)
    if is_users_file(function.__code__.co_filename):
        names = _names_in(function.__code__)
        scope = function.__globals__
        values += [*(function.__defaults__ or ()), *(scope[name] for name in names if name in scope)]
        for module in [value for value in values if type(value) is ModuleType and is_users_module(value.__name__)]:
            values += [vars(module)[name] for name in names if name in vars(module)]
    return values


def _names_in(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *inner]


def _generator_undo(value: Any) -> Undo | None:
    kind = type(value)
    if issubclass(kind, torch.Generator | np.random.RandomState):
        return partial(value.set_state, value.get_state())
    if issubclass(kind, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    return None


def _is_stateful(value: object) -> bool:
    return (issubclass(type(value), Dataset | Sampler) and not holds_a_stream(value)) or is_helper(value)


def _state_of(variables: set[int], value: object) -> list[object]:
    """A part of a dataset that is also a variable of the user's is left to them."""
    parts = _attribute_values(value) if _is_stateful(value) else _items_of(value)
    return [part for part in parts if id(part) not in variables]


def _state_undo(value: Any, contents: bool) -> list[Undo]:
    kind = type(value)
    if _is_stateful(value) and (attributes := attributes_of(value)) is not None:
        return [partial(_refill, attributes, dict(attributes))]
    if not contents:
        return []
    if issubclass(kind, list | dict | set | deque) and len(value) <= MOST_VALUES_COPIED:
        return [partial(_refill, value, dict(value) if issubclass(kind, dict) else list(value))]
    if kind is np.ndarray and value.size <= MOST_VALUES_COPIED and value.flags.writeable:
        return [partial(_put_back, value, value.copy())]
    plain = kind is Tensor and value.layout == torch.strided and not (value.is_meta or value.is_nested)
    if plain and value.numel() <= MOST_VALUES_COPIED and value.is_contiguous() and not value.is_inference():
        return [partial(_put_back, value.data, value.detach().clone())]
    return []


def _put_back(array: Any, saved: Any) -> None:
    # Only a changed array is written to, since the memory behind a tensor may be read-only.
    with suppress(TypeError, ValueError, RuntimeError):  # values that cannot be compared
        if ((array != saved) & (saved == saved)).any():
            array[...] = saved


def _refill(container: Any, saved: dict[Any, Any] | list[Any]) -> None:
    def items(of: Any) -> list[int]:
        return list(map(id, [*of, *of.values()] if isinstance(of, dict) else of))

    if items(container) != items(saved):
        container.clear()
        (container.update if isinstance(container, dict | set) else container.extend)(saved)
