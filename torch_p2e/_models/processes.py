"""The processes that share a calibration. Here there is one; under DDP the callbacks bring the others."""

from collections.abc import Callable
from typing import TypeVar

from .._messages import say

T = TypeVar("T")


class Processes:
    rank = 0
    count = 1

    def on_first(self, work: Callable[[], T]) -> T:
        """Run `work` in the first process, and give every process its result or its error."""
        return work()

    def on_all(self, work: Callable[[], T]) -> list[T]:
        """Run `work` in every process, and give each all the results in order, or the first error."""
        return [work()]

    def say(self, message: str) -> None:
        say(message)
