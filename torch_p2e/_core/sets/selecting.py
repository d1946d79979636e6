"""A weighted quantile of several sorted runs, by halving one of them at a time."""

from collections.abc import Callable

import torch
from torch import Tensor


def select_by_weight(
    values_at: Callable[[Tensor], Tensor], sizes: Tensor, weights: Tensor, wanted: Tensor, longest: int
) -> Tensor:
    """The smallest value at which the weight up to it reaches `wanted`, (G, R).

    `sizes` and the `weights` of one value are (K, 1, R or 1). `values_at` takes a place in each run, (K, G, R).
    Equal values are ordered by their run. The number of a run's values that come before the answer is from `low` to
    `high`. The values before the middles and the lowest middle weigh at least as much as all up to that middle. If
    they weigh too little, that middle comes before the answer. Otherwise the highest open middle does not.
    """
    runs = len(sizes)
    high = sizes.expand(runs, *wanted.shape)
    low = torch.zeros_like(high)
    weights = weights.expand_as(high)
    run = torch.arange(runs, device=sizes.device)[:, None, None]
    for _ in range(runs * longest.bit_length()):
        middle = (low + high) >> 1
        values = values_at(middle).masked_fill_(middle == sizes, torch.inf)
        lowest = values.min(dim=0, keepdim=True).indices
        highest = runs - 1 - values.masked_fill_(low == high, -torch.inf).flip(0).max(dim=0).indices
        is_short = (middle * weights).sum(dim=0) + weights.gather(0, lowest) < wanted
        low = torch.where((run == lowest) & is_short, middle + 1, low)
        high = torch.where((run == highest) & ~is_short, middle, high)
    return values_at(low).masked_fill_(low >= sizes, torch.inf).amin(dim=0)
