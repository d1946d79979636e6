"""Where the misses are: by class, by stratum and by slice. Its memory does not grow with the samples."""

import math
from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import as_tensor, column_names
from .._core.sets.distribution import as_sets
from .._core.sets.interval_set import IntervalSet, covers
from .._core.slices import Slice, bounded_sample, worst_slice_in
from .._core.tasks.regression import Regression
from .._core.tasks.task import Task
from .._data.batches import Scored
from .._data.model_inputs import MOST_COLUMNS
from .._methods.base import ConformalMethod
from .._random_state import Stream, derived_seed, seeded_generator
from .evaluation import results_to_measure
from .report import GroupCoverage
from .sizes import MOST_OUTPUTS, count_ignoring_inputs, length_ignoring_inputs

MOST_SLICED_SAMPLES = 20_000
#: A slice gets advice if its p-value is at most this, and it is this far under the promised coverage.
SIGNIFICANT = 0.05
NOTABLE_SHORTFALL = 0.02
UNEVEN = "The guarantee is an average over all samples, and this slice is covered less often. "
FOR_INTERVALS = (
    "To widen the intervals there, pass adaptive=True to cross_conformal or CrossConformal. Or predict quantiles and "
    "use score=QuantileResidual(), or predict a scale and use score=NormalizedResidual(). For a guarantee in the "
    "slice itself, pass strata_fn=."
)
FOR_LABELS = (
    "score=APS(randomized=True) makes coverage more even over easy and hard samples. For a guarantee in the slice "
    "itself, pass strata_fn=, or for one in each class, class_conditional=True. For many rare classes, use "
    "class_conditional='macro'."
)
FOR_OTHERS = "For a guarantee in the slice itself, calibrate a separate predictor on samples from it."


