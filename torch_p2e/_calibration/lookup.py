"""Finding a batch's rows in a calibration's tables, without reading any value back from the device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs import Array, Shape, as_integers, one_per_row
from .._rules.ranks import count_below
from .blends import apply_blends
from .tables import Plan


class Ranks(NamedTuple):
    """Candidates' ranks among each member's scores."""

    rank: Tensor  # (K, R, G)
    group: Tensor  # broadcasts to (R, G)
    unknown: Tensor  # (K, R, G): the score is NaN
    shape: Shape  # of one result per candidate
    dtype: torch.dtype
    listed: bool  # the members came as a list

    def per_member(self, values: Tensor) -> Tensor:
        values = values.to(self.dtype).masked_fill(self.unknown, torch.nan).permute(1, 2, 0)
        return values.reshape(*self.shape, values.shape[-1]) if self.listed else values.reshape(self.shape)


class Lookup:
    def __init__(self, plan: Plan, scores: Tensor, table: Callable[[str], Tensor]) -> None:
        self._plan, self._scores, self._table = plan, scores, table

    def with_blends(self, outputs: Tensor) -> Tensor:
        blends = self._table("blends")
        return torch.cat([outputs, apply_blends(outputs, blends)]) if blends.shape[0] else outputs

    def active_outputs(self, outputs: Tensor) -> Tensor:
        """The outputs of the members and blends that have weight."""
        active = self._plan.active
        if active[-1] >= self._plan.members:
            outputs = self.with_blends(outputs)
        return outputs if len(active) == outputs.shape[0] else outputs.index_select(0, self._table("active"))

    def per_set(self, per_row: Tensor) -> Tensor:
        """(B,) -> (R, 1)."""
        column, layout = per_row[:, None], self._plan.layout
        return column.expand(-1, layout.outputs).reshape(-1, 1) if layout.shape else column

    def group(self, rows: int, strata: Array | None, labels: Tensor | None) -> Tensor | None:
        """Each set's group, (R, 1), or with candidate labels each candidate's. None when there is one group."""
        if self._plan.stratified != (strata is not None):
            raise ValueError(
                "Expected strata= in both calibrate and this call, or in neither, but got it in "
                f"{'calibrate' if self._plan.stratified else 'this call'} alone."
            )
        if strata is None:
            return labels
        known = self._table("strata")
        given = one_per_row(as_integers(strata, "strata"), rows, "strata").to(known.device).contiguous()
        place = torch.searchsorted(known, given)
        seen = known[place.clamp(max=known.shape[0] - 1)] == given
        stratum = self.per_set(torch.where(seen, place, known.shape[0]))
        return stratum if labels is None else stratum * self._plan.layout.classes + labels

    def _column(self, rows: int) -> Tensor:
        """Each set's column of the scores, (R, 1)."""
        columns = self._scores.shape[1]
        return torch.arange(columns, device=self._scores.device).expand(rows, columns).reshape(-1, 1)

    def cell(self, group: Tensor | None, rows: int) -> Tensor | None:
        columns = self._scores.shape[1]
        if columns == 1:
            return group
        return self._column(rows) if group is None else group * columns + self._column(rows)

    def rank(self, scores: Tensor, group: Tensor | None, rows: int) -> tuple[Tensor, Tensor]:
        """The ranks of scores (K, R, G), and their groups as a tensor that can index a table."""
        known, counts = self._scores, self._plan.counts
        columns = known.shape[1]
        index = known.new_zeros((1, 1), dtype=torch.int64) if group is None else group
        sizes = self._table("sizes")[:, index]
        if group is None and columns == 1:
            runs = known[:, 0].to(scores.dtype).split([per_group[0] for per_group in counts])
            below = torch.stack([torch.searchsorted(run, scores[k].contiguous()) for k, run in enumerate(runs)])
        else:
            start = self._table("starts")[:, index] * columns + (self._column(rows) if columns > 1 else 0)
            below = count_below(known.flatten(), scores, start, sizes, columns, max([max(c) for c in counts]))
        return sizes + 1 - below, index
