"""The worst slice as a metric."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from .._core.arrays import Array, as_tensor
from .._core.device import move
from .._core.options import as_integer
from .._core.sets.interval_set import IntervalSet, misses_per_sample
from .._core.slices import FEWEST_IN_A_SLICE, Slice, bounded_sample, with_lowest_keys, worst_slice_in
from .base import PubliclyPickledMetric, read_sets


class WorstSlice(PubliclyPickledMetric):
    """The coverage of the worst slice of the samples. `slice` says which that is, and gives its p-value.

    A slice is a range of the intervals' prediction or of one feature, with at least 20 samples. Call
    `update(sets, target, features)`, with features of shape (B, F). They may be left out for intervals. They must not
    depend on the target or on a draw of U, as the length of a randomized set does. The result is NaN if there is no
    slice. docs/evaluating.md describes the method.

    Args:
        feature_names: For the description of the slice.
        max_samples: Each process keeps a random sample of at most this many. With fewer samples in all, the result
            does not depend on their order, the batches or the number of ranks.

    >>> sets = torch.tensor([[-1.0, 1.0]] * 80)
    >>> age = torch.arange(80.0)[:, None]
    >>> metric = WorstSlice(["age"])
    >>> metric.update(sets, 2.0 * (age >= 60), age)
    >>> metric.compute(), metric.slice.description, metric.slice.p_value
    (tensor(0.), 'age >= 60', 0.005)
    """

    higher_is_better = True
    full_state_update = True  # otherwise `forward` would append to the sample without bound
    plot_upper_bound = 1.0
    #: The sample is flat, so that a rank with no update can join the others.
    slice_sample: Any
    slice_shape: Tensor  # the number of columns of predictions, and of features

    def __init__(self, feature_names: Sequence[str] | None = None, *, max_samples: int = 10_000, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.feature_names = None if feature_names is None else [str(name) for name in feature_names]
        self.max_samples = as_integer(max_samples, "max_samples")
        if self.max_samples <= FEWEST_IN_A_SLICE:
            raise ValueError(f"Expected max_samples above {FEWEST_IN_A_SLICE}, but got {max_samples}.")
        self._width: int | None = None  # of the features so far
        self._slice: Slice | None = None
        self.add_state("slice_sample", [], dist_reduce_fx="cat")
        self.add_state("slice_shape", torch.zeros(2, dtype=torch.int64), dist_reduce_fx="max")

    def update(self, sets: Array, target: Array, features: Array | None = None) -> None:
        sets = read_sets(sets, target=target, features=features)
        covered, missing = self.covered_and_missing(sets, target)
        misses = misses_per_sample(covered, missing)[:, None]
        prediction = misses[:, :0]
        if isinstance(sets, IntervalSet):
            prediction = sets.prediction[..., None].flatten(1).float().mean(dim=1, keepdim=True)
        table = self._read_features(features, misses, is_needed=not isinstance(sets, IntervalSet))
        rows = torch.cat([misses, prediction, table], dim=1)
        kept = None
        if self.slice_sample:
            kept = self.slice_sample[0].to(rows.device).view(-1, 1 + rows.shape[1])
        self.slice_sample = [bounded_sample(kept, rows, self.max_samples, self._update_count).flatten()]
        self.slice_shape = torch.tensor([prediction.shape[1], table.shape[1]]).to(self.slice_shape.device)

    def _read_features(self, features: Array | None, like: Tensor, *, is_needed: bool) -> Tensor:
        if features is None and is_needed:
            raise ValueError("Expected update(sets, target, features) for label sets, but got no features.")
        table = like[:, :0]
        if features is not None:
            table = move(as_tensor(features, "features"), like.device, torch.float32)[..., None].flatten(1)
        earlier = self._width if self.slice_sample else None
        expected = len(self.feature_names) if self.feature_names else earlier
        if len(table) != len(like) or expected not in (None, table.shape[1]):
            raise ValueError(
                f"Expected features of shape ({len(like)}, {expected or 'F'}), but got {tuple(table.shape)}."
            )
        self._width = table.shape[1]
        return table

    def compute(self) -> Tensor:
        predictions, features = self.slice_shape.tolist()
        names = ["prediction"] * predictions + (self.feature_names or [f"feature {k}" for k in range(features)])
        self._slice = None
        if len(self.slice_sample):
            sample = dim_zero_cat(self.slice_sample).view(-1, 2 + predictions + features)
            self._slice = worst_slice_in(with_lowest_keys(sample, self.max_samples), names)
        coverage = torch.nan if self._slice is None else self._slice.coverage
        return torch.tensor(coverage, dtype=torch.float32).to(self.slice_shape.device)

    @property
    def slice(self) -> Slice | None:
        """The worst slice of all updates so far. Under DDP, every rank must read it."""
        self._computed = None
        self.compute()
        return self._slice
