"""The methods that the paper compares with. Several guarantee less than 1 - alpha: each says what it has.

All have the `calibrate`, `forward`, `p_values` and `with_alpha` of `ConformalRegressor`, and exact sets. Given a
classification score they take logits and return label sets. Below, P_k is member k's p-value, A is their mean,
and A_t is the mean of the first t.
"""

import math
from fractions import Fraction
from typing import Literal

import torch
from torch import Tensor

from ._alerts import warn
from ._calibration.rows import Calibration
from ._calibration.tuning import COLA_PARTS, Choice, Pool, allocate_levels
from ._levels import last_rejected_rank, rows_for_level
from ._modules.predictor import ConformalPredictor
from ._rules.merges import ONE, Limit, Rule, p_mean_rule, pooled_rule, vote
from ._rules.steps import GroupSteps, MemberSteps, group_steps
from ._tasks.classification import Classification
from ._tasks.regression import Regression
from .scores import AbsoluteResidual, ClassificationScore, Score

__all__ = ["COLA", "CrossPValue", "MajorityVote", "MeanPValue", "ScoreRatio"]


class _Baseline(ConformalPredictor):
    def __init__(self, alpha: float = 0.1, *, score: Score | None = None, joint: bool | Literal["max"] = False) -> None:
        if isinstance(score, ClassificationScore):
            super().__init__(alpha, Classification(score), joint)
        else:
            super().__init__(alpha, Regression(AbsoluteResidual() if score is None else score), joint)  # type: ignore[arg-type]

    def _rule(self, sizes: list[int], weights: list[float], alpha: Fraction) -> Rule:
        raise NotImplementedError

    def _steps(self, runs: list[Tensor], weights: list[float], alpha: Fraction) -> GroupSteps:
        return group_steps(runs, self._rule([len(run) for run in runs], weights, alpha))

    def _tabulate(self, calibration: Calibration) -> tuple[list[GroupSteps], dict[str, Tensor]]:
        active, alpha = calibration.active, self._level(calibration.layout)
        weights = [calibration.weights[k] for k in active]
        return [self._steps([runs[k] for k in active], weights, alpha) for runs in calibration.runs()], {}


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

    _OPTIONS = ("variant",)
    _VARIANTS = ("cross", "mod", "e-mod", "u-mod", "eu-mod")

    def __init__(
        self,
        alpha: float = 0.1,
        variant: str = "cross",
        *,
        score: Score | None = None,
        joint: bool | Literal["max"] = False,
    ) -> None:
        if variant not in self._VARIANTS:
            raise ValueError(f"Expected variant to be one of {self._VARIANTS}, but got {variant!r}.")
        self._variant = variant
        super().__init__(alpha, score=score, joint=joint)

    def _needs_exchangeable_members(self) -> bool:
        return self._variant in ("e-mod", "eu-mod")

    def _rows_needed(self, members: int, alpha: Fraction) -> int:
        return math.ceil(rows_for_level(alpha) / (members if self._variant == "cross" else 1))

    def _rule(self, sizes: list[int], weights: list[float], alpha: Fraction) -> Rule:
        if self._variant == "cross":
            return pooled_rule(sizes, alpha)
        randomized = self._variant in ("u-mod", "eu-mod")
        return p_mean_rule(sizes, alpha, prefixes=self._needs_exchangeable_members(), randomized=randomized)


class _AtHalfLevel(_Baseline):
    def _rows_needed(self, members: int, alpha: Fraction) -> int:
        return rows_for_level(alpha / 2)


class MeanPValue(_AtHalfLevel):
    """Keeps y when A > alpha / 2 (the paper's P_Agg). It guarantees 1 - alpha under any dependence.

    >>> cp = MeanPValue(0.1).calibrate([torch.zeros(19)] * 2, torch.arange(1.0, 20.0))
    >>> cp([torch.zeros(1)] * 2).upper
    tensor([19.0000])
    """

    def _rule(self, sizes: list[int], weights: list[float], alpha: Fraction) -> Rule:
        return p_mean_rule(sizes, alpha / 2, prefixes=False, randomized=False)


