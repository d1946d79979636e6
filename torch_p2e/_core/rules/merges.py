"""Merging rules, all in one integer form. A rule is one class here.

Each member pays a penalty that depends on the candidate's rank, and the candidate is kept while the sum of
penalties stays under a limit. Integers make the sum exact and the same on every device: in floats, members
that all sit at 1 / alpha can average to just under it, and the set would become the whole line.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..device import ONE
from ..options import as_choice
from .calibrators import NAMES, CalibratorFactory, ETable, e_table
from .ranks import last_rejected_rank, samples_for_level

Penalty: TypeAlias = NDArray[np.int64]
EValues: TypeAlias = NDArray[np.float64]


class Limit(NamedTuple):
    """Keep while the sum is below `base + slope * U`."""

    base: int
    slope: int = 0


class PenaltyTable(NamedTuple):
    """A rule for one group of samples: each active member's penalties by rank 1..n + 1, which never rise."""

    penalties: list[Penalty]
    limits: list[Limit]  # one for the sum of all members, or one for each prefix of them
    e_tables: Sequence[ETable] = ()  # of every member, if the rule merges e-values


def fixed_point(e: EValues, alpha: Fraction, scale: int, cap: int) -> Penalty:
    """scale * alpha * e, rounded down so that it is still an e-value. Past `cap` size makes no difference."""
    # The nudge is a few float64 steps: it keeps (1 / alpha) * alpha from rounding down below 1.
    scaled = np.minimum(e * (float(alpha) * scale * (1 + 2.0**-49)), cap)
    return np.minimum.accumulate(scaled.astype(np.int64))


def vote(n: int, level: Fraction, worth: int = 1) -> Penalty:
    """The penalty of a member that only says whether its split-conformal set at this level holds the candidate."""
    return (np.arange(n + 1) < last_rejected_rank(n, level)).astype(np.int64) * worth


@dataclass(frozen=True)
class Rule(ABC):
    """Its fields are its stored settings."""

    #: Whether the probability of a miss is at most the weighted mean of the members' own.
    is_linear: ClassVar[bool] = False

    @abstractmethod
    def penalty_tables(self, groups: list[list[int]], weights: list[float], alpha: Fraction) -> list[PenaltyTable]:
        """A table of penalties for each list of the members' sizes. Members of weight 0 are not active."""

    @property
    def needs_exchangeable_members(self) -> bool:
        return False

    def rows_needed(self, members: int, alpha: Fraction) -> int:
        """The fewest scores with which a member can help to bound a set."""
        return samples_for_level(alpha)

    def check_members(self, members: int) -> None:
        return None

    @property
    def sums_scores(self) -> bool:
        """Whether it needs the scores' values, and not their order alone."""
        return False

    def thresholds(self, scores: Tensor, sizes: list[list[int]], alpha: Fraction) -> Tensor:
        """What candidates are ranked among: the sorted scores themselves, unless the rule sums them up."""
        return scores

    def settings(self, size: int | None, alpha: Fraction) -> dict[str, Any]:
        """`size` is that of the longest run of scores, once there is a calibration."""
        return asdict(self)


class Comparison(NamedTuple):
    """A candidate is kept while these values are below `level / alpha`."""

    name: str
    values: Tensor
    level: float


@dataclass(frozen=True)
class EValueRule(Rule):
    """A subclass is chosen by `merge=`, under its `name`."""

    name: ClassVar[str]
    calibrator: str | CalibratorFactory
    randomized: bool | None

    def __post_init__(self) -> None:
        named = isinstance(self.calibrator, str) and self.calibrator in NAMES
        if isinstance(self.calibrator, torch.nn.Module) or not (callable(self.calibrator) or named):
            raise ValueError(
                f"Expected calibrator to be one of {NAMES} or a factory (n, alpha) -> calibrator, such as "
                f"functools.partial(P2ECalibrator, w=0.3), but got {self.calibrator!r}."
            )

    @abstractmethod
    def penalty_table(self, e: list[EValues], weights: list[float], alpha: Fraction, randomized: bool) -> PenaltyTable:
        """From the active members' e-values by rank."""

    @abstractmethod
    def merged(self, e: Tensor, weights: Tensor) -> Tensor:
        """What the rule compares with its threshold, from e-values (K, R, G) and weights (K, 1)."""

    def comparisons(self, e: Tensor, weights: Tensor, u: float) -> list[Comparison]:
        """The rule in floats, to be drawn."""
        return [Comparison("merged e-value", self.merged(e, weights), u)]

    def miss_probabilities(self, n: int, alpha: Fraction) -> EValues:
        """By rank, a bound on the probability over U that a member with n scores drops a candidate."""
        return e_table(self.calibrator, n, alpha).e * float(alpha)

    def is_randomized(self, members: int) -> bool:
        return members > 1 if self.randomized is None else self.randomized

    def penalty_tables(self, groups: list[list[int]], weights: list[float], alpha: Fraction) -> list[PenaltyTable]:
        active = [k for k, weight in enumerate(weights) if weight > 0]
        calibrated, plain = (cache(partial(e_table, kind, alpha=alpha)) for kind in (self.calibrator, "aon"))
        needed = samples_for_level(alpha)
        randomized = self.is_randomized(len(weights))
        penalty_tables = []
        for sizes in groups:
            # A group that no member can bound gets the whole space, whatever the calibrator.
            tables = list(map(calibrated if any(sizes[k] >= needed for k in active) else plain, sizes))
            e_values = [tables[k].e for k in active]
            penalty_table = self.penalty_table(e_values, [weights[k] for k in active], alpha, randomized)
            penalty_tables.append(penalty_table._replace(e_tables=tables))
        return penalty_tables

    def settings(self, size: int | None, alpha: Fraction) -> dict[str, Any]:
        name = self.calibrator if isinstance(self.calibrator, str) else "custom"
        if name == "custom" and size is not None:  # a factory has no name to trust, so it is known by its values
            e = e_table(self.calibrator, size, alpha).e
            name = f"custom(mean {e.mean():.6g}, first {e[0]:.6g}, norm {np.linalg.norm(e):.6g})"
        return {"merge": self.name, "calibrator": name, "randomized": self.randomized}


