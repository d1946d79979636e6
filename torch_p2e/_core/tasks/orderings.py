"""Keys that rise with a built-in classification score, and keep its order where the score itself would round.

A set depends on the order of scores alone. For a confident model, 1 - p is 1 in float32 for most classes, and 0 for the
top one. Keys are built from logarithms, which tell those apart, and are halved so that no gap between two float32
logits overflows. Only operations that round alike at every place in a batch are used, so equal rows tie.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...scores import APS, LAC, RAPS, SAPS, ClassificationScore, Ordinal, PrevalenceAdjusted
from ..device import can_leave_torch
from ..portable import stable_sort, with_one_valley

#: The key of a class with a probability of 0. It is the same in float64, so that such classes tie across dtypes.
LARGEST = torch.finfo(torch.float32).max
LOG_2 = math.log(2)


class Ordering(ABC):
    @abstractmethod
    def keys(self, outputs: Tensor, noise: Tensor | None) -> Tensor:
        """(..., C), from logits or probabilities. A row of logits that has no softmax gives NaN."""

    def keys_at(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """For outputs (R, C), the keys without noise of the labels (R, 1)."""
        return self.keys(outputs, None).gather(1, labels)

    @abstractmethod
    def scores(self, keys: Tensor) -> Tensor:
        """The scores that these keys stand for."""


class ByProbability(Ordering):
    """Its keys fall as the class's own probability p rises."""

    @abstractmethod
    def surprisals(self, keys: Tensor) -> Tensor:
        """-log p."""

    @abstractmethod
    def keys_of(self, surprisals: Tensor) -> Tensor: ...


class LACOfProbabilities(ByProbability):
    def surprisals(self, keys: Tensor) -> Tensor:
        return -(-keys).clamp(min=0).log()

    def keys_of(self, surprisals: Tensor) -> Tensor:
        return -(-surprisals).exp()

    def keys(self, outputs: Tensor, noise: Tensor | None) -> Tensor:
        return -outputs

    def scores(self, keys: Tensor) -> Tensor:
        return 1 + keys


