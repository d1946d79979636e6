"""Signs that sets will be in other units than the user thinks, or of the wrong kind."""

from contextlib import suppress

from torch import Tensor

from .._inputs import warn
from .._tasks.regression import Regression
from .._tasks.task import Task
from ..scores import Score
from . import conventions
from .found import Found
from .parts import code
from .trials import Trial, correlation, is_rescaled, relative_error

#: With fewer known targets than this, their spread says too little.
FEWEST_ROWS = 20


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


def warn_of_misfit(task: Task, member: Tensor, target: Tensor, *, surveyed: bool = False) -> None:
    """On a trained member's calibration rows. If they were `surveyed`, binary targets have had their warning."""
    if not isinstance(task, Regression) or type(task.score).__module__ != Score.__module__:
        return None
    y, centres = task.read_target(target, member), task.score.center(task.by_position(member))
    known = y[~y.isnan()]
    if ((known == 0) | (known == 1)).all():
        return None if surveyed else warn_of_binary_targets(task, known.unique(), len(known), y.shape[1])
    pairs = [(centres, y)] if task.pooled else zip(centres.T[:16], y.T[:16], strict=True)
    for preds, own in ((p[~v.isnan()].double(), v[~v.isnan()].double()) for p, v in pairs):
        if len(own) < FEWEST_ROWS or not (preds.std() > 0 and own.std() > 0):
            continue
        shrunk = own.std() > 10 * preds.std() and correlation(preds, own) > 0.9
        if shrunk or (relative_error(preds, own) > 3 and (preds - own).abs().median() > 2 * own.std()):
            return warn(
                f"The predictions seem to be in other units than the targets: they have mean {preds.mean():.3g} and "
                f"spread {preds.std():.3g}, and the targets {own.mean():.3g} and {own.std():.3g}. The sets are then "
                "useless, and in other units than new targets may be. If the calibration targets are scaled for "
                "training, give unscaled ones: by scoring_dataset= for CrossConformal, or else in the calibration "
                "loader. If the predictions are, undo that in predict_fn. Or the model has not learned."
            )
    return None
