"""Sharing work, results and errors between the ranks of a run."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info

from torch_p2e._models.processes import Processes

T = TypeVar("T")

#: How many seconds a rank that has failed waits to see whether the others fail too.
PATIENCE = 20


def _outcome(work: Callable[[], T]) -> T | Exception:
    try:
        return work()
    except Exception as error:  # noqa: BLE001
        return error


def on_rank_zero(trainer: L.Trainer, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its error."""
    if trainer.world_size == 1:
        return work()
    outcome = trainer.strategy.broadcast(_outcome(work) if trainer.is_global_zero else None)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome  # type: ignore[return-value]


def on_all_ranks(trainer: L.Trainer, work: Callable[[], T]) -> list[T]:
    """Run `work` on every rank, and give each all the results in rank order, or the first error."""
    if trainer.world_size == 1:
        return [work()]
    local_outcome = _outcome(work)
    outcomes = [local_outcome] * trainer.world_size
    torch.distributed.all_gather_object(outcomes, local_outcome)
    for outcome in (local_outcome, *outcomes):
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes  # type: ignore[return-value]


def _meet(trainer: L.Trainer, place: str, failure: str) -> str | None:
    """What the ranks have failed with, or None if some do not come. It is no collective: they may be stuck in one."""
    store = torch.distributed.distributed_c10d._get_default_store()
    deadline = time.monotonic() + PATIENCE
    key = f"torch_p2e/{place}/{store.add(f'torch_p2e/{place}/visits/{trainer.global_rank}', 1)}"
    store.set(f"{key}/{trainer.global_rank}", failure and f"Rank {trainer.global_rank} raised {failure}\n")
    store.add(key, 1)
    while store.add(key, 0) < trainer.world_size:
        if failure and time.monotonic() > deadline:
            return None
        time.sleep(0.005)
    return "".join(store.get(f"{key}/{rank}").decode() for rank in range(trainer.world_size)).strip()


@contextmanager
def failing_together(trainer: L.Trainer) -> Iterator[None]:
    """No rank leaves before all have finished, and an error on one is an error on all."""
    if trainer.world_size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        _meet(trainer, "finish", f"{type(error).__name__}: {error}")
        raise
    if failures := _meet(trainer, "finish", ""):
        raise RuntimeError(failures)


def all_ranks_failed(trainer: L.Trainer) -> bool:
    """For a rank that has failed: whether all can go on in step."""
    return trainer.world_size == 1 or _meet(trainer, "recovery", "an error") is not None


class TrainerRanks(Processes):
    def __init__(self, trainer: L.Trainer) -> None:
        self._trainer = trainer
        self.rank = trainer.global_rank
        self.count = trainer.world_size

    def on_first(self, work: Callable[[], T]) -> T:
        return on_rank_zero(self._trainer, work)

    def on_all(self, work: Callable[[], T]) -> list[T]:
        return on_all_ranks(self._trainer, work)

    def say(self, message: str) -> None:
        rank_zero_info(message)
