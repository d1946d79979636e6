"""The training samples as whole tensors, from which all members' batches are taken by one index."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data import DataLoader, default_collate

from torch_p2e._core.tensors import same_values
from torch_p2e._data.few_samples import is_text
from torch_p2e._data.loaders import Indices, LoaderSamples

from .reasons import NotBatchableError

MOST_BYTES = 1 << 28
TRIED_BATCHES = 8


class BatchForm:
    """Takes batches like this one apart into their tensors, and puts them together again. Text is left out."""

    def __init__(self, batch: Any) -> None:
        leaves, self._structure = _pytree.tree_flatten(batch, is_leaf=is_text)
        self._kept = [isinstance(leaf, Tensor) for leaf in leaves]

    def tensors(self, batch: Any) -> list[Tensor]:
        return [leaf for leaf in _pytree.tree_leaves(batch, is_leaf=is_text) if isinstance(leaf, Tensor)]

    def build(self, leaves: Sequence[Tensor]) -> Any:
        tensors = iter(leaves)
        return _pytree.tree_unflatten([next(tensors) if kept else None for kept in self._kept], self._structure)


class SampleTensors:
    """Some `rows` of the source, which are then known by their places among these.

    A `collate_fn` of the user's is called on all samples at once. It must only stack them, or pad them at the end: then
    no sample's values depend on another's, and a batch is these samples cut down to the largest of its own.
    """

    def __init__(self, source: LoaderSamples, rows: Indices, device: torch.device) -> None:
        self._source = source
        self._rows = rows
        self._device = device
        first = next(self._collated([rows[: source.batch_size]]))
        self.form = BatchForm(first)
        self._extents: Tensor | None = None  # (rows, axes), if samples are padded
        size = sum(leaf.numel() * leaf.element_size() for leaf in self.form.tensors(first))
        if size / min(source.batch_size, len(rows)) * len(source.rows) > MOST_BYTES:
            raise NotBatchableError(f"the training samples take more than {MOST_BYTES >> 20} MB")
        if not size:
            raise NotBatchableError(f"a batch is a {type(first).__name__}, in which no tensor can be found")
        if source.loader.collate_fn is default_collate:
            parts = zip(*map(self.form.tensors, source.for_scoring(rows)), strict=True)
            self.columns = [torch.cat(part) for part in parts]
        else:
            self.columns = self.form.tensors(next(self._collated([rows])))
            self._find_extents()
            self._try_batches()
        self.columns = [column.to(device) for column in self.columns]

    @property
    def is_padded(self) -> bool:
        return self._extents is not None

    def _collated(self, batches: Sequence[Indices]) -> Iterator[Any]:
        indices = [rows.tolist() for rows in batches]
        loader = self._source.loader
        options: dict[str, Any] = {"collate_fn": loader.collate_fn, "generator": torch.Generator()}
        return iter(DataLoader(loader.dataset, batch_sampler=indices, **options))

    def _find_extents(self) -> None:
        """Each sample is collated alone, which gives its own shape, and shows that it does not depend on the others."""
        self._require(all(column.shape[:1] == self._rows.shape for column in self.columns))
        shapes = []
        for place, batch in enumerate(self._collated(list(self._rows[:, None]))):
            alone = self.form.tensors(batch)
            self._require([tensor.ndim for tensor in alone] == [column.ndim for column in self.columns])
            shapes.append([size for tensor in alone for size in tensor.shape[1:]])
            in_table = _cropped([column[place : place + 1] for column in self.columns], shapes[-1])
            self._require(all(map(same_values, alone, in_table)))
        if any(shape != shapes[0] for shape in shapes):
            self._extents = torch.tensor(shapes)

    def _try_batches(self) -> None:
        rng = np.random.default_rng(0)
        size = min(self._source.batch_size, len(self._rows))
        sizes = [size, max(1, size // 2), min(2, size)]
        by_batch = [rng.choice(len(self._rows), sizes[k % 3], replace=False) for k in range(TRIED_BATCHES)]
        batches = self._collated([self._rows[places] for places in by_batch])
        for places, batch in zip(by_batch, batches, strict=True):
            expected = self.form.tensors(batch)
            found = self.take(torch.from_numpy(places)[None])
            self._require(len(found) == len(expected) and all(map(same_values, expected, (t[0] for t in found))))

    def _require(self, holds: bool) -> None:
        if not holds:
            collate = self._source.loader.collate_fn
            name = getattr(collate, "__name__", type(collate).__name__)
            raise NotBatchableError(
                f"the training loader's collate_fn, {name}, does more than stack its samples or pad them at the end"
            )

    def shapes(self, rows: Tensor) -> list[list[int]]:
        """`rows` is (members, batch). For each member, the sizes that its batch is padded to."""
        return [[]] * len(rows) if self._extents is None else self._extents[rows].amax(dim=1).tolist()

    def take(self, rows: Tensor) -> list[Tensor]:
        """`rows` is (members, batch), for members whose `shapes` are the same."""
        columns = self.columns if self._extents is None else _cropped(self.columns, self.shapes(rows[:1])[0])
        index = rows.flatten().to(columns[0].device)
        return [column.index_select(0, index).view(*rows.shape, *column.shape[1:]) for column in columns]


def _cropped(columns: Sequence[Tensor], shape: Sequence[int]) -> list[Tensor]:
    sizes = iter(shape)
    return [column[(slice(None), *[slice(next(sizes)) for _ in column.shape[1:]])] for column in columns]
