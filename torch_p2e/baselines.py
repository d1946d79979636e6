"""The methods that the paper compares with. Several guarantee less than 1 - alpha: each states its guarantee.

All have the `calibrate`, `forward`, `p_values` and `with_alpha` of `ConformalRegressor`, and exact sets. Given a
classification score they take logits and return label sets. Further `options` are those of the regressor or the
classifier that say how outputs and targets are read, such as `nan_policy`, `support` and `class_dim`, and `repeatable`.

Below, P_k is member k's p-value, r_k is the rank that it comes from, A is the mean of the K p-values, A_t is the mean
of the first t, n is the number of all calibration samples, and U is a uniform draw.
"""

from typing import Any, Literal

from ._core.calibration.weightings import Allocated, Weighting
from ._core.options import as_choice, as_flag
from ._core.rules import merges
from ._core.tasks.classification import Classification
from ._core.tasks.regression import Regression
from ._methods.sets import ConformalPredictor
from .scores import AbsoluteResidual, ClassificationScore, Score

__all__ = ["COLA", "CrossPValue", "MajorityVote", "MeanPValue", "ScoreRatio"]


class _Baseline(ConformalPredictor):
    def __init__(
        self, alpha: float, score: Any, rule: merges.Rule, weighting: Weighting, joint: Any, options: dict[str, Any]
    ) -> None:
        kind: Any = Classification if isinstance(score, ClassificationScore) else Regression
        repeatable = options.pop("repeatable", False)
        task = kind(AbsoluteResidual() if score is None else score, **options)
        super().__init__(alpha, task, rule, weighting, joint, repeatable)


class CrossPValue(_Baseline):
    """Cross-conformal prediction by p-values, with folds as members. It guarantees 1 - 2 alpha, not 1 - alpha.

    ========  ==========================================  ==================================================
    variant   keeps y when                                coverage, at least
    ========  ==========================================  ==================================================
    "cross"   (1 + sum of (r_k - 1)) / (1 + n) > alpha    1 - 2 alpha - 2 (1 - alpha)(1 - 1/K) / (n / K + 1)
    "mod"     A > alpha                                   1 - 2 alpha
    "e-mod"   every A_t > alpha                           1 - 2 alpha, for exchangeable folds
    "u-mod"   A / (2 - U) > alpha                         1 - 2 alpha
    "eu-mod"  P_1 / (2 - U) and every A_t > alpha         1 - 2 alpha, for exchangeable folds
    ========  ==========================================  ==================================================

    >>> cp = CrossPValue(0.1, "mod").calibrate([torch.zeros(19)] * 2, torch.arange(1.0, 20.0))
    >>> cp([torch.zeros(1)] * 2).upper
    tensor([18.0000])
    """

    _VARIANTS = ("cross", "mod", "e-mod", "u-mod", "eu-mod")

    def __init__(
        self,
        alpha: float = 0.1,
        variant: str = "cross",
        *,
        score: Score | None = None,
        joint: bool | Literal["max"] = False,
        **options: Any,
    ) -> None:
        variant = as_choice(variant, self._VARIANTS, "variant")
        rule = merges.PooledPValue() if variant == "cross" else merges.PValueMean(variant)
        super().__init__(alpha, score, rule, Weighting(), joint, options)


class MeanPValue(_Baseline):
    """Keeps y when A > alpha / 2 (the paper's P_Agg). It guarantees 1 - alpha under any dependence.

    >>> cp = MeanPValue(0.1).calibrate([torch.zeros(19)] * 2, torch.arange(1.0, 20.0))
    >>> cp([torch.zeros(1)] * 2).upper
    tensor([19.0000])
    """

    def __init__(
        self, alpha: float = 0.1, *, score: Score | None = None, joint: bool | Literal["max"] = False, **options: Any
    ) -> None:
        super().__init__(alpha, score, merges.HalvedPValueMean(), Weighting(), joint, options)


class MajorityVote(_Baseline):
    """Keeps y when more than half of the members' split sets at alpha / 2 hold it (CM).

    With `randomized` (CR) the fraction must exceed (1 + U) / 2. Both guarantee 1 - alpha under any dependence.

    >>> cp = MajorityVote(0.1).calibrate([torch.zeros(19)] * 2, torch.arange(1.0, 20.0))
    >>> cp([torch.tensor([0.0]), torch.tensor([8.0])]).length
    tensor([30.0000])
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        randomized: bool = False,
        score: Score | None = None,
        joint: bool | Literal["max"] = False,
        **options: Any,
    ) -> None:
        super().__init__(alpha, score, merges.Majority(as_flag(randomized, "randomized")), Weighting(), joint, options)


class COLA(_Baseline):
    """COLA-s: the intersection of the members' split sets at levels a_k that sum to alpha. It guarantees 1 - alpha.

    The a_k are multiples of alpha / 9 that minimize the mean size on half of the samples; the other half is used for
    calibration. `member_weights` holds a_k / alpha. Of more than eight members, the eight with the smallest sets
    compete.

    >>> y = torch.linspace(-1, 1, 200)
    >>> COLA(0.1).calibrate([y * 0.9, y * 0], y).member_weights
    tensor([1., 0.])
    """

    def __init__(
        self, alpha: float = 0.1, *, score: Score | None = None, joint: bool | Literal["max"] = False, **options: Any
    ) -> None:
        super().__init__(alpha, score, merges.Intersection(), Allocated(), joint, options)


class ScoreRatio(_Baseline):
    """Keeps y when its score is below (sum of scores) / (alpha (n + 1) - 1): Balinsky's e-value under 1 / alpha.

    It takes one member and scores that are not negative. It guarantees 1 - alpha, and in practice covers far more.

    >>> ScoreRatio(0.1).calibrate(torch.zeros(19), torch.ones(19))(torch.zeros(1)).upper
    tensor([19.])
    """

    def __init__(
        self, alpha: float = 0.1, *, score: Score | None = None, joint: bool | Literal["max"] = False, **options: Any
    ) -> None:
        super().__init__(alpha, score, merges.RatioToSum(), Weighting(), joint, options)
