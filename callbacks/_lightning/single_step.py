"""Running one training step of a temporary module outside any fit, for its loss."""

from contextlib import ExitStack
from typing import Any, NoReturn

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e._data.formats.dry_runs import training_loss

from .._isolation.ownership import is_kind
from .internals import package
from .is_fold import FOLD_MARK
from .shadow import shadowed
from .stand_in import FACTS, TrainerStandIn


class _LossReached(BaseException):  # a step may catch every Exception
    def __init__(self, loss: Tensor) -> None:
        self.loss = loss


def _stop_at(loss: Tensor, *args: object, **kwargs: object) -> NoReturn:
    raise _LossReached(loss)


def loss_outside_a_fit(trainer: L.Trainer, usual: TrainerStandIn, model: nn.Module, batch: Any) -> Tensor:
    """The step cannot reach the real Trainer, and so neither its optimizers nor its loggers."""
    optimizers = [torch.optim.SGD([torch.zeros(())], lr=0.0) for _ in range(max(1, len(trainer.optimizers)))]
    logger = package(trainer).loggers.logger.DummyLogger()
    facts = {name: getattr(trainer, name) for name in (*FACTS, "accumulate_grad_batches", "log_every_n_steps")}
    facts |= {FOLD_MARK: True, "logger": logger, "loggers": [logger], "optimizers": optimizers}
    with ExitStack() as undo:
        undo.callback(usual.serve, model)
        TrainerStandIn(facts | {"lr_scheduler_configs": []}, usual.held_datamodule).serve(model)
        if is_kind(model, "LightningModule"):
            given = optimizers[0] if len(optimizers) == 1 else optimizers
            undo.enter_context(shadowed(model, optimizers=lambda *args, **kwargs: given, manual_backward=_stop_at))
        try:
            return training_loss(model, batch)
        except _LossReached as reached:  # it optimizes manually
            return reached.loss
