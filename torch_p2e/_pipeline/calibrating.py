"""Giving scored samples to a method's `calibrate`."""

from torch import nn

from .._data.batches import Scored, per_sample
from .._methods.adapter import as_method
from .._methods.interface import given_options
from .._models.modes import rounding_of_outputs


def calibrate_on(conformal: nn.Module, scored: list[Scored], autocast: str | None = None, **options: object) -> None:
    """From one `Scored` with every member's outputs, or from one per member."""
    method = as_method(conformal)
    outputs = [output for part in scored for output in part.outputs]
    options["rounding"] = rounding_of_outputs([output for part in scored for output in part.whole.outputs], autocast)
    if scored[0].sample is not None:
        return method.calibrate_reduced(scored, **given_options(options))
    options |= {"strata": per_sample(scored, "strata"), "row_weights": per_sample(scored, "weights")}
    return method.calibrate_members(outputs, per_sample(scored, "target"), **options)
