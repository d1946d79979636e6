"""Operations that give other results under `vmap`, or none, or are slow, in forms that give those of plain training."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F


def _embedding(input: Tensor, weight: Tensor, padding_idx: int | None = None, **options: Any) -> Tensor:
    """`vmap` joins the members' tables into one, in which only the first member's padding row is kept still."""
    if padding_idx is not None:
        if options.get("max_norm") is not None:  # it shortens rows of the table itself
            F.embedding(input, weight, **options)
        is_padding = torch.arange(len(weight), device=weight.device) == padding_idx % len(weight)
        weight = torch.where(is_padding[:, None], weight.detach(), weight)
    return F.embedding(input, weight, **options)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    kind = input.device.type
    if torch.is_autocast_enabled(kind) and input.dtype != torch.float64:
        return _linear_under_autocast(input, weight, bias, kind)
    if weight.shape[:-1] == (1,) and bias is not None:  # a batched product with one column is slow
        return (input * weight[0]).sum(dim=-1, keepdim=True) + bias
    return F.linear(input, weight, bias)


def _linear_under_autocast(input: Tensor, weight: Tensor, bias: Tensor | None, kind: str) -> Tensor:
    """`vmap` would round the product and then add a bias of full precision."""
    half = torch.get_autocast_dtype(kind)
    with torch.autocast(kind, enabled=False):
        rounded_bias = None if bias is None else bias.to(half).float()
        return F.linear(input.to(half).float(), weight.to(half).float(), rounded_bias).to(half)


def _batch_norm(input: Tensor, *args: Any, **options: Any) -> Tensor:
    """Under autocast, `vmap` would reject inputs of 16 bits beside statistics of 32."""
    if torch.is_autocast_enabled(input.device.type) and input.dtype == torch.get_autocast_dtype(input.device.type):
        return F.batch_norm(input.float(), *args, **options).to(input.dtype)
    return F.batch_norm(input, *args, **options)


OWN_FORMS: dict[Any, Callable[..., Any]] = {
    F.batch_norm: _batch_norm,
    F.embedding: _embedding,
    F.linear: _linear,
    Tensor.data.__get__: Tensor.detach,  # type: ignore[attr-defined]
}
