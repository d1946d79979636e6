"""Replacing an object's methods for a while, without touching its class."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def shadowed(owner: object, **methods: Any) -> Iterator[None]:
    attributes = vars(owner)
    previous = {name: attributes[name] for name in methods if name in attributes}
    attributes.update(methods)
    try:
        yield
    finally:
        for name in methods:
            attributes.pop(name, None)
        attributes.update(previous)
