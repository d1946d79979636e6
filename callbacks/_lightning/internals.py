"""The seam with Lightning: its two import names, and every use of its private attributes on a Trainer."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import lightning.pytorch as L
import torch

from .._rng import isolated_rng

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
    strategies, strategy = package(trainer).strategies, trainer.strategy
    single = isinstance(strategy, strategies.SingleDeviceStrategy) and strategy.root_device.type != "xla"
    # Subclasses of DDP, such as DeepSpeed, shard or wrap the weights in ways that a copy would not follow.
    if not single and type(strategy) is not strategies.DDPStrategy:
        raise ValueError(
            f"Expected a single device, strategy='ddp' or strategy='ddp_spawn', but got {type(strategy).__name__}. "
            "Train without the callback, then calibrate with ConformalAggregation under a supported strategy."
        )


def is_ddp(trainer: L.Trainer) -> bool:
    return isinstance(trainer.strategy, package(trainer).strategies.DDPStrategy)


def injects_sampler(trainer: L.Trainer) -> bool:
    return trainer._accelerator_connector.use_distributed_sampler


def is_kind(value: object, *class_names: str) -> bool:
    """`isinstance` by class name, so that the classes of both packages count."""
    return any(kind.__name__ in class_names for kind in type(value).__mro__)


def runs_in_child_processes(trainer: L.Trainer) -> bool:
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def nested_strategy(trainer: L.Trainer) -> Any:
    """A strategy for a Trainer inside this one. Under DDP it reuses the processes and their group."""
    outer: Any = trainer.strategy
    if not is_ddp(trainer):
        return "auto"
    return type(outer)(
        cluster_environment=outer.cluster_environment,
        process_group_backend=outer.process_group_backend,
        **outer._ddp_kwargs,
    )


def syncs_batch_norm(trainer: L.Trainer) -> bool:
    return getattr(trainer.strategy, "_layer_sync", None) is not None


def is_tuning(trainer: L.Trainer) -> bool:
    """Whether this `fit` is a Tuner's trial, which ends before training and restores the weights."""
    return any(getattr(callback, "_early_exit", False) for callback in callbacks_of(trainer))


def callbacks_of(trainer: L.Trainer) -> list[Any]:
    callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def is_fast_dev_run(trainer: L.Trainer) -> bool:
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def datamodule_of(trainer: L.Trainer) -> Any:
    return trainer.datamodule  # type: ignore[attr-defined]


def own_loaders(trainer: L.Trainer, stage: str) -> Any:
    """The user's loaders as given, before Lightning swaps their samplers; None if there are none."""
    loop = {"train": trainer.fit_loop, "val": trainer.fit_loop.epoch_loop.val_loop, "test": trainer.test_loop}[stage]
    source = loop._data_source  # type: ignore[attr-defined]
    with isolated_rng():
        return source.dataloader() if source.is_defined() and source.instance is not None else None


def flatten_loaders(trainer: L.Trainer, loaders: Any) -> list[Any]:
    combined = package(trainer).utilities.CombinedLoader
    return [] if loaders is None else list((loaders if isinstance(loaders, combined) else combined(loaders)).flattened)


def named_attribute(trainer: L.Trainer, value: Any, argument: str) -> Any:
    """`value`; or if it is a string, as from a YAML file, that attribute or method of the datamodule or module."""
    if not isinstance(value, str):
        return value
    for owner in (datamodule_of(trainer), trainer.lightning_module):
        if hasattr(owner, value):
            found = getattr(owner, value)
            with isolated_rng():
                return found() if callable(found) else found
    raise ValueError(
        f"Expected {argument} to be given, or to name an attribute or method of the datamodule or module, "
        f"but neither has {value!r}."
    )


def transfer_batch(trainer: L.Trainer, batch: Any, *, cast: bool = True, dataloader_idx: int = 0) -> Any:
    """Take a batch through the precision cast and the transfer hooks, as the test loop does."""
    stage, trainer.testing = trainer.state.stage, True
    try:
        batch = trainer.precision_plugin.convert_input(batch) if cast else batch
        batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx)
        return trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)
    finally:
        trainer.state.stage = stage


def rounds_batches(trainer: L.Trainer) -> bool:
    """Whether the precision casts whole batches, targets included, to 16 bits."""
    return str(trainer.precision) in ("16-true", "bf16-true")


def full_checkpoint(trainer: L.Trainer) -> dict[str, Any]:
    """What `save_checkpoint` would write. That method is not atomic across file systems, and may be asynchronous."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)


def on_rank_zero(trainer: L.Trainer, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its error."""
    if trainer.world_size == 1:
        return work()
    outcome: tuple[Any, Exception | None] = (None, None)
    if trainer.is_global_zero:
        try:
            outcome = (work(), None)
        except Exception as raised:
            outcome = (None, raised)
    result, error = trainer.strategy.broadcast(outcome)
    if error is not None:
        raise error
    typed: T = result
    return typed


def from_all_ranks(trainer: L.Trainer, items: list[T]) -> list[T]:
    """Every rank's items, in rank order."""
    if trainer.world_size == 1:
        return items
    gathered: list[list[T]] = [[] for _ in range(trainer.world_size)]
    torch.distributed.all_gather_object(gathered, items)
    return [item for part in gathered for item in part]
