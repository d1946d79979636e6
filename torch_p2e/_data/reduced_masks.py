"""Masks that are reduced to the logits of their positives, as their batches come.

Each output is then flat, and holds the positives of one sample after another. The target marks where samples begin.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core.decisions.thresholds import Positives
from .._core.tensors import append_merging
from .batches import Scored, require_same_shapes

#: A sample without positives has one entry too, so that samples can be counted.
FURTHER, FIRST, NO_POSITIVES = range(3)
SAMPLES_KEPT_WHOLE = 16


def joined_positives(batches: Iterable[Scored], positives_of: Callable[[Tensor, Tensor, int], Positives]) -> Scored:
    """`positives_of` takes one member's logits, their target, and the number of the batch."""
    parts: list[list[Tensor]] = []
    sample = None
    for number, batch in enumerate(batches):
        if sample is None:
            *outputs, target = (values[:SAMPLES_KEPT_WHOLE].clone() for values in (*batch.outputs, batch.target))
            sample = Scored(outputs, target, None)
        require_same_shapes([sample.target.shape[1:]], [batch.target.shape[1:]])
        by_member = [positives_of(output, batch.target, number) for output in batch.outputs]
        counts = by_member[0].counts
        starts = counts.cumsum() - counts
        marks = np.full(counts.sum(), FURTHER, np.int8)
        marks[starts[counts > 0]] = FIRST
        empty = starts[counts == 0]
        flat = [np.insert(marks, empty, NO_POSITIVES), *(np.insert(own.values, empty, 0) for own in by_member)]
        append_merging(parts, list(map(torch.from_numpy, flat)))
    target, *outputs = map(torch.cat, zip(*parts, strict=True))
    return Scored(outputs, target, None, sample=sample)


def entries_per_sample(marks: Tensor) -> NDArray[Any]:
    return np.diff(np.flatnonzero(marks.numpy()), append=len(marks))


def positives_in(output: Tensor, marks: Tensor) -> Positives:
    known = marks[marks != NO_POSITIVES]
    return Positives(output.numpy()[marks.numpy() != NO_POSITIVES], entries_per_sample(known))
