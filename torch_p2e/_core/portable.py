"""Operations that ONNX lacks, in a form that an exported graph can take there."""

import torch
from torch import Tensor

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
