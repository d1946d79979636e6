"""The slice of the samples with the lowest coverage, and how likely one so low is by chance.

Each column is cut at its eighths, and a slice is a run of bins of one column. With T samples, m in the slice and an
overall miss rate r, its statistic is (its misses - m r) / sqrt(m (T - m) / T). The misses are then shuffled. If
samples are independent and misses do not depend on the columns, the p-value is exact, whatever the overall coverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._random_state import seeded_generator

BINS = 8
FEWEST_IN_A_SLICE = 20
SHUFFLES = 199


@dataclass(frozen=True)
class Slice:
    """The worst slice. Its coverage is biased low, by about 0.01 to 0.05, since it was chosen for being low.

    Attributes:
        description: Such as "weight >= 0.8".
        coverage: In the slice. For a method that bounds a loss, it is 1 minus the mean loss.
        samples: How many of the examined samples are in it.
        p_value: How often the worst slice would stand out this much if coverage were even. It is at least 0.005.
    """

    description: str
    coverage: float
    samples: int
    p_value: float


def find_worst_slice(
    misses: NDArray[Any],
    columns: NDArray[Any],
    names: Sequence[str],
    *,
    fewest: int = FEWEST_IN_A_SLICE,
    shuffles: int = SHUFFLES,
) -> Slice | None:
    """From misses (T,) between 0 and 1, and columns (T, C) that may hold NaN. None if no slice is large enough."""
    total = len(misses)
    if total <= fewest or not names:
        return None
    order = np.lexsort([misses, *columns.T])  # so that the order of the samples does not matter
    misses = misses[order].astype(np.float64)
    columns = columns[order]
    shuffled = np.random.default_rng(0).permuted(np.tile(misses, (shuffles, 1)), axis=1)
    # With a last row of ones, one product also counts the samples.
    versions = np.vstack([misses - misses.mean(), shuffled - misses.mean(), np.ones(total)]).T
    bins = np.stack([_bins_of(column) for column in columns.T])
    first, last = np.triu_indices(BINS)
    in_run = (first[:, None] <= np.arange(BINS)) & (np.arange(BINS) <= last[:, None])
    sums = np.stack([in_run @ ((column_bins == np.arange(BINS)[:, None]) @ versions) for column_bins in bins])
    sizes = sums[..., -1:]
    is_slice = (sizes >= fewest) & (sizes < total)
    if not is_slice.any():
        return None
    spread = np.sqrt(np.maximum(sizes * (total - sizes), 1) / total)
    statistics = np.where(is_slice, sums[..., :-1] / spread, -np.inf)
    largest = statistics.max(axis=(0, 1))
    column, run = np.unravel_index(statistics[..., 0].argmax(), statistics.shape[:2])
    inside = (first[run] <= bins[column]) & (bins[column] <= last[run])
    description = _described(names[int(column)], columns[inside, column], columns[:, column])
    p_value = float((largest >= largest[0] - 1e-9).mean())
    return Slice(description, float(1 - misses[inside].mean()), int(inside.sum()), p_value)


def _bins_of(column: NDArray[Any]) -> NDArray[Any]:
    """A column with few values has a bin for each. NaN is in no bin."""
    known = column[~np.isnan(column)]
    edges = np.unique(known)
    if len(edges) > BINS:
        edges = np.quantile(known, np.arange(1, BINS) / BINS, method="lower")
    return np.where(np.isnan(column), BINS, np.searchsorted(edges, column))


def _described(name: str, inside: NDArray[Any], every: NDArray[Any]) -> str:
    low = inside.min()
    high = inside.max()
    if low == high:
        return f"{name} = {low:.4g}"
    if high == np.nanmax(every):
        return f"{name} >= {low:.4g}"
    if low == np.nanmin(every):
        return f"{name} <= {high:.4g}"
    return f"{low:.4g} <= {name} <= {high:.4g}"


def bounded_sample(kept: Tensor | None, rows: Tensor, most: int, seed: int) -> Tensor:
    """A uniform sample of all rows so far. Its first column is a random key, by which several can be merged too."""
    keys = torch.rand(len(rows), 1, generator=seeded_generator(seed), dtype=torch.float32, device="cpu")
    rows = torch.cat([keys.to(rows.device), rows.float()], dim=1)
    return with_lowest_keys(rows if kept is None else torch.cat([kept, rows]), most)


def with_lowest_keys(rows: Tensor, most: int) -> Tensor:
    if len(rows) <= most:
        return rows
    return rows[rows[:, 0].topk(most, largest=False).indices]


def worst_slice_in(sample: Tensor, names: Sequence[str]) -> Slice | None:
    """Its columns are the key, the miss, which is NaN where a sample does not count, and those with these names."""
    rows = sample.cpu().numpy()
    rows = rows[~np.isnan(rows[:, 1])]
    return find_worst_slice(rows[:, 1], rows[:, 2:], names)
