"""Seeing whether two loaders, or two ranks, read the same samples, where that can be seen."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves
from torch.utils.data import ConcatDataset, IterableDataset, TensorDataset

from .._core.arrays import column_names
from .._core.tensors import tensor_bytes
from .._data.digests import SampleDigests, item_digests
from .._data.loaders import Indices, LoaderSamples, through_subsets, try_read_loader
from .._data.parts import is_array
from .._data.tables import TableIndices
from .._models.processes import Processes

#: Tensors larger than this are compared by address alone, and not by content.
MOST_COMPARED = 1 << 24
MOST_WINDOWS = 32
SHARED_WITH_VALIDATION = (
    "calibration_loader shares samples with the validation loader. If validation chooses the checkpoint, stops "
    "training or drives a scheduler, the guarantee is lost. Hold out separate samples for calibration."
)


def _sources(dataset: Any, rows: Indices) -> Iterator[tuple[Any, Indices]]:
    """The innermost datasets that hold these samples, each with its indices of them."""
    dataset, rows = through_subsets(dataset, rows)
    if not isinstance(dataset, ConcatDataset):
        yield dataset, rows
        return
    for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
        start = end - len(part)  # type: ignore[arg-type]
        yield from _sources(part, rows[(rows >= start) & (rows < end)] - start)


def _identities(loader: LoaderSamples) -> dict[int, Indices]:
    """Numbers that identify the samples, by the object that gives them meaning."""
    found: dict[int, list[Indices]] = {}
    for dataset, rows in _sources(loader.dataset, loader.rows):
        owner = id(dataset)
        if type(dataset) is TensorDataset and (x := dataset.tensors[0]).layout == torch.strided and x.stride(0):
            # Slices of one tensor are different datasets, but their samples keep their addresses.
            owner = 0
            rows = x.data_ptr() + rows * x.stride(0) * x.element_size()
        found.setdefault(owner, []).append(rows)
    return {owner: np.concatenate(parts) for owner, parts in found.items()}


def _contents(loader: LoaderSamples) -> list[bytes]:
    found: list[bytes] = []
    for dataset, rows in _sources(loader.dataset, loader.rows):
        if isinstance(dataset, TableIndices) and is_array(dataset.table.inputs) and len(rows):
            parts = tree_leaves(dataset.table.batch(rows.tolist()))
            digests = item_digests([np.asarray(part) if column_names(part) else part for part in parts])
            found += [repr(row).encode() for row in zip(*digests.values(), strict=False)]
        if type(dataset) is not TensorDataset or not len(rows):
            continue
        if all(t.layout == torch.strided and t.numel() <= MOST_COMPARED for t in dataset.tensors):
            columns = [tensor_bytes(tensor[rows]).reshape(len(rows), -1) for tensor in dataset.tensors]
            found += map(np.ndarray.tobytes, np.hstack(columns))
    return found


def repeated_samples(loader: LoaderSamples) -> int:
    return sum(int((np.diff(np.sort(rows)) == 0).sum()) for rows in _identities(loader).values())


def shared_samples(first: object, second: object) -> int:
    """How many samples of the first loader the second also reads; 0 when that cannot be seen."""
    one = try_read_loader(first)
    other = try_read_loader(second)
    if one is None or other is None:
        stream = getattr(first, "dataset", None)
        return int(first is second or (isinstance(stream, IterableDataset) and stream is getattr(second, "dataset", 0)))
    these = _identities(one)
    those = _identities(other)
    if shared := sum(len(np.intersect1d(these[owner], those[owner])) for owner in these.keys() & those.keys()):
        return shared
    # Copies of samples have new addresses. Equal values prove something only where samples do not otherwise repeat.
    mine = _contents(one)
    theirs = _contents(other)
    distinct = len(set(mine)) == len(mine) and len(set(theirs)) == len(theirs)
    copies = len(set(mine) & set(theirs))
    return copies if distinct and copies >= max(5, len(mine) // 10) else 0


def are_sliding_windows(values: torch.Tensor, *, fewest_distinct: int = 1) -> bool:
    """Whether, of samples in the dataset's order, most are the one before moved on, or back, by the same few steps."""
    if values.ndim < 2 or min(values.shape[:2]) < 2 or not values.is_floating_point() or values.layout != torch.strided:
        return False
    values = values[:MOST_WINDOWS]
    for earlier, later in ((values[:-1], values[1:]), (values[1:], values[:-1])):
        for stride in range(1, min(values.shape[1], MOST_WINDOWS)):
            overlap = later[:, :-stride].flatten(1)
            moved = (overlap == earlier[:, stride:].flatten(1)).all(dim=1)
            still = (overlap == earlier[:, :-stride].flatten(1)).all(dim=1)
            informative = [row for row in overlap[moved & ~still] if len(row.unique()) >= fewest_distinct]
            if len(informative) > max(2, len(values) // 2):
                return True
    return False


def holds_sliding_windows(batch: Any, target: torch.Tensor) -> bool:
    """A target of one step shows no overlap, but the inputs do. Sorted one-hot inputs must not count."""
    inputs = [leaf for leaf in tree_leaves(batch) if isinstance(leaf, torch.Tensor) and leaf.numel() <= MOST_COMPARED]
    return are_sliding_windows(target) or any(are_sliding_windows(values, fewest_distinct=3) for values in inputs)


def require_same_or_disjoint_samples(
    processes: Processes, calibration: LoaderSamples, training: LoaderSamples | None
) -> None:
    """Ranks must hold the same samples in the same order, or shards with no sample in common.

    With `training` None, the calibration samples are the training samples, which each rank splits by their places.
    """
    if processes.count == 1:
        return
    samples = processes.on_all(lambda: SampleDigests.of(calibration))
    if not any(map(samples[0].differs_at_all, samples)):
        return
    held_out = processes.on_all(lambda: samples[0].identities(calibration))
    trained = held_out if training is None else processes.on_all(lambda: samples[0].identities(training))
    uneven = training is None and len({sample.count for sample in samples}) > 1
    overlaps = any(held_out[rank] & trained[other] for rank, other in permutations(range(len(held_out)), 2))
    if uneven or overlaps:
        raise ValueError(
            "Expected all ranks to hold the same samples in the same order, but they differ, so that one rank would "
            "train on samples that another holds out. Seed the split and any shuffling of the dataset: call "
            "seed_everything, or give random_split a generator with the same seed on every rank."
        )
