"""Calibrating the fitted module, and any other trained models, on held-out data."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e import ConformalPredictor, ConformalRegressor
from torch_p2e._alerts import warn
from torch_p2e._batches import BatchReader
from torch_p2e._ensemble import loaders_per_model

from ._checks.overlap import shared_rows
from ._checks.rehearsal import DEV_RUN_ROWS, Preflight, rows_needed
from ._copies import copy_module, fingerprint, load_weights
from ._life_cycle import ConformalCallback, chosen_conformal
from ._lightning import internals as _lightning
from ._loaders import try_read_loader
from ._rng import derived_seed, isolated_rng
from ._scoring import Scorer
from ._store import files as _files
from ._store.runs import Run, values_digest

TOP_K = "top_k"
ADVICE = "Use ConformalEnsemble, which holds models without copying them."


class ConformalAggregation(ConformalCallback):
    """Calibrate the module, and any other trained models, on held-out data after `fit`.

    With no other models this is split conformal prediction. With several, the default is tuned weights with
    blends, which `predictor.conformal.member_weights` shows. If `test` or `predict` meets weights other than those
    that were scored, because of `ckpt_path=` or because there was no `fit`, it calibrates those first.

    Args:
        calibration_loader: Rows that no member trained or was selected on: a loader, a list with one per member,
            or the name of a method or attribute of the datamodule or module that gives one.
        models: Further members: modules, checkpoint paths of the module's own architecture, or "top_k" for the
            checkpoints that this run's `ModelCheckpoint` keeps.
        alpha: The miscoverage level, 0.1 by default.
        conformal: A configured module, in place of `alpha`: a classifier, or another score or rule.
        predict_fn, target_fn, strata_fn, dirpath, prefix, offload: As for `CrossConformal`.
        seed: For the tuning split, and U during `trainer.test`.

    >>> held_out = torch.utils.data.DataLoader([(torch.zeros(3), 1.0)] * 50, batch_size=10)
    >>> trainer = lightning.Trainer(callbacks=[ConformalAggregation(held_out, alpha=0.1)])
    """

    _KIND = "ConformalAggregation"

    def __init__(
        self,
        calibration_loader: Any = "calibration_dataloader",
        models: Sequence[str | os.PathLike[str] | nn.Module] = (),
        alpha: float | None = None,
        *,
        conformal: ConformalPredictor | None = None,
        predict_fn: Callable[..., Any] | None = None,
        target_fn: Callable[..., Any] | None = None,
        strata_fn: Callable[..., Any] | None = None,
        dirpath: str | os.PathLike[str] | None = None,
        seed: int = 0,
        prefix: str = "conformal",
        offload: bool = False,
    ) -> None:
        alone = isinstance(models, (str, os.PathLike, nn.Module)) and not isinstance(models, nn.ModuleList)
        self._models: list[Any] = [models] if alone else list(models or ())
        if not all(isinstance(m, (str, os.PathLike, nn.Module)) for m in self._models) or self._models.count(TOP_K) > 1:
            raise TypeError(
                f"Expected models to hold modules, checkpoint paths and at most one 'top_k', but got {models}."
            )
        if isinstance(calibration_loader, Iterator):
            raise TypeError("Expected a calibration_loader that can be read more than once, but got an iterator.")
        self._loader = calibration_loader
        shared = isinstance(calibration_loader, str) or not loaders_per_model(calibration_loader, 1 + len(self._models))
        options: dict[str, Any] = {"weights": "tuned", "blend": True} if self._models and shared else {}
        conformal = chosen_conformal(alpha, conformal, lambda level: ConformalRegressor(level, **options))
        super().__init__(conformal, BatchReader(predict_fn, target_fn, strata_fn), dirpath, seed, prefix, offload)
        if self._models and conformal._needs_exchangeable_members():
            warn(
                "This rule holds only if the members are exchangeable: trained alike on the same data, from "
                "independent seeds, and not put in order of merit. Otherwise use the mean rule."
            )

    def _loaders(self, trainer: L.Trainer) -> list[Any]:
        """One loader for all members, or one each."""
        loader = _lightning.named_attribute(trainer, self._loader, "calibration_loader")
        return list(loaders_per_model(loader, 1 + len(self._models)) or [loader])

    def _check_fit(self, trainer: L.Trainer, module: L.LightningModule) -> Preflight:
        loaders = self._loaders(trainer)
        # With one loader per member, only the first belongs to the module that is being trained.
        _check_overlap(trainer, loaders[0])
        for path in self._models:
            if path == TOP_K:
                _top_k_callback(trainer)
            elif not isinstance(path, nn.Module) and not _will_be_written(trainer, path):
                _from_checkpoint(trainer, module, path)
        copy_module(module, ADVICE)
        return self._trial(trainer, module, loaders)

    def _trial(self, trainer: L.Trainer, module: L.LightningModule, loaders: list[Any]) -> Preflight:
        members = 1 + len(self._models)
        if TOP_K not in self._models:
            self._conformal._check_members(members, shared_rows=len(loaders) == 1)
        elif len(loaders) > 1:
            raise ValueError("Expected one calibration_loader with models=['top_k'], but got one per member.")
        sizes = [len(rows.rows) for rows in map(try_read_loader, loaders) if rows is not None]
        if self._conformal._needs_exchangeable_members() and len(set(sizes)) > 1:
            raise ValueError(f"Expected calibration loaders of equal size for an exchangeable rule, but got {sizes}.")
        given = [_converted(trainer, m) for m in self._models if isinstance(m, nn.Module) and len(loaders) == 1]
        scorer, advice = Scorer(trainer, self._reader), "Use more calibration rows or a larger alpha."
        batch = _first_batch(loaders[0])
        return Preflight(scorer, self._conformal, [module, *given], batch, members, min(sizes, default=None), advice)

    def _blank_members(self, module: L.LightningModule, count: int) -> list[nn.Module]:
        kept = count - len(self._models)
        sources: list[nn.Module] = [module]
        for model in self._models:
            sources += [module] * kept if model == TOP_K else [model if isinstance(model, nn.Module) else module]
        return [copy_module(source, ADVICE) for source in sources]

    def _members(self, trainer: L.Trainer, module: L.LightningModule, earlier: Run | None) -> list[nn.Module]:
        """Copies, so that the predictor keeps the weights that were scored whatever happens to the originals."""
        own = copy_module(module, ADVICE).eval()
        if earlier is not None and earlier.predictor is not None:
            return [own, *list(earlier.predictor.models)[1:]]
        members: list[nn.Module] = [own]
        for model in self._models:
            if isinstance(model, nn.Module):
                members.append(_converted(trainer, model))
            elif model != TOP_K:
                members.append(_from_checkpoint(trainer, module, model))
            elif not _lightning.is_fast_dev_run(trainer):
                members += [_from_checkpoint(trainer, module, path, trusted=True) for path in _top_k_paths(trainer)]
        return members

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        self._calibrate(trainer, module, run, self._members(trainer, module, None))

    def _refresh(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        run = self._run
        if run is not None and run.basis is not None and run.basis["weights"] == fingerprint(module):
            return
        self._trial(trainer, module, self._loaders(trainer)).run(last_chance=True)
        fresh = self._new_run(trainer, self._dirpath) if run is None else Run(run.name, run.directory)
        self._calibrate(trainer, module, fresh, self._members(trainer, module, run))
        if run is not None and run.basis and fresh.basis and run.basis["targets"] != fresh.basis["targets"]:
            warn(
                "The calibration rows differ from those of the run that trained these weights. If the data was "
                "split again at random, they now include training rows and the guarantee is lost: seed the split."
            )
        fresh.checkpoint_path = None if run is None else run.checkpoint_path
        self._adopt(fresh, trainer)
        if run is None:
            self._save(trainer, fresh)

    def _calibrate(self, trainer: L.Trainer, module: L.LightningModule, run: Run, members: list[nn.Module]) -> None:
        loaders, scorer = self._loaders(trainer), Scorer(trainer, self._reader, self._offload)
        teams = [members] if len(loaders) == 1 else [[member] for member in members]
        with isolated_rng(derived_seed(self._seed, 4)):
            scored = [
                scorer.score(team, self._own_batches(trainer, scorer, loader))
                for team, loader in zip(teams, loaders, strict=True)
            ]
        basis = {"weights": fingerprint(module), "targets": values_digest(scored[0].target)}
        self._install(run, members, scored, scorer.conditions(_first_batch(loaders[0])), basis)

    def _own_batches(self, trainer: L.Trainer, scorer: Scorer, loader: Any) -> Iterable[Any]:
        """This rank's share. Rank 0 alone reads a loader whose rows cannot be listed, so that none is read twice."""
        enough = max(DEV_RUN_ROWS, 4 * rows_needed(self._conformal, 1))
        most = enough if _lightning.is_fast_dev_run(trainer) else None
        if (rows := try_read_loader(loader)) is not None:
            return rows.for_scoring(scorer.share(rows.rows[:most]))
        return islice(loader, most) if trainer.is_global_zero else ()


