"""Signs that sets will be in other units than the user thinks, or of the wrong kind."""

from torch import Tensor

from ..._check_record import skipping_on_error
from ..._core.tasks.regression import Regression
from ..._core.tasks.task import Task
from ..._warnings import InputWarning, warn
from ..parts import code
from ..similarity import is_rescaled
from . import conventions
from .dry_runs import DryRun
from .found import Found

#: With fewer known targets than this, all may be 0 or 1 by chance.
FEWEST_TARGETS = 20


def warn_of_predict_step_units(dry_run: DryRun, found: Found, task: Task) -> None:
    calls = conventions.step_calls(dry_run.model, dry_run.batch, "predict_step")
    if not calls or found.call is None or found.call.method != "forward" or not isinstance(task, Regression):
        return
    rescaled = []
    if (copied := dry_run.on_a_copy) is None:
        return
    for call in calls:
        with skipping_on_error(None):  # it may need what only `trainer.predict` gives it
            parts = [p for p in conventions.predictions(copied.run(call)) if p.value.numel() == found.preds.numel()]
            parts = [part for part in parts if is_rescaled(found.preds, part.value.reshape(found.preds.shape))]
            rescaled = [code(call.code(), part.path) for part in parts]
            break
    if rescaled:
        warn(
            f"The sets are in the units of {found.preds_code()} and of the targets, and the module's own predict_step "
            f"gives other units. For sets in those, pass predict_fn=lambda model, batch: {rescaled[0]}, with a "
            f"target_fn if the targets need it too. To keep these, pass "
            f"predict_fn=lambda model, batch: {found.preds_code()}",
            InputWarning,
        )


def warn_of_binary_targets(task: Task, values: Tensor, count: int, outputs: int) -> None:
    """`values` holds the distinct ones among `count` known targets, or at least three of them."""
    if isinstance(task, Regression) and task.support is None and count >= FEWEST_TARGETS and values.tolist() == [0, 1]:
        option = "multilabel=True" if outputs > 1 else ""
        warn(
            "Every target is 0 or 1, and the sets are intervals. For sets of labels, pass conformal="
            f"ConformalClassifier({option}), with inputs='probabilities' if the model ends "
            "in a sigmoid. For one-hot targets, leave multilabel out. "
            "To keep intervals, pass conformal=ConformalRegressor(support=(0, 1)).",
            InputWarning,
        )


def warn_of_binary_calibration(task: Task, member: Tensor, target: Tensor) -> None:
    y = task.read_target(target, member)
    known = y[~y.isnan()]
    if ((known == 0) | (known == 1)).all():
        warn_of_binary_targets(task, known.unique(), len(known), y.shape[1])
