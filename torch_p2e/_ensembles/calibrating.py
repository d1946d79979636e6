"""From scored rows to a calibrated and audited ensemble. Every process holds all rows, and so ends with the same."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from .._calibration.tuning_rows import SharedRowsError
from .._checks.audit import Audits, Design
from .._checks.overlap import SHARED_WITH_VALIDATION
from .._checks.usefulness import usefulness_of
from .._checks.validation import Validation, audit_validation
from .._models.batches import Scored
from .._models.scoring import Scorer
from .._modules.predictor import ConformalPredictor
from .._random_state import Stream, derived_seed
from .._warnings import GuaranteeWarning, warn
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
        conformal = copy.deepcopy(scorer.method.module)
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
    """Coverage on the validation rows, and sizes on those that calibrate."""
    if not isinstance(conformal := ensemble.conformal, ConformalPredictor):
        return Audits()
    if scorer.reader.weight_fn is not None:  # weighted p-values are not uniform
        validation = Validation()
    audits = audit_validation(scorer, conformal, list(ensemble.models), validation, design, seed)
    return Audits(audits, usefulness_of(conformal, scored))


def _say_what_is_missing(scorer: Scorer, scored: list[Scored]) -> None:
    task = scorer.method.task
    # Of pooled positions only a padded sample is left, and padding is no news.
    if task is None or task.pooled or not (missing := sum(int(task.missing(part.target).sum()) for part in scored)):
        return
    scorer.processes.say(
        f"The calibration has left out {missing} missing targets of {sum(part.target.numel() for part in scored)}. "
        "Each output is calibrated on its known targets, so the guarantee is for targets that get recorded alike."
    )
