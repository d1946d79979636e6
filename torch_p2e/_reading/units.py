"""Signs that sets will be in other units than the user thinks, or of the wrong kind."""

from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

from torch import Tensor

from .._calibration.sizes import FEWEST_ROWS, Sizes, known_outputs, sizes_of
from .._inputs import warn
from .._tasks.regression import Regression
from .._tasks.task import Task
from ..scores import Score
from . import conventions
from .found import Found
from .parts import code
from .trials import Trial, is_rescaled, rank_correlation

#: Sets are of no use if they are this many times as large as those of a model that has learned nothing.
MARGIN = 2
OTHER_UNITS = (
    "The predictions seem to be in other units than the targets, or the model has not learned: {}. If the calibration "
    "targets are scaled for training, give unscaled ones: by scoring_dataset= for folds, or else in the calibration "
    "loader. If the predictions are, undo that in predict_fn."
)
OTHER_CLASSES = (
    "The labels seem to be numbered otherwise than the model's classes, or it has not learned: {}. Check target_fn and "
    "predict_fn."
)


def warn_of_own_predict_step(trial: Trial, found: Found, task: Task) -> None:
    calls = conventions.step_calls(trial.model, trial.batch, "predict_step")
    if not calls or found.call is None or found.call.method != "forward" or not isinstance(task, Regression):
        return
    rescaled = []
    own = trial.on_a_copy
    for call in calls if own is not None else ():
        with suppress(Exception):  # it may need what only `trainer.predict` gives it
            assert own is not None
            parts = [p for p in conventions.predictions(own.run(call)) if p.value.numel() == found.preds.numel()]
            rescaled = [
                code(call.code(), p.path) for p in parts if is_rescaled(found.preds, p.value.reshape(found.preds.shape))
            ]
            break
    if rescaled:
        warn(
            f"The sets are in the units of {found.preds_code()} and of the targets, and the module's own predict_step "
            f"gives other units. For sets in those, pass predict_fn=lambda model, batch: {rescaled[0]}, with a "
            f"target_fn if the targets need it too. To keep these, pass "
            f"predict_fn=lambda model, batch: {found.preds_code()}"
        )


def warn_of_binary_targets(task: Task, values: Tensor, count: int, outputs: int) -> None:
    """`values` holds the distinct ones among `count` known targets, or at least three of them."""
    if isinstance(task, Regression) and task.support is None and count >= FEWEST_ROWS and values.tolist() == [0, 1]:
        warn(
            "Every target is 0 or 1, and the sets are intervals. For sets of labels, pass conformal="
            f"ConformalClassifier({'multilabel=True' * (outputs > 1)}), with inputs='probabilities' if the model ends "
            "in a sigmoid. To keep intervals, pass conformal=ConformalRegressor(support=(0, 1))."
        )


def warn_of_binary_calibration(task: Task, member: Tensor, target: Tensor) -> None:
    y = task.read_target(target, member)
    known = y[~y.isnan()]
    if ((known == 0) | (known == 1)).all():
        warn_of_binary_targets(task, known.unique(), len(known), y.shape[1])


class Misfit(NamedTuple):
    """Means over members and outputs, or None with too few rows; and what is wrong, if anything."""

    size: float | None = None
    size_ignoring_inputs: float | None = None
    problem: str | None = None


def misfit_of(task: Task, alpha: float, members: Sequence[tuple[Tensor, Tensor]], *, best_only: bool) -> Misfit:
    """From trained members' outputs and targets on the rows that calibrate. Tuned weights will use the best one."""
    measured = [(sizes_of(task, alpha, *member), member) for member in members]
    measured = sorted((one for one in measured if one[0]), key=lambda one: fmean(own.of_model for own in one[0]))
    if not measured:
        return Misfit()
    by_member = [sizes for sizes, _ in measured[: 1 if best_only else None]]
    by_output = [Sizes(*map(fmean, zip(*sizes, strict=True))) for sizes in zip(*by_member, strict=False)]
    size, baseline, _ = map(fmean, zip(*by_output, strict=True))
    worst = max(by_output, key=lambda own: own.of_model / own.of_no_skill if own.of_no_skill else 0)
    outputs, target = measured[0][1]
    finding = _shrunk(task, outputs, target)
    # A model that gives all rows one prediction is a baseline, and its user knows what that is worth.
    if 0 < MARGIN * worst.of_no_skill < worst.of_model and (outputs != outputs[:1]).any():
        finding = (
            f"the sets have a size of {worst.of_model:.3g}, where sets that ignore the inputs would have "
            f"{worst.ignoring_inputs:.3g}"
        )
    message = OTHER_UNITS if isinstance(task, Regression) else OTHER_CLASSES
    return Misfit(size, baseline, finding and message.format(finding))


def _shrunk(task: Task, member: Tensor, target: Tensor) -> str | None:
    """Such predictions give sets no longer than no model would, but far longer than they could."""
    if not isinstance(task, Regression) or type(task.score).__module__ != Score.__module__:
        return None
    for outputs, y in known_outputs(task, member, target):
        centres, y = task.score.center(outputs), y.float()
        if len(y.unique()) > 2 and y.std() > 10 * centres.std() > 0 and rank_correlation(centres, y) > 0.9:
            return f"they follow the targets, but with a spread of {centres.std():.3g} for {y.std():.3g}"
    return None
