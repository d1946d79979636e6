"""Whether the folds' starting weights have seen the training rows, as the validation rows reveal."""

import copy

import torch
from torch import Tensor, nn

from torch_p2e import ConformalPredictor
from torch_p2e._check_record import explained, record
from torch_p2e._checks.audit import HEAD_START_LEVEL, Design, conclude, host_evidence
from torch_p2e._checks.validation import Validation
from torch_p2e._data.batches import Scored
from torch_p2e._data.loaders import LoaderRows
from torch_p2e._models.scorer import Scorer
from torch_p2e._models.weights import is_plain
from torch_p2e._warnings import silently

from .._lightning.copies import copy_module
from .seen_features import favour_training_rows, inputs_of_the_head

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
        record("skipped", "It needs a validation DataLoader with indexed samples, and a method that gives sets.")
        return False

    def favours_training_rows(model: nn.Module, level: float) -> tuple[bool, bool]:
        """By its predictions, and by its features."""
        try:
            (known, seen), (new, unseen) = (_scored(scorer, model, source) for source in (training, sources[0]))
        except Exception as error:  # noqa: BLE001 (a model may need training before it can predict)
            record("skipped", explained("The untrained model cannot predict.", error))
            return False, False
        try:
            with silently():
                trial = copy.deepcopy(conformal).calibrate(known.outputs * members, known.target, strata=known.strata)
            found = host_evidence(trial, new._replace(outputs=new.outputs * members), torch.Generator().manual_seed(0))
        except ValueError as error:
            record("skipped", explained("The untrained model's outputs cannot be calibrated.", error))
            return False, False
        # A head finds the rest of a row's group among the training rows, whatever the backbone has seen.
        by_features = design.rows_per_group == 1 and favour_training_rows(
            [seen, unseen], [known.target, new.target], level
        )
        audit = conclude(trial, [found], design._replace(disjoint=False), level)
        return audit is not None and not audit.passed, by_features

    signs = favours_training_rows(model, HEAD_START_LEVEL)
    if not any(signs):
        return False
    # If that holds with its weights scrambled too, the validation rows are simply harder, as later times often are.
    controls = favours_training_rows(_scrambled(model), CONTROL_LEVEL)
    return any(sign and not control for sign, control in zip(signs, controls, strict=True))


def _scored(scorer: Scorer, model: nn.Module, source: LoaderRows) -> tuple[Scored, Tensor]:
    """A sample of the rows, and the features that the model's head gets for them."""
    with inputs_of_the_head(model) as features:
        scored = scorer.score_here([model], list(source.for_scoring(source.sample(HEAD_START_ROWS), workers=False)), 0)
    return scored, torch.cat(features) if features else torch.zeros(0, device="cpu")


def _scrambled(model: nn.Module) -> nn.Module:
    twin, generator = copy_module(model, ""), torch.Generator().manual_seed(0)
    for values in (tensor.data for tensor in (*twin.parameters(), *twin.buffers()) if is_plain(tensor)):
        if values.is_floating_point():
            values.copy_(values.flatten()[torch.randperm(values.numel(), generator=generator)].view_as(values))
    return twin
