"""Seeing the batches of a Trainer's loop before the user's hooks do."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as L

from .shadow import shadowed


@contextmanager
def seeing_raw_batches(trainer: L.Trainer, see: Callable[[Any], None]) -> Iterator[None]:
    """Show each batch to `see` as its loader gave it. The cast to the precision is the first that a loop does to it."""
    convert = trainer.precision_plugin.convert_input

    def convert_input(batch: Any) -> Any:
        see(batch)
        return convert(batch)

    with shadowed(trainer.precision_plugin, convert_input=convert_input):
        yield
