"""All that the callbacks use of the core, beyond its public names. docs/architecture.md says what each is for."""

from ._calibration.migrations import FORMAT_VERSION
from ._calibration.sizes import Sizes, sizes_of
from ._calibration.state import damaged, decode, require_known_format, under_prefix
from ._calibration.tuning_rows import SharedRowsError
from ._functions import with_picklable_functions
from ._inputs import warn
from ._modules.automatic import Automatic, choose
from ._modules.batches import Scored, loaders_per_model, map_tensors, require_same_shapes
from ._modules.committees import Committees
from ._modules.ensemble import calibrate_on, misfit_in, runner_of
from ._modules.members import Conditions, Runner, Turns, current_autocast, with_model
from ._modules.predictor import method_of, ranks_of, tables_of, variant_of
from ._modules.stacking import FEWEST_MODELS, StackedModels, plain_state, slots_of, wearing, why_stacking_gains_nothing
from ._random_state import Stream, derived_seed, isolated_rng
from ._reading.conventions import has_own_step
from ._reading.discovery import NoPredictionError
from ._reading.parts import nesting, own_copy
from ._reading.reading import BatchFn, BatchReader, PredictFn
from ._reading.trials import Trial, alike, is_rescaled, relative_error, training_loss
from ._reading.units import warn_of_binary_calibration, warn_of_binary_targets
from ._sets.interval_set import covers

__all__ = ["SharedRowsError", "covers", "method_of", "ranks_of", "tables_of", "variant_of"]
__all__ += ["FEWEST_MODELS", "Committees", "StackedModels", "plain_state", "slots_of", "wearing"]
__all__ += ["why_stacking_gains_nothing"]
__all__ += ["Conditions", "Runner", "Turns", "calibrate_on", "current_autocast", "runner_of", "with_model"]
__all__ += ["BatchFn", "BatchReader", "PredictFn", "Scored", "loaders_per_model", "map_tensors", "require_same_shapes"]
__all__ += ["Automatic", "NoPredictionError", "Trial", "choose", "nesting", "own_copy", "training_loss"]
__all__ += ["alike", "is_rescaled", "relative_error", "warn_of_binary_calibration", "warn_of_binary_targets"]
__all__ += ["Sizes", "has_own_step", "misfit_in", "sizes_of", "with_picklable_functions"]
__all__ += ["FORMAT_VERSION", "damaged", "decode", "require_known_format", "under_prefix", "warn"]
__all__ += ["Stream", "derived_seed", "isolated_rng"]
