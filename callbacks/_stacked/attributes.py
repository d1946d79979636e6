"""What objects keep outside their parameters and buffers: seeing which of it changes, and putting it back."""

import copy
import random
from argparse import Namespace
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import chain, compress
from operator import is_not
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler
from torchmetrics import Metric, MetricCollection

from .._isolation.ownership import attributes_of, is_helper
from .._lightning import private

#: Longer containers are data, of which only the length is followed.
MOST_ITEMS = 256
MOST_DEPTH = 16
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_SIMPLE = (int, float, str, bool, type(None))


class Place(NamedTuple):
    name: str
    holder: dict[Any, Any]
    key: Any


class Attributes:
    """The attributes of `roots`, by the names of those, and of the layers, helpers and dicts that they hold.

    It is asked at every step, so it compares all values at once, and by identity first.
    """

    def __init__(self, roots: Mapping[str, object], *, of_data: bool = False) -> None:
        self._roots = roots
        self._of_data = of_data
        self._search()

    def _search(self) -> None:
        self._dicts: dict[int, tuple[str, dict[Any, Any]]] = {}
        self._containers: dict[int, tuple[str, Any]] = {}
        for name, root in self._roots.items():
            if (attributes := attributes_of(root)) is not None:
                self._add(name, attributes, 0)
        self.places = [
            Place(_joined(name, key), holder, key) for name, holder in self._dicts.values() for key in holder
        ]
        self._views = [holder.values() for _, holder in self._dicts.values() if holder]
        self._sized = [*self._dicts.values(), *self._containers.values()]
        self._holders = [holder for _, holder in self._sized]
        self._values = self._current_values()
        self._lengths = list(map(len, self._holders))
        self._tensors = [at for at, value in enumerate(self._values) if _is_plain_tensor(value)]
        self._versions = self._current_versions()

    def _add(self, name: str, value: Any, depth: int) -> None:
        kind = type(value)
        if kind in _SIMPLE or id(value) in self._dicts or depth > MOST_DEPTH:
            return
        if issubclass(kind, dict) and (len(value) <= MOST_ITEMS):
            self._dicts[id(value)] = name, value
            for key, item in value.items():
                if key not in ("_parameters", "_buffers"):
                    self._add(name if key == "_modules" else _joined(name, key), item, depth + 1)
        elif issubclass(kind, dict | list | set | deque):
            self._containers[id(value)] = name, value
        elif self._has_attributes_of_interest(value) and (attributes := attributes_of(value)) is not None:
            self._add(name, attributes, depth + 1)

    def _has_attributes_of_interest(self, value: object) -> bool:
        kind = type(value)
        if issubclass(kind, Dataset | Sampler | DataLoader):
            return self._of_data
        if issubclass(kind, Metric | MetricCollection):
            return False
        return is_helper(value) or issubclass(kind, Namespace) or (issubclass(kind, nn.Module) and not self._of_data)

    def _current_values(self) -> list[Any]:
        return list(chain.from_iterable(self._views))

    def _current_versions(self) -> list[int]:
        return [self._values[at]._version for at in self._tensors]

    def changes(self) -> list[str]:
        """The names of those that have changed since the last call."""
        lengths = list(map(len, self._holders))
        resized = []
        if lengths != self._lengths:
            resized = list(compress(self._sized, map(int.__ne__, lengths, self._lengths)))
            if any(id(holder) in self._dicts for _, holder in resized):
                return self._changes_of_structure()
        values = self._current_values()
        names = [name for name, _ in resized]
        if (versions := self._current_versions()) != self._versions:
            written = compress(self._tensors, map(int.__ne__, versions, self._versions))
            names += [self.places[at].name for at in written]
        for at in compress(range(len(values)), map(is_not, values, self._values)):
            old = self._values[at]
            new = values[at]
            if self.places[at].key in private.MODULE_BOOKKEEPING:
                continue
            if type(new) not in _SIMPLE and not (_is_plain_tensor(new) and _is_plain_tensor(old)):
                return self._changes_of_structure()
            if _is_plain_tensor(old) and type(new) in _SIMPLE:
                return self._changes_of_structure()
            if not _is_same(old, new):
                names.append(self.places[at].name)
        self._values = values
        self._lengths = lengths
        self._versions = self._current_versions()
        return names

    def _changes_of_structure(self) -> list[str]:
        before = {place.name: value for place, value in zip(self.places, self._values, strict=True)}
        lengths = dict(zip(self._containers, self._lengths[len(self._dicts) :], strict=True))
        names = [name for key, (name, holder) in self._containers.items() if len(holder) != lengths[key]]
        self._search()
        after = {place.name: value for place, value in zip(self.places, self._values, strict=True)}
        ignored = {place.name for place in self.places if place.key in private.MODULE_BOOKKEEPING}
        names += [name for name in before if name not in after]
        return names + [n for n in after if n not in ignored and (n not in before or not _is_same(before[n], after[n]))]

    def items(self) -> Iterator[tuple[Place, Any]]:
        """As they were when last compared."""
        return zip(self.places, self._values, strict=True)

    def generators(self) -> dict[str, Any]:
        """Copies of the random generators among them."""
        found = [(place, value) for place, value in self.items() if issubclass(type(value), _GENERATORS)]
        return {place.name: copy.deepcopy(value) for place, value in found}

    def set_generators(self, generators: Mapping[str, Any]) -> None:
        if not generators:
            return
        for place, item in self.items():
            if (other := generators.get(place.name)) is None or type(other) is not type(item):
                continue
            if isinstance(item, np.random.Generator):
                item.bit_generator.state = other.bit_generator.state
            elif isinstance(item, random.Random):
                item.setstate(other.getstate())
            else:
                item.set_state(other.get_state())


class FixedAttributes(Attributes):
    """Those of the library's own copy of a module, which every step must find as they were at first."""

    def __init__(self, roots: Mapping[str, object]) -> None:
        super().__init__(roots)
        self._first = dict(vars(self))
        self._contents = [(holder, copy.copy(holder)) for holder in self._holders if len(holder) <= MOST_ITEMS]
        tensors = [self._values[at] for at in self._tensors if not self._values[at].requires_grad]
        self._tensor_contents = [(tensor, tensor.clone()) for tensor in tensors]
        self._written = {id(tensor): tensor._version for tensor in tensors}
        self._lists = [(held, saved) for held, saved in self._contents if isinstance(held, list) and held]

    def put_back(self) -> list[str]:
        """It gives the names of those that had changed."""
        for current, saved in self._lists:
            current[: len(saved)] = saved
        if names := self.changes():
            for holder, saved in self._contents:
                if holder or saved:
                    holder.clear()
                    (holder.update if isinstance(holder, dict | set) else holder.extend)(saved)
            for tensor, values in self._tensor_contents:
                if tensor._version != self._written[id(tensor)]:
                    self._written[id(tensor)] = tensor.copy_(values)._version
            vars(self).update(self._first)
            self._versions = self._current_versions()
        return names


def _joined(name: str, key: object) -> str:
    shown_name = "hparams" if key == private.HYPERPARAMETERS else str(key)
    return f"{name}.{shown_name}" if name else shown_name


def _is_plain_tensor(value: object) -> bool:
    return type(value) is Tensor and not value.is_inference()


def _is_same(old: object, new: object) -> bool:
    return old is new or (type(old) in _SIMPLE and type(old) is type(new) and old == new)
