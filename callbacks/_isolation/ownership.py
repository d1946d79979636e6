"""Telling the user's own classes and functions from those of libraries."""

import io
import os
import sys
import sysconfig
import threading
from functools import cache, lru_cache
from types import SimpleNamespace

from torch import nn

#: Values of these types hold no others.
PLAIN_TYPES = (str, bytes, int, float, bool, type(None))
#: Larger containers and arrays are taken to be data, and are neither searched nor copied.
MOST_ITEMS_SEARCHED = 256
MOST_VALUES_COPIED = 1 << 16
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep


@cache
def is_users_file(path: str) -> bool:
    """Whether code is the user's own, and not Python's, an installed package's or this one's."""
    installed = "site-packages" in path or "dist-packages" in path
    return not (installed or path.startswith((_STANDARD_LIBRARY, _OURS, "<frozen")))


def is_users_module(name: str) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    return name == "__main__" or (file is not None and is_users_file(file) and not name.startswith("torch_p2e"))


def is_kind(value: object, *class_names: str) -> bool:
    """`isinstance` by class name, so that the classes of both Lightning packages count."""
    return not _names_of_bases(type(value).__mro__).isdisjoint(class_names)


@lru_cache(maxsize=512)
def _names_of_bases(bases: tuple[type, ...]) -> frozenset[str]:
    return frozenset(base.__name__ for base in bases)


def attributes_of(value: object) -> dict[str, object] | None:
    """Without asking the object, since a lazy proxy would answer by loading its target."""
    try:
        attributes = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return None
    return attributes if type(attributes) is dict else None


def holds_a_stream(value: object) -> bool:
    """An open file or a thread moves on regardless, and its owner must stay in step with it."""
    return any(issubclass(type(item), io.IOBase | threading.Thread) for item in (attributes_of(value) or {}).values())


def is_helper(value: object) -> bool:
    """A layer or a plain object of the user's, such as a transform. A library's objects may track real things."""
    plain = is_users_module(type(value).__module__) or issubclass(type(value), nn.Module | SimpleNamespace)
    runs_the_fit = is_kind(value, "LightningModule", "LightningDataModule", "Callback", "Trainer", "Logger")
    return plain and not runs_the_fit and attributes_of(value) is not None and not holds_a_stream(value)
