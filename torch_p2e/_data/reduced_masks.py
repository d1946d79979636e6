"""Masks that are reduced, as their batches come, to the few values that their loss depends on.

Each output is then flat, and holds each sample's signature and then its values. The target marks the signatures.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core.decisions.thresholds import Entries
from .._core.tensors import append_merging
from .batches import Scored, require_same_shapes

SAMPLES_KEPT_WHOLE = 16


def joined_masks(batches: Iterable[Scored], reduce: Callable[[Tensor, Tensor, int], tuple[Tensor, Entries]]) -> Scored:
    """`reduce` takes one member's logits, their target and the number of the batch, and gives signatures and values."""
    parts: list[list[Tensor]] = []
    whole: list[Scored] = []
    for number, batch in enumerate(batches):
        if lacking := SAMPLES_KEPT_WHOLE - sum(len(part.target) for part in whole):
            *outputs, target = (values[:lacking].clone() for values in (*batch.outputs, batch.target))
            whole.append(Scored(outputs, target, None))
        require_same_shapes([whole[0].target.shape[1:]], [batch.target.shape[1:]])
        by_member = [reduce(output, batch.target, number) for output in batch.outputs]
        counts = by_member[0][1].counts
        starts = counts.cumsum() - counts
        flat = [np.insert(np.zeros(counts.sum(), bool), starts, True)]
        flat += [np.insert(entries.values, starts, signatures.numpy()) for signatures, entries in by_member]
        append_merging(parts, list(map(torch.from_numpy, flat)))
    target, *outputs = map(torch.cat, zip(*parts, strict=True))
    return Scored(outputs, target, None, sample=Scored.join(whole, None))


def entries_per_sample(marks: Tensor) -> NDArray[Any]:
    return np.diff(np.flatnonzero(marks.numpy()), append=len(marks))


def signatures_and_entries(output: Tensor, marks: Tensor) -> tuple[Tensor, Entries]:
    return output[marks], Entries(output.numpy()[~marks.numpy()], entries_per_sample(marks) - 1)
