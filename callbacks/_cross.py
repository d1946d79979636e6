"""K-fold cross-conformal prediction after `trainer.fit`."""

import hashlib
import inspect
import os
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e import ConformalPredictor, ConformalRegressor
from torch_p2e._batches import BatchReader, Scored
from torch_p2e._inputs import require_finite

from ._checks.rehearsal import Preflight
from ._copies import copy_module, fingerprint
from ._folds import starting_weights as _untrained
from ._folds.data import FoldData, plan_folds
from ._folds.one_by_one import FoldTraining
from ._folds.progress import FoldProgress
from ._life_cycle import ConformalCallback, chosen_conformal
from ._lightning import internals as _lightning
from ._rng import derived_seed, isolated_rng
from ._scoring import Scorer
from ._store.fold_files import FoldFiles
from ._store.runs import Run, values_digest


class CrossConformal(ConformalCallback):
    """After `fit`, train K models that each leave out one fold, and merge their e-values (ECCP).

    The sets cover with probability at least 1 - alpha, and no row is set aside. They come from the fold models;
    the module that was fitted is left as it is. `trainer.test` then logs coverage and size, `trainer.predict`
    returns sets, and `predictor(x)` works on its own.

    Args:
        n_folds: K, which is also the number of further fits.
        alpha: The miscoverage level, 0.1 by default.
        conformal: A configured module, in place of `alpha`: a classifier, or another score or rule.
        model_factory: Builds an untrained module. By default the module is copied before it is trained.
        trainer_factory: Builds a fold's Trainer. By default the outer one's settings and callbacks are copied.
        loader_factory: Builds a training loader over a `Subset`, for samplers that cannot be rebuilt.
        groups: A label per row of the training dataset. Rows with one label stay in one fold.
        scoring_dataset: The training dataset, row for row, without random augmentation.
            This and `groups` may also be the name of an attribute of the datamodule or module.
        predict_fn: (model, batch) -> preds. By default the model is called on the batch's first item.
        target_fn: (batch) -> target. By default a batch is (x, y).
        strata_fn: (batch) -> an integer per row, for a guarantee within each stratum.
        dirpath: Where to save finished folds and the calibrated checkpoint. By default beside the other
            checkpoints, and nowhere if checkpointing is off.
        seed: For the folds, their training, and U during `trainer.test`.
        prefix: Of the logged names. Callbacks in one Trainer need different ones.
        offload: When testing and predicting, keep only one fold model on the accelerator at a time.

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
    ) -> None:
        if not hasattr(n_folds, "__index__") or n_folds < 2:
            raise ValueError(
                f"Expected n_folds to be a whole number of 2 or more, but got {n_folds!r}. "
                "For a single split, use ConformalAggregation."
            )
        conformal = chosen_conformal(alpha, conformal, ConformalRegressor)
        super().__init__(conformal, BatchReader(predict_fn, target_fn, strata_fn), dirpath, seed, prefix, offload)
        if conformal._tunes(n_folds):
            raise ValueError(
                "Expected fixed weights, but got a module that tunes them. Each fold's rows train the other folds' "
                "models, so no rows are left to tune on. Use uniform weights, or ConformalAggregation."
            )
        conformal._check_members(n_folds, shared_rows=False)
        for name, factory in (("model_factory", model_factory), ("trainer_factory", trainer_factory)):
            _require_no_arguments(factory, name)
        self._n_folds, self._groups, self._scoring_dataset = int(n_folds), groups, scoring_dataset
        self._model_factory, self._trainer_factory = model_factory, trainer_factory
        self._loader_factory = loader_factory
        self._inherited: L.LightningModule | None = None  # the untrained module, from an earlier spawned fit

    def _forget_stage(self) -> None:
        super()._forget_stage()
        self._training: FoldTraining | None = None
        self._data: FoldData | None = None
        self._template: L.LightningModule | None = None
        self._factory_weights: str | None = None

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if self._model_factory is None:
            # Now is the last moment before a checkpoint's weights are restored.
            if self._inherited is not None:
                _untrained.adopt(pl_module, self._inherited)
            _untrained.remember(trainer, pl_module, for_fit=stage == "fit")
        if stage == "fit" and not _lightning.is_tuning(trainer):
            with isolated_rng():
                self._training = FoldTraining(
                    trainer, None if _lightning.is_fast_dev_run(trainer) else self._trainer_factory
                )

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        _note_loaded_weights(trainer, pl_module)
        super().on_exception(trainer, pl_module, exception)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        _untrained.mark_trained(pl_module)

    def _check_fit(self, trainer: L.Trainer, module: L.LightningModule) -> Preflight:
        scorer = Scorer(trainer, self._reader)
        data = self._data = plan_folds(
            trainer,
            scorer,
            self._conformal,
            count=self._n_folds,
            seed=self._seed,
            groups=_lightning.named_attribute(trainer, self._groups, "groups"),
            scoring_dataset=_lightning.named_attribute(trainer, self._scoring_dataset, "scoring_dataset"),
            loader_factory=self._loader_factory,
        )
        if self._model_factory is None:
            self._template = _untrained.template_for(module)
        else:
            sample = self._from_factory(trainer, [module])
            self._factory_weights = fingerprint(sample)
            self._from_factory(trainer, [sample])
        fewest = min(len(fold.held_out) for fold in data.folds)
        advice = "Use fewer folds, more rows or a larger alpha."
        return Preflight(scorer, self._conformal, [module], data.first_batch, self._n_folds, fewest, advice)

    def _from_factory(self, trainer: L.Trainer, others: list[nn.Module]) -> L.LightningModule:
        assert self._model_factory is not None
        model: L.LightningModule = self._model_factory()
        lightning = _lightning.package(trainer)
        if not issubclass(type(model), lightning.LightningModule):
            raise TypeError(
                f"Expected model_factory to return a {lightning.__name__}.LightningModule, but got {type(model)}."
            )
        taken = {id(weight) for other in others for weight in other.parameters() if weight.requires_grad}
        if any(model is other for other in others) or any(id(weight) in taken for weight in model.parameters()):
            raise ValueError(
                "Expected model_factory to build a new module each time, but its modules share trainable weights "
                "with each other or with the one being fitted, so they would see their held-out rows."
            )
        return model

    def _new_fold_model(self, trainer: L.Trainer, module: L.LightningModule) -> L.LightningModule:
        if self._template is not None:
            return copy_module(self._template, _untrained.ADVICE)
        model = self._from_factory(trainer, [module])
        if self._factory_weights != fingerprint(model) == fingerprint(module):
            raise ValueError(
                "Expected model_factory to return untrained weights, but it copies those of the fitted module, "
                "which has seen every fold. Copy the module once before fitting, and copy that."
            )
        return model

    def _blank_members(self, module: L.LightningModule, count: int) -> list[nn.Module]:
        return [self._blank(module) for _ in range(self._n_folds)]

    def _blank(self, module: L.LightningModule) -> nn.Module:
        return copy_module(module, _untrained.ADVICE) if self._model_factory is None else self._model_factory()

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        training, data, earlier = self._training, self._data, self._earlier
        assert training is not None
        assert data is not None
        recipe = hashlib.sha256(f"{training.settings}{self._seed}{data.digest()}".encode()).hexdigest()
        scorer, files = Scorer(trainer, self._reader), FoldFiles(trainer, run.path(".folds"), recipe)
        basis = {"recipe": recipe, "targets": values_digest(scorer.prepare(data.first_batch)[1])}
        if earlier and _lightning.on_rank_zero(trainer, lambda: basis.items() <= (earlier.basis or {}).items()):
            run.predictor, run.basis = earlier.predictor, earlier.basis
            return
        if self._template is not None:
            files.keep_initial_weights(self._template)

        def score(fold: int, model: nn.Module) -> Scored:
            with isolated_rng(derived_seed(self._seed, fold, 1)):
                return scorer.score([model], data.scoring_loader(fold, scorer))

        models, scored = [], []
        with closing(FoldProgress(trainer, self._prefix, self._n_folds)) as progress:
            for fold in range(self._n_folds):
                progress.begin_fold(fold)
                finished = files.load(fold, partial(self._blank, module), partial(score, fold))
                if finished is None:
                    with isolated_rng(derived_seed(self._seed, fold, 0)):
                        model = self._new_fold_model(trainer, module)
                        training.fit(model, data.training_loader(fold), data.validation, progress.watchers())
                    finished = model, score(fold, model)
                    # A diverged fold should stop the run now, and not after all the others have trained.
                    require_finite(finished[1].outputs[0], f"the held-out preds of fold {fold + 1}")
                    files.save(fold, *finished)
                models.append(finished[0])
                scored.append(finished[1])
                progress.end_fold()
        self._install(run, models, scored, scorer.conditions(data.first_batch), basis)

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        _note_loaded_weights(trainer, pl_module)
        if self._template is not None and _lightning.runs_in_child_processes(trainer):
            self._inherited = self._template
        super().teardown(trainer, pl_module, stage)

    def _letter(self, run: Run) -> dict[str, Any]:
        return super()._letter(run) | {"untrained": self._inherited}

    def _read_letter(self, letter: dict[str, Any]) -> None:
        super()._read_letter(letter)
        self._inherited = letter["untrained"]


def _note_loaded_weights(trainer: L.Trainer, module: L.LightningModule) -> None:
    """`on_load_checkpoint` would not do: a weights-only checkpoint does not call it."""
    if trainer.ckpt_path is not None:
        _untrained.mark_trained(module)


def _require_no_arguments(factory: Callable[..., Any] | None, name: str) -> None:
    if factory is None:
        return
    try:
        if isinstance(factory, nn.Module):
            raise TypeError("it is a module already")
        with suppress(ValueError):  # some built-in callables have no signature
            inspect.signature(factory).bind()
    except TypeError as error:
        raise TypeError(f"Expected {name} to be a function of no arguments, but {error}.") from error
