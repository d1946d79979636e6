"""Real targets: outputs are points or parameters, and sets are subsets of the line."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from ..._warnings import InputWarning, warn
from ...scores import RegressionScore
from ..inputs import precision_needed, reject_samples, require_finite
from ..options import LINE, as_range
from ..portable import next_float
from ..rules.steps import Steps
from ..sets.interval_set import IntervalSet
from ..sets.region import Region, outside
from ..sets.sweep import Summary, single_interval, summarize
from .task import Batch, Layout, Noise, Task, stacked

#: How many calibration values a score's bounds are tried on.
TRIED = 4096


class Regression(Task):
    score: RegressionScore

    def __init__(
        self,
        score: RegressionScore,
        *,
        support: Sequence[float | None] | None = None,
        nan_policy: str = "raise",
        pool_outputs: bool = False,
    ) -> None:
        if not isinstance(score, RegressionScore):
            raise TypeError(
                f"Expected score to be a RegressionScore instance, such as AbsoluteResidual(), but got {score!r}. "
                "Scores for classes go to ConformalClassifier."
            )
        super().__init__(nan_policy, pool_outputs)
        self.score = score
        self._given_support = as_range(support, "support")
        lows, highs = zip(self._given_support, score.target_range(), strict=True)
        self.support = None if (ends := (max(lows), min(highs))) == LINE else ends
        if ends[0] >= ends[1]:
            raise ValueError(f"Expected support to overlap {score.target_range()} for {score!r}, but got {support}.")

    def settings(self) -> dict[str, Any]:
        ends = [end if math.isfinite(end) else None for end in self._given_support]
        return {"support": None if self._given_support == LINE else ends} | super().settings()

    def shape_advice(self, member: Tensor, target: Tensor | None) -> str:
        return (
            "If preds are class logits, use ConformalClassifier. If their last axis is (mean, scale) or "
            "(low, high), use score=NormalizedResidual() or QuantileResidual(). Pass several models as a list."
        )

    def layout(self, member: Tensor) -> Layout:
        width = self.score.width
        if width is None:
            return Layout(self.output_shape(member.shape[1:]), 0)
        if member.ndim < 2 or member.shape[-1] != width:
            raise ValueError(
                f"Expected preds with a last axis of size {width} for {self.score!r}, but got shape "
                f"{tuple(member.shape)}. Join the parts with torch.stack(parts, dim=-1); a tuple means members."
            )
        return Layout(self.output_shape(member.shape[1:-1]), 0)

    def by_position(self, member: Tensor) -> Tensor:
        width = () if self.score.width is None else (self.score.width,)
        return member.reshape(member.shape[0], self.layout(member).outputs, *width)

    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        sets = members[0].shape[0] * layout.outputs
        width = self.score.width
        return stacked(members, (sets,) if width is None else (sets, width), dtype)

    def require_possible_targets(self, target: Tensor, layout: Layout, skipped: Tensor | None) -> None:
        if self.support is None:
            return
        low, high = self._given_support
        lowest, highest = self.score.target_range()
        y = target.to(precision_needed(target))
        read = True if skipped is None else ~skipped
        advice = "No set would hold such a target. Widen the support, or correct the targets."
        reject_samples(((y < low) | (y > high)) & read, f"Expected target within support={low, high}", advice)
        expectation = f"Expected target strictly between {lowest} and {highest} for {self.score!r}"
        reject_samples(((y <= lowest) | (y >= highest)) & read, expectation, self.score.range_advice)

    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor:
        return y.to(dtype)

    def score_candidates(self, outputs: Tensor, y: Tensor, noise: Noise) -> Tensor:
        scores = self.score(outputs[:, :, None], y)
        return scores if self.support is None else scores.masked_fill(outside(y, self.support), torch.inf)

    def signature(self, outputs: Tensor) -> Tensor:
        return self.score.center(outputs)

    def inspect_outputs(self, positions: Tensor, target: Tensor) -> None:
        if message := self.score.calibration_warning(positions[:, 0]):
            warn(message, InputWarning)

    def inspect_score(self, positions: Tensor, target: Tensor, alpha: Fraction) -> None:
        # Bounds that do not match the score would look fine and be wrong.
        y = target[:TRIED].double()
        output = positions[:TRIED, 0].double()
        scores = self.score(output, y)
        require_finite(scores, f"the scores of {self.score!r}")
        low, high = self.score.bounds(output, scores)
        margin = 1e-6 * (y.abs() + self.score.center(output).abs() + (high - low).abs().nan_to_num(0, 0))
        if not ((low - margin <= y) & (y <= high + margin)).all():
            raise ValueError(
                f"Expected {self.score!r}.bounds(output, score(output, y)) to hold y, but it does not. "
                "`bounds` must return the ends of {y : score(output, y) <= threshold}."
            )

    def outer_thresholds(self, thresholds: Tensor) -> Tensor:
        """Raised until the bounds hold every float whose rounded score is within the original."""
        raised = thresholds
        for _ in range(self.score.rounding_steps):
            raised = next_float(raised)
        return torch.where(thresholds == 0, 0.0, raised)

    def probe(self, outputs: Tensor, steps: Steps, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        edges = Region(outputs, steps, self.score).edges()[0].flatten(0, 1).T
        edges = torch.where(edges.isfinite(), edges, self.score.center(outputs[0])[:, None]).sort(dim=1).values
        # A margin on both sides charges unbounded sets, while leaving them comparable.
        span = edges[:, -1:] - edges[:, :1]
        edges = torch.cat([edges[:, :1] - span, edges, edges[:, -1:] + span], dim=1)
        if self.support is not None:
            edges = edges.clamp(*self.support)
        widths = edges.diff(dim=1)
        return self.score(outputs[:, :, None], edges[:, :-1] + widths / 2), widths

    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return self.score.center(outputs).T, target

    def sample_scores(self, layout: Layout) -> Tensor:
        y = torch.tensor([-300, -0.7, 0.02, 0.3, 1, 4, 60, 9000], dtype=torch.float32, device="cpu")
        output = y[1::2, None]
        if self.score.width is not None:  # rising and positive, as quantiles and scales are
            output = torch.stack([output + k * (output.abs() + 1) for k in range(self.score.width)], dim=-1)
        return self.score(output[None], y.expand(4, -1))

    def sets(self, batch: Batch, steps: Steps, noise: Noise) -> IntervalSet:
        outputs = self.active_outputs(batch)
        if steps.deficit.shape[1] != outputs.shape[1]:
            steps = steps._replace(deficit=steps.deficit.expand(-1, outputs.shape[1]))
        if batch.closed_form:
            summary, region = single_interval(Region(outputs, steps, self.score, self.support))
        else:  # one member's outputs are a view of a tensor that the caller may overwrite
            region = Region(outputs.clone() if len(batch.members) == 1 else outputs, steps, self.score, self.support)
            summary = summarize(region, batch.weights, batch.bounded, batch.quorum)
        if batch.layout.shape:
            summary = Summary(*(part.view(batch.members[0].shape[0], *batch.layout.shape) for part in summary))
        return IntervalSet(summary, region)
