"""What a fold trainer owes to `CrossConformal`, which does the scoring, checking and saving itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import lightning.pytorch as L

from torch_p2e._messages import add_remark

from .progress import FoldProgress


class FoldTrainer(ABC):
    """Models come back in eval mode, on the CPU and attached to no Trainer."""

    #: Whether `max_time` has stopped a fold.
    short_of_time = False

    @abstractmethod
    def train(self, folds: Sequence[int], progress: FoldProgress) -> Iterator[tuple[int, list[L.LightningModule]]]:
        """Each of these folds with its models, as soon as they are trained. No model may meet its held-out rows."""

    @abstractmethod
    def rehearse(self) -> L.LightningModule | None:
        """A throw-away model that has been briefly through all that a fold's will be; None if there can be none."""


def fold_name(fold: int, folds: int) -> str:
    return f"fold {fold + 1} of {folds}"


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Say in an error where it arose. It keeps its type, by which the user's code may be catching it."""
    try:
        yield
    except Exception as error:
        add_remark(error, f"This arose in {place}. To skip code there, check torch_p2e.callbacks.is_fold(trainer).")
        raise
