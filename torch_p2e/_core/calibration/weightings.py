"""How much each member counts. A weighting is one class here."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

from ..._warnings import UninformativeWarning, warn
from ..arrays import as_tensor
from ..options import as_flag, as_fraction
from ..rules.calibrators import e_table
from ..rules.merges import EValueRule, Rule
from ..rules.ranks import samples_for_level
from .tuning import Choice, Pool, allocate_levels, tune_weights


@dataclass(frozen=True)
class Weighting:
    """Equal weights. A subclass's fields are its stored settings."""

    def tunes(self, members: int) -> bool:
        """Whether it compares the members, which then need one pool of samples."""
        return False

    def check_members(self, members: int) -> None:
        return None

    def choose(self, pool: Pool, rule: Rule, alpha: Fraction) -> Choice:
        return pool.with_all_samples([1 / len(pool.members)] * len(pool.members))

    def settings(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Fixed(Weighting):
    """Uniform or given weights. `tune_fraction` has no effect on them, but is part of every stored state."""

    weights: str | list[float]
    blend: bool
    tune_fraction: float

    def check_members(self, members: int) -> None:
        if not isinstance(self.weights, str) and len(self.weights) != members:
            raise ValueError(f"Expected weights for {members} member(s), but got {len(self.weights)} of them.")

    def choose(self, pool: Pool, rule: Rule, alpha: Fraction) -> Choice:
        if isinstance(self.weights, str):
            return super().choose(pool, rule, alpha)
        return pool.with_all_samples(self.weights)


class Tuned(Fixed):
    """The weights that give the smallest sets on a part of the samples."""

    def tunes(self, members: int) -> bool:
        return members > 1

    def choose(self, pool: Pool, rule: Rule, alpha: Fraction) -> Choice:
        assert isinstance(rule, EValueRule)
        if not self.tunes(len(pool.members)):
            return super().choose(pool, rule, alpha)
        fraction = self.tune_fraction
        randomized = rule.is_randomized(len(pool.members))
        options: dict[str, Any] = {"fraction": fraction, "blend": self.blend, "randomized": randomized}
        if choice := tune_weights(pool, lambda n: e_table(rule.calibrator, n, alpha).e, alpha, **options):
            return choice
        needed = math.ceil(samples_for_level(alpha) / min(fraction / 2, 1 - fraction))
        warn(
            f"There are too few samples to split for tuned weights: a level of {float(alpha)} takes about {needed} "
            f"per member. Uniform {'randomized ' if randomized else ''}weights are used on all samples. The guarantee "
            "holds.",
            UninformativeWarning,
        )
        return super().choose(pool, rule, alpha)


class Allocated(Weighting):
    """COLA's fractions of alpha."""

    def tunes(self, members: int) -> bool:
        return members > 1

    def choose(self, pool: Pool, rule: Rule, alpha: Fraction) -> Choice:
        if self.tunes(len(pool.members)):
            if choice := allocate_levels(pool, alpha):
                return choice
            warn(
                f"There are too few samples to split for COLA: a level of {float(alpha)} takes "
                f"{2 * samples_for_level(alpha)} per member. Only the first member is used, on all samples. The "
                "guarantee holds.",
                UninformativeWarning,
            )
        return pool.with_all_samples([1.0] + [0.0] * (len(pool.members) - 1))


def weighting_for(rule: Rule, weights: str | Sequence[float], blend: bool, tune_fraction: float) -> Weighting:
    setting = weights if isinstance(weights, str) else _fractions(weights)
    if setting is None or (isinstance(setting, str) and setting not in ("uniform", "tuned")):
        raise ValueError(
            "Expected weights to be 'uniform', 'tuned', or one finite number per member, none negative and "
            f"not all zero, but got {weights!r}."
        )
    if rule.needs_exchangeable_members and setting != "uniform":
        raise ValueError(f"Expected weights='uniform' with merge='exchangeable', but got {weights!r}.")
    if (blend := as_flag(blend, "blend")) and setting != "tuned":
        raise ValueError(f"Expected weights='tuned' with blend=True, but got {weights!r}.")
    kind = Tuned if setting == "tuned" else Fixed
    return kind(setting, blend, as_fraction(tune_fraction, "tune_fraction"))


def _fractions(weights: Sequence[float]) -> list[float] | None:
    values = as_tensor(weights, "weights").cpu().double()
    valid = values.ndim == 1 and values.isfinite().all() and (values >= 0).all() and values.sum() > 0
    return (values / values.sum()).tolist() if valid else None
