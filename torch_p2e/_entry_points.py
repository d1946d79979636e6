"""All that the callbacks use of the core, beyond its public names. docs/architecture.md says what each is for."""

from ._calibration.migrations import FORMAT_VERSION
from ._calibration.sizes import Sizes, sizes_of
from ._calibration.state import damaged, decode, require_known_format, under_prefix
from ._calibration.tuning_rows import SharedRowsError
from ._inputs import warn
from ._modules.predictor import method_of, tables_of, variant_of
from ._reading.conventions import has_own_step
from ._reading.discovery import NoPredictionError
from ._reading.parts import nesting, own_copy
from ._reading.reading import BatchFn, BatchReader, PredictFn
from ._reading.trials import Trial, alike, is_rescaled, relative_error, training_loss
from ._reading.units import warn_of_binary_calibration, warn_of_binary_targets

__all__ = [
    "FORMAT_VERSION",
    "BatchFn",
    "BatchReader",
    "NoPredictionError",
    "PredictFn",
    "SharedRowsError",
    "Sizes",
    "Trial",
    "alike",
    "damaged",
    "decode",
    "has_own_step",
    "is_rescaled",
    "method_of",
    "nesting",
    "own_copy",
    "relative_error",
    "require_known_format",
    "sizes_of",
    "tables_of",
    "training_loss",
    "under_prefix",
    "variant_of",
    "warn",
    "warn_of_binary_calibration",
    "warn_of_binary_targets",
]
