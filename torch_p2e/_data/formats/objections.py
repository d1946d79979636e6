"""What the training step has against a reading, in words, and with the function that would mend it."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..parts import own_copy
from . import conventions
from .found import Found
from .links import inverse_code
from .loss_check import OtherTarget, Witness
from .transcript import Transcript
from .trials import Trial, same

PREDICT_FN, TARGET_FN = "predict_fn=lambda model, batch: ", "target_fn=lambda batch: "


def objection_to(found: Found, witness: Witness, trial: Trial, *, kind_is_given: bool) -> str | None:
    preds, target = found.preds_code() or "predict_fn(model, batch)", found.target_code() or "target_fn(batch)"
    if not kind_is_given and (logits := _logits_behind(found, trial)) is not None:
        return (
            f"{preds} gives class numbers, so the sets would be intervals over those. For sets of labels, pass "
            f"{PREDICT_FN}{logits}"
        )
    if witness.has_other_inputs:
        fitting = [text for value, text in _transcript(trial).outputs if value.numel() == found.preds.numel()]
        mend = PREDICT_FN + fitting[-1] if fitting else "a predict_fn that prepares the inputs as the step does."
        return (
            f"The training step gives the network other inputs than {preds} does, so the sets would be far larger "
            f"than they need be. Pass {mend}"
        )
    if (other := witness.other_target) is None:
        return None
    if other.is_next_step:
        return (
            f"The training step trains each position of {preds} on the next position of {target}, so the sets would "
            f"be for the wrong step. Pass {PREDICT_FN}{preds}[:, :-1], {TARGET_FN}{target}[:, 1:]"
        )
    return (
        f"The training step trains {preds} on other values than {target}, in other units or under a link such as the "
        f"logarithm, so the sets would be useless. Pass {_mend_for(other, found, preds, trial)}"
    )


def _mend_for(other: OtherTarget, found: Found, preds: str, trial: Trial) -> str:
    has_points = found.preds.numel() == found.y.numel() or bool(found.fit.columns)
    if has_points and not found.has_classes:
        trained, target = (values.cpu().reshape(len(values), -1) for values in (other.values, found.y))
        if (inverse := inverse_code(preds, trained, target)) is not None:
            return PREDICT_FN + inverse
    for value, text in _transcript(trial).values():
        if same(value, other.values) and "model" not in text:
            return f"a predict_fn in the targets' units; or for sets in the step's units, {TARGET_FN}{text}"
    return "a predict_fn that undoes what the step does to the targets."


def _logits_behind(found: Found, trial: Trial) -> str | None:
    """The code of the class scores in the step, if the reading's prediction is their argmax."""
    if found.has_classes or found.preds.numel() != found.y.numel() or (found.preds.float() % 1 != 0).any():
        return None
    for value, text in reversed(_transcript(trial).outputs):
        fit = conventions.fit(trial.model, value, found.y, None, 0.1) if value.is_floating_point() else None
        if fit and "kind" in fit.options and same(value.argmax(fit.options["class_dim"] or -1), found.preds):
            return text
    return None


def _transcript(trial: Trial) -> Transcript:
    trial, transcripts = trial.for_steps, []

    def transcribed(model: nn.Module, batch: Any) -> Tensor:
        assert trial.loss_fn is not None
        transcripts.append(Transcript(model, batch))
        with transcripts[0].recording():
            return trial.loss_fn(model, batch)

    with suppress(Exception):  # what it has written down until then still holds
        trial.run(transcribed, own_copy(trial.batch))
    return transcripts[0] if transcripts else Transcript(nn.Module(), torch.empty(0))
