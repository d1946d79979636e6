"""Class labels: outputs are logits or probabilities, and sets are bool masks."""

import copy
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._device import draw_uniform, row_chunks
from .._inputs import as_labels, refuse_rows, warn
from .._options import as_choice, as_flag
from .._rules.steps import Steps
from ..scores import ClassificationScore
from .orderings import LARGEST, ordering_for
from .task import Batch, Layout, Task, output_shape, stacked


class Classification(Task):
    score: ClassificationScore
    convex_blends = True

    def __init__(self, score: ClassificationScore, inputs: str = "logits", class_conditional: bool = False) -> None:
        if not isinstance(score, ClassificationScore):
            raise TypeError(
                f"Expected score to be a ClassificationScore instance, such as LAC(), but got {score!r}. "
                "Scores for real targets go to ConformalRegressor."
            )
        self.score, self.inputs = score, as_choice(inputs, ("logits", "probabilities"), "inputs")
        self.class_conditional = as_flag(class_conditional, "class_conditional")
        self._ordering = ordering_for(score, self.inputs == "logits")
        self.score_version = 1 if self._ordering is None else 2

    def at_score_version(self, version: int) -> Task:
        if version >= self.score_version:
            return self
        plain = copy.copy(self)
        plain._ordering, plain.score_version = None, version
        return plain

    @property
    def _holds_logits(self) -> bool:
        """Whether stacked outputs are logits. Otherwise they are probabilities."""
        return self._ordering is not None and self.inputs == "logits"

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=-1) if self._holds_logits else outputs

    def scores_of(self, keys: Tensor) -> Tensor:
        return keys if self._ordering is None else self._ordering.scores(keys).where(keys.isfinite(), keys)

    def blended(self, outputs: Tensor, blends: Tensor) -> Tensor:
        if not self._holds_logits:
            return super().blended(outputs, blends)
        # The logarithm of the blended probabilities, taken about the largest term.
        terms = outputs.log_softmax(dim=-1)[:, None] + blends.T.log().reshape(
            *blends.T.shape, *[1] * (outputs.ndim - 1)
        )
        peak = terms.amax(dim=0).clamp(min=-LARGEST)
        return reduce(torch.add, (terms - peak).exp().unbind()).log() + peak

    def settings(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "class_conditional": self.class_conditional}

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
            return values if self._holds_logits else values.softmax(dim=-1)
        total = values.sum(dim=-1, keepdim=True)
        return values + (total - total)  # spreads a NaN over its row, as softmax does

    def telling_values(self, member: Tensor) -> Tensor:
        values = super().telling_values(member)
        return (
            values.amax(dim=-1) if self.inputs == "logits" and values.shape[-1] > 1 else values
        )  # -inf rules a class out

    def _two_columns(self, member: Tensor) -> Tensor:
        if member.ndim > 1 and member.shape[-1] == 2:
            return member
        positive = member.reshape(-1)
        return torch.stack([torch.zeros_like(positive) if self.inputs == "logits" else 1 - positive, positive], -1)

    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor:
        return as_labels(y, layout.classes, name)

    def all_scores(self, outputs: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = draw_uniform((outputs.shape[1], 1), outputs.device, generator) if self.score.randomized else None
        if self._ordering is not None:
            return self._ordering.keys(outputs, noise)
        return self.score(outputs) if noise is None else self.score(outputs, noise)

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

    def probe(self, outputs: Tensor, steps: Steps, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.all_scores(outputs, generator), torch.ones_like(outputs[0])

    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return self.probabilities(outputs).flatten(1).T, torch.nn.functional.one_hot(
            target, outputs.shape[-1]
        ).flatten()

    def sample_scores(self, layout: Layout) -> Tensor:
        spread = torch.arange(layout.classes, dtype=torch.float32, device="cpu").mul(2.4).sin()
        probabilities = torch.stack([spread * scale for scale in (0.5, -3, 12)]).softmax(dim=-1)[None]
        return (
            self.score(probabilities, torch.full((3, 1), 0.4, device="cpu"))
            if self.score.randomized
            else self.score(probabilities)
        )

    def sets(self, batch: Batch, steps: Steps, generator: torch.Generator | None) -> Tensor:
        first, layout, steps = batch.members[0], batch.layout, steps.by_candidate()

        def label_sets(members: list[Tensor], steps: Steps) -> Tensor:
            outputs = batch.select(self.stack(members, layout, batch.dtype))
            scores = self.all_scores(outputs, generator)
            kept = (
                scores[0] <= steps.of_rows(steps.thresholds[0, 0])
                if batch.closed_form
                else steps.keeps(scores, finite=True)
            )
            return kept & (scores if self._holds_logits else outputs)[..., :1].isfinite().all(dim=0)

        chunks = row_chunks(first.shape[0], len(batch.members) * layout.outputs * layout.classes, first.device)
        if chunks is None:
            return label_sets(batch.members, steps).view(first.shape[0], *layout.shape, layout.classes)
        kept = first.new_empty((first.shape[0] * layout.outputs, layout.classes), dtype=torch.bool)
        for rows in chunks:
            part = slice(rows.start * layout.outputs, rows.stop * layout.outputs)
            cell = steps.cell if steps.cell is None or len(steps.cell) == 1 else steps.cell[part]
            deficit = steps.deficit if steps.deficit.shape[1] == 1 else steps.deficit[:, part]
            kept[part] = label_sets(
                [member[rows] for member in batch.members], steps._replace(deficit=deficit, cell=cell)
            )
        return kept.view(first.shape[0], *layout.shape, layout.classes)
