"""Ranks among sorted calibration scores, and the p-values that they give."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from ..arrays import Array, as_tensor
from ..device import can_inspect, draw_uniform, move
from ..inputs import drop_unit_axes, require_finite, working_dtype


def last_rejected_rank(n: int, alpha: Fraction) -> int:
    """The largest rank r with r / (n + 1) <= alpha."""
    return math.floor(alpha * (n + 1))


def samples_for_level(alpha: Fraction) -> int:
    """The fewest calibration samples with which any candidate can be rejected."""
    return math.ceil(1 / alpha) - 1


def conformal_p_values(
    calibration_scores: Array, test_scores: Array, *, smoothed: bool = False, generator: torch.Generator | None = None
) -> Tensor:
    """p = (1 + #{calibration scores >= s}) / (n + 1) for each test score s.

    Takes shape (n,) and any shape, and returns the second, on its device; NaN gives NaN. `smoothed` weighs
    ties, the test score's own included, by a uniform draw, which makes p exactly uniform.

    >>> conformal_p_values(torch.tensor([1.0, 2.0, 3.0]), torch.tensor([0.0, 3.0, 9.0]))
    tensor([1.0000, 0.5000, 0.2500])
    """
    known = as_tensor(calibration_scores, "calibration_scores")
    queries = as_tensor(test_scores, "test_scores")
    if known.ndim == 0 or drop_unit_axes(known.shape[1:]) or known.shape[0] == 0:
        raise ValueError(f"Expected calibration_scores of shape (n,) with n >= 1, but got shape {tuple(known.shape)}.")
    if can_inspect(known):
        require_finite(known, "calibration_scores")
    dtype = working_dtype(known.dtype, queries.dtype)
    compared = dtype if known.is_floating_point() or queries.is_floating_point() else torch.int64
    queries = queries.to(compared).contiguous()
    known = move(known.flatten(), queries.device, compared).sort().values
    total = torch.full((), known.shape[0] + 1, device=known.device)
    rank = total - torch.searchsorted(known, queries)
    if smoothed:
        above = total - 1 - torch.searchsorted(known, queries, right=True)
        rank = above + (rank - above) * draw_uniform(queries.shape, known.device, generator).to(dtype)
    return torch.where(queries.isnan(), torch.nan, rank_to_p(rank, total, dtype))


def rank_to_p(rank: Tensor, total: Tensor, dtype: torch.dtype) -> Tensor:
    # A tensor divisor gives a correctly rounded quotient, so that 2 / 20 compares equal to 0.1.
    return rank.to(dtype) / total.to(dtype)


def count_below(
    table: Tensor, values: Tensor, start: Tensor | int, size: Tensor | int, stride: int, most: int
) -> Tensor:
    """For each value, how many of `table[start + i * stride]`, i < size, are below it.

    A `searchsorted` in which every value has its own sorted run, of at most `most` entries, in a flat table.
    """
    count = torch.zeros_like(values, dtype=torch.int64)
    for bit in reversed(range(most.bit_length())):
        candidate = count + (1 << bit)
        entry = table[(start + (candidate - 1) * stride).clamp(max=table.shape[0] - 1)]
        count = torch.where((candidate <= size) & (entry < values), candidate, count)
    return count
