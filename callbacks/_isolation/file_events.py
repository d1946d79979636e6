"""Learning beforehand which files the code in this thread is about to read or change.

Python announces that to audit hooks. torch writes weights from C++, unannounced, so `WRITERS` are wrapped to do it.
"""

import os
import sys
import threading
import time
import traceback
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import cache
from typing import Any

import torch

#: Behind `torch.save` and `torch.export.save`; behind `torch.jit.save`; and its form for mobile.
WRITERS = (
    (torch._C.PyTorchFileWriter, "__init__"),
    (torch._C.ScriptModule, "save"),
    (torch._C.ScriptModule, "_save_for_mobile"),
)
#: A dataset's own files, and the rotation of logs.
LEFT_ALONE = ("torch.utils.data._utils.fetch", "logging.handlers", "loguru._file_sink")


class Access(Enum):
    READ = auto()
    EDIT = auto()  # opened to read and write, which a memory map is even if it is only read
    REPLACE = auto()  # overwritten, moved or removed; or made, if nothing is there
    WRITTEN = auto()  # this alone comes afterward, and only from writers whose end is known


class _Listener:
    def __init__(self, on_access: Callable[[Access, str], None]) -> None:
        self.on_access = on_access
        self._thread = threading.current_thread()
        self._process = os.getpid()
        self._earlier_threads = set(threading.enumerate())
        self._began = time.time()

    def may_watch_this_thread(self) -> bool:
        thread = threading.current_thread()
        return os.getpid() == self._process and (thread is self._thread or thread not in self._earlier_threads)

    def watches(self, access: Access, path: str) -> bool:
        """Nothing says who has started a new thread. One that touches an older file of torch's is saving for a hook."""
        if threading.current_thread() is self._thread:
            return True
        with suppress(OSError, zipfile.BadZipFile):
            if access is not Access.WRITTEN and os.path.isfile(path) and os.path.getmtime(path) < self._began:
                with zipfile.ZipFile(path) as archive:
                    return any(name.endswith("/version") for name in archive.namelist())
        return False


_listeners: list[_Listener] = []
_this_thread = threading.local()


@contextmanager
def listening(on_access: Callable[[Access, str], None]) -> Iterator[None]:
    """Call `on_access` with the absolute path before each access by this thread, and by new ones to files of weights.

    Appending is not announced, and neither is what the `LEFT_ALONE` modules do.
    """
    _add_audit_hook()
    _listeners.append(listener := _Listener(on_access))
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def unwatched() -> Iterator[None]:
    before = getattr(_this_thread, "unwatched", False)
    _this_thread.unwatched = True
    try:
        yield
    finally:
        _this_thread.unwatched = before


@cache
def _add_audit_hook() -> None:
    """It cannot be taken away again, so with no listener it returns at once."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _listeners and event in _EVENTS:
            _EVENTS[event](*arguments)

    sys.addaudithook(hook)


def announce(access: Access, path: object, *, follows_links: bool = True) -> None:
    if not isinstance(path, str | bytes | os.PathLike) or getattr(_this_thread, "unwatched", False):
        return
    listeners = [listener for listener in _listeners if listener.may_watch_this_thread()]
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe()))
    if not listeners or any(name in LEFT_ALONE for name in callers):
        return
    name = os.path.realpath(os.fsdecode(path))
    if not follows_links:
        folder, last = os.path.split(os.fsdecode(path).rstrip(os.sep))
        name = os.path.normpath(os.path.join(os.path.realpath(folder), last))
    with unwatched():
        for listener in listeners:
            if listener.watches(access, name):
                listener.on_access(access, name)


def _opened(path: object, mode: str | None, flags: int) -> None:
    if flags & os.O_EXCL:
        _made(path)
    elif flags & os.O_TRUNC:
        announce(Access.REPLACE, path)
    elif not flags & (os.O_WRONLY | os.O_RDWR):
        announce(Access.READ, path)
    elif not flags & os.O_APPEND:
        announce(Access.EDIT, path)


def _replaced(path: object, folder: int | None = None) -> None:
    """A path in an open `folder` comes from `shutil.rmtree`, which has announced its whole tree."""
    if folder in (None, -1):
        announce(Access.REPLACE, path, follows_links=False)


def _made(path: Any, folder: int | None = None) -> None:
    """Making a path fails if it exists, as when another job holds a lock. That changes nothing."""
    if not os.path.lexists(path):
        _replaced(path, folder)


def _removed_folder(path: Any, folder: int) -> None:
    """That fails unless it is empty."""
    if os.path.isdir(path) and not os.listdir(path):
        _replaced(path, folder)


def _renamed(source: object, target: object, source_folder: int, target_folder: int) -> None:
    _replaced(source, source_folder)
    _replaced(target, target_folder)


_EVENTS: dict[str, Callable[..., None]] = {
    "open": _opened,
    "os.truncate": lambda path, length: announce(Access.REPLACE, path),
    "os.remove": _replaced,
    "os.rmdir": _removed_folder,
    "shutil.rmtree": _replaced,
    "os.rename": _renamed,
    "os.mkdir": lambda path, mode, folder: _made(path, folder),
    "os.symlink": lambda source, link, folder: _made(link, folder),
}

_unwrapped: list[list[Any]] = []  # the real writers, once for each fold that is running in any thread
_wrapping = threading.Lock()


@contextmanager
def announcing_writers() -> Iterator[None]:
    """Have torch's writers announce their path. They then write what they always would, where they always would."""
    with _wrapping:
        real = _unwrapped[0] if _unwrapped else [vars(owner)[name] for owner, name in WRITERS]
        _unwrapped.append(real)
        for (owner, name), writer in zip(WRITERS, real, strict=True):
            setattr(owner, name, _announcing(writer))
    try:
        yield
    finally:
        with _wrapping:
            _unwrapped.pop()
            if not _unwrapped:
                for (owner, name), writer in zip(WRITERS, real, strict=True):
                    setattr(owner, name, writer)


def _announcing(writer: Callable[..., Any]) -> Callable[..., Any]:
    def announce_and_write(self: object, *args: object, **kwargs: object) -> Any:
        path = next(iter([*args, *kwargs.values()]), None)  # with no path, the writer says what is wrong
        announce(Access.REPLACE, path)
        result = writer(self, *args, **kwargs)
        if isinstance(self, torch._C.PyTorchFileWriter):  # it goes on writing for as long as it lives
            weakref.finalize(self, announce, Access.WRITTEN, path)
        else:
            announce(Access.WRITTEN, path)
        return result

    return announce_and_write
