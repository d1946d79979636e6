"""The module that every method shares: calibrate, predict sets, give p-values, store its state."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, Self

import torch
from torch import Tensor, nn

from .. import scores
from .._core.arrays import Array, as_tensor
from .._core.calibration.config import SetConfig
from .._core.calibration.state import KEYS, OPTIONAL_KEYS, Calibration, decode, encode
from .._core.calibration.streaming import can_be_reduced, for_reduced_outputs
from .._core.calibration.tables import Ranks, Tables
from .._core.calibration.weightings import Weighting
from .._core.device import holds_float64, on_host
from .._core.inputs import (
    align_candidates,
    is_member_list,
    read_rounding,
    require_member_count,
    require_same_device,
    working_dtype,
)
from .._core.options import as_choice, as_flag, exact_alpha
from .._core.rules.calibrators import P2ECalibrator
from .._core.rules.merges import EValueRule, Rule
from .._core.rules.ranks import rank_to_p
from .._core.sets.distribution import as_sets
from .._core.sets.interval_set import IntervalSet, covers, misses_per_sample
from .._core.tasks.classification import Classification
from .._core.tasks.task import Batch, Layout, Task
from .._data.batches import Scored, per_sample
from .._data.streaming import reduced_and_joined
from .._storage.old_names import upgraded_module
from .._storage.pickling import PickledByPublicName, PublicName, with_picklable_functions
from ..scores import Score
from .base import ConformalMethod
from .evidence import AuditedPromise, Evidence, evidence_of_sets, promise_of_sets

if TYPE_CHECKING:
    from torchmetrics import Metric


class ConformalPredictor(PickledByPublicName, ConformalMethod):
    """The base of `ConformalRegressor`, `ConformalClassifier` and the baselines; not for direct use.

    In every method a tensor is one model's output, and a list or tuple of tensors is K members' outputs.
    """

    sets_config: SetConfig
    counts_groups_once = False
    _tables: Tables | None

    def __init__(
        self, alpha: float, task: Task, rule: Rule, weighting: Weighting, joint: bool | Literal["max"], repeatable: bool
    ) -> None:
        kind = self._kind().__name__
        choices: tuple[Any, ...] = (False, True, "max")
        joint = as_choice(joint, choices, "joint")
        self.sets_config = SetConfig(
            kind, exact_alpha(alpha), task, rule, weighting, joint, as_flag(repeatable, "repeatable")
        )
        super().__init__()

    @property
    def alpha(self) -> float:
        """The miscoverage level. Use `with_alpha` for another."""
        return float(self.sets_config.alpha)

    @property
    def is_calibrated(self) -> bool:
        """Whether a calibration has been made or loaded."""
        return self._tables is not None

    @property
    def member_weights(self) -> Tensor:
        """The members' weights, which sum to 1, followed by those of the blends if there are any."""
        return tables_of(self).member_weights.clone()

    @property
    def calibration_sizes(self) -> list[int]:
        """The number of calibration samples of each member, and then of each blend. All have a known target."""
        return [sum(counts) // tables_of(self).resolution for counts in tables_of(self).counts]

    def calibrate(
        self,
        preds: Array,
        target: Array,
        *,
        mask: Array | None = None,
        strata: Array | None = None,
        generator: torch.Generator | None = None,
        tuning: tuple[Array, Array] | None = None,
        row_weights: Array | None = None,
        rounding: float = 0.0,
    ) -> Self:
        """Replace the calibration by one on these samples, which no member may have trained on.

        Args:
            preds: One model's outputs, or a list with each member's.
            target: One tensor for all members, or a list with one each.
            mask: Per member, a bool for each sample: whether the member may use it.
            strata: An integer per sample, or a list of tensors if `target` is a list. Coverage then holds within each
                stratum (Mondrian conformal prediction).
            generator: The source of all random draws here. Without it, the tuning split and the sample of pooled
                positions are the same each time, and other draws come from torch's global generator.
            tuning: (preds, target) of other samples, on which tuned weights are chosen, so that all of these are used
                for calibration.
            row_weights: For covariate shift, the density of new inputs over that of these, at each sample's x and up to
                a constant (a list if `target` is one). Every later call then needs its samples' weights too.
            rounding: The relative error by which a model's outputs may differ when it is served, such as 1e-5. Samples
                with equal outputs and equal scores then stay covered. Ensembles and callbacks set it themselves.
        """
        members = self._read_members(preds, generator, target=target, mask=mask, strata=strata, row_weights=row_weights)
        rounding = read_rounding(rounding)
        with on_host():
            calibration = self.sets_config.calibrate(
                members, target, mask, strata, generator, tuning, row_weights, rounding
            )
        self._install(calibration, members[0].device, warns=True)
        return self

    def forward(
        self,
        preds: Array,
        u: Array | None = None,
        generator: torch.Generator | None = None,
        *,
        strata: Array | None = None,
        row_weights: Array | None = None,
    ) -> IntervalSet | Tensor:
        """Prediction sets: an `IntervalSet`, or for classes a bool tensor (B, C).

        Args:
            preds: As in `calibrate`, for new samples.
            u: U in (0, 1], as one number or one per sample, in place of a draw. It must not depend on the data, or
                always have the same value: see docs/randomization.md. Rules that are not randomized ignore it.
            generator: For U, and for the noise of a randomized score, which `u` does not fix. By default they come from
                torch's global generator. With `repeatable=True`, neither is drawn.
            strata: An integer per sample, if `calibrate` had them. An unseen stratum gets the whole space.
            row_weights: A weight per sample, if `calibrate` had them.
        """
        tables, batch = batch_of(self, preds, generator, strata=strata, row_weights=row_weights)
        batch, steps = tables.steps(batch, strata, u, generator, row_weights)
        return tables.task.sets(batch, steps, tables.noise(batch, generator))

    def p_values(
        self,
        preds: Array,
        y: Array,
        *,
        strata: Array | None = None,
        generator: torch.Generator | None = None,
        row_weights: Array | None = None,
    ) -> Tensor:
        """Conformal p-values of candidates `y`, (B,) or (B, G). A list of members adds a last axis K."""
        require_no_macro(self, "p_values")
        ranks = ranks_of(self, preds, y, strata, generator, row_weights)
        if ranks.weighted is not None:
            return ranks.per_member(ranks.weighted)
        return ranks.per_member(rank_to_p(ranks.rank, tables_of(self).sizes[:, ranks.run] + 1, ranks.dtype))

    def with_alpha(self, alpha: float) -> Self:
        """A copy at another level, with the same scores and weights and no pass over data."""
        return self._with_config(replace(self.sets_config, alpha=exact_alpha(alpha)), warns=True)

    def _with_config(self, config: SetConfig, *, warns: bool) -> Self:
        with on_host():
            other = copy.deepcopy(self)
            other.sets_config = replace(config, task=other.sets_config.task)
            other._install(calibration_of(self), self.scores.device, warns=warns)
        return other

    def with_dtype(self, dtype: torch.dtype) -> Self:
        """A copy whose calibration is float32 or float64. Devices such as MPS take only the first."""
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"Expected dtype to be torch.float32 or torch.float64, but got {dtype!r}.")
        with on_host():
            other = copy.deepcopy(self)
            calibration = calibration_of(self)
            other._install(calibration and calibration.in_dtype(dtype), self.scores.device)
        return other

    def _install(self, calibration: Calibration | None, device: torch.device, *, warns: bool = False) -> None:
        """Work everything out first and assign last, so that an error leaves the module as it was."""
        if calibration is not None and calibration.scores.dtype == torch.float64 and not holds_float64(device):
            raise TypeError(
                f"Expected a float32 calibration for {device}, which has no float64, but this one was made from "
                "float64 values, as NumPy's are. Calibrate on float32 preds and targets, or use "
                "with_dtype(torch.float32)."
            )
        with on_host():
            tables = None
            if calibration is not None:
                tables = self.sets_config.tables(calibration).to(device).train(self.training)
            encoded = encode(self.sets_config.config(calibration), calibration)
            stored = {name: tensor.to(device) for name, tensor in encoded.items()}
        if warns and tables is not None and calibration is not None:
            self.sets_config.warn_of_small_groups(tables, calibration)
        self._buffers.clear()
        for name, tensor in stored.items():
            self.register_buffer(name, tensor)
        self.register_module("_tables", tables)

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        """The fewest calibration samples per member for sets that are not the whole space."""
        return self.sets_config.rows_needed(members, layout)

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        self.sets_config.require_sound(output, target, name)

    def can_reduce(self, first: Scored) -> bool:
        overrides_calibrate = type(self).calibrate is not ConformalPredictor.calibrate  # it expects whole outputs
        return not overrides_calibrate and can_be_reduced(self.sets_config, first.outputs)

    def reduced(self, first: Scored, others: Iterable[Scored], rounding: float) -> Scored:
        return reduced_and_joined(first, others, self.sets_config, rounding)

    def calibrate_reduced(self, scored: list[Scored], **options: Any) -> None:
        """The sample of whole outputs gives the warnings about them."""
        outputs = [output for part in scored for output in part.outputs]
        target, strata, weights = (per_sample(scored, field) for field in ("target", "strata", "weights"))
        sample = scored[0].whole
        rounding = options["rounding"]
        tuning = options.get("tuning")
        if tuning is not None:
            reduced = self.reduced(Scored(tuning[0], tuning[1], None), (), rounding)
            tuning = (reduced.outputs, reduced.target)
            sample = Scored.join([reduced.whole, sample], None)
        config = for_reduced_outputs(self.sets_config, sample.outputs)
        with on_host():
            calibration = config.calibrate(
                outputs, target, options.get("mask"), strata, options.get("generator"), tuning, weights, rounding
            )
            for part in scored:
                self.sets_config.inspect(part.whole.outputs, part.whole.target)
        self._install(calibration, outputs[0].device, warns=True)

    def note_group_sizes(self, sizes: list[list[int]]) -> None:
        calibration = calibration_of(self)
        assert calibration is not None
        are_equal = len(set(chain.from_iterable(sizes))) == 1
        grouped = replace(calibration, group_counts=list(map(len, sizes)), has_equal_groups=are_equal)
        self._install(grouped, self.scores.device)

    def made_repeatable(self) -> nn.Module:
        return variant_of(self, repeatable=True)

    def audited_promise(self) -> AuditedPromise:
        return promise_of_sets(self.sets_config, tables_of(self))

    def audit_evidence(self, scored: Scored, results: Any, generator: torch.Generator) -> Evidence:
        ranks = ranks_of(self, scored.outputs, scored.target, scored.strata, generator)
        covered = covers(as_sets(results), scored.target, self.sets_config.task.missing(scored.target))
        return evidence_of_sets(self.sets_config, tables_of(self), ranks, covered.reshape(len(scored.target), -1))

    def misses(self, results: Any, target: Tensor) -> Tensor:
        """The fraction of each sample's known targets that its sets miss; with `joint`, whether they miss any."""
        missing = self.sets_config.task.missing(target)
        covered = covers(as_sets(results), target, missing)
        fractions = misses_per_sample(covered, missing.to(covered.device))
        return fractions.ceil() if self.sets_config.joint else fractions

    def new_metrics(self) -> dict[str, "Metric"]:
        from .. import metrics  # torchmetrics is slow to import

        task = self.sets_config.task
        options: dict[str, Any] = {"ignore_index": task.ignore_index}
        by_name: dict[str, Metric] = {"coverage": metrics.Coverage(per_row=task.averaging, **options)}
        if self.sets_config.joint:
            by_name["joint_coverage"] = metrics.Coverage(joint=True, **options)
        if task.is_macro:
            classes = tables_of(self).layout.classes
            by_name["macro_coverage"] = metrics.Coverage(average="macro", num_classes=classes, **options)
        if tables_of(self).layout.classes:
            by_name["set_size"] = metrics.SetSize(known_only=True, **options)
        else:
            by_name["length"] = metrics.IntervalLength(known_only=True, **options)
        by_name["empty_rate"] = metrics.EmptyRate(known_only=True, **options)
        return by_name

    def sample_values(self, results: Any, target: Tensor) -> dict[str, Tensor]:
        return {}

    def stored_config(self) -> dict[str, Any]:
        return self.sets_config.config()

    @classmethod
    def from_stored_config(cls, config: dict[str, Any]) -> ConformalMethod:
        score = config["score"]
        if "values" in score or score["name"] not in scores.__all__ or "custom" in config.get("calibrator", ""):
            raise ValueError(
                f"Expected conformal=, configured like the saved {cls.__name__}, since it has a score or calibrator "
                "of your own."
            )
        return cls(**config | {"score": getattr(scores, score["name"])(**score["settings"])})

    def read_state(self, state: Mapping[str, Any]) -> Calibration | None:
        return self.sets_config.read(dict(state))

    def __getstate__(self) -> dict[str, Any]:
        """The stored state names the options. Beside it go those that it cannot hold, and the user's attributes."""
        task = self.sets_config.task
        rule = self.sets_config.rule
        options: dict[str, Any] = {"score": task.score}
        if isinstance(rule, EValueRule):
            options["calibrator"] = _by_public_name(rule.calibrator)
        if isinstance(task, Classification) and not task.assumes_class_dim:
            options["class_dim"] = task.class_dim
        attributes: dict[str, Any] = nn.Module.__getstate__(self)
        for name in ("sets_config", "_buffers", "_non_persistent_buffers_set"):
            del attributes[name]
        attributes["_modules"] = {name: module for name, module in self._modules.items() if name != "_tables"}
        return {"state": dict(self._buffers), "options": with_picklable_functions(options), "attributes": attributes}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "_buffers" in pickled:
            pickled = upgraded_module(pickled)
        state = pickled["state"]
        with on_host():
            config, calibration = decode({key: state[key] for key in (*KEYS, *OPTIONAL_KEYS) if key in state})
        kind = self._kind()
        options = {name: value for name, value in config.items() if name != "kind"} | pickled["options"]
        super().__setstate__(vars(kind(**options)) | pickled["attributes"])
        self._install(calibration, state["scores"].device)
        for name in state.keys() - {*KEYS, *OPTIONAL_KEYS}:  # a subclass's own
            self.register_buffer(name, state[name])

    def _shown_settings(self) -> dict[str, Any]:
        config = self.stored_config() | {"score": self.sets_config.task.score}
        del config["kind"]
        return config

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"  # without the tables, which are no layer


