"""Running models over held-out rows as the Trainer would, shared between its ranks."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import lightning.pytorch as L
import numpy as np
from torch import Tensor, nn

from torch_p2e._batches import BatchReader, Scored
from torch_p2e._ensemble import Conditions
from torch_p2e._members import current_autocast, run_member, with_model

from ._lightning.internals import from_all_ranks, rounds_batches, transfer_batch
from ._loaders import Indices


class Scorer:
    def __init__(self, trainer: L.Trainer, reader: BatchReader, offload: bool = False) -> None:
        self._trainer, self._reader, self._offload = trainer, reader, offload
        self.device = trainer.strategy.root_device

    def share(self, rows: Indices) -> Indices:
        """This rank's part of the rows, with no padding."""
        return np.array_split(rows, self._trainer.world_size)[self._trainer.global_rank]

    def prepare(self, raw: Any, dataloader_idx: int = 0) -> tuple[Any, Tensor]:
        """The batch on the device, and its target at full precision: rounded targets would shift the scores."""
        trainer = self._trainer

        def transfer(cast: bool) -> Any:
            work = partial(transfer_batch, trainer, raw, cast=cast, dataloader_idx=dataloader_idx)
            return with_model(trainer.lightning_module, work, self.device, None, False)

        batch = transfer(True)
        return batch, self._reader.target(transfer(False) if rounds_batches(trainer) else batch)

    def conditions(self, raw: Any) -> Conditions:
        with self._trainer.precision_plugin.forward_context():
            autocast = current_autocast(self.device)
        return Conditions(autocast, isinstance(self.prepare(raw)[0], list | tuple))

    def _score_batch(self, models: Sequence[nn.Module], raw: Any) -> Scored:
        batch, target = self.prepare(raw)
        with self._trainer.precision_plugin.forward_context():
            autocast = current_autocast(self.device)
            outputs = [run_member(m, batch, self._reader, self.device, autocast, self._offload) for m in models]
        return Scored.of_batch(outputs, target, self._reader.strata(batch))

    def try_out(self, model: nn.Module, raw: Any) -> Scored:
        """Score one batch on this rank alone. Only the Trainer's own module is on the device already."""
        scorer = Scorer(self._trainer, self._reader, offload=model is not self._trainer.lightning_module)
        return scorer._score_batch([model], raw)

    def score(self, models: Sequence[nn.Module], own_batches: Iterable[Any]) -> Scored:
        """Score this rank's batches, and return those of all ranks. The models end on the CPU."""
        for model in models:
            model.to("cpu" if self._offload else self.device)
        try:
            batches = [self._score_batch(models, raw) for raw in own_batches]
        finally:
            for model in models:
                model.cpu()
        return Scored.join(from_all_ranks(self._trainer, [Scored.join(batches)] if batches else []))