class LACOfLogits(ByProbability):
    """Half of -log p, or where p > 1/2, of log(4 (1 - p))."""

    def surprisals(self, keys: Tensor) -> Tensor:
        return torch.where(keys < LOG_2 / 2, -(-(2 * keys).exp() / 4).log1p(), 2 * keys)

    def keys_of(self, surprisals: Tensor) -> Tensor:
        return torch.where(surprisals < LOG_2, (-4 * (-surprisals).expm1()).clamp(min=0).log(), surprisals) / 2

    def keys(self, outputs: Tensor, noise: Tensor | None) -> Tensor:
        logits = outputs.flatten(0, -2)
        keys = logits.log_softmax(dim=1).mul_(-0.5)
        can_read_values = can_leave_torch(logits) and logits.numel() > 0
        least = keys.amin(dim=1, keepdim=True)
        if not (can_read_values and keys.max() <= LARGEST):  # a gap has overflowed, or a class is ruled out
            gaps = torch.add(logits.amax(dim=1, keepdim=True) / 2, logits, alpha=-0.5)
            keys = torch.where(keys == torch.inf, gaps, keys).clamp_(max=LARGEST)
        sure = least < LOG_2 / 2
        if can_read_values and not sure.all():
            rows = sure.nonzero()[:, 0]
            first, key = self._of_top(logits.index_select(0, rows), least.index_select(0, rows))
            keys[rows[:, None], first] = key
        else:
            first, key = self._of_top(logits, least)
            keys.scatter_(1, first, torch.where(sure, key, least))
        return keys.view_as(outputs)

    def keys_at(self, outputs: Tensor, labels: Tensor) -> Tensor:
        keys = outputs.log_softmax(dim=1).gather(1, labels).mul_(-0.5)
        if not (keys <= LARGEST).all():
            return super().keys_at(outputs, labels)
        sure = (keys < LOG_2 / 2).nonzero()[:, 0]
        if len(sure):
            keys[sure] = self._of_top(outputs.index_select(0, sure), keys[sure])[1]
        return keys

    @staticmethod
    def _of_top(logits: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        """The top class, and its key from the other classes' mass."""
        top, first = logits.max(dim=1, keepdim=True)
        others = logits.scatter(1, first, -torch.inf)
        second, log_fraction = (values.amax(dim=1, keepdim=True) / 2 for values in (others, others.log_softmax(dim=1)))
        key = (second - top / 2) - (log_fraction + least) + LOG_2
        return first, torch.where(second == -torch.inf, -LARGEST, key).clamp(-LARGEST, LOG_2 / 2)

    def scores(self, keys: Tensor) -> Tensor:
        return torch.where(keys < LOG_2 / 2, (2 * keys).exp() / 4, -(-2 * keys).expm1())


@dataclass(frozen=True)
class WithOneValley(Ordering):
    """For `Ordinal`. The largest probability has the lowest key."""

    inner: ByProbability

    def keys(self, outputs: Tensor, noise: Tensor | None) -> Tensor:
        return with_one_valley(self.inner.keys(outputs, None))

    def scores(self, keys: Tensor) -> Tensor:
        return self.inner.scores(keys) - 1


@dataclass(frozen=True)
class Ranked(Ordering):
    """For a score of the form 1 - tail + spacing * max(0, rank - free_ranks), where the tail can be tiny.

    Such scores crowd just under the points 1 + spacing * j. The key is j less a fraction, which falls slowly, as
    1 / log log of the distance to that point, and so has room for every tail.
    """

    of_logits: bool
    spacing: float = 1.0
    free_ranks: float = math.inf
    tail_of_top: bool = False  # all classes share the top one's tail

    def keys(self, outputs: Tensor, noise: Tensor | None) -> Tensor:
        ranked, order = stable_sort(outputs, -1, descending=True)
        keys = self.keys_of_terms(self._terms(ranked, is_noisy=noise is not None), noise)
        return torch.empty_like(ranked).scatter(-1, order, keys)

    def terms_at(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """For outputs (R, C) and labels (R, 1), the few numbers (R, any) that give their keys at any noise."""
        ranked, order = stable_sort(outputs, -1, descending=True)
        places = (order == labels).int().argmax(dim=1, keepdim=True)
        terms = self._terms(ranked, is_noisy=True)
        return torch.cat([term.expand_as(ranked).gather(1, places) for term in terms], dim=1)

    def _terms(self, ranked: Tensor, *, is_noisy: bool) -> list[Tensor]:
        """The rank of each class, and then the terms of its tail."""
        if self.of_logits:
            terms = _terms_of_logits(ranked, is_noisy and not self.tail_of_top)
        else:
            terms = [_shifted(_suffix_sums(ranked, None), 1), ranked]
        if self.tail_of_top:
            terms = [term[..., :1] for term in terms]
        return [torch.arange(1, ranked.shape[-1] + 1, device=ranked.device, dtype=ranked.dtype), *terms]

    def keys_of_terms(self, terms: Sequence[Tensor], noise: Tensor | None) -> Tensor:
        """The tail is the mass of the less likely classes, plus 1 - noise of the class's own."""
        rank, *of_tail = terms
        label_fraction = 0 if noise is None or self.tail_of_top else 1 - noise
        if self.of_logits:
            gap, total, less_likely = of_tail
            depth = gap + (total / (label_fraction + less_likely)).log() / 2  # half of -log of the tail
            return self._of_ranked((-2 * depth).exp(), depth, rank, noise)
        less_likely, label_mass = of_tail
        tail = less_likely + label_fraction * label_mass
        return self._of_ranked(tail, tail.log() / -2, rank, noise)

    def with_noise(self) -> "Ranked":
        return NoisySAPS(**vars(self)) if self.tail_of_top else self

    def _of_ranked(self, tail: Tensor, depth: Tensor, rank: Tensor, noise: Tensor | None) -> Tensor:
        spaces = (tail / self.spacing).floor()
        depth = torch.where(spaces == 0, depth, (tail - spaces * self.spacing).clamp(min=0).log() / -2)
        fraction = 1 / (1 + (1 + (depth + math.log(self.spacing) / 2).clamp(min=0)).log())
        return ((rank - min(self.free_ranks, LARGEST)).clamp(min=0) - spaces) - fraction

    def scores(self, keys: Tensor) -> Tensor:
        whole = keys.ceil()
        return 1 + self.spacing * (whole - (-2 * (1 / (whole - keys).abs() - 1).expm1()).exp())


class NoisySAPS(Ranked):
    """Noise spreads the scores out, so they are their own keys. Only the ranks need the logits."""

    def _of_ranked(self, tail: Tensor, depth: Tensor, rank: Tensor, noise: Tensor | None) -> Tensor:
        assert noise is not None
        return torch.where(rank == 1, noise * (1 - tail), (1 - tail) + self.spacing * (rank - 2 + noise))

    def scores(self, keys: Tensor) -> Tensor:
        return keys


def _terms_of_logits(ranked: Tensor, is_noisy: bool) -> list[Tensor]:
    """Half of an anchor's gap to the top logit; all mass, in units of the top's; and the tail, in the anchor's."""
    half = ranked / 2
    following = _shifted(half, 1, -torch.inf)
    ratios = torch.where(following == -torch.inf, 0, (2 * (following - half)).exp())
    mass = _suffix_sums(torch.ones_like(half), ratios)  # from each class on, in units of its own probability
    if is_noisy:
        anchor = half
        less_likely = ratios * _shifted(mass, 1)
    else:
        anchor = following
        less_likely = _shifted(mass, 1, 1)
    top = half[..., :1]
    return [(top - anchor) + (top - top), mass[..., :1], less_likely]


def _shifted(values: Tensor, places: int, fill: float = 0) -> Tensor:
    return pad(values[..., places:], (0, places), value=fill)


def _suffix_sums(values: Tensor, ratios: Tensor | None) -> Tensor:
    """s_i = values_i + ratios_i * s_(i + 1), by doubling. Unlike a float `cumsum`, it is the same on every device."""
    for places in (1 << bit for bit in range((int(values.shape[-1]) - 1).bit_length())):
        if ratios is None:
            values = values + _shifted(values, places)
        else:
            values = values + ratios * _shifted(values, places)
            ratios = ratios * _shifted(ratios, places)
    return values


def ordering_for(score: ClassificationScore, of_logits: bool) -> Ordering | None:
    """None for a score of the user's own, which a subclass is too: it may compute anything."""
    by_probability = LACOfLogits() if of_logits else LACOfProbabilities()
    if type(score) in (LAC, PrevalenceAdjusted):
        return by_probability
    if type(score) is Ordinal:
        return WithOneValley(by_probability)
    if type(score) is RAPS and score.penalty:
        return Ranked(of_logits, score.penalty, score.k_reg) if float(score.k_reg).is_integer() else None
    if type(score) is SAPS:
        ordering = Ranked(of_logits, score.weight, 1, True)
        return ordering.with_noise() if score.randomized else ordering
    return Ranked(of_logits) if type(score) in (APS, RAPS) else None
