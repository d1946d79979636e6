"""`trainer.test` and `trainer.predict`. The values are the same whatever the batch size, order or number of ranks."""

from contextlib import ExitStack
from itertools import islice
from typing import Any

import lightning.pytorch as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_p2e import ConformalEnsemble, GuaranteeWarning
from torch_p2e._checks.evaluation import Evaluation
from torch_p2e._data.batches import Scored, map_tensors
from torch_p2e._data.loaders import try_read_loader
from torch_p2e._data.parts import copy_of_batch
from torch_p2e._methods.adapter import as_method
from torch_p2e._methods.evidence import Evidence
from torch_p2e._models.drawing import Members
from torch_p2e._random_state import isolated_rng
from torch_p2e._warnings import warn

from ..internals import flatten_loaders, rounds_batches, users_loaders
from ..raw_batches import seeing_raw_batches
from ..stand_in import overridden_hooks
from .hook_runner import BatchHookRunner
from .scoring import TrainerScorer


class LoopReader:
    """Runs the predictor on the batches of a test or predict loop, which have been through the user's hooks."""

    def __init__(self, trainer: L.Trainer, predictor: ConformalEnsemble, undo: ExitStack) -> None:
        self.trainer = trainer
        self.predictor = predictor
        self.runner = BatchHookRunner.of(predictor)
        self.scorer = TrainerScorer(trainer, predictor.conformal, self.runner.reader, trainer.lightning_module)
        self._raw: Any = None
        if self.runner.handling.per_member:
            undo.enter_context(seeing_raw_batches(trainer, self._keep))
        if missing := set(self.runner.handling.datamodule_hooks) - set(overridden_hooks(self.scorer.datamodule)):
            warn(
                f"The calibration went through the datamodule's {' and '.join(sorted(missing))}, and these batches do "
                "not. Unless they are prepared in the same way, the guarantee is lost: pass the datamodule.",
                GuaranteeWarning,
            )

    def _keep(self, raw: Any) -> None:
        self._raw = copy_of_batch(raw)

    def read(self, batch: Any, dataloader_idx: int) -> Members:
        if self._raw is None:
            return self.runner.read(batch, self.scorer.device)
        return self.runner.read_raw(self._raw, self.scorer.datamodule, self.scorer.device, dataloader_idx)


class LoaderTally:
    """The metrics of one test loader. A sample's U depends on its place in the data and on nothing else."""

    def __init__(self, reader: LoopReader, evaluation: Evaluation, seed: int, index: int) -> None:
        self._trainer = reader.trainer
        self._reader = reader
        self._evaluation = evaluation
        self._index = index
        self._uniforms = np.random.default_rng([seed, index, 2])
        self._real_samples: int | None = None  # how many more of this rank's samples are not padding
        self._replay: Any = None

    def read_from(self, given: object, running: object) -> None:
        """Decide how to read the loader, from the user's own and the one that Lightning iterates."""
        rank = self._trainer.global_rank
        ranks = self._trainer.world_size
        source = try_read_loader(given)
        if source is not None and (not source.in_fixed_order or rounds_batches(self._trainer)):
            # The test loop's batches are shuffled, cut short or rounded, so take a pass of our own.
            self._replay = source.for_scoring(source.rows[rank::ranks])
            return
        sampler = getattr(getattr(running, "batch_sampler", None), "sampler", None)
        if isinstance(sampler, DistributedSampler):
            self._real_samples = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]

    def see(self, batch: Any) -> None:
        if self._replay is None:
            with self._trainer.precision_plugin.forward_context():
                scorer = self._reader.scorer
                scored = self._reader.read(batch, self._index).scored(scorer.method, scorer.reader.target(batch))
            self._update(scored)

    def _update(self, scored: Scored) -> None:
        rank = self._trainer.global_rank
        ranks = self._trainer.world_size
        target = scored.target
        u = torch.from_numpy(1 - self._uniforms.random(len(target) * ranks)[rank::ranks])
        if self._real_samples is not None:
            real = min(len(target), self._real_samples)
            self._real_samples -= real
            scored, u = map_tensors((scored, u), lambda values: values[:real])
        self._evaluation.update(scored, u)

    def results(self) -> tuple[dict[str, Tensor], list[Evidence]]:
        """The metrics over all ranks, and their evidence for the audit."""
        if self._replay is not None:
            trainer = self._trainer
            scorer = self._reader.scorer
            unlimited = repr(trainer.limit_test_batches) == "1.0"  # the integer 1 means one batch
            with isolated_rng():
                for raw in islice(self._replay, None if unlimited else int(trainer.num_test_batches[self._index])):
                    target = scorer.target(raw, self._index)
                    with trainer.precision_plugin.forward_context():
                        members = self._reader.runner.read_raw(raw, scorer.datamodule, scorer.device, self._index)
                        scored = members.scored(scorer.method, target)
                    self._update(scored)
        return self._evaluation.results()


def start_tallies(reader: LoopReader, seed: int) -> list[LoaderTally]:
    trainer = reader.trainer
    conformal = reader.predictor.conformal
    if not as_method(conformal).can_be_audited:
        return []
    has_target = reader.runner.reader.batch_format.has_target
    tallies = []
    for index in range(len(trainer.num_test_batches)):
        evaluation = Evaluation(conformal, reader.scorer.processes, seed, index, has_target=has_target)
        tallies.append(LoaderTally(reader, evaluation, seed, index))
    running = flatten_loaders(trainer, trainer.test_dataloaders)
    given = running if trainer.world_size == 1 else flatten_loaders(trainer, users_loaders(trainer, "test"))
    if len(running) == len(tallies):  # otherwise a CombinedLoader zips them into one
        for tally, loader_given, current in zip(tallies, given, running, strict=True):
            tally.read_from(loader_given, current)
    return tallies
