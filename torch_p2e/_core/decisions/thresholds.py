"""Choosing one member's threshold. A mask holds the scores that are at least as high. All of this runs on the host."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..device import row_chunks
from .certifying import is_within_expectation, last_where, p_value, samples_to_certify
from .losses import Loss

#: Thresholds for a loss that is not monotone, fixed before any data is seen: from 15 down, finest around 0.
GRID = np.sinh(np.linspace(3.4, -3.4, 99)).astype(np.float32).tolist()
#: delta is divided into this many parts: one for each of those, and one for a search on the scores' own scale.
PARTS_OF_DELTA = len(GRID) + 1
#: For that search, one sample in this many chooses the thresholds, and the others test them.
CHOOSING_STRIDE = 10
#: A loss of the user's is tried at this many quantiles of the scores.
PROBES = 16
#: How often one positive is drawn from each sample.
DRAWS = 256
OF_FALSE_ONES = "For false positives, use loss='precision' with delta=."


@dataclass
class MaskSamples:
    loss: Loss
    scores: Tensor
    target: Tensor

    def all_losses(self, threshold: float) -> NDArray[np.float64]:
        parts = row_chunks(len(self.scores), self.scores[:1].numel() // 8, self.scores.device) or [slice(None)]
        found = [self.loss.of_rows(self.scores[rows] >= threshold, self.target[rows]) for rows in parts]
        return torch.cat(found).cpu().double().numpy()

    def losses(self, threshold: float) -> NDArray[np.float64]:
        """Of the samples that count."""
        found = self.all_losses(threshold)
        return found[~np.isnan(found)]

    def p_value(self, losses: NDArray[np.float64], alpha: Fraction) -> float:
        return p_value(losses, alpha, is_binary=self.loss.is_binary(self.scores))


class Entries(NamedTuple):
    """All that a loss needs of large masks, such as the scores of their positives."""

    values: NDArray[Any]  # sample after sample
    counts: NDArray[np.int64]  # how many each sample has


class PositiveSamples(MaskSamples):
    """For the false-negative rate, which depends on the scores of the positives alone."""

    @cached_property
    def positives(self) -> Entries:
        values = []
        counts = []
        for rows in row_chunks(len(self.scores), self.scores[:1].numel(), self.scores.device) or [slice(None)]:
            is_positive = self.target[rows][..., None].flatten(1).numpy() == 1
            places = np.flatnonzero(is_positive)
            values.append(self.scores[rows].flatten().numpy()[places])
            counts.append(np.diff(np.searchsorted(places, np.arange(len(is_positive) + 1) * is_positive.shape[1])))
        return Entries(np.concatenate(values), np.concatenate(counts))

    def losses(self, threshold: float) -> NDArray[np.float64]:
        values, counts = self.positives
        counts = counts[counts > 0]
        missed = np.add.reduceat(values < threshold, counts.cumsum() - counts, dtype=np.int32)
        return (torch.from_numpy(missed) / torch.from_numpy(counts)).double().numpy()  # as `of_rows` rounds


def entries_of(samples: MaskSamples) -> Entries:
    """For the error rate, a sample's entries are the score of its answer, and whether that is right."""
    if isinstance(samples, PositiveSamples):
        return samples.positives
    answers = samples.scores.isnan().int().argmin(dim=1, keepdim=True)
    pairs = torch.cat([samples.scores.gather(1, answers), samples.target.gather(1, answers)], dim=1)
    return Entries(pairs.flatten().numpy(), np.full(len(pairs), 2))


def with_entries(samples: MaskSamples, entries: Entries) -> MaskSamples:
    """The samples of these `entries`, given a few of them as they were."""
    if isinstance(samples, PositiveSamples):
        samples.positives = entries
        return samples
    return MaskSamples(samples.loss, *torch.from_numpy(entries.values).view(-1, 2).split(1, dim=1))


def highest_safe(samples: MaskSamples, alpha: Fraction, delta: float | None) -> float:
    """For a monotone loss. It is -inf, the full mask, if the samples are too few to show anything."""
    # The integers up to the bits of infinity stand for all floats that are not negative, in order.
    size = samples.scores.element_size()
    infinity = int(np.array(np.inf, f"f{size}").view(f"i{size}"))

    def float_at(place: int) -> float:
        return math.copysign(np.array(abs(place), f"i{size}").view(f"f{size}").item(), place)

    def is_safe(place: int) -> bool:
        losses = samples.losses(float_at(place))
        if delta is None:
            return is_within_expectation(losses, alpha)
        return samples.p_value(losses, alpha) <= delta

    return float_at(last_where(is_safe, -infinity, infinity))


