"""What defines a batch of regression sets, before any bound is worked out."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._device import row_chunks
from .._rules.steps import FEW_STEPS, at_cells, collected_gains, is_kept
from ..scores import RegressionScore


class Region(NamedTuple):
    """R sets. It takes K numbers per set, where a list of pieces could take K * S."""

    outputs: Tensor  # (K, R), or (K, R, width)
    deficit: Tensor  # (L, R)
    cell: Tensor | None  # (R,)
    thresholds: Tensor  # (K, S, cells)
    reach: Tensor  # the thresholds, rounded outwards
    gains: Tensor  # (K, S, cells)

    def rows(self, index: slice | Tensor) -> "Region":
        cell = None if self.cell is None else self.cell[index]
        return Region(self.outputs[:, index], self.deficit[:, index], cell, *self[3:])

    def chunks(self, elements_per_row: int) -> list[slice] | None:
        return row_chunks(self.outputs.shape[1], elements_per_row, self.outputs.device)


def round_outwards(thresholds: Tensor, score: RegressionScore) -> Tensor:
    """Raise thresholds until the bounds hold every float whose rounded score is within the original."""
    raised = thresholds
    for _ in range(score._slack):
        raised = torch.nextafter(raised, raised.new_tensor(torch.inf))
    return torch.where(thresholds == 0, 0.0, raised)


def member_intervals(region: Region, score: RegressionScore) -> tuple[Tensor, Tensor, Tensor]:
    """Lower ends and upper ends (K * S, R), and the gains inside them, (K * S, R) or (K * S, 1)."""
    low, high = score.bounds(region.outputs[:, None], at_cells(region.reach, region.cell))
    gains = at_cells(region.gains, region.cell)
    if score._can_be_empty:
        low, high = torch.broadcast_tensors(low, high)
        gains = gains * (low <= high)
    return low.flatten(0, 1), high.flatten(0, 1), gains.flatten(0, 1)


def holds(region: Region, score: RegressionScore, y: Tensor) -> Tensor:
    """Membership of y (R, G), decided on its scores, so that it agrees with the e-values at a tie."""
    members, depth, _ = region.thresholds.shape
    chunks = region.chunks(members * (depth if depth <= FEW_STEPS else 1) * y.shape[1] // 4)
    if chunks is None:
        return _holds(region, score, y)
    return torch.cat([_holds(region.rows(chunk), score, y[chunk]) for chunk in chunks])


def _holds(region: Region, score: RegressionScore, y: Tensor) -> Tensor:
    cell = None if region.cell is None else region.cell[:, None]
    scores = score(region.outputs[:, :, None], y)
    return is_kept(collected_gains(scores, region.thresholds, region.gains, cell), region.deficit[..., None])
