"""Giving scored samples to a method's `calibrate`."""

from typing import Any

from torch import nn

from .._core.calibration.ties import rounding_of
from .._data.batches import Scored
from .._methods.adapter import as_method
from .._models.modes import HALF_DTYPES


def calibrate_on(conformal: nn.Module, scored: list[Scored], autocast: str | None = None, **options: Any) -> None:
    """From one `Scored` with every member's outputs, or from one per member."""

    def per_sample(field: str) -> Any:
        values = [getattr(part, field) for part in scored]
        if len(values) == 1 or values[0] is None:
            return values[0]
        return values

    outputs = [output for part in scored for output in part.outputs]
    dtypes = [*(output.dtype for output in outputs), HALF_DTYPES.get(autocast or "", outputs[0].dtype)]
    options |= {"strata": per_sample("strata"), "row_weights": per_sample("weights"), "rounding": rounding_of(dtypes)}
    as_method(conformal).calibrate_members(outputs, per_sample("target"), **options)
