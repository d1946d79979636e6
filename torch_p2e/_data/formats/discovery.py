"""Trying the conventions on one batch, until just one format fits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

from torch import Tensor

from ..._core.arrays import as_tensor
from ..._core.tasks.regression import Regression
from ..._core.tasks.task import Task
from ..._core.tensors import name_of_dtype
from ..._errors import is_users_error
from ..._warnings import GuaranteeWarning, warn
from ...scores import AbsoluteResidual
from ..parts import Part, arrays_in, code, is_array, outline, parts_of
from ..similarity import alike, correlation, is_rescaled, relative_error, same
from . import conventions
from .batch_format import BatchFormat, BatchReader, Call, one_tensor, plain_call
from .conventions import LENGTH_NAMES, TARGET_NAMES, Fit, named
from .dry_runs import DryRun
from .found import Found
from .loss_check import LossCheck

FUNCTIONS = "predict_fn=(model, batch) -> preds and target_fn=(batch) -> target"


class NoPredictionError(TypeError):
    """The model raised an error when it was asked for a prediction."""


class Discovery:
    """`task` is that of the user's conformal module, if they gave one. With no `alpha`, the method gives no sets."""

    def __init__(self, dry_run: DryRun, reader: BatchReader, task: Task | None, alpha: float | None) -> None:
        self._dry_run = dry_run
        self._reader = replace(reader, batch_format=BatchFormat())
        self._task = task
        self._alpha = alpha
        self._outputs: dict[Call, Any] = {}
        self._errors: dict[Call, Exception] = {}
        self._loss_checks: dict[tuple[Any, ...], LossCheck] = {}

    def find(self) -> tuple[Found, BatchFormat]:
        reader = self._reader
        batch = self._dry_run.batch
        if reader.target_fn is not None or reader.has_plain_target(batch):
            targets = [(None if reader.target_fn else Part((1,), "", batch[1]), reader.target(batch))]
            if (found := self._plain(*targets[0])) is not None:
                if (corrected := self._corrected(found)) is not None:
                    return corrected, self._format_of(corrected)
                return found, BatchFormat(columns=found.fit.columns)
        else:
            targets = []
            for part in conventions.targets(batch):
                with suppress(TypeError):  # text, or dates
                    targets.append((part, as_tensor(part.value, "target")))
        by_target = [self._formats_for(*target) for target in targets]
        by_target = [formats for formats in by_target if formats]
        if not by_target:
            raise self._nothing_fits(targets)
        likely = self._likely_targets(by_target)
        confirmed = [found for found in likely if len(likely) > 1 and self.loss_check_of(found).agrees]
        found = _only(confirmed if len(confirmed) == 1 else likely)
        self._reject_training_samples(found)
        return found, self._format_of(found)

    def loss_check_of(self, found: Found) -> LossCheck:
        key = (found.call, found.output, found.target and found.target.path)
        if key not in self._loss_checks:
            self._loss_checks[key] = LossCheck(self._dry_run, found.claim(self._reader.predict_fn, self._task))
        return self._loss_checks[key]

    def _by_predict_step(self, target: Part | None, y: Tensor) -> list[Found]:
        calls = conventions.step_calls(self._dry_run.model, self._dry_run.batch, "predict_step")
        return next(filter(None, (self._formats([call], target, y) for call in calls)), [])

    def _corrected(self, found: Found) -> Found | None:
        """The format by `predict_step`, if the training step agrees with that and contradicts this one by `forward`."""
        check = self.loss_check_of(found)
        if found.call is None or not (check.has_other_inputs or check.other_target):
            return None
        by_step = self._by_predict_step(found.target, found.y)
        corrections = [step for step in by_step if check.is_corrected_by(step.claim(None, self._task))]
        return corrections[0] if len(corrections) == 1 else None

    def _output(self, call: Call | None) -> Any:
        key = call or Call("predict_fn")
        if key not in self._outputs:
            try:
                self._outputs[key] = self._dry_run.run(call or self._reader.predict_fn)  # type: ignore[arg-type]
            except Exception as error:  # noqa: BLE001
                self._outputs[key] = None
                self._errors[key] = error
        return self._outputs[key]

    def _fitting(self, call: Call | None, output: Part, target: Part | None, y: Tensor) -> Found | None:
        preds = one_tensor(output.value)
        fit = conventions.fit(self._dry_run.model, preds, y, self._task, self._alpha or 0.5)
        if self._alpha is None and preds.shape[:1] == y.shape[:1]:  # it takes whole outputs, of any shape
            fit = Fit((), {} if fit is None else fit.options)
        if fit is None:
            return None
        has_classes = "kind" in fit.options if self._task is None else not isinstance(self._task, Regression)
        return Found(call, output.path, preds, target, y, fit, has_classes)

    def _plain(self, target: Part | None, y: Tensor) -> Found | None:
        call = None if self._reader.predict_fn else plain_call(self._dry_run.batch)
        output = self._output(call)
        return self._fitting(call, Part((), "", output), target, y) if is_array(output) else None

    def _formats(self, calls: list[Call], target: Part | None, y: Tensor) -> list[Found]:
        calls = [call for call in calls if target is None or target.path not in call.inputs]
        parts = [(call, part) for call in calls for part in conventions.predictions(self._output(call))]
        found = [self._fitting(call, part, target, y) for call, part in parts if not same(part.value, y)]
        return _distinct([one for one in found if one is not None])

    def _formats_for(self, target: Part | None, y: Tensor) -> list[Found]:
        """Those of the first rank that has any: of `predict_step`, and of `forward`."""
        model = self._dry_run.model
        batch = self._dry_run.batch
        if self._reader.predict_fn is not None:
            found = self._plain(target, y)
            return [found] if found else []
        target_paths = [target.path] if target else self._dry_run.places_of(y)[-1:]
        if not target_paths:  # `target_fn` computes with it
            target_paths = [part.path for part in named(parts_of(batch), TARGET_NAMES)]
        forwards = conventions.forward_calls(model, batch, target_paths[0] if target_paths else ())
        by_step = self._by_predict_step(target, y)
        by_forward = next(filter(None, (self._formats(calls, target, y) for calls in forwards)), [])
        if len(by_step) != 1 or not by_forward:
            return by_step or by_forward
        step = by_step[0]
        for forward in by_forward:
            # Logits keep more than their probabilities do, and `forward` needs less of a batch.
            forms = [forward.preds, forward.preds.softmax(-1), forward.preds.softmax(min(1, forward.preds.ndim - 1))]
            if forward.has_classes:
                forms.append(forward.preds.sigmoid())
            if any(alike(step.preds, form) for form in forms):
                return [forward]
        if len(by_forward) > 1 or step.preds.numel() != y.numel() or by_forward[0].preds.numel() != y.numel():
            return by_step
        if self._corrected(forward := by_forward[0]) is not None:
            return by_step
        if is_rescaled(forward.preds, step.preds) and self.loss_check_of(forward).agrees:
            return by_forward
        near, far = sorted(by_step + by_forward, key=lambda found: relative_error(found.preds, y))
        if relative_error(far.preds, y) > 3 * relative_error(near.preds, y):  # it is in other units
            return [near]
        return by_step if correlation(near.preds, far.preds) < 0.98 else [near, far]

    def _likely_targets(self, by_target: list[list[Found]]) -> list[Found]:
        """Of parts that are not named as targets, leave out indices, weights and the like."""
        by_target = [
            formats
            for k, formats in enumerate(by_target)
            if not any(same(formats[0].y, other[0].y) for other in by_target[:k])
        ]
        first = by_target[0][0].target
        if first is not None and not named([first], TARGET_NAMES):
            likely = [formats for formats in by_target if self._could_be_target(formats[0], by_target)]
            by_target = likely or by_target
            in_tuple = isinstance(self._dry_run.batch, list | tuple)
            if len(by_target) > 1 or not in_tuple:
                verdicts = [self._acts_as_target(formats[0]) for formats in by_target]
                if verdicts == [False] or (verdicts == [None] and not likely):
                    only = by_target[0][0]
                    raise ValueError(
                        f"Expected a target, but only {only.target_code()} fits the predictions, and it does not act "
                        f"as one. Pass {FUNCTIONS}; to use that part, {only.to_paste()}"
                    )
                acting = list(compress(by_target, verdicts))
                by_target = acting or by_target
        return [found for formats in by_target for found in formats]

    def _could_be_target(self, found: Found, by_target: list[list[Found]]) -> bool:
        y = found.y[found.y != -100]
        if found.has_classes:
            return bool(((y >= 0) & (y < max(2, found.preds.numel() // found.y.numel())) & (y % 1 == 0)).all())
        is_index = not y.is_floating_point() and len(y.unique()) == len(y)
        return (
            len(y.unique()) > 1
            and not is_index
            and not any(o[0].has_classes and self._could_be_target(o[0], []) for o in by_target)
        )

    def _acts_as_target(self, found: Found) -> bool | None:
        assert found.target is not None
        if (check := self.loss_check_of(found)).agrees or check.trains_logits:
            return True
        if (trained := self._dry_run.is_trained_on(found.target.path, found.preds)) is not None:
            return trained
        guess = found.preds
        if guess.numel() != found.y.numel():
            guess = guess.argmax(found.fit.options.get("class_dim") or -1)
        return correlation(guess, found.y) * math.sqrt(found.y.numel()) > 3 or None

    def _reject_training_samples(self, found: Found) -> None:
        masks = [part for part in arrays_in(self._dry_run.batch) if "bool" in str(part.value.dtype)]
        masks = [mask for mask in masks if mask.value.shape[:1] == found.y.shape[:1]]
        if found.target is None or not any("train" in mask.name.lower() and mask.value.any() for mask in masks):
            return
        held_out = next((code("batch", m.path) for m in masks if "cal" in m.name.lower()), "batch.calibration_mask")
        missing_value = "-100" if found.has_classes else "float('nan')"
        raise ValueError(
            "Expected samples that the model does not train on, but the batch has a mask of training samples. Mark "
            "samples that are used neither for training nor for validation with a mask of their own, and use "
            "ConformalAggregation with "
            f"target_fn=lambda batch: {found.target_code()}.masked_fill(~{held_out}, {missing_value})"
        )

    def _format_of(self, found: Found) -> BatchFormat:
        batch = self._dry_run.batch
        target = found.target
        y = found.y
        lengths = [p.path for p in named(list(arrays_in(batch)), LENGTH_NAMES) if p.value.shape == y.shape[:1]]
        padded = bool(lengths) and target is not None and y.ndim > 1 and y.is_floating_point()
        spare = [part for part in parts_of(batch) if found.call is not None and () in found.call.args]
        if isinstance(batch, Mapping):
            spare = [part for part in spare if target and part.path == target.path]
        else:
            spare = spare[1:]
        fillers = tuple(map(_filler_for, spare)) if isinstance(batch, list | tuple | Mapping) else ()
        batch_format = BatchFormat(found.call, found.output, found.fit.columns, target and target.path, fillers=fillers)
        return replace(batch_format, lengths=lengths[0], steps=y.shape[1]) if padded else batch_format

    def _nothing_fits(self, targets: list[tuple[Part | None, Tensor]]) -> Exception:
        for cause in self._errors.values():
            if not is_users_error(cause):
                return cause
        seen = f"The batch holds {outline(self._dry_run.batch, 'batch')}."
        if not targets:
            return TypeError(f"Expected a batch with a target, but found none. {seen} Pass {FUNCTIONS}.")
        outputs = [(call, output) for call, output in self._outputs.items() if call not in self._errors]
        if not outputs and self._errors:
            call, cause = next(iter(self._errors.items()))
            tried = "predict_fn" if call.method == "predict_fn" else call.code()
            error = NoPredictionError(
                f"Expected to get predictions from a batch, but {tried} raised {type(cause).__name__}: {cause} {seen} "
                f"Pass {FUNCTIONS}."
            )
            error.__cause__ = cause
            return cause if isinstance(cause, ValueError) and len(self._errors) == 1 else error
        advice = ""
        for call, output in outputs[:1]:
            if call.method == "predict_fn":
                output = one_tensor(output)
            seen += (
                f" {'predict_fn' if call.method == 'predict_fn' else call.code()} gives {outline(output, 'output')}."
            )
            if isinstance(output, Tensor) and len(targets) == 1:
                advice = _shape_advice(self._task or Regression(AbsoluteResidual()), one_tensor(output), targets[0][1])
        return ValueError(
            f"{advice or 'Expected a prediction whose shape fits a target, but found none.'} {seen} Pass {FUNCTIONS}."
        )


def _filler_for(part: Part) -> tuple[int | str, tuple[int, ...], str | None]:
    if not isinstance(part.value, Tensor):
        return part.path[0], (), None
    return part.path[0], tuple(part.value.shape[1:]), name_of_dtype(part.value.dtype)


def _shape_advice(task: Task, preds: Tensor, target: Tensor) -> str:
    if preds.shape[:1] != target.shape[:1]:
        return "Expected one output per sample of the batch. Does the model squeeze away a batch of one sample?"
    try:
        task.read_target(target, preds)
    except ValueError as error:
        return str(error)
    return ""


def _distinct(formats: list[Found]) -> list[Found]:
    return [one for k, one in enumerate(formats) if not any(alike(one.preds, other.preds) for other in formats[:k])]


def _only(formats: list[Found]) -> Found:
    if len(formats) > 1:
        choices = "".join(f"\n    {found.to_paste()}" for found in formats[:6])
        raise ValueError(
            f"Expected one way to read the batch and the model, but {len(formats)} fit. Pass one of:{choices}"
        )
    return formats[0]


def require_prediction_without_target(dry_run: DryRun, reader: BatchReader, found: Found) -> None:
    """A prediction that has seen its target looks better than any new one will."""
    places = dry_run.places_of(found.y)
    target_paths = places[-1:] if found.target is None else [found.target.path]
    # A copy of the target beside it is the input of a model that reconstructs; one inside the input is a leak.
    copies = [path for path in places if path not in target_paths]
    paths = target_paths + [path for path in copies if len(path) > 1 or reader.batch_format.call is not None]
    paths = [path for path in paths if path != (0,) and len(list(arrays_in(dry_run.batch))) > 1]
    inputs = [()] if found.call is None else found.call.inputs
    is_given_target = any(path[: len(given)] == given for path in paths for given in inputs)
    if not is_given_target or not dry_run.reads_target(reader.predict, paths):
        return
    message = (
        f"Expected predictions that do not depend on the target, but {found.preds_code() or 'predict_fn'} changes "
        f"with {' and '.join(code('batch', path) for path in paths)}, as under teacher forcing. Sets for new samples, "
        "whose target is unknown, would not have their guarantee. Pass a predict_fn that does not read the target."
    )
    if reader.batch_format.call is not None:
        raise ValueError(message)
    warn(message, GuaranteeWarning)
