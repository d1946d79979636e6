"""A calibration on the device. It gives a batch its steps and its ranks, without reading a value back."""

from dataclasses import replace
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..._storage.versions import too_new
from ..arrays import Array
from ..device import fixed_point_product, fixed_point_u, is_exported
from ..inputs import Shape, as_integers, one_per_sample, read_fixed_u
from ..rules.merges import Draw, EValueRule, PenaltyTable, Rule
from ..rules.ranks import count_below, samples_for_level
from ..rules.steps import Steps, as_one_step, pack, past_ranks, whole_space
from ..sets.quorum import Quorum
from ..tasks.task import Batch, Layout, Noise, Task, of_drawn_members
from .draws import MemberDraws
from .macro import macro_runs
from .migrations import SCORE_VERSION
from .repeatable import GOLDEN, signature, uniform
from .residuals import ResidualTables
from .runs import SortedScores
from .shift import RowWeights
from .state import WHAT, Calibration


class Ranks(NamedTuple):
    """Candidates' ranks among each member's scores."""

    rank: Tensor  # (K, R, G)
    run: Tensor  # the candidate's place in `Tables.sizes`; it broadcasts to (R, G)
    unknown: Tensor  # (K, R, G): the score is NaN, or the candidate is missing
    shape: Shape  # of one result per candidate
    dtype: torch.dtype
    listed: bool  # the members came as a list
    weighted: Tensor | None = None  # (K, R, G): with sample weights, the p-values. `rank` is then 1 or the last

    def per_member(self, values: Tensor) -> Tensor:
        values = values.to(self.dtype).masked_fill(self.unknown, torch.nan).permute(1, 2, 0)
        return values.reshape(*self.shape, values.shape[-1]) if self.listed else values.reshape(self.shape)


