"""Merging rules, all in one integer form.

Each member pays a penalty that depends on the candidate's rank, and the candidate is kept while the sum of
penalties stays under a limit. Integers make the sum exact and the same on every device: in floats, members
that all sit at 1 / alpha can average to just under it, and the set would become the whole line.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

BITS = 30
#: The fixed-point 1. It leaves room to pack a signed step beside a float32 in one int64.
ONE = 1 << BITS

Penalty: TypeAlias = NDArray[np.int64]


class Limit(NamedTuple):
    """Keep while the sum is below `base + slope * U`."""

    base: int
    slope: int = 0


class Rule(NamedTuple):
    """Penalties by rank 1..n + 1, never rising, per member; and one limit for all, or one per prefix."""

    penalties: list[Penalty]
    limits: list[Limit]


def fixed_point(e: NDArray[np.float64], alpha: Fraction, scale: int, cap: int) -> Penalty:
    """scale * alpha * e, rounded down so that it is still an e-value. Past `cap` size makes no difference."""
    # The nudge is a few float64 steps: it keeps (1 / alpha) * alpha from rounding down below 1.
    scaled = np.minimum(e * (float(alpha) * scale * (1 + 2.0**-49)), cap)
    return np.minimum.accumulate(scaled.astype(np.int64))


def mean_rule(
    e_tables: Sequence[NDArray[np.float64]], weights: Sequence[float], alpha: Fraction, randomized: bool
) -> Rule:
    """sum of w_k E_k < U / alpha."""
    shares = [max(1, int(weight * ONE)) for weight in weights]
    total = sum(shares)
    penalties = [fixed_point(e, alpha, share, total) for e, share in zip(e_tables, shares, strict=True)]
    return Rule(penalties, [Limit(0, total) if randomized else Limit(total)])


def exchangeable_rule(e_tables: Sequence[NDArray[np.float64]], alpha: Fraction, randomized: bool) -> Rule:
    """Every prefix mean of E < 1 / alpha; randomised, also E_1 < U / alpha."""
    share = ONE // len(e_tables)
    limits = [Limit(share * members) for members in range(1, len(e_tables) + 1)]
    if randomized:
        limits[0] = Limit(0, share)
    return Rule([fixed_point(e, alpha, share, ONE) for e in e_tables], limits)


def p_mean_rule(sizes: Sequence[int], alpha: Fraction, *, prefixes: bool, randomized: bool) -> Rule:
    """Mean p-value > alpha, over all members or over every prefix; the first test may use alpha (2 - U)."""
    room = ONE // len(sizes)
    exact = math.lcm(alpha.denominator, *(n + 1 for n in sizes))
    # Where a common denominator fits, a mean of exactly alpha is rejected exactly.
    scale = room - room % exact if exact <= room else room
    penalties = [np.arange(n, -1, -1, dtype=np.int64) * scale // (n + 1) for n in sizes]
    spans = range(1, len(sizes) + 1) if prefixes else [len(sizes)]
    limits = [Limit(math.ceil(span * scale * (1 - alpha))) for span in spans]
    if randomized:
        limits[0] = Limit(math.ceil(spans[0] * scale * (1 - 2 * alpha)), math.ceil(spans[0] * scale * alpha))
    return Rule(penalties, limits)


def pooled_rule(sizes: Sequence[int], alpha: Fraction) -> Rule:
    """(1 + sum of (r_k - 1)) / (1 + sum of n_k) > alpha."""
    penalties = [np.arange(n, -1, -1, dtype=np.int64) for n in sizes]
    return Rule(penalties, [Limit(math.ceil((1 - alpha) * (1 + sum(sizes))))])


def vote(n: int, last_rejected: int, worth: int = 1) -> Penalty:
    """The penalty of a member that only says whether its split-conformal set holds the candidate."""
    return (np.arange(n + 1) < last_rejected).astype(np.int64) * worth
