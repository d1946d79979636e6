"""P-to-e calibrators, and their tables by rank."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..._storage.pickling import PickledByPublicName
from ..arrays import Array
from ..inputs import as_float
from ..options import as_fraction, exact_alpha
from .ranks import last_rejected_rank

#: (n, alpha) -> a function from p-values to e-values.
CalibratorFactory: TypeAlias = Callable[[int, float], Callable[[Tensor], Tensor]]


class P2ECalibrator(PickledByPublicName, nn.Module):
    """The set-preserving calibrator F(p) = (1 + exp(C (alpha - s))) / (alpha (1 + exp(C (p - s)))).

    With N = n + 1, s = w alpha + (1 - w) ceil(alpha N) / N, and C makes F average 1 over p = 1/N, ..., 1.
    F(p) is an e-value for the plain conformal p-value of n scores, and not for a smoothed one.

    When alpha N is an integer or below 1, there is no such C. F is then its limit 1{p <= alpha} / alpha, with C = inf
    and s = alpha, and `log` is -inf past alpha. Drop one sample if you need a finite log there.

    Args:
        n: The number of calibration scores.
        alpha: The level at which sets are preserved.
        w: Between 0 and 1. It places s, the p-value at which F has fallen by half, and matters little.

    >>> f = P2ECalibrator(10, alpha=0.1)
    >>> f(torch.tensor([1 / 11, 2 / 11]))
    tensor([10.3001,  0.6979])
    """

    def __init__(self, n: int, alpha: float, w: float = 0.5) -> None:
        super().__init__()
        if not hasattr(n, "__index__"):
            raise TypeError(f"Expected n to be an integer, the number of calibration scores, but got {n!r}.")
        if n < 1:
            raise ValueError(f"Expected n to be at least 1, but got {n}.")
        level = exact_alpha(alpha)
        self.n = operator.index(n)
        self.alpha = float(level)
        self.w = as_fraction(w, "w")
        total = self.n + 1
        self._last = last_rejected_rank(self.n, level)
        spare = level * total - self._last
        self.s = self.alpha
        self.C = math.inf
        if spare and self._last:
            gap = (1 - self.w) * float(1 - spare)  # from alpha to s, in ranks
            self._midpoint = float(spare) + gap  # from the last rejected rank to s
            slope = _solve_slope(total, self._last, float(spare), gap)
            self._log_height = math.log1p(math.exp(-slope * gap)) - math.log(self.alpha)
            self.s = (self._last + self._midpoint) / total
            self.C = slope * total

    def forward(self, p: Array) -> Tensor:
        """F(p), in the shape of `p`."""
        p = as_float(p, "p")
        if math.isinf(self.C):
            return _all_or_nothing(p, self.alpha)
        e = self.log(p).exp()
        # Rounding must not pull a rejected p-value under the threshold.
        return torch.where(p <= self.alpha, e.clamp(min=1 / self.alpha), e)

    def log(self, p: Array) -> Tensor:
        """log F(p), which stays finite where F underflows."""
        p = as_float(p, "p")
        if math.isinf(self.C):
            return _all_or_nothing(p, self.alpha).log()
        log_e: Tensor = nn.functional.logsigmoid(self.C * (self.s - p)) + self._log_height
        return log_e

    def inverse(self, e: Array) -> Tensor:
        """The smallest p in [0, 1] with F(p) <= e, or 1 when there is none."""
        values = as_float(e, "e")
        if math.isinf(self.C):
            return torch.where(values.isnan(), values, (values < 1 / self.alpha).to(values.dtype) * self.alpha)
        excess = (-values.log() + self._log_height).clamp(min=0)
        return ((excess + torch.log(-torch.expm1(-excess))) / self.C + self.s).clamp(0, 1)

    def _by_rank(self) -> Tensor:
        """log F at ranks 1..N, from whole ranks: at large n a rounded p would move F visibly."""
        past_last = torch.arange(1 - self._last, self.n + 2 - self._last, dtype=torch.float64, device="cpu")
        distance = past_last.sub_(self._midpoint).mul_(-self.C / (self.n + 1))
        return nn.functional.logsigmoid(distance).add_(self._log_height)

    def extra_repr(self) -> str:
        return f"n={self.n}, alpha={self.alpha}, w={self.w}"


@lru_cache(maxsize=1024)
def _solve_slope(total: int, last: int, spare: float, gap: float) -> float:
    """C / N. The sum over ranks is taken as its departure from a step, so only nearby ranks count."""
    from scipy.optimize import brentq  # slow to import, and not needed to serve
    from scipy.special import expit

    def excess(slope: float) -> float:
        reach = math.ceil(80 / slope) + 1
        distance = np.arange(max(1 - last, -reach), min(total - last, reach) + 1) - (spare + gap)
        departure = float(np.sum(np.sign(distance) * expit(-slope * np.abs(distance))))
        return departure + math.exp(-slope * gap) * (last + departure) - spare

    low = high = 8.0
    while excess(high) > 0:
        low = high
        high = 2 * high
    while excess(low) <= 0:
        high = low
        low = low / 2
    return float(brentq(excess, low, high, xtol=1e-14, rtol=1e-15))


def _all_or_nothing(p: Tensor, alpha: float) -> Tensor:
    return torch.where(p.isnan(), p, (p <= alpha).to(p.dtype) * (1 / alpha))


CLASSICAL: dict[str, Callable[[Tensor], Tensor]] = {
    "log": lambda p: -p.log(),
    "sqrt": lambda p: p.rsqrt() - 1,
    "linear": lambda p: 2 * (1 - p),
}
NAMES = ("p2e", "aon", *CLASSICAL)


class ETable(NamedTuple):
    """E-values and their logs at ranks 1..n + 1."""

    e: NDArray[np.float64]
    log_e: NDArray[np.float64]


def e_table(calibrator: str | CalibratorFactory, n: int, alpha: Fraction) -> ETable:
    """Tabulate a calibrator for n scores. One of the user's own must prove to give an e-value."""
    if calibrator == "aon" or n == 0:
        rejected = np.arange(n + 1) < last_rejected_rank(n, alpha)
        return ETable(np.where(rejected, 1 / float(alpha), 0), np.where(rejected, -math.log(alpha), -np.inf))
    if isinstance(calibrator, str):
        function = CLASSICAL.get(calibrator) or P2ECalibrator(n, alpha)  # type: ignore[arg-type]
    else:
        function = calibrator(n, float(alpha))
    if type(function) is P2ECalibrator and (function.n, function.alpha) == (n, float(alpha)):
        if math.isinf(function.C):
            return e_table("aon", n, alpha)
        log_e = function._by_rank().numpy()
        e = np.zeros(n + 1)
        alive = n + 1 - int(np.searchsorted(log_e[::-1], -746))  # exp is slow where it underflows
        e[:alive] = np.exp(log_e[:alive])
        e[: function._last] = np.maximum(e[: function._last], 1 / float(alpha))
        return ETable(e, log_e)
    p = torch.arange(1, n + 2, dtype=torch.float64, device="cpu") / (n + 1)
    values = as_float(function(p), "the calibrator's result").double()
    _require_e_value(values, n)
    logs = function.log(p) if hasattr(function, "log") else values.log()
    return ETable(values.numpy(), as_float(logs, "the calibrator's log").double().numpy())


def _require_e_value(e: Tensor, n: int) -> None:
    if e.shape != (n + 1,):
        fault = f"shape {tuple(e.shape)} for {n + 1} p-values"
    elif not (e.isfinite() & (e >= 0)).all():
        fault = "negative or non-finite values"
    elif (e.diff() > 1e-12 * e[0]).any():
        fault = "values that rise with p"
    elif e.mean() > 1 + 1e-9:
        fault = f"a mean of {e.mean():.6g}, which would break the guarantee"
    else:
        return
    raise ValueError(
        "Expected the calibrator to be non-negative, non-increasing and at most 1 on average over "
        f"p = 1/{n + 1}, ..., 1, but got {fault}."
    )
