"""Real targets whose residuals keep their sign, from which predictive distributions are made."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...scores import AbsoluteResidual, NormalizedResidual, RegressionScore
from ..sets.region import outside
from .regression import Regression
from .task import Noise


class SignedRegression(Regression):
    """Its `score` says how outputs are read: as points, or as (mean, scale)."""

    signed = True

    def __init__(self, score: RegressionScore, *, support: Sequence[float | None] | None, nan_policy: str) -> None:
        if type(score) not in (AbsoluteResidual, NormalizedResidual):
            raise ValueError(
                f"Expected score=AbsoluteResidual() or NormalizedResidual() for a distribution, but got {score!r}. "
                "Give it a point prediction, or a mean and a scale; or use ConformalRegressor."
            )
        super().__init__(score, support=support, nan_policy=nan_policy)

    def scales(self, outputs: Tensor) -> Tensor:
        if isinstance(self.score, NormalizedResidual):
            return outputs[..., 1].clamp(min=self.score.eps)
        return outputs.new_ones(()).expand_as(outputs)

    def score_candidates(self, outputs: Tensor, y: Tensor, noise: Noise) -> Tensor:
        scores = (y - self.score.center(outputs)[:, :, None]) / self.scales(outputs)[:, :, None]
        return scores if self.support is None else scores.masked_fill(outside(y, self.support), torch.inf)
