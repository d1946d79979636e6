"""torchmetrics classes for prediction sets.

Each has `update(sets, target)`, where `sets` is an `IntervalSet`, a tensor of bounds (B, ..., 2), or a mask of labels
(B, ..., C). A mask must hold bools, since pairs of 0 and 1 could be bounds. A predictive distribution stands for its
intervals at the module's alpha, except in `CRPS` and `QuantileCalibration`. Targets that are NaN are left out, and so
are labels that equal the argument `ignore_index`, -100 by default.

The means are over samples and outputs, or with `num_outputs=D` there is one per output. Before any update they are NaN.
`IntervalLength`, `SetSize` and `EmptyRate` need no target, so a set whose target is NaN counts unless you pass
`known_only=True`.

They work in a `MetricCollection`, under DDP and with `.plot()`. An update never waits for the device. Counts are int64,
and sums stay in float32 inside a module in half precision.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor

from ._core.arrays import Array, as_tensor
from ._core.inputs import as_integers, one_per_sample
from ._core.options import as_choice, as_flag, as_integer, exact_alpha
from ._core.sets.interval_set import IntervalSet
from ._metrics.alarm import CoverageAlarm
from ._metrics.base import SetMetric, read_distributions, read_intervals, read_sets, read_target
from ._metrics.worst_slice import WorstSlice

__all__ = [
    "CRPS",
    "Coverage",
    "CoverageAlarm",
    "EmptyRate",
    "IntervalLength",
    "IntervalScore",
    "QuantileCalibration",
    "SetSize",
    "StratifiedCoverage",
    "WorstSlice",
]


class _MeanOverSets(SetMetric):
    """The mean of named quantities, over the sets that are not left out."""

    sets_seen: Tensor
    per_row: bool | str
    known_only: bool

    def __init__(
        self, counts: Sequence[str], sums: Sequence[str], num_outputs: int | None, *settings: object, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if num_outputs is not None and not (hasattr(num_outputs, "__index__") and num_outputs > 0):
            raise ValueError(f"Expected num_outputs to be None or a positive integer, but got {num_outputs!r}.")
        self.num_outputs = None if num_outputs is None else int(num_outputs)
        self._left_out = self.state_name("left_out", *settings)
        shape = () if self.num_outputs is None else (self.num_outputs,)
        self.add_total("sets_seen", (), torch.int64)
        for name in (*counts, self._left_out):
            self.add_total(name, shape, torch.int64)
        for name in sums:
            self.add_total(name, shape, torch.float32)
            self.add_total(f"{name}_error", shape, torch.float32)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_left_out" not in state:  # format 1 left no set out
            self._left_out = "left_out"
            self.per_row = False
            self.known_only = False
            self.add_total("left_out", () if self.num_outputs is None else (self.num_outputs,), torch.int64)
            self.to(self.sets_seen.device)

    def _add(self, left_out: Tensor | None, **quantities: Tensor) -> None:
        """The quantities are 0 where a set is `left_out`."""
        for name, values in (quantities if left_out is None else quantities | {self._left_out: left_out}).items():
            if self.num_outputs is None:
                count = values.numel()
                batch = values.sum()
            elif math.prod(values.shape[1:]) == self.num_outputs:
                count = values.shape[0]
                batch = values.reshape(values.shape[0], self.num_outputs).sum(dim=0)
            else:
                raise ValueError(
                    f"Expected num_outputs={self.num_outputs} sets per sample, but got shape {tuple(values.shape)}."
                )
            total = getattr(self, name)
            if total.is_floating_point():
                # What float32 rounds away is kept, since not every device has float64.
                batch = batch.float()
                grown = total + batch
                getattr(self, f"{name}_error").add_(total.sub(grown).add_(batch))
                total.copy_(grown)
            else:
                total.add_(batch)
        self.sets_seen.add_(count)

    def _mean(self, name: str) -> Tensor:
        total: Tensor = getattr(self, name)
        if total.is_floating_point():
            total = total + getattr(self, f"{name}_error").nan_to_num(0, 0, 0)
        counted: Tensor = self.sets_seen - getattr(self, self._left_out)
        return total.float() / counted.float()


class Coverage(_MeanOverSets):
    """The fraction of known targets that lie in their set.

    Args:
        num_outputs: Give a value for each of this many outputs.
        joint: Give the fraction of samples whose known targets are all covered.
        per_row: Give the mean of the samples' own fractions, which is what `pool_outputs` guarantees. With "class",
            each class that a sample has counts as a sample, which is what it guarantees with `class_conditional`.
        average: "macro" gives the mean of the coverage of each class that has occurred, for label sets.
        num_classes: For "macro". It is needed only under DDP, if a process may see no batch.

    >>> Coverage()(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), torch.tensor([1.0, 2.0]))
    tensor(0.5000)
    """

    higher_is_better = True
    plot_upper_bound = 1.0
    by_class: Tensor
    average = "micro"  # for a pickle of format 3

    def __init__(
        self,
        *,
        num_outputs: int | None = None,
        joint: bool = False,
        per_row: bool | str = False,
        average: str = "micro",
        num_classes: int | None = None,
        **kwargs: Any,
    ) -> None:
        choices: tuple[Any, ...] = (False, True, "class")
        per_row = as_choice(per_row, choices, "per_row")
        if (num_outputs is not None) + bool(joint) + bool(per_row) > 1:
            raise ValueError(
                f"Expected no num_outputs with joint=True or per_row=True, and only one of those, but got "
                f"num_outputs={num_outputs}, joint={joint}, per_row={per_row}."
            )
        is_macro = as_choice(average, ("micro", "macro"), "average") == "macro"
        if is_macro and (num_outputs is not None or joint or per_row):
            raise ValueError("Expected no num_outputs, joint or per_row with average='macro', which counts by class.")
        if per_row:
            name = f"shares_covered_{per_row}"
            super().__init__([], [name], num_outputs, **kwargs)
        else:
            name = "rows_covered" if joint else "covered"
            super().__init__([name], [], num_outputs, **kwargs)
        self.joint = joint
        self.per_row = per_row
        self._name = name
        self.average = average
        if is_macro:  # a single column grows with the first batch
            classes = 1 if num_classes is None else as_integer(num_classes, "num_classes")
            self.add_total("by_class", (2, classes), torch.int64)

    def _count_by_class(self, sets: IntervalSet | Tensor, target: Array, covered: Tensor, missing: Tensor) -> None:
        """The hits and the samples of each."""
        if isinstance(sets, IntervalSet):
            raise TypeError("Expected label sets with average='macro', but got intervals.")
        if self.by_class.shape[1] not in (1, sets.shape[-1]):
            raise ValueError(f"Expected sets of {self.by_class.shape[1]} classes, but got {sets.shape[-1]}.")
        labels = read_target(target, sets).nan_to_num().long().to(sets.device).masked_fill(missing, 0).flatten()
        marks = torch.stack([covered, ~missing]).flatten(1).long()
        self.by_class = self.by_class + marks.new_zeros(2, sets.shape[-1]).index_add(1, labels, marks)

    def update(self, sets: Array, target: Array) -> None:
        covered, missing = self.covered_and_missing(sets := read_sets(sets, target=target), target)
        if self.average == "macro":
            self._count_by_class(sets, target, covered, missing)
        if (self.joint or self.per_row) and covered.ndim > 1:
            hits, known = (self._count(marks.flatten(1), sets, target) for marks in (covered, ~missing))
            covered = hits == known.clamp(min=1) if self.joint else hits / known.clamp(min=1)
            missing = known == 0
        self._add(missing, **{self._name: covered})

    def _count(self, marks: Tensor, sets: IntervalSet | Tensor, target: Array) -> Tensor:
        """In each sample, or in each class of each sample."""
        if self.per_row != "class":
            return marks.sum(dim=1)
        if isinstance(sets, IntervalSet):
            raise TypeError("Expected label sets with per_row='class', but got intervals.")
        labels = read_target(target, sets).long().to(marks.device).flatten(1) * marks
        return labels.new_zeros(len(marks), sets.shape[-1]).scatter_add(1, labels, marks.long())

    def compute(self) -> Tensor:
        if self.average == "macro":
            return (self.by_class[0].float() / self.by_class[1]).nanmean()
        return self._mean(self._name)


class _MeanSize(_MeanOverSets):
    """A set has a size whether or not its target is known, but padding has none."""

    higher_is_better = False
    _NAME: ClassVar[str]

    def __init__(self, *, num_outputs: int | None = None, known_only: bool = False, **kwargs: Any) -> None:
        counts, sums = ([], [self._NAME]) if self._NAME == "length" else ([self._NAME], [])
        settings = ["known only"] if known_only else []
        super().__init__(counts, sums, num_outputs, *settings, **kwargs)
        self.known_only = known_only

    def _add_sizes(self, sizes: Tensor, sets: IntervalSet | Tensor, target: Array | None) -> None:
        left_out = None
        if self.known_only:
            left_out = self.missing_in(sets, read_target(target, sets))
        elif target is not None and isinstance(sets, Tensor) and self.ignore_index is not None:
            with suppress(TypeError, ValueError):  # these metrics need no target, so it may be anything
                y = read_target(target, sets)
                left_out = self.missing_in(sets, y) & ~y.isnan()
        left_out = None if left_out is None else left_out.to(sizes.device)
        self._add(left_out, **{self._NAME: sizes if left_out is None else sizes.masked_fill(left_out, 0)})

    def compute(self) -> Tensor:
        return self._mean(self._NAME)


class IntervalLength(_MeanSize):
    """The mean length of the sets, without their gaps. One unbounded set makes it inf, and one NaN sample NaN.

    >>> IntervalLength()(torch.tensor([[0.0, 1.0], [0.0, 3.0]]))
    tensor(2.)
    """

    _NAME = "length"

    def update(self, sets: Array, target: Array | None = None) -> None:
        sets = read_intervals(sets, self, target=target)
        self._add_sizes(sets.length, sets, target)


class SetSize(_MeanSize):
    """The mean number of labels in a set. Given the labels, it leaves padding out.

    >>> SetSize()(torch.tensor([[True, True], [True, False]]))
    tensor(1.5000)
    """

    _NAME = "labels"

    def update(self, sets: Array, target: Array | None = None) -> None:
        mask = read_sets(sets, target=target)
        if isinstance(mask, IntervalSet):
            raise TypeError("Expected a bool mask of labels for SetSize, but got intervals. Use IntervalLength.")
        self._add_sizes(mask.sum(dim=-1), mask, target)


class EmptyRate(_MeanSize):
    """The fraction of sets that are empty.

    >>> EmptyRate()(torch.tensor([[False, False], [True, False]]))
    tensor(0.5000)
    """

    plot_upper_bound = 1.0
    _NAME = "empty"

    def update(self, sets: Array, target: Array | None = None) -> None:
        sets = read_sets(sets, target=target)
        self._add_sizes(sets.is_empty if isinstance(sets, IntervalSet) else ~sets.any(dim=-1), sets, target)


class IntervalScore(_MeanOverSets):
    """Winkler's score of the smallest interval around each set.

    It is the width, plus 2 / alpha times the distance by which the target lies outside.

    >>> IntervalScore(alpha=0.1)(torch.tensor([[0.0, 1.0]]), torch.tensor([1.5]))
    tensor(11.)
    """

    higher_is_better = False

    def __init__(self, alpha: float = 0.1, *, num_outputs: int | None = None, **kwargs: Any) -> None:
        super().__init__([], ["width", "miss"], num_outputs, **kwargs)
        self.alpha = float(exact_alpha(alpha))

    def update(self, sets: Array, target: Array) -> None:
        sets = read_intervals(sets, self, target=target)
        y = read_target(target, sets).to(sets.lower.dtype).to(sets.device)
        missing = y.isnan()
        miss = torch.maximum(sets.lower - y, y - sets.upper).clamp(min=0)
        self._add(missing, width=(sets.upper - sets.lower).masked_fill(missing, 0), miss=miss.masked_fill(missing, 0))

    def compute(self) -> Tensor:
        return self._mean("width") + 2 / self.alpha * self._mean("miss")


class CRPS(_MeanOverSets):
    """The mean continuous ranked probability score of predictive distributions, in the targets' units.

    With `exact=False` it is within 0.1%, in a time that does not grow with the calibration.

    >>> from torch_p2e import ConformalDistribution
    >>> found = ConformalDistribution(0.5).calibrate(torch.zeros(3), torch.tensor([1.0, 2, 3]))(torch.zeros(1))
    >>> CRPS()(found, torch.tensor([3.0]))
    tensor(0.5556)
    """

    higher_is_better = False
    exact = True  # also for a pickle from before this option

    def __init__(self, *, num_outputs: int | None = None, exact: bool = True, **kwargs: Any) -> None:
        super().__init__([], ["crps"], num_outputs, **kwargs)
        self.exact = as_flag(exact, "exact")

    def update(self, distributions: Array, target: Array) -> None:
        found, y = read_distributions(distributions, target, self)
        missing = y.isnan().to(found.device)
        self._add(missing, crps=found.crps(y, exact=self.exact).masked_fill(missing, 0))

    def compute(self) -> Tensor:
        return self._mean("crps")


class QuantileCalibration(SetMetric):
    """How far the fraction of targets under the q-quantile is from q, on average over levels q. It is 0 at best.

    A target that ties with atoms is spread evenly over the levels that they span, so integers can reach 0 too. Samples
    without a distribution, such as those of an unseen stratum, make it NaN.

    Args:
        levels: The q; 0.05, 0.1, ..., 0.95 by default.
        per_level: Give each level's fraction instead.

    >>> from torch_p2e import ConformalDistribution
    >>> found = ConformalDistribution(0.5).calibrate(torch.zeros(4), torch.arange(4.0))(torch.zeros(2))
    >>> QuantileCalibration([0.3, 0.6], per_level=True)(found, torch.tensor([-1.0, 1.5]))
    tensor([0.5000, 1.0000])
    """

    higher_is_better = False
    plot_upper_bound = 1.0
    plot_legend_name = "Level"
    levels: Tensor
    targets_seen: Tensor
    targets_without_distribution: Tensor

    #: Fractions are summed as integers, in units of one over this.
    _UNITS = 1 << 20

    def __init__(self, levels: Sequence[float] | None = None, *, per_level: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        given = [step / 20 for step in range(1, 20)]
        if levels is not None:
            given = as_tensor(levels, "levels").flatten().tolist()
        if not given or not all(0 < level < 1 for level in given):
            raise ValueError(f"Expected one or more levels strictly between 0 and 1, but got {levels}.")
        self.per_level = as_flag(per_level, "per_level")
        self._name = self.state_name("under", *given)
        self.register_buffer("levels", torch.tensor(given, dtype=torch.float32), persistent=False)
        self.add_total(self._name, (len(given),), torch.int64)
        for name in ("targets_seen", "targets_without_distribution"):
            self.add_total(name, (), torch.int64)

    def update(self, distributions: Array, target: Array) -> None:
        found, y = read_distributions(distributions, target, self)
        low, high = (found.cdf(y, strictly=strictly).flatten().float() for strictly in (True, False))
        levels = self.levels[:, None]
        known = ~y.isnan().flatten().to(found.device)
        under = torch.where(high > low, ((levels - low) / (high - low)).clamp(0, 1), (high <= levels).float())
        getattr(self, self._name).add_((under * self._UNITS).round().long().sum(dim=1))
        self.targets_seen.add_(known.sum())
        self.targets_without_distribution.add_((known & high.isnan()).sum())

    def compute(self) -> Tensor:
        fractions: Tensor = getattr(self, self._name).float() / self._UNITS / self.targets_seen
        fractions = fractions.masked_fill(self.targets_without_distribution > 0, torch.nan)
        return fractions if self.per_level else (fractions - self.levels).abs().mean()


class StratifiedCoverage(SetMetric):
    """Coverage in the worst stratum.

    Args:
        num_strata: The strata are 0..num_strata - 1, given as `update(sets, target, strata)`.
        size_bins: In place of `num_strata`, strata by set size or length: [1, 3] gives <= 1, (1, 3] and > 3.
        per_stratum: Give each stratum's coverage, which is NaN for one without samples.

    >>> bounds, y = torch.tensor([[0.0, 1.0]] * 3), torch.tensor([0.5, 0.5, 2.0])
    >>> StratifiedCoverage(num_strata=2)(bounds, y, torch.tensor([0, 1, 1]))
    tensor(0.5000)
    """

    higher_is_better = True
    plot_upper_bound = 1.0
    plot_legend_name = "Stratum"
    edges: Tensor

    def __init__(
        self,
        num_strata: int | None = None,
        *,
        size_bins: Sequence[float] | None = None,
        per_stratum: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        bins = [] if size_bins is None else as_tensor(size_bins, "size_bins").flatten().double().tolist()
        num_strata = None if num_strata is None else as_integer(num_strata, "num_strata")
        if (num_strata is None) == (not bins) or (num_strata is not None and num_strata < 1):
            raise ValueError(
                f"Expected either num_strata >= 1 or size_bins, but got num_strata={num_strata}, size_bins={size_bins}."
            )
        if not all(low < high for low, high in pairwise([-math.inf, *bins])):
            raise ValueError(f"Expected size_bins to rise strictly, but got {size_bins}.")
        self.num_strata = num_strata or len(bins) + 1
        self.per_stratum = per_stratum
        self.register_buffer("edges", torch.tensor(bins, dtype=torch.float32), persistent=False)
        self._name = self.state_name("tally", *(edge.hex() for edge in bins))
        # Misses and hits per stratum. The extra stratum counts those out of range, which `compute` rejects.
        self.add_total(self._name, (self.num_strata + 1, 2), torch.int64)

    def update(self, sets: Array, target: Array, strata: Array | None = None) -> None:
        sets = read_sets(sets, target=target, strata=strata)
        covered, missing = self.covered_and_missing(sets, target)
        if self.edges.numel():
            size = sets.length if isinstance(sets, IntervalSet) else sets.sum(dim=-1)
            stratum = (size[..., None] > self.edges).sum(dim=-1)
        elif strata is None:
            raise ValueError("Expected update(sets, target, strata) with num_strata, but got no strata.")
        else:
            stratum = one_per_sample(as_integers(strata, "strata"), covered.shape[0], "strata").to(covered.device)
            stratum = stratum.masked_fill((stratum < 0) | (stratum > self.num_strata), self.num_strata)
            stratum = stratum.view(-1, *[1] * (covered.ndim - 1))
        place = (2 * stratum + covered).flatten()
        getattr(self, self._name).view(-1).index_add_(0, place, (~missing).flatten().long())

    def compute(self) -> Tensor:
        tally: Tensor = getattr(self, self._name)
        if not tally.is_meta and (outside := int(tally[-1].sum())):
            raise ValueError(
                f"Expected strata from 0 to {self.num_strata - 1}, but got {outside} outside. Raise num_strata."
            )
        coverage = tally[:-1, 1].float() / tally[:-1].sum(dim=1).float()
        if self.per_stratum:
            return coverage
        return coverage.nan_to_num(torch.inf).amin().nan_to_num(posinf=torch.nan)
