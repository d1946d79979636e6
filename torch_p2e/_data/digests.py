"""Telling samples apart by what they hold, inputs and targets alike."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import tensor_bytes
from .._random_state import isolated_rng
from .few_samples import is_text
from .loaders import LoaderSamples

DIGESTED_SAMPLES = 32
#: For each tensor or list of strings in a batch, by its place there, a number per sample.
Digests: TypeAlias = dict[str, list[int]]


def _items(batch: Any, place: str = "", depth: int = 6) -> Iterator[tuple[str, Any]]:
    if isinstance(batch, Tensor | np.ndarray):
        yield place, batch
    elif is_text(batch):
        yield place, np.array(batch, dtype=object)
    elif depth:
        parts = batch.to_dict() if callable(getattr(batch, "to_dict", None)) else batch  # a graph, or a data frame
        if isinstance(parts, list | tuple):
            parts = dict(enumerate(parts))
        for key, part in (parts if isinstance(parts, Mapping) else getattr(parts, "__dict__", {})).items():
            yield from _items(part, f"{place}/{key}", depth - 1)


def _number(content: Any) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:8])


def _sample_digests(item: Any) -> list[int]:
    if isinstance(item, Tensor):
        if item.layout != torch.strided or item.is_nested or not item.numel():
            return []
        item = tensor_bytes(item).reshape(math.prod(item.shape[:1]), -1)
    return [_number(str(row).encode() if item.dtype == object else row.tobytes()) for row in np.atleast_1d(item)]


def item_digests(batch: Any) -> Digests:
    return {place: _sample_digests(item) for place, item in _items(batch)}


def _digests_of(batches: Iterable[Any]) -> Digests:
    digests: Digests = {}
    for batch in batches:
        for place, numbers in item_digests(batch).items():
            digests.setdefault(place, []).extend(numbers)
    return digests


@dataclass(frozen=True)
class SampleDigests:
    """A few samples at fixed places among a loader's."""

    count: int
    deterministic: Digests  # items that two reads give alike
    is_random: bool  # whether there are others, as augmentation makes them

    @staticmethod
    def of(source: LoaderSamples, reads: int = 2, samples: int = DIGESTED_SAMPLES) -> "SampleDigests":
        found = []
        for seed in range(reads):
            with isolated_rng(seed):
                found.append(_digests_of(source.sampled_batches(samples)))
        deterministic = {place: first for place, first in found[0].items() if all(f.get(place) == first for f in found)}
        return SampleDigests(len(source.rows), deterministic, len(deterministic) < len(found[0]))

    def _differences(self, other: "SampleDigests") -> list[bool]:
        varying = [place for place, numbers in self.deterministic.items() if len(set(numbers)) > 1]
        informative = [place for place in varying if place in other.deterministic]
        return [self.deterministic[place] != other.deterministic[place] for place in informative]

    def differs_at_all(self, other: "SampleDigests") -> bool:
        return self.count != other.count or any(self._differences(other))

    def holds_other_samples(self, other: "SampleDigests") -> bool:
        """Samples that differ in some items alone may be the same samples, resized or relabeled."""
        differences = self._differences(other)
        return self.count != other.count or (bool(differences) and all(differences))

    def identities(self, source: LoaderSamples) -> set[tuple[int, ...]]:
        """Every sample of a loader like this one's. It takes a pass over them."""
        digests = _digests_of(source.for_scoring(source.rows))
        return set(zip(*(digests[place] for place in self.deterministic if place in digests), strict=False))


class DatasetDigest:
    """One number for all the samples that pass through `reading`, in any order and over any number of ranks."""

    def __init__(self, places: Iterable[str]) -> None:
        self._places = set(places)
        self.sums: Counter[str] = Counter()

    def reading(self, batches: Iterable[Any]) -> Iterator[Any]:
        for batch in batches:
            for place, item in _items(batch):
                if place in self._places:
                    self.sums[place] += sum(_sample_digests(item))
            yield batch

    @staticmethod
    def of_ranks(sums: list[Counter[str]]) -> str:
        return hashlib.sha256(repr(sorted(sum(sums, Counter[str]()).items())).encode()).hexdigest()


def values_digest(target: Tensor) -> str:
    """Tells one set of samples from another, in whatever order they come."""
    return hashlib.sha256(np.sort(target.float().cpu().numpy(), axis=None).tobytes()).hexdigest()
