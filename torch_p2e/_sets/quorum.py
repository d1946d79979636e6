"""A shortcut for many rows on a CPU, with the same result as the sweep.

Nearly all of a P2E member's gain is in one step. For most U the small steps cannot change the outcome, and the
set is simply where a quorum of the members' K main intervals overlap. That takes order statistics of K numbers
in place of a sort of 2 K S. Picking out the other rows reads a tensor, so accelerators do not take this path.
"""

from functools import lru_cache

import torch
from torch import Tensor

from .._rules.steps import at_cells
from ..scores import RegressionScore
from .region import Region

#: Below this many rows the shortcut's many small calls cost more than they save.
MIN_ROWS = 256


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


def _sort_down_columns(values: Tensor) -> None:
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


class Quorum:
    def __init__(self, region: Region) -> None:
        gains, step = region.gains.max(dim=1)
        self._reach = region.reach.gather(1, step[:, None])[:, 0]
        rising = gains.sort(dim=0).values
        small_gains = region.gains.sum(dim=(0, 1)) - gains.sum(dim=0)
        #: The least that t + 1 main intervals can bring, and the most that t of them can with all small steps.
        self._least = rising.cumsum(dim=0)
        self._most = torch.nn.functional.pad(rising.flip(0).cumsum(dim=0), (0, 0, 1, 0)) + small_gains
        self.is_worthwhile = bool((small_gains < rising[0]).any())

    def measure(self, region: Region, score: RegressionScore) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Lowest point, highest point and length, with (inf, -inf, 0) for empty; and the rows they are wrong for."""
        members, rows, deficit = region.outputs.shape[0], region.outputs.shape[1], region.deficit[0]
        if region.cell is None:
            too_few = torch.searchsorted(self._least[:, 0], deficit.contiguous(), right=True)
            undecided = self._most[:, 0].index_select(0, too_few) > deficit
        else:
            too_few = (self._least[:, region.cell] <= deficit).sum(dim=0)
            undecided = self._most[too_few, region.cell] > deficit
        low, high = torch.broadcast_tensors(*score.bounds(region.outputs, at_cells(self._reach, region.cell)))
        if score._can_be_empty:
            undecided |= (low > high).any(dim=0)
        ends = torch.cat([low, high], dim=1)
        _sort_down_columns(ends)

        # The i-th overlap runs from the (i + too_few)-th lower end, if there is one, to the i-th upper end.
        place = torch.arange(members, device=ends.device)[:, None] + too_few
        low = torch.nn.functional.pad(ends[:, :rows], (0, 0, 0, 1), value=torch.nan).gather(
            0, place.clamp_(max=members)
        )
        high = ends[:, rows:]
        # 1 where the overlap exists and NaN elsewhere: arithmetic is vectorised, and masks are not.
        present = torch.ge(high, low, out=torch.empty_like(low))
        present.div_(present)
        lower = (low * present).nan_to_num_(torch.inf, torch.inf, -torch.inf).amin(dim=0)
        upper = (high * present).nan_to_num_(-torch.inf, torch.inf, -torch.inf).amax(dim=0)
        torch.maximum(low[1:], high[:-1], out=low[1:])
        return lower, upper, (high - low).clamp_(min=0).nansum(dim=0), undecided
