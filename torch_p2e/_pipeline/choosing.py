"""Finding the batch format, and with it the conformal module if the user has given none."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch import nn

from .._check_record import checking, record
from .._core.inputs import drop_unit_axes
from .._core.tasks.classification import Classification
from .._core.tasks.label_warnings import not_probabilities
from .._core.tasks.regression import Regression
from .._core.tasks.task import Task
from .._data.formats.batch_format import BatchFormat, BatchReader, is_one_hot, zero_per_sample
from .._data.formats.conventions import Fit
from .._data.formats.discovery import Discovery, require_prediction_without_target
from .._data.formats.dry_runs import DryRun
from .._data.formats.found import Found
from .._data.formats.loss_check import LossCheck
from .._data.formats.loss_warnings import loss_warning_for
from .._data.formats.units import warn_of_predict_step_units
from .._methods.adapter import as_method
from .._methods.automatic import CHOSEN_OPTIONS, Automatic
from .._warnings import InputWarning, warn


class FormatChoice(NamedTuple):
    reader: BatchReader
    conformal: nn.Module
    summary: str
    is_plain: bool  # nothing was chosen but (x, y), `model(x)` and the default module


def choose_format(dry_run: DryRun, reader: BatchReader, given: nn.Module | Automatic) -> FormatChoice:
    with checking("batch format"):
        if isinstance(given, Automatic):
            return _choose_for_sets(dry_run, reader, given, None, given.alpha)
        config = as_method(given).sets_config
        if config is not None:
            return _choose_for_sets(dry_run, reader, given, config.task, float(config.alpha))
        return _choose_for_other_results(dry_run, reader, given)


def _choose_for_other_results(dry_run: DryRun, reader: BatchReader, given: nn.Module) -> FormatChoice:
    record("skipped", "The training loss is compared only for methods that give sets.", "loss")
    if not as_method(given).needs_target and reader.target_fn is None:
        found, batch_format = Discovery(dry_run, replace(reader, target_fn=zero_per_sample), None, None).find()
        reader = replace(reader, batch_format=replace(batch_format, has_target=False))
        summary = f"reads the score from {found.preds_code() or 'predict_fn'}"
    else:
        found, batch_format = Discovery(dry_run, reader, None, None).find()
        reader = replace(reader, batch_format=batch_format)
        require_prediction_without_target(dry_run, reader, found)
        summary = _summary_of(found, batch_format)
    return FormatChoice(reader, given, f"{summary}, with {type(given).__name__}.", batch_format == BatchFormat())


def _summary_of(found: Found, batch_format: BatchFormat) -> str:
    preds = found.preds_code() or "predict_fn"
    if batch_format.columns:
        preds += f"[..., {list(batch_format.columns)}]"
    target = found.target_code() or "target_fn"
    if batch_format.last_label is not None:
        target += " at the next position"
    if batch_format.is_one_hot:
        target += ", which is one-hot"
    return f"reads the prediction from {preds} and the target from {target}"


def _choose_for_sets(
    dry_run: DryRun, reader: BatchReader, given: nn.Module | Automatic, task: Task | None, alpha: float
) -> FormatChoice:
    discovery = Discovery(dry_run, reader, task, alpha)
    try:
        found, batch_format = discovery.find()
    except ValueError:
        if not _has_one_hot_targets(dry_run, reader, task):
            raise
        discovery = Discovery(dry_run, reader, None, alpha)
        found, batch_format = discovery.find()
        batch_format = replace(batch_format, is_one_hot=True)
    with checking("loss"):
        found, batch_format = _as_the_step_shows(found, batch_format, discovery.loss_check_of(found), task)
    options = found.fit.options
    if batch_format.lengths is not None:
        options = options | {"nan_policy": "omit"}
    conformal: Any = given
    if isinstance(given, Automatic):
        conformal = given.module(options)
    reader = replace(reader, batch_format=batch_format)
    require_prediction_without_target(dry_run, reader, found)
    chosen_task = conformal.prediction_task
    warn_of_predict_step_units(dry_run, found, chosen_task)
    config = conformal.stored_config()
    settings = [f"score={chosen_task.score!r}"]
    settings += [f"{name}={config[name]!r}" for name in CHOSEN_OPTIONS if name in config]
    summary = f"{_summary_of(found, batch_format)}, with {type(conformal).__name__}({', '.join(settings)})."
    known = found.y[~found.y.isnan()]
    if isinstance(chosen_task, Regression) and known.numel():
        summary += f" Sets are in the targets' units, here from {known.min():.3g} to {known.max():.3g}."
    return FormatChoice(reader, conformal, summary, batch_format == BatchFormat() and not (task is None and options))


def _has_one_hot_targets(dry_run: DryRun, reader: BatchReader, task: Task | None) -> bool:
    """For the user's own classifier, which they do not fit as they are."""
    if not isinstance(task, Classification) or task.multilabel:
        return False
    with suppress(ValueError):
        found = Discovery(dry_run, reader, None, 0.1).find()[0]
        return found.preds.shape == found.y.shape and is_one_hot(found.y)
    return False


def _as_the_step_shows(
    found: Found, batch_format: BatchFormat, check: LossCheck, task: Task | None
) -> tuple[Found, BatchFormat]:
    """Take the format that the training step shows, if it can be stored. Otherwise warn of any mismatch."""
    ignore_index = -100 if task is None else task.ignore_index
    if not check.has_run:
        record("skipped", "The model has no training loss that can be computed outside its training.")
    looks_one_hot = task is None and not found.fit.options and is_one_hot(found.y)
    if batch_format.is_one_hot or (looks_one_hot and (check.uses_softmax or not check.trains_logits)):
        inputs = "logits" if not_probabilities(found.preds).any() else "probabilities"
        chosen = {"kind": "ConformalClassifier", "inputs": inputs, "pool_outputs": found.y.ndim > 2}
        return found._replace(fit=Fit((), chosen), has_classes=True), replace(batch_format, is_one_hot=True)
    if task is None and not found.fit.options and check.trains_logits:
        options: dict[str, Any] = {"kind": "ConformalClassifier", "inputs": "logits"}
        if outputs := drop_unit_axes(found.y.shape[1:]):
            options |= {"multilabel": True, "pool_outputs": len(outputs) > 1 or found.y.ndim > 2}
        return found._replace(fit=Fit((), options), has_classes=True), batch_format
    is_shifted = check.other_target is not None and check.other_target.is_next_step
    can_shift = found.has_classes and found.target is not None and (task is None or task.pooled)
    if is_shifted and can_shift and ignore_index is not None:
        batch_format = replace(batch_format, last_label=ignore_index)
        return found._replace(y=batch_format.shifted(found.y)), batch_format
    if message := loss_warning_for(found, check, kind_is_given=task is not None):
        warn(message, InputWarning)
    return found, batch_format