class Breakdown:
    def __init__(self, method: ConformalMethod, seed: int) -> None:
        self._method = method
        self._seed = seed
        self._batches = 0
        self._names: list[str] = []
        self._sample: Tensor | None = None
        self._targets: Tensor | None = None
        #: Hits and counts: of all samples, and by class and by stratum.
        self._total = torch.zeros(2, dtype=torch.float64, device="cpu")
        self._by_class: dict[int, Tensor] = {}
        self._by_stratum: dict[int, Tensor] = {}

    def update(self, scored: Scored, results: object, inputs: object) -> None:
        self._batches += 1
        seed = derived_seed(self._seed, self._batches, Stream.EVALUATION)
        misses = self._method.misses(results, scored.target).float().cpu()
        counts = ~misses.isnan()
        self._total += torch.stack([1 - misses, counts], dim=1)[counts].double().sum(dim=0)
        if scored.strata is not None:
            _add_by_key(self._by_stratum, scored.strata.cpu().flatten()[counts], 1 - misses[counts])
        task = self._method.prediction_task
        if task is not None:
            self._update_for_sets(task, as_sets(results), scored.target, seed)
        columns = self._columns_of_results(scored, seed) | _columns_of_inputs(inputs, len(misses))
        if self._sample is None:
            self._names = list(columns)
        rows = [misses, *(columns.get(name, torch.full_like(misses, torch.nan)) for name in self._names)]
        self._sample = bounded_sample(self._sample, torch.stack(rows, dim=1), MOST_SLICED_SAMPLES, seed)

    def _update_for_sets(self, task: Task, sets: IntervalSet | Tensor, target: Tensor, seed: int) -> None:
        missing = task.missing(target)
        known = ~missing.cpu().flatten()
        y = target.cpu().flatten()
        if isinstance(sets, Tensor) and not getattr(task, "multilabel", False):
            _add_by_key(self._by_class, y[known], covers(sets, target, missing).cpu().flatten()[known])
        y = y.float().masked_fill(~known, torch.nan)
        by_output = y[known, None] if task.pooled else y.view(len(target), -1)[:, :MOST_OUTPUTS]
        self._targets = bounded_sample(self._targets, by_output, MOST_SLICED_SAMPLES, seed)

    def _columns_of_results(self, scored: Scored, seed: int) -> dict[str, Tensor]:
        """They are those at the median U, since the drawn size would reveal the draw."""
        u = scored.target.new_full((len(scored.target),), 0.5, dtype=torch.float32)
        results = as_sets(results_to_measure(self._method, scored, seeded_generator(seed), u))
        if isinstance(results, IntervalSet):
            columns = {"prediction": results.prediction, "median length": results.length}
        elif not isinstance(results, Tensor):
            return {}
        elif results.dtype != torch.bool:
            columns = {"result": results}
        else:
            columns = {"median size": results[..., None].flatten(1).sum(dim=1)}
        means = {name: values[..., None].flatten(1).float().mean(dim=1).cpu() for name, values in columns.items()}
        if "median length" in means:  # rounding must not make equal lengths differ
            means["median length"] = means["median length"].bfloat16().float()
        return means

    def overall(self) -> GroupCoverage:
        hits, count = self._total.tolist()
        return GroupCoverage.of(hits / count if count else math.nan, count)

    def by_class(self, classes: Sequence[Any]) -> dict[Any, GroupCoverage]:
        return {classes[key] if classes else key: group for key, group in _groups_of(self._by_class).items()}

    def by_stratum(self) -> dict[int, GroupCoverage]:
        return _groups_of(self._by_stratum)

    def worst_slice(self) -> Slice | None:
        return None if self._sample is None else worst_slice_in(self._sample, self._names)

    def advice_for(self, found: Slice | None) -> str | None:
        promised = 1 - self._method.alpha
        if found is None or found.p_value > SIGNIFICANT or found.coverage > promised - NOTABLE_SHORTFALL:
            return None
        task = self._method.prediction_task
        if task is None:
            return UNEVEN + FOR_OTHERS
        return UNEVEN + (FOR_INTERVALS if isinstance(task, Regression) else FOR_LABELS)

    def size_ignoring_inputs(self) -> float | None:
        if self._targets is None:
            return None
        alpha = self._method.alpha
        known = [column[~column.isnan()] for column in self._targets.T[1:] if not column.isnan().all()]
        if isinstance(self._method.prediction_task, Regression):
            sizes = [length_ignoring_inputs(y, alpha) for y in known]
        else:
            sizes = [count_ignoring_inputs(y.long(), alpha, 2) for y in known]
        return fmean(sizes) if sizes else None


def _add_by_key(totals: dict[int, Tensor], keys: Tensor, hits: Tensor) -> None:
    distinct, places = keys.long().unique(return_inverse=True)
    sums = torch.stack([places.bincount(hits.double()), places.bincount().double()], dim=1)
    for key, group_sums in zip(distinct.tolist(), sums, strict=True):
        totals[key] = group_sums + totals.get(key, 0)


def _groups_of(totals: dict[int, Tensor]) -> dict[int, GroupCoverage]:
    return {key: GroupCoverage.of(float(hits / count), float(count)) for key, (hits, count) in sorted(totals.items())}


def _columns_of_inputs(inputs: Any, count: int) -> dict[str, Tensor]:
    """The numeric ones, if the inputs are a table."""
    columns = {}
    if (names := column_names(inputs)) is not None:
        for name in names[:MOST_COLUMNS]:
            with suppress(TypeError):  # text or dates
                columns[str(name)] = as_tensor(inputs[name], "a column").float()
    elif isinstance(inputs, Tensor | np.ndarray) and inputs.ndim == 2 and inputs.shape[1] <= MOST_COLUMNS:
        with suppress(TypeError):
            table = as_tensor(inputs, "the inputs").cpu().float()
            columns = {f"x[:, {place}]": values for place, values in enumerate(table.T)}
    return {name: values for name, values in columns.items() if values.shape == (count,)}
