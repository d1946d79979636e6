"""Exact sets: sort the ends of all members' intervals, sum the gains along the line, keep what is above."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs import can_inspect
from .._rules.steps import at_cells
from ..scores import RegressionScore
from .quorum import MIN_ROWS, Quorum
from .region import Region, member_intervals


class Summary(NamedTuple):
    lower: Tensor
    upper: Tensor
    length: Tensor
    is_empty: Tensor
    prediction: Tensor


def stretches(region: Region, score: RegressionScore) -> tuple[Tensor, Tensor]:
    """Sorted edges (R, 2 K S), and whether the stretch after each is left out. The last stretch is unbounded."""
    low, high, gains = member_intervals(region, score)
    # Lower ends come first and the sort is stable, so intervals that only touch still overlap.
    edges, order = torch.cat([low.T, high.T], dim=1).sort(dim=1, stable=True)
    jumps = torch.cat([gains, -gains]).T.expand_as(order).gather(1, order)
    deficit = region.deficit[..., None]
    dropped = jumps.cumsum(dim=1) <= deficit[-1]
    if deficit.shape[0] > 1:
        member = order % low.shape[0] // region.gains.shape[1]
        for last in range(deficit.shape[0] - 1):
            dropped |= (jumps * (member <= last)).cumsum(dim=1) <= deficit[last]
    return edges, dropped


def _measure(region: Region, score: RegressionScore) -> tuple[Tensor, ...]:
    """The hull and length between the outermost edges; (inf, -inf, 0) for an empty set."""
    edges, dropped = stretches(region, score)
    dropped, starts, ends = dropped[:, :-1], edges[:, :-1], edges[:, 1:]
    return (
        starts.masked_fill(dropped, torch.inf).amin(dim=1),
        ends.masked_fill(dropped, -torch.inf).amax(dim=1),
        (ends - starts).masked_fill_(dropped, 0).nansum(dim=1),  # a score with one-sided bounds gives inf - inf
    )


def _in_chunks(
    measure: Callable[[Region, RegressionScore], tuple[Tensor, ...]], region: Region, score: RegressionScore, edges: int
) -> tuple[Tensor, ...]:
    chunks = region.chunks(edges)
    if chunks is None:
        return measure(region, score)
    return tuple(map(torch.cat, zip(*(measure(region.rows(chunk), score) for chunk in chunks), strict=True)))


def _measure_all(region: Region, score: RegressionScore) -> tuple[Tensor, ...]:
    members, depth, _ = region.gains.shape
    many = can_inspect(region.outputs) and region.outputs.shape[1] >= MIN_ROWS
    if not (many and region.deficit.shape[0] == 1 and (quorum := Quorum(region)).is_worthwhile):
        return _in_chunks(_measure, region, score, 2 * members * depth)
    *measures, undecided = _in_chunks(quorum.measure, region, score, members)
    rest = undecided.nonzero()[:, 0]
    for found, exact in zip(measures, _in_chunks(_measure, region.rows(rest), score, 2 * members * depth), strict=True):
        found.index_copy_(0, rest, exact)
    return tuple(measures)


def point_prediction(outputs: Tensor, score: RegressionScore, weights: Tensor | None) -> Tensor:
    """The members' weighted centre, and NaN where any of their outputs is not finite."""
    centers = score.center(outputs)
    if score.width is not None:
        centers = centers.masked_fill(~outputs.isfinite().all(dim=-1), torch.nan)
    center = centers[0] if weights is None else (centers * weights[:, None]).sum(dim=0)
    return center.nan_to_num(torch.nan, torch.nan, torch.nan)


def sweep(region: Region, score: RegressionScore, weights: Tensor, bounded: bool) -> Summary:
    """Summarise every set. `bounded` promises that no deficit is negative, which saves a few kernels."""
    lower, upper, length = _measure_all(region, score)
    if not bounded:
        whole = (region.deficit < 0).all(dim=0)
        lower, upper = lower.masked_fill(whole, -torch.inf), upper.masked_fill(whole, torch.inf)
        length = length.masked_fill(whole, torch.inf)
    prediction = point_prediction(region.outputs, score, weights)
    unknown, empty = prediction.isnan(), lower > upper
    at_prediction = empty | unknown
    lower, upper = (
        torch.where(at_prediction, prediction, lower),
        torch.where(at_prediction, prediction, upper),
    )
    # The minimum passes on NaN, and keeps a rounded sum of stretches within the hull.
    return Summary(lower, upper, torch.minimum(length, upper - lower), empty > unknown, prediction)


def single_interval(region: Region, score: RegressionScore) -> tuple[Summary, Region]:
    """The closed form for one member with one threshold; and the region, cut loose from the caller's tensor."""
    if score.width is None:
        output = region.outputs[0].nan_to_num(torch.nan, torch.nan, torch.nan)
    else:
        output = region.outputs[0].masked_fill(~region.outputs[0].isfinite().all(-1, keepdim=True), torch.nan)
    lower, upper = score.bounds(output, at_cells(region.reach[0, 0], region.cell))
    prediction = score.center(output)
    if score._can_be_empty:
        empty = lower > upper
        at_prediction = empty | prediction.isnan()
        lower, upper = (
            torch.where(at_prediction, prediction, lower),
            torch.where(at_prediction, prediction, upper),
        )
    else:
        empty = lower.new_zeros((), dtype=torch.bool).expand_as(lower)
    return Summary(lower, upper, upper - lower, empty, prediction), Region(output[None], *region[1:])
