"""Keeping the user's own fit unchanged by the checks before it, and safe from a failure after it."""

import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import lightning.pytorch as L
import torch
from torch import nn

from torch_p2e._messages import add_remark
from torch_p2e._random_state import isolated_rng
from torch_p2e._warnings import warn

from ._isolation.snapshots import keeping_generators_and_data
from ._lightning.checkpoints.runs import Run
from ._lightning.internals import (
    asking_copies,
    callbacks_of,
    data_sources,
    datamodule_of,
    runs_in_child_processes,
    write_with_trainers_io,
)
from ._lightning.private import full_checkpoint
from ._lightning.ranks import all_ranks_failed
from ._lightning.signals import requeue_signal


@contextmanager
def untouched(trainer: L.Trainer, others: Iterable[object]) -> Iterator[None]:
    """For checks, which work on copies. Generators and datasets cannot be copied, so those are put back."""
    module = trainer.lightning_module
    roots = [*data_sources(trainer), datamodule_of(trainer), *others, *callbacks_of(trainer), module]
    with (
        isolated_rng(),
        keeping_generators_and_data(roots, contents=True),
        asking_copies(trainer),
        keeping_layers(module),
        # Compiled code would adapt to the shapes that it meets here, and then round differently in the fit.
        torch.compiler.set_stance("force_eager"),
    ):
        yield


@contextmanager
def keeping_layers(module: nn.Module) -> Iterator[None]:
    """A frozen layer that the module shares with a fold follows that fold's mode and device."""
    modes = [(layer, layer.training) for layer in module.modules()]
    frozen = [weight for weight in module.parameters() if not weight.requires_grad]
    devices = {weight.device for weight in module.parameters()}
    try:
        yield
    finally:
        for layer, training in modes:
            layer.training = training
        for weight in frozen:
            weight.requires_grad = False
        if len(devices) == 1 and devices != {weight.device for weight in module.parameters()}:
            module.to(devices.pop())


class Recovery:
    """Made as the calibration begins, while all ranks are still in step."""

    def __init__(self, trainer: L.Trainer, run: Run) -> None:
        self._trainer = trainer
        self._run = run
        # Later it would be too late: a signal may come in the middle of anything, and other ranks may be stuck.
        at_once = trainer.world_size > 1 or requeue_signal(trainer) is not None
        self.checkpoint: dict[str, Any] | None = None
        with suppress(Exception):  # a run that never saves need not be able to
            self.checkpoint = full_checkpoint(trainer) if at_once else None

    def from_error(self, error: BaseException) -> Exception:
        """Save the trained module, and say how to go on. Raises unless the fit can be left to end in full."""
        trainer = self._trainer
        run = self._run
        in_step = isinstance(error, Exception) and all_ranks_failed(trainer)
        path = run.path(".trained.ckpt") or os.path.join(trainer.default_root_dir, f"{run.name}.trained.ckpt")
        way_out = "call trainer.fit again on this Trainer"
        try:
            if trainer.is_global_zero or (isinstance(error, Exception) and not in_step):
                write_with_trainers_io(trainer, self.checkpoint or full_checkpoint(trainer), path)
            way_out += f", or on a new one with ckpt_path={path!r}"
        except Exception as second:  # noqa: BLE001
            way_out += f" (saving it failed too: {second})"
        add_remark(
            error,
            f"The module is trained, and only its calibration failed. To calibrate with no more training, {way_out}.",
        )
        run.failure = "".join(traceback.format_exception_only(error)).strip()
        if not isinstance(error, Exception) or not in_step:
            raise error
        if runs_in_child_processes(trainer) and trainer.is_global_zero:
            # An error in a child process would keep the trained weights from returning.
            warn("".join(traceback.format_exception(error)))
        return error
