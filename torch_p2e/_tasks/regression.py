"""Real targets: outputs are points or parameters, and sets are subsets of the line."""

import torch
from torch import Tensor

from .._alerts import warn
from .._inputs import require_finite
from .._rules.steps import Steps
from .._sets.interval_set import IntervalSet
from .._sets.region import Region, member_intervals, round_outwards
from .._sets.sweep import Summary, single_interval, sweep
from ..scores import RegressionScore
from .task import Layout, Query, Task, output_shape, stacked


class Regression(Task):
    score: RegressionScore

    def __init__(self, score: RegressionScore) -> None:
        if not isinstance(score, RegressionScore):
            raise TypeError(
                f"Expected score to be a RegressionScore instance, such as AbsoluteResidual(), but got {score!r}. "
                "Scores for classes go to ConformalClassifier."
            )
        self.score = score

    def shape_advice(self) -> str:
        return (
            "If preds are class logits, use ConformalClassifier. If their last axis is (mean, scale) or "
            "(low, high), use score=NormalizedResidual() or QuantileResidual(). Pass several models as a list."
        )

    def layout(self, member: Tensor) -> Layout:
        width = self.score.width
        if width is None:
            return Layout(output_shape(member.shape[1:]), 0)
        if member.ndim < 2 or member.shape[-1] != width:
            raise ValueError(
                f"Expected preds with a last axis of size {width} for {self.score!r}, but got shape "
                f"{tuple(member.shape)}. Join the parts with torch.stack(parts, dim=-1); a tuple means members."
            )
        return Layout(output_shape(member.shape[1:-1]), 0)

    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        sets, width = members[0].shape[0] * layout.outputs, self.score.width
        return stacked(members, (sets,) if width is None else (sets, width), dtype)

    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor:
        return y.to(dtype)

    def score_candidates(self, outputs: Tensor, y: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.score(outputs[:, :, None], y)

    def inspect(self, member: Tensor, target: Tensor) -> None:
        if doubt := self.score._doubt(member):
            warn(doubt)
        # Bounds that do not match the score would look fine and be wrong.
        y = target[:256].reshape(-1).to(target.dtype if target.is_floating_point() else torch.float64)
        output = self.stack([member[:256]], self.layout(member), torch.float64)[0]
        scores = self.score(output, y.double())
        require_finite(scores, f"the scores of {self.score!r}")
        low, high = self.score.bounds(output, scores)
        margin = 1e-6 * (y.abs().double() + self.score.center(output).abs() + (high - low).abs().nan_to_num(0, 0))
        if not ((low - margin <= y) & (y <= high + margin)).all():
            raise ValueError(
                f"Expected {self.score!r}.bounds(output, score(output, y)) to hold y, but it does not. "
                "`bounds` must return the ends of {y : score(output, y) <= threshold}."
            )

    def reach(self, thresholds: Tensor) -> Tensor:
        return round_outwards(thresholds, self.score)

    def probe(
        self, outputs: Tensor, steps: Steps, cell: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        region = Region(outputs, steps.deficit, cell, steps.thresholds, steps.thresholds, steps.gains)
        low, high, _ = member_intervals(region, self.score)
        edges = torch.cat([low.T, high.T], dim=1)
        edges = torch.where(edges.isfinite(), edges, self.score.center(outputs[0])[:, None]).sort(dim=1).values
        # A margin on both sides charges unbounded sets, while leaving them comparable.
        span = edges[:, -1:] - edges[:, :1]
        edges = torch.cat([edges[:, :1] - span, edges, edges[:, -1:] + span], dim=1)
        widths = edges.diff(dim=1)
        return self.score(outputs[:, :, None], edges[:, :-1] + widths / 2), widths

    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return self.score.center(outputs).T, target

    def sets(self, query: Query) -> IntervalSet:
        outputs = query.select(self.stack(query.members, query.layout, query.dtype))
        deficit = query.deficit[..., 0].expand(-1, outputs.shape[1])
        cell = None if query.cell is None else query.cell[:, 0]
        region = Region(outputs, deficit, cell, query.steps.thresholds, query.reach, query.steps.gains)
        if query.single_threshold:
            summary, region = single_interval(region, self.score)
        else:
            if len(query.members) == 1:  # do not keep a view of a tensor that the caller may overwrite
                region = Region(outputs.clone(), *region[1:])
            summary = sweep(region, self.score, query.weights, query.bounded)
        if query.layout.shape:
            summary = Summary(*(part.view(query.members[0].shape[0], *query.layout.shape) for part in summary))
        return IntervalSet(summary, region, self.score)