class Mean(EValueRule):
    """sum of w_k E_k < U / alpha."""

    name = "mean"
    is_linear = True

    def penalty_table(self, e: list[EValues], weights: list[float], alpha: Fraction, randomized: bool) -> PenaltyTable:
        scales = [max(1, int(weight * ONE)) for weight in weights]
        total = sum(scales)
        penalties = [fixed_point(values, alpha, scale, total) for values, scale in zip(e, scales, strict=True)]
        return PenaltyTable(penalties, [Limit(0, total) if randomized else Limit(total)])

    def merged(self, e: Tensor, weights: Tensor) -> Tensor:
        # A mean lies between its terms; rounding must not take members that all sit at 1 / alpha below it.
        return (e * weights[..., None]).sum(dim=0).clamp(e.amin(dim=0), e.amax(dim=0))


class Exchangeable(EValueRule):
    """Every prefix mean of E < 1 / alpha; randomized, also E_1 < U / alpha."""

    name = "exchangeable"
    needs_exchangeable_members = True

    def penalty_table(self, e: list[EValues], weights: list[float], alpha: Fraction, randomized: bool) -> PenaltyTable:
        scale = ONE // len(e)
        limits = [Limit(scale * members) for members in range(1, len(e) + 1)]
        if randomized:
            limits[0] = Limit(0, scale)
        return PenaltyTable([fixed_point(values, alpha, scale, ONE) for values in e], limits)

    def merged(self, e: Tensor, weights: Tensor) -> Tensor:
        largest = total = e[0]
        for k in range(1, e.shape[0]):  # a float `cumsum` is not deterministic on every device
            total = total + e[k]
            largest = torch.maximum(largest, total / (k + 1))
        return largest.clamp(e.amin(dim=0), e.amax(dim=0))

    def comparisons(self, e: Tensor, weights: Tensor, u: float) -> list[Comparison]:
        comparisons = super().comparisons(e, weights, 1.0)
        if u < 1:
            comparisons.append(Comparison("first member", e[0], u))
        return comparisons


class Draw(EValueRule):
    """U draws one member, and what is left of U rounds the rank of its threshold. `MemberDraws` makes the sets."""

    name = "draw"
    is_linear = True

    def check_members(self, members: int) -> None:
        if members > 1 and self.randomized is False:
            raise ValueError(
                "Expected no randomized=False with merge='draw', which draws a member for each sample. To give the "
                "same input the same set, use repeatable=True."
            )

    def penalty_table(self, e: list[EValues], weights: list[float], alpha: Fraction, randomized: bool) -> PenaltyTable:
        """That of the members' vote, which is the split-conformal set if there is no draw."""
        penalties = [vote(len(values) - 1, alpha, int(weight * ONE)) for values, weight in zip(e, weights, strict=True)]
        return PenaltyTable(penalties, [Limit(0, ONE) if randomized else Limit(ONE)])

    def miss_probabilities(self, n: int, alpha: Fraction) -> EValues:
        return np.clip(float(alpha * (n + 1)) - np.arange(n + 1), 0, min(n, 1))

    def merged(self, e: Tensor, weights: Tensor) -> Tensor:
        raise ValueError("Expected a rule that merges e-values, but merge='draw' does not. Use with_merge('mean').")


def e_value_rule(merge: str, calibrator: str | CalibratorFactory, randomized: bool | None) -> EValueRule:
    kinds: dict[str, Any] = {kind.name: kind for kind in EValueRule.__subclasses__()}
    kind = kinds[as_choice(merge, list(kinds), "merge")]
    try:
        randomized = as_choice(randomized, (None, True, False), "randomized")
    except ValueError as error:
        raise TypeError(*error.args) from None
    rule: EValueRule = kind(calibrator, randomized)
    return rule


class RankRule(Rule):
    """A rule on p-values or votes, which `baselines` chooses."""

    @abstractmethod
    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        """From the active members' numbers of scores."""

    def penalty_tables(self, groups: list[list[int]], weights: list[float], alpha: Fraction) -> list[PenaltyTable]:
        active = [k for k, weight in enumerate(weights) if weight > 0]
        return [self.penalty_table([sizes[k] for k in active], [weights[k] for k in active], alpha) for sizes in groups]


