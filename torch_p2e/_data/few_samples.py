"""A few samples of a batch in reverse order, on which a check costs little and meets no cached result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.tensors import is_plain
from .parts import Part, parts_of, replaced

#: Past this many weights a model's time follows the number of samples, and it gets the fewest.
MANY_WEIGHTS = 1_000_000
FEWEST_SAMPLES = 2
MOST_SAMPLES = 64
MOST_DEPTH = 4


def samples_to_check(model: nn.Module) -> int:
    if sum(weight.numel() for weight in model.parameters()) > MANY_WEIGHTS:
        return FEWEST_SAMPLES
    return MOST_SAMPLES


def is_text(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(item, str) for item in value)


def first_samples_reversed(batch: Any, most: int) -> Any:
    """None if the parts of the batch differ in length, as those of a graph do."""
    parts = _parts_by_sample(Part((), "", batch), MOST_DEPTH)
    if len({len(part.value) for part in parts}) != 1:
        return None
    for part in parts:
        batch = replaced(batch, part.path, _reversed(part.value[:most]))
    return batch


def _parts_by_sample(part: Part, depth: int) -> list[Part]:
    if is_text(part.value) or (_can_be_cut(part.value) and part.value.ndim):
        return [part]
    if not depth:
        return []
    return [own for inner in parts_of(part.value, part.path) for own in _parts_by_sample(inner, depth - 1)]


def _can_be_cut(value: object) -> bool:
    return isinstance(value, np.ndarray) or is_plain(value)


def _reversed(values: Tensor | np.ndarray[Any, Any] | Sequence[str]) -> Any:
    if isinstance(values, Tensor):
        return torch.cat(values.split(1)[::-1])  # `flip` lacks some dtypes
    if isinstance(values, np.ndarray):
        return values[::-1].copy()
    return values[::-1]
