"""A Trainer for one fold: set up like the main one, and with nothing of the main run in its reach."""

import copy
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from datetime import timedelta
from functools import cache
from typing import Any

import lightning.pytorch as L
import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning

from torch_p2e._folds.plan import FoldPlan

from .._isolation.file_events import Access, announce
from .._isolation.ownership import is_kind
from .._isolation.working_copies import working_copy
from .._lightning import private
from .._lightning.internals import callbacks_of, is_ddp, package, runs_in_child_processes
from .._lightning.is_fold import FOLD_MARK, is_fold
from .._lightning.shadow import do_nothing, shadowed
from .fold_callbacks import FoldCallbacks, is_kept, plain_checkpointing
from .folder import FOLD_KEY, FoldFolder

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


def is_in_step(model: L.LightningModule) -> bool:
    return private.running_hook(model) == "training_step"


def before_first_step(trainer: L.Trainer, work: Callable[[], None]) -> AbstractContextManager[None]:
    """The strategy's hook follows all of the user's, and unlike a callback it adds nothing to each step."""
    start = trainer.strategy.on_train_start

    def on_train_start() -> None:
        start()
        work()

    return shadowed(trainer.strategy, on_train_start=on_train_start)


def _timers(trainer: L.Trainer) -> list[Any]:
    return [c for c in callbacks_of(trainer) if is_kind(c, "Timer") and private.time_limit(c) is not None]


def ran_out_of_time(trainer: L.Trainer) -> bool:
    return any(timer.time_remaining() <= 0 for timer in _timers(trainer))


