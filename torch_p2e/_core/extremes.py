"""Telling masked logits and fill values from a model's usual outputs, so that they do not set a scale for all."""

import torch
from torch import Tensor

from .._random_state import seeded_generator

#: A value is extreme if it is this many times as large as the median of the distinct absolute values.
EXTREME_RATIO = 64
MOST_VALUES_SORTED = 1 << 14
#: In a spread no value up to this is extreme. Otherwise tiny probabilities would make the large ones so.
NEVER_EXTREME = 32


def largest_usual(values: Tensor) -> Tensor:
    """For values (n, ...) on the CPU, the absolute value (...) above which one is extreme.

    Most values may be masked, so equal ones count once. Rounding them first makes `logit - 1e4` one value too.
    """
    if len(values) > MOST_VALUES_SORTED:
        generator = seeded_generator(0)
        values = values[torch.randint(len(values), (MOST_VALUES_SORTED,), generator=generator, device="cpu")]
    sizes = finite_sizes(values).bfloat16().float().sort(dim=0).values
    sizes[1:][sizes[1:] == sizes[:-1]] = torch.nan
    return EXTREME_RATIO * sizes.nanmedian(dim=0).values


def finite_sizes(values: Tensor) -> Tensor:
    """Absolute values, with 0 for NaN and infinity."""
    return values.abs().nan_to_num(0, 0, 0)


def usual_size(values: Tensor, largest: Tensor | None = None) -> Tensor:
    """The mean absolute value over the first axis. An extreme value counts as 0, like an infinite one."""
    if largest is None:
        largest = largest_usual(values)
    sizes = finite_sizes(values)
    return sizes.masked_fill(sizes > largest, 0).mean(dim=0)


def usual_spread(values: Tensor) -> float:
    """The standard deviation of all values that are finite and not extreme, or 0 if there are none."""
    usual = values[values.isfinite()].double()
    if (usual.abs() > NEVER_EXTREME).any():
        usual = usual[usual.abs() <= largest_usual(usual).clamp(min=NEVER_EXTREME)]
    if not len(usual):
        return 0.0
    return float(usual.std(correction=0))
