"""K-fold cross-conformal prediction after `trainer.fit`."""

import hashlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn

from torch_p2e._check_record import checking
from torch_p2e._checks.leaks import watching
from torch_p2e._data.batches import Scored
from torch_p2e._data.digests import values_digest
from torch_p2e._data.formats.batch_format import BatchReader
from torch_p2e._folds.cross_fit import CrossFit
from torch_p2e._folds.plan import FoldPlan, FoldSettings
from torch_p2e._folds.plan_checks import preflight_of_folds
from torch_p2e._folds.progress import FoldProgress
from torch_p2e._folds.saved_folds import SavedFolds
from torch_p2e._folds.traces import MainFit
from torch_p2e._models.loading import Blank, load_weights
from torch_p2e._pipeline.preflight import Findings
from torch_p2e._pipeline.request import Request
from torch_p2e._random_state import isolated_rng
from torch_p2e._warnings import warn

from ._evaluating import EvaluatingCallback
from ._lightning import internals
from ._lightning.batches.scoring import TrainerScorer
from ._lightning.checkpoints.run_locator import INITIAL_WEIGHTS, folds_folder
from ._lightning.checkpoints.runs import Run
from ._lightning.copies import copy_module
from ._lightning.stand_in import overridden_hooks
from ._main_fit import untouched
from ._stacked.together import Together
from ._training import starting_weights
from ._training.context import FoldContext, shows_progress
from ._training.data import FoldData, fold_data
from ._training.dry_run import dry_run_of_training, tell_how_networks_differ, try_saving
from ._training.fold_trainers import FoldTrainers
from ._training.main_fit_record import MainFitRecord
from ._training.new_files import NewFiles
from ._training.one_by_one import OneByOne
from ._training.scratch import clear_up_after_a_kill, reject_a_killed_folds_checkpoint
from ._training.starting_weights import ADVICE, StartingPoint

SHARED_TIME = (
    "The main fit can use all of max_time. The folds share the time that it leaves, plus max_time again, so the "
    "whole run can take twice max_time. A fold that is stopped early keeps the guarantee, but gives longer sets. To "
    "set the folds' own limits, pass trainer_factory=."
)


