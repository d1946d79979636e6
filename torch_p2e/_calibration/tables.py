"""A calibration on the device. It gives a batch its steps and its ranks, without reading a value back."""

from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._arrays import Array
from .._device import BITS, fixed_point_u
from .._inputs import Shape, as_integers, one_per_row, read_uniform
from .._rules.merges import Rule, Tariff
from .._rules.ranks import count_below
from .._rules.steps import Steps, as_one_step, pack, whole_space
from .._sets.quorum import Quorum
from .._tasks.task import Batch, Task
from .migrations import SCORE_VERSION
from .state import WHAT, Calibration, too_new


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


class Tables(nn.Module):
    """Plain attributes are for the host, and buffers for the device. None is stored: they follow from the scores."""

    deficit: Tensor  # (L, cells), at U = 0
    slope: Tensor  # (L, cells): the deficit's change from there to U = 1
    thresholds: Tensor  # this and the next two are as in `Steps`
    outer_thresholds: Tensor
    gains: Tensor
    member_weights: Tensor  # (K,), where K counts blends too
    active: Tensor  # the members with a weight above 0
    active_weights: Tensor  # (active, 1)
    blends: Tensor  # (blends, members)
    strata: Tensor
    sizes: Tensor  # (K, groups): the length of each run of scores
    starts: Tensor  # (K, groups): its first row
    e: Tensor  # for a rule that merges e-values: all tables by rank, one after another
    log_e: Tensor
    e_offsets: Tensor  # (K, groups): added to a rank, its place in them

    def __init__(self, calibration: Calibration, task: Task, rule: Rule, alpha: Fraction) -> None:
        super().__init__()
        used = [name for name in ("output_counts", "score_weights", "phases") if getattr(calibration, name) is not None]
        if used or calibration.score_version > SCORE_VERSION:
            raise too_new(WHAT, f"uses {' and '.join(used) or 'a later arithmetic of scores'}")
        self.task = task.at_score_version(calibration.score_version)
        scores = calibration.scores if calibration.order_keys is None else calibration.order_keys
        weights, sizes = calibration.weights, np.array(calibration.counts)
        self.layout, self.counts, self.columns = calibration.layout, calibration.counts, scores.shape[1]
        self.members, self.longest_run = len(sizes) - len(calibration.blends), int(sizes.max())
        self.stratified, self.by_class = calibration.strata is not None, task.class_conditional
        active = self.active_members = [k for k, weight in enumerate(weights) if weight > 0]

        # Groups whose members have the same sizes share a tariff.
        distinct, tariff_of = np.unique(sizes.T, axis=0, return_inverse=True)
        tariffs, tariff_of = rule.tariffs(distinct.tolist(), weights, alpha), tariff_of.reshape(-1)
        self.randomized = any(limit.slope for tariff in tariffs for limit in tariff.limits)
        self.closed_form = len(active) == 1 and not self.randomized
        used_tariffs = [t if own[active].any() else whole_space(t) for t, own in zip(tariffs, distinct, strict=True)]
        used_tariffs = list(map(as_one_step, used_tariffs)) if self.closed_form else used_tariffs
        starts = sizes.cumsum().reshape(sizes.shape) - sizes
        steps, slope = pack(rule.thresholds(scores, self.counts, alpha), starts[active], used_tariffs, tariff_of)
        thresholds = steps.thresholds.masked_fill(steps.gains == 0, torch.inf) if self.closed_form else steps.thresholds
        self.bounded = bool((steps.deficit + slope.clamp(max=0) >= 0).any(dim=0).all())

        steps = steps._replace(thresholds=thresholds, outer_thresholds=task.outer_thresholds(thresholds))
        quorum = None if self.closed_form or self.layout.classes else Quorum(steps)
        self.quorum = quorum if quorum and quorum.is_worthwhile else None

        tables = {name: table for name, table in steps._asdict().items() if name != "cell"} | {"slope": slope}
        tables["member_weights"] = scores.new_tensor(weights)
        tables["active_weights"] = tables["member_weights"][active, None]
        tables["blends"] = scores.new_tensor(calibration.blends).view(len(calibration.blends), self.members)
        indices = {"active": active, "strata": calibration.strata or [], "sizes": sizes, "starts": starts}
        tables |= {name: torch.tensor(value, dtype=torch.int64, device="cpu") for name, value in indices.items()}
        for name, table in (tables | _e_value_tables(tariffs, tariff_of, scores.dtype)).items():
            self.register_buffer(name, table.contiguous(), persistent=False)

    def batch(self, members: list[Tensor], dtype: torch.dtype) -> Batch:
        facts = (self.closed_form, self.bounded, self.quorum)
        return Batch(members, self.layout, dtype, self.active_outputs, self.active_weights, *facts)

    def with_blends(self, outputs: Tensor) -> Tensor:
        return (
            torch.cat([outputs, self.task.blended(outputs, self.blends)])
            if len(self.counts) > self.members
            else outputs
        )

    def active_outputs(self, outputs: Tensor) -> Tensor:
        outputs = self.with_blends(outputs) if self.active_members[-1] >= self.members else outputs
        return outputs if len(self.active_members) == outputs.shape[0] else outputs.index_select(0, self.active)

    def _per_set(self, per_row: Tensor) -> Tensor:
        """(B,) -> (R,)."""
        return per_row[:, None].expand(-1, self.layout.outputs).reshape(-1) if self.layout.shape else per_row

    def _stratum(self, rows: int, strata: Array | None) -> Tensor | None:
        """Each set's place among the strata, (R,)."""
        if self.stratified != (strata is not None):
            raise ValueError(
                "Expected strata= in both calibrate and this call, or in neither, but got it in "
                f"{'calibrate' if self.stratified else 'this call'} alone."
            )
        if strata is None:
            return None
        known = self.strata
        given = one_per_row(as_integers(strata, "strata"), rows, "strata").to(known.device).contiguous()
        place = torch.searchsorted(known, given)
        return self._per_set(torch.where(known[place.clamp(max=known.shape[0] - 1)] == given, place, known.shape[0]))

    def _group(self, stratum: Tensor | None, labels: Tensor) -> Tensor:
        return labels if stratum is None else stratum[:, None] * self.layout.classes + labels

    def _column(self, rows: int) -> Tensor:
        """Each set's column of the scores, (R,)."""
        return torch.arange(self.columns, device=self.sizes.device).expand(rows, self.columns).reshape(-1)

    def steps(self, rows: int, strata: Array | None, u: Array | None, generator: torch.Generator | None) -> Steps:
        """What decides the sets of a batch. All that differs from row to row enters here."""
        cell, deficit = self._stratum(rows, strata), self.deficit
        if self.by_class:
            cell = self._group(cell, torch.arange(self.layout.classes, device=deficit.device)[None])
        elif self.columns > 1:
            cell = self._column(rows) if cell is None else cell * self.columns + self._column(rows)
        deficit = deficit if cell is None else deficit[:, cell]
        if self.randomized:
            u = None if u is None else read_uniform(u, rows, deficit.device)
            u = self._per_set(fixed_point_u(u, rows, deficit.device, generator))
            slope = self.slope if cell is None else self.slope[:, cell]
            deficit = (slope * (u[:, None] if self.by_class else u)).bitwise_right_shift_(BITS).add_(deficit)
        return Steps(deficit, cell, self.thresholds, self.outer_thresholds, self.gains)

    def ranks(self, known: Tensor, scores: Tensor, y: Tensor, rows: int, strata: Array | None) -> tuple[Tensor, Tensor]:
        """The ranks of the scores (K, R, G) of candidates `y` among the `known` ones, and their groups."""
        stratum, columns = self._stratum(rows, strata), self.columns
        group = self.sizes.new_zeros(1, 1) if stratum is None else stratum[:, None]
        group = self._group(stratum, y) if self.by_class else group
        sizes = self.sizes[:, group]
        if len(self.counts[0]) == columns == 1:
            runs = known[:, 0].to(scores.dtype).split([per_group[0] for per_group in self.counts])
            below = torch.stack([torch.searchsorted(run, scores[k].contiguous()) for k, run in enumerate(runs)])
        else:
            start = self.starts[:, group] * columns + (self._column(rows)[:, None] if columns > 1 else 0)
            below = count_below(known.flatten(), scores, start, sizes, columns, self.longest_run)
        return sizes + 1 - below, group

    def look_up(self, table: Tensor, ranks: Ranks) -> Tensor:
        """`e` or `log_e` at these ranks, (K, R, G)."""
        return table[self.e_offsets[:, ranks.group] + ranks.rank]

    def active_e_values(self, ranks: Ranks) -> Tensor:
        e = self.look_up(self.e, ranks).to(ranks.dtype).masked_fill(ranks.unknown, torch.nan)
        return e.index_select(0, self.active)


def _e_value_tables(tariffs: list[Tariff], tariff_of: Array, dtype: torch.dtype) -> dict[str, Tensor]:
    tables = {id(table): table for tariff in tariffs for table in tariff.e_tables}
    if not tables:
        return {}
    offset = dict(zip(tables, accumulate((len(table.e) for table in tables.values()), initial=-1), strict=False))
    offsets = np.array([[offset[id(table)] for table in tariff.e_tables] for tariff in tariffs])[tariff_of].T
    e, log_e = (
        torch.cat([torch.from_numpy(part).to(dtype) for part in parts]) for parts in zip(*tables.values(), strict=True)
    )
    return {"e": e, "log_e": log_e, "e_offsets": torch.from_numpy(offsets)}
