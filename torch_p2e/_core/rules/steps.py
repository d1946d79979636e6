"""A rule as step functions of the score, on the device.

A member's penalty falls by a `gain` each time the score passes under one of its calibration scores. A candidate
is kept when the gains that it collects exceed a `deficit`. The P2E table has a handful of such steps whatever
the calibration size, and that is why the cost per sample does not depend on it.

A *cell* is one output of one group of samples (a stratum, a class), with thresholds of its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..device import can_leave_torch, is_exported
from .merges import Limit, PenaltyTable
from .ranks import count_below

#: With more steps per member than this, a search beats comparing with each.
FEW_STEPS = 12


class Steps(NamedTuple):
    """What decides R sets, for K members with S steps and L limits. A saved export holds these in this order."""

    deficit: Tensor  # (L, R or 1); with a cell per class (L, R or 1, C)
    cell: Tensor | None  # (R,), or (R or 1, C); None when there is only one
    thresholds: Tensor  # (K, S, cells), ascending in S
    outer_thresholds: Tensor  # the same, raised so that bounds round outward
    gains: Tensor  # (K, S, cells)

    def rows(self, index: slice | Tensor) -> "Steps":
        cell = None if self.cell is None else self.cell[index]
        return Steps(self.deficit[:, index], cell, self.thresholds, self.outer_thresholds, self.gains)

    def of_rows(self, table: Tensor) -> Tensor:
        """Replace a table's axis of cells by the shape of `cell`, or leave its only cell to broadcast."""
        return table if self.cell is None else table[..., self.cell]

    def by_candidate(self) -> "Steps":
        """With a last axis for candidates."""
        if self.deficit.ndim > 2:
            return self
        return self._replace(deficit=self.deficit[..., None], cell=None if self.cell is None else self.cell[:, None])

    def _beside(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Thresholds and gains that broadcast against the scores with an axis for steps."""
        thresholds = self.of_rows(self.thresholds)
        gains = self.of_rows(self.gains)
        return (thresholds[..., None], gains[..., None]) if thresholds.ndim == scores.ndim else (thresholds, gains)

    def collected(self, scores: Tensor) -> Tensor:
        """The gains at scores (K, R), or after `by_candidate` at (K, R, G). A second axis is left to be summed."""
        members, depth, cells = self.thresholds.shape
        if depth <= FEW_STEPS:
            thresholds, gains = self._beside(scores)
            return (scores.unsqueeze(1) <= thresholds) * gains
        from_here = torch.nn.functional.pad(self.gains.flip(1).cumsum(1).flip(1), (0, 0, 0, 1))
        if self.cell is None and not is_exported():
            passed = torch.searchsorted(self.thresholds[..., 0].to(scores.dtype), scores.flatten(1).contiguous())
            return from_here[..., 0].gather(1, passed).view_as(scores)[:, None]
        member = torch.arange(members, device=scores.device).view(-1, *[1] * (scores.ndim - 1))
        cell = 0 if self.cell is None else self.cell
        passed = count_below(self.thresholds.flatten(), scores, member * depth * cells + cell, depth, cells, depth)
        return from_here.flatten()[(member * (depth + 1) + passed) * cells + cell][:, None]

    def keeps(self, scores: Tensor) -> Tensor:
        """Whether the gains at these scores exceed the deficit: in total, or in every prefix of the members."""
        if self.deficit.shape[0] > 1:
            return (self.collected(scores).sum(dim=1).cumsum(dim=0) > self.deficit).all(dim=0)
        if self.thresholds.shape[1] <= FEW_STEPS and can_leave_torch(scores) and scores.dtype != torch.bfloat16:
            return self._keeps_in_numpy(scores)
        return self.collected(scores).sum(dim=(0, 1)) > self.deficit[0]

    def _keeps_in_numpy(self, scores: Tensor) -> Tensor:
        """For one limit. NumPy vectorizes comparisons on a CPU, and torch does not."""
        thresholds, gains = (part.numpy() for part in self._beside(scores))
        total = np.einsum("ks...,ks...->...", scores.numpy(force=True)[:, None] <= thresholds, gains)
        return torch.from_numpy(total > self.deficit.numpy()[0])


def past_ranks(penalty_table: PenaltyTable, ranks: int) -> PenaltyTable:
    """For candidates whose rank is always past the first `ranks`."""
    return penalty_table._replace(penalties=[penalty[ranks:] for penalty in penalty_table.penalties])


def whole_space(like: PenaltyTable) -> PenaltyTable:
    return PenaltyTable([penalty[:1] * 0 for penalty in like.penalties], [Limit(1)] * len(like.limits))


def as_one_step(penalty_table: PenaltyTable) -> PenaltyTable:
    """With one member and a fixed limit, only the step that crosses the limit matters."""
    return PenaltyTable([(penalty_table.penalties[0] >= penalty_table.limits[0].base).astype(np.int64)], [Limit(1)])


def pack(
    scores: Tensor, starts: NDArray[np.int64], penalty_tables: list[PenaltyTable], table_of: NDArray[np.int64]
) -> tuple[Steps, Tensor]:
    """Every cell's steps at U = 0, and the change of its deficits from there to U = 1.

    Member k's sorted scores of group g begin in row `starts[k, g]`. `table_of` is (groups, outputs), or (groups, 1)
    if a group's outputs share a table.
    """
    falls = []
    for table in penalty_tables:
        falls.append([np.flatnonzero(penalty[:-1] != penalty[1:])[::-1] for penalty in table.penalties])
    depth = max(1, *(len(ranks) for of_table in falls for ranks in of_table))
    # Shorter lists are padded with steps that gain nothing. A place of -1 stands for no threshold at all.
    places = np.full((len(starts), depth, len(penalty_tables)), -1)
    gains = np.zeros_like(places)
    deficits = []
    for t, (penalties, limits, _) in enumerate(penalty_tables):
        for k, (penalty, ranks) in enumerate(zip(penalties, falls[t], strict=True)):
            if count := len(ranks):
                places[k, :, t] = len(penalty) - 2 - ranks[-1]
                places[k, :count, t] = len(penalty) - 2 - ranks
                gains[k, :count, t] = penalty[ranks] - penalty[ranks + 1]
        tops = np.cumsum([penalty[0] for penalty in penalties])[len(penalties) - len(limits) :]
        deficits.append([(top - limit.base, -limit.slope) for top, limit in zip(tops, limits, strict=True)])
    places = places[..., table_of]
    columns = scores.shape[1]
    rows = torch.from_numpy(np.where(places < 0, 0, starts[:, None, :, None] + places))
    thresholds = scores[rows[..., 0]] if table_of.shape[1] == 1 else scores[rows, torch.arange(columns, device="cpu")]
    thresholds = thresholds.masked_fill(torch.from_numpy(places < 0), 0).flatten(2)
    of_cell = np.broadcast_to(table_of, (len(table_of), columns)).reshape(-1)
    gain, deficit, slope = (torch.from_numpy(part.take(of_cell, axis=-1)) for part in (gains, *np.array(deficits).T))
    if gains.sum(axis=(0, 1)).max() < 1 << 31:
        gain = gain.int()  # twice as many fit in a vector
    return Steps(deficit, None, thresholds, thresholds, gain), slope
