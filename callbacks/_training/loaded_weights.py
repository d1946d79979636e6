"""Seeing a model take up weights from a file, whatever the file's format and whatever reads it.

Reading a file is no fault in itself: a hook may want a checkpoint's epoch, or upload it. So the weights that are used
afterward are looked for in the file, by a few of their bytes.
"""

import mmap
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from torch_p2e._models.weights import samples_of

from .._isolation.file_events import unwatched


def holds_any(path: str, samples: set[bytes]) -> bool:
    with (
        suppress(OSError, ValueError),  # it is gone, or empty
        unwatched(),
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        return any(content.find(sample) >= 0 for sample in samples)
    return False


def _saved_at(path: str) -> int | None:
    return os.stat(path).st_mtime_ns if os.path.exists(path) else None


class LoadedWeights:
    """Calls `found(path)` if this model, or any layer that this thread runs, has got weights from a noted file."""

    def __init__(self, model: nn.Module, found: Callable[[str], None]) -> None:
        self._model = model
        self._found = found
        self._thread = threading.current_thread()
        #: By file: when it was saved, and the weights that the model had before it was read.
        self._noted: dict[str, tuple[int | None, set[bytes]]] = {}
        self._examined: set[tuple[int, int]] = set()  # layers, each with the epoch
        self._hook: Any = None

    def note(self, path: str) -> None:
        """The file is about to be read."""
        self._noted.setdefault(path, (_saved_at(path), samples_of(self._model.parameters())))
        self._examined.clear()
        if self._hook is None:
            self._hook = nn.modules.module.register_module_forward_pre_hook(torch.compiler.disable(self._before_call))

    def forget(self, path: str) -> None:
        """The file is about to get other contents."""
        if path in self._noted:
            self.examine(self._model)
            self._noted.pop(path, None)

    def examine(self, layer: nn.Module) -> None:
        samples = samples_of(layer.parameters()) if self._noted else set()
        for path, (saved_at, before) in list(self._noted.items()):
            if _saved_at(path) == saved_at and holds_any(path, samples - before):
                del self._noted[path]
                self._found(path)

    def _before_call(self, layer: nn.Module, inputs: object) -> None:
        if threading.current_thread() is not self._thread:
            return
        epoch = getattr(self._model, "current_epoch", 0)  # a hook may hold on to what it has read, for a later one
        for root in (self._model, layer):
            if (id(root), epoch) not in self._examined:
                self._examined |= {(id(part), epoch) for part in root.modules()}
                self.examine(root)

    def close(self) -> None:
        if self._hook is not None:
            self._hook.remove()
