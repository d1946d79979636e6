"""All that a module was configured with, and how that turns samples into a calibration."""

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..._messages import listed
from ..._random_state import seeded_generator
from ..._warnings import UninformativeWarning, silently, warn
from ...scores import Score, settings_of
from ..arrays import Array
from ..inputs import as_members, is_member_list, per_member
from ..rules.merges import Rule
from ..tasks.task import Layout, Task
from .macro import is_always_kept
from .migrations import UNMENTIONED, require_same_config
from .repeatable import draw_phases, period_for
from .runs import group_samples, sorted_runs, tie_margins
from .samples import Given, read_arguments, read_samples, require_sound
from .shift import in_units, read_weights, unit_for, warn_of_few_effective_samples
from .state import Calibration, decode
from .tables import Tables
from .tuning import Pool
from .tuning_samples import joined, require_apart
from .weightings import Weighting


@dataclass(frozen=True)
class SetConfig:
    kind: str  # the module's class, which is stored
    alpha: Fraction
    task: Task
    rule: Rule
    weighting: Weighting
    joint: bool | Literal["max"]
    repeatable: bool

    def __post_init__(self) -> None:
        is_noisy = getattr(self.task.score, "randomized", False)
        worst = self.joint == "max"
        clashes = {
            "joint=True, which shares alpha among a fixed number of outputs; use joint='max'": self.joint is True,
            "a rule that sums scores": self.rule.sums_scores,
            "joint='max' and a blend, a randomized score or class_conditional": worst
            and (is_noisy or self.task.class_conditional or self.weighting.settings().get("blend")),
        }
        for clash, is_found in clashes.items():
            if is_found and self.task.pooled:
                raise ValueError(f"Expected pool_outputs=True not to be combined with {clash}.")
        if self.task.is_macro and (self.task.pooled or not self.rule.is_linear):
            raise ValueError(
                "Expected merge='mean' or 'draw', and no pool_outputs, with class_conditional='macro', whose proof "
                "needs one label per sample and a vote. For those options, use class_conditional=True."
            )
        if self.repeatable and is_noisy and worst:
            raise ValueError("Expected a score without randomized=True when repeatable=True and joint='max'.")

    def level(self, layout: Layout | None) -> Fraction:
        """The level of one output's set."""
        return self.alpha / layout.outputs if layout and self.joint and self.joint != "max" else self.alpha

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        """Per member and group. Until the outputs are known, one is assumed, which needs the fewest."""
        return self.rule.rows_needed(members, self.level(layout))

    def check_members(self, members: int, *, shared_samples: bool) -> None:
        if self.weighting.tunes(members) and not shared_samples:
            raise ValueError(
                "Expected one target for all members, because tuning compares them on the same samples, but got one "
                "each. Pass one pool of samples, and mask= to say which of them each member may use."
            )
        self.weighting.check_members(members)
        self.rule.check_members(members)

    def require_sound(self, member: Tensor, target: Tensor, name: str) -> None:
        """Reject one member's outputs, called `name`, or their targets, as `calibrate` would."""
        require_sound(self.task, member, self.task.read_target(target, member), None, name, "target")

    def inspect(self, members: list[Tensor], target: Tensor) -> None:
        """Give the warnings about these outputs that `calibrate` would."""
        if len(target):
            given = [Given(member, self.task.read_target(target, member), None, None) for member in members]
            read_samples(
                self.task, given, self.level(self.task.layout(members[0])), False, seeded_generator(0), tunes=False
            )

    def calibrate(
        self,
        members: list[Tensor],
        target: Array,
        mask: Array,
        strata: Array,
        generator: torch.Generator | None,
        tuning: Array,
        row_weights: Array,
        rounding: float,
    ) -> Calibration:
        self.check_members(len(members), shared_samples=not is_member_list(target))
        task = self.task.at_score_version(1) if self.rule.sums_scores else self.task
        worst = self.joint == "max"
        tunes = self.weighting.tunes(len(members))
        fixed = generator or seeded_generator(0)
        given = read_arguments(task, members, target, mask, strata, reads_masked=tunes)
        if self.rule.needs_exchangeable_members and len(set(sizes := [arguments.size for arguments in given])) > 1:
            raise ValueError(
                f"Expected members of equal size for an exchangeable rule, but got sizes {sizes}. "
                "Trim them to one size, or use the mean rule, which takes any sizes."
            )
        if row_weights is not None:
            self.require_room_for_weights()
            pairs = zip(given, per_member(row_weights, len(given), "row_weights"), strict=True)
            given = [
                arguments._replace(weights=read_weights(weights.cpu(), len(arguments.target)))
                for arguments, weights in pairs
            ]
        level = self.level(task.layout(members[0]))
        samples, layout = read_samples(task, given, level, worst, fixed, tunes=tunes)
        pool = Pool(task, samples, worst, fixed)
        if tuning is not None and (others := self._read_tuning(task, tuning, given)):
            with silently():  # the other samples have said it
                extra = read_samples(task, others, level, worst, fixed, tunes=True)[0]
            pool = Pool(task, list(map(joined, extra, samples)), worst, fixed, len(extra[0].target))
        weights, blends, samples = self.weighting.choose(pool, self.rule, level)
        groups = group_samples(task, layout.classes, samples)
        raised_by = 0 if task.signed else rounding  # a signed score that is raised would lose its ties at the lower end
        keys, counts, output_counts, resolution, score_weights = sorted_runs(
            task, samples, groups, worst, generator, raised_by
        )
        scores = task.scores_of(keys)
        calibration = Calibration(scores, counts, groups.strata, weights, blends, layout, task.score_version)
        order_keys = None if scores is keys else keys
        calibration = replace(calibration, order_keys=order_keys, output_counts=output_counts, resolution=resolution)
        if task.signed and rounding:
            calibration = replace(calibration, tie_margins=tie_margins(task, samples, rounding))
        if score_weights is not None:
            unit = unit_for([part.weights for part in samples if part.weights is not None])
            calibration = replace(calibration, score_weights=in_units(score_weights, unit), weight_unit=unit)
        if not self.repeatable:
            return calibration
        period = period_for(task, samples[weights.index(max(weights))], worst)
        return replace(calibration, phases=draw_phases(generator, samples[0].target), period=period)

    def require_room_for_weights(self) -> None:
        if self.task.is_macro:
            raise ValueError(
                "Expected no row_weights with class_conditional='macro'. Its guarantee holds under any change of the "
                "classes' frequencies already. For a shift within the classes, use class_conditional=True."
            )
        if not self.rule.is_linear or self.task.pooled:
            raise ValueError(
                "Expected a rule that takes row_weights, and no pool_outputs. The other rules are valid only for "
                "exchangeable samples. Use ConformalRegressor or ConformalClassifier with merge='mean' or 'draw'."
            )

    def _read_tuning(self, task: Task, tuning: Array, given: list[Given]) -> list[Given]:
        """No samples for one member, which has no weights to tune."""
        if not self.weighting.tunes(2):
            raise ValueError("Expected weights='tuned' with tuning=, but this module's weights are fixed.")
        if not isinstance(tuning, tuple | list) or len(tuning) != 2:
            raise TypeError(f"Expected tuning to be a pair (preds, target), but got a {type(tuning).__name__}.")
        members = as_members(tuning[0], "tuning's preds")
        layouts = [task.stored_layout(task.layout(member)) for member in (members[0], given[0].member)]
        if len(members) != len(given) or layouts[0] != layouts[1] or is_member_list(tuning[1]):
            raise ValueError(
                f"Expected tuning to hold preds like those of the {len(given)} member(s), and one target, but got "
                f"preds of shapes {[tuple(member.shape) for member in members]}."
            )
        if len(given) == 1:
            return []
        others = read_arguments(task, members, tuning[1], None, None, reads_masked=True)
        require_apart(others, given)
        return others

    def tables(self, calibration: Calibration) -> Tables:
        return Tables(calibration, self.task, self.rule, self.level(calibration.layout), self.joint == "max")

    def warn_of_small_groups(self, tables: Tables, calibration: Calibration) -> None:
        if self.task.is_macro:
            self._warn_of_classes_always_kept(tables, calibration)
            return
        needed = self.rows_needed(tables.members, tables.layout)
        strata = calibration.strata
        if (weights := calibration.score_weights) is not None:
            warn_of_few_effective_samples(weights, calibration.runs, tables.active_members, needed, float(self.alpha))
        classes = tables.layout.classes if tables.by_class else 1
        counts = calibration.runs.sizes()[tables.active_members, : classes * len(strata or [0])] // tables.resolution
        short = np.argwhere(needed > counts.transpose(1, 2, 0))
        phrases = []
        for group, output, place in short[:5].tolist():
            names = []
            if counts.shape[2] > 1:
                names.append(f"output {output}")
            if tables.by_class:
                names.append(f"class {group % classes}")
            if strata:
                names.append(f"stratum {strata[group // classes]}")
            if tables.members > 1:
                names.append(f"member {tables.active_members[place]}")
            phrases.append(f"{' of '.join(names) or 'the calibration set'} has {counts[place, group, output]}")
        if phrases:
            more = f", and {len(short) - 5} more fall short" if len(short) > 5 else ""
            joint = ", or use joint='max'" if self.level(tables.layout) != self.alpha else ""
            pooled = " A sample counts once, however many positions it has." if self.task.pooled else ""
            warn(
                f"At least {needed} samples are needed for alpha={float(self.alpha)}, but {', '.join(phrases)}{more}. "
                f"The sets that depend on them can be the whole space. Add samples or raise alpha{joint}.{pooled}",
                UninformativeWarning,
            )

    def _warn_of_classes_always_kept(self, tables: Tables, calibration: Calibration) -> None:
        counts = np.array(calibration.counts).reshape(len(calibration.counts), -1, tables.layout.classes)
        seen = counts[tables.active_members, : len(calibration.strata or [0])]
        is_kept = is_always_kept(seen, self.alpha)
        if is_kept.any():
            classes = listed(list(map(str, np.flatnonzero(is_kept.any(axis=(0, 1))))), 5)
            warn(
                f"Some member has too few calibration samples of class {classes} for alpha={float(self.alpha)}, and "
                f"always keeps them. That adds up to {is_kept.sum(axis=2).mean():.1f} labels to a set on average. The "
                "guarantee holds. Add samples of those classes, use fewer folds or raise alpha.",
                UninformativeWarning,
            )

    def config(self, calibration: Calibration | None = None) -> dict[str, Any]:
        layout, size = (None, None) if calibration is None else (calibration.layout, max(map(max, calibration.counts)))
        score = {"name": type(self.task.score).__name__, "settings": settings_of(self.task.score)}
        if type(self.task.score).__module__ != Score.__module__:
            score["values"] = None if layout is None else self._sample_scores(layout)
        parts = self.task.settings() | self.rule.settings(size, self.level(layout)) | self.weighting.settings()
        parts |= {"joint": self.joint, "repeatable": self.repeatable}
        mentioned = {name: value for name, value in parts.items() if value != UNMENTIONED.get(name, ...)}
        return {"kind": self.kind, "alpha": float(self.alpha), "score": score, **mentioned}

    def _sample_scores(self, layout: Layout) -> list[float] | None:
        """Settings do not tell one function from another, but their results do. None if those are no fixed thing."""
        with suppress(Exception), torch.random.fork_rng(devices=[]):
            first, again = (self.task.sample_scores(layout).flatten().tolist() for _ in range(2))
            return first if repr(first) == repr(again) else None
        return None

    def read(self, state: dict[str, Any]) -> Calibration | None:
        """The calibration in a state dict, which must have been saved under this method."""
        config, calibration = decode(state)
        require_same_config(config, self.config(calibration), self.task.score)
        return calibration
