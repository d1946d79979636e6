"""A fold and the file system: its private folder, the files that it changes, and those that it reads.

A fold's hooks work on the real files. What they replace or remove is put back when the fold ends. What they add stays.
"""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import nn

from .._isolation.file_events import Access, announcing_writers, listening
from .._isolation.kept_files import KeptFiles
from .loaded_weights import LoadedWeights
from .new_files import NewFiles

#: In a checkpoint that a fold's Trainer saves: the fold's private folder.
FOLD_KEY = "conformal_fold_folder"


class FoldFolder:
    """Files from between the time `main_began` and now are other models' work, as some `new_files` are."""

    def __init__(self, root: str, main_began: float, new_files: NewFiles) -> None:
        self.root = os.path.realpath(root)
        self.kept = KeptFiles(self.root)
        self._main_began = main_began
        self._began = time.time()
        self._new_files = new_files
        self._fold_folders = [self.root]
        self._checkpoint_folders: list[str] = []
        self._saves_checkpoints = False
        self._loaded: LoadedWeights | None = None
        self._leak: ValueError | None = None
        #: Whether the fold has asked for checkpoints of its own that it did not save.
        self.missed_checkpoints = False
        #: A file of another model's that it has read, if there is any.
        self.read_of_others: str | None = None

    def allow(self, folder: str) -> None:
        """Leave alone a folder that the user has given to the folds."""
        self._fold_folders.append(os.path.realpath(folder))

    def mirror(self, path: str | os.PathLike[str]) -> str:
        """The place in the fold's folder that stands for this one."""
        name = os.fspath(path) if "://" in os.fspath(path) else os.path.realpath(path)
        if _is_within(name, self._fold_folders):
            return name
        return os.path.join(self.root, "files", name.replace(":", "").lstrip("/\\"))

    def expect_checkpoints_in(self, folder: str, *, saved: bool) -> None:
        """The main run's checkpoints go to this folder, and the fold's to its mirror, if they are `saved` at all."""
        self._checkpoint_folders.append(folder if "://" in folder else os.path.realpath(folder))
        self._saves_checkpoints = saved

    def miss_checkpoints(self) -> None:
        self.missed_checkpoints = True

    def is_checkpoint(self, path: str) -> bool:
        return path.endswith(".ckpt") and _is_within(path, self._checkpoint_folders)

    @contextmanager
    def watching(self) -> Iterator[None]:
        with announcing_writers(), listening(self._on_access):
            yield

    @contextmanager
    def rejecting_loaded_weights(self, model: nn.Module) -> Iterator[None]:
        """Inside `watching`."""
        self._loaded = LoadedWeights(model, self._reject)
        with ExitStack() as undo:
            undo.callback(self._loaded.close)
            yield
            self._loaded.examine(model)
        if self._leak is not None:  # the user's code has caught it
            raise self._leak

    def _on_access(self, access: Access, path: str) -> None:
        if access is Access.WRITTEN:
            self.kept.see_written(path)
            return
        if access is Access.READ and self.is_checkpoint(path):
            self._put_fold_checkpoint_at(path)
        is_of_another_model = self._is_of_another_model(path)
        if access is not Access.REPLACE:
            self.kept.see_read(path)
        if access is not Access.REPLACE and is_of_another_model:
            self.read_of_others = path
            if self._loaded is not None:
                self._loaded.note(path)
        if access is Access.REPLACE and self._loaded is not None:
            self._loaded.forget(path)
        # An older file that is opened for editing may be a data set of any size.
        changes = access is Access.REPLACE or (access is Access.EDIT and is_of_another_model)
        if changes and not _is_within(path, self._fold_folders) and "__pycache__" not in path:
            self.kept.keep(path, is_new=is_of_another_model and self._new_files.holds(path))

    def _is_of_another_model(self, path: str) -> bool:
        try:
            saved = os.path.getmtime(path)
        except OSError:
            return False
        trained = saved >= self._main_began or path in self._new_files.of_dry_run
        return trained and saved < self._began and os.path.isfile(path)

    def _put_fold_checkpoint_at(self, path: str) -> None:
        """A hook that names a file in the checkpoints' folder means what its own Trainer has saved there."""
        if not self._saves_checkpoints:
            self.miss_checkpoints()
        elif os.path.isfile(fold_path := self.mirror(path)):
            self.kept.keep(path)
            os.makedirs(os.path.dirname(path), exist_ok=True)
            shutil.copyfile(fold_path, draft := f"{path}.{uuid.uuid4().hex[:8]}.tmp")
            os.replace(draft, path)
            self.kept.see_written(path)

    def _reject(self, path: str) -> None:
        self._leak = ValueError(
            f"Expected a fold to load no weights that have seen its held-out samples, but it loads {path}, which was "
            "saved during the main fit or by another fold. Load from trainer.checkpoint_callback, which is the "
            "fold's own, or skip the loading."
        )
        raise self._leak


def _is_within(path: str, folders: list[str]) -> bool:
    return any((path + os.sep).startswith(folder.rstrip(os.sep) + os.sep) for folder in folders)
