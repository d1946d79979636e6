"""Copies of the first calibration batches with their outputs, for the finished predictor to reproduce."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._data.batches import Scored
from .._data.parts import own_copy
from .agreement import Values, compared_values


class KeptBatch(NamedTuple):
    raw: Any  # as the loader gave it
    outputs: Values  # of each member that was calibrated on it


class KeptBatches(list[KeptBatch]):
    """Those of one loader, in this process. With one of several `loaders` a single batch is kept, and otherwise two."""

    def __init__(self, loaders: int) -> None:
        super().__init__()
        self._most = 2 if loaders == 1 else 1

    def scoring(self, raw: Any, score: Callable[[Any], Scored]) -> Scored:
        if len(self) == self._most:
            return score(raw)
        before = own_copy(raw)  # a model may write into its input, and a loader may reuse its memory
        scored = score(raw)
        self.append(KeptBatch(before, compared_values(scored.outputs)))
        return scored
