"""All that the callbacks use of the core, beyond its public names. docs/architecture.md says what each is for."""

from ._core.calibration.state import under_prefix
from ._core.device import dtype_beside
from ._data.formats.batch_format import BatchFn, BatchReader, PredictFn
from ._data.formats.conventions import has_own_step
from ._data.formats.discovery import NoPredictionError
from ._data.formats.trials import Trial, alike, training_loss
from ._data.formats.units import warn_of_binary_calibration
from ._data.parts import nesting, own_copy
from ._methods.adapter import as_method
from ._methods.interface import MethodInterface, takes_argument

__all__ = [
    "BatchFn",
    "BatchReader",
    "MethodInterface",
    "NoPredictionError",
    "PredictFn",
    "Trial",
    "alike",
    "as_method",
    "dtype_beside",
    "has_own_step",
    "nesting",
    "own_copy",
    "takes_argument",
    "training_loss",
    "under_prefix",
    "warn_of_binary_calibration",
]
