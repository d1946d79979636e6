"""Running models over held-out rows."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._check_record import checking_calibration
from .._data.batches import Scored, to_device
from .._data.formats.batch_format import BatchReader
from .._data.formats.trials import Trial
from .._data.loaders import Indices
from .._methods.adapter import as_method
from .._pipeline.choosing import Automatic, Choice, choose
from .._random_state import isolated_rng
from .fold_ensembles import Committees
from .kept_batches import KeptBatches
from .modes import current_autocast
from .processes import Processes
from .runner import Conditions, Runner


class Scorer:
    """With `folds`, each member is scored on rows of its own. The callbacks' subclass adds Lightning's batch hooks."""

    def __init__(
        self,
        conformal: nn.Module,
        reader: BatchReader,
        device: torch.device,
        *,
        folds: bool = False,
        offload: bool = False,
        processes: Processes | None = None,
    ) -> None:
        self.method, self.reader, self.device = as_method(conformal), reader, device
        self.processes = processes or Processes()
        self.committees: Committees | None = None  # known once all folds are scored
        self._folds, self._offload, self._runner = folds, offload, Runner(reader, offload)

    def for_method(self, conformal: nn.Module) -> Self:
        twin = copy.copy(self)
        twin.method = as_method(conformal)
        return twin

    def share(self, rows: Indices) -> Indices:
        """This process's part of the rows, with no padding."""
        return np.array_split(rows, self.processes.count)[self.processes.rank]

    @contextmanager
    def using(self, models: Sequence[nn.Module]) -> Iterator[None]:
        """Have these models ready to run."""
        for model in models:
            model.to("cpu" if self._offload else self.device)
        yield

    def precision(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def _autocast(self) -> str | None:
        with self.precision():
            return current_autocast(self.device)

    def prepared(self, raw: Any, model: nn.Module | None = None, dataloader_idx: int = 0) -> Any:
        """Inside `using`. A loader's batch as this model takes it, or as the target is read from it."""
        return to_device(raw, self.device)

    def target(self, raw: Any, dataloader_idx: int = 0) -> Tensor:
        return self.reader.target(self.prepared(raw, None, dataloader_idx))

    def _inputs_and_target(
        self, models: Sequence[nn.Module], raw: Any, dataloader_idx: int
    ) -> tuple[list[Any], Tensor | None]:
        """A batch for each model; and the target, unless it is in the first of those."""
        return [self.prepared(raw)] * len(models), None

    def trial(self, model: nn.Module, raw: Any, *, is_training_batch: bool = False) -> Trial:
        """Inside `using`."""
        trial = self._runner.trial(model, self.prepared(raw, model), self.device, self._autocast())
        return replace(trial, is_training_batch=is_training_batch)

    def choose(self, model: nn.Module, raw: Any, given: nn.Module | Automatic, *, is_training_batch: bool) -> Choice:
        """Find how batches are read, and the conformal module if none was given. That outdates this scorer."""
        choices = []

        def in_this_process() -> None:
            with self.using([model]), self.precision():
                choices.append(choose(self.trial(model, raw, is_training_batch=is_training_batch), self.reader, given))

        self.processes.on_all(in_this_process)
        return choices[0]

    def conditions(self, raw: Any) -> Conditions:
        with self.using([]), isolated_rng(0):
            batch = self.prepared(raw)
        conditions = Conditions.of(self._autocast(), batch, self.reader)
        return conditions._replace(committees=self.committees, shortcuts=self._runner.takes_shortcuts)

    def score_batch(
        self, models: Sequence[nn.Module], raw: Any, dataloader_idx: int = 0, committee: Committees | None = None
    ) -> Scored:
        """Inside `using`. Folds are scored one at a time, and a `committee` makes one member of a fold's models."""
        batches, target = self._inputs_and_target(models, raw, dataloader_idx)
        with self.precision():
            scored = self._runner.score(models, batches, self.device, target)
        return scored if committee is None else scored._replace(outputs=committee.combined(scored.outputs))

    def score_here(self, models: Sequence[nn.Module], batches: list[Any], seed: int, dataloader_idx: int = 0) -> Scored:
        """All models on the same batches, in this process alone."""
        size = len(models)
        if self._folds:
            size = self.committees.size if self.committees else 1

        def by_all(some: list[Any]) -> Iterator[Scored]:
            by_member = []
            for k in range(len(models) // size):
                own, committee = models[k * size : (k + 1) * size], self.committees and self.committees.of_member(k)
                with self.using(own), isolated_rng(seed):
                    by_member.append([self.score_batch(own, raw, dataloader_idx, committee) for raw in some])
            for parts in zip(*by_member, strict=True):
                yield parts[0]._replace(outputs=[output for part in parts for output in part.outputs])

        # Pooled outputs can be large, so only one batch of them is held at a time.
        is_pooled = self.method.prediction_task is not None and self.method.prediction_task.pooled
        at_once = [[raw] for raw in batches] if is_pooled else [batches]
        return Scored.join(chain.from_iterable(map(by_all, at_once)), self.method.sets_config, checks=False)

    def score(
        self,
        models: Sequence[nn.Module],
        own_batches: Iterable[Any],
        watch: Callable[[], AbstractContextManager[None]],
        kept: KeptBatches,
        committee: Committees | None = None,
    ) -> Scored:
        """Score this process's batches, the first of them inside the context `watch()`, and return those of all."""

        score_batch = partial(self.score_batch, models, committee=committee)

        def own_share() -> list[Scored]:
            with self.using(models), checking_calibration():
                batches = iter(own_batches)
                for raw in batches:
                    with watch():
                        first = kept.scoring(raw, score_batch)
                    others = (kept.scoring(raw, score_batch) for raw in batches)
                    return [Scored.join(chain([first], others), self.method.sets_config)]
            return []

        shares = [part for share in self.processes.on_all(own_share) for part in share]
        return shares[0] if len(shares) == 1 else Scored.join(shares, self.method.sets_config, checks=False)
