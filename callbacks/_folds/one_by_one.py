"""Training one fold's model in a Trainer of its own, set up like the outer one."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import lightning.pytorch as L
import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from torch.utils.data import DataLoader

from .._lightning.internals import (
    callbacks_of,
    datamodule_of,
    injects_sampler,
    is_kind,
    nested_strategy,
    package,
    runs_in_child_processes,
    syncs_batch_norm,
)
from .._lightning.shadow import shadowed

#: Trainer arguments that shape training, and that a Trainer keeps under their own names.
INHERITED = (
    "max_epochs",
    "min_epochs",
    "max_steps",
    "min_steps",
    "limit_train_batches",
    "limit_val_batches",
    "val_check_interval",
    "check_val_every_n_epoch",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "precision",
)
#: Callbacks that report, save or search. Any other with a training hook may shape training, so folds get a copy.
LEFT_OUT = {
    "BasePredictionWriter",
    "BatchSizeFinder",
    "Checkpoint",
    "ConformalCallback",
    "DeviceStatsMonitor",
    "LearningRateFinder",
    "LearningRateMonitor",
    "ModelSummary",
    "ProgressBar",
    "SaveConfigCallback",
    "ThroughputMonitor",
}
TRAINING_HOOKS = ("setup", "on_fit_start", "on_train_", "on_validation_", "on_before_", "on_after_")

_UNUSED: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
_THE_MODULE = object()


def _is_kept(callback: object) -> bool:
    if callback is None or is_kind(callback, *LEFT_OUT):
        return False
    if any(is_kind(value, "ConformalCallback") for value in vars(callback).values()):
        return False  # it waits for the calibration, which a fold does not have
    own = [kind for kind in type(callback).__mro__ if kind.__name__ not in ("Callback", "object")]
    hooks = {name for holder in (callback, *own) for name in vars(holder)}
    return any(name.startswith(TRAINING_HOOKS) for name in hooks)


def _unused_copy(callback: Any, trainer: L.Trainer) -> Any:
    """The callback as it was before its first fit. It keeps a slot where it pointed to the module."""
    known = _UNUSED.get(callback) if callback.__hash__ else None
    if known is None:
        memo = {id(trainer): None, id(trainer.lightning_module): _THE_MODULE}
        memo |= {id(vars(callback)[name]): None for name in ("log", "log_dict") if name in vars(callback)}
        try:
            known = copy.deepcopy(callback, memo)
        except Exception as error:
            raise TypeError(
                f"Expected callbacks that can be copied for the folds, but {type(callback).__name__} cannot: "
                f"{error}. Pass trainer_factory=, a function that builds a fold's Trainer."
            ) from error
        if isinstance(known, package(trainer).callbacks.EarlyStopping):  # it may come from an earlier fit
            known.wait_count = known.stopped_epoch = 0
            known.best_score = torch.tensor(torch.inf if known.mode == "min" else -torch.inf)
        if callback.__hash__:
            _UNUSED[callback] = known
    return known


class FoldTraining:
    """Made at set-up, before the outer fit has changed its settings or its callbacks."""

    def __init__(self, trainer: L.Trainer, factory: Callable[[], Any] | None) -> None:
        self._outer, self._factory = trainer, factory
        self.settings = {name: getattr(trainer, name) for name in INHERITED if hasattr(trainer, name)}
        self._callbacks = [] if factory else [_unused_copy(c, trainer) for c in callbacks_of(trainer) if _is_kept(c)]
        self._precision = None if factory else copy.deepcopy(trainer.precision_plugin)
        if factory is not None:
            with _quiet():
                self._require_nestable(factory())

    def _require_nestable(self, inner: Any) -> None:
        outer = self._outer
        if not isinstance(inner, package(outer).Trainer) or inner is outer:
            raise TypeError(
                f"Expected trainer_factory to return a new {package(outer).__name__}.Trainer, but got {inner!r}."
            )
        if runs_in_child_processes(inner) or inner.num_devices * inner.num_nodes != outer.world_size:
            raise ValueError(
                f"Expected trainer_factory to use the outer run's {outer.world_size} process(es), with strategy='ddp' "
                f"if there are several, but got {inner.num_devices} device(s) and {type(inner.strategy).__name__}."
            )

    def _settings_for(self, batches: int) -> dict[str, Any]:
        """A fold has fewer batches than the outer run, and Lightning refuses limits that then leave none."""
        settings = {name: value for name, value in self.settings.items() if name != "precision"}
        limit, interval = settings["limit_train_batches"], settings.get("val_check_interval")
        if isinstance(limit, float) and 0 < limit * batches < 1:
            limit = settings["limit_train_batches"] = 1
        batches = int(limit * batches) if isinstance(limit, float) else min(limit, batches)
        if isinstance(interval, int) and settings["check_val_every_n_epoch"] is not None:
            settings["val_check_interval"] = max(1, min(interval, batches))
        return settings

    def _new_trainer(self, model: L.LightningModule, batches: int) -> Any:
        if self._factory is not None:
            inner = self._factory()
            inner.callbacks = [c for c in inner.callbacks if not is_kind(c, "ConformalCallback")]
            return inner
        outer, lightning = self._outer, package(self._outer)
        return lightning.Trainer(
            accelerator=type(outer.accelerator)(),
            devices=outer.num_devices if outer.strategy.root_device.type == "cpu" else outer.device_ids,
            num_nodes=outer.num_nodes,
            strategy=nested_strategy(outer),
            sync_batchnorm=syncs_batch_norm(outer),
            use_distributed_sampler=injects_sampler(outer),
            plugins=[copy.deepcopy(self._precision)],
            callbacks=copy.deepcopy(self._callbacks, {id(_THE_MODULE): model}),
            logger=lightning.loggers.logger.DummyLogger(),  # a module may use self.logger
            default_root_dir=outer.default_root_dir,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            num_sanity_val_steps=0,
            **self._settings_for(batches),
        )

    def fit(self, model: L.LightningModule, loader: DataLoader[Any], validation: Any, watchers: Sequence[Any]) -> None:
        """Train `model` in place. It validates on the user's validation data, never on its held-out rows."""
        configure = model.configure_callbacks

        def configure_callbacks() -> list[Any]:
            found = configure()
            return [c for c in (found if isinstance(found, Sequence) else [found]) if _is_kept(c)]

        methods: dict[str, Any] = {"configure_callbacks": configure_callbacks}
        if compiler := getattr(self._outer.lightning_module, "_compiler_ctx", None):
            methods["training_step"] = compiler["dynamo_ctx"](model.training_step)
        with _quiet(), shadowed(model, **methods):
            inner = self._new_trainer(model, len(loader) // self._outer.world_size)
            inner.callbacks.extend(watchers)
            if (datamodule := datamodule_of(self._outer)) is None:
                inner.fit(model, loader, validation)
            else:
                inner.fit(model, datamodule=_with_loaders(datamodule, loader, validation))
        model.trainer = None
        model.zero_grad()
        model.eval()


def _with_loaders(datamodule: Any, loader: DataLoader[Any], validation: Any) -> Any:
    """The user's datamodule, with its batch hooks and attributes, serving one fold."""
    twin = copy.copy(datamodule)
    twin.train_dataloader = lambda: loader
    if validation is not None:
        twin.val_dataloader = lambda: validation
    twin.prepare_data = twin.setup = twin.teardown = lambda *args, **kwargs: None
    return twin


@contextmanager
def _quiet() -> Iterator[None]:
    """The outer Trainer has already printed Lightning's notices and tips."""
    names = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger, level in levels.items():
        logger.setLevel(max(level, logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