class FoldTrainers:
    """Made at set-up, before the main fit has changed its settings or its callbacks."""

    def __init__(self, trainer: L.Trainer, factory: Callable[[], Any] | None) -> None:
        self.outer = trainer
        self._factory = factory
        self.settings = {name: getattr(trainer, name) for name in INHERITED if hasattr(trainer, name)}
        #: Most folds need no checkpoints, which can take longer than their epochs. They get them once a hook asks.
        self.save_checkpoints = False
        self.shares_time = factory is None and bool(_timers(trainer))
        self._precision = None if factory else copy.deepcopy(trainer.precision_plugin)
        with _nested():
            # A factory may hand out the main run's own callbacks.
            self._callbacks = FoldCallbacks(trainer, callbacks_of(self._from_factory() if factory else trainer))

    @property
    def has_factory(self) -> bool:
        return self._factory is not None

    @property
    def runs_on_time_alone(self) -> bool:
        return self.shares_time and (self.settings["max_epochs"], self.settings["max_steps"]) == (-1, -1)

    def see_many_samples(self, plan: FoldPlan) -> bool:
        """Folds that train on their first few samples alone may have those in common, and rightly end alike."""
        rows = len(plan.folds[0].training)
        size = plan.source.batch_size
        steps = self.settings["max_steps"]
        limit = self.settings["limit_train_batches"]
        seen = min(steps * size if steps > 0 else rows, limit * (size if isinstance(limit, int) else rows))
        return bool(seen >= min(rows, 20 * len(plan.folds)))

    def callbacks_for(self, model: L.LightningModule) -> list[Any]:
        return self._callbacks.copies_for(model)

    def _from_factory(self) -> Any:
        assert self._factory is not None
        inner = self._factory()
        outer = self.outer
        if not isinstance(inner, package(outer).Trainer) or inner is outer or is_fold(inner):
            raise TypeError(
                f"Expected trainer_factory to return a new {package(outer).__name__}.Trainer each time, "
                f"but got {inner!r}."
            )
        if runs_in_child_processes(inner) or inner.num_devices * inner.num_nodes != outer.world_size:
            raise ValueError(
                f"Expected trainer_factory to use the outer run's {outer.world_size} process(es), with strategy='ddp' "
                f"if there are several, but got {inner.num_devices} device(s) and {type(inner.strategy).__name__}."
            )
        setattr(inner, FOLD_MARK, True)
        return inner

    def settings_for(self, batches: int) -> dict[str, Any]:
        """A fold has fewer batches than the outer run, and Lightning rejects limits that then leave none."""
        settings = {name: value for name, value in self.settings.items() if name != "precision"}
        limit = settings["limit_train_batches"]
        interval = settings.get("val_check_interval")
        if isinstance(limit, float) and 0 < limit * batches < 1:
            limit = settings["limit_train_batches"] = 1
        batches = int(limit * batches) if isinstance(limit, float) else min(limit, batches)
        if (seconds := private.seconds_between_validations(self.outer)) is not None:
            settings["val_check_interval"] = timedelta(seconds=seconds)
        elif isinstance(interval, int) and settings["check_val_every_n_epoch"] is not None:
            settings["val_check_interval"] = max(1, min(interval, batches))
        elif repr(interval) == "1.0":
            del settings["val_check_interval"]  # the default, which not every other setting accepts when it is given
        return settings

    def _like_outer(self, batches: int) -> Any:
        outer: Any = self.outer
        strategy = outer.strategy
        plugins: list[Any] = [copy.deepcopy(self._precision)]
        if is_ddp(outer):  # it reuses the processes and their group
            options = {name: getattr(strategy, name) for name in ("cluster_environment", "process_group_backend")}
            nested = type(strategy)(**options, **private.ddp_options(strategy))
        else:
            # "auto" would choose the CPU under an accelerator that Lightning does not know.
            nested = package(outer).strategies.SingleDeviceStrategy(strategy.root_device)
            plugins.append(private.cluster_environment(outer))
        inner = package(outer).Trainer(
            accelerator=type(outer.accelerator)(),
            devices=outer.num_devices if strategy.root_device.type == "cpu" else outer.device_ids,
            num_nodes=outer.num_nodes,
            strategy=nested,
            sync_batchnorm=is_ddp(outer) and private.syncs_batch_norm(strategy),
            use_distributed_sampler=private.uses_distributed_sampler(outer),
            plugins=plugins,
            logger=False,
            log_every_n_steps=outer.log_every_n_steps or None,
            inference_mode=outer.test_loop.inference_mode,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            num_sanity_val_steps=0,
            **self.settings_for(batches),
        )
        inner.callbacks = []
        if outer.progress_bar_callback is not None:
            inner.callbacks.append(package(outer).callbacks.TQDMProgressBar(refresh_rate=0))
        setattr(inner, FOLD_MARK, True)
        return inner

    @contextmanager
    def trainer_for(
        self, model: L.LightningModule, batches: int, folds: int, files: FoldFolder, *, is_dry_run: bool
    ) -> Iterator[Any]:
        """A Trainer to fit `model` with, inside this context."""
        outer = self.outer
        with _nested(), ExitStack() as undo:
            inner = self._like_outer(batches) if self._factory is None else self._from_factory()
            foreign = {id(item) for item in (*callbacks_of(outer), *outer.loggers)}
            added = [callback for callback in inner.callbacks if id(callback) not in foreign]
            users_callbacks = [callback for callback in added if not is_kind(callback, "ConformalCallback")]
            for callback in (callback for callback in users_callbacks if is_kind(callback, "ModelCheckpoint")):
                self._place_checkpoints_of_factory(callback, files, is_dry_run)
            copies = self._callbacks.copies_for(model, inactive=not self.save_checkpoints)
            copies = [self._confined(callback, files) for callback in copies]
            inner.callbacks = private.in_trainers_order(inner, users_callbacks + copies)
            if self.shares_time:
                for timer, main in zip(_timers(inner), _timers(outer), strict=False):
                    whole = (private.time_limit(main) or 0) + max(0, main.time_remaining())
                    private.restart_timer(timer, whole / folds)
            if self._factory is None or is_dry_run or any(id(logger) in foreign for logger in inner.loggers):
                count = max(1, len(outer.loggers)) if self._factory is None else len(inner.loggers)
                inner.loggers = [_silent_logger(package(outer))(files.root) for _ in range(count)]
            inner.strategy.checkpoint_io = _private_io(package(outer))(files)
            private.set_root_dir(inner, files.root)
            private.never_resume(inner)
            undo.enter_context(self._filtering_configured_callbacks(inner, model, files))
            if not is_dry_run and (compiler := private.compiler_of(outer.lightning_module)):
                undo.enter_context(shadowed(model, training_step=compiler(model.training_step)))
            undo.callback(setattr, model, "trainer", None)
            yield inner

    def _confined(self, callback: Any, files: FoldFolder) -> Any:
        """A fold's copy of a callback. One that saves checkpoints does so in the fold's folder, if at all."""
        if is_kind(callback, "ModelCheckpoint"):
            if folder := callback.dirpath:
                files.expect_checkpoints_in(os.fspath(folder), saved=self.save_checkpoints)
                callback.dirpath = files.mirror(folder)
            if not self.save_checkpoints:
                callback.activate = files.miss_checkpoints
        return callback

    def _place_checkpoints_of_factory(self, callback: Any, files: FoldFolder, is_dry_run: bool) -> None:
        """A folder that the user has chosen for the folds stands, unless it is the main run's."""
        if folder := callback.dirpath:
            taken = [getattr(other, "dirpath", None) for other in self.outer.checkpoint_callbacks]
            if is_dry_run or folder in taken or "://" in folder:
                callback.dirpath = files.mirror(folder)
            else:
                files.allow(folder)

    def _filtering_configured_callbacks(self, inner: Any, model: L.LightningModule, files: FoldFolder) -> Any:
        """`configure_callbacks` is replaced only while Lightning calls it, so that a hook can pickle the model."""
        configure = model.configure_callbacks

        def configure_callbacks() -> list[Any]:
            found = configure()
            inactive = not self.save_checkpoints
            kept = filter(is_kept, found if isinstance(found, Sequence) else [found])
            plain = [plain_checkpointing(inner, c, inactive) if is_kind(c, "ModelCheckpoint") else c for c in kept]
            if any(is_kind(callback, "ModelCheckpoint") for callback in plain):
                # These take the place of the copies, which Lightning would not recognize by their class.
                inner.callbacks = [c for c in inner.callbacks if not is_kind(c, "ModelCheckpoint")]
            return [self._confined(callback, files) for callback in plain]

        return private.attaching_callbacks(inner, lambda: shadowed(model, configure_callbacks=configure_callbacks))


