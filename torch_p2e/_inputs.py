"""Turning what users pass into plain tensors, or into a clear error or warning."""

import math
import warnings
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, SupportsFloat, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ._device import can_inspect, move

#: A tensor, or anything NumPy can read as an array of numbers.
Array: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]


class ConformalWarning(UserWarning):
    """The sets may be uninformative, or an assumption behind their guarantee looks doubtful."""


def warn(message: str) -> None:
    warnings.warn(message, ConformalWarning, stacklevel=3)


def exact_alpha(alpha: SupportsFloat) -> Fraction:
    """The number that was meant by `alpha`: both 0.1 and 1 - 0.9 give 1/10. In floats, 0.07 * 100 is not 7."""
    if isinstance(alpha, bool) or not isinstance(alpha, SupportsFloat):
        raise TypeError(f"Expected alpha to be a number such as 0.1, but got {alpha!r}.")
    value = float(alpha)
    if not 0 < value < 1:
        raise ValueError(f"Expected alpha strictly between 0 and 1 (0.1 asks for 90% coverage), but got {value}.")
    if isinstance(alpha, Fraction):
        return alpha
    simple = Fraction(value).limit_denominator(10**6)
    if 0 < simple < 1 and abs(simple - value) < 1e-15:
        return simple
    if float(np.float32(value)) == value:  # it went through float32, whose errors are larger
        short = Fraction(f"{value:.4f}")
        return short if 0 < short < 1 and abs(short - value) < 1e-7 else Fraction(str(np.float32(value)))
    return Fraction(str(value))


def as_tensor(value: Array, name: str) -> Tensor:
    """`value` as a real tensor that holds no graph."""
    if not isinstance(value, Tensor):
        if isinstance(value, (int, float)):  # without NumPy, which `torch.compile` cannot trace here
            return torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None, device="cpu")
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
    members = []
    for item in value if is_member_list(value) else [value]:
        members.append(member := as_tensor(item, name))
        if member.ndim == 0:
            raise ValueError(f"Expected {name} to have an axis of rows, but got a scalar. Use .reshape(1).")
    if not members:
        raise ValueError(f"Expected {name} to hold at least one member, but got an empty list.")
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


def as_integers(value: Array, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.is_floating_point() and can_inspect(tensor):
        refuse_rows(tensor.remainder(1) != 0, f"Expected {name} to be whole numbers")
    return tensor.long()


def one_per_row(tensor: Tensor, rows: int, name: str) -> Tensor:
    if tensor.shape != (rows,) and tensor.shape != (rows, 1):
        raise ValueError(f"Expected {name} of shape ({rows},), one per row, but got shape {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 1 else tensor[:, 0]


def read_uniform(u: Array, rows: int, device: torch.device) -> Tensor:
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


def as_labels(labels: Tensor, classes: int, name: str) -> Tensor:
    labels = as_integers(labels, name)
    if can_inspect(labels):
        outside = torch.atleast_1d((labels < 0) | (labels >= classes))
        refuse_rows(outside, f"Expected {name} to be class indices from 0 to {classes - 1}")
    return labels


def drop_unit_axes(shape: Sequence[int]) -> Shape:
    return tuple([size for size in shape if size != 1])


def align_candidates(y: Tensor, shape: Shape, name: str) -> tuple[Tensor, Shape]:
    """`y` as (sets, G), for sets of the given shape; and the shape that a result per candidate takes."""
    sets = math.prod(shape)
    if y.ndim == 0:
        return y.expand(sets, 1), shape
    if y.shape[0] == shape[0] and drop_unit_axes(y.shape[1:]) == drop_unit_axes(shape[1:]):
        return y.reshape(sets, 1), shape
    if y.shape[:-1] == shape:
        return y.reshape(sets, y.shape[-1]), tuple(y.shape)
    raise ValueError(
        f"Expected {name} of shape {shape}, or that with a last axis of candidates, but got shape {tuple(y.shape)}."
    )
