"""Pickles that name no file of this library, and that can hold the user's lambdas."""

import copy
import pickle
from collections.abc import Callable, Mapping
from functools import partial
from pkgutil import resolve_name
from types import FunctionType
from typing import Any, ClassVar, Self, SupportsIndex

import cloudpickle


class PublicName:
    """It is unpickled as what the name stands for, wherever that is defined by then."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *args: object, **kwargs: object) -> Any:
        return resolve_name(self._name)(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (self._name,)


class PickledByPublicName:
    """Its pickle holds its public name and its `__getstate__`. A copy just takes its attributes."""

    _PUBLIC_MODULE: ClassVar[str] = "torch_p2e"

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        kind = type(self)
        is_in_private_file = kind.__module__.startswith("torch_p2e.") and "._" in kind.__module__
        name = PublicName(f"{self._PUBLIC_MODULE}:{kind.__name__}") if is_in_private_file else kind
        return object.__new__, (name,), self.__getstate__()

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = memo[id(self)] = object.__new__(type(self))
        attributes = dict(vars(self))
        attributes.pop("_compiled_call_impl", None)  # as torch does
        vars(duplicate).update(copy.deepcopy(attributes, memo))
        return duplicate


class _ByValue:
    """It is unpickled, and deep-copied, as the function itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *args: object, **kwargs: object) -> Any:
        return self._function(*args, **kwargs)

    def __deepcopy__(self, memo: object) -> Callable[..., Any]:
        return self._function

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self._function),)


def with_picklable_functions(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """For `__getstate__`. A function with no name to import it by is stored as its code, for this Python version."""
    return {name: _ByValue(value) if _is_nameless(value) else value for name, value in attributes.items()}


def _is_nameless(value: object) -> bool:
    function = value.func if isinstance(value, partial) else value
    return isinstance(function, FunctionType) and "<" in function.__qualname__
