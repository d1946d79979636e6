"""From the containers and dtypes of NumPy, data frames and torch to plain tensors."""

import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .device import can_inspect

#: A tensor, or anything NumPy can read as an array of numbers.
Array: TypeAlias = Any

_FLOATS = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
PLAIN_DTYPES = (*_FLOATS, torch.int64, torch.bool, torch.int32, torch.int16, torch.int8, torch.uint8)

ENCODING = (
    "Encode labels as the index of their column of preds, and strata as any integers, by one fixed list: "
    "pandas.Index(names).get_indexer(values). Codes that are computed for each batch separately do not agree. "
    "ConformalEnsemble and cross_conformal also take that list as classes=."
)


def as_tensor(value: Array, name: str) -> Tensor:
    """`value` as a dense, real tensor that holds no graph. None, pandas.NA and masked entries become NaN."""
    tensor = value if isinstance(value, Tensor) else _from_container(value, name)
    if tensor.dtype not in PLAIN_DTYPES or tensor.layout != torch.strided or tensor.is_nested:
        tensor = _plain(tensor, name)
    return tensor.detach() if tensor.requires_grad else tensor


def is_foreign_array(value: object) -> bool:
    if isinstance(value, Tensor):
        return False
    is_frame = hasattr(value, "__array__") and column_names(value) is not None
    return is_frame or isinstance(value, np.ndarray) or hasattr(value, "to_numpy") or hasattr(value, "toarray")


def _from_container(value: Array, name: str) -> Tensor:
    if isinstance(value, (int, float)):  # without NumPy, which `torch.compile` cannot trace here
        return torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None, device="cpu")
    try:
        if isinstance(value, (list, tuple)) and value and isinstance(value[0], Tensor | np.ma.MaskedArray):
            return torch.stack([as_tensor(item, name) for item in value])
        array = _numbers_in(_for_numpy(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"Expected {name} to be a tensor or an array of numbers, but got a {type(value).__name__} that is "
            f"neither: {error}"
        ) from error
    if array.dtype.kind not in "biufc":
        text = next((item for item in array.flat if isinstance(item, str | bytes)), None)
        found = type(value).__name__ + (f" of {array.dtype}" if array.ndim else "")
        found = f"{found}." if text is None else f"text, such as {str(text)!r}. {ENCODING}"
        raise TypeError(f"Expected {name} to be a tensor or an array of numbers, but got {found}")
    native = np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
    return torch.from_numpy(array.astype(native, copy=False))


def _for_numpy(value: Array) -> Array:
    if hasattr(value, "toarray"):
        return value.toarray()
    return value.to_numpy() if hasattr(value, "to_numpy") and not hasattr(value, "__array__") else value


def _numbers_in(value: Array) -> NDArray[Any]:
    # The copy also fixes read-only arrays and negative strides, which torch rejects.
    array = np.array(value, order="C")
    if np.ma.is_masked(value) and array.dtype.kind in "biufO":
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype != object or array.ndim == 0:
        return array
    items = [np.nan if item is None or type(item).__name__ == "NAType" else item for item in array.flat]
    if not all(isinstance(item, numbers.Number | np.bool_) for item in items):
        return array
    plain = np.array(items).reshape(array.shape)
    return plain.astype(np.float64) if plain.dtype == object else plain  # decimals and fractions


def _plain(tensor: Tensor, name: str) -> Tensor:
    if tensor.dtype.is_complex:
        raise TypeError(f"Expected {name} to be real, but got {tensor.dtype}.")
    if tensor.is_nested:
        raise TypeError(
            f"Expected {name} to be a dense tensor, but got a nested one. Pad it, with NaN or for labels with "
            "ignore_index, and pass pool_outputs=True."
        )
    if tensor.is_quantized:
        return tensor.dequantize()
    tensor = tensor.to_dense()
    if tensor.dtype in PLAIN_DTYPES:
        return tensor
    if tensor.is_floating_point():
        return tensor.float()
    signed = tensor.long()
    # Strata are only told apart, so hashes may wrap around.
    return tensor.double() if "strata" not in name and can_inspect(signed) and (signed < 0).any() else signed


def column_names(frame: object) -> list[Any] | None:
    """Those of a data frame of any library. Arrow's `columns` are the values."""
    names = getattr(frame, "column_names", None) if hasattr(frame, "column_names") else getattr(frame, "columns", None)
    return list(names) if isinstance(names, Iterable) else None


def differently_ordered(first: Array, second: Array) -> str | None:
    """The axis, if any, on which two data frames or series have the same labels in another order."""
    one = getattr(first, "index", None)
    other = getattr(second, "index", None)
    if one is not None and other is not None and hasattr(one, "equals") and hasattr(other, "equals"):
        same_labels = len(one) == len(other) and one.is_unique and other.is_unique and one.isin(other).all()
        if same_labels and not one.equals(other):
            return "index"
    names = column_names(first)
    others = column_names(second)
    if names and others and names != others and len(names) == len(set(names)) and set(names) == set(others):
        return "columns"
    return None
