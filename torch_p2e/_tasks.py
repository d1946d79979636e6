"""What differs between regression and classification: how outputs are read, scored and turned into sets.

Outputs are stacked as (K, R, ...), where R = rows * outputs per row, and each of the R gets one set.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._alerts import warn
from ._chunks import row_chunks
from ._inputs import Shape, as_integers, can_inspect, drop_unit_axes, refuse_rows, require_finite
from ._random import draw_uniform
from ._region import Region, member_intervals, round_outwards
from ._sets import IntervalSet
from ._steps import Steps, keeps_scores
from ._sweep import Summary, single_interval, sweep
from .scores import ClassificationScore, RegressionScore, Score


class Layout(NamedTuple):
    """The shape of one row's outputs, and the number of classes (0 in regression)."""

    shape: Shape
    classes: int

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)


class Query(NamedTuple):
    """All that a task needs to build a batch's sets."""

    members: list[Tensor]
    layout: Layout
    select: Callable[[Tensor], Tensor]  # all members' outputs -> those of the members that count
    weights: Tensor
    steps: Steps
    reach: Tensor
    cell: Tensor | None  # (R, 1); with class-conditional sets (R, C) or (1, C)
    deficit: Tensor  # (L, R or 1, C or 1)
    dtype: torch.dtype
    generator: torch.Generator | None
    single_threshold: bool
    bounded: bool


