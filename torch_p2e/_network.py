"""The sweep for many float32 rows on a CPU, by a sorting network.

`torch.sort` handles one short row at a time. With rows on the last axis, a fixed sequence of minima and maxima
sorts all of them at once in vector instructions. Each edge carries its gain in the low half of an int64.
"""

from functools import lru_cache

import torch
from torch import Tensor

#: Below this many rows the network's many small calls cost more than they save.
MIN_ROWS = 512
#: The network takes n log^2 n steps, so `torch.sort` wins on longer rows.
MAX_EDGES = 384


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


def _sort_down_columns(keys: Tensor) -> None:
    wires, rows = keys.shape
    spare = keys.new_empty(wires // 2 * rows)
    for first, distance, blocks, width, period in _layers(wires):
        size, stride = (blocks, width * rows), (period * rows, 1)
        upper, lower = (
            keys.as_strided(size, stride, first * rows),
            keys.as_strided(size, stride, (first + distance) * rows),
        )
        smaller = torch.minimum(upper, lower, out=spare.as_strided(size, (width * rows, 1)))
        torch.maximum(upper, lower, out=lower)
        upper.copy_(smaller)


def _flip_negatives(bits: Tensor) -> Tensor:
    """Make float32 bit patterns order as integers do, in place. It is its own inverse."""
    return bits.bitwise_xor_((bits >> 31).bitwise_and_(0x7FFFFFFF))


def _accumulate_down_columns(values: Tensor) -> Tensor:
    """An in-place `cumsum(0)` in blocks; torch's own is not vectorised along this axis."""
    count, block = values.shape[0], 8
    for offset in range(1, min(block, count)):
        later = values[offset::block]
        later.add_(values[offset - 1 :: block][: later.shape[0]])
    for start in range(block, count, block):
        values[start : start + block].add_(values[start - 1])
    return values


def measure(low: Tensor, high: Tensor, gains: Tensor, deficit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lowest point, highest point and length of {gains > deficit}; (inf, -inf, 0) where it is empty.

    Takes intervals (M, R) whose gains sum to less than 2^31, and a deficit (R,).
    """
    keys = _flip_negatives(torch.cat([low, high]).view(torch.int32)).long()
    # Subtracting the jump puts openings before closings at the same point, which makes the set closed.
    torch.add(torch.cat([-gains, gains]) + (1 << 31), keys, alpha=1 << 32, out=keys)
    _sort_down_columns(keys)
    falls = keys[:-1].int().bitwise_xor_(-(1 << 31))
    edges = _flip_negatives(keys.bitwise_right_shift_(32).int()).view(torch.float32)
    kept = _accumulate_down_columns(falls).lt_(-deficit.int())

    stretches = kept.shape[0]
    position = torch.arange(1, stretches + 1, dtype=torch.int32, device=kept.device)[:, None]
    end = (kept * position).amax(dim=0, keepdim=True).long()
    start = stretches - (kept * position.flip(0)).amax(dim=0, keepdim=True).long()
    widths = (edges[1:] - edges[:-1]).mul_(kept)
    empty = end[0] == 0
    lower, upper = edges.gather(0, start)[0], edges.gather(0, end)[0]
    return lower.masked_fill_(empty, torch.inf), upper.masked_fill_(empty, -torch.inf), widths.nansum(dim=0)