def require_monotone(samples: MaskSamples) -> None:
    sample = samples.scores.flatten()[:: 1 + samples.scores.numel() // 100_003].sort().values
    probes = sample[torch.linspace(0, len(sample) - 1, PROBES, device="cpu").long()].unique().tolist()
    losses = [samples.all_losses(threshold) for threshold in (-math.inf, *probes, math.inf)]
    if losses[0].any():
        raise ValueError(
            f"Expected loss(masks, target) to be 0 for a full mask, but got {losses[0].max():.3g}. It must be a loss "
            f"for what a mask leaves out. {OF_FALSE_ONES}"
        )
    for larger, smaller in pairwise(losses):
        if (risen := larger > smaller + 1e-6).any():
            raise ValueError(
                f"Expected loss(masks, target) never to rise as a mask grows, but in sample {risen.argmax()} it goes "
                f"from {smaller[risen][0]:.3g} to {larger[risen][0]:.3g}. {OF_FALSE_ONES}"
            )


def of_drawn_positives(samples: PositiveSamples, alpha: Fraction, generator: torch.Generator | None) -> Tensor:
    """(DRAWS,): each is the split-conformal threshold of one random positive per sample.

    A sample's false-negative rate is the probability of missing a random one of its positives. That of a new sample is
    exchangeable with these. The rank is rounded at random, so that its mean is alpha (n + 1).
    """

    def uniforms(*shape: int) -> Tensor:
        device = "cpu" if generator is None else generator.device
        return torch.rand(shape, generator=generator, device=device, dtype=torch.float32).cpu().double()

    values, counts = samples.positives
    counts = counts[counts > 0]
    starts = counts.cumsum() - counts
    mean_rank = float(alpha * (len(counts) + 1))
    ranks = np.minimum([int(mean_rank), int(mean_rank) + 1], len(counts))
    at_ranks = []
    for draws in row_chunks(DRAWS, 8 * len(counts), torch.device("cpu")) or [slice(None)]:
        places = starts + (uniforms(len(range(DRAWS)[draws]), len(counts)).numpy() * counts).astype(np.int64)
        drawn = np.pad(values[places], ((0, 0), (1, 0)), constant_values=-np.inf)
        at_ranks.append(np.sort(drawn, axis=1)[:, ranks])
    offsets = (torch.arange(DRAWS, device="cpu") + uniforms(1)) / DRAWS
    rounds_up = (mean_rank + offsets).long() - int(mean_rank)
    return torch.from_numpy(np.concatenate(at_ranks)).gather(1, rounds_up[:, None])[:, 0].sort().values


def lowest_certified(samples: MaskSamples, alpha: Fraction, delta: float) -> float | None:
    """Learn then Test. The second search is for scores that are no logits, or that the `GRID` cannot tell apart."""
    part = delta / PARTS_OF_DELTA
    threshold = _search(samples, GRID, alpha, part)
    if threshold is None:
        others, grid = _with_quantile_grid(samples)
        threshold = _search(others, grid, alpha, part / len(GRID))
    return threshold


def _search(samples: MaskSamples, grid: list[float], alpha: Fraction, part: float) -> float | None:
    """Wiens' fallback procedure: each threshold has a `part` of delta, and one that is certified hands its own on."""
    lowest = None
    level = 0.0
    for threshold in grid:
        level += part
        if samples.p_value(samples.losses(threshold), alpha) <= level:
            lowest = threshold
        else:
            level = 0.0
    # The full mask has no part of its own. It is the same as the last one, unless some scores are lower still.
    if level and samples.p_value(samples.losses(-math.inf), alpha) <= level:
        return -math.inf
    return lowest


def _with_quantile_grid(samples: MaskSamples) -> tuple[MaskSamples, list[float]]:
    """Quantiles of some samples' scores, finest at the top; and the other samples, which are independent of them."""
    chooses = torch.arange(len(samples.scores), device="cpu") % CHOOSING_STRIDE == 0
    scores = samples.scores[chooses].numpy()
    scores = scores[~np.isnan(scores)]
    grid = []
    if len(scores):
        grid = np.quantile(scores, 1 - np.linspace(0, 1, len(GRID)) ** 2, method="nearest").tolist()
    return MaskSamples(samples.loss, samples.scores[~chooses], samples.target[~chooses]), grid


def why_none_is_certified(samples: MaskSamples, alpha: Fraction, delta: float) -> str:
    is_binary = samples.loss.is_binary(samples.scores)
    part = delta / PARTS_OF_DELTA
    levels = dict.fromkeys(_with_quantile_grid(samples)[1], part / len(GRID)) | dict.fromkeys(GRID, part)
    needs = []
    means = []
    for threshold, level in levels.items():
        losses = samples.losses(threshold)
        if len(losses):
            means.append(losses.mean())
        if needed := samples_to_certify(losses, alpha, level, is_binary=is_binary):
            needs.append(math.ceil(needed * len(samples.scores) / len(losses)))
    if needs:
        return f"With losses like these it would take about {min(needs)} samples, and there are {len(samples.scores)}."
    lowest = min(means, default=math.nan)
    return (
        f"The lowest loss at any threshold is {lowest:.3g}, so no number of samples would be enough. It needs a "
        "better model."
    )
