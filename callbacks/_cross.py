"""K-fold cross-conformal prediction after `trainer.fit`."""

import hashlib
import inspect
import os
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from torch_p2e import ConformalPredictor
from torch_p2e._checks.audit import Design
from torch_p2e._checks.independence import TrainedWeights, keeping_weights
from torch_p2e._checks.usefulness import (
    Usefulness,
    WeightSample,
    changes_since,
    sample_weights,
    with_main_model,
    with_movement,
)
from torch_p2e._entry_points import BatchReader, method_of, warn
from torch_p2e._models.committees import Committees
from torch_p2e._models.loaders import try_read_loader
from torch_p2e._random_state import isolated_rng

from ._checks.head_start import has_head_start
from ._checks.overlap import holds_sliding_windows
from ._checks.rehearsal import Rehearsal, rehearse_saving
from ._checks.scales import Scales, warn_of_training_units
from ._checks.survey import warn_of_altered_rows
from ._checks.validation import auditable, rows_to_compare_on, sizes_on
from ._evaluating import EvaluatingCallback
from ._folds import starting_weights
from ._folds.assembly import Assembly, for_committees
from ._folds.contract import FoldTrainer, fold_name
from ._folds.data import FoldData, plan_folds
from ._folds.leftovers import Leftovers
from ._folds.one_by_one import OneByOne, Traces
from ._folds.progress import FoldProgress
from ._folds.scratch import clear_up_after_a_kill, refuse_a_killed_folds_checkpoint
from ._folds.starting_weights import ADVICE, StartingPoint
from ._folds.together import Together
from ._isolation.copies import copy_module
from ._isolation.main_fit import untouched
from ._life_cycle import given_conformal
from ._lightning import internals
from ._lightning.fold_trainers import FoldTrainers
from ._lightning.ranks import on_rank_zero
from ._lightning.stand_in import overridden_hooks
from ._running.scoring import Scorer
from ._store.fold_files import FoldFiles
from ._store.runs import Run, values_digest

PLAIN_ROWS = "Pass scoring_dataset=, the same rows unaltered: a Dataset, or a DataLoader with a plain collate_fn."
UNSCALED_ROWS = "Pass scoring_dataset=, the training rows with unscaled inputs and targets."
SLIDING_WINDOWS = (
    "The training rows are overlapping windows, so each fold trains on parts of the rows that it scores, and the "
    "guarantee holds only as far as the model does not memorise them. Pass groups= with each window's series. "
    "It is then for new series, and not for later times."
)
SHARED_TIME = (
    "The main fit has max_time to itself, and the folds share what it leaves and as much again, so the whole can "
    "take twice max_time. A fold that is stopped early keeps the guarantee, but gives longer sets. To set the "
    "folds' own limits, pass trainer_factory=."
)


