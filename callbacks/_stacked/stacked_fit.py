"""The loop that fits a stack, as a Trainer with these settings would fit each member."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import lightning.pytorch as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_p2e._models.stacking import slots_of
from torch_p2e._random_state import RandomState, isolated_rng

from .._lightning import private
from .builder import Builder
from .logged_values import LoggedValues
from .progress import Progress, limited
from .reasons import NotBatchableError, method_name
from .sample_tensors import SampleTensors
from .stack import Batches, Outcome
from .validating import sized, validate


class Member:
    """`rows` are its training samples' places in the table. Of the `loader` over them, only the sampler is used."""

    def __init__(
        self, builder: Builder, model: L.LightningModule, progress: Progress, rows: Tensor, loader: DataLoader[Any]
    ) -> None:
        self.bare = builder.bare(model, progress)
        self.rows = rows
        self.loader = loader
        self.early_stopping = builder.early_stopping(model)
        self.latest: dict[str, float] = {}
        self.training_values = LoggedValues(self.latest)
        self.wants_to_stop = self.is_done = False

    def next_order(self) -> Tensor:
        """Its samples for one epoch. Indexing by a list would take a tenth of the whole fit."""
        return self.rows[torch.from_numpy(np.fromiter(self.loader.sampler, np.int64))]

    def logged_value(self, name: str) -> float:
        if name not in self.latest:
            raise NotBatchableError(
                f"{name!r} is monitored, and neither a step nor on_validation_epoch_end has logged it by then"
            )
        return self.latest[name]

    def finish(self) -> None:
        """Its place in the stack trains on, so that the others' random draws do not depend on when it stopped."""
        if not self.is_done:
            for holder, name in slots_of(self.bare.model):
                holder[name].data = holder[name].data.clone()
            self.bare.release()
            self.is_done = True


class StackedFit:
    """All members have this `progress`, and so the same number of batches in an epoch."""

    def __init__(self, builder: Builder, members: Sequence[Member], progress: Progress, table: SampleTensors) -> None:
        self._builder = builder
        self._members = members
        self._table = table
        self.progress = progress
        self._settings = builder.trainers.settings
        self.stack = builder.stack([member.bare.model for member in members], progress)
        self._has_member_rates = bool(self.stack.lead.on_plateau)
        self._summed_losses = torch.zeros(len(members), device=builder.device)

    def run(self, validation: Any, report: Callable[[int, int], None]) -> None:
        progress = self.progress
        for epoch in progress.each_epoch():
            self._train_epoch()
            if progress.global_step != progress.max_steps:
                self._end_epoch(validation)
            report(epoch, progress.global_step)
            if not self._running():
                break
        for member in self._members:
            member.finish()

    def _running(self) -> list[Member]:
        return [member for member in self._members if not member.is_done]

    def _train_epoch(self) -> None:
        stack = self.stack
        orders = [member.next_order() for member in self._members]
        common = torch.stack([order[: min(map(len, orders))] for order in orders])
        scheduled = [stack.lead, *(member.bare for member in self._members if self._has_member_rates)]
        for indices in self.progress.each_step():
            for index in indices:
                for members, rows in self._alike(orders, common, index):
                    batches = Batches(members, partial(self._table.take, rows), self._table.form, index)
                    self._note(stack.backward(batches), members, rows.shape[1])
            stack.optimizer.step(self._rates())
            for bare in scheduled:
                bare.step_schedulers("step", indices[-1])
        for bare in scheduled:
            bare.step_schedulers("epoch", self.progress.current_epoch)
        is_finite = self._summed_losses.isfinite().tolist()
        if not all(finite or member.is_done for member, finite in zip(self._members, is_finite, strict=True)):
            raise NotBatchableError(stack.why_loss_is_not_finite())
        if not stack.optimizer.has_weights_in_place():
            raise NotBatchableError(f"{method_name(stack.lead.optimizer, 'step')} assigns to a weight's `data`")

    def _alike(self, orders: list[Tensor], common: Tensor, index: int) -> Iterator[tuple[Tensor | None, Tensor]]:
        """The members whose batches have one shape, with their samples. Last batches and padded ones may differ."""
        size = self._members[0].loader.batch_size or 1
        start = index * size
        end = (index + 1) * size
        if end <= common.shape[1]:
            if not self._table.is_padded:
                yield None, common[:, start:end]
                return
            rows = list(common[:, start:end])
            shapes = self._table.shapes(common[:, start:end])
        else:
            rows = [order[start:end] for order in orders]
            shapes = [self._table.shapes(member_rows[None])[0] for member_rows in rows]
        by_shape = defaultdict(list)
        for place, (member_rows, shape) in enumerate(zip(rows, shapes, strict=True)):
            by_shape[len(member_rows), *shape].append(place)
        for places in by_shape.values():
            members = None if len(by_shape) == 1 else torch.tensor(places, device=self._builder.device)
            yield members, torch.stack([rows[place] for place in places])

    def _note(self, outcome: Outcome, members: Tensor | None, rows: int) -> None:
        self._summed_losses[slice(None) if members is None else members] += outcome.losses.detach().flatten()
        for entry, values in outcome.logged.items():
            places = range(len(self._members)) if members is None else members.tolist()
            for place, value in zip(places, values.tolist(), strict=True):
                self._members[place].training_values.add(entry, value, rows)

    def _rates(self) -> list[list[float]] | None:
        if not self._has_member_rates:
            return None
        return [[float(group["lr"]) for group in member.bare.optimizer.param_groups] for member in self._members]

    def _end_epoch(self, validation: Any) -> None:
        if not self.stack.lead.log.monitored:
            return
        epochs = self.progress.current_epoch + 1
        every = self._settings["check_val_every_n_epoch"]
        validates = validation is not None and epochs % every == 0
        if validates:
            self._validate(validation)
        for member in self._running():
            early = [c for c in member.early_stopping if not private.checks_at_epoch_end(c, by_default=every == 1)]
            self._ask_whether_to_stop(member, early if validates else [])
            member.training_values.end_epoch()
            self._ask_whether_to_stop(member, [c for c in member.early_stopping if c not in early])
            member.bare.step_on_plateau(member.logged_value)
            if member.wants_to_stop and epochs >= (self._settings["min_epochs"] or 0):
                member.finish()

    @staticmethod
    def _ask_whether_to_stop(member: Member, callbacks: list[Any]) -> None:
        for callback in callbacks:
            member.wants_to_stop |= private.says_stop(callback, torch.tensor(member.logged_value(callback.monitor)))

    def _validate(self, loader: Any) -> None:
        with isolated_rng(self.progress.current_epoch):
            batches = sized(list(islice(loader, limited(len(loader), self._settings["limit_val_batches"]))))
            start = RandomState()
            for member in self._running():
                start.restore()  # its draws are the same whichever members have stopped
                validate(member.bare, batches, member.latest)
