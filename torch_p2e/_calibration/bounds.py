"""How often one calibration can miss, as opposed to the average over calibrations."""

from fractions import Fraction

import numpy as np

from .._rules.calibrators import e_table
from .._rules.merges import EValueRule, Mean
from .state import Calibration


class RateOfWholeRows(float):
    """A rate of rows with any miss. It tells an alarm to count those, and not each row's share of misses."""


def miss_rate_bound(
    calibration: Calibration, rule: EValueRule, alpha: Fraction, delta: float, *, pooled: bool
) -> float:
    """The largest over strata, classes and outputs, which all hold at once.

    Given a member's n scores, the chance that a new row's rank is at most r is Beta(r, n + 1 - r). A miss is no more
    likely than the weighted mean of alpha E, and that is a sum of such chances, one for each step of the calibrator.
    """
    from scipy.stats import beta  # slow to import, and not needed to serve

    weights = {k: weight for k, weight in enumerate(calibration.weights) if weight > 0}
    if pooled or calibration.score_weights is not None or not (isinstance(rule, Mean) or len(weights) == 1):
        raise ValueError(
            "Expected one member or the mean rule, without pool_outputs or row_weights: there is no such bound for "
            "the others. For a CoverageAlarm, choose the miss rate that you can accept."
        )
    sizes = calibration.runs.sizes()[list(weights)]
    cells = np.count_nonzero(sizes.any(axis=0)) * calibration.scores.shape[1] // sizes.shape[2]
    is_split = len(weights) == 1 and not rule.is_randomized(len(calibration.weights))

    def of_member(n: int) -> float:
        e = e_table(rule.calibrator, n, alpha).e * float(alpha)
        worth = (e >= 1 - 1e-12) * 1.0 if is_split else e
        falls = worth - np.append(worth[1:], 0)
        ranks = np.flatnonzero(falls[:-1] > 1e-12) + 1
        # Each step gets a part of delta in proportion to its size.
        risks = delta / cells / len(weights) * falls[ranks - 1] / max(worth[0], 1e-12)
        return float(falls[ranks - 1] @ (beta.isf(risks, ranks, n + 1 - ranks) - 1) + worth[0])

    bounds = {n: of_member(n) for n in np.unique(sizes).tolist()}
    by_cell = np.tensordot(list(weights.values()), np.vectorize(bounds.get)(sizes), axes=1)
    return float(by_cell.max())
