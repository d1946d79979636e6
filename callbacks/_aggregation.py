"""Calibrating the fitted module, and any other trained models, on held-out data."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e import GuaranteeWarning, NoPredictionError
from torch_p2e._check_record import record, recording
from torch_p2e._checks.audit import report
from torch_p2e._checks.held_out import HELD_OUT, require_held_out, warn_of_other_samples
from torch_p2e._checks.saving import check_saving
from torch_p2e._data.batches import loaders_per_model
from torch_p2e._data.digests import values_digest
from torch_p2e._data.formats.batch_format import BatchReader
from torch_p2e._data.loaders import first_batch_of
from torch_p2e._models.common_weights import CommonWeights
from torch_p2e._models.loading import Blank
from torch_p2e._models.weights import fingerprint
from torch_p2e._pipeline.held_out_fit import HeldOutData, HeldOutFit
from torch_p2e._pipeline.request import Request
from torch_p2e._warnings import warn

from ._evaluating import EvaluatingCallback
from ._lightning import internals
from ._lightning.batches.scoring import TrainerScorer
from ._lightning.checkpoints.checkpoint_members import from_checkpoint, top_k_callback, top_k_paths, will_be_written
from ._lightning.checkpoints.runs import Run
from ._lightning.copies import copy_module
from ._lightning.ranks import TrainerRanks
from ._main_fit import untouched
from ._training.context import shows_progress

TOP_K = "top_k"
ADVICE = "Use ConformalEnsemble, which holds models without copying them."


class ConformalAggregation(EvaluatingCallback):
    """Calibrate the module, and any other trained models, on held-out data after `fit`.

    With no other models this is split conformal prediction. With several, the default is tuned weights with blends,
    which `predictor.conformal.member_weights` shows. They are tuned on the validation samples, if there are any. If
    `test` or `predict` meets weights other than those that were scored, because of `ckpt_path=` or because there was no
    `fit`, it calibrates those first.

    Args:
        calibration_loader: Samples that were used neither to train nor to select a member: a loader, a list with one
            per member, or the name of a method or attribute of the datamodule or module that gives one.
        models: Further members: modules, checkpoint paths of the module's own architecture, or "top_k" for the
            checkpoints that this run's `ModelCheckpoint` keeps.
        alpha: The fraction of targets that sets may miss, 0.1 by default.
        conformal: A configured module, in place of `alpha`.
        seed: For the tuning split, and the random draws of `trainer.test`.

    The other arguments are those of `CrossConformal`.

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
        conformal: nn.Module | None = None,
        predict_fn: Callable[..., Any] | None = None,
        target_fn: Callable[..., Any] | None = None,
        strata_fn: Callable[..., Any] | None = None,
        dirpath: str | os.PathLike[str] | None = None,
        seed: int = 0,
        prefix: str = "conformal",
        offload: bool = False,
        predict_sets: bool = True,
        repeatable: bool = False,
        weight_fn: Callable[..., Any] | None = None,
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
        reader = BatchReader(predict_fn, target_fn, strata_fn, weight_fn)
        request = Request.of(self._KIND, alpha, conformal, repeatable, reader, **options)
        super().__init__(request, dirpath, seed, prefix, offload, predict_sets)
        if self._models and self._request.method.needs_exchangeable_members:
            warn(
                "This rule holds only if the members are exchangeable: trained in the same way on the same data, "
                "from independent seeds, and not ordered by quality. Otherwise use the mean rule.",
                GuaranteeWarning,
            )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"calibration_loader": self._loader, "models": self._models}

    def _forget_stage(self) -> None:
        super()._forget_stage()
        self._repeats_preflight = False
        self._fit = HeldOutFit(self._request, 1 + len(self._models), ADVICE)

    def _users_objects(self) -> list[object]:
        return [*super()._users_objects(), self._loader]

    def _loaders(self, trainer: L.Trainer) -> Sequence[Any]:
        """One loader for all members, or one each."""
        loader = internals.named_attribute(trainer, self._loader, "calibration_loader")
        return loaders_per_model(loader, 1 + len(self._models)) or [loader]

    def _data(self, trainer: L.Trainer, module: L.LightningModule) -> HeldOutData:
        loaders = self._loaders(trainer)
        # Outside a fit, a datamodule may not have set its validation samples up.
        validation = internals.users_loaders(trainer, "val") if trainer.state.fn == "fit" else None
        originals = [module, *(model for model in self._models if isinstance(model, nn.Module))]
        is_dev_run = internals.is_fast_dev_run(trainer)
        return HeldOutData(loaders, internals.validation_of(trainer, validation), originals, is_dev_run)

    def _before_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        # With one loader per member, only the first belongs to the module that is being trained.
        loader = self._loaders(trainer)[0]
        training = internals.flatten_loaders(trainer, internals.users_loaders(trainer, "train"))
        validation = internals.flatten_loaders(trainer, internals.users_loaders(trainer, "val"))
        selects = partial(self._selects_held_out_samples, trainer, loader)
        require_held_out(TrainerRanks(trainer), loader, training, validation, selects)
        for path in self._models:
            if path == TOP_K:
                top_k_callback(trainer)
            elif not isinstance(path, nn.Module) and not will_be_written(trainer, path):
                from_checkpoint(trainer, copy_module(module, ADVICE), path)
        try:
            self._preflight(trainer, module, run)
        except NoPredictionError as error:
            if isinstance(error.__cause__, TypeError | KeyError | NotImplementedError):
                raise
            self._repeats_preflight = True  # the module may need what its first training step gives it

    def _selects_held_out_samples(self, trainer: L.Trainer, loader: Any) -> bool:
        if (target_fn := self._request.reader.target_fn) is None:
            return False
        copied = copy_module(trainer.lightning_module, ADVICE).eval()
        with (scorer := self._scorer(trainer, copied)).using([copied]):
            return scorer.dry_run(copied, first_batch_of(loader)).ignores_selected(target_fn)

    def _scorer(self, trainer: L.Trainer, reference: nn.Module) -> TrainerScorer:
        return TrainerScorer(trainer, self._request.conformal, self._request.reader, reference, offload=self._offload)

    def on_train_batch_end(
        self, trainer: L.Trainer, pl_module: L.LightningModule, *args: object, **kwargs: object
    ) -> None:
        if self._repeats_preflight and self._run is not None:
            self._repeats_preflight = False
            with untouched(trainer, self._users_objects()), recording(self._checks):
                self._preflight(trainer, pl_module, self._run)

    def _preflight(self, trainer: L.Trainer, module: L.LightningModule, run: Run | None) -> None:
        """On copies. With the `run` of a fit that is yet to come, it looks at all samples and tries saving too."""
        data = self._data(trainer, module)
        if TOP_K not in self._models:
            self._request.method.check_members(1 + len(self._models), shared_samples=len(data.loaders) == 1)
        elif len(data.loaders) > 1:
            raise ValueError("Expected one calibration_loader with models=['top_k'], but got one per member.")
        self._fit.check_loaders(data.loaders)
        copies: dict[int, nn.Module] = {0: copy_module(module, ADVICE).eval()}
        for place, model in enumerate(self._models, 1):
            if isinstance(model, nn.Module):
                copies[place] = _converted(trainer, model)
        scorer = self._scorer(trainer, copies[0])
        digest = self._fit.preflight(scorer, data, copies, reads_all=run is not None)
        if run is None:
            return
        run.rows = digest
        if self._earlier is not None:
            warn_of_other_samples(self._earlier.rows, digest)
        if (path := run.path(".dry-run.pt")) is not None:
            check_saving(scorer, copies[0], None, None, path)

    def _blank_members(self, module: L.LightningModule, count: int) -> Sequence[Blank]:
        kept = count - len(self._models)
        sources: list[nn.Module] = [module]
        for model in self._models:
            sources += [module] * kept if model == TOP_K else [model if isinstance(model, nn.Module) else module]
        return [partial(copy_module, source, ADVICE) for source in sources]

    def _members(self, trainer: L.Trainer, module: L.LightningModule, earlier: Run | None) -> list[nn.Module]:
        common = CommonWeights()
        members = []
        for member in self._copies(trainer, module, earlier):
            common.share(member)
            members.append(member)
        return members

    def _copies(self, trainer: L.Trainer, module: L.LightningModule, earlier: Run | None) -> Iterator[nn.Module]:
        """So that the predictor keeps the weights that were scored, whatever happens to the originals."""
        yield copy_module(module, ADVICE).eval()
        if earlier is not None and earlier.predictor is not None:
            yield from list(earlier.predictor.models)[1:]
            return
        for model in self._models:
            if isinstance(model, nn.Module):
                yield _converted(trainer, model)
            elif model != TOP_K:
                yield from_checkpoint(trainer, copy_module(module, ADVICE), model)
            elif not internals.is_fast_dev_run(trainer):
                for path in top_k_paths(trainer):
                    yield from_checkpoint(trainer, copy_module(module, ADVICE), path, of_this_run=True)

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        self._calibrate(trainer, module, run, None)

    def _refresh(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        run = self._run
        if run is not None and run.provenance is not None and run.provenance["weights"] == fingerprint(module):
            return
        record("skipped", "Outside a fit, it is not known which samples have trained the module.", HELD_OUT)
        self._preflight(trainer, module, None)
        if run is None:
            fresh = self._locator.new_run(trainer, self._locator.dirpath)
        else:
            fresh = Run(run.name, run.directory, checkpoint_path=run.checkpoint_path, resumes=run.resumes)
        self._calibrate(trainer, module, fresh, run)
        self._adopt(fresh, trainer)
        if run is None:
            self._save(trainer, fresh)
        report(self.audit)

    def _calibrate(self, trainer: L.Trainer, module: L.LightningModule, run: Run, earlier: Run | None) -> None:
        """The `earlier` run has calibrated other weights of the module, and keeps its further members."""
        if not self._fit.has_chosen:  # the module could not predict before the fit, and that took no step
            self._preflight(trainer, module, None)
        members = self._members(trainer, module, earlier)
        data = self._data(trainer, module)
        scorer = self._scorer(trainer, members[0])
        label = self._prefix if shows_progress(trainer) else None
        held_out, run.rows = self._fit.score(scorer, data, members, self._seed, label)
        provenance = {"weights": fingerprint(module), "targets": values_digest(held_out[0].scored.target)}
        if earlier is not None and not warn_of_other_samples(earlier.rows, run.rows):
            warn_of_other_samples((earlier.provenance or {}).get("targets"), provenance["targets"])
        predictor = self._fit.finish(data, members, held_out, lambda: copy_module(module, ADVICE).eval(), self._seed)
        self._install(run, predictor, provenance)


def _converted(trainer: L.Trainer, model: nn.Module) -> nn.Module:
    return trainer.precision_plugin.convert_module(copy_module(model, ADVICE)).eval()
