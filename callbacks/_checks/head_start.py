"""Whether the folds' starting weights have seen the training rows, as the validation rows reveal."""

import copy
import warnings

import torch
from torch import nn

from torch_p2e import ConformalPredictor, ConformalWarning
from torch_p2e._checks.audit import HEAD_START_LEVEL, Design, conclude, host_evidence
from torch_p2e._checks.validation import Validation
from torch_p2e._models.batches import Scored
from torch_p2e._models.loaders import LoaderRows
from torch_p2e._models.scoring import Scorer
from torch_p2e._models.weights import trainable_weights

from .._lightning.copies import copy_module

HEAD_START_ROWS = 256
CONTROL_LEVEL = 0.005


def has_head_start(
    scorer: Scorer,
    model: nn.Module,
    members: int,
    training: LoaderRows,
    validation: Validation,
    design: Design,
) -> bool:
    """Whether a model that is meant to be untrained already fits the training rows better than the validation rows."""
    sources, conformal = validation.sources(), scorer.method.module
    if not sources or not isinstance(conformal, ConformalPredictor):
        return False

    def fits_training_rows_better(level: float) -> bool:
        try:
            with warnings.catch_warnings(action="ignore", category=ConformalWarning):
                known = scored(training)
                trial = copy.deepcopy(conformal).calibrate(known.outputs, known.target, strata=known.strata)
            found = host_evidence(trial, scored(sources[0]), torch.Generator().manual_seed(0))
        except Exception:  # it cannot predict before it has trained, so it has not
            return False
        audit = conclude(trial, [found], design._replace(disjoint=False), level)
        return audit is not None and not audit.passed

    def scored(source: LoaderRows) -> Scored:
        part = scorer.score_here([model], list(source.for_scoring(source.sample(HEAD_START_ROWS), workers=False)), 0)
        return part._replace(outputs=part.outputs * members)

    if not fits_training_rows_better(HEAD_START_LEVEL):
        return False
    # If that holds with its weights scrambled too, the validation rows are simply harder, as later times often are.
    model = _scrambled(model)
    return not fits_training_rows_better(CONTROL_LEVEL)


def _scrambled(model: nn.Module) -> nn.Module:
    twin, generator = copy_module(model, ""), torch.Generator().manual_seed(0)
    for values in (tensor.data for tensor in (*trainable_weights(twin).values(), *twin.buffers())):
        if values.is_floating_point() and values.layout == torch.strided:
            values.copy_(values.flatten()[torch.randperm(values.numel(), generator=generator)].view_as(values))
    return twin
