"""A shortcut on a CPU, with the same result as the sweep. It is in NumPy, whose calls cost a fraction of torch's.

Nearly all of a P2E member's gain is in one step. For most U the small steps cannot change the outcome, and the
set is simply where a quorum of the members' K main intervals overlap. That takes order statistics of K numbers
in place of a sort of 2 K S. Picking out the other rows reads a tensor, so accelerators do not take this path.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..rules.steps import Steps
from .region import Region

#: Below this many rows the sorting network's many calls cost more than they save.
NETWORK_ROWS = 1024
#: Sweeping one row costs about as much as finding the pieces of this many.
ROWS_PER_SWEEP = 30


@lru_cache(maxsize=64)
def _comparisons(wires: int) -> list[tuple[int, int]]:
    """Batcher's merge exchange: the pairs of wires to put in order, one after another."""
    pairs: list[tuple[int, int]] = []
    bits = (wires - 1).bit_length()
    for block in (1 << bit for bit in reversed(range(bits))):
        merges = [(block, (1 << bit) - block) for bit in reversed(range(block.bit_length(), bits))]
        for side, distance in [(0, block), *merges]:
            pairs += [(wire, wire + distance) for wire in range(wires - distance) if wire & block == side]
    return pairs


def sort_down_columns(values: NDArray[Any]) -> None:
    """A sorting network, in place. A sort takes one short column at a time; this takes all at once."""
    wires = list(values)
    smaller = np.empty_like(values[0])
    for first, second in _comparisons(len(wires)):
        np.minimum(wires[first], wires[second], out=smaller)
        np.maximum(wires[first], wires[second], out=wires[second])
        wires[first][...] = smaller


def ones_where_ordered(low: Tensor, high: Tensor) -> Tensor:
    """1 where low <= high and NaN elsewhere, by 0 / 0. Arithmetic with it is vectorized, and masks are not."""
    ordered = torch.le(low, high, out=torch.empty_like(low))
    return ordered.div_(ordered)


class Quorum:
    """Made from every cell's steps. It stays on the host."""

    def __init__(self, steps: Steps) -> None:
        gains, step = steps.gains.max(dim=1)
        self._thresholds = steps.outer_thresholds.gather(1, step[:, None])[:, 0]
        rising = gains.sort(dim=0).values
        small_gains = steps.gains.sum(dim=(0, 1)) - gains.sum(dim=0)
        #: The least that t + 1 main intervals can bring, and the most that t of them can with all small steps.
        self._least = rising.cumsum(dim=0).numpy()
        self._most = (torch.nn.functional.pad(rising.flip(0).cumsum(dim=0), (0, 0, 1, 0)) + small_gains).numpy()
        self.is_worthwhile = len(steps.deficit) == 1 and bool((small_gains < rising[0]).any())

    def measure(self, region: Region) -> tuple[Any, ...]:
        """What `sweep` gives, as arrays, and the rows that it is wrong for."""
        members, rows = region.outputs.shape[:2]
        deficit = region.steps.deficit.numpy()[0]
        cell = region.steps.cell
        if cell is None:
            too_few = self._least[:, 0].searchsorted(deficit, "right")
            undecided = self._most.take(too_few) > deficit
        else:
            too_few = (self._least[:, cell.numpy()] <= deficit).sum(axis=0)
            undecided = self._most[too_few, cell.numpy()] > deficit
        bounds = [part.numpy() for part in region.bounds(region.outputs, region.steps.of_rows(self._thresholds))]
        ends = np.empty((members, 2 * rows), bounds[0].dtype)
        low = ends[:, :rows]
        high = ends[:, rows:]
        low[...], high[...] = bounds
        if region.can_be_empty:
            undecided |= (low > high).any(axis=0)
        if rows < NETWORK_ROWS:
            ends.sort(axis=0)
        else:
            sort_down_columns(ends)
        # Where all main intervals share a point, the set is one piece. If few rows are otherwise, the sweep takes them.
        if np.count_nonzero(apart := low[-1] > high[0]) * ROWS_PER_SWEEP > max(rows, NETWORK_ROWS):
            return *_overlaps(*map(torch.from_numpy, (low, high, too_few))), undecided
        place = too_few * (2 * rows)
        lower = ends.take(np.arange(rows) + place, mode="clip")
        upper = ends.take(np.arange(ends.size - rows, ends.size) - place, mode="clip")
        return lower, upper, upper - lower, undecided | apart | (too_few == members)


def _overlaps(low: Tensor, high: Tensor, too_few: Tensor) -> list[Any]:
    """The i-th overlap runs from the (i + too_few)-th lower end, if there is one, to the i-th upper end."""
    place = (torch.arange(len(low), device=low.device)[:, None] + too_few).clamp_(max=len(low))
    low = torch.nn.functional.pad(low, (0, 0, 0, 1), value=torch.nan).gather(0, place)
    present = ones_where_ordered(low, high)
    lower = (low * present).nan_to_num_(torch.inf, torch.inf, -torch.inf).amin(dim=0)
    upper = (high * present).nan_to_num_(-torch.inf, torch.inf, -torch.inf).amax(dim=0)
    torch.maximum(low[1:], high[:-1], out=low[1:])
    return [part.numpy() for part in (lower, upper, (high - low).clamp_(min=0).nansum(dim=0))]
