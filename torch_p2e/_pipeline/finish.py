"""From scored rows to a calibrated and audited ensemble. Every process holds all rows, and so ends with the same."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from .._checks.audit import Audits, Design
from .._checks.evaluation import evidence_on
from .._checks.overlap import SHARED_WITH_VALIDATION
from .._checks.usefulness import usefulness_of
from .._checks.validation import Validation, audit_validation
from .._core.calibration.tuning_rows import SharedRowsError
from .._data.batches import Scored
from .._data.formats.batch_format import BatchReader
from .._methods.evidence import Evidence
from .._methods.interface import MethodInterface
from .._methods.sets import ConformalPredictor
from .._models.runner import Conditions
from .._models.scorer import Scorer
from .._random_state import Stream, derived_seed
from .._warnings import GuaranteeWarning, silently, warn
from .ensemble import ConformalEnsemble, calibrate_on


def calibrated_ensemble(
    scorer: Scorer,
    models: Sequence[nn.Module],
    scored: list[Scored],
    first_batch: Any,
    seed: int,
    *,
    offload: bool,
    tuning: Scored | None = None,
) -> ConformalEnsemble:
    """Its calibration is on the CPU."""
    with torch.inference_mode(False):
        conformal = copy.deepcopy(scorer.method.conformal_module)
    ensemble = ConformalEnsemble(models, conformal, **scorer.reader.functions, offload=offload).eval()
    generator = torch.Generator().manual_seed(derived_seed(seed, Stream.CALIBRATION))
    conditions = scorer.conditions(first_batch)
    calibrate = partial(calibrate_on, ensemble, scored, conditions, "cpu", conformal, generator=generator)
    if tuning is None:
        calibrate()
    else:
        try:
            calibrate(tuning=(tuning.outputs, tuning.target))
        except SharedRowsError:
            warn(SHARED_WITH_VALIDATION, GuaranteeWarning)
            calibrate()
    _say_what_is_missing(scorer, scored)
    return ensemble


def audited(
    ensemble: ConformalEnsemble, scorer: Scorer, scored: list[Scored], validation: Validation, design: Design, seed: int
) -> Audits:
    """The method's promise on the validation samples, and the sets' sizes on those that calibrate."""
    conformal = ensemble.conformal
    usefulness = usefulness_of(conformal, scored) if isinstance(conformal, ConformalPredictor) else None
    if reason := why_no_audit(scorer.method, scorer.reader, are_inliers=validation.is_explicit):
        validation.skip(scorer, reason)
        return Audits({}, usefulness)
    evidence_of = partial(evidence_on, conformal)
    if scorer.reader.weight_fn is not None and validation.loaders:
        conformal = _without_weights(ensemble, scored, seed)
        evidence_of = partial(_unweighted_evidence, ensemble.conformal, conformal)
        design = design._replace(is_weighted=True)
    audits = audit_validation(scorer, conformal, evidence_of, list(ensemble.models), validation, design, seed)
    return Audits(audits, usefulness)


def why_no_audit(method: MethodInterface, reader: BatchReader, *, are_inliers: bool = False) -> str | None:
    """With `are_inliers`, samples without labels are taken to be like those that calibrate."""
    if not method.can_be_audited:
        return "Nothing is known of what a method of your own promises."
    if not (reader.reading.has_target or are_inliers):
        return "Its samples may hold outliers. Pass a target_fn that gives their labels."
    return None


def _without_weights(ensemble: ConformalEnsemble, scored: list[Scored], seed: int) -> ConformalPredictor:
    """Weighted p-values are not uniform on samples like those that calibrate, but these are."""
    unweighted = ConformalEnsemble(ensemble.models, copy.deepcopy(ensemble.conformal))
    parts = [part._replace(weights=None) for part in scored]
    generator = torch.Generator().manual_seed(derived_seed(seed, Stream.CALIBRATION))
    with silently():
        calibrate_on(unweighted, parts, Conditions(), "cpu", unweighted.conformal, generator=generator)
    conformal: ConformalPredictor = unweighted.conformal
    return conformal


def _unweighted_evidence(
    weighted: ConformalPredictor, unweighted: ConformalPredictor, scored: Scored, generator: torch.Generator
) -> Evidence:
    sets = weighted(scored.outputs, None, generator, strata=scored.strata, row_weights=scored.weights)
    return unweighted.audit_evidence(scored, sets, generator)


def _say_what_is_missing(scorer: Scorer, scored: list[Scored]) -> None:
    task = scorer.method.prediction_task
    # Of pooled positions only a padded sample is left, and padding is no news.
    if task is None or task.pooled or not (missing := sum(int(task.missing(part.target).sum()) for part in scored)):
        return
    scorer.processes.say(
        f"The calibration has left out {missing} missing targets of {sum(part.target.numel() for part in scored)}. "
        "Each output is calibrated on its known targets, so the guarantee is for targets that get recorded alike."
    )
