"""A shortcut for many rows on a CPU, with the same result as the sweep.

Nearly all of a P2E member's gain is in one step. For most U the small steps cannot change the outcome, and the
set is simply where a quorum of the members' K main intervals overlap. That takes order statistics of K numbers
in place of a sort of 2 K S. Picking out the other rows reads a tensor, so accelerators do not take this path.
"""

from functools import lru_cache

import torch
from torch import Tensor

from .._rules.steps import Steps
from .region import Region

#: Below this many rows the shortcut's many small calls cost more than they save.
MIN_ROWS = 256
#: Sweeping one row costs about as much as finding the pieces of this many.
ROWS_PER_SWEEP = 30


@lru_cache(maxsize=64)
def _layers(wires: int) -> list[tuple[int, int, int, int, int]]:
    """Batcher's merge exchange, as (first wire, distance, blocks, wires per block, period)."""
    layers = []
    bits = (wires - 1).bit_length()
    for block in (1 << bit for bit in reversed(range(bits))):
        merges = [(block, (1 << bit) - block) for bit in reversed(range(block.bit_length(), bits))]
        for first, distance in [(0, block), *merges]:
            whole, rest = divmod(max(0, wires - distance - first), 2 * block)
            if rest >= block:
                whole, rest = whole + 1, 0
            if whole:
                layers.append((first, distance, whole, block, 2 * block))
            if rest:
                layers.append((first + whole * 2 * block, distance, 1, rest, 2 * block))
    return layers


def sort_down_columns(values: Tensor) -> None:
    """A sorting network, in place. `torch.sort` takes one short column at a time; this takes all at once."""
    wires, columns = values.shape
    spare = values.new_empty(wires // 2 * columns)
    for first, distance, blocks, width, period in _layers(wires):
        size, stride = (blocks, width * columns), (period * columns, 1)
        upper = values.as_strided(size, stride, first * columns)
        lower = values.as_strided(size, stride, (first + distance) * columns)
        smaller = torch.minimum(upper, lower, out=spare.as_strided(size, (width * columns, 1)))
        torch.maximum(upper, lower, out=lower)
        upper.copy_(smaller)


def ones_where_ordered(low: Tensor, high: Tensor) -> Tensor:
    """1 where low <= high and NaN elsewhere, by 0 / 0. Arithmetic with it is vectorised, and masks are not."""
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
        self._least = rising.cumsum(dim=0)
        self._most = torch.nn.functional.pad(rising.flip(0).cumsum(dim=0), (0, 0, 1, 0)) + small_gains
        self.is_worthwhile = len(steps.deficit) == 1 and bool((small_gains < rising[0]).any())

    def measure(self, region: Region) -> tuple[Tensor, ...]:
        """What `sweep` gives, and the rows that it is wrong for."""
        (members, rows), deficit, cell = region.outputs.shape[:2], region.steps.deficit[0], region.steps.cell
        if cell is None:
            too_few = torch.searchsorted(self._least[:, 0], deficit.contiguous(), right=True)
            undecided = self._most[:, 0].index_select(0, too_few) > deficit
        else:
            too_few = (self._least[:, cell] <= deficit).sum(dim=0)
            undecided = self._most[too_few, cell] > deficit
        low, high = torch.broadcast_tensors(
            *region.score.bounds(region.outputs, region.steps.of_rows(self._thresholds))
        )
        if region.score.can_be_empty:
            undecided |= (low > high).any(dim=0)
        sort_down_columns(ends := torch.cat([low, high], dim=1))
        low, high = ends[:, :rows], ends[:, rows:]
        # Where all main intervals share a point, the set is one piece. If few rows are otherwise, the sweep takes them.
        if (apart := low[-1] > high[0]).sum() * ROWS_PER_SWEEP < rows:
            place, undecided = too_few.clamp(max=members - 1)[None], undecided | apart | (too_few == members)
            lower, upper = low.gather(0, place)[0], high.gather(0, members - 1 - place)[0]
            return lower, upper, upper - lower, undecided
        # The i-th overlap runs from the (i + too_few)-th lower end, if there is one, to the i-th upper end.
        place = (torch.arange(members, device=ends.device)[:, None] + too_few).clamp_(max=members)
        low = torch.nn.functional.pad(low, (0, 0, 0, 1), value=torch.nan).gather(0, place)
        present = ones_where_ordered(low, high)
        lower = (low * present).nan_to_num_(torch.inf, torch.inf, -torch.inf).amin(dim=0)
        upper = (high * present).nan_to_num_(-torch.inf, torch.inf, -torch.inf).amax(dim=0)
        torch.maximum(low[1:], high[:-1], out=low[1:])
        return lower, upper, (high - low).clamp_(min=0).nansum(dim=0), undecided
