"""A fold's own view of the files that `torch.save` and a Trainer write.

A fold runs the user's hooks, which know only the main run's paths. A write that would replace such a file goes to
a mirror in the fold's folder, where the fold's reads find it. So the file is safe even if the process is killed.
A new file is written where the hook asks, so that any reader finds it, and is removed when the fold ends.
"""

import builtins
import io
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from .._isolation.snapshots import is_users_file

_LEGACY_MAGIC = torch.serialization.MAGIC_NUMBER.to_bytes(10, "little")
_thread = threading.local()


@contextmanager
def real_files() -> Iterator[None]:
    """Let this thread see and change the files as they are."""
    before, _thread.real = getattr(_thread, "real", False), True
    try:
        yield
    finally:
        _thread.real = before


def _is_torch_file(path: str, folder_fd: int | None = None) -> bool:
    try:
        # Not blocking, since the path may be a pipe.
        file = os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0), dir_fd=folder_fd)
    except OSError:
        return False
    try:
        start = os.read(file, 512) if os.fstat(file).st_size else b""
    except OSError:
        return False
    finally:
        os.close(file)
    return (start.startswith(b"PK") and b"data.pkl" in start) or _LEGACY_MAGIC in start[:32]


def _local(path: object) -> str | None:
    """One spelling for each local path; None for a URL, a descriptor or a file object."""
    if not isinstance(path, str | os.PathLike) or "://" in (name := os.fsdecode(path).removeprefix("file://")):
        return None
    folder, name = os.path.split(os.path.abspath(name))
    return os.path.join(os.path.realpath(folder), name)


