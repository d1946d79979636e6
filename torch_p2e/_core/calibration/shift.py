"""Weighted calibration for covariate shift (Tibshirani, Barber, Candes and Ramdas, 2019).

A candidate's p-value is (w + the weight of the scores at least as large) / (w + all weight), where w is its sample's.
That is not a rank, and P2E would not give an e-value of it. 1{p <= alpha} / alpha does, so each member has one
threshold per sample. Weights are integers, so that equal ones give exactly the unweighted sets.
"""

import math
from fractions import Fraction

import torch
from torch import Tensor, nn

from ..._warnings import UninformativeWarning, warn
from ..arrays import Array, as_tensor
from ..device import can_inspect
from ..inputs import one_per_sample, reject_samples, working_dtype
from ..rules.ranks import count_below
from .runs import SortedScores

#: The mean calibration weight is about this many units.
UNITS = 1 << 24


def read_weights(weights: Array, rows: int) -> Tensor:
    values = one_per_sample(as_tensor(weights, "row_weights"), rows, "row_weights")
    values = values.to(working_dtype(values.dtype))  # only their ratios need fit into float32
    if can_inspect(values):
        advice = "A weight is the density of new inputs over that of the calibration inputs, at the sample's x."
        reject_samples(
            ~(values.isfinite() & (values >= 0)), "Expected row_weights to be finite and not negative", advice
        )
    return values


def unit_for(weights: list[Tensor]) -> float:
    if not (mean := float(torch.cat(weights).double().mean())):
        raise ValueError("Expected some row_weights above 0 among the calibration samples, but all are 0.")
    return 2.0 ** math.floor(math.log2(mean)) / UNITS


def in_units(weights: Tensor, unit: float) -> Tensor:
    # A weight that cannot be read makes the set the whole space.
    scaled = (weights / (unit * UNITS) * UNITS).float()
    return scaled.masked_fill(scaled < 0, torch.nan).nan_to_num(2.0**60).clamp(max=2.0**60).round().long()


def warn_of_few_effective_samples(
    weights: Tensor, runs: SortedScores, members: list[int], needed: int, alpha: float
) -> None:
    parts = weights.double().split([count for counts in runs.counts for count in counts])
    groups = len(runs.counts[0])
    runs_of_members = [part for k in members for part in parts[k * groups : (k + 1) * groups]]
    effective = []
    for part in runs_of_members:
        if len(part) >= needed:
            sizes = part.sum(dim=0) ** 2 / part.square().sum(dim=0)
            effective.append(float(sizes.nan_to_num(0).min()))
    if effective and min(effective) < needed - 1e-6:
        warn(
            f"The row_weights leave an effective {min(effective):.1f} calibration samples, and alpha={alpha} needs "
            f"{needed}. Many sets will be the whole space. Add samples that are like the new ones, or raise alpha.",
            UninformativeWarning,
        )


class RowWeights(nn.Module):
    """`group`, `column` and `new_weight`, which is the candidate's weight in units, broadcast against each other."""

    scores: Tensor
    below: Tensor  # like `scores`: the weight of those before each in its run
    totals: Tensor  # (K, groups, columns)
    sizes: Tensor  # likewise
    starts: Tensor  # (K, groups)

    def __init__(self, runs: SortedScores, weights: Tensor, unit: float, alpha: Fraction) -> None:
        super().__init__()
        # Any level that a float can mean is a fraction like this, and the cut only lowers one that is not.
        level = alpha if alpha.denominator < 1 << 31 else Fraction(math.floor(alpha * (1 << 30)), 1 << 30)
        self.unit = unit
        self._level = level.as_integer_ratio()
        self._longest = int(runs.sizes().max())
        starts = torch.from_numpy(runs.starts())
        counts = torch.tensor(runs.counts, device="cpu")
        running = nn.functional.pad(weights.cumsum(dim=0), (0, 0, 1, 0))
        below = running[:-1] - running[starts.flatten()].repeat_interleave(counts.flatten(), dim=0)
        totals = running[starts + counts] - running[starts]
        sizes = torch.from_numpy(runs.sizes()).expand_as(totals)
        tables = {"scores": runs.keys, "below": below, "totals": totals, "sizes": sizes, "starts": starts}
        for name, table in tables.items():
            self.register_buffer(name, table.clone(memory_format=torch.contiguous_format), persistent=False)

    def in_units(self, weights: Array, rows: int) -> Tensor:
        return in_units(read_weights(weights, rows), self.unit).to(self.below.device)

    def _run(self, group: Tensor, column: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        group, column = torch.broadcast_tensors(group, column)
        start = self.starts[:, group] * self.scores.shape[1] + column
        return start, self.sizes[:, group, column], self.totals[:, group, column]

    def _alpha_of(self, whole: Tensor) -> Tensor:
        numerator, denominator = self._level
        return whole // denominator * numerator + whole % denominator * numerator // denominator

    def thresholds(self, group: Tensor, column: Tensor, new_weight: Tensor) -> Tensor:
        """(K, ...): the largest score whose p-value is above alpha."""
        start, size, total = self._run(group, column)
        columns = self.scores.shape[1]
        room = self._alpha_of(new_weight + total) - new_weight
        kept = count_below(self.below.flatten(), total - room, start, size, columns, self._longest)
        found = self.scores.flatten()[(start + (kept - 1) * columns).clamp(0, self.scores.numel() - 1)]
        return found.masked_fill((room < 0) | (kept == 0), torch.inf)

    def p_values(self, scores: Tensor, group: Tensor, column: Tensor, new_weight: Tensor) -> tuple[Tensor, Tensor]:
        """For scores (K, R, G): their p-values, and whether those are at most alpha."""
        start, size, total = self._run(group, column)
        columns = self.scores.shape[1]
        count = count_below(self.scores.flatten(), scores, start, size, columns, self._longest)
        before = self.below.flatten()[(start + count * columns).clamp(max=self.below.numel() - 1)]
        mass = new_weight + torch.where(count < size, total - before, 0)
        whole = new_weight + total
        p = torch.where(whole > 0, mass.to(scores.dtype) / whole.to(scores.dtype), 1)
        return p, (mass <= self._alpha_of(whole)) & (whole > 0)
