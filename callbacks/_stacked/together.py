"""The fold trainer that trains all folds' models at once, wherever the evidence says that it may."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn

from torch_p2e._folds.cross_fit import TrainedFolds
from torch_p2e._folds.progress import FoldProgress
from torch_p2e._random_state import Stream, derived_seed
from torch_p2e._warnings import warn

from .._isolation.memory import memory_of
from .._lightning import private
from .._training.context import FoldContext, naming
from .._training.data import FoldData
from .._training.one_by_one import OneByOne
from . import limits
from .builder import Builder
from .checks.evidence import operations_in_a_step, require_evidence
from .checks.record import Record
from .checks.recorder import Recorder
from .checks.same_results import require_same_samples
from .progress import Progress
from .quiet import quietly
from .reasons import NotBatchableError, reason_for
from .sample_tensors import SampleTensors
from .stacked_fit import Member, StackedFit

#: Several networks per fold that cost more fits than this are worth a warning.
MOST_FITS = 10
#: Before the main fit, the loader's `collate_fn` is tried on this many batches' samples.
TRIED_BATCHES = 2

Predict = Callable[[nn.Module], Tensor]


class Together:
    """Trains all folds with `vmap`, after checking steps recorded from the dry run and from the main fit.

    Unless it is `required`, folds that fail those checks train one by one.
    """

    def __init__(self, context: FoldContext, data: FoldData, *, required: bool) -> None:
        self._context = context
        self._data = data
        self._required = required
        self._builder = Builder(context, data.plan.settings)
        self._fallback = OneByOne(context, data)
        self._record = Record()
        self._fitted = nn.Module()
        self._unsupported: Exception | None = None
        self._is_announced = False
        with self._recording_why_unsupported():
            limits.require_within_limits(self._builder, data, at_any_size=required)

    # Before and during the main fit.

    @contextmanager
    def recording_fold(self, trainer: L.Trainer, model: L.LightningModule) -> Iterator[None]:
        if self._unsupported is None:
            recorder = Recorder(trainer, model)
            self._record = recorder.record
            self._fitted = model
            with recorder.recording():
                yield
        else:
            yield

    def judge_dry_run(self, predict: Predict) -> None:
        self._predict = predict
        source = self._data.plan.source
        if self._unsupported is None:
            with self._recording_why_unsupported(), self._apart(is_dry_run=True):
                SampleTensors(source, source.sample(TRIED_BATCHES * source.batch_size), torch.device("cpu"))
                require_evidence(self._builder, self._record, self._fitted, predict)
                if not self._required and operations_in_a_step(self._builder, self._record) > limits.MOST_OPERATIONS:
                    raise NotBatchableError("a step does too much arithmetic to gain from stacking")
                if self._builder.bare(self._builder.model(), self._progress_of(0)).log.monitored:
                    limits.require_plain_validation(self._builder, self._data)
        self._record = Record()
        self._fitted = nn.Module()
        self._announce()

    @contextmanager
    def recording_main_fit(self) -> Iterator[None]:
        outer = self._builder.outer
        self._fitted = outer.lightning_module
        memory = memory_of(outer)
        if self._unsupported is not None:
            yield
        elif "record" in memory:  # another callback is recording this fit
            self._record = memory["record"]
            yield
        else:
            recorder = Recorder(outer, outer.lightning_module, self._announce_in_main_fit)
            self._record = memory["record"] = recorder.record
            try:
                with recorder.recording():
                    yield
            finally:
                del memory["record"]

    def _announce_in_main_fit(self, reason: str) -> None:
        self._unsupported = NotBatchableError(reason)
        if not self._required:
            with suppress(Warning):  # where warnings are errors, it waits until the user's fit has ended
                self._announce()

    # After it.

    def for_data(self, fallback: OneByOne, data: FoldData) -> "Together":
        """Those that the main fit has ended with."""
        self._fallback = fallback
        self._data = data
        return self

    def train(self, folds: Sequence[int], progress: FoldProgress) -> TrainedFolds:
        if not folds:
            return
        by_fold: list[list[Member]] = []
        if self._unsupported is None:
            with self._recording_why_unsupported():
                by_fold = self._train_on_evidence(progress)
        self._announce()
        if self._unsupported is not None:
            yield from self._fallback.train(folds, progress)
            return
        for fold in folds:
            models = [member.bare.model.cpu() for member in by_fold[fold]]
            for model in models:
                self._context.start.keep(model)
            yield self._context.start.trained(fold, [model.eval() for model in models])

    def _train_on_evidence(self, progress: FoldProgress) -> list[list[Member]]:
        builder = self._builder
        source = self._data.plan.source
        limits.require_within_limits(builder, self._data, at_any_size=self._required)
        is_compiled = private.compiler_of(builder.outer.lightning_module) is not None  # it draws in a way of its own
        if self._record.why_unsupported is None and (is_compiled or not self._record.is_whole):
            self._record_a_fold(epochs=0, eagerly=is_compiled)
        with self._apart(is_dry_run=False):
            require_evidence(builder, self._record, self._fitted, self._predict)
            table = SampleTensors(source, source.rows, builder.device)
            require_same_samples(self._record, table)
        progress.begin_all("together")
        by_fold, fits = self._train_all(table, progress)
        epochs = max(fit.progress.current_epoch + 1 for fit in fits)
        has_skipped = self._record.skipped_hooks or any(fit.stack.forgotten for fit in fits)
        if has_skipped and epochs > self._record.epochs:  # a member has trained for longer than the recorded fit
            self._record_a_fold(epochs=epochs, eagerly=is_compiled)
            with self._apart(is_dry_run=False):
                require_evidence(builder, self._record, self._fitted, self._predict)
        return by_fold

    def _record_a_fold(self, *, epochs: int, eagerly: bool) -> None:
        """Where the main fit has not shown all of training, one real fit of at least this many epochs does."""

        @contextmanager
        def watch(trainer: L.Trainer, model: L.LightningModule) -> Iterator[None]:
            trainer.fit_loop.min_epochs = max(epochs, trainer.min_epochs or 0)
            with self.recording_fold(trainer, model):
                yield

        with naming(self._data.plan.name_of(0)):
            self._fallback.fit(0, [], is_dry_run=eagerly, around=watch)

    def _train_all(self, table: SampleTensors, shown: FoldProgress) -> tuple[list[list[Member]], list[StackedFit]]:
        """Even if a resumed run needs only some: each member's random draws depend on its place in the stack."""
        builder = self._builder
        data = self._data
        fits = []
        folds = range(len(data.plan.folds))
        by_fold: dict[int, list[Member]] = {}
        with self._apart(is_dry_run=False):
            lengths = [len(data.training_loader(fold, workers=False)) for fold in folds]
            validation = next(iter(limits.validation_loaders(builder, data)), None)
            for _, cohort in groupby(sorted(folds, key=lengths.__getitem__), key=lengths.__getitem__):
                members = list(cohort)
                progress = self._progress_of(members[0])
                by_fold |= {fold: self._members_of(fold, progress) for fold in members}
                stacked = [member for fold in members for member in by_fold[fold]]
                fits.append(StackedFit(builder, stacked, progress, table))
                fits[-1].run(validation, shown.show_step)
        return [by_fold[fold] for fold in folds], fits

    def _progress_of(self, fold: int) -> Progress:
        batches = len(self._data.training_loader(fold, workers=False))
        return Progress.of(self._builder.trainers.settings_for(batches), batches)

    def _members_of(self, fold: int, progress: Progress) -> list[Member]:
        members = []
        rows = torch.from_numpy(self._data.plan.folds[fold].training)
        for network in range(self._data.plan.settings.networks):
            model = self._builder.model(fold, network)
            loader = self._data.training_loader(fold, workers=False)
            members.append(Member(self._builder, model, progress, rows, loader))
            self._context.start.see_first_step(model, fold, network, is_dry_run=False)
        return members

    @contextmanager
    def _apart(self, *, is_dry_run: bool) -> Iterator[None]:
        seed = derived_seed(self._data.plan.settings.seed, Stream.STACKED_TRAINING)
        with self._fallback.apart(seed, is_dry_run=is_dry_run) as files, quietly(may_loop=self._required):
            yield
        if files.read_of_others is not None:
            raise NotBatchableError(f"a step reads {files.read_of_others}, which may hold another model's weights")

    # Saying why not.

    @contextmanager
    def _recording_why_unsupported(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # if it is the user's own, the folds meet it again one by one  # noqa: BLE001
            self._unsupported = error
            traceback.clear_frames(error.__traceback__)  # they hold copies of the module

    def _announce(self) -> None:
        if self._unsupported is None or self._is_announced:
            return
        reason = reason_for(self._unsupported)
        if self._required:
            raise ValueError(
                f"Expected folds that can train together, since batched=True, but {reason}. Pass batched='auto' "
                "or False to train them one by one."
            ) from self._unsupported
        line = f"The folds train one by one, because {reason}."
        networks = self._data.plan.settings.networks
        fits = self._fits()
        if networks > 1 and fits > MOST_FITS:
            warn(
                f"{line} With models_per_fold={networks} that takes about {fits:.0f} times as long as the main fit. "
                "Lower models_per_fold, or pass batched=False to accept the cost."
            )
        else:
            rank_zero_info(line)
        self._is_announced = True

    def _fits(self) -> float:
        """What training one by one costs, by the number of steps."""
        plan = self._data.plan
        batches = len(plan.source.loader)
        main = Progress.of(self._builder.trainers.settings_for(batches), batches)
        steps = [self._progress_of(fold).estimated_stepping_batches for fold in range(len(plan.folds))]
        if main.estimated_stepping_batches in (0, float("inf")):
            return plan.settings.networks * sum(len(fold.training) for fold in plan.folds) / len(plan.source.rows)
        return plan.settings.networks * sum(steps) / main.estimated_stepping_batches
