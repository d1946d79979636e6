"""How each cell's threshold follows its scores and its misses, and why that gives the bound of docs/drift.md.

In that page's terms, the threshold is s sinh(asinh(M / s) + E / max(50, m)), where M is a mean of the trackers, and E
is at least the misses so far less alpha T. A tracker falls only while it is at or above some score, and by under 4 s in
one update, so M > -B - 4 s. A miss needs a threshold under B, and so E < max(50, m) (asinh(B / s + 4) + asinh(B / s)).
With two sides M is not negative, and the sets' middle is within B + 4 s of the prediction, so a miss needs
E < max(50, m) asinh(2 B / s + 4), which is less than the bound too. After the last set that missed was given out, at
most m + d more misses are counted.
"""

from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.calibration.state import Calibration
from .._core.rules.ranks import last_rejected_rank

#: How far each tracker moves its threshold at a miss, in units of the calibration's scale.
RATES = (0.002, 0.007, 0.025, 0.08, 0.3, 1.0)
#: A tracker's loss keeps this fraction with each sample.
MEMORY = 0.99
#: How strongly the tracker with the lowest loss is preferred.
SHARPNESS = 0.3
#: However many samples come at once, a tracker moves by at most 1 / DAMPING scales.
DAMPING = 0.3
#: The offset's step per excess miss.
STEP = 0.02
#: The step is lowered for updates of more samples than this, which would overshoot.
MOST_SAMPLES_AT_FULL_STEP = 50
LARGEST = 1e30


class Outcomes(NamedTuple):
    """One entry for each set that an update tells of."""

    cell: Tensor
    scores: Tensor  # with two sides, the residuals
    missed: Tensor
    weight: Tensor  # how much of a sample it is; 0 if its target is not known
    alpha_fraction: Tensor  # the part of alpha that it earns, from 0 to 1


class Thresholds(NamedTuple):
    """The state of all cells, which are on the last axis."""

    scale: Tensor  # (cells,)
    trackers: Tensor  # (sides, rates, cells): each one's threshold; with two sides, on the residual and on its negative
    losses: Tensor  # likewise
    excess: Tensor  # (cells,): misses so far, less alpha times the samples
    most_rows: Tensor  # (cells,): in one update

    @staticmethod
    def calibrated(calibration: Calibration, alpha: Fraction, sides: int) -> "Thresholds":
        """Each starts at the members' mean split-conformal threshold. A cell with no scores gets the largest."""
        runs = calibration.runs
        weights = calibration.runs.keys.new_tensor(calibration.weights)[:, None, None]
        keys = runs.keys.clamp(-LARGEST, LARGEST)
        columns = torch.arange(runs.keys.shape[1], device="cpu")
        sizes = torch.from_numpy(runs.sizes())
        starts = torch.from_numpy(runs.starts())[..., None]
        rejected = sizes.clone().apply_(lambda n: max(1, last_rejected_rank(n, alpha)))
        weights = weights * (sizes > 0)

        def mean_at(places: Tensor) -> Tensor:
            found = keys[(starts + places).clamp(0, len(keys) - 1), columns]
            mean = (found * weights).sum(dim=0) / weights.sum(dim=0)
            return torch.where(mean.isnan(), mean.nan_to_num(-LARGEST).max(), mean).flatten()

        start = mean_at(sizes - rejected)
        scale = torch.maximum(start.abs(), start - mean_at(sizes // 10))
        scale = torch.where((scale > 1e-30) & (scale < LARGEST / 100), scale, 1)
        trackers = start.repeat(sides, len(RATES), 1)
        return Thresholds(scale, trackers, torch.zeros_like(trackers), torch.zeros_like(start), torch.zeros_like(start))

    def present(self, lowest: float) -> tuple[Tensor, Tensor]:
        """Per cell: the threshold, and how far the sets' middle is from the prediction."""
        best = self.losses.amin(dim=1, keepdim=True)
        weights = (-SHARPNESS * (self.losses - best) / (best * (1 - MEMORY) + 1e-30)).softmax(dim=1)
        sides = (weights * self.trackers).sum(dim=1)
        mixed = sides.mean(dim=0).clamp(min=lowest)
        offset = self.excess * STEP / (self.most_rows / MOST_SAMPLES_AT_FULL_STEP).clamp(min=1)
        threshold = self.scale * ((mixed / self.scale).asinh() + offset).sinh()
        return threshold.clamp(lowest, LARGEST), (sides[0] - sides[-1]) / 2

    def learn(self, outcomes: Outcomes, level: float, rates: Tensor, can_fall: Tensor) -> None:
        """In place. `rates` are RATES as a column on the device, and `can_fall` says which thresholds still can."""
        cell, scores, missed, weight, alpha_fraction = outcomes

        def by_cell(values: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:-1], len(self.scale)).index_add_(-1, cell, values * weight)

        sides = len(self.trackers)
        rows = by_cell(torch.ones_like(weight))
        scores = torch.stack([scores, -scores][:sides])[:, None]
        gaps = ((scores - self.trackers[..., cell]) / self.scale[cell]).clamp(-1e15, 1e15)
        slopes = (gaps > 0).to(gaps.dtype) - alpha_fraction * (level / sides)
        self.losses.mul_(MEMORY**rows).add_(by_cell(gaps * slopes))
        # Many samples at once take a shorter step each, as they would have one after another.
        damping = 1 + DAMPING * rates * (rows - 1).clamp(min=0)
        self.trackers.add_(rates * self.scale * by_cell(slopes) / damping).clamp_(-LARGEST, LARGEST)
        change = by_cell(missed - alpha_fraction * level)
        self.excess.add_(torch.where(can_fall, change, change.clamp(min=0)))
        self.most_rows.copy_(torch.maximum(self.most_rows, rows))

    def with_copies_of(self, cells: slice, count: int) -> "Thresholds":
        return Thresholds(*(torch.cat([values, *[values[..., cells]] * count], dim=-1) for values in self))
