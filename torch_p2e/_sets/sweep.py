"""Exact sets: sort the ends of all members' intervals, sum the gains along the line, keep what is above.

`sweep` is the plain form. `sweep_by_pairs` and the quorum give the same, and each is faster somewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._device import can_inspect
from .quorum import MIN_ROWS, Quorum
from .region import Region

#: Comparing all pairs of a row's edges beats sorting them up to about this many.
MOST_PAIRED_EDGES = 200
LANES = 16


class Summary(NamedTuple):
    lower: Tensor
    upper: Tensor
    length: Tensor
    is_empty: Tensor
    prediction: Tensor


def stretches(region: Region) -> tuple[Tensor, Tensor]:
    """Sorted edges (2 K S, R), and whether the stretch after each is left out. The last stretch is unbounded."""
    (edges, gains), deficit = region.edges(), region.steps.deficit
    # Lower ends come first and the sort is stable, so intervals that only touch still overlap.
    edges, order = edges.flatten(0, 1).sort(dim=0, stable=True)
    jumps = torch.cat([gains, -gains]).flatten(0, 1).expand_as(order).gather(0, order)
    dropped = jumps.cumsum(dim=0) <= (deficit if deficit.shape[0] == 1 else deficit[-1])
    for last in range(deficit.shape[0] - 1):
        dropped |= (jumps * (order // gains.shape[1] % gains.shape[0] <= last)).cumsum(dim=0) <= deficit[last]
    return edges, dropped


def sweep(region: Region) -> tuple[Tensor, ...]:
    """The lowest point, highest point and length between the outermost edges; (inf, -inf, 0) for an empty set."""
    edges, dropped = stretches(region)
    dropped, starts, ends = dropped[:-1], edges[:-1], edges[1:]
    return (
        starts.masked_fill(dropped, torch.inf).amin(dim=0),
        ends.masked_fill(dropped, -torch.inf).amax(dim=0),
        (ends - starts).masked_fill_(dropped, 0).nansum(dim=0),  # a score with one-sided bounds gives inf - inf
    )


def sweep_by_pairs(region: Region) -> tuple[Tensor, ...]:
    """For one limit, when compiled: a sum over all intervals at each end fuses into a vectorised loop. No sort does."""
    (edges, gains), rows = region.edges(), region.outputs.shape[1]

    def in_blocks(values: Tensor) -> Tensor:
        """(N, R) as (blocks, N, LANES). `as_strided` holds the compiler to this layout, which stays in cache."""
        blocks: Tensor = (
            torch.nn.functional.pad(values, (0, -rows % LANES)).unflatten(1, (-1, LANES)).transpose(0, 1).contiguous()
        )
        return blocks.as_strided(blocks.shape, blocks.stride())

    low, high, deficit = map(in_blocks, (*edges.flatten(0, 1).chunk(2), region.steps.deficit))
    gains = gains.flatten(0, 1)[None] if gains.shape[2] == 1 else in_blocks(gains.flatten(0, 1))
    place = torch.arange(low.shape[1], device=low.device, dtype=torch.int32)[:, None]

    def opens(low: Tensor, high: Tensor) -> Tensor:
        """Whether each lower end starts a piece. Of equal ends, the first listed is passed first."""
        passed = torch.where(place[:, None] < place, low[:, :, None] <= low[:, None], low[:, :, None] < low[:, None])
        before = torch.where(passed & (high[:, :, None] >= low[:, None]), gains[:, :, None], 0).sum(
            1, dtype=gains.dtype
        )
        return (before <= deficit) & (before + gains > deficit)

    starts, ends = opens(low, high), opens(-high, -low)
    lower, upper = torch.where(starts, low, torch.inf).amin(1, True), torch.where(ends, high, -torch.inf).amax(1, True)
    length = (torch.where(ends, high - lower, 0) - torch.where(starts, low - lower, 0)).sum(1, True)
    return tuple(x.flatten()[:rows] for x in (lower, upper, torch.where(upper - lower == torch.inf, torch.inf, length)))


def _in_chunks(measure: Callable[[Region], tuple[Tensor, ...]], region: Region, elements: int) -> tuple[Tensor, ...]:
    if (chunks := region.chunks(elements)) is None:
        return measure(region)
    return tuple(map(torch.cat, zip(*(measure(region.rows(chunk)) for chunk in chunks), strict=True)))


def _measure(region: Region, quorum: Quorum | None) -> tuple[Tensor, ...]:
    (members, depth, _), (limits, rows) = region.steps.gains.shape, region.steps.deficit.shape
    edges, compiles = 2 * members * depth, torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    if limits == 1 and compiles and edges <= MOST_PAIRED_EDGES:
        return sweep_by_pairs(region)
    if quorum is None or not can_inspect(region.outputs) or rows < MIN_ROWS:
        return _in_chunks(sweep, region, edges)
    *measures, undecided = _in_chunks(quorum.measure, region, members)
    rest = undecided.nonzero()[:, 0]
    for found, exact in zip(measures, _in_chunks(sweep, region.rows(rest), edges), strict=True):
        found.index_copy_(0, rest, exact)
    return tuple(measures)


def summarise(region: Region, weights: Tensor, bounded: bool, quorum: Quorum | None) -> Summary:
    """`weights` are the members', (K, 1). `bounded` promises that no deficit is negative, which saves kernels."""
    lower, upper, length = _measure(region, quorum)
    if not bounded:
        whole = (region.steps.deficit < 0).all(dim=0)
        lower, upper = lower.masked_fill(whole, -torch.inf), upper.masked_fill(whole, torch.inf)
        length = length.masked_fill(whole, torch.inf)
    centers = region.score.center(region.outputs)
    if region.score.width is not None:
        centers = centers.masked_fill(~region.outputs.isfinite().all(dim=-1), torch.nan)
    prediction = (centers * weights).sum(dim=0).nan_to_num_(torch.nan, torch.nan, torch.nan)
    unknown, empty = prediction.isnan(), lower > upper
    at_prediction = empty | unknown
    lower, upper = torch.where(at_prediction, prediction, lower), torch.where(at_prediction, prediction, upper)
    # The minimum passes on NaN, and keeps a rounded sum of stretches within the hull.
    return Summary(lower, upper, torch.minimum(length, upper - lower), empty > unknown, prediction)


def single_interval(region: Region) -> tuple[Summary, Region]:
    """The closed form for one member with one threshold; and the region, cut loose from the caller's tensor."""
    output, steps, score = region.outputs[0], region.steps, region.score
    if score.width is None:
        output = output.nan_to_num(torch.nan, torch.nan, torch.nan)
    else:
        output = output.masked_fill(~output.isfinite().all(-1, keepdim=True), torch.nan)
    lower, upper = score.bounds(output, steps.of_rows(steps.outer_thresholds[0, 0]))
    prediction = score.center(output)
    if score.can_be_empty:
        empty = lower > upper
        at_prediction = empty | prediction.isnan()
        lower, upper = torch.where(at_prediction, prediction, lower), torch.where(at_prediction, prediction, upper)
    else:
        empty = lower.new_zeros((), dtype=torch.bool).expand_as(lower)
    return Summary(lower, upper, upper - lower, empty, prediction), Region(output[None], steps, score)
