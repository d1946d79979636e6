"""Every private name of Lightning's that the callbacks use. A test finds each of them in the installed release."""

import importlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from .shadow import shadowed

#: The attributes in which a `ModelCheckpoint` notes how far it has got.
CHECKPOINT_PROGRESS = (
    "_last_global_step_saved",
    "_last_time_checked",
    "_last_checkpoint_saved",
    "_defer_save_until_validation",
)
COMPILER = "_compiler_ctx"
HYPERPARAMETERS = "_hparams"
#: The attributes of a module that Lightning itself changes as it trains.
MODULE_BOOKKEEPING = ("_current_fx_name", "_metric_attributes", "_trainer")


def _overwrite(owner: object, **values: Any) -> None:
    """A plain assignment would also succeed on a name that Lightning no longer reads."""
    for name, value in values.items():
        if not hasattr(owner, name):
            raise RuntimeError(
                f"Expected {type(owner).__name__} to have {name}, but this release of Lightning lacks it. "
                "Upgrade torch_p2e, or install lightning 2.6."
            )
        setattr(owner, name, value)


# The Trainer.


def cluster_environment(trainer: Any) -> Any:
    return trainer._accelerator_connector.cluster_environment


def uses_distributed_sampler(trainer: Any) -> bool:
    return bool(trainer._accelerator_connector.use_distributed_sampler)


def seconds_between_validations(trainer: Any) -> float | None:
    seconds: float | None = trainer._val_check_time_interval
    return seconds


def set_root_dir(trainer: Any, folder: str) -> None:
    _overwrite(trainer, _default_root_dir=folder)


def never_resume(trainer: Any) -> None:
    """What `trainer.ckpt_path = None` would say, if it could. Under SLURM a fold would else resume the main run."""
    _overwrite(trainer._checkpoint_connector, _ckpt_path=None, _user_managed=True)


def loaded_checkpoint(trainer: Any) -> Mapping[str, Any]:
    """In `on_fit_start`, the checkpoint that is being restored; empty if there is none."""
    checkpoint: Mapping[str, Any] = trainer._checkpoint_connector._loaded_checkpoint
    return checkpoint


def full_checkpoint(trainer: Any) -> dict[str, Any]:
    """What `save_checkpoint` would write. That method is not atomic across file systems, and may be asynchronous."""
    checkpoint: dict[str, Any] = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
    return checkpoint


def requeue(trainer: Any, signal_number: int, frame: Any) -> None:
    trainer._signal_connector._slurm_sigusr_handler_fn(signal_number, frame)


def in_trainers_order(trainer: Any, callbacks: list[Any]) -> list[Any]:
    return list(trainer._callback_connector._reorder_callbacks(callbacks))


def attaching_callbacks(trainer: Any, inside: Callable[[], AbstractContextManager[Any]]) -> AbstractContextManager[Any]:
    """Have the Trainer call the module's `configure_callbacks` in the context `inside()`."""
    attach = trainer._callback_connector._attach_model_callbacks

    def attach_inside() -> None:
        with inside():
            attach()

    return shadowed(trainer._callback_connector, _attach_model_callbacks=attach_inside)


# Data.


def data_source(trainer: Any, stage: str) -> Any:
    """Its `instance` is the loaders as they were given, or the module or datamodule whose method `name` makes them."""
    loops = {"train": trainer.fit_loop, "val": trainer.fit_loop.epoch_loop.val_loop, "test": trainer.test_loop}
    return loops[stage]._data_source


def datamodule_of_this_call(trainer: Any) -> Any:
    selector = trainer._data_connector._datahook_selector
    return None if selector is None else selector.datamodule


def mode_of(combined_loader: Any) -> str:
    return str(combined_loader._mode)


# Strategies.


def start_method(ddp: Any) -> str:
    return str(ddp._start_method)


def ddp_options(ddp: Any) -> dict[str, Any]:
    return dict(ddp._ddp_kwargs)


def syncs_batch_norm(strategy: Any) -> bool:
    return strategy._layer_sync is not None


# Modules.


def running_hook(module: Any) -> str | None:
    name: str | None = module._current_fx_name
    return name


def attach(module: Any, trainer: Any) -> None:
    """The `trainer` property would hand it on to the layers, and takes only what looks like a Trainer."""
    _overwrite(module, _trainer=trainer)


def compiler_of(module: Any) -> Any:
    """What compiles the steps of a LightningModule that went through `torch.compile`; None for any other."""
    context = getattr(module, COMPILER)
    return None if context is None else context["dynamo_ctx"]


def read_optimizers(package: Any, configured: Any) -> tuple[list[Any], list[Any]]:
    """The optimizers and the schedulers' configurations in what `configure_optimizers` has returned."""
    core = importlib.import_module(f"{package.__name__}.core.optimizer")
    optimizers, schedulers, monitor = core._configure_optimizers(configured)
    return optimizers, core._configure_schedulers_automatic_opt(schedulers, monitor)


# Callbacks.


def time_limit(timer: Any) -> float | None:
    seconds: float | None = timer._duration
    return seconds


def restart_timer(timer: Any, seconds: float) -> None:
    _overwrite(timer, _duration=seconds, _offset=0)


def save_at_this_epochs_end(model_checkpoint: Any) -> None:
    _overwrite(model_checkpoint, _every_n_epochs=1, _save_on_train_epoch_end=True)


def says_stop(early_stopping: Any, value: Any) -> bool:
    return bool(early_stopping._evaluate_stopping_criteria(value)[0])


def checks_at_epoch_end(early_stopping: Any, *, by_default: bool) -> bool:
    """Otherwise it checks when a validation ends."""
    chosen: bool | None = early_stopping._check_on_train_epoch_end
    return by_default if chosen is None else chosen


def ends_the_fit(finder: Any) -> bool:
    """Whether a learning-rate or batch-size finder is a Tuner's, which ends the fit when it has searched."""
    return bool(finder._early_exit)
