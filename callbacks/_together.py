"""The fold trainer that trains all folds' models at once, and the trial that says whether it may."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import nn
from torch.utils.data import DistributedSampler, default_collate
from torch.utils.flop_counter import FlopCounterMode

from torch_p2e._folds.progress import FoldProgress
from torch_p2e._models.batches import map_tensors
from torch_p2e._models.stacking import slots_of, why_stacking_gains_nothing
from torch_p2e._random_state import Stream, derived_seed, isolated_rng

from ._folds.contract import FoldTrainer, TrainedFolds
from ._folds.data import FoldData
from ._folds.one_by_one import OneByOne
from ._folds.starting_weights import ADVICE
from ._isolation.ownership import is_kind
from ._isolation.working_copies import working_copy
from ._lightning.copies import copy_to_train
from ._lightning.internals import (
    detached_loaders,
    flatten_loaders,
    hooking_datamodule,
    is_fast_dev_run,
    overrides,
    package,
)
from ._stacked.bare_steps import NotBatchableError, attach_progress, hooks_that_need_a_trainer
from ._stacked.row_tensors import RowTensors, require_small
from ._stacked.stack import loss_of, with_hooks
from ._stacked.stacked_fit import Member, StackedFit

#: Past this many operations in a step, arithmetic is most of the time, and stacking gains nothing.
MOST_OPERATIONS = 40_000_000


class Together(FoldTrainer):
    """Unless it is `required`, it leaves to `fallback` whatever it cannot do."""

    def __init__(self, fallback: OneByOne, data: FoldData, *, required: bool) -> None:
        self._fallback, self._data, self._plan, self._required = fallback, data, data.plan, required
        self._trainers, self._start = fallback.context.trainers, fallback.context.start
        self._outer, self._seed = self._trainers.outer, data.plan.settings.seed
        self._datamodule = working_copy(hooking_datamodule(self._outer))

    def passes_trial(self) -> bool:
        with self._or_else():
            self._require_plain_set_up()
            with (
                self._fallback.apart(derived_seed(self._seed, Stream.STACKED_TRAINING), rehearsal=True),
                warnings.catch_warnings(action="ignore"),
            ):
                self._try_out()
            return True
        return False

    def train(self, folds: Sequence[int], progress: FoldProgress) -> TrainedFolds:
        if not folds:
            return
        members: list[Member] = []
        with self._or_else():
            self._require_plain_set_up()
            progress.begin_all("together")
            members = self._train_all(progress)
        if not members:
            yield from self._fallback.train(folds, progress)
            return
        for fold in folds:
            yield fold, [member.model.cpu().eval() for member in members if member.fold == fold]

    @contextmanager
    def _or_else(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            first_line = (str(error).strip().splitlines() or [""])[0][:200].rstrip(".")
            reason = (
                str(error)
                if isinstance(error, NotBatchableError)
                else f"a stacked step raised {type(error).__name__}: {first_line}"
            )
            if self._required:
                raise ValueError(
                    f"Expected folds that can train together, since batched=True, but {reason}. Pass batched='auto' "
                    "or False to train them one by one."
                ) from error
            rank_zero_info(f"The folds train one by one, because {reason}.")

    def _train_all(self, progress: FoldProgress) -> list[Member]:
        """Even if a resumed run needs only some: each member's random draws depend on its place in the stack."""
        data = self._data
        with self._fallback.apart(derived_seed(self._seed, Stream.STACKED_TRAINING), rehearsal=False) as files:
            table = RowTensors(data.plan.source.for_scoring(data.plan.source.rows), self._outer.strategy.root_device)
            members = [
                self._member(fold, k)
                for fold in range(len(data.plan.folds))
                for k in range(self._plan.settings.networks)
            ]
            for place, member in enumerate(members):
                self._start.see_first_step(member.model, *divmod(place, self._plan.settings.networks), rehearsal=False)
            for _, cohort in groupby(sorted(members, key=lambda m: len(m.loader)), key=lambda m: len(m.loader)):
                self._fit_of(list(cohort), table).run(self._validation(), progress.show_step)
        if files.read_of_others is not None:
            raise NotBatchableError(f"a hook reads {files.read_of_others}, which may hold another model's weights")
        return members

    def _new_model(self, fold: int, network: int) -> L.LightningModule:
        with isolated_rng(self._plan.settings.seed_of(fold, network)):
            model: L.LightningModule = self._outer.precision_plugin.convert_module(self._start.new_model(network))  # type: ignore[assignment]
        return model.to(self._outer.strategy.root_device)

    def _member(self, fold: int, network: int) -> Member:
        model, rows = self._new_model(fold, network), torch.from_numpy(self._plan.folds[fold].training)
        return Member(fold, model, rows, self._data.training_loader(fold, workers=False), self._early_stopping(model))

    def _fit_of(self, members: list[Member], table: RowTensors) -> StackedFit:
        settings = self._trainers.settings_for(len(members[0].loader))
        return StackedFit(self._outer, self._datamodule, settings, self._new_model(0, 0), members, table)

    def _early_stopping(self, model: nn.Module) -> list[Any]:
        return [callback for callback in self._trainers.callbacks_for(model) if is_kind(callback, "EarlyStopping")]

    def _validation(self) -> Any:
        outer = self._outer
        validates = self._trainers.settings["limit_val_batches"] and overrides(
            outer, outer.lightning_module, "validation_step"
        )
        loaders = flatten_loaders(outer, detached_loaders(outer, self._data.validation)) if validates else []
        if len(loaders) > 1:
            raise NotBatchableError("there are several validation loaders")
        return loaders[0] if loaders else None

    def _require_plain_set_up(self) -> None:
        outer, data, settings, model = self._outer, self._data, self._trainers.settings, self._new_model(0, 0)
        callbacks = self._trainers.callbacks_for(model)
        stops = [callback for callback in callbacks if type(callback) is package(outer).callbacks.EarlyStopping]
        others = [type(c).__name__ for c in callbacks if c not in stops and not is_kind(c, "ModelCheckpoint")]
        hooks, by_epoch = hooks_that_need_a_trainer(outer, model), repr(settings.get("val_check_interval")) == "1.0"
        validates = self._validation() is not None
        reasons = {
            "there is one fold": len(data.plan.folds) < 2,
            "there are several ranks": outer.world_size > 1,
            "this is a fast_dev_run": is_fast_dev_run(outer) and not self._required,
            "trainer_factory or loader_factory is given": self._trainers.has_factory or data.loader_factory,
            f"the precision is {settings['precision']}": settings["precision"] != "32-true",
            f"each needs its own {' and '.join(others)}": others,
            f"the module has the hook {' and '.join(hooks)}": hooks,
            "the module optimises manually": not model.automatic_optimization,
            "the training loader has its own collate_fn": data.plan.source.loader.collate_fn is not default_collate,
            "the training loader is distributed": isinstance(data.plan.source.sampler, DistributedSampler),
            "the training rows differ each time they are read": data.plan.sample.is_random,
            "validation runs within epochs": validates and not (by_epoch and settings["check_val_every_n_epoch"]),
            "EarlyStopping has no validation to follow": stops and not validates,
            "EarlyStopping waits for min_steps": stops and settings["min_steps"],
        }
        for reason, holds in reasons.items():
            if holds:
                raise NotBatchableError(reason)
        if not self._required and (no_gain := why_stacking_gains_nothing(model)):
            raise NotBatchableError(no_gain)

    def _try_out(self) -> None:
        """One step of two members must give the gradients and buffers that each gives alone. A few more must run."""
        source, device = self._plan.source, self._outer.strategy.root_device
        size = min(source.batch_size, len(source.rows) // 2)
        items = [[source.dataset[row] for row in rows.tolist()] for rows in (source.rows[:size], source.rows[-size:])]
        batches = list(map(default_collate, items))
        require_small(source, batches[0])
        table, members = RowTensors(batches, device), [self._member(fold, 0) for fold in range(2)]
        for k, member in enumerate(members):
            member.rows, member.loader = k * size + torch.arange(len(members[0].rows)) % size, members[0].loader
            for layer in (
                layer for layer in member.model.modules() if isinstance(layer, nn.modules.dropout._DropoutNd)
            ):
                layer.p = 0.0
        alone = [copy_to_train(member.model, ADVICE).to(device) for member in members]
        settings = self._trainers.settings_for(len(members[0].loader))
        fit = StackedFit(
            self._outer, self._datamodule, settings, copy_to_train(alone[0], ADVICE).to(device), members, table
        )
        for model, batch in zip(alone, batches, strict=True):
            attach_progress(model, copy.copy(fit.progress))
            with isolated_rng(0), FlopCounterMode(display=False) as counter:
                loss_of(
                    with_hooks(self._outer, self._datamodule, model, "training_step")(
                        map_tensors(batch, lambda t: t.to(device)), 0
                    )
                ).backward()
            if not self._required and counter.get_total_flops() > MOST_OPERATIONS:
                raise NotBatchableError("a step does too much arithmetic to gain from stacking")
        with isolated_rng(0), warnings.catch_warnings():
            if not self._required:
                warnings.filterwarnings("error", ".*performance drop")
            rows = torch.arange(2 * size, device=device).view(2, size)
            fit.stack.losses(slice(None), table.take(rows), table.build, 0, "same").sum().backward()
        if not all(_agrees(model, fit.stack.tensors, k) for k, model in enumerate(alone)):
            raise NotBatchableError("a stacked step gives other gradients or buffers than a plain one")
        fit.train_epoch(2)
        if (validation := self._validation()) is not None:
            fit.validate(validation, 1)


def _agrees(model: nn.Module, stacked: list[torch.Tensor], place: int) -> bool:
    def flat(tensors: Sequence[torch.Tensor], gradients: bool, index: Any) -> torch.Tensor:
        chosen = [t for t in tensors if t.requires_grad == gradients]
        values = [(torch.zeros_like(t) if t.grad is None else t.grad) if gradients else t for t in chosen]
        return torch.cat([torch.zeros(0), *(value[index].detach().cpu().flatten().float() for value in values)])

    own = [holder[name] for holder, name in slots_of(model)]
    pairs = [(flat(own, gradients, ...), flat(stacked, gradients, place)) for gradients in (True, False)]
    return all(bool((plain - found).norm() <= 1e-3 * plain.norm()) for plain, found in pairs)
