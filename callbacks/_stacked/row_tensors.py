"""The training rows as whole tensors, from which all members' batches are taken by one index."""

from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from torch_p2e._models.loaders import LoaderRows

from .bare_steps import NotBatchableError

MOST_BYTES = 1 << 28


def _flatten(batch: Any) -> tuple[list[Any], _pytree.TreeSpec]:
    return _pytree.tree_flatten(
        batch, lambda part: isinstance(part, list | tuple) and any(isinstance(item, str) for item in part[:1])
    )


def require_small(source: LoaderRows, batch: Any) -> None:
    row = sum(leaf[0].numel() * leaf.element_size() for leaf in _flatten(batch)[0] if isinstance(leaf, Tensor))
    if row * len(source.rows) > MOST_BYTES:
        raise NotBatchableError(f"the training rows take more than {MOST_BYTES >> 20} MB")


class RowTensors:
    """Text is left out of its batches."""

    def __init__(self, batches: Any, device: torch.device) -> None:
        flat = list(map(_flatten, batches))
        first, self._structure = flat[0]
        self._kept = [isinstance(leaf, Tensor) for leaf in first]
        columns = zip(*(leaves for leaves, _ in flat), strict=True)
        self._columns = [torch.cat(column).to(device) for column, kept in zip(columns, self._kept, strict=True) if kept]

    def take(self, rows: Tensor) -> list[Tensor]:
        """`rows` is (members, batch)."""
        return [column.index_select(0, rows.flatten()).view(*rows.shape, *column.shape[1:]) for column in self._columns]

    def build(self, leaves: list[Tensor]) -> Any:
        tensors = iter(leaves)
        return _pytree.tree_unflatten([next(tensors) if kept else None for kept in self._kept], self._structure)
