"""The sets of a member that is drawn for each sample.

Each member owns a stretch of U's range that is as long as its weight. Where U lies within that stretch is a second
uniform draw, V. The threshold is the member's score of rank floor((1 - alpha) (n + 1) + V), so it spends all of alpha.
"""

import math
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor, nn

from ..device import ONE, is_exported
from ..rules.merges import Limit, PenaltyTable
from ..rules.ranks import last_rejected_rank
from ..rules.steps import Steps, pack, past_ranks
from ..tasks.task import Task
from .runs import SortedScores


class MemberDraws(nn.Module):
    """Its steps are those of a single member, with a cell for each member, each of two ranks, and each cell."""

    starts: Tensor  # (K - 1,): the U after which each further member's stretch begins
    cuts: Tensor  # (K * cells,): the largest U that gives the lower of the two thresholds
    deficit: Tensor  # this and the next three are as in `Steps`
    thresholds: Tensor
    outer_thresholds: Tensor
    gains: Tensor

    def __init__(self, runs: SortedScores, weights: list[float], task: Task, alpha: Fraction) -> None:
        super().__init__()
        active = np.flatnonzero(weights)
        ends = np.floor(np.cumsum(weights)[active] * ONE + 1e-3).astype(np.int64)
        ends[-1] = ONE
        lengths = np.diff(ends, prepend=0)
        starts = ends - lengths
        sizes = runs.sizes()[active]  # (K, groups, outputs or 1)
        distinct, which = np.unique(sizes, return_inverse=True)
        which = which.reshape(sizes.shape)
        hidden = runs.resolution - 1
        tables = [_table(n, hidden, alpha, further) for n in distinct.tolist() for further in (0, 1)]
        table_of = np.stack([2 * which, 2 * which + 1], axis=1).reshape(-1, sizes.shape[2])
        steps, _ = pack(runs.keys, runs.starts()[active].repeat(2, axis=0).reshape(1, -1), tables, table_of)
        spare = [alpha * (n + hidden + 1) % 1 for n in distinct.tolist()]
        below_spare = np.array([[math.ceil(part * length) - 1 for part in spare] for length in lengths.tolist()])
        cuts = starts[:, None, None] + below_spare[np.arange(len(active))[:, None, None], which]
        cuts = np.broadcast_to(cuts, (*sizes.shape[:2], runs.keys.shape[1]))

        self.cells = cuts[0].size
        self._starts_on_host = starts[1:].tolist()
        #: With very few scores and an alpha above 1/2, a member may keep nothing.
        self.can_keep_nothing = any(table.penalties[0].all() for table in tables)
        thresholds = steps.thresholds
        if not self.can_keep_nothing:
            thresholds = thresholds.masked_fill(steps.gains == 0, torch.inf)
        buffers = {
            "starts": torch.from_numpy(starts[1:]),
            "cuts": torch.from_numpy(cuts.flatten()),
            "deficit": steps.deficit,
            "thresholds": thresholds,
            "outer_thresholds": task.outer_thresholds(thresholds),
            "gains": steps.gains,
        }
        for name, table in buffers.items():
            self.register_buffer(name, table.contiguous(), persistent=False)

    def members_for(self, u: Tensor) -> Tensor:
        """For U in fixed point, on this module's device or on the host: places among the active members."""
        starts = self.starts if u.device == self.starts.device else u.new_tensor(self._starts_on_host)
        if is_exported():
            return (u[:, None] > starts).long().sum(dim=1)
        return torch.bucketize(u.contiguous(), starts)

    def steps(self, u: Tensor, drawn: Tensor, cell: Tensor | None) -> Steps:
        """`u` and the `drawn` members are (R,), and `cell` is as in `Steps`."""
        if cell is not None and cell.ndim > 1:
            u = u[:, None]
            drawn = drawn[:, None]
        if cell is None:
            place = 2 * drawn + (u <= self.cuts[drawn])
        else:
            place = (2 * drawn + (u <= self.cuts[drawn * self.cells + cell])) * self.cells + cell
        return Steps(self.deficit[0][place][None], place, self.thresholds, self.outer_thresholds, self.gains)


def _table(scores: int, hidden: int, alpha: Fraction, further: int) -> PenaltyTable:
    """It rejects the ranks that a split-conformal set would, and `further` ones. With no scores it rejects none."""
    ranks = scores + hidden + 1
    rejected = last_rejected_rank(ranks - 1, alpha) + further if scores else 0
    return past_ranks(PenaltyTable([(np.arange(ranks) < rejected).astype(np.int64)], [Limit(1)]), hidden)
