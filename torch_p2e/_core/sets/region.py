"""What defines a batch of regression sets, before any bound is worked out."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...scores import RegressionScore
from ..device import row_chunks
from ..rules.steps import FEW_STEPS, Steps


class Region(NamedTuple):
    """R sets. It takes K numbers per set, where a list of pieces could take K * S."""

    outputs: Tensor  # (K, R), or (K, R, width)
    steps: Steps  # with a deficit for each set
    score: RegressionScore
    support: tuple[float, float] | None = None  # every set is cut to it

    @property
    def can_be_empty(self) -> bool:
        """Whether `bounds` can cross."""
        return self.score.can_be_empty or self.support is not None

    def bounds(self, outputs: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.score.bounds(outputs, thresholds)
        if self.support is None:
            return low, high
        return low.clamp(min=self.support[0]), high.clamp(max=self.support[1])

    def rows(self, index: slice | Tensor) -> "Region":
        return Region(self.outputs[:, index], self.steps.rows(index), self.score, self.support)

    def chunks(self, elements_per_row: int) -> list[slice] | None:
        return row_chunks(self.outputs.shape[1], elements_per_row, self.outputs.device)

    def edges(self) -> tuple[Tensor, Tensor]:
        """All lower ends and then all upper ends, (2 K, S, R); and the gain between them, (K, S, R or 1)."""
        steps = self.steps
        low, high = self.bounds(self.outputs.unsqueeze(1), steps.of_rows(steps.outer_thresholds))
        gains = steps.of_rows(steps.gains)
        if self.can_be_empty:
            low, high = torch.broadcast_tensors(low, high)
            gains = gains * (low <= high)
        return torch.cat([low, high]), gains

    def holds(self, y: Tensor) -> Tensor:
        """Membership of y, (R,) or (R, G). It is decided on the scores, so that it agrees with e-values at a tie."""
        members, depth, _ = self.steps.gains.shape
        candidates = y.shape[1] if y.ndim > 1 else 1
        chunks = self.chunks(members * (depth if depth <= FEW_STEPS else 1) * candidates // 4)
        return self._holds(y) if chunks is None else torch.cat([self.rows(rows)._holds(y[rows]) for rows in chunks])

    def _holds(self, y: Tensor) -> Tensor:
        if y.ndim == 1:
            kept = self.steps.keeps(self.score(self.outputs, y))
        else:
            kept = self.steps.by_candidate().keeps(self.score(self.outputs[:, :, None], y))
        return kept if self.support is None else kept & ~outside(y, self.support)


def outside(y: Tensor, support: tuple[float, float]) -> Tensor:
    return (y < support[0]) | (y > support[1])
