"""Reading a dataset of tensors or arrays by a whole batch at once, in place of sample by sample."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset, default_collate

from .tables import TableIndices


class SlicedBatches:
    """The batches that a loader would make of these samples, in their order."""

    def __init__(self, read: Callable[[Any], Any], rows: NDArray[np.int64], batch_size: int) -> None:
        self._read = read
        self._rows = rows
        self._starts = range(0, len(rows), batch_size)

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Any]:
        for start in self._starts:
            yield self._read(self._rows[start : start + self._starts.step])


def batch_reader(loader: DataLoader[Any], dataset: Any) -> Callable[[Any], Any] | None:
    """From indices in `dataset`, which is under the loader's, to a batch. A subclass may change its items."""
    if type(dataset) is TableIndices:
        return lambda rows: loader.collate_fn(rows.tolist())
    if type(dataset) is not TensorDataset or loader.collate_fn is not default_collate:
        return None
    if all(type(tensor) is Tensor and tensor.layout == torch.strided for tensor in dataset.tensors):
        return partial(_rows_of, dataset.tensors)
    return None


def _rows_of(tensors: tuple[Tensor, ...], rows: NDArray[np.int64]) -> list[Tensor]:
    indices = torch.from_numpy(rows)
    return [tensor.index_select(0, indices.to(tensor.device)).contiguous() for tensor in tensors]
