"""The conformal module that suits a model's outputs, where the user has given none."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from .._core.calibration.state import decode
from ..scores import QuantileResidual
from .adapter import as_method
from .e_values import ConformalClassifier, ConformalRegressor
from .sets import ConformalPredictor

#: Those of a classifier that follow from the outputs.
CHOSEN_OPTIONS = ("inputs", "class_dim", "pool_outputs", "multilabel")


@dataclass(frozen=True)
class Automatic:
    """The settings of a module whose kind follows from the model's outputs."""

    alpha: float = 0.1
    options: dict[str, Any] = field(default_factory=dict)

    def module(self, chosen: Mapping[str, Any]) -> ConformalPredictor:
        options = self.options | {name: chosen[name] for name in ("nan_policy",) if name in chosen}
        if chosen.get("kind") == "ConformalClassifier":
            options |= {name: chosen[name] for name in CHOSEN_OPTIONS if name in chosen}
            return ConformalClassifier(self.alpha, **options)
        quantiles = chosen.get("score") == "QuantileResidual"
        return ConformalRegressor(self.alpha, score=QuantileResidual() if quantiles else None, **options)

    def module_for(self, state: Mapping[str, Any]) -> ConformalPredictor:
        """The one that was chosen when this state was calibrated."""
        config = decode(state)[0]
        return self.module(config | {"score": config["score"]["name"]})


def require_same_alpha(alpha: float | None, conformal: nn.Module) -> None:
    as_method(conformal)
    module_alpha = getattr(conformal, "alpha", None)
    if alpha is not None and alpha != module_alpha:
        raise ValueError(f"Expected alpha or conformal=, but got alpha={alpha} and a module at {module_alpha}.")
