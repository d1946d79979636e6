"""Turning what users pass into plain tensors, or into a clear error."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

#: A tensor, or anything NumPy can read as an array of numbers.
Array: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]


def as_tensor(value: Array, name: str) -> Tensor:
    """`value` as a real tensor that holds no graph."""
    if isinstance(value, (int, float)):  # without NumPy, which `torch.compile` cannot trace here
        return torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None, device="cpu")
    if not isinstance(value, Tensor):
        try:
            # The copy also mends read-only arrays and negative strides, which torch rejects.
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"Expected {name} to be a tensor or an array of numbers, but got {type(value).__name__}."
            ) from error
    tensor: Tensor = value
    if tensor.dtype.is_complex:
        raise TypeError(f"Expected {name} to be real, but got {tensor.dtype}.")
    return tensor.detach() if tensor.requires_grad else tensor


def is_member_list(value: Array) -> bool:
    """Whether `value` is a list or tuple of arrays, one per member, rather than one array."""
    return isinstance(value, (list, tuple)) and (not value or getattr(value[0], "ndim", 0) > 0)


def as_members(value: Array, name: str) -> list[Tensor]:
    """One tensor per member, each with a leading axis of rows."""
    members = [as_tensor(item, name) for item in (value if is_member_list(value) else [value])]
    if not members:
        raise ValueError(f"Expected {name} to hold at least one member, but got an empty list.")
    if any(member.ndim == 0 for member in members):
        raise ValueError(f"Expected {name} to have an axis of rows, but got a scalar. Use .reshape(1).")
    return members


def per_member(value: Array, members: int, name: str) -> list[Tensor]:
    """One tensor for each of `members`, given one for all or one each."""
    given = as_members(value, name)
    if not is_member_list(value):
        return given * members
    if len(given) != members:
        raise ValueError(f"Expected {name} for each of {members} members, but got {len(given)}.")
    return given


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """At least float32; float64 stays float64."""
    return torch.float64 if torch.float64 in dtypes else torch.float32


def as_float(value: Array, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    return tensor.to(working_dtype(tensor.dtype))


def move(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Cast first, since the device may lack the tensor's own dtype."""
    if tensor.dtype != dtype:
        tensor = tensor.to(dtype)
    return tensor if tensor.device == device else tensor.to(device)


def can_inspect(tensor: Tensor) -> bool:
    """Whether values can be read without stalling a device or breaking a traced graph."""
    return not torch.compiler.is_compiling() and tensor.device.type == "cpu"


def as_integers(value: Array, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.is_floating_point() and can_inspect(tensor):
        refuse_rows(tensor.remainder(1) != 0, f"Expected {name} to be whole numbers")
    return tensor.long()


def one_per_row(tensor: Tensor, rows: int, name: str) -> Tensor:
    if tensor.shape != (rows,) and tensor.shape != (rows, 1):
        raise ValueError(f"Expected {name} of shape ({rows},), one per row, but got shape {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 1 else tensor[:, 0]


def refuse_rows(bad: Tensor, expectation: str) -> None:
    """Raise, with their count and the first of them, if any row of `bad` holds a True."""
    if bad.any():
        rows = bad.reshape(bad.shape[0], -1).any(dim=1).nonzero()
        raise ValueError(
            f"{expectation}, but got {len(rows)} row(s) that are not; the first is row {int(rows[0])}. "
            "Fix or drop those rows."
        )


def require_finite(tensor: Tensor, name: str, among: Tensor | None = None) -> None:
    """Refuse NaN and infinity, in the rows marked by `among` or in all of them."""
    if tensor.sum().isfinite():
        return
    bad = ~tensor.isfinite().reshape(tensor.shape[0], -1).all(dim=1)
    refuse_rows(bad if among is None else bad & among, f"Expected {name} to be finite (no NaN or infinity)")


def drop_unit_axes(shape: Sequence[int]) -> Shape:
    return tuple([size for size in shape if size != 1])


def align_candidates(y: Tensor, shape: Shape, name: str) -> tuple[Tensor, Shape]:
    """`y` as (sets, G), for sets of the given shape; and the shape that a result per candidate takes."""
    sets = 1
    for size in shape:
        sets *= size
    if y.ndim == 0:
        return y.expand(sets, 1), shape
    if y.shape[0] == shape[0] and drop_unit_axes(y.shape[1:]) == drop_unit_axes(shape[1:]):
        return y.reshape(sets, 1), shape
    if y.shape[:-1] == shape:
        return y.reshape(sets, y.shape[-1]), tuple(y.shape)
    raise ValueError(
        f"Expected {name} of shape {shape}, or that with a last axis of candidates, but got shape {tuple(y.shape)}."
    )
