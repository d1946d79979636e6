"""Replacing an object's methods for a while, without touching its class."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType

_PACKAGE = __name__.removesuffix("_lightning.shadow")


def is_a_shadow(value: object) -> bool:
    """Whether this attribute is a function that the callbacks put there."""
    return isinstance(value, FunctionType) and str(value.__module__).startswith(_PACKAGE)


@contextmanager
def shadowed(owner: object, **methods: object) -> Iterator[None]:
    attributes = vars(owner)
    previous = {name: attributes[name] for name in methods if name in attributes}
    attributes.update(methods)
    try:
        yield
    finally:
        for name in methods:
            attributes.pop(name, None)
        attributes.update(previous)


def do_nothing(*args: object, **kwargs: object) -> None:
    """It stands in for a hook or a step."""