@dataclass(frozen=True)
class EqualTails(RankRule):
    """For distributions. Each end of an interval is a vote of the members at alpha / 2, which U decides."""

    def rows_needed(self, members: int, alpha: Fraction) -> int:
        return samples_for_level(alpha / 2)

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        """That of the upper end."""
        limit = Limit(1) if len(sizes) == 1 else Limit(0, ONE)
        return PenaltyTable([vote(n, alpha / 2, ONE // len(sizes)) for n in sizes], [limit])


@dataclass(frozen=True)
class PValueMean(RankRule):
    """The mean p-value > alpha: of all members, or with "e" of every prefix. With "u" the first test has 2 - U."""

    variant: str

    @property
    def needs_exchangeable_members(self) -> bool:
        return self.variant in ("e-mod", "eu-mod")

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        room = ONE // len(sizes)
        exact = math.lcm(alpha.denominator, *(n + 1 for n in sizes))
        # Where a common denominator fits, a mean of exactly alpha is rejected exactly.
        scale = room - room % exact if exact <= room else room
        spans = range(1, len(sizes) + 1) if self.needs_exchangeable_members else [len(sizes)]
        limits = [Limit(math.ceil(span * scale * (1 - alpha))) for span in spans]
        if self.variant in ("u-mod", "eu-mod"):
            limits[0] = Limit(math.ceil(spans[0] * scale * (1 - 2 * alpha)), math.ceil(spans[0] * scale * alpha))
        return PenaltyTable([np.arange(n, -1, -1, dtype=np.int64) * scale // (n + 1) for n in sizes], limits)


@dataclass(frozen=True)
class PooledPValue(RankRule):
    """(1 + sum of (r_k - 1)) / (1 + sum of n_k) > alpha."""

    variant: str = "cross"

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        penalties = [np.arange(n, -1, -1, dtype=np.int64) for n in sizes]
        return PenaltyTable(penalties, [Limit(math.ceil((1 - alpha) * (1 + sum(sizes))))])

    def rows_needed(self, members: int, alpha: Fraction) -> int:
        return math.ceil(samples_for_level(alpha) / members)


class HalvedPValueMean(RankRule):
    """The mean p-value > alpha / 2."""

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        return PValueMean("mod").penalty_table(sizes, weights, alpha / 2)

    def rows_needed(self, members: int, alpha: Fraction) -> int:
        return samples_for_level(alpha / 2)


@dataclass(frozen=True)
class Majority(RankRule):
    """More than half of the sets at alpha / 2 hold the candidate; randomized, more than (1 + U) / 2."""

    randomized: bool

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        half_vote = ONE // (2 * len(sizes))
        half = half_vote * len(sizes)
        return PenaltyTable([vote(n, alpha / 2, 2 * half_vote) for n in sizes], [Limit(half, -half * self.randomized)])

    def rows_needed(self, members: int, alpha: Fraction) -> int:
        return samples_for_level(alpha / 2)


class Intersection(RankRule):
    """Every member's set holds the candidate, at its weight's fraction of alpha. Weights are multiples of 1 / PARTS."""

    PARTS = 9

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        levels = [alpha * Fraction(round(weight * self.PARTS), self.PARTS) for weight in weights]
        return PenaltyTable(list(map(vote, sizes, levels)), [Limit(1)])


class RatioToSum(RankRule):
    """score < (sum of scores) / (alpha (n + 1) - 1), for one member."""

    sums_scores = True

    def check_members(self, members: int) -> None:
        if members != 1:
            raise ValueError(f"Expected one member for ScoreRatio, which has no merging rule, but got {members}.")

    def rows_needed(self, members: int, alpha: Fraction) -> int:
        return math.floor(1 / alpha)

    def penalty_table(self, sizes: list[int], weights: list[float], alpha: Fraction) -> PenaltyTable:
        penalties = [(np.arange(n + 1) == 0).astype(np.int64) * (alpha * (n + 1) > 1) for n in sizes]
        return PenaltyTable(penalties, [Limit(1)])

    def thresholds(self, scores: Tensor, sizes: list[list[int]], alpha: Fraction) -> Tensor:
        if (scores < 0).any():
            raise ValueError(
                f"Expected scores of 0 or more for ScoreRatio, but got {float(scores.min())}. "
                "Use a score such as AbsoluteResidual()."
            )
        runs = scores.double().split(sizes[0])

        def limit_of(run: Tensor) -> Tensor:
            divisors = [float(alpha * (count + 1) - 1) for count in run.isfinite().sum(dim=0).tolist()]
            return (run.nan_to_num(posinf=0).sum(dim=0) / run.new_tensor(divisors)).expand_as(run)

        limit = torch.cat([limit_of(run) for run in runs])
        rounded = limit.to(scores.dtype)
        # The comparison is strict, except that a score of 0 is never evidence against a candidate.
        return torch.where(rounded < limit, rounded, rounded.nextafter(torch.zeros_like(rounded)))
