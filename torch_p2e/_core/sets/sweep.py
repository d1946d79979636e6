"""Exact sets: sort the ends of all members' intervals, sum the gains along the line, keep what is above.

`sweep` is the plain form. The sweep by pairs and the quorum give the same, and each is faster somewhere.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..device import can_leave_torch, is_exported
from ..options import LINE
from ..portable import stable_sort
from .quorum import Quorum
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


def segments(region: Region) -> tuple[Tensor, Tensor]:
    """Sorted edges (2 K S, R), and whether the stretch after each is left out. The last stretch is unbounded."""
    edges, gains = region.edges()
    deficit = region.steps.deficit
    # Lower ends come first and the sort is stable, so intervals that only touch still overlap.
    edges, order = stable_sort(edges.flatten(0, 1), 0)
    jumps = torch.cat([gains, -gains]).flatten(0, 1).expand_as(order).gather(0, order)
    dropped = jumps.cumsum(dim=0) <= (deficit if deficit.shape[0] == 1 else deficit[-1])
    for last in range(deficit.shape[0] - 1):
        dropped |= (jumps * (order // gains.shape[1] % gains.shape[0] <= last)).cumsum(dim=0) <= deficit[last]
    return edges, dropped


def sweep(region: Region) -> tuple[Tensor, ...]:
    """The lowest point, highest point and length between the outermost edges; (inf, -inf, 0) for an empty set."""
    edges, dropped = segments(region)
    dropped = dropped[:-1]
    starts = edges[:-1]
    ends = edges[1:]
    lengths = (ends - starts).masked_fill_(dropped, 0)  # a score with one-sided bounds gives inf - inf
    return (
        starts.masked_fill(dropped, torch.inf).amin(dim=0),
        ends.masked_fill(dropped, -torch.inf).amax(dim=0),
        lengths.nan_to_num(0, torch.inf).sum(dim=0) if is_exported() else lengths.nansum(dim=0),
    )


def sweep_by_pairs(region: Region) -> tuple[Tensor, ...]:
    """For one limit, when compiled: a sum over all intervals at each end fuses into a vectorized loop. No sort does."""
    edges, gains = region.edges()
    rows = region.outputs.shape[1]

    def in_blocks(values: Tensor) -> Tensor:
        """(N, R) as (blocks, N, LANES). `as_strided` holds the compiler to this layout, which stays in cache."""
        padded = torch.nn.functional.pad(values, (0, -rows % LANES))
        blocks: Tensor = padded.unflatten(1, (-1, LANES)).transpose(0, 1).contiguous()
        return blocks.as_strided(blocks.shape, blocks.stride())

    low, high, deficit = map(in_blocks, (*edges.flatten(0, 1).chunk(2), region.steps.deficit))
    gains = gains.flatten(0, 1)[None] if gains.shape[2] == 1 else in_blocks(gains.flatten(0, 1))
    place = torch.arange(low.shape[1], device=low.device, dtype=torch.int32)[:, None]

    def opens(low: Tensor, high: Tensor) -> Tensor:
        """Whether each lower end starts a piece. Of equal ends, the first listed is passed first."""
        passed = torch.where(place[:, None] < place, low[:, :, None] <= low[:, None], low[:, :, None] < low[:, None])
        is_open = passed & (high[:, :, None] >= low[:, None])
        before = torch.where(is_open, gains[:, :, None], 0).sum(1, dtype=gains.dtype)
        return (before <= deficit) & (before + gains > deficit)

    starts = opens(low, high)
    ends = opens(-high, -low)
    lower = torch.where(starts, low, torch.inf).amin(1, True)
    upper = torch.where(ends, high, -torch.inf).amax(1, True)
    length = (torch.where(ends, high - lower, 0) - torch.where(starts, low - lower, 0)).sum(1, True)
    return tuple(x.flatten()[:rows] for x in (lower, upper, torch.where(upper - lower == torch.inf, torch.inf, length)))


def _in_chunks(measure: Callable[[Region], tuple[Any, ...]], region: Region, elements: int) -> tuple[Any, ...]:
    if (chunks := region.chunks(elements)) is None:
        return measure(region)
    parts = zip(*(measure(region.rows(chunk)) for chunk in chunks), strict=True)
    return tuple(torch.cat(part) if isinstance(part[0], Tensor) else np.concatenate(part) for part in parts)


def _measure_by_quorum(region: Region, quorum: Quorum, edges: int) -> list[Any]:
    *measures, undecided = _in_chunks(quorum.measure, region, region.outputs.shape[0])
    if len(rest := undecided.nonzero()[0]):
        swept = _in_chunks(sweep, region.rows(torch.from_numpy(rest)), edges)
        for found, exact in zip(measures, swept, strict=True):
            found[rest] = exact
    return measures


def summarize(region: Region, weights: Tensor, bounded: bool, quorum: Quorum | None) -> Summary:
    """`weights` are the members', (K, 1). `bounded` promises that no deficit is negative, which saves kernels."""
    centers = region.score.center(region.outputs)
    members, depth, _ = region.steps.gains.shape
    if region.score.width is not None:
        centers = centers.masked_fill(~region.outputs.isfinite().all(dim=-1), torch.nan)
    prediction = (centers * weights).sum(dim=0).nan_to_num_(torch.nan, torch.nan, torch.nan)
    whole = None if bounded else (region.steps.deficit < 0).all(dim=0)
    edges = 2 * members * depth
    if quorum is not None and can_leave_torch(region.outputs):
        with np.errstate(all="ignore"), torch.no_grad():  # a score may hold a parameter
            measures = _measure_by_quorum(region, quorum, edges)
            whole_as_array = None if whole is None else whole.numpy()
            parts = _completed(np, measures, prediction.numpy(), whole_as_array, region.support)
        return Summary(*map(torch.from_numpy, parts), prediction)  # type: ignore[call-arg]
    compiles = torch.compiler.is_compiling() and not is_exported()
    by_pairs = compiles and region.steps.deficit.shape[0] == 1 and edges <= MOST_PAIRED_EDGES
    found = sweep_by_pairs(region) if by_pairs else _in_chunks(sweep, region, edges)
    return Summary(*_completed(torch, found, prediction, whole, region.support), prediction)


