"""The entry point for models that are trained already."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain, combinations
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._check_record import checking, recording
from .._checks.audit import Audits, report
from .._checks.leaks import require_separate
from .._checks.validation import Validation
from .._core.arrays import Array
from .._core.inputs import as_members, is_member_list
from .._data.batches import loaders_per_model
from .._data.loaders import try_read_loader
from .._data.parts import own_copy
from .._messages import say
from .._methods.adapter import as_method
from .._models.predictor import Predictor, stored_audit
from .._models.scorer import Scorer
from .choosing import FormatChoice
from .finish import finish
from .preflight import Samples, preflight

SEPARATE_MODELS = (
    "Build or deep-copy a new model for each fold before training it, and freeze what they have in common; or let "
    "cross_conformal make the folds."
)


class ConformalEnsemble(Predictor):
    """Trained models and a conformal module, from inputs to sets, without Lightning.

    Models always run in eval mode, without gradients, and under the autocast that they were calibrated under.
    They are held, not copied: if you train one further, calibrate again. Several threads may call an ensemble.
    One that you build runs no Lightning batch hooks; a callback's `predictor` does.

    Args:
        models: One model or several.
        conformal: The module to calibrate; by default a regressor, or for class logits with integer
            labels, a classifier. Any other module with `calibrate(list of preds, list of targets)` works too, and
            the ensemble then returns what that does.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per row, for a guarantee within each stratum.
        offload: Keep the models on the CPU, and copy one at a time to the device.
        weight_fn: (batch) -> a weight per row, for covariate shift. It may read the inputs only.

    >>> batches = [(torch.zeros(19), torch.arange(1.0, 20.0))]
    >>> ConformalEnsemble(torch.nn.Identity()).calibrate(batches)(torch.tensor([100.0])).upper
    tensor([118.])
    """

    def calibrate(
        self,
        loader: Iterable[Any],
        *,
        mask: Array | None = None,
        generator: torch.Generator | None = None,
        validation: Iterable[Any] | None = None,
    ) -> Self:
        """Calibrate on one loader of held-out batches, or on a list with one loader per model.

        `mask` and `generator` go to the conformal module's `calibrate`. Members that have samples of their own, by
        their loaders or by `mask`, must be separate models. `validation` is a loader of other samples, on which the
        `audit` tests the guarantee, and on which tuned weights are chosen.
        """
        models = list(self.models)
        loaders = loaders_per_model(loader, len(models))
        has_own_samples = loaders is not None or is_member_list(mask)
        as_method(self.conformal).check_members(len(models), shared_rows=loaders is None)
        loaders = loaders or [loader]
        validation_data = Validation.given(validation, loaders)
        streams = [iter(own) for own in loaders]  # a loader may be one that can be read only once
        first = next(streams[0], None)
        if first is None:
            raise ValueError("Expected the calibration loader to give at least one batch, but it gave none.")
        streams[0] = chain([first], streams[0])
        scorer = Scorer(self.conformal, self._runner.for_calibration(), self._device(), moves_models=False)
        samples = Samples(own_copy(first), try_read_loader(loaders[0]), len(models))
        # The format of a predictor's per-fold ensembles was found for a single network, and stays.
        given = self._given() if self._runner.committees is None else None
        with recording({}):
            findings = preflight(scorer, given, models[:1], samples, validation_data, self._announce)
            if as_method(scorer.conformal).stored_config() == as_method(self.conformal).stored_config():
                scorer.conformal = self.conformal
            if has_own_samples and given is not None:
                _require_separate_members(models, mask, partial(scorer.outputs_of, raw=samples.first_batch))
            held_out = scorer.score_members(models, streams)
            audits = finish(self, findings, held_out, validation_data, generator=generator, mask=mask)
        report(audits)
        return self

    def _announce(self, choice: FormatChoice) -> None:
        is_same_method = as_method(choice.conformal).stored_config() == as_method(self.conformal).stored_config()
        if not choice.is_plain and not (is_same_method and choice.reader == self._runner.reader):
            say(f"ConformalEnsemble {choice.summary}")

    @property
    def audit(self) -> Audits:
        """What the checks of the latest calibration found. `audit.checks` has each status (docs/checks.md)."""
        audits = Audits.of(stored_audit(self))
        if self._load_check is None:
            return audits
        if self._load_check.has_failed:  # what was measured on the saved predictor says nothing of this one
            audits = Audits()
        return audits.with_checks({"loading": self._load_check.result})


def _require_separate_members(models: list[nn.Module], mask: Array, predict: Callable[[nn.Module], Tensor]) -> None:
    masks = as_members(mask, "mask") if is_member_list(mask) else []
    with checking("independence"):
        for j, k in combinations(range(len(models)), 2):
            if len(masks) != len(models) or not torch.equal(masks[j], masks[k]):
                require_separate(models[j], models[k], f"models {j} and {k}", predict, SEPARATE_MODELS)


def new_predictor(scorer: Scorer, models: Sequence[nn.Module], *, offload: bool) -> ConformalEnsemble:
    """For `finish` to calibrate. The scorer gets a copy of its method, so that the entry point's own stays as it is."""
    with torch.inference_mode(False):
        scorer.conformal = copy.deepcopy(scorer.conformal)
    return ConformalEnsemble(models, scorer.conformal, **scorer.reader.functions, offload=offload).eval()
