"""Ending a rehearsal early, by way of all that a fold does last."""

from typing import Any

import lightning.pytorch as L

from torch_p2e._models.weights import samples_of

from .._isolation.ownership import is_kind
from . import private
from .internals import Callback

BATCHES = 2


class Curtain(Callback):
    """After a step or two: validate, save, and end the epoch and the fit.

    The Trainer keeps a fold's real limits until then, since schedulers and hooks work out their plans from them.
    """

    #: Whether hooks have met a state that a real fold would not show them, and so may have failed for no other reason.
    cut_short = False

    def __init__(self) -> None:
        #: Samples of the weights as each step has left them, by which a file that holds them is known.
        self.trained: set[bytes] = set()
        self._before: set[bytes] = set()

    def on_train_batch_start(self, trainer: L.Trainer, pl_module: L.LightningModule, *args: Any) -> None:
        self._before = samples_of(pl_module.parameters())

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self.cut_short = False
        trainer.limit_val_batches = trainer.limit_val_batches and BATCHES

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.cut_short = True

    def on_train_batch_end(self, trainer: L.Trainer, *args: Any, **kwargs: Any) -> None:
        self.trained |= samples_of(trainer.lightning_module.parameters()) - self._before
        if not (trainer.is_last_batch or (trainer.fit_loop.total_batch_idx + 1 >= BATCHES and trainer.global_step)):
            return
        self.cut_short = trainer.should_stop = True
        trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = 0, None
        trainer.check_val_every_n_epoch = trainer.check_val_every_n_epoch and 1
        checkpointing: list[Any] = trainer.checkpoint_callbacks
        for callback in checkpointing:
            if is_kind(callback, "ModelCheckpoint"):
                private.save_at_this_epochs_end(callback)
