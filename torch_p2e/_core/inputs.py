"""Checking the shapes and values that users pass, with a clear error or warning."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._warnings import InputWarning, warn
from .arrays import ENCODING, Array, as_tensor, differently_ordered, is_foreign_array
from .device import can_inspect, fixed_point_u, move
from .options import as_number

Shape: TypeAlias = tuple[int, ...]

FIX_OR_DROP = "Fix or drop those samples."


def is_member_list(value: Array) -> bool:
    """Whether `value` is a list or tuple of arrays, one per member, rather than one array."""
    if not isinstance(value, (list, tuple)) or not value:
        return isinstance(value, (list, tuple))
    return bool(value[0].ndim > 0) if hasattr(value[0], "ndim") else is_foreign_array(value[0])


def as_members(value: Array, name: str) -> list[Tensor]:
    """One tensor per member, each with a leading axis of samples."""
    members = []
    for item in value if is_member_list(value) else [value]:
        members.append(member := as_tensor(item, name))
        if member.ndim == 0:
            raise ValueError(f"Expected {name} to have an axis of samples, but got a scalar. Use .reshape(1).")
    if not members:
        raise ValueError(f"Expected {name} to hold at least one member, but got an empty list.")
    return members


def require_member_count(members: list[Tensor], calibrated: int) -> None:
    if len(members) != calibrated:
        raise ValueError(
            f"Expected preds of {calibrated} member(s), as in calibration, but got {len(members)}. "
            "A tensor is one member; pass several as a list."
        )


def require_same_device(preds: Tensor, scores: Tensor) -> None:
    if preds.device != scores.device:
        raise ValueError(
            f"Expected preds on {scores.device}, where the calibration is, but got them on {preds.device}. "
            "Move the module with .to(device)."
        )


def per_member(value: Array, members: int, name: str) -> list[Tensor]:
    """One tensor for each of `members`, given one for all or one each."""
    given = as_members(value, name)
    if not is_member_list(value):
        return given * members
    if len(given) != members:
        raise ValueError(f"Expected {name} for each of {members} members, but got {len(given)}.")
    return given


def warn_of_other_orders(preds: Array, called: str = "preds", **others: Array) -> None:
    members = preds if is_member_list(preds) else [preds]
    if all(isinstance(member, Tensor) for member in members):
        return
    for name, other in ({"another member": members[0]} | others).items():
        for member, partner in zip(members, other if is_member_list(other) else [other] * len(members), strict=False):
            if axis := differently_ordered(member, partner):
                warn(
                    f"{called} and {name} have the same {axis} labels in another order, and are paired by position. "
                    f"To pair them by label, put them in one order, as pandas' .reindex({axis}=...) does; to confirm "
                    "the positions, pass .to_numpy().",
                    InputWarning,
                )
                return


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """At least float32; float64 stays float64."""
    return torch.float64 if torch.float64 in dtypes else torch.float32


def as_float(value: Array, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    return tensor.to(precision_needed(tensor))


def precision_needed(tensor: Tensor) -> torch.dtype:
    """float64 for integers that float32 would round, such as time stamps."""
    whole = not tensor.is_floating_point() and can_inspect(tensor)
    return torch.float64 if whole and (tensor.long().abs() > 1 << 24).any() else working_dtype(tensor.dtype)


def as_integers(value: Array, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.is_floating_point() and can_inspect(tensor):
        broken = torch.atleast_1d(tensor.remainder(1) != 0)
        reject_samples(broken, f"Expected {name} to be integers", ENCODING)
    return tensor.long()


def one_per_sample(tensor: Tensor, rows: int, name: str) -> Tensor:
    if tensor.shape != (rows,) and tensor.shape != (rows, 1):
        raise ValueError(f"Expected {name} of shape ({rows},), one per sample, but got shape {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 1 else tensor[:, 0]


def read_uniform(u: Array, rows: int, device: torch.device) -> Tensor:
    """The caller's own U, one number or one per sample, as (rows,)."""
    if isinstance(u, (int, float)):
        if not 0 < u <= 1:
            raise ValueError(f"Expected u in (0, 1], but got {u}.")
        return torch.full((rows,), u, device=device, dtype=torch.float32)
    values = as_tensor(u, "u")
    # An exact 0 passes, because torch.rand returns one now and then.
    if can_inspect(values) and not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"Expected u in (0, 1], but got values from {values.min()} to {values.max()}.")
    values = values.expand(rows) if values.ndim == 0 else one_per_sample(values, rows, "u")
    return move(values, device, torch.float32)


