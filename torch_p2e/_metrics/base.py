"""Reading sets and targets, and keeping totals, for every metric."""

import copy
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torchmetrics import Metric

from .._core.arrays import Array, as_tensor
from .._core.device import can_inspect, can_leave_torch, keeping_dtype
from .._core.inputs import fits_shape, require_finite, warn_of_other_orders
from .._core.options import as_integer
from .._core.sets.distribution import PredictiveDistribution, as_sets
from .._core.sets.interval_set import IntervalSet, covers
from .._core.targets import missing_targets
from .._storage.pickling import PickledByPublicName

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def read_sets(sets: Array, **paired: Array) -> IntervalSet | Tensor:
    """`paired` are the arguments that are paired with them."""
    if isinstance(sets := as_sets(sets), IntervalSet):
        return sets
    warn_of_other_orders(sets, "sets", **paired)
    values = as_tensor(sets, "sets")
    if values.ndim >= 2 and values.dtype == torch.bool and values.shape[-1] > 1:
        return values
    if values.ndim >= 2 and values.shape[-1] == 2:
        if _could_be_label_sets(values):
            raise ValueError(
                "Expected sets to be bounds or a bool mask, but got pairs of 0 and 1, which could be either. For sets "
                "of two classes, pass them as bools; for bounds, as IntervalSet.from_bounds(lower, upper)."
            )
        return IntervalSet.from_bounds(values[..., 0], values[..., 1])
    raise ValueError(
        "Expected sets to be an IntervalSet, bounds of shape (B, 2) or a bool mask (B, C), "
        f"but got {values.dtype} of shape {tuple(values.shape)}. Pass sets of 0 and 1 as bools, take a last axis "
        "of levels off with [..., 0], and join two bounds with torch.stack([lower, upper], dim=-1)."
    )


def _could_be_label_sets(pairs: Tensor) -> bool:
    """Integers are so rarely bounds that they are worth a wait for the device. Floats must also cross."""
    if pairs.is_floating_point() and not (can_inspect(pairs) and (pairs[..., 0] - pairs[..., 1] == 1).any()):
        return False
    return not pairs.is_meta and pairs.numel() > 0 and bool(((pairs == 0) | (pairs == 1)).all())


def read_intervals(sets: Array, metric: Metric, **paired: Array) -> IntervalSet:
    intervals = read_sets(sets, **paired)
    if not isinstance(intervals, IntervalSet):
        raise TypeError(f"Expected intervals for {type(metric).__name__}, but got label sets. Use SetSize.")
    return intervals


def read_distributions(found: object, target: Array, metric: Metric) -> tuple[PredictiveDistribution, Tensor]:
    if not isinstance(found, PredictiveDistribution):
        raise TypeError(
            f"Expected what a ConformalDistribution returns for {type(metric).__name__}, but got "
            f"{type(found).__name__}. For intervals, use IntervalScore or Coverage."
        )
    return found, _target_of_shape(target, found.batch_shape)


def read_target(target: Array, sets: IntervalSet | Tensor) -> Tensor:
    return _target_of_shape(target, sets.shape if isinstance(sets, IntervalSet) else sets.shape[:-1])


def _target_of_shape(target: Array, shape: torch.Size) -> Tensor:
    values = as_tensor(target, "target")
    if values.ndim and can_leave_torch(values) and values.isinf().any():
        require_finite(values, "target", skipped=values.isnan())
    if values.shape == shape:
        return values
    if not fits_shape(values.shape, shape):
        raise ValueError(f"Expected target of shape {tuple(shape)}, one per set, but got {tuple(values.shape)}.")
    return values.reshape(shape)


class SetMetric(Metric):
    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0

    ignore_index: int | None = -100  # for a pickle of format 1

    def __init__(self, *, ignore_index: int | None = -100, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.ignore_index = None if ignore_index is None else as_integer(ignore_index, "ignore_index")

    def _wrap_update(self, update: Callable[..., None]) -> Callable[..., None]:
        """torchmetrics counts updates in an int, and `torch.compile` would compile again for every value of it."""
        counted = super()._wrap_update(update)

        @wraps(update)
        def wrapped(*args: object, **kwargs: object) -> None:
            if not torch.compiler.is_compiling():
                counted(*args, **kwargs)
                return
            self._computed = None
            self._update_count = 1
            update(*args, **kwargs)

        return wrapped

    def state_name(self, name: str, *settings: object) -> str:
        """A MetricCollection merges metrics whose states have equal names and values after the first batch.

        So each quantity has a name of its own, with the settings that it depends on.
        """
        settings += () if self.ignore_index == -100 else (f"ignoring {self.ignore_index}",)
        return "_".join([name, *(str(setting).encode().hex() for setting in settings)])

    def add_total(self, name: str, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.add_state(name, torch.zeros(shape, dtype=dtype), dist_reduce_fx="sum")

    def missing_in(self, sets: IntervalSet | Tensor, target: Tensor) -> Tensor:
        return missing_targets(target, None if isinstance(sets, IntervalSet) else self.ignore_index)

    def covered_and_missing(self, sets: IntervalSet | Tensor, target: Array) -> tuple[Tensor, Tensor]:
        """Whether each target is covered, and whether it is missing."""
        y = read_target(target, sets)
        missing = self.missing_in(sets, y)
        return covers(sets, y, missing), missing.to(sets.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Self:
        """Follow a module's device, but not its half precision, in which a sum stops growing or overflows."""

        def at_least_float32(tensor: Tensor) -> Tensor:
            return fn(tensor) if fn(tensor.new_empty(0)).dtype.itemsize >= 4 else keeping_dtype(fn, tensor)

        super()._apply(at_least_float32, exclude_state)
        return self

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: "Axes | None" = None) -> Any:
        """Plot one result or a sequence of them, and return (figure, axes). It needs the `plot` extra."""
        return self._plot(val, ax)


class PubliclyPickledMetric(PickledByPublicName, SetMetric):
    """For a metric that is defined outside `metrics.py`."""

    _PUBLIC_MODULE = "torch_p2e.metrics"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A Metric's `update` is bound to it, and only `__setstate__` binds it anew."""
        duplicate = memo[id(self)] = object.__new__(type(self))
        duplicate.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return duplicate
