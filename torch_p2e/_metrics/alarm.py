"""An alarm on the miss rate that may be read at any time."""

import math
import sys
import traceback
import warnings
from collections.abc import Mapping
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.arrays import Array
from .._core.calibration.bounds import RateOfWholeRows
from .._core.calibration.state import under_prefix
from .._core.options import as_flag, as_number
from .._storage.versions import FORMAT_VERSION, require_known_format
from .base import PubliclyPickledMetric, read_sets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The bets: that the odds of a miss are this many times those at the limit.
ODDS = (1.3, 1.7, 2.5, 4.0, 8.0, 20.0)
#: The log of no stake. It is finite, since -inf less -inf is NaN.
NOTHING = -1e30
#: The picture keeps about this many points.
POINTS = 2000


class CoverageAlarm(PubliclyPickledMetric):
    """The log e-value against "the probability of a miss has never been above `max_miss_rate`".

    While that statement is true, the probability that `alarm` ever goes off is at most `delta`, however often it is
    read. The e-value is the wealth of a gambler who bets on misses, at several stakes and starting from every sample.
    Take the limit from `miscoverage_bound`: at alpha itself, a calibration that is merely unlucky would set it off.
    docs/drift.md has an example.

    Args:
        max_miss_rate: The limit.
        delta: The probability of ever raising a false alarm.
        joint: A sample with several outputs counts once: by the fraction of its known targets that it misses, or with
            `joint`, by whether it misses any. That is the default if the limit is a joint module's `miscoverage_bound`.

    >>> alarm = CoverageAlarm(0.12)
    >>> alarm.update(torch.tensor([[0.0, 1.0]] * 12), torch.full((12,), 5.0))
    >>> alarm.alarm
    tensor(True)
    """

    higher_is_better = False
    plot_lower_bound = None  # type: ignore[assignment]
    settings: Tensor
    bets: Tensor  # (2, bets): the factor for a hit, and for a miss
    rows: Tensor
    peak: Tensor
    rang: Tensor

    def __init__(self, max_miss_rate: float, delta: float = 0.05, *, joint: bool | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_miss_rate = as_number(max_miss_rate, "max_miss_rate")
        self.delta = as_number(delta, "delta")
        if not (0 < self.max_miss_rate < 1 and 0 < self.delta < 1):
            raise ValueError(f"Expected max_miss_rate and delta between 0 and 1, but got {max_miss_rate} and {delta}.")
        is_joint_limit = isinstance(max_miss_rate, RateOfWholeRows)
        self.joint = is_joint_limit if joint is None else as_flag(joint, "joint")
        limit = self.max_miss_rate
        if is_joint_limit and not self.joint:
            raise ValueError(
                "Expected joint=True for the limit of a joint module, which is for whole samples. Single outputs "
                "miss far less, so the alarm would hardly ever go off. If you do mean their rate, pass float(limit)."
            )
        hit = [1 / (1 - limit + odds * limit) for odds in ODDS]
        factors = [hit, [odds * factor for odds, factor in zip(ODDS, hit, strict=True)]]
        self.register_buffer("bets", torch.tensor(factors, dtype=torch.float32), persistent=False)
        self.register_buffer("settings", torch.tensor([FORMAT_VERSION, round(limit * 2**40), self.joint]))
        self.register_buffer("rang", torch.tensor(False))
        self._wealth = self.state_name("wealth", limit, self.joint)
        states = {self._wealth: torch.full((len(ODDS),), NOTHING, dtype=torch.float32), "rows": torch.tensor(0)}
        for name, value in (states | {"peak": torch.zeros((), dtype=torch.float32)}).items():
            self.add_state(name, value, dist_reduce_fx=None, persistent=True)
        self._history: list[Tensor] = []

    def update(self, sets: Array, target: Array) -> None:
        covered, missing = self.covered_and_missing(read_sets(sets, target=target), target)
        if not covered.numel():
            return
        known = (~missing).reshape(len(missing), -1).sum(dim=1)
        misses = (known - covered.reshape(len(covered), -1).sum(dim=1))[:, None]
        fraction = (misses > 0).to(self.bets.dtype) if self.joint else misses / known.clamp(min=1)[:, None]
        counted = (known > 0)[:, None]
        rows = self.rows + (known > 0).cumsum(dim=0)
        # Sample t brings a new stake of 1 / (t (t + 1)). Then all is multiplied by the sample's factor.
        growth = (self.bets[0] + fraction * (self.bets[1] - self.bets[0])).log() * counted
        stake = torch.where(counted, -(rows.float().log() + (rows + 1).float().log())[:, None], NOTHING)
        growth, gained = _compounded(growth, stake + growth)
        wealth = torch.logaddexp(getattr(self, self._wealth) + growth, gained)
        evidence = _evidence(wealth, rows)
        setattr(self, self._wealth, wealth[-1].clone())
        self.rows = rows[-1].clone()
        self.peak = torch.maximum(self.peak, evidence.amax())
        self._history.append(torch.stack([rows.float(), evidence], dim=1)[:: 1 + len(rows) // POINTS].clone())
        if len(self._history) > POINTS:
            points = torch.cat(self._history)
            self._history = [points[:: 1 + len(points) // POINTS].clone()]

    def forward(self, sets: Array, target: Array) -> Tensor:
        """Update it, and return the evidence of all samples so far. One batch has no value by itself."""
        self.update(sets, target)
        evidence = self.compute()
        self._forward_cache: Any = evidence
        return evidence

    def compute(self) -> Tensor:
        """Over several ranks, the log of the mean of their e-values."""
        evidence = _evidence(getattr(self, self._wealth), self.rows).flatten()
        ranks = math.log(len(evidence))
        mean = evidence.logsumexp(dim=0) - ranks
        self.rang = self.rang | (torch.maximum(mean, self.peak.amax() - ranks) >= -math.log(self.delta))
        return mean

    @property
    def alarm(self) -> Tensor:
        """Whether the e-value has ever reached 1 / delta. Under DDP, every rank must read it."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a reading before any update
            self._computed = None
            self.compute()
        return self.rang

    def reset(self) -> None:
        """Start again. When Lightning does that at the end of an epoch, an alarm that has gone off stays on."""
        super().reset()
        self._history = []
        if not _is_reset_by_lightning():
            self.rang = torch.zeros_like(self.rang)

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """This process's evidence by sample, against the level at which the alarm goes off.

        It returns (figure, axes).
        """
        if val is not None:
            return super().plot(val, ax)
        import matplotlib.pyplot as plt  # an extra

        ax = ax or plt.subplots(layout="constrained")[1]
        points = torch.cat([self.peak.new_zeros(0, 2), *self._history]).cpu().numpy()
        ax.plot(*points.T, color="#0072B2", label="evidence")
        ax.axhline(-math.log(self.delta), color="#D55E00", linestyle="--", label="alarm")
        ax.set(xlabel="samples", ylabel="log e-value")
        ax.set_yscale("symlog", linthresh=10)
        ax.legend(frameon=False)
        return ax.figure, ax

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *further: object) -> None:
        if (stored := under_prefix(state_dict, prefix).get("settings")) is not None:
            require_known_format(stored[0], "the alarm's state")
            if stored[1:].tolist() != self.settings[1:].tolist():
                raise ValueError(
                    f"Expected a state saved with max_miss_rate={self.max_miss_rate} and joint={self.joint}, but got "
                    f"one with {int(stored[1]) / 2**40:.6g} and {bool(stored[2])}. Nothing was loaded."
                )
        self._computed = None
        super()._load_from_state_dict(state_dict, prefix, *further)  # type: ignore[arg-type]


def _is_reset_by_lightning() -> bool:
    """It calls the same method as a user does, with no argument, so only the callers can tell."""
    callers = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    resets = takewhile(lambda frame: frame.f_code.co_name == "reset", callers)
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in resets}
    return not packages.isdisjoint(["lightning", "pytorch_lightning"])


def _evidence(wealth: Tensor, rows: Tensor) -> Tensor:
    """The stakes that are yet to be placed add up to 1 / (rows + 1)."""
    return torch.logaddexp(wealth.logsumexp(dim=-1) - math.log(len(ODDS)), -(rows + 1).float().log())


def _compounded(growth: Tensor, gained: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample takes wealth w to w * growth + gained, in logs. This joins each with all before it, by doubling.

    A running sum of logs would be shorter, but in float32 a long batch would then give another result than short ones.
    """
    for span in (1 << bit for bit in range((len(growth) - 1).bit_length())):
        gained = torch.logaddexp(pad(gained[:-span], (0, 0, span, 0), value=NOTHING) + growth, gained)
        growth = growth + pad(growth[:-span], (0, 0, span, 0))
    return growth, gained
