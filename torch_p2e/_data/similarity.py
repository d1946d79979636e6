"""How similar the values of two tensors are, beyond being equal bit for bit."""

import torch
from torch import Tensor

from .._core.extremes import usual_spread
from .._core.tensors import host_doubles, same_values


def flat_values(tensor: Tensor) -> Tensor:
    return host_doubles(tensor).flatten()


def same(first: Tensor, second: Tensor) -> bool:
    """In any shapes and dtypes."""
    if first.numel() != second.numel():
        return False
    return torch.equal(flat_values(first).nan_to_num(), flat_values(second).nan_to_num())


def alike(first: Tensor, second: Tensor) -> bool:
    """Equal, up to the rounding of other hardware."""
    if first.shape != second.shape:
        return False
    if same_values(first, second):  # the usual case, and much faster
        return True
    tolerance = 0.02 if first.dtype in (torch.float16, torch.bfloat16) else 1e-3
    first = host_doubles(first).nan_to_num()
    second = host_doubles(second).nan_to_num()
    return torch.allclose(second, first, rtol=1e-6, atol=tolerance * usual_spread(first))


def correlation(first: Tensor, second: Tensor) -> float:
    """Over the entries that are finite in both; 0 if either is constant there."""
    pairs = torch.stack([flat_values(first), flat_values(second)])
    pairs = pairs[:, pairs.isfinite().all(dim=0)]
    return float(pairs.corrcoef()[0, 1].nan_to_num()) if pairs.shape[1] > 2 else 0.0


def rank_correlation(first: Tensor, second: Tensor) -> float:
    return correlation(*(flat_values(values).argsort(stable=True).argsort() for values in (first, second)))


def is_rescaled(first: Tensor, second: Tensor) -> bool:
    """Whether the second is another monotone function of the first, in each output."""
    if first.shape != second.shape or not first.numel():
        return False
    first = host_doubles(first)
    second = host_doubles(second)
    columns = zip(*(t.reshape(len(t), -1).T[:16] for t in (first, second)), strict=True)
    related = all(rank_correlation(a, b) > 0.98 and a.std() > 0 for a, b in columns)
    return related and bool((first - second).square().mean() > 0.01 * first.square().mean())


def relative_error(preds: Tensor, target: Tensor) -> float:
    """The root mean squared error, in the targets' standard deviations."""
    y = flat_values(target)
    error = (flat_values(preds) - y).square().nanmean().sqrt()
    return float(error / (y - y.nanmean()).square().nanmean().sqrt())
