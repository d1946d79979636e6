"""torchmetrics classes for prediction sets.

Each has `update(sets, target)`, where `sets` is an `IntervalSet`, a tensor of bounds (B, ..., 2), or a bool mask
of labels (B, ..., C). They average over rows and outputs, or with `num_outputs=D` give one figure per output.
Before any update they give NaN. Counts are int64, and an update never waits for the device.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ._arrays import Array, as_tensor
from ._inputs import as_integers, drop_unit_axes, one_per_row
from ._options import as_whole_number, exact_alpha
from ._sets.interval_set import IntervalSet, covers

__all__ = ["Coverage", "EmptyRate", "IntervalLength", "IntervalScore", "SetSize", "StratifiedCoverage"]


def _read_sets(sets: Array) -> IntervalSet | Tensor:
    if isinstance(sets, IntervalSet):
        return sets
    values = as_tensor(sets, "sets")
    if values.ndim >= 2 and values.dtype == torch.bool:
        return values
    if values.ndim >= 2 and values.shape[-1] == 2:
        return IntervalSet.from_bounds(values[..., 0], values[..., 1])
    raise ValueError(
        "Expected sets to be an IntervalSet, bounds of shape (B, 2) or a bool mask (B, C), "
        f"but got {values.dtype} of shape {tuple(values.shape)}."
    )


def _read_intervals(sets: Array, metric: Metric) -> IntervalSet:
    intervals = _read_sets(sets)
    if not isinstance(intervals, IntervalSet):
        raise TypeError(f"Expected intervals for {type(metric).__name__}, but got label sets. Use SetSize.")
    return intervals


def _read_target(target: Array, sets: IntervalSet | Tensor) -> Tensor:
    shape = sets.shape if isinstance(sets, IntervalSet) else sets.shape[:-1]
    values = as_tensor(target, "target")
    if values.shape == shape:
        return values
    if values.shape[:1] != shape[:1] or drop_unit_axes(values.shape[1:]) != drop_unit_axes(shape[1:]):
        raise ValueError(f"Expected target of shape {tuple(shape)}, one per set, but got {tuple(values.shape)}.")
    return values.reshape(shape)


def _covered(sets: IntervalSet | Tensor, target: Array) -> Tensor:
    return covers(sets, _read_target(target, sets))


class _SetMetric(Metric):
    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0

    def _add_total(self, name: str, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.add_state(name, torch.zeros(shape, dtype=dtype), dist_reduce_fx="sum")

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> Any:
        """Plot one result or a sequence of them, and return (figure, axes). It needs the `plot` extra."""
        return self._plot(val, ax)


class _MeanOverSets(_SetMetric):
    """The mean of named quantities.

    A MetricCollection merges metrics whose states have equal names and values after the first batch. So each
    quantity has a name of its own, and no state depends on a setting.
    """

    sets_seen: Tensor

    def __init__(self, counts: Sequence[str], sums: Sequence[str], num_outputs: int | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if num_outputs is not None and not (hasattr(num_outputs, "__index__") and num_outputs > 0):
            raise ValueError(f"Expected num_outputs to be None or a positive integer, but got {num_outputs!r}.")
        self.num_outputs = num_outputs = num_outputs and int(num_outputs)
        shape = () if num_outputs is None else (num_outputs,)
        self._add_total("sets_seen", (), torch.int64)
        for name in counts:
            self._add_total(name, shape, torch.int64)
        for name in sums:
            self._add_total(name, shape, torch.float32)
            self._add_total(f"{name}_error", shape, torch.float32)

    def _add(self, **quantities: Tensor) -> None:
        for name, values in quantities.items():
            if self.num_outputs is None:
                count, batch = values.numel(), values.sum()
            elif math.prod(values.shape[1:]) == self.num_outputs:
                count, batch = values.shape[0], values.reshape(values.shape[0], self.num_outputs).sum(dim=0)
            else:
                raise ValueError(
                    f"Expected num_outputs={self.num_outputs} sets per row, but got shape {tuple(values.shape)}."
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
        return total.float() / self.sets_seen.float()


class Coverage(_MeanOverSets):
    """The share of targets that lie in their set; with `joint`, of rows whose outputs all do.

    >>> Coverage()(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), torch.tensor([1.0, 2.0]))
    tensor(0.5000)
    """

    higher_is_better = True
    plot_upper_bound = 1.0

    def __init__(self, *, num_outputs: int | None = None, joint: bool = False, **kwargs: Any) -> None:
        if joint and num_outputs is not None:
            raise ValueError(f"Expected no num_outputs with joint=True, which gives one figure, but got {num_outputs}.")
        name = "rows_covered" if joint else "covered"
        super().__init__([name], [], num_outputs, **kwargs)
        self.joint, self._name = joint, name

    def update(self, sets: Array, target: Array) -> None:
        covered = _covered(_read_sets(sets), target)
        self._add(**{self._name: covered.flatten(1).all(dim=1) if self.joint and covered.ndim > 1 else covered})

    def compute(self) -> Tensor:
        return self._mean(self._name)


class IntervalLength(_MeanOverSets):
    """The mean length of the sets, without their gaps. One unbounded set makes it inf, and one NaN row NaN.

    >>> IntervalLength()(torch.tensor([[0.0, 1.0], [0.0, 3.0]]))
    tensor(2.)
    """

    higher_is_better = False

    def __init__(self, *, num_outputs: int | None = None, **kwargs: Any) -> None:
        super().__init__([], ["length"], num_outputs, **kwargs)

    def update(self, sets: Array, target: Array | None = None) -> None:
        self._add(length=_read_intervals(sets, self).length)

    def compute(self) -> Tensor:
        return self._mean("length")


class SetSize(_MeanOverSets):
    """The mean number of labels in a set.

    >>> SetSize()(torch.tensor([[True, True], [True, False]]))
    tensor(1.5000)
    """

    higher_is_better = False

    def __init__(self, *, num_outputs: int | None = None, **kwargs: Any) -> None:
        super().__init__(["labels"], [], num_outputs, **kwargs)

    def update(self, sets: Array, target: Array | None = None) -> None:
        mask = _read_sets(sets)
        if isinstance(mask, IntervalSet):
            raise TypeError("Expected a bool mask of labels for SetSize, but got intervals. Use IntervalLength.")
        self._add(labels=mask.sum(dim=-1))

    def compute(self) -> Tensor:
        return self._mean("labels")


class EmptyRate(_MeanOverSets):
    """The share of sets that are empty.

    >>> EmptyRate()(torch.tensor([[False, False], [True, False]]))
    tensor(0.5000)
    """

    higher_is_better = False
    plot_upper_bound = 1.0

    def __init__(self, *, num_outputs: int | None = None, **kwargs: Any) -> None:
        super().__init__(["empty"], [], num_outputs, **kwargs)

    def update(self, sets: Array, target: Array | None = None) -> None:
        sets = _read_sets(sets)
        self._add(empty=sets.is_empty if isinstance(sets, IntervalSet) else ~sets.any(dim=-1))

    def compute(self) -> Tensor:
        return self._mean("empty")


class IntervalScore(_MeanOverSets):
    """Winkler's score of each set's hull: its width, plus 2 / alpha times the distance by which the target misses.

    >>> IntervalScore(alpha=0.1)(torch.tensor([[0.0, 1.0]]), torch.tensor([1.5]))
    tensor(11.)
    """

    higher_is_better = False

    def __init__(self, alpha: float = 0.1, *, num_outputs: int | None = None, **kwargs: Any) -> None:
        super().__init__([], ["width", "miss"], num_outputs, **kwargs)
        self.alpha = float(exact_alpha(alpha))

    def update(self, sets: Array, target: Array) -> None:
        sets = _read_intervals(sets, self)
        y = _read_target(target, sets).to(sets.lower.dtype).to(sets.device)
        self._add(width=sets.upper - sets.lower, miss=torch.maximum(sets.lower - y, y - sets.upper).clamp(min=0))

    def compute(self) -> Tensor:
        return self._mean("width") + 2 / self.alpha * self._mean("miss")


class StratifiedCoverage(_SetMetric):
    """Coverage in the worst stratum, or with `per_stratum` in each (NaN for one without rows).

    Args:
        num_strata: The strata are 0..num_strata - 1, given as `update(sets, target, strata)`.
        size_bins: Or they are by set size or length: [1, 3] makes the strata <= 1, (1, 3] and > 3.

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
        num_strata = None if num_strata is None else as_whole_number(num_strata, "num_strata")
        if (num_strata is None) == (not bins) or (num_strata is not None and num_strata < 1):
            raise ValueError(
                f"Expected either num_strata >= 1 or size_bins, but got num_strata={num_strata}, size_bins={size_bins}."
            )
        if not all(low < high for low, high in pairwise([-math.inf, *bins])):
            raise ValueError(f"Expected size_bins to rise strictly, but got {size_bins}.")
        self.num_strata, self.per_stratum = num_strata or len(bins) + 1, per_stratum
        self.register_buffer("edges", torch.tensor(bins, dtype=torch.float32), persistent=False)
        # The bins are in the name, so that a MetricCollection never merges metrics with different ones.
        self._name = "_".join(["tally", *(edge.hex().encode().hex() for edge in bins)])
        # Misses and hits per stratum. The extra stratum counts those out of range, which `compute` refuses.
        self._add_total(self._name, (self.num_strata + 1, 2), torch.int64)

    def update(self, sets: Array, target: Array, strata: Array | None = None) -> None:
        sets = _read_sets(sets)
        covered = _covered(sets, target)
        if self.edges.numel():
            size = sets.length if isinstance(sets, IntervalSet) else sets.sum(dim=-1)
            stratum = (size[..., None] > self.edges).sum(dim=-1)
        elif strata is None:
            raise ValueError("Expected update(sets, target, strata) with num_strata, but got no strata.")
        else:
            stratum = one_per_row(as_integers(strata, "strata"), covered.shape[0], "strata").to(covered.device)
            stratum = stratum.masked_fill((stratum < 0) | (stratum > self.num_strata), self.num_strata)
            stratum = stratum.view(-1, *[1] * (covered.ndim - 1))
        place = (2 * stratum + covered).flatten()
        getattr(self, self._name).view(-1).index_add_(0, place, torch.ones_like(place))

    def compute(self) -> Tensor:
        tally: Tensor = getattr(self, self._name)
        if not tally.is_meta and (stray := int(tally[-1].sum())):
            raise ValueError(
                f"Expected strata from 0 to {self.num_strata - 1}, but got {stray} outside. Raise num_strata."
            )
        coverage = tally[:-1, 1].float() / tally[:-1].sum(dim=1).float()
        if self.per_stratum:
            return coverage
        return coverage.nan_to_num(torch.inf).amin().nan_to_num(posinf=torch.nan)
