"""Judging members by their results. Sets can keep their coverage and be of no use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from torch import Tensor

from .._check_record import Check
from .._core.tasks.regression import Regression
from .._core.tasks.task import Task
from .._data.batches import Scored
from .._data.similarity import rank_correlation
from .._methods.adapter import as_method
from .._methods.sets import tables_of
from ..scores import Score
from .sizes import Sizes, known_outputs, sizes_of

#: Sets are of no use if they are this many times as large as those of a model that has learned nothing.
MARGIN = 2
OTHER_UNITS = (
    "The predictions seem to be in other units than the targets, or the model has not learned: {}. If the "
    "calibration targets are scaled for training, give unscaled ones: by scoring_dataset= for folds, or else in the "
    "calibration loader. If the predictions are scaled, undo that in predict_fn."
)
OTHER_CLASSES = (
    "The labels seem to be numbered differently from the model's classes, or it has not learned: {}. Check target_fn "
    "and predict_fn."
)


@dataclass(frozen=True)
class Usefulness:
    """How useful the sets are. A size is a mean length or number of labels, or None if it was not measured."""

    size: float | None = None  # on the samples that calibrate
    size_ignoring_inputs: float | None = None  # on those samples, of the same set for all
    size_against_main: float | None = None  # on validation samples, the folds' over that of the fitted module
    movement: float | None = None  # how far the least trained fold's weights have moved, over how far the main fit's
    problem: str | None = None

    @property
    def passed(self) -> bool:
        return self.problem is None

    def as_check(self) -> Check:
        if self.problem is not None:
            return Check("failed", self.problem)
        if self.size is None:
            return Check("skipped", "It needs sets, and enough calibration samples to measure their size.")
        return Check("passed", f"The mean size is {self.size:.3g}, and {self.size_ignoring_inputs:.3g} without inputs.")


def usefulness_of(conformal: Any, scored: list[Scored]) -> Usefulness:
    """Of the members that the calibrated module uses."""
    config = as_method(conformal).sets_config
    if config is None:
        return Usefulness()
    members = [(output, part.target) for part in scored for output in part.outputs]
    is_tuned = config.weighting.tunes(len(members))
    if not is_tuned:
        members = [members[place] for place in tables_of(conformal).active_members]
    return against_no_inputs(config.task, float(config.alpha), members, best_only=is_tuned)


def against_no_inputs(
    task: Task, alpha: float, members: Sequence[tuple[Tensor, Tensor]], *, best_only: bool = False
) -> Usefulness:
    """From trained members' outputs and targets on the samples that calibrate. Tuned weights will use the best one."""
    measured = [(sizes_of(task, alpha, *member), member) for member in members]
    measured = [(sizes, member) for sizes, member in measured if sizes]
    measured.sort(key=lambda pair: _mean_size(pair[0]))
    if not measured:
        return Usefulness()
    by_member = [sizes for sizes, _ in measured[: 1 if best_only else None]]
    by_output = [Sizes(*map(fmean, zip(*sizes, strict=True))) for sizes in zip(*by_member, strict=False)]
    size, baseline, _ = map(fmean, zip(*by_output, strict=True))
    worst = max(by_output, key=lambda sizes: sizes.of_model / sizes.of_no_skill if sizes.of_no_skill else 0)
    outputs, target = measured[0][1]
    finding = _narrow_predictions(task, outputs, target)
    if isinstance(task, Regression) and ((target == 0) | (target == 1) | target.isnan()).all():
        return Usefulness(size, baseline)  # intervals for such targets have a warning of their own
    # A model that gives all samples one prediction is a baseline, and its user knows what that is worth.
    if 0 < MARGIN * worst.of_no_skill < worst.of_model and (outputs != outputs[:1]).any():
        finding = (
            f"the sets have a size of {worst.of_model:.3g}, where sets that ignore the inputs would have "
            f"{worst.ignoring_inputs:.3g}"
        )
    message = OTHER_UNITS if isinstance(task, Regression) else OTHER_CLASSES
    return Usefulness(size, baseline, problem=finding and message.format(finding))


def _mean_size(by_output: Sequence[Sizes]) -> float:
    return fmean(sizes.of_model for sizes in by_output)


def _narrow_predictions(task: Task, member: Tensor, target: Tensor) -> str | None:
    """Such predictions give sets no longer than no model would, but far longer than they could."""
    if not isinstance(task, Regression) or type(task.score).__module__ != Score.__module__:
        return None
    for outputs, y in known_outputs(task, member, target):
        centers = task.score.center(outputs)
        y = y.float()
        if len(y.unique()) > 2 and y.std() > 10 * centers.std() > 0 and rank_correlation(centers, y) > 0.9:
            return f"they follow the targets, but with a spread of {centers.std():.3g} for {y.std():.3g}"
    return None


def with_main_model(found: Usefulness, folds: Sequence[Sizes], main: Sequence[Sizes]) -> Usefulness:
    """From the sizes of all folds and outputs, and of the fitted module's outputs, on the same validation samples."""
    if not folds or not main:
        return found
    best = _mean_size(main)
    if not best > 0:
        return found
    size = _mean_size(folds)
    no_skill = fmean(sizes.ignoring_inputs for sizes in main)
    # Folds take fewer steps. Where training is short, that leaves them part of the way behind, but never this far.
    has_gained_little = size > 1.5 * best and no_skill - size < (no_skill - best) / 4 and best < no_skill / 1.5
    is_far_behind = size > 5 * best and size > no_skill / 3
    problem = found.problem
    if problem is None and (has_gained_little or is_far_behind):
        problem = (
            f"On the validation samples the folds' sets have a size of {size:.3g}, where the fitted module's would "
            f"have {best:.3g}, and sets that ignore the inputs {no_skill:.3g}. So the folds have trained far worse "
            "than the main fit. They may lack a callback, a setting or a state that it had; or they need more steps, "
            "which more folds or epochs give them."
        )
    return replace(found, size_against_main=size / best, problem=problem)
