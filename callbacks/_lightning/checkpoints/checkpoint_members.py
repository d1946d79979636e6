"""Members of an aggregation that come from checkpoints."""

import os
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e._models.loading import load_weights
from torch_p2e._storage import files

from ..internals import has_custom_io, is_fast_dev_run, read_with_trainers_io
from ..ranks import on_rank_zero


def top_k_callback(trainer: L.Trainer) -> Any:
    found = [c for c in trainer.checkpoint_callbacks if getattr(c, "save_top_k", 0) and getattr(c, "monitor", None)]
    if not found and not is_fast_dev_run(trainer):
        raise ValueError("Expected a ModelCheckpoint(monitor=..., save_top_k=k) for models=['top_k'], but got none.")
    return found[0] if found else None


def top_k_paths(trainer: L.Trainer) -> list[str]:
    checkpoints = top_k_callback(trainer)
    kept = checkpoints.best_k_models
    if not kept:
        raise ValueError("Expected models=['top_k'] to find this run's checkpoints, but there are none. Fit first.")
    ranked = sorted(kept, key=lambda path: float(kept[path]), reverse=checkpoints.mode == "max")
    return on_rank_zero(trainer, lambda: ranked)


def will_be_written(trainer: L.Trainer, path: str | os.PathLike[str]) -> bool:
    folders = [getattr(callback, "dirpath", None) for callback in trainer.checkpoint_callbacks]
    parent = os.path.realpath(os.path.dirname(files.absolute(path)))
    inside = any(folder and os.path.realpath(folder) == parent for folder in folders)
    return inside and not on_rank_zero(trainer, lambda: files.exists(files.absolute(path)))


def from_checkpoint(
    trainer: L.Trainer, blank: nn.Module, path: str | os.PathLike[str], *, of_this_run: bool = False
) -> nn.Module:
    """Fill `blank`. Only a file that this run has written, which `of_this_run` says, may hold more than weights."""
    location = files.absolute(path)

    def read() -> Any:
        try:
            if of_this_run:
                return read_with_trainers_io(trainer, location, trusted=True)
            if not files.exists(location):
                raise ValueError(f"Expected each path in models to be a checkpoint, but {location} does not exist.")
            return files.read(location)
        except ValueError:
            if of_this_run or not has_custom_io(trainer):
                raise
            return read_with_trainers_io(trainer, location, trusted=False)

    def weights() -> Any:
        checkpoint = read()
        return checkpoint.get("state_dict", checkpoint)

    return trainer.precision_plugin.convert_module(load_weights(blank, on_rank_zero(trainer, weights), location))