def _completed(xp: Any, measures: Any, prediction: Any, whole: Any, support: Any) -> tuple[Any, Any, Any, Any]:
    """Fill in the sets that are whole, empty or unknown. `xp` is torch or NumPy."""
    lower, upper, length = measures
    if whole is not None:
        low, high = support or LINE
        lower = xp.where(whole, low, lower)
        upper = xp.where(whole, high, upper)
        length = xp.where(whole, torch.inf, length)
    if support is not None:
        prediction = prediction.clip(*support)
    unknown = xp.isnan(prediction)
    empty = lower > upper
    at_prediction = empty | unknown
    lower = xp.where(at_prediction, prediction, lower)
    upper = xp.where(at_prediction, prediction, upper)
    # The minimum passes on NaN, and keeps a rounded sum of stretches within the hull.
    return lower, upper, xp.minimum(length, upper - lower), empty > unknown


def single_interval(region: Region) -> tuple[Summary, Region]:
    """The closed form for one member with one threshold; and a region that does not share the caller's tensor."""
    output = region.outputs[0]
    steps = region.steps
    score = region.score
    if score.width is None:
        output = output.nan_to_num(torch.nan, torch.nan, torch.nan)
    else:
        output = output.masked_fill(~output.isfinite().all(-1, keepdim=True), torch.nan)
    lower, upper = region.bounds(output, steps.of_rows(steps.outer_thresholds[0, 0]))
    prediction = score.center(output)
    if region.can_be_empty:
        empty = lower > upper
        point = prediction if region.support is None else prediction.clamp(*region.support)
        at_point = empty | prediction.isnan()
        lower = torch.where(at_point, point, lower)
        upper = torch.where(at_point, point, upper)
    else:
        empty = lower.new_zeros((), dtype=torch.bool).expand_as(lower)
    return Summary(lower, upper, upper - lower, empty, prediction), Region(output[None], steps, score, region.support)
