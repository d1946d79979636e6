"""Which calls of a real fit stacked folds would skip, from the names by which the Trainer's profiler knows them."""

import lightning.pytorch as L

from ..._isolation.ownership import is_kind
from ..._lightning.internals import callbacks_of, package
from ..._lightning.stand_in import HOOKS
from ..._training.fold_callbacks import is_kept
from ..reasons import method_name

#: The stacked loop calls the first ones itself, and no fold calls the last two.
_NOT_SKIPPED = (*HOOKS, "configure_optimizers", "train_dataloader", "val_dataloader")
_OWN_PACKAGE = __name__.removesuffix("_stacked.checks.skipped_hooks")


def is_early_stopping(trainer: L.Trainer, action: str) -> bool:
    kind = package(trainer).callbacks.EarlyStopping
    return any(type(callback) is kind for callback in _callbacks_in(trainer, action))


def skipped_hook(trainer: L.Trainer, action: str) -> str | None:
    """The name of the user's hook, if this action is one that a fold would run by itself, and a stack does not."""
    hook = action.rpartition(".")[2]
    lightning = package(trainer)
    owners = [trainer.lightning_module] if action.startswith("[LightningModule]") else _callbacks_in(trainer, action)
    for owner in owners:
        if is_kind(owner, "Callback") and not _is_the_users(trainer, owner):
            continue
        if hook not in _NOT_SKIPPED and lightning.utilities.model_helpers.is_overridden(hook, owner):
            return method_name(owner, hook)
    return None


def _callbacks_in(trainer: L.Trainer, action: str) -> list[object]:
    owner = action.rpartition(".")[0]
    return [callback for callback in callbacks_of(trainer) if owner == f"[Callback]{callback.state_key}"]


def _is_the_users(trainer: L.Trainer, callback: object) -> bool:
    """A fold's checkpoints only report, and the stacked loop has early stopping of its own."""
    kind = type(callback)
    if kind is package(trainer).callbacks.EarlyStopping or kind.__module__.startswith(_OWN_PACKAGE):
        return False
    return is_kept(callback) and not is_kind(callback, "ModelCheckpoint")
