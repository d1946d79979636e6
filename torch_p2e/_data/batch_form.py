"""The form of a calibration batch: its containers, shapes and dtypes as JSON, and none of its values.

It gives a synthetic batch on which to compare models, and says what to convert a served array to.
"""

import math
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._core.arrays import as_tensor, is_foreign_array
from .._core.tensors import is_plain, name_of_dtype
from .few_samples import MOST_DEPTH, is_text
from .formats.batch_format import as_input, floating_dtype_of
from .parts import Path, parts_of

MOST_PARTS = 256
#: Its multiples spread evenly over the unit interval.
GOLDEN = (math.sqrt(5) - 1) / 2

Form: TypeAlias = dict[str, Any]


def form_of(batch: Any, depth: int = MOST_DEPTH) -> Form:
    if is_plain(batch):
        return _form_of_values(batch, "tensor")
    if isinstance(batch, np.ndarray) and batch.dtype.kind in "bif":
        return _form_of_values(as_tensor(batch, "the batch"), "array")
    if is_foreign_array(batch):
        with suppress(TypeError):  # it holds text
            return {"kind": "frame", "values": _form_of_values(as_tensor(batch, "the batch"), "array")}
        return {"kind": "frame"}
    if is_text(batch):
        return {"kind": "text", "count": len(batch)}
    parts = parts_of(batch)
    if not depth or not 0 < len(parts) <= MOST_PARTS:
        return {"kind": "other"}
    kind = "object"
    if isinstance(batch, list | tuple):
        kind = "list" if isinstance(batch, list) else "tuple"
    elif type(batch) is dict:
        kind = "dict"
    return {"kind": kind, "parts": [[part.path[0], form_of(part.value, depth - 1)] for part in parts]}


def _form_of_values(values: Tensor, kind: str) -> Form:
    form: Form = {"kind": kind, "shape": list(values.shape), "dtype": name_of_dtype(values.dtype)}
    if values.is_floating_point():
        form["has_nan"] = bool(values.isnan().any())
    elif values.numel() and not values.is_complex():
        # An index that is out of range is fatal on an accelerator. So 1 is used only where some sample has reached it.
        has_reached_one = (values.cpu().long() > 0).reshape(*values.shape[:1], -1).any(dim=0)
        form["ones"] = int(has_reached_one.cumprod(dim=0).sum())
    return form


class _Parts(dict[Any, Any]):
    """It stands in for an object or a mapping of the user's, whose class is not stored."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def to(self, *args: Any, **kwargs: Any) -> "_Parts":
        return _Parts({k: part.to(*args, **kwargs) if isinstance(part, Tensor) else part for k, part in self.items()})


def synthetic_batch(form: Form) -> Any:
    """The same batch in every process and release. A part that cannot be made up is None."""
    kind = form["kind"]
    if kind == "tensor":
        return _synthetic_values(form)
    if kind == "array":
        return _synthetic_values(form).numpy()
    if "values" in form:
        return synthetic_batch(form["values"])
    if kind == "text":
        return [f"This is made-up text number {number}." for number in range(form["count"])]
    if "parts" not in form:
        return None
    parts = {key: synthetic_batch(inner) for key, inner in form["parts"]}
    if kind == "list":
        return list(parts.values())
    if kind == "tuple":
        return tuple(parts.values())
    if kind == "dict":
        return parts
    return _Parts({str(key).removeprefix("."): part for key, part in parts.items()})


def _synthetic_values(form: Form) -> Tensor:
    shape = form["shape"]
    dtype = getattr(torch, form["dtype"])
    if not dtype.is_floating_point:
        values = torch.zeros(math.prod(shape[:1]), math.prod(shape[1:]), dtype=dtype, device="cpu")
        values[:, : form.get("ones", 0)] = 1
        return values.view(shape)
    # These suit a logarithm and a probability alike.
    steps = torch.arange(math.prod(shape), dtype=torch.float64, device="cpu")
    values = (0.1 + 0.8 * (GOLDEN * steps % 1)).to(dtype)
    if form["has_nan"] and shape:
        values[-math.prod(shape[1:]) :] = torch.nan  # only the last sample
    return values.view(shape)


def form_at(form: Form | None, path: Path) -> Form | None:
    for step in path:
        form = dict((form or {}).get("parts", ())).get(step)
    return form


def as_in_calibration(array: object, form: Form | None, weights: str | None, model: nn.Module) -> Any:
    """A NumPy array or a frame as the models got that part of a batch, when their dtype had the name `weights`."""
    if form is None or form["kind"] not in ("tensor", "array", "frame"):
        return as_input(array, model)
    if form["kind"] == "frame" or (form["kind"] == "array" and isinstance(array, np.ndarray)):
        return array
    values = as_tensor(array, "x")
    dtype = getattr(torch, form["dtype"])
    if form["kind"] == "array":
        return values.numpy()
    if not dtype.is_floating_point:
        return as_input(values, model)
    if form["dtype"] == weights:  # the models may have been converted since
        dtype = floating_dtype_of(model) or dtype
    return values.to(dtype)
