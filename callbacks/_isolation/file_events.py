"""Learning beforehand which files the code in this thread is about to read or change.

Python announces that to audit hooks. torch writes weights from C++, unannounced, so `WRITERS` are wrapped to do it.
"""

import os
import sys
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import cache
from types import FrameType
from typing import Any

import torch

#: Behind `torch.save` and `torch.export.save`; behind `torch.jit.save`; and its form for mobile.
WRITERS = (
    (torch._C.PyTorchFileWriter, "__init__"),
    (torch._C.ScriptModule, "save"),
    (torch._C.ScriptModule, "_save_for_mobile"),
)


class Access(Enum):
    READ = auto()
    EDIT = auto()  # opened to read and write, which a memory map is even if it is only read
    REPLACE = auto()  # overwritten, moved or removed; or made, if nothing is there


class _Listener:
    def __init__(self, hear: Callable[[Access, str], None]) -> None:
        self.hear, self._thread, self._process = hear, threading.current_thread(), os.getpid()
        self._earlier_threads, self._began = set(threading.enumerate()), time.time()

    def may_heed_this_thread(self) -> bool:
        thread = threading.current_thread()
        return os.getpid() == self._process and (thread is self._thread or thread not in self._earlier_threads)

    def heeds(self, path: str) -> bool:
        """Nothing says who has started a new thread. One that touches an older file of torch's is saving for a hook."""
        if threading.current_thread() is self._thread:
            return True
        return os.path.isfile(path) and os.path.getmtime(path) < self._began and zipfile.is_zipfile(path)


_listeners: list[_Listener] = []
_this_thread = threading.local()


@contextmanager
def listening(hear: Callable[[Access, str], None]) -> Iterator[None]:
    """Call `hear` with the absolute path before each access by this thread, and by new ones to files of weights.

    Appending is not announced, and neither is what a dataset does with its own files while it gives rows.
    """
    _add_audit_hook()
    _listeners.append(listener := _Listener(hear))
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def unheard() -> Iterator[None]:
    before, _this_thread.unheard = getattr(_this_thread, "unheard", False), True
    try:
        yield
    finally:
        _this_thread.unheard = before


@cache
def _add_audit_hook() -> None:
    """It cannot be taken away again, so with no listener it returns at once."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _listeners and event in _EVENTS:
            _EVENTS[event](*arguments)

    sys.addaudithook(hook)


def _announce(access: Access, path: Any, *, follows_links: bool) -> None:
    if not isinstance(path, str | bytes | os.PathLike) or getattr(_this_thread, "unheard", False):
        return
    listeners = [listener for listener in _listeners if listener.may_heed_this_thread()]
    if not listeners or _is_loading_rows():
        return
    if follows_links:
        name = os.path.realpath(os.fsdecode(path))
    else:
        folder, last = os.path.split(os.fsdecode(path).rstrip(os.sep))
        name = os.path.normpath(os.path.join(os.path.realpath(folder), last))
    with unheard():
        for listener in listeners:
            if listener.heeds(name):
                listener.hear(access, name)


def _is_loading_rows() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "torch.utils.data._utils.fetch":
            return True
        frame = frame.f_back
    return False


def _opened(path: Any, mode: str | None, flags: int) -> None:
    if flags & (os.O_TRUNC | os.O_EXCL):
        _announce(Access.REPLACE, path, follows_links=True)
    elif not flags & (os.O_WRONLY | os.O_RDWR):
        _announce(Access.READ, path, follows_links=True)
    elif not flags & os.O_APPEND:
        _announce(Access.EDIT, path, follows_links=True)


def _written(path: Any, *others: Any) -> None:
    _announce(Access.REPLACE, path, follows_links=True)


def _replaced(path: Any, folder: int | None) -> None:
    """`path` may lie in an open `folder`. Only Linux can name that, but `shutil.rmtree` has named its whole tree."""
    if folder in (None, -1) or os.path.isabs(path):
        _announce(Access.REPLACE, path, follows_links=False)
    elif os.path.isdir(place := f"/proc/self/fd/{folder}"):
        _announce(Access.REPLACE, os.path.join(place, os.fsdecode(path)), follows_links=False)


def _renamed(source: Any, target: Any, source_folder: int, target_folder: int) -> None:
    _replaced(source, source_folder)
    _replaced(target, target_folder)


def _made_folder(path: Any, mode: int, folder: int) -> None:
    if not os.path.lexists(path):  # `makedirs` tries those that exist too
        _replaced(path, folder)


_EVENTS: dict[str, Callable[..., None]] = {
    "open": _opened,
    "os.truncate": _written,
    "os.remove": _replaced,
    "os.rmdir": _replaced,
    "shutil.rmtree": _replaced,
    "os.rename": _renamed,
    "os.mkdir": _made_folder,
    "os.symlink": lambda source, link, folder: _replaced(link, folder),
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
    def announce_and_write(self: Any, *args: Any, **kwargs: Any) -> Any:
        with suppress(IndexError):  # with no path, the writer says what is wrong
            _written([*args, *kwargs.values()][0])
        return writer(self, *args, **kwargs)

    return announce_and_write
