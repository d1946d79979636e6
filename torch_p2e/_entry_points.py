"""All that the callbacks use of the core, beyond its public names. docs/architecture.md says what each is for."""

from ._calibration.state import under_prefix
from ._device import dtype_beside
from ._modules.adapters import MethodAdapter, adapter_of
from ._modules.predictor import method_of, tables_of
from ._reading.conventions import has_own_step
from ._reading.discovery import NoPredictionError
from ._reading.parts import nesting, own_copy
from ._reading.reading import BatchFn, BatchReader, PredictFn
from ._reading.trials import Trial, alike, training_loss
from ._reading.units import warn_of_binary_calibration

__all__ = [
    "BatchFn",
    "BatchReader",
    "MethodAdapter",
    "NoPredictionError",
    "PredictFn",
    "Trial",
    "adapter_of",
    "alike",
    "dtype_beside",
    "has_own_step",
    "method_of",
    "nesting",
    "own_copy",
    "tables_of",
    "training_loss",
    "under_prefix",
    "warn_of_binary_calibration",
]
