"""Class labels: outputs are logits or probabilities, and sets are bool masks."""

import copy
from fractions import Fraction
from functools import reduce
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...scores import ClassificationScore, PrevalenceAdjusted
from ..device import can_leave_torch, draw_uniform, row_chunks
from ..inputs import drop_unit_axes, reject_samples
from ..options import as_choice, as_flag, as_integer
from ..rules.steps import Steps
from ..targets import as_labels
from . import label_warnings
from .orderings import LARGEST, LACOfLogits, Ranked, ordering_for
from .rough_keys import rough_keys
from .task import Batch, Layout, Noise, Task, stacked


class Classification(Task):
    score: ClassificationScore
    convex_blends = True

    def __init__(
        self,
        score: ClassificationScore,
        *,
        inputs: str = "logits",
        class_conditional: bool | Literal["macro"] = False,
        class_dim: int | None = None,
        ignore_index: int | None = -100,
        multilabel: bool = False,
        allow_empty: bool = True,
        nan_policy: str = "raise",
        pool_outputs: bool = False,
    ) -> None:
        if not isinstance(score, ClassificationScore):
            raise TypeError(
                f"Expected score to be a ClassificationScore instance, such as LAC(), but got {score!r}. "
                "Scores for real targets go to ConformalRegressor."
            )
        super().__init__(nan_policy, pool_outputs)
        self.score = score
        self.inputs = as_choice(inputs, ("logits", "probabilities"), "inputs")
        choices: tuple[Any, ...] = (False, True, "macro")
        by_class = class_conditional is not None and as_choice(class_conditional, choices, "class_conditional")
        self.class_conditional = bool(by_class)
        self.is_macro = by_class == "macro"
        self.multilabel = as_flag(multilabel, "multilabel")
        self.allow_empty = as_flag(allow_empty, "allow_empty")
        self.ignore_index = None if ignore_index is None else as_integer(ignore_index, "ignore_index")
        self.class_dim = -1 if class_dim is None else as_integer(class_dim, "class_dim")
        self.assumes_class_dim = class_dim is None
        self.ordering = ordering_for(score, self.inputs == "logits")
        self.score_version = 1 if self.ordering is None else 2
        if isinstance(score, PrevalenceAdjusted) and not self.is_macro:
            raise ValueError(
                "Expected class_conditional='macro' with PrevalenceAdjusted(), whose counts come from the calibration "
                "labels. Otherwise use LAC()."
            )
        if self.class_dim == 0:
            raise ValueError(
                "Expected class_dim to be 1 or more, or negative, but got 0, which is the axis of samples."
            )

    def settings(self) -> dict[str, Any]:
        names = ("inputs", "class_conditional", "class_dim", "ignore_index", "multilabel", "allow_empty")
        settings = {name: getattr(self, name) for name in names} | super().settings()
        return settings | {"class_conditional": "macro"} if self.is_macro else settings

    def at_score_version(self, version: int) -> Task:
        if version >= self.score_version:
            return self
        plain = copy.copy(self)
        plain.ordering = None
        plain.score_version = version
        return plain

    @property
    def _holds_logits(self) -> bool:
        """Whether stacked outputs are logits. Otherwise they are probabilities."""
        return self.ordering is not None and self.inputs == "logits"

    def _probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=-1) if self._holds_logits else outputs

    # Shapes.

    def _classes_last(self, member: Tensor) -> Tensor:
        """A last axis of 1 stands for the second of two classes."""
        if self.multilabel or member.ndim == 1:
            return member[..., None]
        if not -member.ndim < self.class_dim < member.ndim:
            raise ValueError(
                f"Expected preds with classes on axis class_dim={self.class_dim}, after the axis of samples, but got "
                f"shape {tuple(member.shape)}."
            )
        return member if self.class_dim == -1 else member.movedim(self.class_dim, -1)

    def layout(self, member: Tensor) -> Layout:
        shape = self._classes_last(member).shape
        return Layout(self.output_shape(shape[1:-1]), max(2, shape[-1]))

    def shape_advice(self, member: Tensor, target: Tensor | None) -> str:
        if self.multilabel:
            return "With multilabel=True, target holds a 0 or 1 for each value of preds."
        given = None if target is None else drop_unit_axes(target.shape[1:])
        for axis in range(1, member.ndim):
            if given == drop_unit_axes(member.shape[1:axis] + member.shape[axis + 1 :]):
                return f"If the classes are on axis {axis} of preds, pass class_dim={axis}."
        if given == drop_unit_axes(member.shape[1:]):
            return (
                "If each value of preds is a separate yes or no, pass multilabel=True. For one-hot targets, pass "
                "their argmax."
            )
        return f"Classes go on axis class_dim={self.class_dim} of preds, and labels are class indices, not one-hot."

    def by_position(self, member: Tensor) -> Tensor:
        values = self._classes_last(member)
        return values.reshape(values.shape[0], self.layout(member).outputs, values.shape[-1])

    def as_member(self, positions: Tensor, ndim: int) -> Tensor:
        if self.multilabel:
            return positions[..., 0]
        if ndim <= 2:  # there was one position per sample
            return positions[:, 0]
        classes_last = positions.reshape(*positions.shape[:2], *[1] * (ndim - 3), positions.shape[2])
        return classes_last.movedim(-1, self.class_dim)

    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        return self._stacked([self._classes_last(member) for member in members], layout, dtype)

    def _stacked(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        sets = members[0].shape[0] * layout.outputs
        if layout.classes == 2:
            members = [self._two_columns(member.to(dtype)).reshape(sets, 2) for member in members]
        values = stacked(members, (sets, layout.classes), dtype).contiguous()
        if self.inputs == "logits":
            return values if self._holds_logits else values.softmax(dim=-1)
        total = values.sum(dim=-1, keepdim=True)
        return values + (total - total)  # spreads a NaN over its sample, as softmax does

    def _two_columns(self, member: Tensor) -> Tensor:
        if member.shape[-1] == 2:
            return member
        return torch.cat([torch.zeros_like(member) if self.inputs == "logits" else 1 - member, member], dim=-1)

    # Values.

    def finite_if_scorable(self, member: Tensor) -> Tensor:
        values = self.by_position(member)
        rules_out = self.inputs == "logits" and values.shape[-1] > 1  # a logit of -inf only rules its class out
        return values.amax(dim=-1, keepdim=True) if rules_out else values

    def require_possible_targets(self, target: Tensor, layout: Layout, skipped: Tensor | None) -> None:
        if self.class_conditional and layout.outputs > 1 and not self.pooled:
            raise ValueError(
                f"Expected one label per sample with class_conditional, but got outputs of shape {layout.shape}. Use "
                "one classifier per output, or for tokens and pixels, pool_outputs=True."
            )
        as_labels(target, layout.classes, "target", skipped)

    def require_possible_outputs(self, member: Tensor, skipped: Tensor | None) -> None:
        if self.inputs == "probabilities":
            self._require_probabilities(label_warnings.not_probabilities(self.by_position(member)), skipped)

    @staticmethod
    def _require_probabilities(bad: Tensor, skipped: Tensor | None) -> None:
        advice = "For logits, pass inputs='logits'. If each value is a separate yes or no, pass multilabel=True."
        reject_samples(bad if skipped is None else bad & ~skipped, "Expected preds in [0, 1] that sum to 1", advice)

    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor:
        return as_labels(y, layout.classes, name, self.missing(y))

    def inspect_axes(self, member: Tensor, target: Tensor) -> None:
        if not self.multilabel and member.ndim > 2:
            labels = target.float().masked_fill(self.missing(target), torch.nan)
            label_warnings.of_class_axis(member, labels, self.class_dim % member.ndim, self.assumes_class_dim)

    def inspect_outputs(self, positions: Tensor, target: Tensor) -> None:
        if self.inputs == "logits":
            label_warnings.of_probabilities_as_logits(positions, target)

    def samples_to_judge(self, positions: Tensor) -> int:
        return 8 if positions.shape[-1] > 1 else 200  # one column has no sum to go by

    def magnitudes(self, outputs: Tensor, target: Tensor) -> Tensor:
        return super().magnitudes(outputs, target) if self._holds_logits else outputs

    def inspect_score(self, positions: Tensor, target: Tensor, alpha: Fraction) -> None:
        layout = Layout((), max(2, positions.shape[-1]))
        rows = max(label_warnings.FEWEST_SAMPLES, min(2000, (1 << 20) // layout.classes))
        outputs = self._stacked([positions[:rows]], layout, torch.float32)[0]
        labels = target[:rows]
        if isinstance(self.ordering, Ranked) and not self.score.randomized:
            label_warnings.of_missing_noise(self.score, outputs, self.ordering, labels, alpha, self.allow_empty)
        elif self.ordering is None and self.inputs == "logits" and not self.score.randomized:
            label_warnings.of_rounded_scores(self.score, outputs, labels, alpha)

    # Scores and sets.

    def _draws(self, outputs: Tensor, noise: Noise) -> Tensor | None:
        if not self.score.randomized:
            return None
        if not isinstance(noise, Tensor):
            noise = draw_uniform((outputs.shape[1],), outputs.device, noise)
        return noise[:, None]

    def _all_scores(self, outputs: Tensor, noise: Noise) -> Tensor:
        draws = self._draws(outputs, noise)
        if self.ordering is not None:
            return self.ordering.keys(outputs, draws)
        return self.score(outputs) if draws is None else self.score(outputs, draws)

    def score_candidates(self, outputs: Tensor, y: Tensor, noise: Noise) -> Tensor:
        return self._all_scores(outputs, noise).gather(-1, y.expand(outputs.shape[0], -1, -1))

    def scores_of(self, keys: Tensor) -> Tensor:
        return keys if self.ordering is None else self.ordering.scores(keys).where(keys.isfinite(), keys)

    def blended(self, outputs: Tensor, blends: Tensor) -> Tensor:
        if not self._holds_logits:
            return super().blended(outputs, blends)
        # The logarithm of the blended probabilities, taken about the largest term.
        log_weights = blends.T.log().reshape(*blends.T.shape, *[1] * (outputs.ndim - 1))
        terms = outputs.log_softmax(dim=-1)[:, None] + log_weights
        peak = terms.amax(dim=0).clamp(min=-LARGEST)
        return reduce(torch.add, (terms - peak).exp().unbind()).log() + peak

    def signature(self, outputs: Tensor) -> Tensor:
        logs = outputs.log_softmax(dim=-1) if self._holds_logits else outputs.log()
        return logs.masked_fill(logs == -torch.inf, 0).mean(dim=-1)

    def probe(self, outputs: Tensor, steps: Steps, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._all_scores(outputs, generator), torch.ones_like(outputs[0])

    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        one_hot = torch.nn.functional.one_hot(target, outputs.shape[-1])
        return self._probabilities(outputs).flatten(1).T, one_hot.flatten()

    def sample_scores(self, layout: Layout) -> Tensor:
        spread = torch.arange(layout.classes, dtype=torch.float32, device="cpu").mul(2.4).sin()
        probabilities = torch.stack([spread * scale for scale in (0.5, -3, 12)]).softmax(dim=-1)[None]
        return self._all_scores(probabilities, torch.full((3,), 0.4, device="cpu"))

    def _kept(self, outputs: Tensor, steps: Steps, noise: Noise, closed_form: bool) -> tuple[Tensor, Tensor]:
        """The labels that the steps keep, and the samples (R, 1) whose outputs can be scored."""
        scores = self._all_scores(outputs, noise)
        known = (scores if self._holds_logits else outputs)[..., :1].isfinite().all(dim=0)
        return _keeps(steps, scores, closed_form), known

    def _kept_by_shortcut(self, outputs: Tensor, steps: Steps, closed_form: bool) -> Tensor | None:
        """Samples that rough keys leave in doubt get exact ones, so the result is that of `_kept`."""
        is_possible = isinstance(self.ordering, LACOfLogits) and can_leave_torch(outputs)
        if not is_possible or (rough := rough_keys(outputs, steps.thresholds)) is None:
            return None
        keys, error = rough
        surely, possibly = (
            _keeps(steps._replace(thresholds=steps.thresholds + side), keys, closed_form).numpy()
            for side in (-error, error)
        )
        kept = torch.from_numpy(np.ascontiguousarray(surely))
        if np.count_nonzero(surely) < np.count_nonzero(possibly):
            doubtful = torch.from_numpy((surely != possibly).any(axis=1).nonzero()[0])
            kept[doubtful] = self._kept(outputs[:, doubtful], _of_sets(steps, doubtful), None, closed_form)[0]
        return kept

    def _label_sets(self, batch: Batch, steps: Steps, noise: Noise) -> Tensor:
        outputs = self.active_outputs(batch)
        known = None
        if (kept := self._kept_by_shortcut(outputs, steps, batch.closed_form)) is None:
            kept, known = self._kept(outputs, steps, noise, batch.closed_form)
        if not self.allow_empty:
            likeliest = (self._probabilities(outputs) * batch.weights[..., None]).sum(dim=0).argmax(-1, keepdim=True)
            kept = kept | (~kept.any(-1, keepdim=True) & (torch.arange(kept.shape[1], device=kept.device) == likeliest))
        return kept if known is None or (can_leave_torch(known) and known.all()) else kept & known

    def sets(self, batch: Batch, steps: Steps, noise: Noise) -> Tensor:
        first = batch.members[0]
        layout = batch.layout
        steps = steps.by_candidate()
        chunks = row_chunks(first.shape[0], len(batch.members) * layout.outputs * layout.classes, first.device)
        if chunks is None:
            return self._label_sets(batch, steps, noise).view(first.shape[0], *layout.shape, layout.classes)
        kept = first.new_empty((first.shape[0] * layout.outputs, layout.classes), dtype=torch.bool)
        for rows in chunks:
            part = slice(rows.start * layout.outputs, rows.stop * layout.outputs)
            drawn = None if batch.drawn is None else batch.drawn[part]
            kept[part] = self._label_sets(
                batch._replace(members=[member[rows] for member in batch.members], drawn=drawn),
                _of_sets(steps, part),
                noise[part] if isinstance(noise, Tensor) else noise,
            )
        return kept.view(first.shape[0], *layout.shape, layout.classes)


def _keeps(steps: Steps, scores: Tensor, closed_form: bool) -> Tensor:
    if not closed_form:
        return steps.keeps(scores)
    threshold = steps.of_rows(steps.thresholds[0, 0])
    if can_leave_torch(scores):  # NumPy vectorizes comparisons on a CPU, and torch does not
        return torch.from_numpy(scores.numpy(force=True)[0] <= threshold.numpy())
    return scores[0] <= threshold


def _of_sets(steps: Steps, index: slice | Tensor) -> Steps:
    """What all sets share stays as it is."""
    cell = steps.cell if steps.cell is None or len(steps.cell) == 1 else steps.cell[index]
    return steps._replace(deficit=steps.deficit if steps.deficit.shape[1] == 1 else steps.deficit[:, index], cell=cell)
