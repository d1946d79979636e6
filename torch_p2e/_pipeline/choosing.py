"""Choosing the reading, and a conformal module to suit it where the user has given none."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import nn

from .._check_record import checking, record
from .._core.calibration.state import decode
from .._core.inputs import drop_unit_axes
from .._core.tasks.task import Task
from .._data.formats.batch_format import BatchReader, Reading, zero_per_row
from .._data.formats.conventions import Fit
from .._data.formats.discovery import Discovery, require_blind
from .._data.formats.found import Found
from .._data.formats.objections import objection_to
from .._data.formats.trials import Trial
from .._data.formats.units import warn_of_own_predict_step
from .._methods import distribution
from .._methods.adapter import as_method
from .._methods.e_values import ConformalClassifier, ConformalRegressor
from .._methods.sets import ConformalPredictor
from .._warnings import InputWarning, warn
from ..scores import QuantileResidual

#: Those of a classifier that follow from the outputs.
CHOSEN_OPTIONS = ("inputs", "class_dim", "pool_outputs", "multilabel")


@dataclass(frozen=True)
class Automatic:
    """The settings of a module whose kind follows from the model's outputs."""

    alpha: float = 0.1
    options: dict[str, Any] = field(default_factory=dict)

    def module(self, chosen: Mapping[str, Any]) -> ConformalPredictor:
        options = self.options | {name: chosen[name] for name in ("nan_policy",) if name in chosen}
        if chosen.get("kind") == "ConformalClassifier":
            options |= {name: chosen[name] for name in CHOSEN_OPTIONS if name in chosen}
            return ConformalClassifier(self.alpha, **options)
        quantiles = chosen.get("score") == "QuantileResidual"
        return ConformalRegressor(self.alpha, score=QuantileResidual() if quantiles else None, **options)

    def module_for(self, state: Mapping[str, Any]) -> ConformalPredictor:
        """The one that was chosen when this state was calibrated."""
        config = decode(state)[0]
        return self.module(config | {"score": config["score"]["name"]})


class Choice(NamedTuple):
    reader: BatchReader
    conformal: nn.Module
    summary: str
    is_plain: bool  # nothing was chosen but (x, y), `model(x)` and the default module


def choose(trial: Trial, reader: BatchReader, given: nn.Module | Automatic) -> Choice:
    with checking("batch format", "The prediction and the target were found, and the first does not read the second."):
        return _choose(trial, reader, given)


def _choose(trial: Trial, reader: BatchReader, given: nn.Module | Automatic) -> Choice:
    if isinstance(given, ConformalPredictor | Automatic):
        return _choose_for_sets(trial, reader, given)
    record("skipped", "The training loss is compared only for methods that give sets.", "loss")
    if not as_method(given).needs_target and reader.target_fn is None:
        found, reading = Discovery(trial, replace(reader, target_fn=zero_per_row), None, None).find()
        summary = f"reads the score from {found.preds_code() or 'predict_fn'}, with {type(given).__name__}."
        return Choice(replace(reader, reading=replace(reading, has_target=False)), given, summary, reading == Reading())
    found, reading = Discovery(trial, reader, None, None).find()
    reader = replace(reader, reading=reading)
    require_blind(trial, reader, found)
    preds, target = found.preds_code() or "predict_fn", found.target_code() or "target_fn"
    summary = f"reads the prediction from {preds} and the target from {target}, with {type(given).__name__}."
    return Choice(reader, given, summary, reading == Reading())


def _choose_for_sets(trial: Trial, reader: BatchReader, given: ConformalPredictor | Automatic) -> Choice:
    task = None if isinstance(given, Automatic) else given.sets_config.task
    discovery = Discovery(trial, reader, task, given.alpha)
    found, reading = discovery.find()
    with checking("loss", "Nothing in the training loss speaks against that prediction and target."):
        found, reading = _as_the_step_shows(found, reading, discovery, trial, task)
    options = found.fit.options | ({} if reading.lengths is None else {"nan_policy": "omit"})
    conformal = given.module(options) if isinstance(given, Automatic) else given
    reader = replace(reader, reading=reading)
    require_blind(trial, reader, found)
    warn_of_own_predict_step(trial, found, conformal.sets_config.task)
    preds = (found.preds_code() or "predict_fn") + (f"[..., {list(reading.columns)}]" if reading.columns else "")
    config = conformal.sets_config.config()
    settings = [f"score={conformal.sets_config.task.score!r}"]
    settings += [f"{name}={config[name]!r}" for name in CHOSEN_OPTIONS if name in config]
    target = (found.target_code() or "target_fn") + ("" if reading.last_label is None else " at the next position")
    summary = f"reads the prediction from {preds} and the target from {target}, "
    summary += f"with {type(conformal).__name__}({', '.join(settings)})."
    if (
        isinstance(conformal, ConformalRegressor | distribution.ConformalDistribution)
        and (known := found.y[~found.y.isnan()]).numel()
    ):
        summary += f" Sets are in the targets' units, here from {known.min():.3g} to {known.max():.3g}."
    return Choice(reader, conformal, summary, reading == Reading() and not (task is None and options))


def _as_the_step_shows(
    found: Found, reading: Reading, discovery: Discovery, trial: Trial, task: Task | None
) -> tuple[Found, Reading]:
    """Take the reading that the training step shows, where one can be stored. Else warn of what it has against this."""
    check, gap = discovery.loss_check_of(found), -100 if task is None else task.ignore_index
    if not check.has_run:
        record("skipped", "The model has no training loss that can be computed outside its training.")
    if task is None and not found.fit.options and check.trains_logits:
        options: dict[str, Any] = {"kind": "ConformalClassifier", "inputs": "logits"}
        if outputs := drop_unit_axes(found.y.shape[1:]):
            options |= {"multilabel": True, "pool_outputs": len(outputs) > 1 or found.y.ndim > 2}
        return found._replace(fit=Fit((), options), has_classes=True), reading
    is_shifted = check.other_target is not None and check.other_target.is_next_step
    can_shift = found.has_classes and found.target is not None and (task is None or task.pooled)
    if is_shifted and can_shift and gap is not None:
        reading = replace(reading, last_label=gap)
        return found._replace(y=reading.shifted(found.y)), reading
    if objection := objection_to(found, check, kind_is_given=task is not None):
        warn(objection, InputWarning)
    return found, reading


def given_conformal(
    alpha: float | None, conformal: nn.Module | None, repeatable: bool, **options: Any
) -> nn.Module | Automatic:
    """From the user's arguments: a copy of their module, or what to choose one with."""
    if conformal is None:
        return Automatic(0.1 if alpha is None else alpha, {"nan_policy": "omit", "repeatable": repeatable, **options})
    method = as_method(conformal)
    if alpha is not None and alpha != (own := getattr(conformal, "alpha", None)):
        raise ValueError(f"Expected alpha or conformal=, but got alpha={alpha} and a module at {own}.")
    return (method.made_repeatable() if repeatable else copy.deepcopy(conformal)).cpu()


def provisional(given: nn.Module | Automatic, reader: BatchReader) -> nn.Module:
    """The module to plan with, until a batch has been seen."""
    conformal = given.module({}) if isinstance(given, Automatic) else given
    as_method(conformal).require_room_for(strata=reader.strata_fn is not None, weights=reader.weight_fn is not None)
    return conformal