def _first_batch(loader: Any) -> Any:
    rows = try_read_loader(loader)
    for batch in loader if rows is None else rows.for_scoring(rows.rows, workers=False):
        return batch
    raise ValueError("Expected calibration_loader to give at least one batch, but it gave none.")


def _check_overlap(trainer: L.Trainer, calibration: Any) -> None:
    def shares_rows_with(stage: str) -> bool:
        loaders = _lightning.flatten_loaders(trainer, _lightning.own_loaders(trainer, stage))
        return any(shared_rows(calibration, loader) for loader in loaders)

    if shares_rows_with("train"):
        raise ValueError(
            "Expected calibration_loader to hold rows that the module does not train on, but it shares rows with "
            "the training loader, which voids the guarantee. Hold rows out, or use CrossConformal."
        )
    if shares_rows_with("val"):
        warn(
            "calibration_loader shares rows with the validation loader. If validation picks the checkpoint, stops "
            "training or drives a scheduler, the guarantee is lost. Hold out separate rows for calibration."
        )


def _converted(trainer: L.Trainer, model: nn.Module) -> nn.Module:
    return trainer.precision_plugin.convert_module(copy_module(model, ADVICE)).eval()


def _top_k_callback(trainer: L.Trainer) -> Any:
    found = [c for c in trainer.checkpoint_callbacks if getattr(c, "save_top_k", 0) and getattr(c, "monitor", None)]
    if not found and not _lightning.is_fast_dev_run(trainer):
        raise ValueError("Expected a ModelCheckpoint(monitor=..., save_top_k=k) for models=['top_k'], but got none.")
    return found[0] if found else None


