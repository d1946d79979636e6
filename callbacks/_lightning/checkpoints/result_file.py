"""Getting a callback's results out of the processes that `ddp_spawn` starts, which Lightning does not do."""

import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from typing import Any

import cloudpickle

from torch_p2e._storage import files


class ResultFile:
    """A private temporary file, whose name the children inherit. It is removed with its owner."""

    def __init__(self) -> None:
        self._folder = os.path.join(tempfile.gettempdir(), f"torch_p2e-{uuid.uuid4().hex}")
        self._file = os.path.join(self._folder, "result")
        self._seen: tuple[int, int] | None = None
        weakref.finalize(self, _remove, self._folder, os.getpid())

    def send(self, result: dict[str, Any]) -> None:
        os.makedirs(self._folder, mode=0o700, exist_ok=True)
        try:
            files.write(result, self._file)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda, or a class from a function
            files.write(result, self._file, pickle_module=cloudpickle)
        self._seen = self._stamp()

    def collect(self) -> dict[str, Any] | None:
        """The result, if this process has not read it yet."""
        stamp = self._stamp()
        if stamp in (None, self._seen):
            return None
        result: dict[str, Any] = files.read(self._file, trusted=True)
        self._seen = stamp
        return result

    def _stamp(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._file)
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