class PrivateFiles:
    """Files that were saved since the time `main_began`, and before now, count as the main run's."""

    def __init__(self, root: str, main_began: float) -> None:
        self.root = os.path.realpath(root)
        self._own_folders = [self.root]
        self._main_fit = (main_began, time.time())
        self._new_files: set[str] = set()
        self._new_folders: list[str] = []
        self._being_loaded: str | None = None
        self._from_main_fit = WeakIdKeyDictionary()  # tensors that the fold has loaded, with their files
        self._checkpoint_folders: list[str] = []
        #: Whether the fold has asked for checkpoints of its own that it did not save.
        self.missed_checkpoints = False

    def allow(self, folder: str) -> None:
        """Leave alone a folder that the user has given to the folds."""
        self._own_folders.append(os.path.realpath(folder))

    def expect_checkpoints_in(self, folder: str | None) -> None:
        self._checkpoint_folders += [os.path.join(self.mirror(folder), "")] if folder else []

    def miss_checkpoints(self) -> None:
        self.missed_checkpoints = True

    def mirror(self, path: str | os.PathLike[str]) -> str:
        name = _local(path) or os.fspath(path)
        return name if self._is_own(name) else os.path.join(self.root, "files", name.replace(":", "").lstrip("/\\"))

    def to_read(self, path: Any) -> Any:
        if not isinstance(path, str | os.PathLike):
            return path
        if os.path.isfile(mirror := self.mirror(path)):
            return mirror
        self.missed_checkpoints |= mirror.startswith(tuple(self._checkpoint_folders))
        return path

    def _is_own(self, path: str) -> bool:
        return path in self._new_files or any((path + os.sep).startswith(own + os.sep) for own in self._own_folders)

    def _is_protected(self, path: str | None) -> bool:
        return path is not None and not self._is_own(path) and _is_torch_file(path)

    def _to_write(self, path: Any) -> Any:
        if (name := _local(path)) is None or self._is_own(name):
            return path
        if os.path.isfile(mirror := self.mirror(name)) or _is_torch_file(name):
            os.makedirs(os.path.dirname(mirror), exist_ok=True)
            return mirror
        if not os.path.exists(name) or not os.path.getsize(name):
            self._new_files.add(name)
        return path

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """For this thread, and for those that the fold starts."""
        threads = {threading.current_thread()}

        def start(real: Callable[..., Any], thread: threading.Thread) -> None:
            threads.add(thread)
            real(thread)

        patches: list[tuple[object, str, Callable[..., Any]]] = [
            (threading.Thread, "start", start),
            (builtins, "open", self._open),
            (io, "open", self._open),
            (os, "rename", self._rename),
            (os, "replace", self._rename),
            (os, "remove", self._remove),
            (os, "unlink", self._remove),
            (os, "mkdir", self._mkdir),
            (torch, "load", self._load),
            (torch.serialization, "_open_zipfile_writer", self._save),
            (torch.serialization, "_open_file_like", self._note_file),
            (torch.serialization, "_load", self._note_tensors),
            (nn.Module, "load_state_dict", self._load_state_dict),
        ]
        with ExitStack() as undo:
            undo.callback(self._remove_new_files)
            for owner, name, replacement in patches:
                undo.enter_context(_patched(owner, name, replacement, threads))
            yield

    def _open(self, real: Callable[..., Any], file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        if "b" in mode and not kwargs.get("opener"):
            with real_files():
                file = self._to_write(file) if "w" in mode or "x" in mode else self.to_read(file)
        return real(file, mode, *args, **kwargs)

    def _save(self, real: Callable[..., Any], file: Any) -> Any:
        with real_files():
            if not isinstance(file, str | os.PathLike) and (name := _local(getattr(file, "name", None))):
                self._to_write(name)  # a temporary file, which is already open
            return real(self._to_write(file))

    def _rename(self, real: Callable[..., Any], src: Any, dst: Any, **options: Any) -> None:
        with real_files():
            source = self.to_read(src)
            if options or _local(src) is None or not os.path.isfile(source):
                real(src, dst, **options)
            elif not self._is_protected(_local(source)):
                target = self._to_write(dst)
                (real if source is src and target is dst else shutil.move)(source, target)

    def _remove(self, real: Callable[..., Any], path: Any, *, dir_fd: int | None = None) -> None:
        if dir_fd is not None:  # `shutil.rmtree` names a file within an open folder
            if not _is_torch_file(path, dir_fd) or self._owns_open_file(path, dir_fd):
                real(path, dir_fd=dir_fd)
        elif not self._is_protected(_local(path := self.to_read(path))):
            real(path)

    def _owns_open_file(self, name: str, folder_fd: int) -> bool:
        own = [os.path.join(folder, name) for root in self._own_folders for folder, _, _ in os.walk(root)]
        status = os.stat(name, dir_fd=folder_fd)
        return any(
            os.path.exists(path) and os.path.samestat(status, os.stat(path)) for path in (*own, *self._new_files)
        )

    def _mkdir(self, real: Callable[..., Any], path: Any, *args: Any, **kwargs: Any) -> None:
        real(path, *args, **kwargs)
        frame: Any = sys._getframe(2)
        while str(frame.f_globals.get("__name__")).partition(".")[0] in ("os", "pathlib") and frame.f_back:
            frame = frame.f_back
        # A library may rely on a folder that it has made. The user's hook would fail on making its own again.
        if is_users_file(frame.f_code.co_filename) and (name := _local(path)):
            self._new_folders.append(name)

    def _load(self, real: Callable[..., Any], f: Any, *args: Any, **kwargs: Any) -> Any:
        return real(self.to_read(f), *args, **kwargs)  # with mmap=True it does not read through `open`

    def _note_file(self, real: Callable[..., Any], file: Any, mode: str) -> Any:
        opened = real(file, mode)
        self._being_loaded = _local(getattr(opened.file_like, "name", None))
        return opened

    def _note_tensors(self, real: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Reading the main fit's files is no fault in itself: a dataset may have cached its rows in them."""
        path, (began, ended), content = self._being_loaded, self._main_fit, real(*args, **kwargs)
        if path is not None and self._is_protected(path) and began <= os.path.getmtime(path) < ended:
            for leaf in tree_leaves(content):
                if isinstance(leaf, nn.Module):
                    raise _leak_through(path)
                if isinstance(leaf, Tensor):
                    self._from_main_fit[leaf] = path
        return content

    def _load_state_dict(
        self, real: Callable[..., Any], module: nn.Module, state_dict: Any, *args: Any, **kwargs: Any
    ) -> Any:
        for leaf in tree_leaves(state_dict) if self._from_main_fit else ():
            if isinstance(leaf, Tensor) and leaf in self._from_main_fit:
                raise _leak_through(self._from_main_fit[leaf])
        return real(module, state_dict, *args, **kwargs)

    def _remove_new_files(self) -> None:
        for path in filter(_is_torch_file, self._new_files):
            with suppress(OSError):
                os.remove(path)
        for path in reversed(self._new_folders):
            with suppress(OSError):  # it holds other files
                os.rmdir(path)


def _leak_through(path: str) -> ValueError:
    return ValueError(
        f"Expected a fold to load no weights that have seen its held-out rows, but it loads {path}, which was saved "
        "during the main fit. Load from trainer.checkpoint_callback, which is the fold's own, or skip the loading."
    )


@contextmanager
def _patched(
    owner: object, name: str, replacement: Callable[..., Any], threads: set[threading.Thread]
) -> Iterator[None]:
    real = getattr(owner, name)

    @wraps(real)
    def patch(*args: Any, **kwargs: Any) -> Any:
        if threading.current_thread() in threads and not getattr(_thread, "real", False):
            return replacement(real, *args, **kwargs)
        return real(*args, **kwargs)

    vars(patch)["fold_threads"] = threads
    setattr(owner, name, patch)
    try:
        yield
    finally:
        threads.clear()  # whoever has imported the patch meanwhile gets the real function through it
        # A fold in another thread may have patched over this one, and may have ended first or not.
        while getattr(top := getattr(owner, name), "fold_threads", True) == set():
            setattr(owner, name, top.__wrapped__)
