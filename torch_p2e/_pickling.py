"""Pickling objects that hold the user's functions, which are often lambdas."""

import pickle
from collections.abc import Callable, Mapping
from functools import partial
from types import FunctionType
from typing import Any

import cloudpickle


class _ByValue:
    """It is unpickled, and deep-copied, as the function itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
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
