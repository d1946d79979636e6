"""Thresholds for coverage that is averaged over classes.

A member has n_c scores of class c, and C classes with any. G(t) is the sum of 1 / (C n_c) over the scores above t.
Class c's threshold is the smallest score t with G(t) <= alpha - 1 / (C n_c), or infinity if there is none.

Let t* be the smallest t with G(t) <= alpha. Swapping a new sample of class c with calibration sample i of that class
leaves the distribution as it is, given the labels, and moves G by at most 1 / (C n_c). So c's threshold after the swap
is at least t* before it, and P(miss | c) <= P(s_i > t*). The mean over i and c is E G(t*) <= alpha. A class with no
scores is always kept, so the bound also holds for the mean over all classes, and so for the members' vote.
"""

import math
from fractions import Fraction

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...scores import PrevalenceAdjusted
from ..rules.ranks import samples_for_level
from ..tasks.classification import Classification
from ..tasks.orderings import ByProbability
from ..tasks.task import Task
from .runs import SortedScores

#: Relative to a score: more than float64 loses as counts are added to it and taken off again.
MARGIN = 1e-12


def macro_runs(runs: SortedScores, task: Task, classes: int, alpha: Fraction) -> SortedScores:
    """Each run is copies of its class's threshold: so many that a split-conformal set takes one, however it rounds."""
    assert isinstance(task, Classification)
    counts = np.array(runs.counts).reshape(-1, classes)  # a row for each member and stratum
    parts = runs.keys[:, 0].split(counts.sum(axis=1).tolist())
    by_run = [_thresholds(keys, sizes, task, alpha) for keys, sizes in zip(parts, counts, strict=True)]
    thresholds = torch.cat(by_run)
    copies = max(samples_for_level(alpha), math.ceil(2 / (1 - alpha)))
    return SortedScores(
        thresholds.repeat_interleave(copies)[:, None], np.full_like(runs.counts, copies).tolist(), None, 1
    )


def is_always_kept(counts: NDArray[np.int64], alpha: Fraction) -> NDArray[np.bool_]:
    """For counts with classes last."""
    kept: NDArray[np.bool_] = float(alpha) * np.count_nonzero(counts, axis=-1, keepdims=True) * counts < 1 - MARGIN
    return kept


def _thresholds(keys: Tensor, counts: NDArray[np.int64], task: Classification, alpha: Fraction) -> Tensor:
    """(classes,), from one member's keys, class by class."""
    sizes = torch.from_numpy(counts)
    if not len(keys):
        return keys.new_full(sizes.shape, torch.inf)
    labels = torch.repeat_interleave(sizes)
    weights = 1 / sizes.double()
    offsets = (sizes.double() + 0.5).log()
    ordering = task.ordering if isinstance(task.score, PrevalenceAdjusted) else None
    scores = ordering.surprisals(keys.double()) + offsets[labels] if isinstance(ordering, ByProbability) else keys
    ranked, order = scores.sort(descending=True)
    room = float(alpha * int(np.count_nonzero(counts))) * (1 + MARGIN) - weights
    above = torch.searchsorted(weights[labels[order]].cumsum(dim=0), room, right=True)
    thresholds = ranked[above.clamp(max=len(ranked) - 1)]
    if isinstance(ordering, ByProbability):
        exact = ordering.keys_of(thresholds - offsets + MARGIN * (1 + thresholds))
        thresholds = exact.to(keys.dtype)
        thresholds = thresholds.where(thresholds >= exact, thresholds.nextafter(keys.new_tensor(torch.inf)))
    return thresholds.masked_fill(torch.from_numpy(is_always_kept(counts, alpha)), torch.inf)
