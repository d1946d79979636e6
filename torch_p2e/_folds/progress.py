"""Showing how far the folds have got."""

from collections.abc import Callable
from typing import Any

from tqdm.auto import tqdm


class FoldProgress:
    """A bar over the folds; or if that is not `shown`, a line for each."""

    def __init__(self, label: str, folds: int, say: Callable[[str], None], *, shown: bool) -> None:
        self._label = label
        self._folds = folds
        self._say = say
        self.shown = shown
        self._bar: Any = tqdm(total=folds, unit="fold", miniters=0, disable=not shown)

    def begin_fold(self, fold: int) -> None:
        self._begin(f"{self._label}: fold {fold + 1}/{self._folds}")

    def begin_all(self, how: str) -> None:
        self._begin(f"{self._label}: {self._folds} folds {how}")

    def _begin(self, description: str) -> None:
        self._bar.set_description(description)
        if not self.shown:
            self._say(description)

    def show_step(self, epoch: int, step: int) -> None:
        self._bar.set_postfix_str(f"epoch {epoch}, step {step}", refresh=False)
        self._bar.update(0)

    def end_fold(self) -> None:
        self._bar.update()

    def close(self) -> None:
        self._bar.close()