def _by_public_name(calibrator: Any) -> Any:
    if isinstance(calibrator, partial):
        return partial(_by_public_name(calibrator.func), *calibrator.args, **calibrator.keywords)
    return PublicName("torch_p2e:P2ECalibrator") if calibrator is P2ECalibrator else calibrator


def variant_of(
    module: ConformalPredictor, *, score: Score | None = None, repeatable: bool = False
) -> ConformalPredictor:
    """An uncalibrated copy with another score of the same range, or with repeatable sets."""
    other = copy.deepcopy(module)
    other.sets_config.task.score = score or other.sets_config.task.score
    other.sets_config = replace(other.sets_config, repeatable=repeatable or other.sets_config.repeatable)
    other._install(None, other.scores.device)
    return other


def require_no_macro(module: ConformalPredictor, use: str) -> None:
    if module.sets_config.task.is_macro:
        raise ValueError(
            f"Expected no class_conditional='macro' for {use}, since its guarantee is for the mean over classes, and "
            "not for a new sample. Use class_conditional=True or False."
        )


def tables_of(module: ConformalPredictor) -> Tables:
    tables = module._tables
    if tables is None:
        module.require_calibrated()
    assert tables is not None
    return tables


def calibration_of(module: ConformalPredictor) -> Calibration | None:
    """Read back from the module's buffers."""
    return decode(module.state_dict())[1]


