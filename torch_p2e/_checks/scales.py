"""Modules and data sets that train in one unit and predict in another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._check_record import checking, skipping_on_error
from .._data.loaders import LoaderSamples
from .._data.similarity import is_rescaled, relative_error
from .._models.scorer import Scorer
from .._random_state import isolated_rng
from .._warnings import InputWarning, warn

#: Samples that are compared, from all over a data set.
COMPARED_SAMPLES = 48


def _in_training(model: nn.Module) -> None:
    """torch's own layers stay as they are, so that dropout and batch norm do not hide the rest."""
    for part in model.modules():
        kind = getattr(nn, part.original_name, nn.Module) if isinstance(part, torch.jit.ScriptModule) else type(part)
        part.training = not issubclass(kind, nn.modules.batchnorm._NormBase | nn.modules.dropout._DropoutNd)


def _preds(scorer: Scorer, model: nn.Module, raw: Any, switch: Callable[[Any], None] | None = None) -> Tensor | None:
    def predict(model: nn.Module, batch: Any) -> Tensor:
        try:
            if switch is not None:
                switch(model)
            return scorer.reader.predict(model, batch)
        finally:
            model.eval()

    with skipping_on_error("The check of units needs a model that predicts in training mode too."):
        with scorer.using([model]):
            preds: Tensor = scorer.dry_run(model, raw).run(predict)
        return preds.cpu()
    return None


def unscaled_in_eval_mode(scorer: Scorer, model: nn.Module, raw: Any) -> tuple[Tensor, Tensor] | None:
    """The predictions of a copy of the model in training and in eval mode, if they are in different units."""
    task = scorer.method.prediction_task
    if task is None:
        return None
    with scorer.using([model]):
        dry_run = scorer.dry_run(model, raw).on_a_copy
    if dry_run is None or (plain := _preds(scorer, dry_run.model, raw)) is None or task.layout(plain).classes:
        return None
    training = _preds(scorer, dry_run.model, raw, _in_training)
    if training is None or not is_rescaled(training, plain):
        return None
    return training, plain


def warn_of_training_units(scorer: Scorer, model: nn.Module, raw: Any, advice: str, *, known: bool) -> None:
    """Unless the targets are `known` to be those of training, it takes a trained model to tell."""
    with checking("calibration data"):
        modes = unscaled_in_eval_mode(scorer, model, raw)
        if modes is None:
            return
        with scorer.using([]):
            target = scorer.target(raw)
        training, plain = modes
        is_comparable = training.numel() == target.numel()
        if known or (is_comparable and 1.5 * relative_error(training, target) < relative_error(plain, target)):
            warn(
                "The module predicts in other units in eval mode than in training, and the calibration targets are "
                f"scaled as for training. The sets would be wrong for unscaled targets. {advice}",
                InputWarning,
            )


def validates_in_other_units(scorer: Scorer, model: nn.Module, source: LoaderSamples) -> bool:
    hook = getattr(type(model), "on_validation_model_eval", None)
    if hook is None or getattr(hook, "__qualname__", "").startswith("ModelHooks."):
        return False
    raw = source.first_batch()
    plain = _preds(scorer, model, raw)
    validating = _preds(scorer, model, raw, hook)
    return plain is not None and validating is not None and is_rescaled(validating, plain)


class Scales(NamedTuple):
    """The targets of some samples, as they train and as they are scored."""

    training: Tensor
    scoring: Tensor

    def is_as_in_training(self, target: Tensor) -> bool:
        levels = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
        of_targets, training, scoring = (values.double().flatten().nanquantile(levels) for values in (target, *self))
        return bool((of_targets - training).abs().sum() < (of_targets - scoring).abs().sum())


def sampled_targets(scorer: Scorer, source: LoaderSamples, seed: int) -> Tensor:
    """In one batch, from the same places among the samples of any two sources of one length."""
    with isolated_rng(seed):
        (batch,) = replace(source, batch_size=COMPARED_SAMPLES).sampled_batches(COMPARED_SAMPLES)
        return scorer.target(batch).cpu()


def rise_together(first: Tensor, second: Tensor) -> bool:
    """Whether, in each output, the second is a rising function of the first."""
    if first.shape != second.shape or not torch.equal(first.isnan(), second.isnan()):
        return False
    first, second = (values.double().reshape(len(values), -1)[:, :64] for values in (first, second))
    orders = [(values[:, None] - values).sign().nan_to_num() for values in (first[:256], second[:256])]
    # Rounding may tie a pair on one scale alone.
    return (
        bool(orders[0].any())
        and not (orders[0] * orders[1] < 0).any()
        and float((orders[0] != orders[1]).double().mean()) < 0.02
    )
