"""Lightning under its two import names, and reading a Trainer's settings and loaders."""

import copy
import importlib
import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import lightning.pytorch as L
from lightning_utilities.core.apply_func import apply_to_collection
from torch.utils.data import DataLoader

from torch_p2e._checks.validation import Validation
from torch_p2e._random_state import isolated_rng

from .._isolation.memory import memory_of
from .._isolation.ownership import is_kind
from .._isolation.working_copies import loader_making_copy
from . import private
from .shadow import shadowed

T = TypeVar("T")

if TYPE_CHECKING:
    Callback = L.Callback
else:
    from lightning_utilities.core import rank_zero

    # The package is installed with lightning. Importing it takes over the logger that the two share.
    shared_logger = rank_zero.log
    import pytorch_lightning

    rank_zero.log = shared_logger

    class Callback(L.Callback, pytorch_lightning.Callback):
        """A callback that the Trainers of both packages accept."""


def package(trainer: L.Trainer) -> Any:
    """`lightning.pytorch` or `pytorch_lightning`, whichever the Trainer comes from."""
    return L if isinstance(trainer, L.Trainer) else importlib.import_module("pytorch_lightning")


def overrides(trainer: L.Trainer, module: L.LightningModule, method: str) -> bool:
    return bool(package(trainer).utilities.model_helpers.is_overridden(method, module))


def require_supported_strategy(trainer: L.Trainer) -> None:
    strategies = package(trainer).strategies
    strategy = trainer.strategy
    single = isinstance(strategy, strategies.SingleDeviceStrategy) and strategy.root_device.type != "xla"
    # Subclasses of DDP, such as DeepSpeed, shard or wrap the weights in ways that a copy would not follow.
    if not single and type(strategy) is not strategies.DDPStrategy:
        raise ValueError(
            f"Expected a single device, strategy='ddp' or strategy='ddp_spawn', but got {type(strategy).__name__}. "
            "Train without the callback, then calibrate with ConformalAggregation under a supported strategy."
        )


def is_ddp(trainer: L.Trainer) -> bool:
    return isinstance(trainer.strategy, package(trainer).strategies.DDPStrategy)


def runs_in_child_processes(trainer: L.Trainer) -> bool:
    return is_ddp(trainer) and private.start_method(trainer.strategy) != "popen"


def is_tuning(trainer: L.Trainer) -> bool:
    """Whether this `fit` is a Tuner's trial, which ends before training and restores the weights."""
    finders = [c for c in callbacks_of(trainer) if is_kind(c, "LearningRateFinder", "BatchSizeFinder")]
    return any(map(private.ends_the_fit, finders))


def callbacks_of(trainer: L.Trainer) -> list[Any]:
    callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def is_fast_dev_run(trainer: L.Trainer) -> bool:
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def monitors_a_metric(trainer: L.Trainer) -> bool:
    """Whether early stopping or a plateau schedule follows one."""
    on_plateau = any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs)
    return on_plateau or bool(trainer.early_stopping_callbacks)


def reloads_loaders(trainer: L.Trainer) -> bool:
    return bool(trainer.reload_dataloaders_every_n_epochs)  # type: ignore[attr-defined]


@contextmanager
def asking_copies(trainer: L.Trainer) -> Iterator[None]:
    """Have copies of the module and the datamodule make the loaders, since making one may change its owner."""
    owners = [owner for owner in (trainer.lightning_module, trainer.datamodule) if owner is not None]  # type: ignore[attr-defined]
    memory_of(trainer)["copies"] = {id(owner): loader_making_copy(owner) for owner in owners}
    try:
        yield
    finally:
        del memory_of(trainer)["copies"]


def _to_ask(trainer: L.Trainer, owner: Any) -> Any:
    return memory_of(trainer).get("copies", {}).get(id(owner), owner)


def datamodule_of(trainer: L.Trainer) -> Any:
    return _to_ask(trainer, trainer.datamodule)  # type: ignore[attr-defined]


def users_loaders(trainer: L.Trainer, stage: str) -> Any:
    """The user's loaders as given, before Lightning swaps their samplers; None if there are none."""
    source = private.data_source(trainer, stage)
    if not source.is_defined():
        return None
    if not is_kind(source.instance, "LightningModule", "LightningDataModule"):
        return source.instance
    with isolated_rng():
        return getattr(_to_ask(trainer, source.instance), source.name)()


