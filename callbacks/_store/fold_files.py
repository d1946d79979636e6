"""Finished folds on disk, so that a resumed run trains only the others."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e._entry_points import FORMAT_VERSION, alike, require_known_format, warn
from torch_p2e._models.batches import Scored
from torch_p2e._storage import files

from .._isolation.copies import load_weights
from .._lightning.ranks import on_rank_zero
from .runs import Run


class FoldFiles:
    """Rank 0 alone touches the files. With no folder, nothing is saved."""

    def __init__(self, trainer: L.Trainer, run: Run) -> None:
        self._trainer, self._folder = trainer, run.working_path(".folds")

    def _write(self, name: str, **content: Any) -> None:
        if self._folder is not None:
            path = os.path.join(self._folder, name)
            on_rank_zero(self._trainer, lambda: files.write({"format_version": FORMAT_VERSION} | content, path))

    def _read(self, name: str) -> dict[str, Any] | None:
        def read() -> dict[str, Any] | None:
            if self._folder is None or not files.exists(path := os.path.join(self._folder, name)):
                return None
            try:
                content: dict[str, Any] = files.read(path)
            except ValueError:
                warn(f"{path} is damaged, so its work is done again.")
                return None
            require_known_format(content.get("format_version"), path)
            return content

        return on_rank_zero(self._trainer, read)

    def save_initial(self, weights: dict[str, Any]) -> None:
        self._write("initial.pt", weights=weights)

    def load_initial(self) -> dict[str, Any] | None:
        return (self._read("initial.pt") or {}).get("weights")

    def save(self, fold: int, recipe: str, models: Sequence[nn.Module], scored: Scored) -> None:
        first, *others = (model.state_dict() for model in models)
        held_out = {"outputs": scored.outputs[0], "target": scored.target}
        self._write(f"fold-{fold}.pt", recipe=recipe, weights=first, further_weights=others, **held_out)

    def load(
        self, fold: int, recipe: str, blank: Callable[[], nn.Module], score: Callable[[list[nn.Module]], Scored]
    ) -> tuple[list[nn.Module], Scored] | None:
        """The saved fold, if it scores its rows as it did. If the data has changed, it may have trained on them."""
        if (saved := self._read(f"fold-{fold}.pt")) is None or saved["recipe"] != recipe:
            return None
        try:
            weights = [saved["weights"], *saved.get("further_weights", ())]
            models = [load_weights(blank(), own, f"saved fold {fold}") for own in weights]
            scored = score(models)
        except Exception:  # it needs something that only training gives it
            return None
        same = alike(saved["target"], scored.target) and alike(saved["outputs"], scored.outputs[0])
        return (models, scored) if same else None

    def remove(self) -> None:
        if (folder := self._folder) is not None:
            on_rank_zero(self._trainer, lambda: files.remove(folder))
