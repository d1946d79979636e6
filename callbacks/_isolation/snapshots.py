"""Putting back what reading a user's data, or running their hooks on a copy, changes in their own objects.

A loader's generator, a dataset's count of epochs or a script's global list would otherwise carry a trace of
the callback into the main fit.
"""

import io
import os
import random
import sys
import sysconfig
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Sampler

from .._lightning.internals import is_kind

# These keep the search short however large the data is. What lies beyond them is not put back.
MOST_OBJECTS = 20_000
MOST_ITEMS_SEARCHED = 256
MOST_VALUES_COPIED = 1 << 16

_PLAIN = (str, bytes, int, float, type(None))
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


@cache
def is_users_file(path: str) -> bool:
    """Whether code is the user's own, and not Python's, an installed package's or this one's."""
    ours = __file__.removesuffix(os.path.join("_isolation", "snapshots.py"))
    installed = "site-packages" in path or "dist-packages" in path
    return not (installed or path.startswith((_STANDARD_LIBRARY, ours, "<frozen")))


def _is_users_module(name: str) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    return name == "__main__" or (file is not None and is_users_file(file) and not name.startswith("torch_p2e"))


@contextmanager
def leaving_no_trace(roots: Iterable[object]) -> Iterator[None]:
    """Put back the generators, attributes, containers and variables that these objects and their code can reach."""
    with _Snapshot(contents=True).of(roots, ()):
        yield


@contextmanager
def keeping_attributes(data: Iterable[object], others: Iterable[object]) -> Iterator[None]:
    """Put back the attributes of `data`, and every generator in reach. What hooks collect in containers stays."""
    with _Snapshot(contents=False).of(data, others):
        yield


class _Snapshot:
    """A breadth-first search. In a library's objects only generators are put back: the rest may track real things."""

    def __init__(self, contents: bool) -> None:
        self._contents = contents
        self._undo: list[Callable[[], object]] = []
        self._seen: dict[int, object] = {}
        #: An object, whether its holder is put back, and whether anything but generators is from here on.
        self._queue: deque[tuple[Any, bool, bool]] = deque()

    @contextmanager
    def of(self, roots: Iterable[object], others: Iterable[object]) -> Iterator[None]:
        self._follow(roots, True, True)
        self._follow(others, False, False)
        while self._queue:
            self._visit(*self._queue.popleft())
        try:
            yield
        finally:
            for undo in self._undo:
                undo()

    def _follow(self, values: Iterable[object], held: bool, restores: bool) -> None:
        for value in values:
            if type(value) not in _PLAIN and id(value) not in self._seen and len(self._seen) < MOST_OBJECTS:
                self._seen[id(value)] = value
                self._queue.append((value, held and restores, restores))

    def _visit(self, value: Any, held: bool, restores: bool) -> None:
        kind = type(value)  # not `isinstance`, which a lazy proxy would answer by loading its target
        if undo := _generator_undo(value):
            self._undo.append(undo)
        elif issubclass(kind, Tensor | np.ndarray):
            self._undo += _array_undo(value) if held and self._contents else []
        elif issubclass(kind, list | tuple | dict | set | deque):
            if held and self._contents and not issubclass(kind, tuple) and len(value) <= MOST_VALUES_COPIED:
                self._undo.append(partial(_refill, value, dict(value) if issubclass(kind, dict) else list(value)))
            if len(value) <= MOST_ITEMS_SEARCHED:
                self._follow(list(value.values() if issubclass(kind, dict) else value), held, restores)
        elif kind is MethodType:
            self._follow((value.__func__, value.__self__), held, restores)
        elif kind is partial:
            self._follow((value.func, value.args, value.keywords), held, restores)
        elif kind is FunctionType:
            self._visit_function(value, restores and self._contents)
        elif issubclass(kind, type):
            self._visit_class(value, restores and self._contents)
        elif not issubclass(kind, ModuleType) and not is_kind(value, "Trainer", "Logger", "ConformalCallback"):
            self._visit_instance(value, restores)

    def _visit_instance(self, value: object, restores: bool) -> None:
        try:
            attributes = object.__getattribute__(value, "__dict__")
        except AttributeError:
            return
        kind, values = type(value), list(attributes.values())
        own = _is_users_module(kind.__module__) or issubclass(kind, nn.Module | Dataset | Sampler | SimpleNamespace)
        # An open file or a thread moves on regardless, and its owner must stay in step with it.
        live = any(issubclass(type(item), io.IOBase | threading.Thread) for item in values)
        held = restores and not live and (own or is_kind(value, "LightningDataModule"))
        if held:
            self._undo.append(partial(_refill, attributes, dict(attributes)))
        if issubclass(kind, nn.Module):  # a dozen empty tables of hooks each would use up the search
            values = [item for name, item in attributes.items() if "_hooks" not in name or item]
        self._follow([*values, kind], held, restores)

    def _visit_class(self, kind: type, restores: bool) -> None:
        for base in kind.__mro__:
            if _is_users_module(base.__module__):
                members = {name: value for name, value in vars(base).items() if not name.startswith("_abc")}
                self._keep_variables(base, {k: v for k, v in members.items() if not k.startswith("__")}, restores)
                self._follow([_function_of(value) for value in members.values()], True, restores)

    def _visit_function(self, function: FunctionType, restores: bool) -> None:
        restores = restores and is_users_file(function.__code__.co_filename)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                self._keep_variables(cell, {"cell_contents": cell.cell_contents}, restores)
        if not is_users_file(function.__code__.co_filename):
            return
        names, scope = _names_in(function.__code__), function.__globals__
        found = {name: scope[name] for name in names if name in scope}
        if restores:
            self._undo.append(partial(scope.update, found))
        self._follow([*found.values(), function.__defaults__], True, restores)
        for module in found.values():
            if type(module) is ModuleType and _is_users_module(module.__name__):
                self._keep_variables(module, {k: v for k, v in vars(module).items() if k in names}, restores)

    def _keep_variables(self, owner: object, variables: Mapping[str, object], restores: bool) -> None:
        if restores:
            self._undo.append(partial(_rebind, owner, variables))
        self._follow(map(_function_of, variables.values()), True, restores)


def _function_of(member: Any) -> object:
    if type(member) in (staticmethod, classmethod):
        return member.__func__
    return member.fget if type(member) is property else member


def _names_in(code: Any) -> list[str]:
    inner = [name for constant in code.co_consts if hasattr(constant, "co_names") for name in _names_in(constant)]
    return [*code.co_names, *inner]


def _generator_undo(value: Any) -> Callable[[], object] | None:
    kind = type(value)
    if issubclass(kind, torch.Generator | np.random.RandomState):
        return partial(value.set_state, value.get_state())
    if issubclass(kind, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    return None


def _array_undo(array: Any) -> list[Callable[[], object]]:
    if type(array) is nn.Parameter:
        return [partial(_rebind, array, {"requires_grad": array.requires_grad})]
    if type(array) is np.ndarray and array.size <= MOST_VALUES_COPIED and array.flags.writeable:
        return [partial(_put_back, array, array.copy())]
    plain = type(array) is Tensor and array.layout == torch.strided and not (array.is_meta or array.is_nested)
    if plain and array.numel() <= MOST_VALUES_COPIED and array.is_contiguous() and not array.is_inference():
        return [partial(_put_back, array.data, array.detach().clone())]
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


def _rebind(owner: object, variables: Mapping[str, object]) -> None:
    for name, value in variables.items():
        if (vars(owner).get(name) if isinstance(owner, type) else getattr(owner, name, None)) is not value:
            setattr(owner, name, value)
