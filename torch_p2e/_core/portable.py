"""Operations that ONNX lacks, in a form that an exported graph can take there."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .device import is_exported


def stable_sort(values: Tensor, dim: int, *, descending: bool = False) -> tuple[Tensor, Tensor]:
    if not is_exported():
        return values.sort(dim=dim, descending=descending, stable=True)
    ranked, order = values.sort(dim=dim, descending=descending)
    # Number the runs of equal values, and sort again by run and by place.
    size = values.shape[dim]
    before = torch.cat([ranked.narrow(dim, 0, 1), ranked.narrow(dim, 0, size - 1)], dim=dim)
    runs = (ranked != before).long().cumsum(dim) * size
    return ranked, (runs + order).sort(dim=dim).values - runs


def next_float(values: Tensor) -> Tensor:
    """The next larger one. ONNX has no such operator, so there it may be the one after."""
    if is_exported():
        return values + (values.abs() * torch.finfo(values.dtype).eps).nan_to_num(0, 0)
    return torch.nextafter(values, values.new_full((), torch.inf))


def with_one_valley(values: Tensor) -> Tensor:
    """The larger of the running minima from either end of the last axis. ONNX has no `cummin`, so they double."""
    from_left = values
    from_right = values
    for bit in range((int(values.shape[-1]) - 1).bit_length()):
        places = 1 << bit
        from_left = from_left.minimum(pad(from_left[..., :-places], (places, 0), value=torch.inf))
        from_right = from_right.minimum(pad(from_right[..., places:], (0, places), value=torch.inf))
    return from_left.maximum(from_right)
