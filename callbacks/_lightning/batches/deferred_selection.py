"""Selections in `trainer.predict`, which can be made only when every batch has been seen."""

from collections import defaultdict
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from ..._isolation.ownership import is_kind
from ..internals import callbacks_of
from ..ranks import on_all_ranks


class DeferredSelection:
    """Each batch gets a tensor with no values, which cannot be mistaken for a selection. It is filled at the end."""

    def __init__(self, trainer: L.Trainer, callback: L.Callback, conformal: nn.Module) -> None:
        self._trainer = trainer
        self._conformal = conformal
        self._batches: dict[int, list[tuple[Tensor, list[Tensor]]]] = defaultdict(list)
        callbacks: list[Any] = callbacks_of(trainer)
        for place, writer in enumerate(callbacks):
            comes_first = place < callbacks.index(callback)
            if is_kind(writer, "BasePredictionWriter") and (writer.interval.on_batch or comes_first):
                raise ValueError(
                    f"Expected {type(writer).__name__} to have write_interval='epoch', and to come after the "
                    "conformal callback, since the selection is made from all candidates at once, when the last "
                    "batch has been seen."
                )

    def placeholder(self, outputs: list[Tensor], loader: int) -> Tensor:
        """It is on the CPU, so that Lightning keeps this very tensor."""
        selected = torch.zeros(0, dtype=torch.bool, device="cpu")
        self._batches[loader].append((selected, [output.to("cpu", copy=True) for output in outputs]))
        return selected

    def fill(self, generator: torch.Generator | None) -> None:
        """One selection for each loader, over all ranks."""
        for loader in range(len(self._trainer.num_predict_batches)):
            self._fill(self._batches.pop(loader, []), generator)

    def _fill(self, pending: list[tuple[Tensor, list[Tensor]]], generator: torch.Generator | None) -> None:
        trainer = self._trainer
        shares = on_all_ranks(trainer, lambda: [outputs for _, outputs in pending])
        batches = [outputs for share in shares for outputs in share]
        if not batches:
            return
        members = [torch.cat(member).to(trainer.strategy.root_device) for member in zip(*batches, strict=True)]
        selected = trainer.strategy.broadcast(self._conformal(members, generator=generator).cpu())
        first = sum(map(len, shares[: trainer.global_rank]))
        by_batch = selected.split([len(outputs[0]) for outputs in batches])
        for (placeholder, _), found in zip(pending, by_batch[first:], strict=False):
            placeholder.resize_(len(found)).copy_(found)
