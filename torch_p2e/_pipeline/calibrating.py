"""Giving scored samples to a method's `calibrate`."""

from typing import Any

from torch import nn

from .._data.batches import Scored
from .._methods.adapter import as_method
from .._methods.sets import calibrate_on_scores
from .._models.modes import rounding_of_outputs


def calibrate_on(conformal: nn.Module, scored: list[Scored], autocast: str | None = None, **options: Any) -> None:
    """From one `Scored` with every member's outputs, or from one per member."""

    def per_sample(field: str) -> Any:
        values = [getattr(part, field) for part in scored]
        if len(values) == 1 or values[0] is None:
            return values[0]
        return values

    outputs = [output for part in scored for output in part.outputs]
    options |= {"strata": per_sample("strata"), "row_weights": per_sample("weights")}
    options["rounding"] = rounding_of_outputs(outputs, autocast)
    if scored[0].sample is None:
        as_method(conformal).calibrate_members(outputs, per_sample("target"), **options)
    else:
        calibrate_on_scores(conformal, scored, outputs, per_sample("target"), **options)
