"""Whether losses on calibration samples show a risk of at most alpha: in expectation, or with probability 1 - delta."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, logsumexp

#: The bets against a risk above alpha, as fractions of the largest that cannot lose everything; and each one's stake.
BETS = 0.95 * 0.5 ** np.arange(8)
STAKES = np.array([4, 2, 2, 2, 2, 2, 1, 1]) / 16
MOST_SAMPLES = 1 << 24


def is_within_expectation(losses: NDArray[np.float64], alpha: Fraction) -> bool:
    """Angelopoulos et al. (2024): even if the next sample loses 1. Losses such as 1/3 were rounded to float32."""
    return bool(losses.sum() * (1 - 1e-7) <= alpha * (len(losses) + 1) - 1)


def p_value(losses: NDArray[np.float64], alpha: Fraction, *, is_binary: bool) -> float:
    """Against a risk above alpha, for independent losses from 0 to 1. It never falls when a loss rises.

    It is exact for losses of 0 or 1. For others it is one over the wealth of bets on small losses, by Markov's bound.
    """
    if not len(losses):
        return 1.0
    if is_binary:
        return float(bdtr(round(losses.sum()), len(losses), float(alpha)))
    return _p_of_bets(_log_wealth(losses, alpha))


def _log_wealth(losses: NDArray[np.float64], alpha: Fraction) -> NDArray[np.float64]:
    wealth: NDArray[np.float64] = np.log1p(np.outer(BETS, (float(alpha) - losses) / float(1 - alpha))).sum(axis=1)
    return wealth


def _p_of_bets(log_wealth: NDArray[np.float64]) -> float:
    return math.exp(-max(0.0, logsumexp(log_wealth, b=STAKES)))


def samples_to_certify(losses: NDArray[np.float64], alpha: Fraction, delta: float, *, is_binary: bool) -> int | None:
    """How many samples with losses like these would bring the p-value under delta. None if no number would."""
    if not len(losses):
        return None
    growth = _log_wealth(losses, alpha) / len(losses)

    def is_enough(rows: int) -> bool:
        if is_binary:
            return bool(bdtr(math.ceil(rows * losses.mean()), rows, float(alpha)) <= delta)
        return _p_of_bets(rows * growth) <= delta

    return last_where(lambda rows: not is_enough(rows), 0, MOST_SAMPLES) + 1 if is_enough(MOST_SAMPLES) else None


def last_where(holds: Callable[[int], bool], low: int, high: int) -> int:
    """By bisection, for something that is taken to hold at `low`, and once it fails, to go on failing."""
    while low < high:
        middle = (low + high + 1) // 2
        if holds(middle):
            low = middle
        else:
            high = middle - 1
    return low
