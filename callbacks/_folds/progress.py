"""Showing how far the folds have got."""

from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_info
from tqdm.auto import tqdm

from .._lightning.internals import Callback


class FoldProgress(Callback):
    """A bar over the folds, or a logged line for each when the Trainer has no progress bar."""

    def __init__(self, trainer: L.Trainer, label: str, folds: int) -> None:
        self._label, self._folds, self._speaks = label, folds, trainer.is_global_zero
        outer: Any = trainer.progress_bar_callback
        shown = self._speaks and outer is not None and getattr(outer, "is_enabled", True)
        self._bar: Any = tqdm(total=folds, unit="fold", miniters=0, disable=not shown)

    def begin_fold(self, fold: int) -> None:
        self._begin(f"{self._label}: fold {fold + 1}/{self._folds}")

    def begin_all(self) -> None:
        self._begin(f"{self._label}: {self._folds} folds together")

    def _begin(self, description: str) -> None:
        self._bar.set_description(description)
        if self._bar.disable and self._speaks:
            rank_zero_info(description)

    def watchers(self) -> list[Callback]:
        """For a fold's Trainer. Every callback slows each step a little, so there is none without a bar."""
        return [] if self._bar.disable else [self]

    def end_fold(self) -> None:
        self._bar.update()

    def close(self) -> None:
        self._bar.close()

    def on_train_batch_end(self, trainer: L.Trainer, *args: Any) -> None:
        self.show_step(trainer.current_epoch, trainer.global_step)

    def show_step(self, epoch: int, step: int) -> None:
        self._bar.set_postfix_str(f"epoch {epoch}, step {step}", refresh=False)
        self._bar.update(0)
