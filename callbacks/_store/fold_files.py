"""Finished folds on disk, so that a resumed run trains only the others."""

import os
from collections.abc import Callable
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e._alerts import warn
from torch_p2e._batches import Scored
from torch_p2e._state import FORMAT_VERSION, require_known_format

from .._copies import load_weights
from .._lightning.internals import on_rank_zero
from . import files as _files


class FoldFiles:
    """Rank 0 alone touches the files. With no folder, nothing is saved."""

    def __init__(self, trainer: L.Trainer, folder: str | None, recipe: str) -> None:
        self._trainer, self._folder, self._recipe = trainer, folder, recipe

    def _write(self, name: str, **content: Any) -> None:
        if self._folder is not None:
            path, header = os.path.join(self._folder, name), {"format_version": FORMAT_VERSION, "recipe": self._recipe}
            on_rank_zero(self._trainer, lambda: _files.write(header | content, path))

    def _read(self, name: str) -> dict[str, Any] | None:
        def read() -> dict[str, Any] | None:
            if self._folder is None or not _files.exists(path := os.path.join(self._folder, name)):
                return None
            try:
                content: dict[str, Any] = _files.read(path)
            except ValueError:
                warn(f"{path} is damaged, so its work is done again.")
                return None
            require_known_format(content.get("format_version"), path)
            return content if content["recipe"] == self._recipe else None

        return on_rank_zero(self._trainer, read)

    def keep_initial_weights(self, template: nn.Module) -> None:
        """Save the folds' starting point, or restore it: a new, unseeded process would start elsewhere."""
        if (saved := self._read("initial.pt")) is not None:
            template.load_state_dict(saved["weights"], strict=False)
        else:
            state = template.state_dict()
            self._write("initial.pt", weights={k: v for k, v in state.items() if not nn.parameter.is_lazy(v)})

    def save(self, fold: int, model: nn.Module, scored: Scored) -> None:
        self._write(f"fold-{fold}.pt", weights=model.state_dict(), outputs=scored.outputs[0], target=scored.target)

    def load(
        self, fold: int, blank: Callable[[], nn.Module], score: Callable[[nn.Module], Scored]
    ) -> tuple[nn.Module, Scored] | None:
        """The saved fold, if it scores its rows as it did. If the data has changed, it may have trained on them."""
        if (saved := self._read(f"fold-{fold}.pt")) is None:
            return None
        model = load_weights(blank(), saved["weights"], f"saved fold {fold}")
        scored = score(model)
        return (
            (model, scored)
            if _agree(saved["target"], scored.target) and _agree(saved["outputs"], scored.outputs[0])
            else None
        )


def _agree(saved: Tensor, found: Tensor) -> bool:
    """Equal, up to the rounding of other hardware."""
    if saved.shape != found.shape:
        return False
    tolerance = 0.02 if saved.dtype in (torch.float16, torch.bfloat16) else 1e-3
    saved, found = saved.double(), found.double()
    return bool(((saved - found).abs() <= tolerance * saved.std(correction=0) + 1e-6 * saved.abs()).all())
