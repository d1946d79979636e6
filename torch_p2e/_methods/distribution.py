"""Every quantile and level from one calibration."""

from typing import TYPE_CHECKING, Any

import torch

from .._core.arrays import Array
from .._core.calibration.weightings import Weighting
from .._core.options import as_flag
from .._core.rules.merges import EqualTails
from .._core.sets.distribution import PredictiveDistribution, Promise
from .._core.sets.mixture import Mixture, vote_of
from .._core.tasks.signed import SignedRegression
from ..scores import AbsoluteResidual, NormalizedResidual
from .sets import ConformalPredictor, batch_of

if TYPE_CHECKING:
    from torchmetrics import Metric


class ConformalDistribution(ConformalPredictor):
    """Predictive distributions: a member's prediction plus each of its signed calibration residuals.

    A call returns a `PredictiveDistribution`, whose intervals at any level cover at least 1 - alpha, for one member or
    for several under any dependence. It is calibrated, stored and passed to callbacks like a `ConformalRegressor`. Its
    `p_values` are two-sided.

    Args:
        alpha: The level of `interval()`, and so of `trainer.test`, the audit and the metrics of sets.
        score: `AbsoluteResidual()` for point predictions, or `NormalizedResidual()` for (mean, scale), which scales the
            residuals sample by sample. Several networks per fold give a scale by themselves.
        joint: Intervals and bounds cover all of a sample's D outputs at once, each at alpha / D.
        nan_policy: "omit" leaves NaN targets out, output by output.
        support: (low, high), either of which may be None. Atoms beyond it are moved to its ends.
        repeatable: Derive U from the predictions, so that the same input always gets the same intervals.

    >>> cp = ConformalDistribution().calibrate(torch.zeros(19), torch.arange(-4.0, 15.0))
    >>> found = cp(torch.tensor([100.0]))
    >>> found.icdf(0.5), 1 - found.cdf(110.0)
    (tensor([105.]), tensor([0.2105]))
    >>> [round(float(sets.lower)) for sets in found.interval([0.1, 0.5])]
    [96, 100]
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        score: AbsoluteResidual | NormalizedResidual | None = None,
        joint: bool = False,
        nan_policy: str = "raise",
        support: tuple[float | None, float | None] | None = None,
        repeatable: bool = False,
        **options: Any,
    ) -> None:
        unknown = list(options)
        if isinstance(joint, str):
            unknown.append("joint='max'")
        if unknown:
            raise ValueError(
                f"Expected only the options that a distribution has, but got {', '.join(unknown)}. It keeps each "
                "output's residuals separate, and its members have equal weights. For such options, use "
                "ConformalRegressor."
            )
        task = SignedRegression(AbsoluteResidual() if score is None else score, support=support, nan_policy=nan_policy)
        super().__init__(alpha, task, EqualTails(), Weighting(), as_flag(joint, "joint"), repeatable)

    def forward(  # type: ignore[override]
        self,
        preds: Array,
        u: Array | None = None,
        generator: torch.Generator | None = None,
        *,
        strata: Array | None = None,
        row_weights: Array | None = None,
    ) -> PredictiveDistribution:
        """The arguments are those of `ConformalRegressor`. U is drawn here, once for all levels."""
        tables, batch = batch_of(self, preds, generator, strata=strata)
        method = self.sets_config
        if row_weights is not None:
            method.require_room_for_weights()
        task = tables.task
        assert isinstance(task, SignedRegression)
        assert tables.residuals is not None
        outputs = task.stack(batch.members, batch.layout, batch.dtype)
        centers = task.score.center(outputs)
        scales = task.scales(outputs)
        centers = centers.masked_fill(~(centers.isfinite() & scales.isfinite()).all(dim=0), torch.nan)
        first = tables.active.new_zeros(1)
        cell = tables.cells(batch, strata)
        votes = first.expand(centers.shape[1])
        if tables.randomized:
            votes = vote_of(tables.uniforms(batch, u, generator), tables.members)
        if cell is None:
            cell = first
        mixture = Mixture(centers, scales, votes, cell, tables.residuals.table(), tables.longest_run, task.support)
        promise = Promise(self.alpha, batch.layout.outputs if method.joint else 1)
        return PredictiveDistribution(mixture, (batch.members[0].shape[0], *batch.layout.shape), promise)

    def new_metrics(self) -> dict[str, "Metric"]:
        from .. import metrics  # torchmetrics is slow to import

        return super().new_metrics() | {
            "crps": metrics.CRPS(exact=False),
            "calibration_error": metrics.QuantileCalibration(),
        }
