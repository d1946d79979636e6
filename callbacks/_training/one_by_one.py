"""The fold trainer that gives each fold a Trainer of its own, one after another."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import lightning.pytorch as L

from torch_p2e._checks.leaks import watching
from torch_p2e._folds.cross_fit import TrainedFolds
from torch_p2e._folds.plan import require_samples_in_place
from torch_p2e._folds.progress import FoldProgress
from torch_p2e._random_state import isolated_rng

from .._isolation.snapshots import keeping_generators_and_data
from .._lightning.copies import optimizers_held_by
from .._lightning.internals import Callback, callbacks_of, detached_loaders, hooking_datamodule
from .._lightning.optimizers import keeping_optimizers, require_own_optimizers
from .._lightning.ranks import all_ranks_failed, failing_together, on_all_ranks
from .context import FoldContext, naming
from .data import FoldData
from .fold_trainers import before_first_step, is_in_step, ran_out_of_time, serving_one_fold
from .folder import FoldFolder
from .scratch import fold_folder
from .starting_weights import ADVICE

#: A context for a fold's fit, given its Trainer and its model.
Around: TypeAlias = Callable[[L.Trainer, L.LightningModule], AbstractContextManager[None]]


class _ShowsSteps(Callback):
    def __init__(self, progress: FoldProgress) -> None:
        self._progress = progress

    def on_train_batch_end(self, trainer: L.Trainer, *args: object) -> None:
        self._progress.show_step(trainer.current_epoch, trainer.global_step)


class OneByOne:
    def __init__(self, context: FoldContext, data: FoldData) -> None:
        self.context = context
        self._data = data
        self._trainers = context.trainers
        self._start = context.start
        self._outer = context.trainers.outer
        #: Whether `max_time` has stopped a fold.
        self.short_of_time = False

    def train(self, folds: Sequence[int], progress: FoldProgress) -> TrainedFolds:
        """The models come back in eval mode, on the CPU and attached to no Trainer."""
        watchers = [_ShowsSteps(progress)] if progress.shown else []  # every callback slows each step a little
        for fold in folds:
            progress.begin_fold(fold)
            models = []
            with naming(self._data.plan.name_of(fold)):
                for network in range(self._data.plan.settings.networks):
                    models.append(self.fit(fold, watchers, network=network))
                    self._start.keep(models[-1])
            yield self._start.trained(fold, models)

    def fit(
        self,
        fold: int,
        extra: list[Any],
        *,
        network: int = 0,
        is_dry_run: bool = False,
        watched: bool = False,
        around: Around | None = None,
    ) -> L.LightningModule:
        """Train the fold, and once more if its hooks turn out to need its checkpoints."""
        with self._folder(is_dry_run) as files:
            try:
                model = self._attempt(fold, network, extra, files, is_dry_run, watched, around)
            except Exception:
                if not (all_ranks_failed(self._outer) and self._needs_checkpoints(files)):
                    raise
            else:
                if not self._needs_checkpoints(files):
                    return model
        self._trainers.save_checkpoints = True
        return self.fit(fold, extra, network=network, is_dry_run=is_dry_run, watched=watched, around=around)

    def _needs_checkpoints(self, files: FoldFolder) -> bool:
        return not self._trainers.save_checkpoints and any(on_all_ranks(self._outer, lambda: files.missed_checkpoints))

    def _attempt(
        self,
        fold: int,
        network: int,
        extra: list[Any],
        files: FoldFolder,
        is_dry_run: bool,
        watched: bool,
        around: Around | None,
    ) -> L.LightningModule:
        outer = self._outer
        data = self._data
        module = outer.lightning_module
        datamodule = hooking_datamodule(outer)
        with ExitStack() as stack:
            stack.enter_context(self._confined(data.plan.settings.seed_of(fold, network), files, is_dry_run))
            stack.enter_context(failing_together(outer))
            model = self._start.new_model(network)
            loader = data.training_loader(fold, workers=not watched)
            validation = detached_loaders(outer, data.validation, workers=not watched)
            batches = len(loader) // outer.world_size
            inner = stack.enter_context(
                self._trainers.trainer_for(model, batches, len(data.plan.folds), files, is_dry_run=is_dry_run)
            )
            inner.callbacks[:0] = extra
            check = partial(self._before_first_step, inner, fold, network, is_dry_run)
            stack.enter_context(before_first_step(inner, check))
            stack.enter_context(files.rejecting_loaded_weights(model))
            if watched:
                stack.enter_context(watching([model], [module], ADVICE, lambda: is_in_step(model)))
            if around is not None:
                stack.enter_context(around(inner, model))
            if datamodule is None:
                inner.fit(model, loader, validation)
            else:
                inner.fit(model, datamodule=serving_one_fold(datamodule, loader, validation, data.plan.source.dataset))
            self.short_of_time |= self._trainers.shares_time and ran_out_of_time(inner)
            require_samples_in_place(data.plan.source, data.plan.sample)
        model.zero_grad()
        for optimizer in optimizers_held_by(model):  # the member would keep them alive
            optimizer.state.clear()
        self._start.common.separate(model)
        return model.eval()

    def _before_first_step(self, inner: L.Trainer, fold: int, network: int, is_dry_run: bool) -> None:
        scheduled = [config.scheduler.optimizer for config in inner.lr_scheduler_configs]
        require_own_optimizers([*inner.optimizers, *scheduled], self._outer)
        self._start.see_first_step(inner.lightning_module, fold, network, is_dry_run=is_dry_run)

    @contextmanager
    def _confined(self, seed: int, files: FoldFolder, is_dry_run: bool) -> Iterator[None]:
        outer = self._outer
        data = self._data
        roots = [data.plan.source.loader, data.validation, hooking_datamodule(outer), outer.lightning_module]
        with (
            isolated_rng(seed),
            keeping_generators_and_data([*roots, *callbacks_of(outer)], contents=False),
            keeping_optimizers(outer),
            nullcontext() if is_dry_run else self.context.warnings.ignoring_shown(),
            files.watching(),
        ):
            yield

    @contextmanager
    def apart(self, seed: int, *, is_dry_run: bool) -> Iterator[FoldFolder]:
        """Keep the main run's generators, data and files from the user's code, as in a fold."""
        with self._folder(is_dry_run) as files, self._confined(seed, files, is_dry_run):
            yield files

    def _folder(self, is_dry_run: bool) -> AbstractContextManager[FoldFolder]:
        return fold_folder(self._outer, self.context.run, self.context.new_files, is_dry_run=is_dry_run)
