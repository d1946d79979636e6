"""Conformal prediction for PyTorch: prediction intervals and label sets with a coverage guarantee."""

from pkgutil import extend_path

from . import baselines, risk, selection  # noqa: F401 (a stored state may name one of their methods)
from ._check_record import Check
from ._checks.audit import Audit, Audits
from ._checks.leaks import DependenceError
from ._checks.report import GroupCoverage, Report
from ._checks.usefulness import Usefulness
from ._core.rules.calibrators import P2ECalibrator
from ._core.rules.evidence import log_e_product, post_hoc_p_values
from ._core.rules.ranks import conformal_p_values
from ._core.sets.distribution import PredictiveDistribution
from ._core.sets.interval_set import IntervalSet
from ._core.sets.label_sets import LabelSets
from ._core.slices import Slice
from ._data.formats.discovery import NoPredictionError
from ._folds.executors import WorkerError
from ._folds.function import cross_conformal
from ._methods.base import ConformalMethod, MemberSamples
from ._methods.distribution import ConformalDistribution
from ._methods.e_values import ConformalClassifier, ConformalRegressor
from ._methods.sets import ConformalPredictor
from ._models.estimators import WrappedEstimator
from ._models.exporting import export_onnx
from ._pipeline.ensemble import ConformalEnsemble
from ._pipeline.loading import load_predictor
from ._storage.old_names import register_old_names
from ._storage.versions import LIBRARY_VERSION as _LIBRARY_VERSION
from ._warnings import ConformalWarning, GuaranteeWarning, InputWarning, SkippedCheckWarning, UninformativeWarning

__all__ = [
    "Audit",
    "Audits",
    "Check",
    "ConformalClassifier",
    "ConformalDistribution",
    "ConformalEnsemble",
    "ConformalMethod",
    "ConformalPredictor",
    "ConformalRegressor",
    "ConformalWarning",
    "DependenceError",
    "GroupCoverage",
    "GuaranteeWarning",
    "InputWarning",
    "IntervalSet",
    "LabelSets",
    "MemberSamples",
    "NoPredictionError",
    "P2ECalibrator",
    "PredictiveDistribution",
    "Report",
    "SkippedCheckWarning",
    "Slice",
    "UninformativeWarning",
    "Usefulness",
    "WorkerError",
    "WrappedEstimator",
    "conformal_p_values",
    "cross_conformal",
    "export_onnx",
    "load_predictor",
    "log_e_product",
    "post_hoc_p_values",
]

__version__ = _LIBRARY_VERSION

# Inside a clone this folder shadows the installed package, which alone holds `callbacks`.
__path__ = extend_path(__path__, __name__)

register_old_names()
