"""Running a LightningModule's steps with no Trainer: what it finds as `self.trainer`, `self.log` and its optimizer."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import lightning.pytorch as L
import torch
from torch import nn
from torchmetrics import Metric, MetricCollection

from .._isolation.ownership import is_kind
from .._lightning import private
from .._lightning.internals import package
from .._lightning.is_fold import FOLD_MARK
from .._lightning.optimizers import require_own_optimizers
from .._lightning.shadow import do_nothing
from .._lightning.stand_in import hooks_of, transfer
from .logged_values import Log
from .progress import Progress
from .reads import placeholder_metric
from .reasons import NotBatchableError, UnsupportedCallError, method_name

#: What the stacked fit has in common with the main one.
SHARED_FACTS = ("precision", "log_every_n_steps", "min_epochs", "check_val_every_n_epoch", "fast_dev_run")


class BareTrainer:
    """A module's `self.trainer`. Its logger logs nothing."""

    testing = predicting = sanity_checking = should_stop = False
    is_global_zero = True
    world_size = num_devices = num_nodes = 1
    global_rank = local_rank = 0
    progress_bar_callback = None

    def __init__(self, outer: L.Trainer, progress: Progress) -> None:
        logger = package(outer).loggers.logger.DummyLogger()
        vars(self).update({name: getattr(outer, name) for name in SHARED_FACTS})
        vars(self).update({FOLD_MARK: True, "progress": progress, "logger": logger, "loggers": [logger]})
        vars(self).update(
            callback_metrics=defaultdict(placeholder_metric), logged_metrics=defaultdict(placeholder_metric)
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if not hasattr(progress := vars(self)["progress"], name):
            # No AttributeError, which nn.Module would replace with one of its own.
            raise UnsupportedCallError(f"asks for `trainer.{name}`, which stacked folds do not have")
        return getattr(progress, name)

    def __setattr__(self, name: str, value: object) -> None:
        if value is not getattr(self, name):
            raise UnsupportedCallError(f"sets `trainer.{name}`, which stacked folds have in common")


class BareModule:
    """A module with its own optimizer and schedulers. The optimizer holds the settings, and never takes a step."""

    def __init__(
        self,
        model: L.LightningModule,
        outer: L.Trainer,
        datamodule: L.LightningDataModule | None,
        progress: Progress,
        stops_on: Collection[str],
    ) -> None:
        self.model = model
        self.progress = progress
        self.log = Log(set(stops_on))
        self._outer = outer
        self._hooks = hooks_of(model, datamodule)
        self._trainer = BareTrainer(outer, progress)
        self._parts = [part for part in model.modules() if is_kind(part, "LightningModule")]
        self._replaced = {"log": self.log.log, "log_dict": self.log.log_dict, "print": do_nothing}
        self._replaced["optimizers"] = lambda *args, **kwargs: self.optimizer
        for part in self._parts:
            private.attach(part, self._trainer)
            vars(part).update(self._replaced)
        optimizers, self.schedulers = private.read_optimizers(package(outer), model.configure_optimizers())
        require_own_optimizers(optimizers, outer)
        if len(optimizers) != 1:
            raise NotBatchableError(f"{method_name(model, 'configure_optimizers')} gives {len(optimizers)} optimizers")
        self.optimizer: torch.optim.Optimizer = optimizers[0]
        vars(self._trainer).update(optimizers=optimizers, lr_scheduler_configs=self.schedulers)
        self.on_plateau = [config for config in self.schedulers if config.reduce_on_plateau]
        if any(config.interval != "epoch" for config in self.on_plateau):
            raise NotBatchableError(f"{method_name(model, 'configure_optimizers')} checks for a plateau at every step")
        self.log.monitored = {*stops_on, *(config.monitor for config in self.on_plateau)}

    def step(self, name: str) -> Callable[[Any, int], Any]:
        """The module's step of this name, from a batch as the loader gives it."""
        step = getattr(self.model, name)
        plugin = self._outer.precision_plugin
        device = self._outer.strategy.root_device
        parameters = inspect.signature(step).parameters.values()
        takes_index = len(parameters) > 1 or any(p.kind == p.VAR_POSITIONAL for p in parameters)
        is_plain = not self._hooks and self._outer.precision == "32-true" and device.type == "cpu"

        def on_device(batch: Any, index: int) -> Any:
            return step(batch, index) if takes_index else step(batch)

        def as_a_trainer(batch: Any, index: int) -> Any:
            batch = transfer(plugin.convert_input(batch), self._hooks, device, 0)
            with plugin.forward_context():
                return on_device(batch, index)

        return on_device if is_plain else as_a_trainer

    def step_schedulers(self, interval: str, index: int) -> None:
        for config in self.schedulers:
            if config.interval == interval and (index + 1) % config.frequency == 0 and not config.reduce_on_plateau:
                config.scheduler.step()

    def step_on_plateau(self, value_named: Callable[[str], float]) -> None:
        for config in self.on_plateau:
            if (self.progress.current_epoch + 1) % config.frequency == 0:
                config.scheduler.step(value_named(config.monitor))

    def release(self) -> None:
        for part in self._parts:
            private.attach(part, None)
            for name in self._replaced:
                vars(part).pop(name, None)


def silence_metrics(model: nn.Module) -> None:
    """They would gather all members' values in one state."""
    for part in model.modules():
        if isinstance(part, Metric):
            vars(part).update(update=do_nothing, reset=do_nothing, forward=_one_value, compute=_one_value)
        elif isinstance(part, MetricCollection):
            _silence_collection(part)


def _one_value(*args: object, **kwargs: object) -> torch.Tensor:
    return placeholder_metric()


def _silence_collection(collection: MetricCollection) -> None:
    names = list(collection.keys())

    def placeholder_metrics(*args: object, **kwargs: object) -> dict[Any, torch.Tensor]:
        return dict.fromkeys(names, placeholder_metric())

    vars(collection).update(
        update=do_nothing, reset=do_nothing, forward=placeholder_metrics, compute=placeholder_metrics
    )
