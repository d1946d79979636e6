"""The loop that fits a stack, as a Trainer with these settings would fit each member."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count, groupby, islice
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torchmetrics import Metric

from torch_p2e._entry_points import own_copy
from torch_p2e._models.stacking import plain_state, slots_of
from torch_p2e._random_state import isolated_rng

from .bare_steps import Log, NotBatchableError, Progress, attach_progress, says_stop
from .row_tensors import RowTensors
from .stack import Stack, with_hooks


@dataclass(eq=False)
class Member:
    fold: int
    model: L.LightningModule
    rows: Tensor  # its training rows' places in the table
    loader: DataLoader[Any]  # over those rows. Only its sampler is used
    early_stopping: list[Any]
    wants_to_stop: bool = False
    is_done: bool = False
    log: Log = field(init=False)

    def __post_init__(self) -> None:
        self.log = Log({callback.monitor for callback in self.early_stopping})

    def finish(self) -> None:
        """Its place in the stack trains on, so that the others' random draws do not depend on when it stopped."""
        if not self.is_done:
            for holder, name in slots_of(self.model):
                holder[name].data = holder[name].data.clone()
            attach_progress(self.model, None)
            self.is_done = True


def limited(batches: int, limit: float) -> int:
    return int(limit * batches) if isinstance(limit, float) else min(limit, batches)


class StackedFit:
    """All members have the same number of batches in an epoch."""

    def __init__(
        self,
        trainer: L.Trainer,
        datamodule: Any,
        settings: dict[str, Any],
        lead: L.LightningModule,
        members: Sequence[Member],
        table: RowTensors,
    ) -> None:
        self._trainer, self._datamodule, self._settings, self._table = trainer, datamodule, settings, table
        self._members = sorted(members, key=lambda member: len(member.loader.sampler))  # type: ignore[arg-type]
        epochs, steps = settings["max_epochs"], settings["max_steps"]
        batches = limited(len(members[0].loader), settings["limit_train_batches"])
        epochs = (1000 if steps == -1 else -1) if epochs is None else epochs
        self.progress = Progress(epochs, steps, batches, settings["accumulate_grad_batches"])
        for member in self._members:
            attach_progress(member.model, self.progress, member.log)
        self.stack = Stack(trainer, datamodule, lead, [member.model for member in self._members], self.progress)

    def run(self, validation: Any, report: Callable[[int, int], None]) -> None:
        progress, settings = self.progress, self._settings
        for progress.current_epoch in count() if progress.max_epochs == -1 else range(progress.max_epochs):  # noqa: B020
            if progress.global_step == progress.max_steps or all(member.is_done for member in self._members):
                break
            completed = self.train_epoch()
            if (
                completed
                and validation is not None
                and (progress.current_epoch + 1) % settings["check_val_every_n_epoch"] == 0
            ):
                self.validate(validation, settings["limit_val_batches"])
            for member in self._members:
                if member.wants_to_stop and progress.current_epoch + 1 >= (settings["min_epochs"] or 0):
                    member.finish()
            report(progress.current_epoch, progress.global_step)
        for member in self._members:
            member.finish()

    def train_epoch(self, most: int | None = None) -> bool:
        """Whether it got to the epoch's end."""
        progress, size, table = self.progress, self._members[0].loader.batch_size or 1, self._table
        clip, by_value = self._settings["gradient_clip_val"], self._settings["gradient_clip_algorithm"] == "value"
        orders = [
            member.rows[list(member.loader.sampler)].to(self._trainer.strategy.root_device) for member in self._members
        ]
        common = torch.stack([order[: len(orders[0])] for order in orders])
        for index in range(progress.num_training_batches)[:most]:
            if progress.global_step == progress.max_steps:
                return False
            start, end = index * size, (index + 1) * size
            parts = (
                [(slice(None), common[:, start:end])]
                if end <= common.shape[1]
                else _by_length([o[start:end] for o in orders])
            )
            for members, rows in parts:
                losses = self.stack.losses(members, table.take(rows), table.build, index, "different")
                (losses.sum() / progress.accumulate_grad_batches).backward()
            if (index + 1) % progress.accumulate_grad_batches == 0 or index + 1 == progress.num_training_batches:
                self.stack.step(clip, by_value)
                self.stack.step_schedulers("step", index)
                progress.global_step += 1
        self.stack.step_schedulers("epoch", progress.current_epoch)
        self.stack.require_no_other_state()
        return True

    def validate(self, loader: Any, limit: float) -> None:
        """Each member by itself, with its own metrics and hooks."""
        self.progress.training = False
        with isolated_rng(), torch.no_grad():
            batches = list(islice(loader, limited(len(loader), limit)))
            for member in (member for member in self._members if not member.is_done):
                torch.manual_seed(self.progress.current_epoch)  # the same whichever members have stopped
                results = self._validated(member, batches)
                verdicts = [says_stop(callback, results) for callback in member.early_stopping]
                member.wants_to_stop |= any(verdicts)
        self.progress.training = True

    def _validated(self, member: Member, batches: list[Any]) -> dict[str, Tensor]:
        model, step = member.model.eval(), with_hooks(self._trainer, self._datamodule, member.model, "validation_step")
        owners = [part for part in model.modules() if not isinstance(part, Metric)]
        before = plain_state(owners, containers=False)
        model.on_validation_epoch_start()
        for index, batch in enumerate(batches):
            member.log.batch = batch
            step(own_copy(batch), index)
        member.log.batch = None
        model.on_validation_epoch_end()
        if changed := set(plain_state(owners, containers=False)) ^ set(before):
            raise NotBatchableError(f"validation changes the attribute {changed.pop()[0]!r}, which is no buffer")
        return member.log.results()


def _by_length(batches: list[Tensor]) -> list[tuple[slice, Tensor]]:
    """An epoch's last batches, which may differ in length. Members with equal ones are neighbours."""
    parts, start = [], 0
    for _, alike in groupby(batches, key=len):
        rows = torch.stack(list(alike))
        parts.append((slice(start, start + len(rows)), rows))
        start += len(rows)
    return parts