def flatten_loaders(trainer: L.Trainer, loaders: Any) -> list[Any]:
    combined = package(trainer).utilities.CombinedLoader
    return [] if loaders is None else list((loaders if isinstance(loaders, combined) else combined(loaders)).flattened)


def named_attribute(trainer: L.Trainer, value: Any, argument: str) -> Any:
    """`value`; or if it is a string, as from a YAML file, that attribute or method of the datamodule or module."""
    if not isinstance(value, str):
        return value
    for owner in (datamodule_of(trainer), _to_ask(trainer, trainer.lightning_module)):
        if hasattr(owner, value):
            found = getattr(owner, value)
            with isolated_rng():
                return found() if callable(found) else found
    raise ValueError(
        f"Expected {argument} to be given, or to name an attribute or method of the datamodule or module, "
        f"but neither has {value!r}."
    )


def hooking_datamodule(trainer: L.Trainer) -> Any:
    """The datamodule of this call. `trainer.datamodule` may be left over from an earlier one."""
    return _to_ask(trainer, private.datamodule_of_this_call(trainer))


def data_sources(trainer: L.Trainer) -> list[Any]:
    """The loaders that `fit` was given, or the datamodule or module that makes them."""
    return [private.data_source(trainer, stage).instance for stage in ("train", "val")]


def detached_loaders(trainer: L.Trainer, loaders: Any, *, workers: bool = True) -> Any:
    """Loaders like these that share no persistent workers with them, and that Lightning may change."""

    def detached(loader: Any) -> Any:
        if not isinstance(loader, DataLoader):
            return loader
        duplicate = copy.copy(loader)
        vars(duplicate)["_iterator"] = None
        if not workers:
            vars(duplicate).update(num_workers=0, persistent_workers=False, timeout=0)
        return duplicate

    if isinstance(loaders, combined := package(trainer).utilities.CombinedLoader):
        return combined(apply_to_collection(loaders.iterables, DataLoader, detached), private.mode_of(loaders))
    if isinstance(loaders, dict):
        return {name: detached(loader) for name, loader in loaders.items()}
    return list(map(detached, loaders)) if isinstance(loaders, list | tuple) else detached(loaders)


def resumed_steps(trainer: L.Trainer) -> int:
    """In `on_fit_start`, how many steps lie behind the checkpoint that is being restored."""
    return int(private.loaded_checkpoint(trainer).get("global_step", 0))


def read_with_trainers_io(trainer: L.Trainer, path: str, *, trusted: bool) -> Any:
    """A checkpoint in whatever form the Trainer's `CheckpointIO` gives it."""
    load = trainer.strategy.checkpoint_io.load_checkpoint
    return load(path, weights_only=not trusted) if "weights_only" in inspect.signature(load).parameters else load(path)


def has_custom_io(trainer: L.Trainer) -> bool:
    return type(trainer.strategy.checkpoint_io) is not package(trainer).plugins.TorchCheckpointIO


def write_with_trainers_io(trainer: L.Trainer, checkpoint: dict[str, Any], path: str) -> None:
    """Write from this rank alone, and wait for a writer that works in the background."""
    trainer.strategy.checkpoint_io.save_checkpoint(checkpoint, path)
    trainer.strategy.checkpoint_io.teardown()


def raise_after_teardown(trainer: L.Trainer, error: Exception) -> None:
    """Raise once the teardown hooks of the module and of all callbacks have run. The profiler's report comes last."""
    undo = ExitStack()

    def describe() -> None:
        undo.close()
        raise error

    undo.enter_context(shadowed(trainer.profiler, describe=describe))  # type: ignore[attr-defined]


def rounds_batches(trainer: L.Trainer) -> bool:
    """Whether the precision casts whole batches, targets included, to 16 bits."""
    return str(trainer.precision) in ("16-true", "bf16-true")


def validation_of(trainer: L.Trainer, loaders: Any) -> Validation:
    """For the checks."""
    if not (limit := trainer.limit_val_batches):
        return Validation()
    detached = flatten_loaders(trainer, detached_loaders(trainer, loaders))
    return Validation(detached, limit if isinstance(limit, int) else None)
