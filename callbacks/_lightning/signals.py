"""Signals that arrive while the callback works, which is before Lightning listens for them or after it has stopped."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FrameType
from typing import Any

import lightning.pytorch as L
from torch.utils._python_dispatch import _disable_current_modes

from .._isolation.file_events import unwatched
from .._isolation.ownership import is_kind
from . import private
from .internals import write_with_trainers_io
from .shadow import shadowed


def requeue_signal(trainer: L.Trainer) -> int | None:
    """The signal on which SLURM requeues this run, if it does."""
    cluster = private.cluster_environment(trainer)
    return cluster.requeue_signal if is_kind(cluster, "SLURMEnvironment") and cluster.auto_requeue else None


@contextmanager
def answering_signals(trainer: L.Trainer, checkpoint: dict[str, Any] | None) -> Iterator[None]:
    """Have the main run answer signals, and never a fold. A requeue saves `checkpoint`, or nothing before the fit."""

    def save(path: str) -> None:
        if checkpoint is not None and trainer.is_global_zero:
            write_with_trainers_io(trainer, checkpoint, path)

    def requeue(number: int, frame: FrameType | None) -> None:
        with shadowed(trainer, save_checkpoint=save):
            private.requeue(trainer, number, frame)

    if threading.current_thread() is not threading.main_thread():  # no other may set a handler
        yield
        return
    requeues = requeue_signal(trainer)
    usual = {getattr(signal, name, None) for name in ("SIGTERM", "SIGUSR1", "SIGUSR2")}
    with ExitStack() as undo:
        for number in {*usual, requeues}:
            if number is not None and (current := signal.getsignal(number)) is not None:
                handler = requeue if number == requeues and current == signal.SIG_DFL else current
                if callable(handler):  # a fold's Trainer leaves a signal alone that has a handler
                    signal.signal(number, partial(_as_main_run, handler))
                    undo.callback(signal.signal, number, current)
        yield


def _as_main_run(handler: Callable[[int, Any], object], number: int, frame: FrameType | None) -> None:
    with unwatched(), _disable_current_modes():
        handler(number, frame)