@cache
def _silent_logger(lightning: Any) -> Any:
    class SilentLogger(lightning.loggers.logger.DummyLogger):  # type: ignore[misc]
        """Logs nothing, and has the folders that hooks ask a logger for."""

        name = "fold"
        version = 0
        save_dir = log_dir = root_dir = property(lambda self: self._folder)

        def __init__(self, folder: str) -> None:
            super().__init__()
            self._folder = folder

    return SilentLogger


@cache
def _private_io(lightning: Any) -> Any:
    class PrivateIO(lightning.plugins.TorchCheckpointIO):  # type: ignore[misc]
        """Remote files cannot be watched, so a fold's go to its folder instead."""

        def __init__(self, files: FoldFolder) -> None:
            self._files = files

        def _place(self, path: str) -> str:
            name = os.fspath(path).removeprefix("file://")
            return self._files.mirror(name) if "://" in name else os.path.abspath(name)

        def save_checkpoint(self, checkpoint: dict[str, Any], path: str, storage_options: object = None) -> None:
            super().save_checkpoint(checkpoint | {FOLD_KEY: self._files.root}, self._place(path))
            announce(Access.WRITTEN, self._place(path))

        def load_checkpoint(self, path: str, *args: object, **kwargs: object) -> Any:
            if os.path.isfile(fold_path := self._place(path)):
                return super().load_checkpoint(fold_path, *args, **kwargs)
            if self._files.is_checkpoint(os.fspath(path)):
                self._files.miss_checkpoints()
            return super().load_checkpoint(path, *args, **kwargs)

        def remove_checkpoint(self, path: str) -> None:
            super().remove_checkpoint(self._place(path))

    return PrivateIO


def serving_one_fold(datamodule: Any, loader: Any, validation: Any, dataset: Any) -> Any:
    """A copy of the user's datamodule. Where that holds `dataset`, the copy holds the fold's samples."""
    duplicate = working_copy(datamodule, shared=[dataset])
    vars(duplicate).update({name: loader.dataset for name, value in vars(duplicate).items() if value is dataset})
    duplicate.train_dataloader = lambda: loader
    if validation is not None:
        duplicate.val_dataloader = lambda: validation
    duplicate.prepare_data = duplicate.setup = duplicate.teardown = do_nothing
    return duplicate


@contextmanager
def _nested() -> Iterator[None]:
    """Keep a further Trainer from repeating Lightning's notices, and from changing the settings of the process."""
    names = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    strict = torch.are_deterministic_algorithms_enabled()
    lenient = torch.is_deterministic_algorithms_warn_only_enabled()
    with ExitStack() as undo, warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        for logger in map(logging.getLogger, names):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
        undo.callback(torch._C._set_deterministic_algorithms, strict, warn_only=lenient)
        undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        if "WORLD_SIZE" in os.environ:  # a DDP Trainer removes it as it ends
            undo.callback(os.environ.update, WORLD_SIZE=os.environ["WORLD_SIZE"])
        yield
