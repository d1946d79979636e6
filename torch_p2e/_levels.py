"""Miscoverage levels as exact fractions: in floats, 0.07 * 100 is not 7."""

import math
from fractions import Fraction
from typing import SupportsFloat

import numpy as np


def exact_alpha(alpha: SupportsFloat) -> Fraction:
    """The number that was meant by `alpha`: both 0.1 and 1 - 0.9 give 1/10."""
    if isinstance(alpha, bool) or not isinstance(alpha, SupportsFloat):
        raise TypeError(f"Expected alpha to be a number such as 0.1, but got {alpha!r}.")
    value = float(alpha)
    if not 0 < value < 1:
        raise ValueError(f"Expected alpha strictly between 0 and 1 (0.1 asks for 90% coverage), but got {value}.")
    if isinstance(alpha, Fraction):
        return alpha
    simple = Fraction(value).limit_denominator(10**6)
    if 0 < simple < 1 and abs(simple - value) < 1e-15:
        return simple
    if float(np.float32(value)) == value:  # it went through float32, whose errors are larger
        short = Fraction(f"{value:.4f}")
        return short if 0 < short < 1 and abs(short - value) < 1e-7 else Fraction(str(np.float32(value)))
    return Fraction(str(value))


def last_rejected_rank(n: int, alpha: Fraction) -> int:
    """The largest rank r with r / (n + 1) <= alpha."""
    return math.floor(alpha * (n + 1))


def rows_for_level(alpha: Fraction) -> int:
    """The fewest calibration rows with which any candidate can be rejected."""
    return math.ceil(1 / alpha) - 1
