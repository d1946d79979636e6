"""Where the fold that is training has its private folder, and clearing up after it, or after a kill."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_info

from .._lightning.ranks import on_all_ranks, on_rank_zero
from .._store.runs import Run
from .folder import FOLD_KEY, FoldFolder, kept_in
from .leftovers import Leftovers


def _places(run: Run) -> list[str]:
    """Beside the run's other files if those are local, since all ranks can reach them and there is room."""
    beside, temporary = run.working_path(".scratch"), os.path.join(tempfile.gettempdir(), f"{run.name}.scratch")
    return [temporary] if beside is None or "://" in beside else [beside, temporary]


@contextmanager
def fold_folder(trainer: L.Trainer, run: Run, leftovers: Leftovers, *, rehearsal: bool) -> Iterator[FoldFolder]:
    def make_root() -> str:
        *preferred, temporary = _places(run)
        # No checkpoint names a new run yet, so nothing would clear up after a rehearsal that is killed.
        if preferred and not (rehearsal and trainer.num_nodes == 1):
            with suppress(OSError):
                os.makedirs(preferred[0], mode=0o700, exist_ok=True)
                return preferred[0]
        os.mkdir(temporary, mode=0o700)
        return temporary

    root = on_rank_zero(trainer, make_root)
    os.makedirs(root, mode=0o700, exist_ok=True)  # on another machine
    folder = FoldFolder(root, run.began, leftovers)
    try:
        yield folder
    finally:
        if trainer.local_rank == 0:
            leftovers.add(folder.kept.new_paths())
            _clear_up(root)


def _clear_up(root: str) -> list[str]:
    changed = kept_in(root).put_back()  # if that fails the folder stays, and the error names it
    shutil.rmtree(root, ignore_errors=True)
    return changed


def _is_ours(root: str) -> bool:
    return os.path.isdir(root) and (not hasattr(os, "getuid") or os.lstat(root).st_uid == os.getuid())


def clear_up_after_a_kill(trainer: L.Trainer, run: Run) -> None:
    def on_this_machine() -> None:
        for root in filter(_is_ours, _places(run)):
            if changed := _clear_up(root):
                rank_zero_info(f"The run was stopped in a fold that had changed {changed}. They are put back.")

    on_all_ranks(trainer, lambda: on_this_machine() if trainer.local_rank == 0 else None)


def refuse_a_killed_folds_checkpoint(trainer: L.Trainer, checkpoint: Mapping[str, Any]) -> None:
    """It may stand where the main run's did, which is then still in the fold's folder."""
    root, path = checkpoint.get(FOLD_KEY), os.path.realpath(trainer.ckpt_path or "")
    if isinstance(root, str) and on_rank_zero(trainer, lambda: _is_ours(root) and _put_back_at(root, path)):
        raise ValueError(
            f"Expected a checkpoint of the main run, but a fold had saved its own as {path} when the run was stopped. "
            "The main run's is now put back: make the same call again, on a new module."
        )


def _put_back_at(root: str, path: str) -> bool:
    return kept_in(root).holds(path) and bool(_clear_up(root))
