"""Running a LightningModule's steps with no Trainer: what it finds as `self.trainer`, `self.log` and its optimiser."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.core.hooks import ModelHooks
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor, nn
from torchmetrics import Metric

from .._isolation.ownership import is_kind
from .._lightning import private
from .._lightning.internals import overrides, package

#: Hooks that shape training, beside those of `ModelHooks`.
OTHER_HOOKS = (
    "setup",
    "backward",
    "optimizer_step",
    "optimizer_zero_grad",
    "lr_scheduler_step",
    "configure_gradient_clipping",
)
VALIDATION_HOOKS = ("on_validation_epoch_start", "on_validation_epoch_end")


class NotBatchableError(ValueError):
    """Its message says why the folds cannot train together."""


def hooks_that_need_a_trainer(trainer: L.Trainer, model: L.LightningModule) -> list[str]:
    names = [name for name in vars(ModelHooks) if not name.startswith(("_", "on_test", "on_predict"))]
    return [name for name in (*names, *OTHER_HOOKS) if name not in VALIDATION_HOOKS and overrides(trainer, model, name)]


@dataclass
class Progress:
    """A stack's `self.trainer`. It has nothing that differs between folds, so asking for such a thing is an error."""

    max_epochs: int
    max_steps: int
    num_training_batches: int
    accumulate_grad_batches: int
    current_epoch: int = 0
    global_step: int = 0
    training: bool = True

    testing = predicting = sanity_checking = False
    is_global_zero = True
    world_size = num_devices = num_nodes = 1
    global_rank = local_rank = 0

    @property
    def validating(self) -> bool:
        return not self.training

    evaluating = validating

    @property
    def estimated_stepping_batches(self) -> float:
        by_epochs = -(-self.num_training_batches // self.accumulate_grad_batches) * self.max_epochs
        return min([limit for limit in (by_epochs, self.max_steps) if limit >= 0], default=float("inf"))

    @property
    def train_dataloader(self) -> "Length":
        return Length(self.num_training_batches)


@dataclass
class Length:
    value: int

    def __len__(self) -> int:
        return self.value


class Log:
    """Reduces what a validation epoch logs under the monitored names, as Lightning does."""

    def __init__(self, monitored: set[str]) -> None:
        self._monitored, self._metrics = monitored, dict[str, Metric]()
        self._values: dict[str, list[tuple[float, int]]] = defaultdict(list)
        self.batch: Any = None

    def log(self, name: str, value: Any, *args: Any, batch_size: int | None = None, **options: Any) -> None:
        if isinstance(value, Metric):
            self._metrics[name] = value
        elif name in self._monitored:
            if options.get("reduce_fx", "mean") not in ("mean", torch.mean) or options.get("on_epoch") is False:
                raise NotBatchableError(f"{name!r} is monitored, and is not a mean over the epoch")
            size = batch_size or (1 if self.batch is None else extract_batch_size(self.batch))
            self._values[name].append((float(value), size))

    def log_dict(self, values: Mapping[str, Any], *args: Any, **options: Any) -> None:
        for name, value in values.items():
            self.log(name, value, **options)

    def results(self) -> dict[str, Tensor]:
        found = {
            name: torch.tensor(sum(v * n for v, n in own) / sum(n for _, n in own))
            for name, own in self._values.items()
        }
        found |= {name: metric.compute().cpu() for name, metric in self._metrics.items() if name in self._monitored}
        for metric in self._metrics.values():
            metric.reset()
        self._values.clear()
        self._metrics.clear()
        if missing := self._monitored - found.keys():
            raise NotBatchableError(f"{missing.pop()!r} is monitored, and validation does not log it")
        return found


def attach_progress(model: nn.Module, progress: Progress | None, log: Log | None = None) -> None:
    """With no progress, take it all back."""
    for part in (part for part in model.modules() if is_kind(part, "LightningModule")):
        private.attach(part, progress)
        for name in ("log", "log_dict"):
            vars(part).pop(name, None)
            if progress is not None:
                vars(part)[name] = _nothing if log is None else getattr(log, name)


def _nothing(*args: Any, **kwargs: Any) -> None:
    pass


def silence_metrics(model: nn.Module) -> None:
    """Metrics read values, which `vmap` forbids. They give NaN, so that a loss which rests on one fails its trial."""
    for metric in (part for part in model.modules() if isinstance(part, Metric)):
        result = partial(_not_a_number, metric)
        vars(metric).update(update=_nothing, forward=result, compute=result)


def _not_a_number(metric: Metric, *args: Any, **kwargs: Any) -> Tensor:
    return torch.full((), torch.nan, device=metric.device)


def step_of(model: nn.Module, name: str) -> Callable[[Any, int], Any]:
    step = getattr(model, name)
    parameters = inspect.signature(step).parameters.values()
    takes_index = len(parameters) > 1 or any(p.kind == p.VAR_POSITIONAL for p in parameters)
    return step if takes_index else lambda batch, index: step(batch)


def optimisers_of(trainer: L.Trainer, model: L.LightningModule) -> tuple[list[Any], list[Any]]:
    """The optimisers, and the schedulers' configurations."""
    return private.read_optimisers(package(trainer), model.configure_optimizers())


def says_stop(early_stopping: Any, results: Mapping[str, Tensor]) -> bool:
    return private.says_stop(early_stopping, results[early_stopping.monitor].squeeze())
