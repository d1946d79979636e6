"""Nonconformity scores: how badly a candidate fits one model's output. Larger is worse.

A score holds only its settings. To write your own, subclass `RegressionScore` or `ClassificationScore`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Set
from typing import Any, ClassVar

import torch
from torch import Tensor

from ._core.options import LINE, as_flag, as_number
from ._core.portable import stable_sort, with_one_valley

__all__ = [
    "APS",
    "LAC",
    "RAPS",
    "SAPS",
    "AbsoluteResidual",
    "ClassificationScore",
    "LogResidual",
    "LowerBound",
    "NormalizedResidual",
    "Ordinal",
    "PrevalenceAdjusted",
    "QuantileResidual",
    "RegressionScore",
    "Score",
    "UpperBound",
]


class Score:
    """What all scores share. A stored calibration loads only under a score with the same class name and settings.

    `setting_names` says which attributes are settings. In a class that does not state it, all of them are.
    """

    setting_names: ClassVar[tuple[str, ...] | None] = None

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in plain_attributes(self).items())
        return f"{type(self).__name__}({settings})"

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and settings_of(self, id) == settings_of(other, id))

    def __hash__(self) -> int:
        return hash(repr(self))


def plain_attributes(score: Score) -> dict[str, Any]:
    values = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in vars(score).items()}
    return {name: v for name, v in values.items() if isinstance(v, (int, float, str, list, tuple))}


def settings_of(score: Any, other: Callable[[Any], object] = lambda v: getattr(v, "__name__", type(v).__name__)) -> Any:
    """The score's settings as JSON can hold them. A function or another object becomes `other` of it: its name."""

    def described(value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): described(item) for key, item in value.items()}
        if isinstance(value, (list, tuple, Set)):
            return [described(item) for item in (sorted(value, key=str) if isinstance(value, Set) else value)]
        return value if isinstance(value, (int, float, str, type(None))) else other(value)

    names = type(score).__dict__.get("setting_names")  # a subclass may have added some
    return described(vars(score) if names is None else {name: getattr(score, name) for name in names})


