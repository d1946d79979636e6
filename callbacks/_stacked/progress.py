"""How far a stacked fit has got, and the order of its epochs and steps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any


def limited(batches: int, limit: float) -> int:
    return int(limit * batches) if isinstance(limit, float) else min(limit, batches)


@dataclass
class Progress:
    """Its names are the Trainer's. It has nothing that differs between the members of a stack."""

    max_epochs: int
    max_steps: int
    num_training_batches: int
    accumulate_grad_batches: int
    train_dataloader: range  # of which only the length can be asked
    current_epoch: int = 0
    global_step: int = 0
    is_last_batch: bool = False
    training: bool = True

    @staticmethod
    def of(settings: Mapping[str, Any], loader_length: int) -> "Progress":
        epochs = settings["max_epochs"]
        steps = settings["max_steps"]
        if epochs is None:
            epochs = 1000 if steps == -1 else -1
        batches = limited(loader_length, settings["limit_train_batches"])
        return Progress(epochs, steps, batches, settings["accumulate_grad_batches"], range(loader_length))

    @property
    def validating(self) -> bool:
        return not self.training

    evaluating = validating

    @property
    def steps_per_epoch(self) -> int:
        return -(-self.num_training_batches // self.accumulate_grad_batches)

    @property
    def estimated_stepping_batches(self) -> float:
        limits = (self.steps_per_epoch * self.max_epochs, self.max_steps)
        return min([limit for limit in limits if limit >= 0], default=float("inf"))

    def each_epoch(self) -> Iterator[int]:
        for epoch in count() if self.max_epochs == -1 else range(self.max_epochs):
            if self.global_step == self.max_steps:
                return
            self.current_epoch = epoch
            yield epoch

    def each_step(self) -> Iterator[range]:
        """For each step of the optimizer in this epoch, the indices of its batches."""
        batches = self.num_training_batches
        size = self.accumulate_grad_batches
        for start in range(0, batches, size):
            if self.global_step == self.max_steps:
                return
            yield range(start, min(start + size, batches))
            self.global_step += 1
