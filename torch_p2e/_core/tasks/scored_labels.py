"""Classification on outputs that were reduced, batch by batch, to the little that a calibration needs of them."""

from fractions import Fraction

import torch
from torch import Tensor

from .classification import Classification
from .orderings import Ranked
from .task import Layout, Noise, stacked

#: The last axis of a reduced output: the key of its label, which is NaN if that cannot be scored; its signature; how
#: far rounding could move the key; 1 if tuning has the whole output; and for a randomized score, the key's terms.
KEY, SIGNATURE, REACH, IS_SAMPLED, TERMS = range(5)


class ScoredLabels(Classification):
    """It only calibrates. The outputs are inspected on a sample of whole ones."""

    def __init__(self, task: Classification, sample: list[Tensor]) -> None:
        """The `sample` has some whole outputs of each member."""
        vars(self).update(vars(task))
        self.class_dim = -1
        self._whole_task = task
        self._sample = sample
        self._classes = task.layout(sample[0]).classes

    def layout(self, member: Tensor) -> Layout:
        return super().layout(member)._replace(classes=self._classes)

    def values_per_position(self, layout: Layout) -> int:
        return TERMS

    def _stacked(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        return stacked(members, (len(members[0]) * layout.outputs, members[0].shape[-1]), dtype)

    def finite_if_scorable(self, member: Tensor) -> Tensor:
        """A key is also NaN for a wrong label or probability, which have errors of their own."""
        signatures = self.by_position(member)[..., SIGNATURE, None]
        return signatures if self.inputs == "logits" else torch.zeros_like(signatures)

    def require_possible_outputs(self, member: Tensor, skipped: Tensor | None) -> None:
        if self.inputs == "probabilities":
            self._require_probabilities(self.by_position(member)[..., KEY].isnan(), skipped)

    def inspect_axes(self, member: Tensor, target: Tensor) -> None:
        return

    def inspect_outputs(self, positions: Tensor, target: Tensor) -> None:
        return

    def inspect_score(self, positions: Tensor, target: Tensor, alpha: Fraction) -> None:
        return

    def score_candidates(self, outputs: Tensor, y: Tensor, noise: Noise) -> Tensor:
        if not self.score.randomized:
            return outputs[..., KEY, None]
        assert isinstance(self.ordering, Ranked)
        return self.ordering.keys_of_terms(outputs[..., TERMS:].split(1, dim=-1), self._draws(outputs, noise))

    def whole_outputs(self, member: int, outputs: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        is_sampled = outputs[:, 0, IS_SAMPLED] > 0
        whole = self._sample[member][wanted[is_sampled]]
        layout = self._whole_task.layout(whole)
        return self._whole_task.stack([whole], layout, outputs.dtype)[0], wanted & is_sampled

    def signature(self, outputs: Tensor) -> Tensor:
        return outputs[..., SIGNATURE]

    def reach(self, outputs: Tensor) -> Tensor:
        """It was measured only where a key came again, so equal keys share it."""
        keys, which = outputs[..., KEY].nan_to_num().unique(return_inverse=True)
        measured = outputs[..., REACH].nan_to_num().flatten()
        return torch.zeros_like(keys).scatter_reduce(0, which.flatten(), measured, "amax")[which]
