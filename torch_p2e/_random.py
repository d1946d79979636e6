"""The uniform draws behind randomised sets and smoothed p-values."""

import torch
from torch import Tensor

from ._inputs import Array, Shape, as_tensor, can_inspect, move, one_per_row
from ._rules.merges import ONE


def draw_uniform(shape: Shape, device: torch.device, generator: torch.Generator | None) -> Tensor:
    """Draws from (0, 1], out of torch's global stream unless a generator is given."""
    if generator is None:
        return 1 - torch.rand(shape, device=device, dtype=torch.float32)
    return (1 - torch.rand(shape, device=generator.device, dtype=torch.float32, generator=generator)).to(device)


def threshold_ticks(u: Array | None, rows: int, device: torch.device, generator: torch.Generator | None) -> Tensor:
    """One U per row in fixed point, from 1 to ONE: the caller's, rounded up, or a draw."""
    if u is not None:
        return (_read_uniform(u, rows, device) * ONE).ceil_().long()
    if generator is None:
        return torch.randint(1, ONE + 1, (rows,), device=device)
    return torch.randint(1, ONE + 1, (rows,), device=generator.device, generator=generator).to(device)


def _read_uniform(u: Array, rows: int, device: torch.device) -> Tensor:
    """The caller's own U, one number or one per row, as (rows,)."""
    if isinstance(u, (int, float)):
        if not 0 < u <= 1:
            raise ValueError(f"Expected u in (0, 1], but got {u}.")
        return torch.full((rows,), u, device=device, dtype=torch.float32)
    values = as_tensor(u, "u")
    # An exact 0 passes, because torch.rand returns one now and then.
    if can_inspect(values) and not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"Expected u in (0, 1], but got values from {values.min()} to {values.max()}.")
    values = values.expand(rows) if values.ndim == 0 else one_per_row(values, rows, "u")
    return move(values, device, torch.float32)