def _top_k_paths(trainer: L.Trainer) -> list[str]:
    checkpoints = _top_k_callback(trainer)
    kept = checkpoints.best_k_models
    if not kept:
        raise ValueError("Expected models=['top_k'] to find this run's checkpoints, but there are none. Fit first.")
    ranked = sorted(kept, key=lambda path: float(kept[path]), reverse=checkpoints.mode == "max")
    return _lightning.on_rank_zero(trainer, lambda: ranked)


def _will_be_written(trainer: L.Trainer, path: str | os.PathLike[str]) -> bool:
    folders = [getattr(callback, "dirpath", None) for callback in trainer.checkpoint_callbacks]
    parent = os.path.realpath(os.path.dirname(_files.absolute(path)))
    inside = any(folder and os.path.realpath(folder) == parent for folder in folders)
    return inside and not _lightning.on_rank_zero(trainer, lambda: _files.exists(_files.absolute(path)))


def _from_checkpoint(
    trainer: L.Trainer, module: L.LightningModule, path: str | os.PathLike[str], *, trusted: bool = False
) -> nn.Module:
    location = _files.absolute(path)

    def read() -> Any:
        if not _files.exists(location):
            raise ValueError(f"Expected each path in models to be a checkpoint, but {location} does not exist.")
        checkpoint = _files.read(location, trusted=trusted)
        return checkpoint.get("state_dict", checkpoint)

    model = load_weights(copy_module(module, ADVICE), _lightning.on_rank_zero(trainer, read), location)
    return trainer.precision_plugin.convert_module(model)
