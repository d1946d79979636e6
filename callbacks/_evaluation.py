"""Coverage and size during `trainer.test`, the same whatever the batch size, order or number of ranks."""

from itertools import islice
from typing import Any

import lightning.pytorch as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler
from torchmetrics import Metric

from torch_p2e import ConformalEnsemble
from torch_p2e.metrics import Coverage, EmptyRate, IntervalLength, SetSize

from ._lightning.internals import flatten_loaders, own_loaders, rounds_batches
from ._loaders import try_read_loader
from ._rng import derived_seed, isolated_rng
from ._scoring import Scorer


class LoaderTally:
    """The metrics of one test loader. A row's U depends on its place in the data and on nothing else."""

    def __init__(self, trainer: L.Trainer, predictor: ConformalEnsemble, seed: int, index: int) -> None:
        self._trainer, self._predictor, self._index = trainer, predictor, index
        self._uniforms = np.random.default_rng([seed, index, 2])
        self._score_noise = torch.Generator().manual_seed(derived_seed(seed, index, trainer.global_rank))
        self._metrics: dict[str, Metric] = {"coverage": Coverage()}
        if predictor.conformal._joint:
            self._metrics["joint_coverage"] = Coverage(joint=True)
        labels = predictor.conformal._require_plan().layout.classes
        self._metrics |= {"set_size": SetSize()} if labels else {"length": IntervalLength()}
        self._metrics["empty_rate"] = EmptyRate()
        for metric in self._metrics.values():
            metric.to(trainer.strategy.root_device)
        self._real_rows: int | None = None  # how many more of this rank's rows are not padding
        self._replay: Any = None

    def read_from(self, given: Any, running: Any) -> None:
        """Decide how to read the loader, from the user's own and the one that Lightning iterates."""
        rank, ranks, rows = self._trainer.global_rank, self._trainer.world_size, try_read_loader(given)
        if rows is not None and (not rows.in_fixed_order or rounds_batches(self._trainer)):
            # The test loop's batches are shuffled, cut short or rounded, so take a pass of our own.
            self._replay = rows.for_scoring(rows.rows[rank::ranks])
            return
        sampler = getattr(getattr(running, "batch_sampler", None), "sampler", None)
        if isinstance(sampler, DistributedSampler):
            self._real_rows = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]

    def see(self, batch: Any) -> None:
        if self._replay is None:
            self._update(batch, self._predictor._reader.target(batch))

    def _update(self, batch: Any, target: Tensor) -> None:
        rank, ranks, rows = self._trainer.global_rank, self._trainer.world_size, len(target)
        u = torch.from_numpy(1 - self._uniforms.random(rows * ranks)[rank::ranks])
        with self._trainer.precision_plugin.forward_context():
            sets = self._predictor(batch, u, self._score_noise)
        if self._real_rows is not None:
            real = min(rows, self._real_rows)
            sets, target, self._real_rows = sets[:real], target[:real], self._real_rows - real
        for metric in self._metrics.values():
            metric.update(sets, target)

    def results(self) -> dict[str, Tensor]:
        if self._replay is not None:
            trainer, scorer = self._trainer, Scorer(self._trainer, self._predictor._reader)
            unlimited = repr(trainer.limit_test_batches) == "1.0"  # the integer 1 means one batch
            with isolated_rng():
                for raw in islice(self._replay, None if unlimited else int(trainer.num_test_batches[self._index])):
                    self._update(*scorer.prepare(raw, self._index))
        return {name: metric.compute() for name, metric in self._metrics.items()}


def start_tallies(trainer: L.Trainer, predictor: ConformalEnsemble, seed: int) -> list[LoaderTally]:
    tallies = [LoaderTally(trainer, predictor, seed, index) for index in range(len(trainer.num_test_batches))]
    running = flatten_loaders(trainer, trainer.test_dataloaders)
    given = running if trainer.world_size == 1 else flatten_loaders(trainer, own_loaders(trainer, "test"))
    if len(running) == len(tallies):  # otherwise a CombinedLoader zips them into one
        for tally, own, current in zip(tallies, given, running, strict=True):
            tally.read_from(own, current)
    return tallies
