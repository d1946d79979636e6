"""Every method by name, with the literal rule that it must follow."""

from fractions import Fraction

from torch_p2e import ConformalClassifier, ConformalRegressor
from torch_p2e.baselines import CrossPValue, MajorityVote, MeanPValue
from torch_p2e.scores import (
    APS,
    LAC,
    RAPS,
    SAPS,
    AbsoluteResidual,
    ClassificationScore,
    NormalizedResidual,
    QuantileResidual,
)

from . import reference

REGRESSION_SCORES = {"absolute": AbsoluteResidual(), "normalized": NormalizedResidual(), "quantile": QuantileResidual()}
CLASS_SCORES = {"lac": LAC(), "aps": APS(), "raps": RAPS(0.125, 2), "saps": SAPS(0.25)}

E_METHODS = {
    "eccp": {"randomized": True},
    "fixed": {"randomized": False},
    "exch": {"merge": "exchangeable", "randomized": False},
    "ur-exch": {"merge": "exchangeable", "randomized": True},
    **{name: {"calibrator": name, "randomized": True} for name in ("aon", "log", "sqrt", "linear")},
}
CROSS_VARIANTS = ("cross", "mod", "e-mod", "u-mod", "eu-mod")
BASELINES = (*CROSS_VARIANTS, "mean-p", "vote", "random-vote")
METHODS = (*E_METHODS, *BASELINES)
EQUAL_SIZES = ("exch", "ur-exch", "e-mod", "eu-mod")


def build(name, alpha, score=None, **options):
    if name in E_METHODS:
        kind = ConformalClassifier if isinstance(score, ClassificationScore) else ConformalRegressor
        return kind(alpha, score=score, **E_METHODS[name], **options)
    if name in CROSS_VARIANTS:
        return CrossPValue(alpha, name, score=score, **options)
    if name == "mean-p":
        return MeanPValue(alpha, score=score, **options)
    return MajorityVote(alpha, randomized=name == "random-vote", score=score, **options)


def keeps(name, calibration, scores, alpha, u, weights=None):
    p = [reference.p_value(known, score) for known, score in zip(calibration, scores, strict=True)]
    sizes = [len(known) for known in calibration]
    if name in BASELINES:
        return reference.kept_by_baselines(p, sizes, alpha, Fraction(u))[name]
    options = dict(E_METHODS[name])
    u = Fraction(u) if options.pop("randomized") else 1
    return reference.keeps_by_e_values(p, sizes, alpha, u, weights=weights, **options)
