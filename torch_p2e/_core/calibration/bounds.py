"""How often one calibration can miss, as opposed to the average over calibrations."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ..._warnings import GuaranteeWarning, warn
from ..rules.merges import EValueRule
from .state import Calibration

UNEQUAL_GROUPS = (
    "This bound counts each group once, and is guaranteed only if every group has the same number of calibration "
    "samples, in one stratum and with no missing target. That is not so here, so it is an approximation."
)
REPEATABLE = (
    "This bound is an average over the random draw U. With repeatable=True, U is a fixed function of the input, so the "
    "bound is not guaranteed. Calibrate with repeatable=False, or use one member."
)


class RateOfWholeRows(float):
    """A rate of samples with any miss. It tells an alarm to count those, and not each sample's fraction of misses."""


def miss_rate_bound(
    calibration: Calibration, rule: EValueRule, alpha: Fraction, delta: float, *, pooled: bool
) -> float:
    """The largest over strata, classes and outputs, which all hold at once.

    Given a member's n scores, the probability that a new sample's rank is at most r is Beta(r, n + 1 - r). A miss is
    no more likely than the weighted mean of alpha E. That is a sum of such terms, one for each step of the calibrator.
    """
    from scipy.stats import beta  # slow to import, and not needed to serve

    weights = {k: weight for k, weight in enumerate(calibration.weights) if weight > 0}
    if pooled or calibration.score_weights is not None or not (rule.is_linear or len(weights) == 1):
        raise ValueError(
            "Expected one member, merge='mean' or merge='draw', without pool_outputs or row_weights: there is no "
            "such bound for the others. For a CoverageAlarm, choose the miss rate that you can accept."
        )
    sizes = calibration.runs.sizes()[list(weights)]
    cells = np.count_nonzero(sizes.any(axis=0)) * calibration.scores.shape[1] // sizes.shape[2]
    is_split = len(weights) == 1 and not rule.is_randomized(len(calibration.weights))

    has_whole_groups = sizes.shape[1] == 1 and calibration.output_counts is None
    if calibration.group_counts is not None and not (calibration.has_equal_groups and has_whole_groups):
        warn(UNEQUAL_GROUPS, GuaranteeWarning)
    if calibration.phases is not None and not is_split:
        warn(REPEATABLE, GuaranteeWarning)

    def of_member(n: int) -> float:
        e = rule.miss_probabilities(n, alpha)
        worth = (e >= 1 - 1e-12) * 1.0 if is_split else e
        falls = worth - np.append(worth[1:], 0)
        ranks = np.flatnonzero(falls[:-1] > 1e-12) + 1
        # Each step gets a part of delta in proportion to its size.
        risks = delta / cells / len(weights) * falls[ranks - 1] / max(worth[0], 1e-12)
        if calibration.group_counts is None:
            largest = beta.isf(risks, ranks, n + 1 - ranks)
        else:
            largest = _largest_rate((ranks - 1) / n, min(n, *calibration.group_counts), risks)
        return float(falls[ranks - 1] @ (largest - 1) + worth[0])

    bounds = {n: of_member(n) for n in np.unique(sizes).tolist()}
    by_cell = np.tensordot(list(weights.values()), np.vectorize(bounds.get)(sizes), axes=1)
    return float(by_cell.max())


def _largest_rate(found: NDArray[np.float64], groups: int, risks: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rate above which the mean of this many independent groups is as low as `found` with at most that risk.

    That probability is at most exp(-groups * KL(found, rate)), by Hoeffding's first inequality.
    """
    from scipy.special import rel_entr

    low = found
    high = np.ones_like(found)
    for _ in range(50):
        middle = (low + high) / 2
        is_unlikely = groups * (rel_entr(found, middle) + rel_entr(1 - found, 1 - middle)) > -np.log(risks)
        low = np.where(is_unlikely, low, middle)
        high = np.where(is_unlikely, middle, high)
    return high
