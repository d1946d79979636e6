"""What both ways of training folds have in common. The scoring, checking and saving are done for them."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import lightning.pytorch as L

from torch_p2e._messages import remarking

from .._isolation.repeated_warnings import RepeatedWarnings
from .._lightning.checkpoints.runs import Run
from .fold_trainers import FoldTrainers
from .new_files import NewFiles
from .starting_weights import StartingPoint


class FoldContext(NamedTuple):
    """What the dry run and the folds of one fit have in common."""

    run: Run
    trainers: FoldTrainers
    start: StartingPoint
    new_files: NewFiles
    warnings: RepeatedWarnings


def naming(place: str) -> AbstractContextManager[None]:
    return remarking(f"Raised in {place}. To skip code there, check torch_p2e.callbacks.is_fold(trainer).")


def shows_progress(trainer: L.Trainer) -> bool:
    bar: Any = trainer.progress_bar_callback
    return trainer.is_global_zero and bar is not None and getattr(bar, "is_enabled", True)
