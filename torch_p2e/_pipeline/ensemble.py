"""The entry point for models that are trained already."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._check_record import checking, recording
from .._checks.audit import Audits, report
from .._checks.leaks import require_separate
from .._checks.report import Report
from .._checks.validation import Validation
from .._core.arrays import Array
from .._core.inputs import as_members, is_member_list
from .._core.sets.label_sets import LabelSets
from .._data.batches import loaders_per_model
from .._data.hugging_face import CollateFn
from .._data.loaders import in_slices, try_read_loader
from .._data.parts import copy_of_batch, is_array
from .._data.sources import BATCH_SIZE, WithProgress, as_dataset, as_loader, table_of
from .._methods.adapter import as_method
from .._methods.automatic import Automatic
from .._models.predictor import Predictor, require_as_saved, stored_audit, update_conditions
from .._models.scorer import Scorer
from .._random_state import as_seed
from .evaluating import evaluate
from .finish import finish
from .names import table_format_of
from .preflight import Samples, preflight
from .request import Request
from .saving import save_predictor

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
        models: One model or several. A model is an `nn.Module`, or any object with `predict` or `predict_proba`.
        conformal: The module to calibrate; by default a regressor, or for class logits with integer
            labels, a classifier. Any other module with `calibrate(list of preds, list of targets)` works too, and
            the ensemble then returns what that does.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per sample, for a guarantee within each stratum.
        offload: Keep the models on the CPU, and copy one at a time to the device.
        weight_fn: (batch) -> a weight per sample, for covariate shift. It may read the inputs only.
        alpha: The fraction of targets that sets may miss, 0.1 by default. Give this or `conformal`.
        repeatable: The same input always gets the same set: see docs/randomization.md.
        classes: The labels in the order of the model's outputs. For labels that are strings, the default is an
            estimator's own order, that of a categorical, or else the sorted order.

    >>> batches = [(torch.zeros(19), torch.arange(1.0, 20.0))]
    >>> ConformalEnsemble(torch.nn.Identity()).calibrate(batches)(torch.tensor([100.0])).upper
    tensor([118.])
    """

    def calibrate(
        self,
        loader: Any,
        target: Any = None,
        *,
        mask: Array | None = None,
        generator: torch.Generator | None = None,
        validation: Any = None,
        batch_size: int = BATCH_SIZE,
        collate_fn: CollateFn | None = None,
        progress: bool = True,
    ) -> Self:
        """Calibrate on samples that no model has trained on.

        Args:
            loader: A loader or a list of batches; a dataset; X, with y as `target`; or a list with one loader per
                model. Members that have samples of their own, in that way or by `mask`, must be separate models.
            target: y, if the first argument is X. Both may be arrays, tensors or frames.
            mask, generator: For the conformal module's `calibrate`.
            validation: Other samples, as a loader, a dataset or a pair (X, y). The `audit` tests the guarantee on
                them, and tuned weights are chosen on them.
            batch_size, collate_fn: For data that is not in batches yet.
            progress: Whether to show a bar if it takes more than two seconds.
        """
        loader = self._loader_with_targets(loader, target, batch_size, collate_fn)
        if validation is not None:
            validation = self._loader_with_targets(validation, None, batch_size, collate_fn)
        models = list(self.models)
        loaders = loaders_per_model(loader, len(models))
        has_own_samples = loaders is not None or is_member_list(mask)
        as_method(self.conformal).check_members(len(models), shared_samples=loaders is None)
        loaders = loaders or [loader]
        validation_data = Validation.given(validation, loaders)
        streams = [iter(in_slices(loader)) for loader in loaders]  # a loader may be one that can be read only once
        first = next(streams[0], None)
        if first is None:
            raise ValueError("Expected the calibration loader to give at least one batch, but it gave none.")
        streams[0] = chain([first], streams[0])
        batches = [
            WithProgress(stream, "calibrating", shown=progress, like=like)
            for stream, like in zip(streams, loaders, strict=True)
        ]
        scorer = Scorer(self.conformal, self._runner.for_calibration(), self._device(), moves_models=False)
        scorer.runner.table = table_format_of(loaders[0], first, models, self.classes)
        samples = Samples(copy_of_batch(first), try_read_loader(loaders[0]), len(models))
        # The format of a predictor's per-fold ensembles was found for a single network, and stays.
        request = None
        if self._runner.fold_ensembles is None:
            request = Request("ConformalEnsemble", self._given(), scorer.reader)
        with recording({}):
            findings = preflight(scorer, request, models[:1], samples, validation_data)
            if has_own_samples and request is not None:
                _require_separate_members(models, mask, partial(scorer.outputs_of, raw=samples.first_batch))
            held_out = scorer.score_members(models, batches)
            audits = finish(self, findings, held_out, validation_data, generator=generator, mask=mask)
        report(audits)
        return self

    def _loader_with_targets(self, data: Any, target: Any, batch_size: int, collate_fn: CollateFn | None) -> Any:
        # Where a batch may be a single tensor, two of them are two batches.
        needs_pairs = self._runner.reader.target_fn is None and as_method(self.conformal).needs_target
        if needs_pairs or target is not None:
            data = as_dataset(data, target)
        if needs_pairs and is_array(data):
            raise TypeError(
                f"Expected a loader of (x, y) batches, a dataset, or X and y as two arguments, but got one "
                f"{type(data).__name__}."
            )
        return as_loader(data, batch_size, collate_fn)

    def predict(
        self,
        data: Any,
        u: Array | None = None,
        generator: torch.Generator | None = None,
        *,
        strata: Array | None = None,
        row_weights: Array | None = None,
        batch_size: int = BATCH_SIZE,
        collate_fn: CollateFn | None = None,
        progress: bool = True,
    ) -> Any:
        """The results for all samples of X, a dataset or a loader, in their order and on the predictor's device.

        They are an `IntervalSet`, a `PredictiveDistribution` or `LabelSets`, each of which has `to_frame()`. The
        other arguments are those of a call and of `calibrate`.
        """
        as_method(self.conformal).require_calibrated()
        if isinstance(data, tuple):
            data = as_dataset(data)
        batches = WithProgress(in_slices(as_loader(data, batch_size, collate_fn)), "predicting", shown=progress)
        results = self._results_of_all(batches, generator, u=u, strata=strata, row_weights=row_weights)
        if isinstance(results, Tensor) and results.dtype == torch.bool:
            return LabelSets.of(results, self.classes or ())
        return results

    def evaluate(
        self,
        data: Any,
        target: Any = None,
        *,
        seed: int = 0,
        batch_size: int = BATCH_SIZE,
        collate_fn: CollateFn | None = None,
        progress: bool = True,
    ) -> Report:
        """Measure the results on samples that were used neither for training nor for calibration.

        See docs/evaluating.md.
        `seed` is for the draws of randomized sets. The other arguments are those of `calibrate`. It warns if the
        results are too poor for the guarantee to hold on such samples. The predictor stays as it is.
        """
        loader = self._loader_with_targets(data, target, batch_size, collate_fn)
        table = table_of(loader)
        batches = WithProgress(in_slices(loader), "evaluating", shown=progress)
        require_as_saved(self)
        return evaluate(
            self, batches, self.audit, as_seed(seed), are_pairs=table is not None and table.target is not None
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the models' weights and the calibration, for `torch_p2e.load_predictor`.

        The write is atomic, and the file loads with `weights_only=True`. Functions and estimators are not stored.
        """
        save_predictor(self, path)

    @property
    def alpha(self) -> float:
        """The level of the guarantee. For a selection it is the `fdr`."""
        return float(self.conformal.alpha)

    @property
    def classes(self) -> list[Any] | None:
        """The label of each column of the sets, if the labels have names."""
        table = self._runner.table
        return list(table.classes) if table is not None and table.classes else self._classes

    def with_alpha(self, alpha: float) -> Self:
        """A predictor at another level, with no pass over data. It shares its models with this one."""
        other = self._with_method("with_alpha", alpha, replace(self._automatic, alpha=alpha))
        if self._runner.conditions is not None:  # what was measured at the old level says nothing of the new one
            measured = (*self.audit, "usefulness", "loading")
            checks = {name: check for name, check in self.audit.checks.items() if name not in measured}
            update_conditions(other, audit=Audits(checks=checks).stored())
        return other

    def with_merge(self, merge: str) -> Self:
        """A predictor under the rule "draw" or "mean", with no pass over data. It shares its models with this one.

        Under "draw", each sample runs through one member only: see docs/merging.md. Both rules rest on the same
        members' ranks, so the audit stays.
        """
        options = self._automatic.options | {"merge": merge}
        return self._with_method("with_merge", merge, replace(self._automatic, options=options))

    def _with_method(self, change: str, value: object, automatic: Automatic) -> Self:
        if not hasattr(self.conformal, change):
            raise TypeError(f"Expected a method with {change}, but got {type(self.conformal).__name__}.")
        other = copy.copy(self)
        other._modules = self._modules | {"conformal": getattr(self.conformal, change)(value)}
        other._buffers = dict(self._buffers)
        other._runner = copy.copy(self._runner)
        other._automatic = automatic
        if self._given() is self._automatic:
            other._chosen = [other.conformal]
        return other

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
