"""A short fit of the first fold before the main fit, so that what would fail after that fails first."""

from contextlib import suppress
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from torch_p2e import DependenceError
from torch_p2e._check_record import record
from torch_p2e._checks.saving import check_saving
from torch_p2e._errors import is_users_error
from torch_p2e._folds.plan import FoldPlan
from torch_p2e._messages import listed
from torch_p2e._models.scorer import Scorer
from torch_p2e._models.weights import fingerprint, samples_of, trainable_weights
from torch_p2e._warnings import warn

from .._isolation.ownership import is_kind
from .._lightning import private
from .._lightning.internals import Callback
from .._lightning.ranks import all_ranks_failed
from .context import FoldContext, naming
from .one_by_one import Around, OneByOne
from .redrawing import layers_of

BATCHES = 2
MOST_LAYERS_NAMED = 12
NO_ROOM = "There is no dry run of a fold, since it does not fit in memory beside the module."


class DryRunStop(Callback):
    """After a step or two: validate, save, and end the epoch and the fit.

    The Trainer keeps a fold's real limits until then, since schedulers and hooks work out their plans from them.
    """

    #: Whether hooks have met a state that a real fold would not show them, and so may have failed for no other reason.
    cut_short = False

    def __init__(self) -> None:
        #: Samples of the weights as each step has left them, by which a file that holds them is known.
        self.trained: set[bytes] = set()
        self._before: set[bytes] = set()

    def on_train_batch_start(self, trainer: L.Trainer, pl_module: L.LightningModule, *args: object) -> None:
        self._before = samples_of(pl_module.parameters())

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self.cut_short = False
        trainer.limit_val_batches = trainer.limit_val_batches and BATCHES

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.cut_short = True

    def on_train_batch_end(self, trainer: L.Trainer, *args: object, **kwargs: object) -> None:
        self.trained |= samples_of(trainer.lightning_module.parameters()) - self._before
        if not (trainer.is_last_batch or (trainer.fit_loop.total_batch_idx + 1 >= BATCHES and trainer.global_step)):
            return
        self.cut_short = trainer.should_stop = True
        trainer.fit_loop.min_epochs = 0
        trainer.fit_loop.epoch_loop.min_steps = None
        trainer.check_val_every_n_epoch = trainer.check_val_every_n_epoch and 1
        checkpointing: list[Any] = trainer.checkpoint_callbacks
        for callback in checkpointing:
            if is_kind(callback, "ModelCheckpoint"):
                private.save_at_this_epochs_end(callback)


def dry_run_of_training(fold_trainer: OneByOne, plan: FoldPlan, around: Around | None) -> L.LightningModule | None:
    """A temporary model that has been briefly through all that a fold's will be; None if there can be none."""
    stop = DryRunStop()
    with naming(f"the dry run of {plan.name_of(0)}, before the main fit"):
        model = _fit_until(stop, fold_trainer, around)
    fold_trainer.context.new_files.find_weights_of_dry_run(stop.trained)
    return model


def _fit_until(stop: DryRunStop, fold_trainer: OneByOne, around: Around | None) -> L.LightningModule | None:
    outer = fold_trainer.context.trainers.outer
    try:
        return fold_trainer.fit(0, [stop], is_dry_run=True, watched=True, around=around)
    except torch.OutOfMemoryError:
        if outer.world_size > 1:
            raise
        rank_zero_info(NO_ROOM)
        record("skipped", NO_ROOM, "calibration data")
        return None
    except Exception as error:
        may_need_more_steps = stop.cut_short and is_users_error(error) and not isinstance(error, DependenceError)
        if not may_need_more_steps or not all_ranks_failed(outer):
            raise
        rank_zero_info(
            f"The short dry run of a fold raised {type(error).__name__}: {error}. A hook may need more steps than it "
            "had, so the dry run is repeated as a whole fit before the main fit starts."
        )
    model = fold_trainer.fit(0, [], is_dry_run=True, around=around)
    stop.trained |= samples_of(trainable_weights(model).values())
    return model


def try_saving(scorer: Scorer, model: nn.Module, context: FoldContext, plan: FoldPlan) -> None:
    context.start.common.share(model, is_member=False)  # it takes no more steps, and its Trainer keeps it alive
    if (path := context.run.path(".dry-run.pt")) is not None:
        check_saving(scorer, model, context.start.separate_model, plan.first_batch, path)
    else:
        record("skipped", "No checkpoint is written, since there is no dirpath and checkpointing is off.", "saving")


def tell_how_networks_differ(fold_trainer: OneByOne, plan: FoldPlan, first: nn.Module | None) -> None:
    """`first` is the network of the dry run. If the next starts alike, it gets a dry run too, to compare their ends."""
    start = fold_trainer.context.start
    if plan.settings.networks == 1 or start.factory_varies:
        return
    if start.drawn:
        layers = listed(layers_of(start.drawn), most=MOST_LAYERS_NAMED)
        rank_zero_info(
            f"A fold's networks start from new random weights in {layers}. All other weights start like those of your "
            "module."
        )
        return
    cause = "No layer is known to be newly initialized"
    advice = "Pass model_factory=, a function that draws new weights."
    if start.template is None:
        cause = "model_factory gives the same weights each time"
        advice = "It should not set a seed itself."
    second = None
    if first is not None:
        with suppress(Exception):  # the first needed a whole fit
            stop = DryRunStop()
            second = fold_trainer.fit(0, [stop], network=1, is_dry_run=True)
            fold_trainer.context.new_files.find_weights_of_dry_run(stop.trained)
    if first is not None and second is not None and fingerprint(first) == fingerprint(second):
        warn(
            f"{cause}, and two networks have taken the same first steps. So a fold's {plan.settings.networks} "
            f"networks will all be the same, and models_per_fold gains nothing. {advice} Or shuffle the training "
            "samples."
        )
    else:
        rank_zero_info(
            f"{cause}, so a fold's networks differ only by the randomness of training, such as the order of batches."
        )
