"""What a member finds as `self.trainer`, and the batch hooks of a module or datamodule, when no Trainer runs."""

import weakref
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.trainer.states import RunningStage, TrainerFn, TrainerStatus
from lightning.pytorch.utilities import move_data_to_device
from torch import nn

from torch_p2e._errors import calls_users_code

from .._isolation.ownership import is_kind
from .._isolation.working_copies import working_copy
from . import private

HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
#: What a Trainer says of itself at calibration is stored, so that a member computes the same ever after.
FACTS = ("current_epoch", "global_step", "max_epochs", "max_steps", "precision")


def overridden_hooks(owner: object) -> list[str]:
    hooks = {name: getattr(owner, name) for name in HOOKS if hasattr(owner, name)}
    return [name for name, hook in hooks.items() if not getattr(hook, "__qualname__", "").startswith("DataHooks.")]


def hooks_of(module: object, datamodule: object) -> dict[str, Any]:
    """Those that a Trainer would run: the datamodule's take precedence."""
    return {name: getattr(owner, name) for owner in (module, datamodule) for name in overridden_hooks(owner)}


@calls_users_code
def transfer(batch: Any, hooks: Mapping[str, Any], device: torch.device, dataloader_idx: int) -> Any:
    """Take a batch to the device as a Trainer does, through those of `HOOKS` that are given."""
    before, move, after = (hooks.get(name) for name in HOOKS)
    if before is not None:
        batch = before(batch, dataloader_idx)
    batch = move_data_to_device(batch, device) if move is None else move(batch, device, dataloader_idx)
    return batch if after is None else after(batch, dataloader_idx)


class TrainerStandIn:
    """A Trainer that is always testing. It passes other questions on to the real one, for as long as that lives."""

    testing = evaluating = is_global_zero = True
    training = validating = sanity_checking = predicting = False
    state = SimpleNamespace(fn=TrainerFn.TESTING, stage=RunningStage.TESTING, status=TrainerStatus.RUNNING)
    global_rank = local_rank = current_epoch = global_step = 0
    world_size = 1
    logger = progress_bar_callback = None
    loggers = ()
    barebones = True  # so that `self.log` does nothing

    def __init__(self, facts: Mapping[str, Any], datamodule: Any, real: L.Trainer | None = None) -> None:
        vars(self).update(facts)
        self.asked_for_datamodule = False
        self._real = None if real is None else weakref.ref(real)
        # A copy keeps the attributes that it had at calibration, whatever a later `setup` does.
        self.held_datamodule = working_copy(datamodule)
        if datamodule is not None:
            self.held_datamodule.trainer = self

    @property
    def datamodule(self) -> Any:
        self.asked_for_datamodule = True
        return self.held_datamodule

    def serve(self, model: nn.Module) -> None:
        for part in model.modules():
            if is_kind(part, "LightningModule"):
                private.attach(part, self)

    def __getattr__(self, name: str) -> Any:
        real = vars(self).get("_real")
        if name.startswith("__") or real is None or real() is None:
            raise AttributeError(
                f"Expected predictions and batch hooks that work without a Trainer, but they read trainer.{name}. "
                "Keep that value on the module."
            )
        return getattr(real(), name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_real": None}