class RegressionScore(Score, ABC):
    """A score for which {y : score(output, y) <= threshold} is an interval.

    All methods work element by element and must broadcast. `output` has a last axis of `width` entries,
    or no such axis when `width` is None. docs/architecture.md has a whole example.

    >>> class Overshoot(RegressionScore):
    ...     def __call__(self, output, target):
    ...         return torch.maximum(target - output, 2 * (output - target))
    ...     def bounds(self, output, threshold):
    ...         return output - threshold / 2, output + threshold
    >>> Overshoot()(torch.tensor(0.0), torch.tensor([-1.0, 1.0]))
    tensor([2., 1.])
    """

    #: The number of parameters in an output, such as 2 for (mean, scale); None for a point prediction.
    width: ClassVar[int | None] = None
    #: Thresholds are raised by this many float steps before `bounds`, so that bounds round outward.
    rounding_steps: ClassVar[int] = 8
    #: Whether `bounds` can cross for a threshold that is some sample's score.
    can_be_empty: ClassVar[bool] = True
    #: What the error advises when a calibration target is outside `target_range`.
    range_advice: ClassVar[str] = "Use another score."

    @abstractmethod
    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """The score of `target`."""

    @abstractmethod
    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of {y : score <= threshold}; a lower end above the upper one means empty."""

    def center(self, output: Tensor) -> Tensor:
        """The point prediction."""
        return output if self.width is None else output[..., 0]

    def target_range(self) -> tuple[float, float]:
        """The targets that it can score lie strictly between these. Sets are cut to them."""
        return LINE

    def calibration_warning(self, output: Tensor) -> str | None:
        """A warning about calibration outputs, if one is due."""
        return None


class AbsoluteResidual(RegressionScore):
    """`|y - prediction|`.

    >>> AbsoluteResidual()(torch.tensor([1.0]), torch.tensor([4.0]))
    tensor([3.])
    """

    setting_names = ()
    rounding_steps = 1
    can_be_empty = False

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return (target - output).abs()

    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        return output - threshold, output + threshold


def _floor(eps: float) -> float:
    if not 1e-30 <= (value := as_number(eps, "eps")) < math.inf:
        raise ValueError(f"Expected eps to be finite and at least 1e-30, but got {eps}.")
    return value


class NormalizedResidual(RegressionScore):
    """`|y - mean| / max(scale, eps)`, for outputs whose last axis is (mean, scale).

    >>> NormalizedResidual()(torch.tensor([[1.0, 2.0]]), torch.tensor([4.0]))
    tensor([1.5000])
    """

    setting_names = ("eps",)
    width = 2
    can_be_empty = False

    def __init__(self, eps: float = 1e-12) -> None:
        self.eps = _floor(eps)

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return (target - output[..., 0]).abs() / output[..., 1].clamp(min=self.eps)

    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        radius = threshold * output[..., 1].clamp(min=self.eps)
        return output[..., 0] - radius, output[..., 0] + radius

    def calibration_warning(self, output: Tensor) -> str | None:
        count = int((output[..., 1] <= 0).sum())
        if not count:
            return None
        return (
            f"{count} calibration scale(s) are zero or negative and are floored at eps={self.eps}, which "
            "can make sets very long. Pass a positive scale, such as a softplus or exp of the network's output."
        )


class QuantileResidual(RegressionScore):
    """max(low - y, y - high), for outputs whose last axis is (low, high): conformalized quantile regression.

    >>> QuantileResidual()(torch.tensor([[0.0, 2.0]]), torch.tensor([0.5]))
    tensor([-0.5000])
    """

    setting_names = ()
    width = 2
    rounding_steps = 1

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.maximum(output[..., 0] - target, target - output[..., 1])

    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        return output[..., 0] - threshold, output[..., 1] + threshold

    def center(self, output: Tensor) -> Tensor:
        return (output[..., 0] + output[..., 1]) / 2


class UpperBound(RegressionScore):
    """y - prediction, for sets (-inf, upper]: all of alpha is spent on targets that are too high.

    >>> UpperBound()(torch.tensor(1.0), torch.tensor([0.0, 4.0]))
    tensor([-1.,  3.])
    """

    setting_names = ()
    rounding_steps = 1
    can_be_empty = False

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return target - output

    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        upper = output + threshold
        return torch.where(upper.isnan(), upper, -torch.inf), upper


class LowerBound(UpperBound):
    """prediction - y, for sets [lower, inf).

    >>> LowerBound()(torch.tensor(1.0), torch.tensor([0.0, 4.0]))
    tensor([ 1., -3.])
    """

    setting_names = ()

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return output - target

    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = super().bounds(-output, threshold)
        return -upper, -lower


class LogResidual(RegressionScore):
    """`|log(y + offset) - log(prediction + offset)|`, for positive targets whose errors grow with them.

    Predictions and sets are in the targets' own units, so take `exp` of a model that predicts logarithms. For counts,
    which can be 0, use `offset=1`. A `prediction + offset` below `eps` is raised to it.

    >>> LogResidual()(torch.tensor(10.0), torch.tensor([1.0, 100.0]))
    tensor([2.3026, 2.3026])
    """

    setting_names = ("offset", "eps")
    can_be_empty = False
    range_advice = "For counts, or other targets that can be 0, use LogResidual(offset=1) with support=(0, None)."

    def __init__(self, offset: float = 0.0, eps: float = 1e-12) -> None:
        self.offset = as_number(offset, "offset")
        self.eps = _floor(eps)
        if not math.isfinite(self.offset):
            raise ValueError(f"Expected offset to be finite, but got {offset}.")

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        y = (target + self.offset).clamp(min=0).abs()
        center = (output + self.offset).clamp(min=self.eps)
        return torch.maximum(y / center, center / y).log()

    def bounds(self, output: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        # The ratio is rounded before its logarithm is taken, which raising a small threshold would not make up for.
        factor = threshold.exp() * (1 + 4 * torch.finfo(threshold.dtype).eps)
        center = (output + self.offset).clamp(min=self.eps)
        return center / factor - self.offset, center * factor - self.offset

    def target_range(self) -> tuple[float, float]:
        return 0 - self.offset, math.inf

    def calibration_warning(self, output: Tensor) -> str | None:
        if not (count := int((output + self.offset <= 0).sum())):
            return None
        return (
            f"{count} calibration prediction(s) are not above {0 - self.offset}, which can make sets very long. Give "
            "LogResidual predictions in the targets' units, such as an exp or softplus of the network's output."
        )


class ClassificationScore(Score, ABC):
    """A score for every class, from probabilities of shape (..., C).

    `noise` is 1, or when `randomized` is set, a uniform draw of shape (..., 1).
    """

    randomized: bool = False

    @abstractmethod
    def __call__(self, probabilities: Tensor, noise: Tensor | float = 1.0) -> Tensor:
        """Scores of shape (..., C)."""


class LAC(ClassificationScore):
    """The least ambiguous classifier: 1 - the class's probability, which gives the smallest sets on average.

    >>> LAC()(torch.tensor([0.25, 0.75]))
    tensor([0.7500, 0.2500])
    """

    setting_names = ()

    def __call__(self, probabilities: Tensor, noise: Tensor | float = 1.0) -> Tensor:
        return 1 - probabilities


class PrevalenceAdjusted(LAC):
    """log(n + 1/2) - log p, where n is the class's number of calibration samples (after Ding et al., 2025).

    It is the default under `class_conditional="macro"`, and needs that. It undoes a model's preference for frequent
    classes, so a model that was trained on balanced classes is better off with `LAC()`. Within one class it has the
    order of `LAC`, whose values a call gives. The calibration adds the counts.
    """

    setting_names = ()


class Ordinal(ClassificationScore):
    """For ordered classes: -min(the largest probability up to the class, the largest from the class on).

    It has one peak, so a member's set has no gaps. The vote of several members, or `class_conditional`, can leave some.

    >>> Ordinal()(torch.tensor([0.3, 0.1, 0.4, 0.2]))
    tensor([-0.3000, -0.3000, -0.4000, -0.2000])
    """

    setting_names = ()

    def __call__(self, probabilities: Tensor, noise: Tensor | float = 1.0) -> Tensor:
        return with_one_valley(-probabilities)


class _RankedScore(ClassificationScore):
    """A score that is defined on classes sorted by falling probability, ties in label order."""

    def __call__(self, probabilities: Tensor, noise: Tensor | float = 1.0) -> Tensor:
        ranked, order = stable_sort(probabilities, -1, descending=True)
        rank = torch.arange(1, ranked.shape[-1] + 1, device=ranked.device, dtype=ranked.dtype)
        return torch.empty_like(ranked).scatter(-1, order, self._of_ranked(ranked, rank, noise))

    @abstractmethod
    def _of_ranked(self, ranked: Tensor, rank: Tensor, noise: Tensor | float) -> Tensor: ...


class APS(_RankedScore):
    """Adaptive prediction sets: the probability of the more likely classes, plus `noise` times the class's own.

    `noise` is 1, or with `randomized` a uniform draw for each sample.

    >>> APS()(torch.tensor([0.25, 0.625, 0.125]))
    tensor([0.8750, 0.6250, 1.0000])
    """

    setting_names: ClassVar[tuple[str, ...]] = ("randomized",)

    def __init__(self, *, randomized: bool = False) -> None:
        self.randomized = as_flag(randomized, "randomized")

    def _of_ranked(self, ranked: Tensor, rank: Tensor, noise: Tensor | float) -> Tensor:
        # An integer running sum is exact, and so the same on every device.
        mass = (ranked * 2.0**60).long().cumsum(dim=-1).to(ranked.dtype) / 2.0**60
        return mass - (1 - noise) * ranked


class RAPS(APS):
    """Regularized APS: its score + penalty * max(0, rank - k_reg), which trims the tail of unlikely classes.

    >>> RAPS(penalty=1.0, k_reg=2)(torch.tensor([0.25, 0.625, 0.125]))
    tensor([0.8750, 0.6250, 2.0000])
    """

    setting_names = ("penalty", "k_reg", "randomized")

    def __init__(self, penalty: float = 0.01, k_reg: int = 1, *, randomized: bool = False) -> None:
        penalty = as_number(penalty, "penalty")
        free = as_number(k_reg, "k_reg")
        if not (0 <= penalty < math.inf and free >= 0):
            raise ValueError(f"Expected penalty and k_reg of 0 or more, but got {penalty} and {k_reg}.")
        self.penalty = penalty
        self.k_reg = k_reg if isinstance(k_reg, float) or not free.is_integer() else int(free)
        super().__init__(randomized=randomized)

    def _of_ranked(self, ranked: Tensor, rank: Tensor, noise: Tensor | float) -> Tensor:
        return super()._of_ranked(ranked, rank, noise) + self.penalty * (rank - self.k_reg).clamp(min=0)


class SAPS(_RankedScore):
    """Sorted APS: noise * p_max for the top class, and p_max + weight * (rank - 2 + noise) for the others.

    >>> SAPS(weight=0.5)(torch.tensor([0.25, 0.625, 0.125]))
    tensor([1.1250, 0.6250, 1.6250])
    """

    setting_names = ("weight", "randomized")

    def __init__(self, weight: float = 0.2, *, randomized: bool = False) -> None:
        if not 0 < (weight := as_number(weight, "weight")) < math.inf:
            raise ValueError(f"Expected a positive weight, but got {weight}.")
        self.weight = weight
        self.randomized = as_flag(randomized, "randomized")

    def _of_ranked(self, ranked: Tensor, rank: Tensor, noise: Tensor | float) -> Tensor:
        top = ranked[..., :1]
        return torch.where(rank == 1, noise * top, top + self.weight * (rank - 2 + noise))
