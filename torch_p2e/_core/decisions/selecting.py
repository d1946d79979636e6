"""From candidates' ranks among the nulls to e-values, and from those to a selection. docs/decisions.md has the rule.

Why it holds, for independent samples from one population. Move a null candidate j in among a member's calibration
samples, and work v out again as if j had passed. That v treats the N samples alike, and it is the real v whenever j
does pass. At most v of the N samples are nulls of rank v or better, so j is null and passes with a probability of at
most v / N. Its e-value, N / v, therefore has a mean of at most 1 on the nulls. So has the mean over members, however
they depend.

With the weights in falling order, the sums of the t-th and of the next differ by t (w_t - w_(t+1)), which bounds the
probability that U selects exactly t. So 1{i is selected} / (number selected) has a mean over U of at most
w_i = fdr e_i / m, and the sum of that over the nulls has a mean of at most fdr.
"""

from fractions import Fraction

import torch
from torch import Tensor

#: The fixed-point 1 of the weights. Integer sums are exact, and the same on every device.
WHOLE = 1 << 38
#: What float32 may have rounded away from an e-value that sits exactly at its threshold.
SLACK = 1 + 2.0**-21


def ranks_among(nulls: Tensor, scores: Tensor) -> Tensor:
    """1 + how many of the sorted nulls score at least as high."""
    return nulls.shape[0] + 1 - torch.searchsorted(nulls, scores.contiguous())


def last_good_rank(ranks: Tensor, total: int, level: Fraction) -> Tensor:
    """The largest v with v m <= level * total * (how many ranks are at most v), or 0."""
    most = int(level * total)
    counts = ranks.new_zeros(most + 2).index_add_(0, ranks.clamp(max=most + 1), torch.ones_like(ranks))
    v = torch.arange(most + 1, device=ranks.device)
    reached = counts[:-1].cumsum(dim=0)
    return (v * (v * (ranks.shape[0] * level.denominator) <= reached * (level.numerator * total))).amax()


def e_values_of(ranks: Tensor, total: int, level: Fraction) -> Tensor:
    v = last_good_rank(ranks, total, level).clamp(min=1)
    return (ranks <= v) * (total / v.float())


def pick_probabilities(e: Tensor, fdr: Fraction) -> Tensor:
    """In units of 1 / WHOLE: each candidate's sum over j of min(w, w_j), where w = fdr e / m. It may be above 1."""
    count = e.shape[0]
    weights = ((e * (float(fdr) * SLACK) / max(1, count)).clamp(max=1) * WHOLE).long()
    rising, order = weights.sort()
    sums = rising.cumsum(dim=0) + rising * torch.arange(count - 1, -1, -1, device=e.device)
    return sums.scatter(0, order, sums)


def select_with_a_draw(e: Tensor, fdr: Fraction, u: Tensor) -> Tensor:
    return pick_probabilities(e, fdr) >= (u * WHOLE).long().clamp(min=1)


def select_by_e_bh(e: Tensor, fdr: Fraction) -> Tensor:
    """The t largest, for the largest t at which they are all at least m / (fdr t) (Wang and Ramdas, 2022)."""
    count = e.shape[0]
    rising = e.sort().values
    passes = rising * torch.arange(count, 0, -1, device=e.device) * (float(fdr) * SLACK) >= count
    if not count:
        return passes
    return (e >= torch.where(passes, rising, rising[-1]).amin()) & passes.any()


def means_over_u(probabilities: Tensor, is_sought: Tensor) -> dict[str, Tensor]:
    """The t most likely candidates are selected, with the probability by which the t-th exceeds the next."""
    falling, order = probabilities.sort(descending=True)
    of_exactly = -falling.diff(append=falling.new_zeros(1))
    false_fractions = (~is_sought[order]).cumsum(dim=0) / torch.arange(1, len(order) + 1, device="cpu")
    return {
        "false_discovery_share": (of_exactly * false_fractions).sum(),
        "power": probabilities[is_sought].sum() / is_sought.sum(),
    }