def ranks_of(
    module: ConformalPredictor,
    preds: Array,
    y: Array,
    strata: Array | None,
    generator: torch.Generator | None,
    row_weights: Array | None = None,
) -> Ranks:
    tables, batch = batch_of(module, preds, generator, y=y, strata=strata, row_weights=row_weights)
    task = tables.task
    known = getattr(module, "order_keys", module.scores)
    rows = batch.members[0].shape[0]
    layout = batch.layout
    y, shape = align_candidates(as_tensor(y, "y"), (rows, *layout.shape), "y")
    missing = task.missing(y)
    device = batch.members[0].device
    y = task.read_candidates(y, layout, batch.dtype, "y").to(device)
    outputs = tables.with_blends(task.stack(batch.members, layout, batch.dtype))
    scores = task.score_candidates(outputs, y, tables.noise(batch, generator))
    rank, run, p = tables.ranks(known, scores, y, batch, strata, row_weights)
    if task.signed:  # twice the nearer tail's
        size = tables.sizes[:, run] + 1
        above = scores.nextafter(scores.new_full((), torch.inf))
        from_below = size + 1 - tables.ranks(known, above, y, batch, strata, None)[0]
        rank = (2 * rank.minimum(from_below)).minimum(size)
    return Ranks(rank, run, scores.isnan() | missing.to(device), shape, batch.dtype, is_member_list(preds), p)


def batch_of(
    module: ConformalPredictor, preds: Array, generator: torch.Generator | None = None, **paired: Array
) -> tuple[Tables, Batch]:
    """The `paired` arguments have a value for each sample."""
    tables = tables_of(module)
    task = module.sets_config.task
    members = module._read_members(preds, generator, **paired)
    require_member_count(members, tables.members)
    layout = task.common_layout(members)
    stored = tables.layout
    scores = module.scores
    if task.stored_layout(layout) != stored:
        wanted = []
        pooling = ""
        if not task.pooled:
            wanted.append(f"outputs of shape {stored.shape} per sample")
            pooling = " For tokens or pixels whose number varies, calibrate with pool_outputs=True."
        if stored.classes:
            wanted.append(f"{stored.classes} classes")
        raise ValueError(
            f"Expected preds with {' and '.join(wanted)}, as in calibration, but got preds of shape "
            f"{tuple(members[0].shape)}. {task.shape_advice(members[0], None)}{pooling}"
        )
    require_same_device(members[0], scores)
    dtype = working_dtype(scores.dtype, *[member.dtype for member in members])
    return tables, tables.batch(members, layout, dtype)
