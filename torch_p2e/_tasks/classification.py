"""Class labels: outputs are probabilities, and sets are bool masks."""

from typing import Any

import torch
from torch import Tensor

from .._alerts import warn
from .._device import row_chunks
from .._inputs import as_integers, can_inspect, refuse_rows
from .._random import draw_uniform
from .._rules.steps import Steps, keeps_scores
from ..scores import ClassificationScore
from .task import Layout, Query, Task, output_shape, stacked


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
        return Layout(output_shape(member.shape[1:-1]), max(2, member.shape[-1]))

    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        sets = members[0].shape[0] * layout.outputs
        if layout.classes == 2:
            members = [self._two_columns(member.to(dtype)) for member in members]
        values = stacked(members, (sets, layout.classes), dtype)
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