class MajorityVote(_AtHalfLevel):
    """Keeps y when more than half of the members' split sets at alpha / 2 hold it (CM).

    With `randomized` (CR) the share must exceed (1 + U) / 2. Both guarantee 1 - alpha under any dependence.

    >>> cp = MajorityVote(0.1).calibrate([torch.zeros(19)] * 2, torch.arange(1.0, 20.0))
    >>> cp([torch.tensor([0.0]), torch.tensor([8.0])]).length
    tensor([30.0000])
    """

    _OPTIONS = ("randomized",)

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        randomized: bool = False,
        score: Score | None = None,
        joint: bool | Literal["max"] = False,
    ) -> None:
        self._randomized = bool(randomized)
        super().__init__(alpha, score=score, joint=joint)

    def _rule(self, sizes: list[int], weights: list[float], alpha: Fraction) -> Rule:
        half_vote = ONE // (2 * len(sizes))
        votes = [vote(n, last_rejected_rank(n, alpha / 2), 2 * half_vote) for n in sizes]
        half = half_vote * len(sizes)
        return Rule(votes, [Limit(half, -half if self._randomized else 0)])


class COLA(_Baseline):
    """COLA-s: the intersection of the members' split sets at levels a_k that sum to alpha. It guarantees 1 - alpha.

    The a_k are multiples of alpha / 9 that minimise the mean size on half of the rows; the other half calibrates.
    `member_weights` holds a_k / alpha. Of more than eight members, the eight with the smallest sets compete.

    >>> y = torch.linspace(-1, 1, 200)
    >>> COLA(0.1).calibrate([y * 0.9, y * 0], y).member_weights
    tensor([1., 0.])
    """

    def _tunes(self, members: int) -> bool:
        return members > 1

    def _fixed_weights(self, members: int) -> list[float]:
        return [1.0] + [0.0] * (members - 1)

    def _tune(self, pool: Pool, alpha: Fraction) -> Choice | None:
        choice = allocate_levels(pool, alpha)
        if choice is None:
            warn(
                f"Too few rows to split for COLA: alpha={self.alpha} takes {2 * rows_for_level(alpha)} per member. "
                "Using the first member alone, on all rows; the guarantee holds."
            )
        return choice

    def _rule(self, sizes: list[int], weights: list[float], alpha: Fraction) -> Rule:
        levels = [alpha * Fraction(round(share * COLA_PARTS), COLA_PARTS) for share in weights]
        return Rule([vote(n, last_rejected_rank(n, a)) for n, a in zip(sizes, levels, strict=True)], [Limit(1)])


class ScoreRatio(_Baseline):
    """Keeps y when its score is below (sum of scores) / (alpha (n + 1) - 1): Balinsky's e-value under 1 / alpha.

    It takes one member and scores that are not negative. It guarantees 1 - alpha, and in practice covers far more.

    >>> ScoreRatio(0.1).calibrate(torch.zeros(19), torch.ones(19))(torch.zeros(1)).upper
    tensor([19.])
    """

    def _check_members(self, members: int, *, shared_rows: bool) -> None:
        if members != 1:
            raise ValueError(f"Expected one member for ScoreRatio, which has no merging rule, but got {members}.")

    def _rows_needed(self, members: int, alpha: Fraction) -> int:
        return math.floor(1 / alpha)

    def _steps(self, runs: list[Tensor], weights: list[float], alpha: Fraction) -> GroupSteps:
        (scores,) = runs
        if (scores < 0).any():
            raise ValueError(
                f"Expected scores of 0 or more for ScoreRatio, but got {float(scores.min())} from "
                f"{self._task.score!r}. Use a score such as AbsoluteResidual()."
            )
        room = alpha * (len(scores) + 1) - 1
        threshold = scores.new_full((1, scores.shape[1]), torch.inf)
        if room > 0:
            limit = scores.double().sum(dim=0, keepdim=True) / float(room)
            threshold = limit.to(scores.dtype)
            # The comparison is strict, except that a score of 0 is never evidence against a candidate.
            threshold = torch.where(threshold < limit, threshold, threshold.nextafter(torch.zeros_like(threshold)))
        return GroupSteps([MemberSteps(threshold, torch.ones(1, dtype=torch.int64, device="cpu"), 1)], [Limit(1)])
