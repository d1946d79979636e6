"""Lightning callbacks that calibrate after training, and `load_predictor` to serve what they saved."""

from ._aggregation import ConformalAggregation
from ._cross import CrossConformal
from ._lightning.batches.hook_runner import BatchHookRunner
from ._lightning.is_fold import is_fold
from ._serving import load_predictor

__all__ = ["BatchHookRunner", "ConformalAggregation", "CrossConformal", "is_fold", "load_predictor"]