class Task(ABC):
    score: Score
    class_conditional = False

    def settings(self) -> dict[str, Any]:
        return {"score": repr(self.score)}

    def common_layout(self, members: list[Tensor], *, same_rows: bool = True) -> Layout:
        first = members[0]
        layout = self.layout(first)
        for other in members[1:]:
            if other.shape != first.shape and (
                self.layout(other) != layout or (same_rows and other.shape[0] != first.shape[0])
            ):
                raise ValueError(
                    f"Expected all members' preds to have one shape, but got {[tuple(m.shape) for m in members]}. "
                    "Members that calibrate on different rows need a list of targets, one each."
                )
        return layout

    def read_target(self, target: Tensor, member: Tensor) -> Tensor:
        """The target as (n, D), after checking its shape against one member's output."""
        layout = self.layout(member)
        if target.shape[0] != member.shape[0]:
            raise ValueError(
                f"Expected preds and target with the same number of rows, but got {member.shape[0]} "
                f"and {target.shape[0]}."
            )
        if drop_unit_axes(target.shape[1:]) != drop_unit_axes(layout.shape):
            raise ValueError(
                f"Expected target of shape {(member.shape[0], *layout.shape)} for preds of shape "
                f"{tuple(member.shape)}, but got {tuple(target.shape)}. {self.shape_advice()}"
            )
        return target.reshape(target.shape[0], layout.outputs)

    @abstractmethod
    def shape_advice(self) -> str: ...

    @abstractmethod
    def layout(self, member: Tensor) -> Layout: ...

    @abstractmethod
    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        """The members' outputs as (K, R, ...), in the form that the score takes."""

    @abstractmethod
    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor: ...

    @abstractmethod
    def score_candidates(self, outputs: Tensor, y: Tensor, generator: torch.Generator | None) -> Tensor:
        """Scores (K, R, G) of candidates (R, G)."""

    @abstractmethod
    def inspect(self, member: Tensor, target: Tensor) -> None:
        """Refuse, or warn about, calibration values that do not suit the score."""

    @abstractmethod
    def probe(
        self, outputs: Tensor, steps: Steps, cell: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Cut each row's candidates into G parts on which no penalty changes: scores (K, R, G), sizes (R, G)."""

    @abstractmethod
    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Regressors (points, K) and responses (points,) on which to fit a blend."""

    @abstractmethod
    def sets(self, query: Query) -> IntervalSet | Tensor: ...

    def reach(self, thresholds: Tensor) -> Tensor:
        return thresholds


def _output_shape(axes: Shape) -> Shape:
    return tuple(axes) if drop_unit_axes(axes) else ()


def _stacked(members: list[Tensor], shape: Shape, dtype: torch.dtype) -> Tensor:
    first = members[0]
    if len(members) == 1:
        return first.reshape(1, *shape).to(dtype)
    if any(other.ndim != first.ndim or other.dtype != first.dtype for other in members):
        members = [member.reshape(shape).to(dtype) for member in members]
    return torch.stack(members).reshape(len(members), *shape).to(dtype)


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
            return Layout(_output_shape(member.shape[1:]), 0)
        if member.ndim < 2 or member.shape[-1] != width:
            raise ValueError(
                f"Expected preds with a last axis of size {width} for {self.score!r}, but got shape "
                f"{tuple(member.shape)}. Join the parts with torch.stack(parts, dim=-1); a tuple means members."
            )
        return Layout(_output_shape(member.shape[1:-1]), 0)

    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        sets, width = members[0].shape[0] * layout.outputs, self.score.width
        return _stacked(members, (sets,) if width is None else (sets, width), dtype)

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


class Classification(Task):
    score: ClassificationScore

    def __init__(self, score: ClassificationScore, inputs: str = "logits", class_conditional: bool = False) -> None:
        if not isinstance(score, ClassificationScore):
            raise TypeError(
                f"Expected score to be a ClassificationScore instance, such as LAC(), but got {score!r}. "
                "Scores for real targets go to ConformalRegressor."
            )
        if inputs not in ("logits", "probabilities"):
            raise ValueError(f"Expected inputs to be 'logits' or 'probabilities', but got {inputs!r}.")
        self.score, self.inputs, self.class_conditional = score, inputs, class_conditional

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "inputs": self.inputs, "class_conditional": self.class_conditional}

    def shape_advice(self) -> str:
        return "Classes go on the last axis of preds, and labels are class indices, not one-hot rows."

    def layout(self, member: Tensor) -> Layout:
        if member.ndim == 1:
            return Layout((), 2)
        return Layout(_output_shape(member.shape[1:-1]), max(2, member.shape[-1]))

    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        sets = members[0].shape[0] * layout.outputs
        if layout.classes == 2:
            members = [self._two_columns(member.to(dtype)) for member in members]
        values = _stacked(members, (sets, layout.classes), dtype)
        if self.inputs == "logits":
            return values.softmax(dim=-1)
        total = values.sum(dim=-1, keepdim=True)
        return values + (total - total)  # spreads a NaN over its row, as softmax does

    def _two_columns(self, member: Tensor) -> Tensor:
        if member.ndim > 1 and member.shape[-1] == 2:
            return member
        positive = member.reshape(-1)
        return torch.stack([torch.zeros_like(positive) if self.inputs == "logits" else 1 - positive, positive], -1)

    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor:
        return as_labels(y, layout.classes, name)

    def all_scores(self, outputs: Tensor, generator: torch.Generator | None) -> Tensor:
        if not self.score.randomized:
            return self.score(outputs)
        return self.score(outputs, draw_uniform((outputs.shape[1], 1), outputs.device, generator))

    def score_candidates(self, outputs: Tensor, y: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.all_scores(outputs, generator).gather(-1, y.expand(outputs.shape[0], -1, -1))

    def inspect(self, member: Tensor, target: Tensor) -> None:
        layout = self.layout(member)
        if self.class_conditional and layout.outputs > 1:
            raise ValueError(
                f"Expected one label per row with class_conditional=True, but got outputs of shape {layout.shape}. "
                "Use one classifier per output."
            )
        outside = (member < 0) | (member > 1)
        if member.ndim > 1 and member.shape[-1] > 1:
            outside = outside.any(dim=-1) | ((member.float().sum(dim=-1) - 1).abs() > 0.02)
            if self.inputs == "logits" and not outside.any():
                warn("These logits look like probabilities. If they are, pass inputs='probabilities'.")
        if self.inputs == "probabilities":
            refuse_rows(outside, "Expected preds in [0, 1] that sum to 1 (for logits, pass inputs='logits')")

    def probe(
        self, outputs: Tensor, steps: Steps, cell: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        return self.all_scores(outputs, generator), torch.ones_like(outputs[0])

    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return outputs.flatten(1).T, torch.nn.functional.one_hot(target, outputs.shape[-1]).flatten()

    def sets(self, query: Query) -> Tensor:
        first, layout = query.members[0], query.layout
        chunks = row_chunks(first.shape[0], len(query.members) * layout.outputs * layout.classes, first.device)
        if chunks is None:
            kept = self._label_sets(query, query.members, query.cell, query.deficit)
        else:
            kept = first.new_empty((first.shape[0] * layout.outputs, layout.classes), dtype=torch.bool)
            for rows in chunks:
                part = slice(rows.start * layout.outputs, rows.stop * layout.outputs)
                cell = query.cell if query.cell is None or len(query.cell) == 1 else query.cell[part]
                deficit = query.deficit if query.deficit.shape[1] == 1 else query.deficit[:, part]
                kept[part] = self._label_sets(query, [member[rows] for member in query.members], cell, deficit)
        return kept.view(first.shape[0], *layout.shape, layout.classes)

    def _label_sets(self, query: Query, members: list[Tensor], cell: Tensor | None, deficit: Tensor) -> Tensor:
        outputs = query.select(self.stack(members, query.layout, query.dtype))
        scores = self.all_scores(outputs, query.generator)
        kept = keeps_scores(scores, query.steps, cell, deficit, query.single_threshold)
        return kept & outputs[..., :1].isfinite().all(dim=0)


def as_labels(labels: Tensor, classes: int, name: str) -> Tensor:
    labels = as_integers(labels, name)
    if can_inspect(labels):
        outside = torch.atleast_1d((labels < 0) | (labels >= classes))
        refuse_rows(outside, f"Expected {name} to be class indices from 0 to {classes - 1}")
    return labels