class DrawnU(NamedTuple):
    """In place of a caller's `u`: the draws that have chosen the members, in fixed point and on the device."""

    values: Tensor


def read_fixed_u(u: Array | None, rows: int, device: torch.device, generator: torch.Generator | None) -> Tensor:
    """Each sample's U in fixed point: the caller's, or a draw."""
    if isinstance(u, DrawnU):
        return u.values
    return fixed_point_u(None if u is None else read_uniform(u, rows, device), rows, device, generator)


def read_rounding(rounding: float) -> float:
    if not 0 <= (value := as_number(rounding, "rounding")) < 1:
        raise ValueError(f"Expected rounding to be a relative error from 0 to under 1, but got {rounding}.")
    return value


def require_generator(generator: object) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"Expected generator to be a torch.Generator, but got {type(generator).__name__}. Make one with "
            "torch.Generator().manual_seed(seed), once, and pass the same one to every call."
        )


def reject_samples(bad: Tensor, expectation: str, advice: str = FIX_OR_DROP) -> None:
    """Raise, with their count and the first of them, if any sample of `bad` holds a True."""
    if bad.any():
        rows = bad.reshape(bad.shape[0], -1).any(dim=1).nonzero()
        raise ValueError(
            f"{expectation}, but got {len(rows)} sample(s) that are not; the first is sample {int(rows[0])}. {advice}"
        )


def require_finite(tensor: Tensor, name: str, skipped: Tensor | None = None, advice: str = FIX_OR_DROP) -> None:
    """Reject NaN and infinity, except where `skipped`, which broadcasts to the tensor, is set."""
    if not tensor.sum().isfinite():
        bad = ~tensor.isfinite() if skipped is None else ~(tensor.isfinite() | skipped)
        reject_samples(bad, f"Expected {name} to be finite (no NaN or infinity)", advice)


def drop_unit_axes(shape: Sequence[int]) -> Shape:
    return tuple([size for size in shape if size != 1])


def fits_shape(found: Shape, expected: Shape) -> bool:
    """Whether they have as many samples, and the same further axes except for those of size 1."""
    return found[:1] == expected[:1] and drop_unit_axes(found[1:]) == drop_unit_axes(expected[1:])


def places_at(index: Any, shape: Shape, device: torch.device) -> Tensor:
    """The flat places that an index selects in a batch of this shape. An integer selects a batch of one sample."""
    if is_foreign_array(index):
        index = as_tensor(index, "the index").to(device)
    places = torch.arange(math.prod(shape), device=device).view(shape)[index]
    if isinstance(index, Integral) or getattr(index, "ndim", None) == 0 or places.ndim == 0:
        return places[None]
    return places


def align_candidates(y: Tensor, shape: Shape, name: str) -> tuple[Tensor, Shape]:
    """`y` as (sets, G), for sets of the given shape; and the shape that a result per candidate takes."""
    sets = math.prod(shape)
    if y.ndim == 0:
        return y.expand(sets, 1), shape
    if fits_shape(y.shape, shape):
        return y.reshape(sets, 1), shape
    if y.shape[:-1] == shape:
        return y.reshape(sets, y.shape[-1]), tuple(y.shape)
    raise ValueError(
        f"Expected {name} of shape {shape}, or that with a last axis of candidates, but got shape {tuple(y.shape)}."
    )
