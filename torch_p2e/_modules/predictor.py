"""The module that every method shares: calibrate, predict sets, give p-values, store its state."""

import copy
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from .._alerts import warn
from .._calibration import state as _state
from .._calibration.lookup import Lookup, Ranks
from .._calibration.rows import Calibration, on_host, read_rows, score_rows, sort_into_groups
from .._calibration.tables import Plan, make_plan, small_groups
from .._calibration.tuning import Choice, Pool
from .._inputs import (
    Array,
    align_candidates,
    as_members,
    as_tensor,
    is_member_list,
    working_dtype,
)
from .._levels import exact_alpha, rows_for_level
from .._random import threshold_ticks
from .._rules.ranks import rank_to_p
from .._rules.steps import GroupSteps, Steps, deficit_at
from .._sets.interval_set import IntervalSet
from .._tasks.task import Layout, Query, Task


class ConformalPredictor(nn.Module):
    """The base of `ConformalRegressor`, `ConformalClassifier` and the baselines; not for direct use.

    In every method a tensor is one model's output, and a list or tuple of tensors is K members' outputs.
    """

    scores: Tensor
    _OPTIONS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, alpha: float, task: Task, joint: bool | Literal["max"] = False) -> None:
        super().__init__()
        if joint not in (False, True, "max"):
            raise ValueError(f"Expected joint to be False, True or 'max', but got {joint!r}.")
        self._alpha, self._task, self._joint = exact_alpha(alpha), task, joint
        self._plan: Plan | None = None
        self._install(None, torch.empty(0).device)

    @property
    def alpha(self) -> float:
        """The miscoverage level. Use `with_alpha` for another."""
        return float(self._alpha)

    @property
    def is_calibrated(self) -> bool:
        return self._plan is not None

    @property
    def member_weights(self) -> Tensor:
        """The members' weights, which sum to 1, followed by those of the blends if there are any."""
        self._require_plan()
        return self._table("weights").clone()

    @property
    def calibration_sizes(self) -> list[int]:
        """How many scores each member, and then each blend, holds."""
        return [sum(counts) for counts in self._require_plan().counts]

    def calibrate(
        self,
        preds: Array,
        target: Array,
        *,
        mask: Array | None = None,
        strata: Array | None = None,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Replace the calibration by one on these rows, which no member may have trained on.

        Args:
            preds: One model's outputs, or a list with each member's.
            target: One tensor for all members, or a list with one each.
            mask: Per member, a bool for each row: whether the member may use it.
            strata: An integer per row (a list of tensors if `target` is a list). Coverage then holds within each.
            generator: For the tuning split, which otherwise is fixed, and for randomised scores.
        """
        members = as_members(preds, "preds")
        self._check_members(len(members), shared_rows=not is_member_list(target))
        tunes = self._tunes(len(members))
        with on_host():
            rows, layout = read_rows(self._task, members, target, mask, strata, pooled=tunes)
            choice = None
            if tunes:
                pool = Pool(self._task, rows, self._joint == "max", generator or torch.Generator().manual_seed(0))
                choice = self._tune(pool, self._level(layout))
            if choice is None:
                choice = Choice(self._fixed_weights(len(members)), [], [part.take(part.usable) for part in rows])
            scores = [score_rows(self._task, part, self._joint == "max", generator) for part in choice.rows]
            grouped = sort_into_groups(self._task, layout, choice.rows, scores)
        self._install(Calibration(*grouped, choice.weights, choice.blends, layout), members[0].device, warns=True)
        return self

    def forward(
        self,
        preds: Array,
        u: Array | None = None,
        generator: torch.Generator | None = None,
        *,
        strata: Array | None = None,
    ) -> IntervalSet | Tensor:
        """Prediction sets: an `IntervalSet`, or for classes a bool tensor (B, C).

        A randomised rule takes one U in (0, 1] per row: `u` if given, or else a draw from `generator` or from
        torch's global stream. Other rules ignore `u`. U must not depend on the data, nor be one value for ever.
        """
        plan, members, dtype = self._read_preds(preds)
        rows, device, layout = members[0].shape[0], members[0].device, plan.layout
        steps = Steps(*[self._table(name) for name in Steps._fields])
        labels = torch.arange(layout.classes, device=device)[None] if self._task.class_conditional else None
        lookup = self._lookup()
        cell = lookup.cell(lookup.group(rows, strata, labels), rows)
        deficit = steps.deficit[..., None] if cell is None else steps.deficit[:, cell]
        if plan.randomized:
            ticks = threshold_ticks(u, rows, device, generator)
            slope = steps.slope[..., None] if cell is None else steps.slope[:, cell]
            deficit = deficit_at(deficit, slope, lookup.per_set(ticks))
        return self._task.sets(
            Query(
                members=members,
                layout=layout,
                select=lookup.active_outputs,
                weights=self._table("active_weights"),
                steps=steps,
                reach=self._table("reach"),
                cell=cell,
                deficit=deficit,
                dtype=dtype,
                generator=generator,
                single_threshold=plan.single_threshold,
                bounded=plan.bounded,
            )
        )

    def p_values(
        self, preds: Array, y: Array, *, strata: Array | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Conformal p-values of candidates `y`, (B,) or (B, G). A list of members adds a last axis K."""
        ranks = self._ranks(preds, y, strata, generator)
        return ranks.per_member(rank_to_p(ranks.rank, self._table("sizes")[:, ranks.group] + 1, ranks.dtype))

    def with_alpha(self, alpha: float) -> Self:
        """A copy at another level, with the same scores and weights and no pass over data."""
        level = exact_alpha(alpha)
        with on_host():
            other = copy.deepcopy(self)
            other._alpha = level
            other._install(_state.decode(self.state_dict())[1], self.scores.device, warns=True)
        return other

    # What a method defines.

    def _tabulate(self, calibration: Calibration) -> tuple[list[GroupSteps], dict[str, Tensor]]:
        """Each group's steps, for the active members; and any further tables to keep on the device."""
        raise NotImplementedError("Use ConformalRegressor, ConformalClassifier or one of the baselines.")

    def _tunes(self, members: int) -> bool:
        return False

    def _tune(self, pool: Pool, alpha: Fraction) -> Choice | None:
        raise NotImplementedError

    def _fixed_weights(self, members: int) -> list[float]:
        return [1 / members] * members

    def _needs_exchangeable_members(self) -> bool:
        return False

    def _rows_needed(self, members: int, alpha: Fraction) -> int:
        """The fewest scores with which a member can help to bound a set."""
        return rows_for_level(alpha)

    def _check_members(self, members: int, *, shared_rows: bool) -> None:
        if self._tunes(members) and not shared_rows:
            raise ValueError(
                "Expected one target for all members, because tuning compares them on the same rows, but got "
                "one each. Pass one pool of rows, and mask= to say which of them each member may use."
            )

    def _config(self, calibration: Calibration | None) -> dict[str, Any]:
        options = {name: getattr(self, f"_{name}") for name in self._OPTIONS}
        kind = next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("torch_p2e."))
        return {"kind": kind, "alpha": self.alpha, **self._task.settings(), **options, "joint": self._joint}

    # From a calibration to tables on the device.

    def _level(self, layout: Layout) -> Fraction:
        """The level of one output's set."""
        return self._alpha / layout.outputs if self._joint and self._joint != "max" else self._alpha

    def _prepare(self, calibration: Calibration) -> tuple[Plan, dict[str, Tensor]]:
        sizes = [sum(counts) for counts in calibration.counts]
        if self._needs_exchangeable_members() and len(set(sizes)) > 1:
            raise ValueError(
                f"Expected members of equal size for an exchangeable rule, but got sizes {sizes}. "
                "Trim them to one size, or use the mean rule, which takes any sizes."
            )
        groups, further = self._tabulate(calibration)
        plan, tables = make_plan(calibration, groups)
        return plan, tables | further | {"reach": self._task.reach(tables["thresholds"])}

    def _install(self, calibration: Calibration | None, device: torch.device, *, warns: bool = False) -> None:
        """Work everything out first and assign last, so that a refusal leaves the module as it was."""
        with on_host():
            plan, tables = (None, {}) if calibration is None else self._prepare(calibration)
            stored = {k: v.to(device) for k, v in _state.encode(self._config(calibration), calibration).items()}
            tables = {f"_table_{name}": table.contiguous().to(device) for name, table in tables.items()}
        if warns and plan is not None and calibration is not None:
            self._warn_of_small_groups(plan, calibration.strata)
        self._buffers.clear()
        for name, tensor in (stored | tables).items():
            self.register_buffer(name, tensor, persistent=name in stored)
        self._plan = plan

    def _warn_of_small_groups(self, plan: Plan, strata: list[int] | None) -> None:
        needed = self._rows_needed(plan.members, self._level(plan.layout))
        short = small_groups(plan, strata, self._task.class_conditional, needed)
        if short:
            more = f", and {len(short) - 5} more fall short" if len(short) > 5 else ""
            joint = ", or use joint='max'" if self._level(plan.layout) != self._alpha else ""
            warn(
                f"At least {needed} rows are needed for alpha={self.alpha}, but {', '.join(short[:5])}{more}. "
                f"The sets that rest on them can be the whole space. Add rows or raise alpha{joint}."
            )

    # Reading a batch.

    def _require_plan(self) -> Plan:
        if self._plan is None:
            raise ValueError(
                f"Expected a calibrated {type(self).__name__}, but it is not. "
                "Call calibrate(preds, target) on held-out rows, or load a calibrated state, first."
            )
        return self._plan

    def _table(self, name: str) -> Tensor:
        table = self._buffers[f"_table_{name}"]  # `getattr` on a module is slow enough to show in small batches
        assert table is not None
        return table

    def _read_preds(self, preds: Array) -> tuple[Plan, list[Tensor], torch.dtype]:
        plan, members, scores = self._require_plan(), as_members(preds, "preds"), self.scores
        if len(members) != plan.members:
            raise ValueError(
                f"Expected preds of {plan.members} member(s), as in calibration, but got {len(members)}. "
                "A tensor is one member; pass several as a list."
            )
        layout = self._task.common_layout(members)
        if layout != plan.layout:
            classes = f" and {plan.layout.classes} classes" if plan.layout.classes else ""
            raise ValueError(
                f"Expected preds with outputs of shape {plan.layout.shape} per row{classes}, as in calibration, "
                f"but got preds of shape {tuple(members[0].shape)}. {self._task.shape_advice()}"
            )
        if members[0].device != scores.device:
            raise ValueError(
                f"Expected preds on {scores.device}, where the calibration is, but got them on "
                f"{members[0].device}. Move the module with .to(device)."
            )
        return plan, members, working_dtype(scores.dtype, *[member.dtype for member in members])

    def _lookup(self) -> Lookup:
        return Lookup(self._require_plan(), self.scores, self._table)

    def _ranks(self, preds: Array, y: Array, strata: Array | None, generator: torch.Generator | None) -> Ranks:
        plan, members, dtype = self._read_preds(preds)
        rows, lookup = members[0].shape[0], self._lookup()
        y = self._task.read_candidates(as_tensor(y, "y"), plan.layout, dtype, "y").to(members[0].device)
        y, shape = align_candidates(y, (rows, *plan.layout.shape), "y")
        outputs = lookup.with_blends(self._task.stack(members, plan.layout, dtype))
        scores = self._task.score_candidates(outputs, y, generator)
        rank, group = lookup.rank(scores, lookup.group(rows, strata, y if self._task.class_conditional else None), rows)
        return Ranks(rank, group, scores.isnan(), shape, dtype, is_member_list(preds))

    # nn.Module's own machinery.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow the device and keep the dtype: in half precision a score of 70000 is infinite."""

        def move_only(tensor: Tensor) -> Tensor:
            probe = fn(tensor.new_empty(0))
            moved = fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)
            return moved.clone() if moved.is_inference() else moved

        with torch.inference_mode(False):
            super()._apply(move_only, recurse)  # type: ignore[no-untyped-call]
        return self

    def _read_state(self, state: Mapping[str, Any]) -> Calibration | None:
        config, calibration = _state.decode(state)
        _state.require_same_config(config, self._config(calibration))
        return calibration

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        local_metadata: object,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: Sequence[str],
        error_msgs: Sequence[str],
    ) -> None:
        state = _state.under_prefix(state_dict, prefix)
        if state.keys().isdisjoint(_state.KEYS):
            missing_keys += [prefix + key for key in _state.KEYS]
            return
        with on_host():
            calibration = self._read_state(state)
        self._install(calibration, state["scores"].device if self.scores.is_meta else self.scores.device)

    def extra_repr(self) -> str:
        settings = [f"{name}={value}" for name, value in self._config(None).items() if name != "kind"]
        return ", ".join([*settings, f"sizes={self.calibration_sizes}" if self._plan else "not calibrated"])
