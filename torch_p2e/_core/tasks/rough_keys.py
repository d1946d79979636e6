"""A shortcut to LAC's keys for a few classes on a CPU. They are close to the exact ones, and settle most rows.

The exact key of a confident row takes two softmaxes, and torch is slow along so short an axis. Here rows come last.
"""

import numpy as np
import torch
from torch import Tensor

MOST_CLASSES = 64
LARGEST_LOGIT = 1e3
#: Smaller terms of the softmax are raised to the exponential of this.
LOWEST_GAP = -80.0
#: Keys above this are not changed by LOWEST_GAP.
LOWEST_KEY = -30.0
#: Rough and exact keys differ by far less than this, times 1 + the largest logit.
RELATIVE_ERROR = 1e-5


def rough_keys(logits: Tensor, thresholds: Tensor) -> tuple[Tensor, float] | None:
    """Keys like `logits` (K, R, C), and a bound on their error. None if they would not settle these thresholds."""
    if logits.shape[-1] > MOST_CLASSES or not logits.numel() or thresholds.numpy().min() < LOWEST_KEY:
        return None
    given = logits.numpy().transpose(0, 2, 1)
    values, terms = np.empty((2, *given.shape), given.dtype)  # the allocator keeps one block, and would return two
    values[...] = given
    top = values.max(axis=1, keepdims=True)
    if not (largest := max(top.max(), -values.min())) <= LARGEST_LOGIT:  # NaN too
        return None
    gaps = np.subtract(values, top, out=values)
    is_top = gaps == 0
    np.exp(gaps if -2 * largest > LOWEST_GAP else np.maximum(gaps, LOWEST_GAP, out=terms), out=terms)
    total = terms.sum(axis=1, keepdims=True)
    others = np.multiply(terms, ~is_top, out=terms).sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):  # there may be no others, where classes tie
        top_gap = np.where(total < 2, np.log(total * total / (4 * others)), 0)
    gaps += np.multiply(is_top, top_gap, out=terms)
    keys = np.subtract(np.log(total), gaps, out=gaps)
    keys *= 0.5
    return torch.from_numpy(keys.transpose(0, 2, 1)), RELATIVE_ERROR * (1 + float(largest))
