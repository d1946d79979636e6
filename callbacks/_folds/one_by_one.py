"""The fold trainer that gives each fold a Trainer of its own, one after another."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info

from .._checks.independence import DependenceError, watching
from .._isolation.rng import isolated_rng
from .._isolation.snapshots import keeping_attributes
from .._lightning.curtain import Curtain
from .._lightning.fold_trainers import FoldTrainers, before_first_step, is_in_step, ran_out_of_time, serving_one_fold
from .._lightning.internals import callbacks_of, detached_loaders, hooking_datamodule
from .._lightning.private_files import PrivateFiles
from .._lightning.ranks import all_ranks_failed, failing_together, on_all_ranks, on_rank_zero
from .._store.runs import Run
from .contract import FoldTrainer, fold_name, naming
from .data import FoldData
from .progress import FoldProgress
from .starting_weights import ADVICE, StartingPoint


class OneByOne(FoldTrainer):
    def __init__(
        self, trainers: FoldTrainers, start: StartingPoint, data: FoldData, run: Run, seed: int, networks: int
    ) -> None:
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
            return self._fit(0, [], rehearsal=True)

    def _fit(
        self, fold: int, extra: list[Any], *, network: int = 0, rehearsal: bool = False, watched: bool = False
    ) -> L.LightningModule:
        """Train the fold, and once more if its hooks turn out to want its checkpoints."""
        with self._private_files(rehearsal) as files:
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

    def _needs_checkpoints(self, files: PrivateFiles) -> bool:
        return not self._trainers.save_checkpoints and any(on_all_ranks(self._outer, lambda: files.missed_checkpoints))

    def _attempt(
        self, fold: int, network: int, extra: list[Any], files: PrivateFiles, rehearsal: bool, watched: bool
    ) -> L.LightningModule:
        outer, data = self._outer, self._data
        module, datamodule = outer.lightning_module, hooking_datamodule(outer)
        with ExitStack() as stack:
            stack.enter_context(self._confined(self._start.seed_of(self._seed, fold, network), files))
            stack.enter_context(failing_together(outer))
            model, loader = self._start.new_model(network), data.training_loader(fold, workers=not watched)
            validation = detached_loaders(outer, data.validation, workers=not watched)
            batches = len(loader) // outer.world_size
            inner = stack.enter_context(self._trainers.trainer_for(model, batches, files, rehearsal=rehearsal))
            inner.callbacks[:0] = extra
            if fold == network == 0:
                see = partial(self._start.first_fold.see, model, rehearsal=rehearsal)
                stack.enter_context(before_first_step(inner, see))
            if watched:
                stack.enter_context(watching([model], [module], ADVICE, lambda: is_in_step(model)))
            if datamodule is None:
                inner.fit(model, loader, validation)
            else:
                inner.fit(model, datamodule=serving_one_fold(datamodule, loader, validation, data.source.dataset))
            self.short_of_time |= self._trainers.shares_time and ran_out_of_time(inner)
            data.require_rows_in_place()
        model.zero_grad()
        return model.eval()

    @contextmanager
    def _confined(self, seed: int, files: PrivateFiles) -> Iterator[None]:
        outer, data = self._outer, self._data
        shared, others = [data.source.loader, data.validation, hooking_datamodule(outer)], callbacks_of(outer)
        with isolated_rng(seed), keeping_attributes(shared, [outer.lightning_module, *others]), files.in_force():
            yield

    @contextmanager
    def apart(self, seed: int, *, rehearsal: bool) -> Iterator[None]:
        """Keep the user's code from the main run's generators, data and files, as in a fold."""
        with self._private_files(rehearsal) as files, self._confined(seed, files):
            yield

    @contextmanager
    def _private_files(self, rehearsal: bool) -> Iterator[PrivateFiles]:
        """Beside the run's other files if those are local, since all ranks can reach them and there is room."""

        def make_root() -> str:
            # No checkpoint names the run yet, so nothing would clear up after a rehearsal that is killed.
            beside = None if rehearsal and self._outer.num_nodes == 1 else self._run.working_path(".scratch")
            if beside is not None and "://" not in beside:
                shutil.rmtree(beside, ignore_errors=True)  # left by a killed run
                with suppress(OSError):
                    os.makedirs(beside, mode=0o700)
                    return beside
            return tempfile.mkdtemp(prefix="torch_p2e-fold-")

        root = on_rank_zero(self._outer, make_root)
        os.makedirs(root, mode=0o700, exist_ok=True)  # on another machine
        try:
            yield PrivateFiles(root, self._run.began)
        finally:
            if self._outer.local_rank == 0:
                shutil.rmtree(root, ignore_errors=True)
