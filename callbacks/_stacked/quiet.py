"""Keeping stacked steps from printing, since the values that they read are stand-ins, and from warning."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO, cast


class _Muted:
    """A stream that drops what one thread writes, unless a debugger is at work there."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.thread: int | None = threading.get_ident()

    def write(self, text: str) -> int:
        is_dropped = threading.get_ident() == self.thread and sys.gettrace() is None
        return len(text) if is_dropped else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def quietly(*, may_loop: bool) -> Iterator[None]:
    """The main fit shows the user's own output. Unless it `may_loop`, `vmap` fails where it would take turns."""
    muted = _Muted(sys.stdout)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(cast(TextIO, muted)):
            if not may_loop:
                warnings.filterwarnings("error", ".*performance drop")
            yield
    finally:
        muted.thread = None  # a handler that was made meanwhile may have kept it
