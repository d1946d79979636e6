"""Calibrating the fitted module, and any other trained models, on held-out data."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e._check_record import Check, checking, record, recording
from torch_p2e._checks.audit import report
from torch_p2e._checks.leaks import watching
from torch_p2e._checks.scales import unscaled_in_eval_mode, warn_of_training_units
from torch_p2e._checks.validation import Validation
from torch_p2e._data.batches import loaders_per_model
from torch_p2e._data.formats.batch_format import BatchReader
from torch_p2e._data.formats.discovery import NoPredictionError
from torch_p2e._data.loaders import first_batch_of, try_read_loader
from torch_p2e._data.sources import WithProgress
from torch_p2e._folds.plan import DEV_RUN_SAMPLES
from torch_p2e._models.common_weights import CommonWeights
from torch_p2e._models.loading import Blank
from torch_p2e._models.predictor import update_conditions
from torch_p2e._models.scorer import Watch
from torch_p2e._models.weights import fingerprint
from torch_p2e._pipeline.ensemble import new_predictor
from torch_p2e._pipeline.finish import calibration_generator, finish
from torch_p2e._pipeline.preflight import Findings, Samples, preflight, require_samples
from torch_p2e._pipeline.request import Request
from torch_p2e._random_state import Stream, derived_seed, isolated_rng
from torch_p2e._warnings import GuaranteeWarning, warn

from ._evaluating import EvaluatingCallback
from ._held_out import are_known_to_differ, can_be_read_again, digest_for, identity_of_samples, require_held_out
from ._life_cycle import no_usefulness
from ._lightning import internals
from ._lightning.batches.scoring import TrainerScorer
from ._lightning.checkpoints.checkpoint_members import from_checkpoint, top_k_callback, top_k_paths, will_be_written
from ._lightning.checkpoints.runs import Run, values_digest
from ._lightning.copies import copy_module
from ._main_fit import untouched
from ._training.context import shows_progress
from ._training.saving import check_saving

TOP_K = "top_k"
HELD_OUT = "held-out data"
ADVICE = "Use ConformalEnsemble, which holds models without copying them."
UNSCALED_SAMPLES = "Give calibration_loader unscaled samples, as a test loader has."
OTHER_SAMPLES = (
    "The calibration samples differ from those of the run that trained these weights. If the data was split again at "
    "random, they now include training samples and the guarantee is lost: seed the split."
)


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
        self._has_chosen = False
        self._unscales = False
        self._known_samples: int | None = None

    def _users_objects(self) -> list[object]:
        return [*super()._users_objects(), self._loader]

    def _loaders(self, trainer: L.Trainer) -> list[Any]:
        """One loader for all members, or one each."""
        loader = internals.named_attribute(trainer, self._loader, "calibration_loader")
        loaders = loaders_per_model(loader, 1 + len(self._models)) or [loader]
        return list(loaders)

    def _before_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        loaders = self._loaders(trainer)
        # With one loader per member, only the first belongs to the module that is being trained.
        with checking(HELD_OUT):
            require_held_out(trainer, loaders[0], partial(self._selects_held_out_samples, trainer, loaders[0]))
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

    def _require_samples(self, fewest: int, findings: Findings | None) -> None:
        method = self._request.method
        needed = method.rows_needed(1 + len(self._models), findings.layout if findings else None)
        require_samples(method, needed, fewest, "Use more calibration samples or a larger alpha.")

    def _check_loaders(self, loaders: list[Any]) -> None:
        method = self._request.method
        if TOP_K not in self._models:
            method.check_members(1 + len(self._models), shared_samples=len(loaders) == 1)
        elif len(loaders) > 1:
            raise ValueError("Expected one calibration_loader with models=['top_k'], but got one per member.")
        sizes = [len(rows.rows) for rows in map(try_read_loader, loaders) if rows is not None]
        if method.needs_exchangeable_members and len(set(sizes)) > 1:
            raise ValueError(f"Expected calibration loaders of equal size for an exchangeable rule, but got {sizes}.")
        if len(loaders) > 1 and sizes and self._request.reader.target_fn is None:  # not every member gets a dry run
            self._require_samples(min(sizes), None)

    def _preflight(self, trainer: L.Trainer, module: L.LightningModule, run: Run | None) -> None:
        """On copies. With the `run` of a fit that is yet to come, it looks at all samples and tries saving too."""
        loaders = self._loaders(trainer)
        self._check_loaders(loaders)
        copied = copy_module(module, ADVICE).eval()
        scorer = self._scorer(trainer, copied)
        digest = digest_for(loaders[0])
        by_loader: dict[int, list[nn.Module]] = {0: [copied]}
        for place, model in enumerate(self._models, 1):
            if isinstance(model, nn.Module):
                by_loader.setdefault(place % len(loaders), []).append(_converted(trainer, model))
        for place, models in by_loader.items():
            loader = loaders[place]
            samples = self._samples(loader)
            batches: Iterable[Any] = ()
            if run is not None and can_be_read_again(loader):
                batches = self._local_batches(scorer, loader)
            request = None
            if place == 0:
                batches = digest.reading(batches)
                request = self._request
            samples = samples._replace(batches=batches)
            watch = self._watch(module)
            self._require_enough(preflight(scorer, request, models, samples, _validation(trainer), watch), trainer)
            if place == 0:
                self._has_chosen = True
                self._unscales = unscaled_in_eval_mode(scorer, copied, samples.first_batch) is not None
        if run is None:
            return
        run.rows = identity_of_samples(trainer, loaders[0], digest)
        if self._earlier and are_known_to_differ(self._earlier.rows, run.rows):
            record("failed", OTHER_SAMPLES, HELD_OUT)
            warn(OTHER_SAMPLES, GuaranteeWarning)
        if (path := run.path(".dry-run.pt")) is not None:
            check_saving(scorer, copied, None, None, path)

    def _samples(self, loader: Any) -> Samples:
        return Samples(first_batch_of(loader), try_read_loader(loader), 1 + len(self._models))

    def _require_enough(self, findings: Findings, trainer: L.Trainer) -> None:
        self._known_samples = self._known_samples or findings.known_samples
        samples = findings.samples
        if findings.known_samples is not None and not internals.is_fast_dev_run(trainer):
            self._require_samples(findings.known_samples, findings)
        elif samples.source is not None:
            with findings.scorer.using([]):
                in_first_batch = len(findings.scorer.target(samples.first_batch))
            self._require_samples(max(len(samples.source.rows), in_first_batch), findings)

    def _watch(self, module: L.LightningModule) -> Watch:
        """The members must not use the weights of the modules that they are copies of."""
        originals = [module, *(model for model in self._models if isinstance(model, nn.Module))]
        return partial(watching, others=originals, advice=ADVICE)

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
        self._calibrate(trainer, module, run, self._members(trainer, module, None))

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
        self._calibrate(trainer, module, fresh, self._members(trainer, module, run))
        if run is not None:
            targets = [(one.provenance or {}).get("targets") for one in (run, fresh)]
            if are_known_to_differ(run.rows, fresh.rows) or are_known_to_differ(*targets):
                assert fresh.predictor is not None
                audit = fresh.predictor.audit.with_checks({HELD_OUT: Check("failed", OTHER_SAMPLES)})
                update_conditions(fresh.predictor, audit=audit.stored())
                warn(OTHER_SAMPLES, GuaranteeWarning)
        self._adopt(fresh, trainer)
        if run is None:
            self._save(trainer, fresh)
        report(self.audit)

    def _calibrate(self, trainer: L.Trainer, module: L.LightningModule, run: Run, members: list[nn.Module]) -> None:
        if not self._has_chosen:  # the module could not predict before the fit, and that took no step
            self._preflight(trainer, module, None)
        loaders = self._loaders(trainer)
        scorer = self._scorer(trainer, members[0])
        findings = Findings(scorer, self._samples(loaders[0]), known_samples=self._known_samples)
        digest = digest_for(loaders[0])
        with isolated_rng(derived_seed(self._seed, Stream.HELD_OUT_SCORING)), checking("independence"):
            batches = [self._local_batches(scorer, loader) for loader in loaders]
            shown = shows_progress(trainer)
            batches = [WithProgress(batch, f"{self._prefix}: calibrating", shown=shown) for batch in batches]
            batches[0] = digest.reading(batches[0])
            held_out = scorer.score_members(members, batches, self._watch(module))
        run.rows = identity_of_samples(trainer, loaders[0], digest)
        provenance = {"weights": fingerprint(module), "targets": values_digest(held_out[0].scored.target)}
        if self._unscales:
            warn_of_training_units(
                scorer, copy_module(module, ADVICE).eval(), findings.samples.first_batch, UNSCALED_SAMPLES, known=False
            )
        predictor = new_predictor(scorer, members, offload=self._offload)
        judge = no_usefulness if internals.is_fast_dev_run(trainer) else None
        generator = calibration_generator(self._seed)
        finish(predictor, findings, held_out, _validation(trainer), generator=generator, seed=self._seed, judge=judge)
        self._install(run, predictor, provenance)

    def _local_batches(self, scorer: TrainerScorer, loader: Any) -> Iterable[Any]:
        """This rank's share. Rank 0 alone reads a loader whose samples cannot be listed, so that none is read twice."""
        enough = max(DEV_RUN_SAMPLES, 4 * self._request.method.rows_needed(1))
        most = enough if internals.is_fast_dev_run(scorer.trainer) else None
        if (rows := try_read_loader(loader)) is not None:
            return rows.for_scoring(scorer.share(rows.rows[:most]))
        return islice(loader, most) if scorer.trainer.is_global_zero else ()


def _validation(trainer: L.Trainer) -> Validation:
    """Outside a fit, a datamodule may not have set its validation samples up."""
    if trainer.state.fn != "fit":
        return Validation()
    return internals.validation_of(trainer, internals.users_loaders(trainer, "val"))


def _converted(trainer: L.Trainer, model: nn.Module) -> nn.Module:
    return trainer.precision_plugin.convert_module(copy_module(model, ADVICE)).eval()
