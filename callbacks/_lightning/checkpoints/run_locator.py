"""Which run a fit belongs to: a new one, or the one that it resumes. A finished run's files are never written again."""

import os
import re
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import lightning.pytorch as L

from torch_p2e._folds.saved_folds import WorkFolder
from torch_p2e._models.weights import fingerprint
from torch_p2e._storage import files
from torch_p2e._storage.checkpoints import calibrated_state, find_directory

from ..internals import is_fast_dev_run
from ..ranks import TrainerRanks, on_rank_zero
from ..signals import requeue_signal
from .runs import Run

INITIAL_WEIGHTS = "initial.pt"


def folds_folder(trainer: L.Trainer, run: Run) -> WorkFolder:
    return WorkFolder(run.working_path(".folds"), TrainerRanks(trainer))


def ending(trainer: L.Trainer) -> dict[str, str]:
    """The limits of the main fit and its weights. A fit that starts with both the same has nothing left to train."""
    limits = (trainer.max_epochs, trainer.max_steps, trainer.min_epochs, trainer.min_steps)
    return {"limits": repr(limits), "weights": fingerprint(trainer.lightning_module)}


class RunLocator:
    def __init__(self, prefix: str, key: str, dirpath: str | None) -> None:
        self._label = re.sub(r"[^\w.-]", "-", prefix)
        self._key = key
        self.dirpath = dirpath

    def _default_directory(self, trainer: L.Trainer) -> str | None:
        found = self.dirpath or getattr(trainer.checkpoint_callback, "dirpath", None)
        return None if not found or is_fast_dev_run(trainer) else files.absolute(found)

    def new_run(self, trainer: L.Trainer, directory: str | None) -> Run:
        name = on_rank_zero(trainer, lambda: f"{self._label}-{uuid.uuid4().hex[:12]}")
        return Run(name, directory, spare_directory=_spare_directory(trainer))

    def locate(self, trainer: L.Trainer, state: Mapping[str, Any]) -> tuple[Run, Mapping[str, Any]]:
        """The run that a loaded state belongs to, and its fullest state: that of its own checkpoint, if it has one."""

        def look() -> tuple[Run, Mapping[str, Any] | None]:
            beside = None if trainer.ckpt_path is None else os.path.dirname(files.absolute(trainer.ckpt_path))
            run = Run(state["run"], find_directory(state, self.dirpath, beside))
            path = run.path(".ckpt")
            run.checkpoint_path = path if path and files.exists(path) else None
            if state["directory"] is None and run.checkpoint_path is None:
                run.directory = None  # its folds only waited there for a requeue
            return run, None if "predictor" in state else calibrated_state(state, self._key, path)

        run, found = on_rank_zero(trainer, look)
        run.take_over(found or state)
        run.finished = state.get("finished")
        run.spare_directory = _spare_directory(trainer)
        return run, found or state

    def next_run(self, trainer: L.Trainer, earlier: Run | None) -> Run:
        """The run of a fit that starts now, and resumes `earlier` if there is one."""
        directory = self._default_directory(trainer)
        if earlier is None:
            return self.new_run(trainer, directory)
        initial = earlier.initial or (folds_folder(trainer, earlier).read(INITIAL_WEIGHTS) or {}).get("weights")
        if earlier.predictor is None and (self.dirpath is None or earlier.directory in (None, self.dirpath)):
            directory = earlier.directory or directory
            return replace(earlier, directory=directory, initial=initial, finished=None, failure=None)
        run = self.new_run(trainer, directory or earlier.directory)
        return replace(run, initial=initial, resumes=(earlier.name, *earlier.resumes))

    def save(self, trainer: L.Trainer, run: Run, checkpoint: dict[str, Any]) -> None:
        path = str(run.path(".ckpt"))
        on_rank_zero(trainer, lambda: files.write(checkpoint, path))
        run.checkpoint_path = path


def _spare_directory(trainer: L.Trainer) -> str | None:
    return None if requeue_signal(trainer) is None else files.absolute(trainer.default_root_dir)
