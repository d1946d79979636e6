"""Finding the layers that are the same function in several members: the same weights, buffers and settings."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, compress
from operator import is_
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .weights import is_plain, same_bits

MOST_DEPTH = 8
_TABLES = ("_parameters", "_buffers", "_modules")
#: Members always run in eval mode, and a layer's hooks are called whether or not its `forward` is.
_NO_SETTINGS = frozenset(
    ["training", "forward", *_TABLES, *(name for name in vars(nn.Module()) if "_hook" in name)],
)


@dataclass
class State:
    """All that a layer and its sublayers hold. It is compared at every call, so that takes no loop in Python."""

    views: list[Any] = field(default_factory=list)
    counted: list[bool] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    containers: list[Any] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    tensors: list[Tensor] = field(default_factory=list)
    versions: list[int] = field(default_factory=list)

    @staticmethod
    def of(layer: nn.Module, below: Sequence["State"]) -> "State":
        holders: list[dict[str, Any]] = [vars(layer), *(own for name in _TABLES if (own := vars(layer)[name]))]
        counted = [name != "training" for holder in holders for name in holder]
        values = list(compress(chain.from_iterable(holder.values() for holder in holders), counted))
        containers = [vars(layer), *(value for value in values if isinstance(value, list | dict | set))]
        tensors = [value for value in values if type(value) is Tensor and not value.is_inference()]
        views, versions = [holder.values() for holder in holders], [tensor._version for tensor in tensors]
        state = State(views, counted, values, containers, list(map(len, containers)), tensors, versions)
        for other in below:
            for name, items in vars(other).items():
                vars(state)[name] += items
        return state

    def is_unchanged(self) -> bool:
        return (
            list(map(len, self.containers)) == self.lengths
            and all(map(is_, compress(chain.from_iterable(self.views), self.counted), self.values))
            and [tensor._version for tensor in self.tensors] == self.versions
        )


def have_common_weights(models: Sequence[nn.Module]) -> bool:
    weights = [id(weight) for model in models for weight in model.parameters()]
    return len(set(weights)) < len(weights)


def plain_layers(layer: nn.Module) -> list[nn.Module]:
    """Those whose `forward` is their class's, and is run by Python. Sublayers come before their parents."""
    if isinstance(layer, torch.jit.ScriptModule) or "forward" in vars(layer) or layer._compiled_call_impl is not None:
        return []
    return [*chain.from_iterable(map(plain_layers, layer.children())), layer]


def find_twins(models: Sequence[nn.Module], changing: set[int]) -> list[tuple[nn.Module, int]]:
    """Each layer that has weights and a twin in another model, with a number that twins have in common.

    Layers whose identities are among the `changing` ones have none.
    """
    kinds, members, finder = dict[int, tuple[nn.Module, int]](), defaultdict[int, set[int]](set), _Kinds()
    for member, model in enumerate(models):
        for layer in plain_layers(model):
            if id(layer) not in changing and (kind := finder.kind_of(layer)) is not None:
                kinds[id(layer)] = layer, kind
                members[kind].add(member)
    shared = [(layer, kind) for layer, kind in kinds.values() if len(members[kind]) > 1]
    return [(layer, kind) for layer, kind in shared if next(layer.parameters(), None) is not None]


class _Kinds:
    def __init__(self) -> None:
        self._of_layers: dict[int, int] = {}
        self._examples: dict[tuple[Any, ...], list[nn.Module]] = defaultdict(list)
        self._compared: dict[tuple[int, int], bool] = {}  # all layers of a model may hold one config

    def kind_of(self, layer: nn.Module) -> int | None:
        """After its sublayers'. A hook on one of those must go on being called, so the whole cannot be skipped."""
        children = [child for child in layer._modules.values() if child is not None]
        if any(id(c) not in self._of_layers or c._forward_hooks or c._forward_pre_hooks for c in children):
            return None
        weights = tuple((name, id(weight)) for name, weight in layer._parameters.items())
        below = tuple(self._of_layers[id(child)] for child in children)
        examples = self._examples[type(layer), weights, tuple(layer._modules), below]
        example = next((other for other in examples if self._are_set_alike(layer, other)), None)
        if example is None:
            examples.append(example := layer)
        self._of_layers[id(layer)] = id(example)
        return id(example)

    def _are_set_alike(self, layer: nn.Module, other: nn.Module) -> bool:
        own, theirs = ({name: vars(one)[name] for name in vars(one).keys() - _NO_SETTINGS} for one in (layer, other))
        self._compared[id(layer), id(other)] = True  # for its own bound methods
        return self._are_equal(own, theirs, 0) and self._are_equal(layer._buffers, other._buffers, 0)

    def _are_equal(self, own: Any, other: Any, depth: int) -> bool:
        """What cannot be compared is taken to differ."""
        if own is other:
            return True
        if type(own) is not type(other) or depth > MOST_DEPTH or isinstance(own, FunctionType | type):
            return False
        if isinstance(own, int | float | str | bytes | set | frozenset | torch.device | np.generic):
            return bool(own == other)
        if isinstance(own, Tensor):
            return is_plain(own) and is_plain(other) and same_bits(own, other)
        if isinstance(own, np.ndarray):
            return np.array_equal(own, other)
        if isinstance(own, dict):
            return own.keys() == other.keys() and all(self._are_equal(own[k], other[k], depth + 1) for k in own)
        if isinstance(own, list | tuple):
            pairs = zip(own, other, strict=False)
            return len(own) == len(other) and all(self._are_equal(a, b, depth + 1) for a, b in pairs)
        if isinstance(own, weakref.ref):
            return self._are_equal(own(), other(), depth + 1)
        if isinstance(own, MethodType):
            return own.__func__ is other.__func__ and self._are_equal(own.__self__, other.__self__, depth + 1)
        if (id(own), id(other)) not in self._compared:
            has_settings = bool(getattr(own, "__dict__", None)) and not callable(own)
            self._compared[id(own), id(other)] = has_settings and self._are_equal(vars(own), vars(other), depth + 1)
        return self._compared[id(own), id(other)]