class Tables(nn.Module):
    """Plain attributes are for the host, and buffers for the device. None is stored: they follow from the scores."""

    row_weights: RowWeights | None
    residuals: ResidualTables | None  # for distributions
    draws: MemberDraws | None
    class_thresholds: Tensor  # for the mean over classes: what candidates are ranked among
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
    sizes: Tensor  # (K, groups), or with missing targets (K, groups * outputs): the largest rank, less 1
    starts: Tensor  # (K, groups): the first row of each run of scores
    e: Tensor  # for a rule that merges e-values: all tables by rank, one after another
    log_e: Tensor
    e_offsets: Tensor  # like `sizes`: added to a rank, its place in them

    def __init__(self, calibration: Calibration, task: Task, rule: Rule, alpha: Fraction, joint: bool) -> None:
        super().__init__()
        if calibration.score_version > SCORE_VERSION:
            raise too_new(WHAT, "uses a newer way of computing scores")
        runs = calibration.runs
        weights = calibration.weights
        self.row_weights = None
        if calibration.score_weights is not None and calibration.weight_unit and isinstance(rule, EValueRule):
            self.row_weights = RowWeights(runs, calibration.score_weights, calibration.weight_unit, alpha)
            # Each member has one step. Its gain is that of any run that is long enough, and each sample places it.
            rule = replace(rule, calibrator="aon")
            rows = samples_for_level(alpha)
            runs = SortedScores(runs.keys.new_zeros(rows * len(weights), 1), [[rows]] * len(weights), None, 1)
        if task.is_macro and isinstance(rule, EValueRule):
            rule = replace(rule, calibrator="aon")  # each member has one threshold per class, and gives a vote
            runs = macro_runs(runs, task, calibration.layout.classes, alpha)
            self.register_buffer("class_thresholds", runs.keys, persistent=False)
        self.residuals = ResidualTables(calibration) if task.signed else None
        draws_member = isinstance(rule, Draw) and rule.is_randomized(len(weights))
        self.draws = MemberDraws(runs, weights, task, alpha) if draws_member else None
        scores = runs.keys
        sizes = runs.sizes()
        starts = runs.starts()
        self.task = task.at_score_version(calibration.score_version)
        self.joint = joint
        self.layout = calibration.layout
        self.counts = calibration.counts
        self.columns = calibration.scores.shape[1]
        self.members = len(sizes) - len(calibration.blends)
        self.longest_run = int(sizes.max())
        self.stratified = calibration.strata is not None
        self.by_class = task.class_conditional
        self.resolution = runs.resolution
        self.sized_by_output = sizes.shape[2] > 1
        self.phases = calibration.phases
        self.period = calibration.period
        active = self.active_members = [k for k, weight in enumerate(weights) if weight > 0]

        # Cells whose members have the same sizes share their table. With pooling, the candidate's own sample takes the
        # first `resolution` ranks.
        distinct, table_of = runs.distinct_sizes()
        hidden = runs.resolution - 1
        with_hidden = rule.penalty_tables((distinct + hidden).tolist(), weights, alpha)
        penalty_tables = [past_ranks(table, hidden) for table in with_hidden]
        self.randomized = any(limit.slope for penalty_table in penalty_tables for limit in penalty_table.limits)
        self.closed_form = len(active) == 1 and not self.randomized
        used = [t if size[active].any() else whole_space(t) for t, size in zip(penalty_tables, distinct, strict=True)]
        if self.closed_form:
            used = list(map(as_one_step, used))
        steps, slope = pack(rule.thresholds(scores, self.counts, alpha), starts[active], used, table_of)
        thresholds = steps.thresholds.masked_fill(steps.gains == 0, torch.inf) if self.closed_form else steps.thresholds
        self.bounded = bool((steps.deficit + slope.clamp(max=0) >= 0).any(dim=0).all())

        steps = steps._replace(thresholds=thresholds, outer_thresholds=task.outer_thresholds(thresholds))
        quorum = None if self.closed_form or self.layout.classes or self.row_weights else Quorum(steps)
        self.quorum = quorum if quorum and quorum.is_worthwhile else None

        tables = {name: table for name, table in steps._asdict().items() if name != "cell"} | {"slope": slope}
        tables["member_weights"] = scores.new_tensor(weights)
        tables["active_weights"] = tables["member_weights"][active, None]
        tables["blends"] = scores.new_tensor(calibration.blends).view(len(calibration.blends), self.members)
        indices = {"active": active, "strata": calibration.strata or [], "starts": starts}
        indices["sizes"] = sizes.reshape(len(sizes), -1) + hidden
        tables |= {name: torch.tensor(value, dtype=torch.int64, device="cpu") for name, value in indices.items()}
        for name, table in (tables | _e_value_tables(penalty_tables, table_of.reshape(-1), scores.dtype)).items():
            self.register_buffer(name, table.contiguous(), persistent=False)

    def batch(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Batch:
        facts = (self.closed_form, self.bounded, self.quorum)
        return Batch(members, layout, dtype, self.active_outputs, self.active_weights, *facts)

    def with_blends(self, outputs: Tensor) -> Tensor:
        if len(self.counts) == self.members:
            return outputs
        return torch.cat([outputs, self.task.blended(outputs, self.blends)])

    def active_outputs(self, outputs: Tensor) -> Tensor:
        if self.active_members[-1] >= self.members:
            outputs = self.with_blends(outputs)
        return outputs if len(self.active_members) == outputs.shape[0] else outputs.index_select(0, self.active)

    def _stratum(self, batch: Batch, strata: Array | None) -> Tensor | None:
        """Each set's place among the strata, (R,)."""
        if self.stratified != (strata is not None):
            raise ValueError(
                "Expected strata= in both calibrate and this call, or in neither, but got it only in "
                f"{'calibrate' if self.stratified else 'this call'}."
            )
        if strata is None:
            return None
        known = self.strata
        count = self.strata.shape[0]
        given = one_per_sample(as_integers(strata, "strata"), _rows(batch), "strata").to(known.device).contiguous()
        place = count_below(known, given, 0, count, 1, count) if is_exported() else torch.searchsorted(known, given)
        return _per_set(batch, torch.where(known[place.clamp(max=count - 1)] == given, place, count))

    def _group(self, stratum: Tensor | None, labels: Tensor) -> Tensor:
        return labels if stratum is None else stratum[:, None] * self.layout.classes + labels

    def _column(self, batch: Batch) -> Tensor:
        """Each set's column of the scores, (R,)."""
        return torch.arange(self.columns, device=self.sizes.device).expand(_rows(batch), self.columns).reshape(-1)

    def _derived(self, batch: Batch, which: int) -> Tensor:
        """For each set of a repeatable calibration, U or the score's noise."""
        assert self.phases is not None
        assert self.period is not None
        if batch.drawn is None:
            batch = self.batch(batch.members, batch.layout, batch.dtype)  # online thresholds have averaged them
        g = signature(self.task, self.task.active_outputs(batch), batch.weights, batch.layout.outputs, self.joint)
        return uniform(g, self.phases[which], self.period / GOLDEN**which)

    def noise(self, batch: Batch, generator: torch.Generator | None) -> Noise:
        return self._derived(batch, 1) if self.phases and getattr(self.task.score, "randomized", False) else generator

    def cells(self, batch: Batch, strata: Array | None) -> Tensor | None:
        """As `Steps.cell`."""
        cell = self._stratum(batch, strata)
        if self.by_class:
            return self._group(cell, torch.arange(self.layout.classes, device=self.sizes.device)[None])
        if self.columns > 1:
            return self._column(batch) if cell is None else cell * self.columns + self._column(batch)
        return cell

    def _new_sample_weights(self, batch: Batch, row_weights: Array | None) -> Tensor | None:
        """Each set's, (R,)."""
        if (self.row_weights is None) != (row_weights is None):
            raise ValueError(
                "Expected row_weights= in both calibrate and this call, or in neither, but got it only in "
                f"{'this call' if self.row_weights is None else 'calibrate'}."
            )
        if self.row_weights is None:
            return None
        return _per_set(batch, self.row_weights.in_units(row_weights, _rows(batch)))

    def steps(
        self,
        batch: Batch,
        strata: Array | None,
        u: Array | None,
        generator: torch.Generator | None,
        row_weights: Array | None,
    ) -> tuple[Batch, Steps]:
        """What decides the sets of a batch, and the batch with its drawn members."""
        cell = self.cells(batch, strata)
        new_weights = self._new_sample_weights(batch, row_weights)
        if self.draws is not None:
            u = self.uniforms(batch, u, generator)
            batch = self._with_drawn(batch, self.draws.members_for(u))
        if new_weights is None or self.row_weights is None:
            return batch, self._steps(batch, cell, u, generator)
        if cell is None:
            cell = torch.zeros_like(new_weights)
        if self.by_class:
            new_weights = new_weights[:, None]
        found = self.row_weights.thresholds(cell // self.columns, cell % self.columns, new_weights)
        found = found.index_select(0, self.active)
        if batch.drawn is None:
            deficit = self._steps(batch, None, u, generator).deficit
            gains = self.gains
        else:  # weighted p-values are no ranks, so there is none to round
            found = of_drawn_members(found, batch.drawn)
            deficit = self.deficit.new_zeros(1, 1)
            gains = self.gains.new_ones(1, 1, 1)
        thresholds = found.flatten(1)[:, None]
        cell = torch.arange(thresholds.shape[2], device=new_weights.device).view(found.shape[1:])
        outer = self.task.outer_thresholds(thresholds)
        if self.by_class:
            deficit = deficit[..., None]
        return batch, Steps(deficit, cell, thresholds, outer, gains.expand_as(thresholds))

    def _with_drawn(self, batch: Batch, drawn: Tensor) -> Batch:
        assert self.draws is not None
        return batch._replace(
            drawn=drawn,
            weights=torch.ones_like(batch.weights[:1]),
            closed_form=not self.draws.can_keep_nothing or self.row_weights is not None,
            bounded=False,
            quorum=None,
        )

    def uniforms(self, batch: Batch, u: Array | None, generator: torch.Generator | None) -> Tensor:
        """Each set's U in fixed point, (R,): the caller's, that of a repeatable calibration, or a draw."""
        rows = _rows(batch)
        device = self.deficit.device
        if u is None and self.phases:
            return fixed_point_u(self._derived(batch, 0), rows, device, None)
        return _per_set(batch, read_fixed_u(u, rows, device, generator))

    def _steps(self, batch: Batch, cell: Tensor | None, u: Array | None, generator: torch.Generator | None) -> Steps:
        if self.draws is not None and batch.drawn is not None:
            assert isinstance(u, Tensor)  # in fixed point already
            return self.draws.steps(u, batch.drawn, cell)
        deficit = self.deficit if cell is None else self.deficit[:, cell]
        if self.randomized:
            u = self.uniforms(batch, u, generator)
            slope = self.slope if cell is None else self.slope[:, cell]
            deficit = fixed_point_product(slope, u[:, None] if self.by_class and cell is not None else u).add_(deficit)
        return Steps(deficit, cell, self.thresholds, self.outer_thresholds, self.gains)

    def ranks(
        self, known: Tensor, scores: Tensor, y: Tensor, batch: Batch, strata: Array | None, row_weights: Array | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """For scores (K, R, G) of candidates `y`: their ranks among the `known` ones, runs, and weighted p-values."""
        stratum = self._stratum(batch, strata)
        columns = self.columns
        if self.task.is_macro:
            known = self.class_thresholds
        group = self.sizes.new_zeros(1, 1) if stratum is None else stratum[:, None]
        if self.by_class:
            group = self._group(stratum, y)
        column = self._column(batch)[:, None] if columns > 1 else 0
        if (new_weights := self._new_sample_weights(batch, row_weights)) is not None and self.row_weights is not None:
            p, rejected = self.row_weights.p_values(scores, group, group * 0 + column, new_weights[:, None])
            return torch.where(rejected, 1, self.sizes[:, :, None] + 1), self.sizes.new_zeros(1, 1), p
        run = group * columns + column if self.sized_by_output else group
        sizes = self.sizes[:, run]
        if len(self.counts[0]) == columns == 1 and not is_exported():
            runs = known[:, 0].to(scores.dtype).split([per_group[0] for per_group in self.counts])
            below = torch.stack([torch.searchsorted(run, scores[k].contiguous()) for k, run in enumerate(runs)])
        else:
            start = self.starts[:, group] * columns + column
            stored = sizes - (self.resolution - 1)
            below = count_below(known.flatten(), scores, start, stored, columns, self.longest_run)
        return sizes + 1 - below, run, None

    def look_up(self, table: Tensor, ranks: Ranks) -> Tensor:
        """`e` or `log_e` at these ranks, (K, R, G)."""
        return table[self.e_offsets[:, ranks.run] + ranks.rank]

    def active_e_values(self, ranks: Ranks) -> Tensor:
        e = self.look_up(self.e, ranks).to(ranks.dtype).masked_fill(ranks.unknown, torch.nan)
        return e.index_select(0, self.active)


def _rows(batch: Batch) -> int:
    return batch.members[0].shape[0]


def _per_set(batch: Batch, per_row: Tensor) -> Tensor:
    """(B,) -> (R,)."""
    return per_row[:, None].expand(-1, batch.layout.outputs).reshape(-1) if batch.layout.shape else per_row


def _e_value_tables(penalty_tables: list[PenaltyTable], table_of: Array, dtype: torch.dtype) -> dict[str, Tensor]:
    tables = {id(table): table for penalty_table in penalty_tables for table in penalty_table.e_tables}
    if not tables:
        return {}
    offset = dict(zip(tables, accumulate((len(table.e) for table in tables.values()), initial=-1), strict=False))
    by_table = np.array([[offset[id(table)] for table in penalty_table.e_tables] for penalty_table in penalty_tables])
    offsets = by_table[table_of].T
    e = torch.cat([torch.from_numpy(table.e).to(dtype) for table in tables.values()])
    log_e = torch.cat([torch.from_numpy(table.log_e).to(dtype) for table in tables.values()])
    return {"e": e, "log_e": log_e, "e_offsets": torch.from_numpy(offsets)}
