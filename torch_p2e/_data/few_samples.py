"""Taking some samples out of a batch. On a few in reverse order, a check costs little and meets no cached result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.arrays import is_foreign_array
from .._core.device import sent_to
from .._core.tensors import is_plain
from .parts import Part, Path, parts_of, replaced

#: Past this many weights a model's time follows the number of samples, and it gets the fewest.
MANY_WEIGHTS = 1_000_000
FEWEST_SAMPLES = 2
MOST_SAMPLES = 64
MOST_DEPTH = 4
#: torch 2.7 cannot index tensors of these types with a tensor.
NOT_INDEXABLE = (torch.uint16, torch.uint32, torch.uint64, torch.float8_e4m3fn, torch.float8_e5m2)


def samples_to_check(model: nn.Module) -> int:
    if sum(weight.numel() for weight in model.parameters()) > MANY_WEIGHTS:
        return FEWEST_SAMPLES
    return MOST_SAMPLES


def is_text(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(item, str) for item in value)


def count_samples(batch: Any) -> int | None:
    """None if the parts of the batch differ in length, as those of a graph do."""
    lengths = {_length(part.value) for part in parts_by_sample(batch)}
    return lengths.pop() if len(lengths) == 1 else None


def samples_at(batch: Any, rows: Tensor) -> Any:
    """A batch of the same form. `rows` are on the host."""
    for part in parts_by_sample(batch):
        batch = replaced(batch, part.path, _rows_of(part.value, rows))
    return batch


def first_samples_reversed(batch: Any, most: int) -> Any:
    """None if the batch cannot be split."""
    if not (count := count_samples(batch)):
        return None
    return samples_at(batch, torch.arange(min(count, most) - 1, -1, -1, device="cpu"))


def parts_by_sample(whole: object, path: Path = (), depth: int = MOST_DEPTH) -> list[Part]:
    """Arrays, frames and lists of texts."""
    is_array = is_plain(whole) or is_foreign_array(whole)
    is_number = is_array and getattr(whole, "shape", None) == ()
    if is_text(whole) or (is_array and not is_number):
        return [Part(path, "", whole)]
    if not depth:
        return []
    found = []
    for part in parts_of(whole, path):
        found += parts_by_sample(part.value, part.path, depth - 1)
    return found


def _length(values: Any) -> int | None:
    """None for a frame of a library that gives no shape. It cannot be split."""
    if is_text(values):
        return len(values)
    return int(values.shape[0]) if hasattr(values, "shape") else None


def _rows_of(values: object, rows: Tensor) -> Any:
    if isinstance(values, Tensor) and values.dtype in NOT_INDEXABLE:
        return torch.stack([values[row] for row in rows.tolist()])
    if isinstance(values, Tensor):
        return values[sent_to(rows, values.device)]
    taken = take_rows(values, rows.tolist())
    return tuple(taken) if isinstance(values, tuple) else taken


def take_rows(values: Any, rows: list[int]) -> Any:
    """In the same container."""
    if isinstance(values, Mapping):
        return {name: take_rows(column, rows) for name, column in values.items()}
    if isinstance(values, list | tuple):
        return [values[row] for row in rows]
    if hasattr(values, "take") and not isinstance(values, Tensor | np.ndarray):  # pandas and Arrow
        return values.take(rows)
    return values[rows]
