"""Notices, and remarks on errors."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


def add_remark(error: BaseException, remark: str) -> None:
    """The error keeps its type, by which the user's code may be catching it."""
    in_words = len(error.args) <= 1 and all(isinstance(part, str) for part in error.args)
    if in_words and str(error) == "".join(error.args) and isinstance(error, Exception):
        error.args = (f"{error}\n{remark}".lstrip(),)
    if remark not in str(error):  # it builds its message from other parts
        error.add_note(remark)


def say(message: str) -> None:
    """Through `logging` where that is set up, and otherwise where Lightning's notices go."""
    logger = logging.getLogger("torch_p2e")
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.INFO)
    if logger.hasHandlers():
        logger.info(message)
    elif logger.isEnabledFor(logging.INFO):
        print(message, file=sys.stderr)


@contextmanager
def remarking(remark: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        add_remark(error, remark)
        raise


def listed(names: Sequence[str], most: int = 3) -> str:
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