class CrossConformal(EvaluatingCallback):
    """After `fit`, train K models that each leave out one fold, and merge their e-values.

    The sets cover with probability at least 1 - alpha, and no sample is set aside. They come from the fold models; the
    module that was fitted is left as it is. `trainer.test` then logs coverage and size, `trainer.predict` returns sets,
    and `predictor(x)` works on its own.

    Args:
        n_folds: K, the number of folds.
        alpha: The fraction of targets that sets may miss, 0.1 by default.
        conformal: A configured module, in place of `alpha`. By default it is a regressor, or for class logits with
            integer labels a classifier, and NaN targets are left out. It may be a distribution, one of
            docs/decisions.md, or any module with `calibrate(list of preds, list of targets)`.
        model_factory: Builds an untrained module. By default the module is copied before it is trained.
        trainer_factory: Builds a fold's Trainer. By default the outer one's settings and callbacks are copied.
        loader_factory: Builds a training loader over a `Subset`, for samplers that cannot be rebuilt.
        groups: A label per sample of the training dataset. Samples with one label stay in one fold.
        scoring_dataset: The training dataset, sample for sample, without random augmentation or with unscaled targets;
            or a DataLoader over it, if the training loader's `collate_fn` alters samples too. This and `groups` may
            also be the name of an attribute of the datamodule or module.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per sample, for a guarantee within each stratum.
        dirpath: Where to save finished folds and the calibrated checkpoint. By default beside the other
            checkpoints, and nowhere if checkpointing is off.
        seed: For the split into folds, their training, and the random draws of `trainer.test`.
        prefix: What the logged names begin with. Callbacks in one Trainer need different ones.
        offload: When testing and predicting, keep only one fold model on the accelerator at a time.
        predict_sets: False leaves `trainer.predict` to the module's own `predict_step`, for a framework that needs it.
        models_per_fold: Each member is the mean of this many networks, which start from different weights. For point
            predictions under the default score, sets are then wider where those disagree.
        batched: Whether all folds train at once, on stacked weights. "auto" does so if the model is small, and stacked
            steps reproduce the main fit's. Those folds skip your hooks, and so log nothing. With True, folds that
            cannot be stacked are an error, before the main fit if that is known by then.
        repeatable: The same input always gets the same set. Otherwise each call makes a new draw, which can change most
            sets: see docs/randomization.md.
        weight_fn: (batch) -> a weight per sample, for covariate shift: see docs/drift.md. It may read the inputs only.
        cv: In place of `n_folds`, a scikit-learn splitter or (train, held-out) pairs of indices: see docs/folds.md.
        adaptive: For point predictions, each member also learns a scale from its training samples, so that intervals
            are wider on hard inputs. The model and its loss stay as they are: see docs/uneven-coverage.md.

    >>> trainer = lightning.Trainer(callbacks=[CrossConformal(n_folds=5, alpha=0.1)])
    """

    _KIND = "CrossConformal"

    def __init__(
        self,
        n_folds: int = 5,
        alpha: float | None = None,
        *,
        conformal: nn.Module | None = None,
        model_factory: Callable[..., Any] | None = None,
        trainer_factory: Callable[..., Any] | None = None,
        loader_factory: Callable[..., Any] | None = None,
        groups: Any = None,
        scoring_dataset: Any = None,
        predict_fn: Callable[..., Any] | None = None,
        target_fn: Callable[..., Any] | None = None,
        strata_fn: Callable[..., Any] | None = None,
        dirpath: str | os.PathLike[str] | None = None,
        seed: int = 0,
        prefix: str = "conformal",
        offload: bool = False,
        predict_sets: bool = True,
        models_per_fold: int = 1,
        batched: bool | str = "auto",
        repeatable: bool = False,
        weight_fn: Callable[..., Any] | None = None,
        cv: Any = None,
        adaptive: bool = False,
    ) -> None:
        if batched not in ("auto", True, False):
            raise ValueError(f"Expected batched to be 'auto', True or False, but got {batched!r}.")
        reader = BatchReader(predict_fn, target_fn, strata_fn, weight_fn)
        request = Request.of(self._KIND, alpha, conformal, repeatable, reader)
        super().__init__(request, dirpath, seed, prefix, offload, predict_sets)
        self._settings = FoldSettings(n_folds, cv, models_per_fold, seed, request.method, adaptive)
        request.has_fold_ensembles = self._settings.has_fold_ensembles
        for name, factory in (("model_factory", model_factory), ("trainer_factory", trainer_factory)):
            _require_no_arguments(factory, name)
        self._groups = groups
        self._scoring_dataset = scoring_dataset
        self._batched = batched
        self._model_factory = model_factory
        self._trainer_factory = trainer_factory
        self._loader_factory = loader_factory

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {
            "n_folds": self._settings.n_folds,
            "cv": self._settings.cv,
            "models_per_fold": self._settings.networks,
            "adaptive": self._settings.adaptive,
            "groups": self._groups,
            "scoring_dataset": self._scoring_dataset,
            "batched": self._batched,
            "model_factory": self._model_factory,
            "trainer_factory": self._trainer_factory,
            "loader_factory": self._loader_factory,
        }

    def _forget_stage(self) -> None:
        super()._forget_stage()
        self._trainers: FoldTrainers | None = None
        self._context: FoldContext | None = None
        self._data: FoldData | None = None
        self._findings: Findings | None = None  # of the preflight, if there was room for one
        self._main_fit = MainFitRecord()
        self._new_files = NewFiles()
        self._together: Together | None = None

    # Before the main fit: plan the folds, and make a dry run of one.

    def _before_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        assert self._trainers is not None
        if self._earlier is not None:
            clear_up_after_a_kill(trainer, self._earlier)
        training = internals.users_loaders(trainer, "train")
        data = self._data = self._plan(trainer, training, internals.users_loaders(trainer, "val"))
        start = StartingPoint(trainer, self._model_factory, run.initial)
        context = self._context = FoldContext(run, self._trainers, start, self._new_files, self._warnings)
        plan = data.plan
        validation = internals.validation_of(trainer, data.validation)
        together = self._together = Together(context, data, required=self._batched != "auto") if self._batched else None
        around = None if together is None else together.recording_fold
        model = dry_run_of_training(OneByOne(context, data), plan, around)
        tell_how_networks_differ(OneByOne(context, data), plan, model)
        if model is not None:
            reference = model if type(model) is type(module) else _hook_owner(module)
            scorer = self._scorer(trainer, reference)
            watch = partial(watching, others=[module], advice=ADVICE)
            self._findings = preflight_of_folds(scorer, self._request, model, plan, validation, watch)
            try_saving(scorer, model, context, plan)
        if together is not None:
            together.judge_dry_run(partial(self._predictions, trainer, plan.first_batch))
        start.warn_if_trained()
        if self._trainers.runs_on_time_alone:
            warn(SHARED_TIME)
        if start.template is not None:
            run.initial = start.weights()
            folds_folder(trainer, run).write(INITIAL_WEIGHTS, weights=run.initial)

    def _plan(self, trainer: L.Trainer, training: Any, validation: Any) -> FoldData:
        return fold_data(
            trainer,
            self._settings,
            self._request.method,
            training,
            validation,
            groups=self._groups,
            scoring_dataset=self._scoring_dataset,
            loader_factory=self._loader_factory,
            target_fn=self._request.reader.target_fn,
        )

    def _scorer(self, trainer: L.Trainer, reference: nn.Module) -> TrainerScorer:
        return TrainerScorer(trainer, self._request.conformal, self._request.reader, reference, folds=True)

    def _predictions(self, trainer: L.Trainer, batch: Any, model: nn.Module) -> Tensor:
        return self._scorer(trainer, model).outputs_of(model, batch)

    # After it: plan again, train and score, calibrate, check.

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        assert self._context is not None
        data = self._plan_again(trainer, module)
        plan = data.plan
        scorer = self._scorer(trainer, _hook_owner(module))
        earlier = self._earlier
        with scorer.using([]):
            provenance = {"recipe": self._recipe(plan), "targets": values_digest(scorer.target(plan.first_batch))}
        provenance["adaptive"] = str(self._settings.adaptive)
        stored = {"adaptive": "False"} | ((earlier and earlier.provenance) or {})
        if earlier and scorer.processes.on_first(lambda: provenance.items() <= stored.items()):
            run.predictor = earlier.predictor
            run.provenance = earlier.provenance
            return

        findings = (self._findings or Findings(scorer, plan.samples))._replace(scorer=scorer, samples=plan.samples)
        start = self._context.start
        may_end_alike = not self._context.trainers.see_many_samples(plan)
        trace = self._main_fit.trace_of(module)
        scored_copy = partial(self._scored_copy, trainer)
        main = MainFit(module, trace, start.dry_run_start, may_end_alike, start.common.known, scored_copy)
        fit = CrossFit(plan, lambda first: findings, ADVICE, main)
        rebuild = partial(self._with_weights, module)
        saved = SavedFolds(folds_folder(trainer, run), provenance["recipe"], rebuild, start.keep)
        self._train(fit, self._context, data, saved)
        predictor = fit.finish(internals.validation_of(trainer, data.validation), offload=self._offload)
        self._install(run, predictor, provenance)

    def _scored_copy(self, trainer: L.Trainer, batches: list[Any]) -> Scored:
        copied = copy_module(trainer.lightning_module, "").eval()
        return self._scorer(trainer, copied).score_here([copied], batches, 0)

    def _plan_again(self, trainer: L.Trainer, module: L.LightningModule) -> FoldData:
        """From the samples that the main fit has ended with."""
        assert self._data is not None
        with untouched(trainer, self._users_objects()):
            data = self._plan(trainer, *self._main_fit.last_loaders(trainer, self._data))
            if self._findings is None:
                scorer = self._scorer(trainer, _hook_owner(module))
                is_training_batch = data.plan.samples.are_as_in_training
                self._request.choose(scorer, module, data.plan.first_batch, is_training_batch=is_training_batch)
        method = self._request.method
        if self._findings is None:
            data.plan.require_items(method)
        else:
            samples_per_item = (self._findings.known_samples or 0) / self._data.plan.held_out_items
            data.plan.require_samples(method, self._findings.layout, samples_per_item)
        with checking("training data"):
            self._main_fit.warn_of_other_samples(self._data.plan, data.plan)
        return data

    def _recipe(self, plan: FoldPlan) -> str:
        """Saved folds are used only under the same. Another form would outdate those of earlier releases."""
        assert self._trainers is not None
        networks = f"x{plan.settings.networks}" if plan.settings.networks > 1 else ""
        return hashlib.sha256(f"{self._trainers.settings}{self._seed}{plan.digest()}{networks}".encode()).hexdigest()

    def _train(self, fit: CrossFit, context: FoldContext, data: FoldData, saved: SavedFolds) -> None:
        trainers = context.trainers
        plan = data.plan
        one_by_one = OneByOne(context, data)
        fold_trainer = one_by_one if self._together is None else self._together.for_data(one_by_one, data)
        progress = FoldProgress(self._prefix, len(plan.folds), rank_zero_info, shown=shows_progress(trainers.outer))
        with closing(progress):
            fit.train(partial(fold_trainer.train, progress=progress), saved, progress)
        if one_by_one.short_of_time and not trainers.runs_on_time_alone:
            warn(f"A fold ran out of time. {SHARED_TIME}")

    # Stored members.

    def _blank_members(self, module: L.LightningModule, count: int) -> Sequence[Blank]:
        if self._settings.cv is None:  # a splitter says how many folds it makes only when it is given samples
            count = self._settings.n_folds * self._settings.networks
        return [partial(self._blank, module)] * count

    def _blank(self, module: L.LightningModule) -> nn.Module:
        return copy_module(module, ADVICE) if self._model_factory is None else self._model_factory()

    def _with_weights(self, module: L.LightningModule, weights: Mapping[str, Any]) -> nn.Module:
        assert self._context is not None
        self._context.start.common.separate(blank := self._blank(module))
        return load_weights(blank, weights, "a saved fold")

    # Lightning's hooks.

    def _users_objects(self) -> list[object]:
        factories = [self._model_factory, self._trainer_factory, self._loader_factory]
        return [*super()._users_objects(), self._scoring_dataset, *factories]

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if self._model_factory is None:
            # Now is the last moment before a checkpoint's weights are restored.
            if self._inherited is not None:
                starting_weights.adopt(pl_module, self._inherited)
            starting_weights.remember(trainer, pl_module, for_fit=stage == "fit")
        if stage == "fit" and not internals.is_tuning(trainer):
            factory = None if internals.is_fast_dev_run(trainer) else self._trainer_factory
            with isolated_rng():
                self._trainers = FoldTrainers(trainer, factory)

    def on_load_checkpoint(self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]) -> None:
        reject_a_killed_folds_checkpoint(trainer, checkpoint)

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        super().on_fit_start(trainer, pl_module)
        if self._data is not None and self._new_files.of_dry_run:
            self._undo.enter_context(self._new_files.guarding_main_fit(trainer, self._data.plan.name_of(0)))
        if self._together is not None:
            self._undo.enter_context(self._together.recording_main_fit())

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        starting_weights.mark_trained(pl_module)

    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._data is not None:
            self._main_fit.see_epoch(trainer.train_dataloader)

    def on_train_batch_start(self, trainer: L.Trainer, pl_module: L.LightningModule, *args: Any) -> None:
        self._main_fit.see_batch(pl_module)

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._undo.close()
        super().on_fit_end(trainer, pl_module)
        self._new_files.report()

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        _note_loaded_weights(trainer, pl_module)
        self._new_files.explain(exception)
        super().on_exception(trainer, pl_module, exception)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        _note_loaded_weights(trainer, pl_module)
        if self._context is not None and internals.runs_in_child_processes(trainer):
            self._inherited = self._context.start.template
        super().teardown(trainer, pl_module, stage)


def _hook_owner(module: L.LightningModule) -> nn.Module:
    """A copy to run the module's batch hooks on, since they may change it."""
    if overridden_hooks(module):
        with suppress(TypeError):  # a module that cannot be copied is used itself
            return copy_module(module, ADVICE)
    return module


def _note_loaded_weights(trainer: L.Trainer, module: L.LightningModule) -> None:
    """`on_load_checkpoint` would not do: a weights-only checkpoint does not call it."""
    if trainer.ckpt_path is not None:
        starting_weights.mark_trained(module)


def _require_no_arguments(factory: Callable[..., Any] | None, name: str) -> None:
    if factory is None:
        return
    try:
        if isinstance(factory, nn.Module):
            raise TypeError("it is a module already")
        with suppress(ValueError):  # some built-in callables have no signature
            inspect.signature(factory, follow_wrapped=False).bind()
    except TypeError as error:
        raise TypeError(f"Expected {name} to be a function of no arguments, but {error}.") from error
