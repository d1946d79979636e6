"""From scored samples to a calibrated and checked predictor. Every process holds all, and so ends with the same."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

from .._check_record import checking, recorded
from .._checks.audit import Audit, Audits, Design
from .._checks.final_comparison import verify
from .._checks.overlap import SHARED_WITH_VALIDATION
from .._checks.usefulness import Usefulness, usefulness_of
from .._checks.validation import Validation, audit_validation, auditable, scored_for_tuning
from .._core.arrays import Array
from .._core.calibration.tuning_samples import SharedSamplesError
from .._core.device import holds_float64
from .._data.batches import Scored
from .._data.formats.batch_format import BatchReader
from .._data.formats.units import warn_of_binary_calibration
from .._methods.interface import MethodInterface
from .._models.predictor import Predictor, device_of_models, install, update_conditions
from .._models.scorer import HeldOut, Scorer
from .._models.stacking import is_worth_stacking
from .._random_state import Stream, derived_seed, seeded_generator
from .._warnings import GuaranteeWarning, silently, warn
from .calibrating import calibrate_on
from .names import require_an_output_per_class
from .preflight import Findings


def finish(
    predictor: Predictor,
    findings: Findings,
    held_out: list[HeldOut],
    validation: Validation,
    *,
    generator: torch.Generator | None,
    seed: int = 0,
    mask: Array | None = None,
    design: Design | None = None,
    judge: Callable[[Usefulness, Validation], Usefulness] | None = None,
) -> Audits:
    """Give the predictor the scorer's method, calibrated. It stays as it was if that raises an error.

    `judge` adds what only the entry point knows of how useful the members are.
    """
    scorer = findings.scorer
    models = list(predictor.models)
    scored = [part.scored for part in held_out]
    runner = scorer.serving_runner(predictor, findings.samples.first_batch)
    require_an_output_per_class(scorer.runner.table, scorer.method.prediction_task, scored[0].whole.outputs[0])
    design = design or Design()
    assert runner.conditions is not None
    runner.conditions = runner.conditions._replace(design=design)
    kept = [part.kept for part in held_out]
    scorer.on_device(predictor, partial(verify, runner, models, scorer.device, kept, scorer.processes))

    validation = auditable(scorer, models[0], validation, findings.scales)
    device = device_of_models(predictor)
    with checking("calibration"):
        _calibrate(findings, models, scored, validation, generator=generator, mask=mask)
        if not is_worth_stacking(models, scorer.conformal):
            runner.stacked = None
        install(predictor, scorer.conformal.to(device), runner)
        if mask is None:
            _remark_on_targets(findings, scored)

    usefulness = Usefulness()
    if mask is None:
        usefulness = usefulness_of(scorer.conformal, [part.whole for part in scored])
    if judge is not None:
        usefulness = judge(usefulness, validation)
    by_loader = _audit(scorer, models, scored, validation, design, seed)
    audits = Audits(by_loader, usefulness, scorer.processes.on_first(recorded))
    update_conditions(predictor, audit=audits.stored())
    runner.attach()
    return audits


def calibration_generator(seed: int) -> torch.Generator:
    return seeded_generator(derived_seed(seed, Stream.CALIBRATION))


def _calibrate(
    findings: Findings, models: list[nn.Module], scored: list[Scored], validation: Validation, **options: object
) -> None:
    scorer = findings.scorer
    if not holds_float64(scorer.device):
        scored = list(scored)
        for place, part in enumerate(scored):
            if part.target.is_floating_point():
                scored[place] = part._replace(target=part.target.float())
    calibrate = partial(calibrate_on, scorer.conformal, scored, scorer.autocast(), **options)
    if scorer.method.tunes_weights(len(models)):
        tuning = scored_for_tuning(scorer, models, validation, findings.samples.source)
        try:
            if tuning is not None:
                return calibrate(tuning=(tuning.outputs, tuning.target))
        except SharedSamplesError:
            warn(SHARED_WITH_VALIDATION, GuaranteeWarning)
    return calibrate()


def _remark_on_targets(findings: Findings, scored: list[Scored]) -> None:
    task = findings.scorer.method.prediction_task
    if task is None:
        return
    if findings.known_samples is None:  # otherwise the preflight has seen all targets
        warn_of_binary_calibration(task, scored[0].whole.outputs[0], scored[0].whole.target)
    missing = sum(int(task.missing(part.target).sum()) for part in scored)
    if missing and not task.pooled:  # of pooled positions only a padded part is left, and padding is expected
        findings.scorer.processes.say(
            f"The calibration has left out {missing} missing targets of "
            f"{sum(part.target.numel() for part in scored)}. Each output is calibrated on its known targets, so the "
            "guarantee is for targets that are recorded in the same way."
        )


def _audit(
    scorer: Scorer, models: list[nn.Module], scored: list[Scored], validation: Validation, design: Design, seed: int
) -> dict[str, Audit]:
    if reason := why_no_audit(scorer.method, scorer.reader, are_inliers=validation.is_explicit):
        validation.skip(scorer, reason)
    if reason or not validation.loaders:
        return {}
    served: Any = copy.deepcopy(scorer.conformal).cpu()
    ranking = served
    if scorer.reader.weight_fn is not None:
        # Weighted p-values are not uniform on samples like those that calibrate, but these are.
        ranking = copy.deepcopy(served)
        with silently():
            unweighted = [part._replace(weights=None) for part in scored]
            calibrate_on(ranking, unweighted, generator=calibration_generator(seed))
        design = design._replace(is_weighted=True)
    return audit_validation(scorer, served, ranking, models, validation, design, seed)


def why_no_audit(method: MethodInterface, reader: BatchReader, *, are_inliers: bool = False) -> str | None:
    """With `are_inliers`, samples without labels are taken to be like those that calibrate."""
    if not method.can_be_audited:
        return "The guarantee of a method of your own is not known."
    if not (reader.batch_format.has_target or are_inliers):
        return "Its samples may hold outliers. Pass a target_fn that gives their labels."
    return None


def no_usefulness(found: Usefulness, validation: Validation) -> Usefulness:
    """For a run that only tries things out, whose members have hardly trained."""
    return Usefulness()
