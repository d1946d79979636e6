"""The fold trainer that gives each fold a Trainer of its own, one after another."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info

from torch_p2e._checks.independence import DependenceError, watching
from torch_p2e._models.weights import samples_of
from torch_p2e._random_state import isolated_rng

from .._checks.optimisers import keeping_optimisers, require_own_optimisers
from .._isolation.copies import optimisers_held_by
from .._isolation.repeated_warnings import RepeatedWarnings
from .._isolation.snapshots import keeping_generators_and_data
from .._lightning.curtain import Curtain
from .._lightning.fold_trainers import FoldTrainers, before_first_step, is_in_step, ran_out_of_time, serving_one_fold
from .._lightning.internals import callbacks_of, detached_loaders, hooking_datamodule
from .._lightning.ranks import all_ranks_failed, failing_together, on_all_ranks
from .._store.runs import Run
from .contract import FoldTrainer, fold_name, naming
from .data import FoldData
from .folder import FoldFolder
from .leftovers import Leftovers
from .progress import FoldProgress
from .scratch import fold_folder
from .starting_weights import ADVICE, StartingPoint


class Traces(NamedTuple):
    """What the rehearsal and the folds of one fit have left and shown so far."""

    files: Leftovers
    warnings: RepeatedWarnings


class OneByOne(FoldTrainer):
    def __init__(
        self,
        trainers: FoldTrainers,
        start: StartingPoint,
        data: FoldData,
        run: Run,
        seed: int,
        networks: int,
        traces: Traces,
    ) -> None:
        self._traces = traces
        self._trainers, self._start, self._data, self._run, self._seed = trainers, start, data, run, seed
        self._outer, self.networks = trainers.outer, networks
        self.short_of_time = False

    def train(self, folds: Sequence[int], progress: FoldProgress) -> Iterator[tuple[int, list[L.LightningModule]]]:
        for fold in folds:
            progress.begin_fold(fold)
            with naming(fold_name(fold, len(self._data.folds))):
                models = [self._fit(fold, progress.watchers(), network=k) for k in range(self.networks)]
            yield fold, models

    def rehearse(self) -> L.LightningModule | None:
        curtain = Curtain()
        model = self._rehearse_until(curtain)
        self._traces.files.find_rehearsed(curtain.trained)
        return model

    def _rehearse_until(self, curtain: Curtain) -> L.LightningModule | None:
        with naming(f"the rehearsal of {fold_name(0, len(self._data.folds))}, before the main fit"):
            try:
                return self._fit(0, [curtain], rehearsal=True, watched=True)
            except torch.OutOfMemoryError:
                if self._outer.world_size > 1:
                    raise
                rank_zero_info("There is no rehearsal of a fold, since it does not fit in memory beside the module.")
                return None
            except Exception as error:
                if isinstance(error, DependenceError) or not curtain.cut_short or not all_ranks_failed(self._outer):
                    raise
                rank_zero_info(
                    f"The short rehearsal of a fold raised {type(error).__name__}: {error}. A hook may need more "
                    "steps than it had, so it is rehearsed in full before the main fit starts."
                )
            model = self._fit(0, [], rehearsal=True)
            curtain.trained |= samples_of(weight for weight in model.parameters() if weight.requires_grad)
            return model

    def _fit(
        self, fold: int, extra: list[Any], *, network: int = 0, rehearsal: bool = False, watched: bool = False
    ) -> L.LightningModule:
        """Train the fold, and once more if its hooks turn out to want its checkpoints."""
        with self._folder(rehearsal) as files:
            try:
                model = self._attempt(fold, network, extra, files, rehearsal, watched)
            except Exception:
                if not (all_ranks_failed(self._outer) and self._needs_checkpoints(files)):
                    raise
            else:
                if not self._needs_checkpoints(files):
                    return model
        self._trainers.save_checkpoints = True
        return self._fit(fold, extra, network=network, rehearsal=rehearsal, watched=watched)

    def _needs_checkpoints(self, files: FoldFolder) -> bool:
        return not self._trainers.save_checkpoints and any(on_all_ranks(self._outer, lambda: files.missed_checkpoints))

    def _attempt(
        self, fold: int, network: int, extra: list[Any], files: FoldFolder, rehearsal: bool, watched: bool
    ) -> L.LightningModule:
        outer, data = self._outer, self._data
        module, datamodule = outer.lightning_module, hooking_datamodule(outer)
        with ExitStack() as stack:
            stack.enter_context(self._confined(self._start.seed_of(self._seed, fold, network), files, rehearsal))
            stack.enter_context(failing_together(outer))
            model, loader = self._start.new_model(network), data.training_loader(fold, workers=not watched)
            validation = detached_loaders(outer, data.validation, workers=not watched)
            batches = len(loader) // outer.world_size
            inner = stack.enter_context(self._trainers.trainer_for(model, batches, files, rehearsal=rehearsal))
            inner.callbacks[:0] = extra
            check = partial(self._before_first_step, inner, fold, network, rehearsal)
            stack.enter_context(before_first_step(inner, check))
            stack.enter_context(files.refusing_loaded_weights(model))
            if watched:
                stack.enter_context(watching([model], [module], ADVICE, lambda: is_in_step(model)))
            if datamodule is None:
                inner.fit(model, loader, validation)
            else:
                inner.fit(model, datamodule=serving_one_fold(datamodule, loader, validation, data.source.dataset))
            self.short_of_time |= self._trainers.shares_time and ran_out_of_time(inner)
            data.require_rows_in_place()
        model.zero_grad()
        for optimiser in optimisers_held_by(model):  # the member would keep them alive
            optimiser.state.clear()
        return model.eval()

    def _before_first_step(self, inner: L.Trainer, fold: int, network: int, rehearsal: bool) -> None:
        require_own_optimisers(
            [*inner.optimizers, *(c.scheduler.optimizer for c in inner.lr_scheduler_configs)], self._outer
        )
        self._start.see_first_step(inner.lightning_module, fold, network, rehearsal=rehearsal)

    @contextmanager
    def _confined(self, seed: int, files: FoldFolder, rehearsal: bool) -> Iterator[None]:
        outer, data, traces = self._outer, self._data, self._traces
        roots = [data.source.loader, data.validation, hooking_datamodule(outer), outer.lightning_module]
        with (
            isolated_rng(seed),
            keeping_generators_and_data([*roots, *callbacks_of(outer)], contents=False),
            keeping_optimisers(outer),
            nullcontext() if rehearsal else traces.warnings.ignoring_shown(),
            files.watching(),
        ):
            yield

    @contextmanager
    def apart(self, seed: int, *, rehearsal: bool) -> Iterator[FoldFolder]:
        """Keep the main run's generators, data and files from the user's code, as in a fold."""
        with self._folder(rehearsal) as files, self._confined(seed, files, rehearsal):
            yield files

    def _folder(self, rehearsal: bool) -> AbstractContextManager[FoldFolder]:
        return fold_folder(self._outer, self._run, self._traces.files, rehearsal=rehearsal)
