"""Why folds cannot train together, as a sentence that points to the user's code."""

import inspect
import linecache
import os
import traceback
from collections.abc import Iterable
from types import FrameType
from typing import Any, NamedTuple

from torch_p2e._warnings import is_users_frame

#: A difference is blamed on the user's code only if so many runs of the very same step show none.
CONTROL_RUNS = 3


class NotBatchableError(ValueError):
    """Its message ends the sentence "The folds train one by one, because ..."."""


class UnsupportedCallError(RuntimeError):
    """Raised at the user's line. Its message says what that line does."""


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        code = linecache.getline(self.file, self.number).strip()
        return f"line {self.number} of {os.path.basename(self.file)}" + (f" (`{code}`)" if code else "")


def _first_of_the_users(frames: Iterable[tuple[FrameType, int]]) -> Line | None:
    for frame, number in frames:
        if is_users_frame(frame) and not frame.f_code.co_filename.startswith("<frozen"):
            return Line(frame.f_code.co_filename, number)
    return None


def running_line() -> Line | None:
    """The innermost line of the user's that has led here."""
    return _first_of_the_users(traceback.walk_stack(inspect.currentframe()))


def method_name(owner: object, name: str) -> str:
    return function_name(getattr(owner, name), f"{type(owner).__name__}.{name}")


def function_name(function: Any, title: str | None = None) -> str:
    """With the place where it is defined."""
    title = title or getattr(function, "__name__", type(function).__name__)
    code = getattr(inspect.unwrap(function), "__code__", None)
    return title if code is None else f"{title} (line {code.co_firstlineno} of {os.path.basename(code.co_filename)})"


def reason_for(error: Exception) -> str:
    if isinstance(error, NotBatchableError):
        return str(error)
    line = _first_of_the_users(reversed(list(traceback.walk_tb(error.__traceback__)))) or "the training"
    if isinstance(error, UnsupportedCallError):
        return f"{line} {error}"
    return cannot_run(str(line), error)


def cannot_run(what: str, error: Exception) -> str:
    first_sentence = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return f'{what} cannot run on stacked weights, where it raises {type(error).__name__} ("{first_sentence}")'


def does_not_repeat(code: str) -> NotBatchableError:
    return NotBatchableError(
        f"{code} is not deterministic, so it cannot be shown that the folds are independent (on an accelerator, "
        "Trainer(deterministic=True) may help)"
    )
