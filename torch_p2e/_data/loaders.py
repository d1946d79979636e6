"""Finding which samples a user's loader reads, and building loaders like it over some of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from .._random_state import seeded_generator
from .slicing import SlicedBatches, batch_reader

Indices: TypeAlias = NDArray[np.int64]


class OpaqueLoaderError(ValueError):
    """The loader's samples cannot be listed."""


@dataclass(frozen=True)
class LoaderSamples:
    """A loader, the samples of its dataset that it reads, and how it batches them."""

    loader: DataLoader[Any]
    rows: Indices
    batch_size: int
    drop_last: bool = False
    sampler: Any = None

    @property
    def dataset(self) -> Any:
        return self.loader.dataset

    @property
    def in_fixed_order(self) -> bool:
        """Whether iterating the loader gives each sample once, always in the same order."""
        is_sequential = isinstance(self.sampler, SequentialSampler | list | range)
        ordered = is_sequential or not getattr(self.sampler, "shuffle", True)
        return ordered and not self.drop_last and not getattr(self.sampler, "drop_last", False)

    def sample(self, most: int) -> Indices:
        """Samples from all over the loader's, the same at every call."""
        places = np.random.default_rng(0).choice(len(self.rows), min(most, len(self.rows)), replace=False)
        return self.rows[np.sort(places)]

    def for_scoring(self, rows: Indices, *, workers: bool = True) -> DataLoader[Any] | SlicedBatches:
        """Each of `rows` once and in order."""
        dataset = self.dataset
        while type(dataset) is Subset:
            dataset = dataset.dataset
        if read := batch_reader(self.loader, dataset):
            return SlicedBatches(read, through_subsets(self.dataset, rows)[1], self.batch_size)
        return self._like(Subset(self.dataset, rows.tolist()), workers, generator=seeded_generator(0))

    def first_batch(self) -> Any:
        return next(iter(self.for_scoring(self.rows, workers=False)), None)

    def sampled_batches(self, most: int) -> list[Any]:
        """Of the `sample` of this size, read in this process."""
        return list(self.for_scoring(self.sample(most), workers=False))

    def reading(self, dataset: Any, rows: Indices, collate_fn: Callable[[list[Any]], Any]) -> "LoaderSamples":
        """Samples of another dataset, batched like these."""
        return LoaderSamples(self._like(dataset, True, collate_fn=collate_fn), rows, self.batch_size)

    def for_training(self, subset: Subset[Any], rows: Indices, *, drop_last: bool, workers: bool) -> DataLoader[Any]:
        """Sample `subset`, which holds `rows`, as the user's loader samples all of its own."""
        old = self.sampler
        sampler: Any = None
        if isinstance(old, DistributedSampler):
            sampler = DistributedSampler(subset, old.num_replicas, old.rank, old.shuffle, old.seed, old.drop_last)
        elif isinstance(old, (WeightedRandomSampler, RandomSampler, SubsetRandomSampler)):
            draws = max(1, len(old) * len(rows) // len(self.rows))
            if isinstance(old, WeightedRandomSampler):
                sampler = WeightedRandomSampler(old.weights[rows].tolist(), draws, old.replacement)
            else:
                sampler = RandomSampler(subset, getattr(old, "replacement", False), draws)
        return self._like(subset, workers, sampler=sampler, drop_last=drop_last)

    def _like(self, dataset: Dataset[Any], workers: bool, **options: Any) -> DataLoader[Any]:
        names = ["collate_fn", "pin_memory"]
        if workers and self.loader.num_workers:
            names += ["num_workers", "worker_init_fn", "multiprocessing_context", "timeout", "prefetch_factor"]
            names += ["persistent_workers"]
        return DataLoader(dataset, self.batch_size, **{name: getattr(self.loader, name) for name in names} | options)


def require_indexed(loader: Any) -> DataLoader[Any]:
    if not isinstance(loader, DataLoader):
        raise OpaqueLoaderError(f"it is a {type(loader).__name__}, not one DataLoader")
    if isinstance(loader.dataset, IterableDataset):
        raise OpaqueLoaderError("its dataset is an IterableDataset, whose samples have no indices")
    if loader.batch_sampler is None:
        raise OpaqueLoaderError("it has batch_size=None, so its items are whole batches")
    return loader


def read_loader(loader: Any) -> LoaderSamples:
    """Only samplers of torch's own exact types are understood: a subclass may draw any samples."""
    batches = require_indexed(loader).batch_sampler
    if type(loader).__iter__ is not DataLoader.__iter__:
        raise OpaqueLoaderError(f"it is a {type(loader).__name__} with its own __iter__")
    if type(batches) is not BatchSampler:
        raise OpaqueLoaderError(f"it has the batch sampler {type(batches).__name__}")
    sampler: Any = batches.sampler
    if type(sampler) in (SequentialSampler, RandomSampler):
        rows = np.arange(len(sampler.data_source))
    elif type(sampler) is DistributedSampler:
        rows = np.arange(len(sampler.dataset))  # type: ignore[arg-type]
    elif type(sampler) is WeightedRandomSampler:
        rows = np.flatnonzero(sampler.weights.cpu().numpy() > 0)
    elif type(sampler) in (SubsetRandomSampler, list, range):
        length = len(loader.dataset)
        rows = np.unique(np.asarray(getattr(sampler, "indices", sampler), dtype=np.int64) % length)
    else:
        raise OpaqueLoaderError(f"it has the sampler {type(sampler).__name__}")
    return LoaderSamples(loader, rows, batches.batch_size, batches.drop_last, sampler)


def try_read_loader(loader: Any) -> LoaderSamples | None:
    try:
        return read_loader(loader)
    except OpaqueLoaderError:
        return None


def in_slices(loader: Any) -> Any:
    """The same batches, by slices if it can be. A loader with no generator of its own draws from the global one."""
    source = try_read_loader(loader)
    if source is None or loader.generator is None or type(source.sampler) is not SequentialSampler or source.drop_last:
        return loader
    batches = source.for_scoring(source.rows)
    return batches if isinstance(batches, SlicedBatches) else loader


def indices_of(subset: Subset[Any]) -> Indices:
    """They may be a tensor on any device."""
    indices = subset.indices
    return np.asarray(indices.cpu() if isinstance(indices, Tensor) else indices, dtype=np.int64)


def through_subsets(dataset: Any, rows: Indices) -> tuple[Any, Indices]:
    """The dataset under any Subsets, and these samples' indices in it."""
    while isinstance(dataset, Subset):
        rows = indices_of(dataset)[rows]
        dataset = dataset.dataset
        rows = rows % len(dataset)  # indices may be negative
    return dataset, rows


def first_batch_of(loader: Any) -> Any:
    source = try_read_loader(loader)
    batch = next(iter(loader), None) if source is None else source.first_batch()
    if batch is None:
        raise ValueError("Expected calibration_loader to give at least one batch, but it gave none.")
    return batch