class CrossConformal(EvaluatingCallback):
    """After `fit`, train K models that each leave out one fold, and merge their e-values.

    The sets cover with probability at least 1 - alpha, and no row is set aside. They come from the fold models;
    the module that was fitted is left as it is. `trainer.test` then logs coverage and size, `trainer.predict`
    returns sets, and `predictor(x)` works on its own.

    Args:
        n_folds: K, the number of folds.
        alpha: The share of targets that sets may miss, 0.1 by default.
        conformal: A configured module, in place of `alpha`. By default it is a regressor, or for class logits with
            integer labels a classifier, and NaN targets are left out.
        model_factory: Builds an untrained module. By default the module is copied before it is trained.
        trainer_factory: Builds a fold's Trainer. By default the outer one's settings and callbacks are copied.
        loader_factory: Builds a training loader over a `Subset`, for samplers that cannot be rebuilt.
        groups: A label per row of the training dataset. Rows with one label stay in one fold.
        scoring_dataset: The training dataset, row for row, without random augmentation or with unscaled targets;
            or a DataLoader over it, if the training loader's `collate_fn` alters rows too.
            This and `groups` may also be the name of an attribute of the datamodule or module.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per row, for a guarantee within each stratum.
        dirpath: Where to save finished folds and the calibrated checkpoint. By default beside the other
            checkpoints, and nowhere if checkpointing is off.
        seed: For the split into folds, their training, and the random draws of `trainer.test`.
        prefix: What the logged names begin with. Callbacks in one Trainer need different ones.
        offload: When testing and predicting, keep only one fold model on the accelerator at a time.
        predict_sets: False leaves `trainer.predict` to the module's own `predict_step`, for a framework that needs it.
        models_per_fold: Each member is the mean of this many networks, which start from different weights. For point
            predictions under the default score, sets are then wider where those disagree.
        batched: Whether all folds train at once, on stacked weights. "auto" does so if a trial step agrees with a
            plain one and the model is small. True refuses, before the main fit, what cannot be stacked.
        repeatable: The same input always gets the same set. Otherwise sets vary a little from call to call: see
            docs/randomisation.md.
        weight_fn: (batch) -> a weight per row, for covariate shift: see docs/drift.md. It may read the inputs only.

    >>> trainer = lightning.Trainer(callbacks=[CrossConformal(n_folds=5, alpha=0.1)])
    """

    _KIND = "CrossConformal"

    def __init__(
        self,
        n_folds: int = 5,
        alpha: float | None = None,
        *,
        conformal: ConformalPredictor | None = None,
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
    ) -> None:
        if not hasattr(n_folds, "__index__") or n_folds < 2:
            raise ValueError(
                f"Expected n_folds to be a whole number of 2 or more, but got {n_folds!r}. "
                "For a single split, use ConformalAggregation."
            )
        if not hasattr(models_per_fold, "__index__") or models_per_fold < 1:
            raise ValueError(
                f"Expected models_per_fold to be a whole number of 1 or more, but got {models_per_fold!r}."
            )
        if batched not in ("auto", True, False):
            raise ValueError(f"Expected batched to be 'auto', True or False, but got {batched!r}.")
        self._networks, self._batched = int(models_per_fold), batched
        given = given_conformal(alpha, conformal, repeatable)
        super().__init__(
            given,
            BatchReader(predict_fn, target_fn, strata_fn, weight_fn),
            dirpath,
            seed,
            prefix,
            offload,
            predict_sets,
        )
        if method_of(self._conformal).weighting.tunes(n_folds):
            raise ValueError(
                "Expected fixed weights, but got a module that tunes them. Each fold's rows train the other folds' "
                "models, so no rows are left to tune on. Use uniform weights, or ConformalAggregation."
            )
        method_of(self._conformal).check_members(n_folds, shared_rows=False)
        for name, factory in (("model_factory", model_factory), ("trainer_factory", trainer_factory)):
            _require_no_arguments(factory, name)
        self._n_folds, self._groups, self._scoring_dataset = int(n_folds), groups, scoring_dataset
        self._model_factory, self._trainer_factory = model_factory, trainer_factory
        self._loader_factory = loader_factory
        self._inherited: L.LightningModule | None = None  # the untrained module, from an earlier spawned fit

    def _forget_stage(self) -> None:
        super()._forget_stage()
        self._trainers: FoldTrainers | None = None
        self._start: StartingPoint | None = None
        self._data: FoldData | None = None
        self._epoch_lengths: set[int] = set()
        self._rows_per_item = 1.0  # with a known target
        self._scales: Scales | None = None
        self._main_start: WeightSample | None = None
        self._together, self._leftovers = False, Leftovers()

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
                self._trainers = FoldTrainers(trainer, factory, self._n_folds)

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        _note_loaded_weights(trainer, pl_module)
        self._leftovers.explain(exception)
        super().on_exception(trainer, pl_module, exception)

    def on_load_checkpoint(self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]) -> None:
        refuse_a_killed_folds_checkpoint(trainer, checkpoint)

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        super().on_fit_start(trainer, pl_module)
        if self._leftovers.rehearsed:
            self._undo.enter_context(self._leftovers.guarding_main_fit(trainer, fold_name(0, self._n_folds)))

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._undo.close()
        super().on_fit_end(trainer, pl_module)
        self._leftovers.report()

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        starting_weights.mark_trained(pl_module)

    def on_train_batch_start(self, trainer: L.Trainer, pl_module: L.LightningModule, *args: Any) -> None:
        if self._main_start is None:
            self._main_start = sample_weights(pl_module)

    def on_train_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._data is not None:
            loader: Any = trainer.train_dataloader
            with suppress(TypeError):  # a sampler need not have a length
                self._epoch_lengths.add(len(getattr(loader.batch_sampler, "sampler", loader.dataset)))

    def _last_loaders(self, trainer: L.Trainer, planned: FoldData) -> tuple[Any, Any]:
        """The loaders that the fit has ended with. They are not asked for again, which might draw a new split."""
        if len(self._epoch_lengths) <= 1 and not internals.reloads_loaders(trainer):
            return planned.source.loader, planned.validation
        readable = self._loader_factory is not None or try_read_loader(trainer.train_dataloader) is not None
        training = trainer.train_dataloader if readable else internals.own_loaders(trainer, "train")
        return training, planned.validation if trainer.val_dataloaders is None else trainer.val_dataloaders

    def _plan(self, trainer: L.Trainer, training: Any, validation: Any) -> FoldData:
        return plan_folds(
            trainer,
            self._conformal,
            training,
            validation,
            count=self._n_folds,
            seed=self._seed,
            groups=internals.named_attribute(trainer, self._groups, "groups"),
            scoring_dataset=internals.named_attribute(trainer, self._scoring_dataset, "scoring_dataset"),
            loader_factory=self._loader_factory,
        )

    def _fold_trainer(self, data: FoldData, run: Run) -> FoldTrainer:
        assert self._trainers is not None
        assert self._start is not None
        traces = Traces(self._leftovers, self._warnings)
        plain = OneByOne(self._trainers, self._start, data, run, self._seed, self._networks, traces)
        return (
            Together(plain, self._trainers, self._start, data, self._seed, self._batched != "auto")
            if self._together
            else plain
        )

    def _for_members(self, conformal: ConformalPredictor) -> ConformalPredictor:
        return for_committees(conformal) if self._networks > 1 else conformal

    def _scorer(self, trainer: L.Trainer, reference: nn.Module) -> Scorer:
        return Scorer(trainer, self._conformal, self._reader, reference, folds=True)

    def _blank_members(self, module: L.LightningModule, count: int) -> list[nn.Module]:
        return [self._blank(module) for _ in range(self._n_folds * self._networks)]

    def _blank(self, module: L.LightningModule) -> nn.Module:
        return copy_module(module, ADVICE) if self._model_factory is None else self._model_factory()

    # Before the main fit.

    def _rehearse(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        if self._earlier is not None:
            clear_up_after_a_kill(trainer, self._earlier)
        data = self._data = self._plan(trainer, *(internals.own_loaders(trainer, stage) for stage in ("train", "val")))
        start = self._start = StartingPoint(trainer, self._model_factory, run.initial)
        self._together = bool(self._batched)
        fold_trainer = self._fold_trainer(data, run)
        if (model := fold_trainer.rehearse()) is not None:
            self._rehearse_scoring(trainer, model, data, start, run)
        self._together = isinstance(fold_trainer, Together) and fold_trainer.passes_trial()
        if self._networks > 1 and start.new_model(1) is not None and not start.can_vary:
            rank_zero_info(
                f"No layer looks newly drawn, so a fold's networks all start from the same weights. {ADVICE}"
            )
        if start.suspect or self._has_head_start(trainer, start.new_model(), data):
            warn(
                "The module seems to be trained already, and the folds will start from its weights. If it has seen "
                f"these training rows, the guarantee is lost. {ADVICE}"
            )
        if self._runs_on_time_alone():
            warn(SHARED_TIME)
        if start.template is not None:
            run.initial = start.weights()
            FoldFiles(trainer, run).save_initial(run.initial)

    def _rehearse_scoring(
        self, trainer: L.Trainer, model: L.LightningModule, data: FoldData, start: StartingPoint, run: Run
    ) -> None:
        module = trainer.lightning_module
        reference = model if type(model) is type(module) else _hook_owner(module)
        self._choose(
            self._scorer(trainer, reference), model, data.first_batch, is_training_batch=data.plain is data.source
        )
        scorer, rehearsal = self._scorer(trainer, reference), self._rehearsal()
        share = (raw for fold in range(self._n_folds) for raw in data.scoring_loader(fold, scorer))
        known = rehearsal.score(scorer, [model], [module], data.first_batch, share)
        self._surveyed = True
        self._rows_per_item = (known or 0) / sum(len(fold.held_out) for fold in data.folds)
        self._require_rows(rehearsal, data)
        with scorer.using([]):
            self._scales = data.require_same_rows(scorer)
            if self._groups is None and holds_sliding_windows(data.first_batch, scorer.target(data.first_batch)):
                rank_zero_info(SLIDING_WINDOWS)
            warn_of_altered_rows(scorer, data.plain, data.validation, PLAIN_ROWS)
        if (path := run.path(".rehearsal.pt")) is not None:
            rehearse_saving(scorer, model, start.new_model, data.first_batch, path)
        if self._scales is None and self._reader.target_fn is None:
            warn_of_training_units(scorer, model, data.first_batch, UNSCALED_ROWS, known=True)

    def _rehearsal(self) -> Rehearsal:
        return Rehearsal(self._conformal, self._n_folds, "Use fewer folds, more rows or a larger alpha.", ADVICE)

    def _require_rows(self, rehearsal: Rehearsal, data: FoldData) -> None:
        rehearsal.require_rows(round(self._rows_per_item * min(len(fold.held_out) for fold in data.folds)))

    def _has_head_start(self, trainer: L.Trainer, model: L.LightningModule, data: FoldData) -> bool:
        scorer, design = (
            self._scorer(trainer, trainer.precision_plugin.convert_module(model)),
            Design(False, data.rows_per_group),
        )
        validation = auditable(scorer, model, data.validation, self._scales, quietly=True)
        return has_head_start(scorer, self._conformal, model, self._n_folds, data.plain, validation, design)

    def _runs_on_time_alone(self) -> bool:
        assert self._trainers is not None
        limits = (self._trainers.settings["max_epochs"], self._trainers.settings["max_steps"])
        return self._trainers.shares_time and limits == (-1, -1)

    # After it.

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        assert self._trainers is not None
        assert self._data is not None
        with untouched(trainer, self._users_objects()):
            data = self._plan(trainer, *self._last_loaders(trainer, self._data))
        if not self._has_chosen:  # there was no room for a rehearsal
            with untouched(trainer, self._users_objects()):
                self._choose(self._scorer(trainer, _hook_owner(module)), module, data.first_batch)
        self._require_rows(self._rehearsal(), data)
        if len(self._epoch_lengths) > 1 or self._data.sample.holds_other_rows(data.sample):
            warn(
                "The training rows changed during the fit, as under a curriculum. The folds are made from those of "
                "the last epoch, so the guarantee holds only for new rows like them. If they are not typical, "
                "end on all rows, or use ConformalAggregation with held-out rows."
            )
        networks = f"x{self._networks}" * (self._networks > 1)
        recipe = hashlib.sha256(f"{self._trainers.settings}{self._seed}{data.digest()}{networks}".encode()).hexdigest()
        scorer, earlier = self._scorer(trainer, _hook_owner(module)), self._earlier
        with scorer.using([]):
            provenance = {"recipe": recipe, "targets": values_digest(scorer.target(data.first_batch))}
        if earlier and on_rank_zero(trainer, lambda: provenance.items() <= (earlier.provenance or {}).items()):
            run.predictor, run.provenance, run.audits = earlier.predictor, earlier.provenance, earlier.audits
            return
        task = method_of(self._conformal).task
        committees = Committees.for_task(task, self._networks) if self._networks > 1 else None
        scorer = Scorer(trainer, self._for_members(self._conformal), self._reader, _hook_owner(module), folds=True)
        assembly = Assembly(scorer, data, committees, self._seed)
        with keeping_weights(module):
            self._train_members(assembly, data, run, recipe)
        models, scored, scorer.committees = assembly.results()
        provenance |= {} if committees is None else {"committees": committees.kind}
        provenance["rows_per_group"] = str(data.rows_per_group)
        validation = auditable(scorer, models[0], data.validation, self._scales)
        self._install(run, scorer, models, scored, provenance, data.first_batch, validation)
        if not internals.is_fast_dev_run(trainer):
            self._judge_training(scorer, run, data, validation)

    def _train_members(self, assembly: Assembly, data: FoldData, run: Run, recipe: str) -> None:
        """Each fold comes from the run's files where it is finished, or else is trained now."""
        trainer, module, count = assembly.trainer, assembly.trainer.lightning_module, self._n_folds
        files, fold_trainer, trained = FoldFiles(trainer, run), self._fold_trainer(data, run), TrainedWeights(module)
        with closing(FoldProgress(trainer, self._prefix, count)) as progress:
            for fold in range(count):
                if saved := files.load(fold, recipe, partial(self._blank, module), partial(assembly.score, fold)):
                    assembly.members[fold] = saved
                    progress.end_fold()
            for fold, networks in fold_trainer.train([k for k in range(count) if k not in assembly.members], progress):
                models: list[nn.Module] = list(networks)
                assembly.members[fold] = models, assembly.score(fold, models)
                files.save(fold, recipe, *assembly.members[fold])
                progress.end_fold()
        for fold in range(count) if self._trains_on_many_rows(data) else ():
            assert self._start is not None
            first = assembly.members[fold][0][0]
            trained.add(fold_name(fold, count), first, self._start.changes_in(first, fold, 0))
        if fold_trainer.short_of_time and not self._runs_on_time_alone():
            warn(f"A fold ran out of time. {SHARED_TIME}")

    def _judge_training(self, scorer: Scorer, run: Run, data: FoldData, validation: Any) -> None:
        """Against their own starting weights, and against the main fit."""
        assert self._start is not None
        assert run.predictor is not None
        trainer, models = scorer.trainer, list(run.predictor.models)
        changes = [self._start.changes_in(model, *divmod(k, self._networks)) for k, model in enumerate(models)]
        found = with_movement(
            run.audits.usefulness, changes, changes_since(self._main_start or {}, trainer.lightning_module)
        )
        rows = rows_to_compare_on(trainer, validation, data.source.loader)

        def compared() -> Usefulness:
            try:
                main = copy_module(trainer.lightning_module, ADVICE).eval()
                folds, own = sizes_on(scorer, models, rows), sizes_on(self._scorer(trainer, main), [main], rows)
            except Exception:  # the module cannot be copied, or the audit has said that it cannot read these rows
                return found
            return with_main_model(found, folds, own)

        run.audits.usefulness = on_rank_zero(trainer, compared) if rows else found

    def _trains_on_many_rows(self, data: FoldData) -> bool:
        """Folds that train on their first few rows alone may have those in common, and rightly end alike."""
        assert self._trainers is not None
        rows, size = len(data.folds[0].training), data.source.batch_size
        steps, limit = self._trainers.settings["max_steps"], self._trainers.settings["limit_train_batches"]
        seen = min(steps * size if steps > 0 else rows, limit * (size if isinstance(limit, int) else rows))
        return bool(seen >= min(rows, 20 * self._n_folds))

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        _note_loaded_weights(trainer, pl_module)
        if self._start is not None and internals.runs_in_child_processes(trainer):
            self._inherited = self._start.template
        super().teardown(trainer, pl_module, stage)

    def _extras_for_parent(self) -> dict[str, Any]:
        return {"untrained": self._inherited}

    def _take_back(self, result: dict[str, Any]) -> None:
        super()._take_back(result)
        self._inherited = result.get("untrained")


def _hook_owner(module: L.LightningModule) -> nn.Module:
    """A copy to run the module's batch hooks on, since they may change it."""
    if overridden_hooks(module):
        with suppress(TypeError):  # a module that cannot be copied must lend itself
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
