"""Where the fold that is training has its private folder, and clearing up after it, or after a kill."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import lightning.pytorch as L

from torch_p2e._messages import say

from .._isolation.kept_files import KeptFiles
from .._lightning.checkpoints.runs import Run
from .._lightning.ranks import on_all_ranks, on_rank_zero
from .folder import FOLD_KEY, FoldFolder
from .new_files import NewFiles


def _places(run: Run) -> list[str]:
    """Beside the run's other files if those are local, since all ranks can reach them and there is room."""
    beside = run.working_path(".scratch")
    temporary = os.path.join(tempfile.gettempdir(), f"{run.name}.scratch")
    return [temporary] if beside is None or "://" in beside else [beside, temporary]


@contextmanager
def fold_folder(trainer: L.Trainer, run: Run, new_files: NewFiles, *, is_dry_run: bool) -> Iterator[FoldFolder]:
    def make_root() -> str:
        *preferred, temporary = _places(run)
        # No checkpoint names a new run yet, so nothing would clear up after a dry run that is killed.
        if preferred and not (is_dry_run and trainer.num_nodes == 1):
            with suppress(OSError):
                os.makedirs(preferred[0], mode=0o700, exist_ok=True)
                return preferred[0]
        os.mkdir(temporary, mode=0o700)
        return temporary

    root = on_rank_zero(trainer, make_root)
    os.makedirs(root, mode=0o700, exist_ok=True)  # on another machine
    folder = FoldFolder(root, run.began, new_files)
    try:
        yield folder
    finally:
        new_paths = folder.kept.new_paths()
        new_files.add(new_paths)
        if trainer.local_rank == 0:
            for path in filter(folder.kept.was_written_by_fold, filter(folder.is_checkpoint, new_paths)):
                os.remove(path)  # it would be taken for a checkpoint of the main run
            new_files.say_once(_clear_up(root, folder.kept))


def _clear_up(root: str, kept: KeptFiles) -> list[str]:
    """If a file cannot be put back, the folder stays, and the error names it."""
    sentences = kept.put_back(aside=root.removesuffix(".scratch") + ".replaced")
    shutil.rmtree(root, ignore_errors=True)
    return sentences


def _is_ours(root: str) -> bool:
    return os.path.isdir(root) and (not hasattr(os, "getuid") or os.lstat(root).st_uid == os.getuid())


def _clear_up_killed(root: str) -> None:
    for sentence in _clear_up(root, KeptFiles(root)):
        say(f"The run was stopped in a fold. {sentence}")


def clear_up_after_a_kill(trainer: L.Trainer, run: Run) -> None:
    def on_this_machine() -> None:
        for root in filter(_is_ours, _places(run) if trainer.local_rank == 0 else []):
            _clear_up_killed(root)

    on_all_ranks(trainer, on_this_machine)


def reject_a_killed_folds_checkpoint(trainer: L.Trainer, checkpoint: Mapping[str, Any]) -> None:
    """It may stand where the main run's did, which is then still in the fold's folder."""
    root = checkpoint.get(FOLD_KEY)
    path = os.path.realpath(trainer.ckpt_path or "")
    if not isinstance(root, str):
        return
    if on_rank_zero(trainer, lambda: _is_ours(root) and KeptFiles(root).copy_of(path).exists()):
        on_rank_zero(trainer, lambda: _clear_up_killed(root))
        raise ValueError(
            f"Expected a checkpoint of the main run, but a fold had saved its own as {path} when the run was stopped. "
            "The main run's is now restored: make the same call again, on a new module."
        )
