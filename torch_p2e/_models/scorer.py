"""Running models over held-out samples."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._check_record import checking
from .._data.batches import Scored
from .._data.formats.batch_format import BatchReader
from .._data.formats.dry_runs import DryRun
from .._data.loaders import Indices
from .._data.memory import require_room
from .._data.parts import copy_of_batch, nesting
from .._data.sources import length_of
from .._methods.adapter import as_method
from .._methods.interface import MethodInterface
from .._random_state import isolated_rng
from .agreement import Values, compared_values
from .fold_ensembles import FoldEnsembles
from .modes import current_autocast, rounding_of_outputs
from .predictor import Predictor, runner_of
from .processes import Processes
from .runner import Conditions, Runner
from .stacking import StackedModels, is_worth_stacking

Watch: TypeAlias = Callable[[Sequence[nn.Module]], AbstractContextManager[Any]]


class KeptBatch(NamedTuple):
    """A copy of a calibration batch with its outputs, for the finished predictor to reproduce."""

    raw: Any  # as the loader gave it
    outputs: Values  # of each member that was calibrated on it


class HeldOut(NamedTuple):
    """What one loader's samples have given."""

    scored: Scored  # of all processes
    kept: list[KeptBatch]  # of this one


class Scorer:
    """With `folds`, each member is scored on samples of its own. The callbacks' subclass adds Lightning's hooks."""

    def __init__(
        self,
        conformal: nn.Module,
        runner: Runner,
        device: torch.device,
        *,
        folds: bool = False,
        moves_models: bool = True,
        processes: Processes | None = None,
    ) -> None:
        self.conformal = conformal
        self.runner = runner
        self.device = device
        self.processes = processes or Processes()
        self.fold_ensembles: FoldEnsembles | None = None  # known once all folds are scored
        self._folds = folds
        self._moves_models = moves_models

    @property
    def method(self) -> MethodInterface:
        return as_method(self.conformal)

    @property
    def reader(self) -> BatchReader:
        return self.runner.reader

    def share(self, rows: Indices) -> Indices:
        """This process's part of the samples, with no padding."""
        return np.array_split(rows, self.processes.count)[self.processes.rank]

    @contextmanager
    def using(self, models: Sequence[nn.Module]) -> Iterator[None]:
        """Have these models ready to run."""
        if self._moves_models:
            for model in models:
                model.to("cpu" if self.runner.offload else self.device)
        yield

    def precision(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def autocast(self) -> str | None:
        with self.precision():
            return current_autocast(self.device)

    def prepared(self, raw: Any, model: nn.Module | None = None, dataloader_idx: int = 0) -> Any:
        """Inside `using`. A loader's batch as this model takes it, or as the target is read from it."""
        return self.runner.prepared([model], raw, self.device)[0]  # type: ignore[list-item]

    def target(self, raw: Any, dataloader_idx: int = 0) -> Tensor:
        return self.reader.target(self.prepared(raw, None, dataloader_idx))

    def _inputs_and_target(
        self, models: Sequence[nn.Module], raw: Any, dataloader_idx: int
    ) -> tuple[list[Any], Tensor | None]:
        """A batch for each model; and the target, unless it is in the first of those."""
        return self.runner.prepared(models, raw, self.device), None

    def dry_run(self, model: nn.Module, raw: Any, *, is_training_batch: bool = False) -> DryRun:
        """Inside `using`."""
        dry_run = self.runner.dry_run(model, self.prepared(raw, model), self.device, self.autocast())
        return replace(dry_run, is_training_batch=is_training_batch)

    def serving_runner(self, predictor: Predictor, raw: Any) -> Runner:
        """One that treats batches like this one as the scorer has."""
        with self.using([]), isolated_rng(0):
            batch = self.prepared(raw)
        ensembles = self.fold_ensembles or self.runner.fold_ensembles
        conditions = Conditions(
            autocast=self.autocast(),
            tuple_batches=isinstance(batch, list | tuple),
            nesting=max(1, nesting(batch)),
            reading=self.reader.batch_format.stored(),
            committees=None if ensembles is None else ensembles.stored(),
            shortcuts=self.runner.takes_shortcuts,
            table=self.runner.table,
        )
        runner = self._new_runner(predictor, raw)
        runner.set_conditions(conditions)
        if (self._folds or runner_of(predictor).stacked) and is_worth_stacking(predictor.models, self.conformal):
            runner.stacked = StackedModels()
        return runner

    def _new_runner(self, predictor: Predictor, raw: Any) -> Runner:
        return self.runner.for_calibration()

    def on_device(self, predictor: Predictor, work: Callable[[], None]) -> None:
        """Do the `work` with the whole predictor on the device that has scored."""
        if self._moves_models:
            predictor.to(self.device)
        work()

    def outputs_of(self, model: nn.Module, raw: Any) -> Tensor:
        with self.using([model]), isolated_rng(0):
            return self.score_batch([model], copy_of_batch(raw)).outputs[0]

    def score_batch(
        self,
        models: Sequence[nn.Module],
        raw: Any,
        dataloader_idx: int = 0,
        fold_ensemble: FoldEnsembles | None = None,
        *,
        copies_outputs: bool = True,
    ) -> Scored:
        """Inside `using`. Folds are scored one at a time, and a `fold_ensemble` makes one member of their models."""
        batches, target = self._inputs_and_target(models, raw, dataloader_idx)
        inputs = [] if fold_ensemble is None else fold_ensemble.inputs_of_heads(batches, self.reader)
        with self.precision():
            scored = self.runner.score(models, batches, self.device, target, copies_outputs)
        if fold_ensemble is None:
            return scored
        return scored._replace(outputs=fold_ensemble.combined(scored.outputs, inputs))

    def score_here(self, models: Sequence[nn.Module], batches: list[Any], seed: int, dataloader_idx: int = 0) -> Scored:
        """All models on the same batches, in this process alone."""
        size = len(models)
        if self._folds:
            size = self.fold_ensembles.size if self.fold_ensembles else 1

        def by_all(some: list[Any]) -> Iterator[Scored]:
            by_member = []
            for k in range(len(models) // size):
                networks = models[k * size : (k + 1) * size]
                fold_ensemble = self.fold_ensembles and self.fold_ensembles.of_member(k)
                with self.using(networks), isolated_rng(seed):
                    by_member.append([self.score_batch(networks, raw, dataloader_idx, fold_ensemble) for raw in some])
            for parts in zip(*by_member, strict=True):
                yield parts[0]._replace(outputs=[output for part in parts for output in part.outputs])

        # Pooled outputs can be large, so only one batch of them is held at a time.
        is_pooled = self.method.prediction_task is not None and self.method.prediction_task.pooled
        at_once = [[raw] for raw in batches] if is_pooled else [batches]
        return Scored.join(chain.from_iterable(map(by_all, at_once)), self.method.sets_config, checks=False)

    def score_members(
        self, models: list[nn.Module], loaders: Sequence[Iterable[Any]], watch: Watch = nullcontext
    ) -> list[HeldOut]:
        """All models on one loader, or each on its own."""
        if len(loaders) == 1:
            return [self.score(models, loaders[0], watch, batches_kept=2)]
        return [self.score([model], loader, watch) for model, loader in zip(models, loaders, strict=True)]

    def score(
        self,
        models: Sequence[nn.Module],
        local_batches: Iterable[Any],
        watch: Watch,
        fold_ensemble: FoldEnsembles | None = None,
        batches_kept: int = 1,
    ) -> HeldOut:
        """Score this process's batches, the first of them inside the context `watch(models)`."""
        kept: list[KeptBatch] = []

        def scored_and_kept(raw: Any) -> Scored:
            before = copy_of_batch(raw)  # a model may write into its input, and a loader may reuse its memory
            with nullcontext() if kept else watch(models):
                scored = self.score_batch(models, raw, fold_ensemble=fold_ensemble)
            kept.append(KeptBatch(before, compared_values(scored.outputs)))
            return scored

        def each_batch() -> Iterator[Scored]:
            is_reduced = False
            for count, raw in enumerate(local_batches, 1):
                if len(kept) < batches_kept:
                    scored = scored_and_kept(raw)
                else:
                    scored = self.score_batch(models, raw, fold_ensemble=fold_ensemble, copies_outputs=not is_reduced)
                if count == 1:
                    is_reduced = self.method.can_reduce(scored)
                if count.bit_count() == 1:  # a stream of unknown length is checked whenever it has doubled
                    self.require_room(scored, max(count, length_of(local_batches) - 1), count)
                yield scored

        def local_results() -> list[Scored]:
            with self.using(models), checking("calibration"):
                parts = each_batch()
                for first in parts:
                    return [self.joined(first, parts)]
            return []

        shares = [part for share in self.processes.on_all(local_results) for part in share]
        if len(shares) == 1:
            return HeldOut(shares[0], kept)
        config = self.method.sets_config
        if shares and config is not None:
            config = shares[0].config_for(config)
        scored = Scored.join(shares, config, checks=False)
        if shares[0].sample is not None:
            scored = scored._replace(sample=Scored.join([share.whole for share in shares], None))
        return HeldOut(scored, kept)

    def joined(self, first: Scored, others: Iterable[Scored] = ()) -> Scored:
        if self.method.can_reduce(first):
            return self.method.reduced(first, others, rounding_of_outputs(first.outputs, self.autocast()))
        return Scored.join(chain([first], others), self.method.sets_config)

    def require_room(self, batch: Scored, batches: int, held: int = 0) -> None:
        """Raise an error if the method must hold so many `batches` whole, and they will not fit."""
        task = self.method.prediction_task
        if not self.method.can_reduce(batch) and not (task is not None and task.pooled):
            require_room(batch, batches, held)
