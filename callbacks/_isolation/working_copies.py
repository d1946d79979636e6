"""Copies of a datamodule on which its methods can run without changing it. They share its data."""

from collections import OrderedDict, deque
from collections.abc import Iterable
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Sampler

from .ownership import MOST_ITEMS_SEARCHED, MOST_VALUES_COPIED, PLAIN_TYPES, is_helper

T = TypeVar("T")


def working_copy(owner: T, shared: Iterable[object] = ()) -> T:
    """For its batch hooks. Small arrays, containers, layers and helpers are copied too, unless they are `shared`."""
    return owner if owner is None else _with_attributes(owner, _Copier(shared))


def loader_making_copy(owner: T) -> T:
    """For the methods that make loaders. Arrays and their holders keep the identity by which samples are known."""
    return _with_attributes(owner, _copied_if_plain)


def _with_attributes(owner: T, copied: Any) -> T:
    duplicate = object.__new__(type(owner))
    vars(duplicate).update({name: copied(value) for name, value in vars(owner).items()})
    return duplicate


def _copied_if_plain(value: Any) -> Any:
    if type(value) in (list, dict, set, deque) and len(value) <= MOST_VALUES_COPIED:
        items = value.values() if type(value) is dict else value
        if all(type(item) in PLAIN_TYPES for item in items):
            return value.copy()
    return value


class _Copier:
    def __init__(self, shared: Iterable[object]) -> None:
        self._copies = {id(value): value for value in shared}

    def __call__(self, value: object) -> Any:
        if id(value) not in self._copies:
            self._copies[id(value)] = value  # for a part that refers back to it
            self._copies[id(value)] = self._copied(value)
        return self._copies[id(value)]

    def _copied(self, value: Any) -> Any:
        kind = type(value)
        if kind is Tensor and value.numel() <= MOST_VALUES_COPIED and not value.requires_grad:
            with torch.inference_mode(False):
                return value.clone()
        if kind is np.ndarray and value.size <= MOST_VALUES_COPIED:
            return value.copy()
        if kind in (list, dict, OrderedDict) and len(value) <= MOST_ITEMS_SEARCHED:
            return list(map(self, value)) if kind is list else kind({key: self(item) for key, item in value.items()})
        gives_samples = hasattr(kind, "__getitem__") or issubclass(kind, Sampler) or hasattr(kind, "__iter__")
        if is_helper(value) and (issubclass(kind, nn.Module) or not gives_samples) and _is_plain_object(kind):
            return _with_attributes(value, self)
        return _copied_if_plain(value)


def _is_plain_object(kind: type) -> bool:
    """Whether its attributes are all that there is to it."""
    special = issubclass(kind, Enum | torch.jit.ScriptModule) or hasattr(kind, "__del__")
    return (
        not special
        and not any("__new__" in vars(base) for base in kind.__mro__[:-1])
        and not getattr(kind, "__slots__", ())
    )
