"""Classification on outputs that were reduced, batch by batch, to the little that a calibration needs of them."""

from fractions import Fraction

import torch
from torch import Tensor

from .classification import Classification
from .task import Layout, Noise, stacked

#: The last axis of a reduced output: the key of its label; its signature; and how far rounding could move the key.
KEY, SIGNATURE, REACH = range(3)


class ScoredLabels(Classification):
    """It only calibrates. The outputs were checked and inspected while they were whole."""

    def __init__(self, task: Classification, classes: int) -> None:
        vars(self).update(vars(task))
        self.class_dim = -1
        self._classes = classes

    def layout(self, member: Tensor) -> Layout:
        return super().layout(member)._replace(classes=self._classes)

    def values_per_position(self, layout: Layout) -> int:
        return REACH + 1

    def _stacked(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        return stacked(members, (len(members[0]) * layout.outputs, REACH + 1), dtype)

    def telling_values(self, member: Tensor) -> Tensor:
        return self.by_position(member)[..., KEY, None]

    def require_possible_outputs(self, member: Tensor, skipped: Tensor | None) -> None:
        return

    def inspect_axes(self, member: Tensor, target: Tensor) -> None:
        return

    def inspect_outputs(self, positions: Tensor, target: Tensor) -> None:
        return

    def inspect_score(self, positions: Tensor, target: Tensor, alpha: Fraction) -> None:
        return

    def score_candidates(self, outputs: Tensor, y: Tensor, noise: Noise) -> Tensor:
        return outputs[..., KEY, None]

    def signature(self, outputs: Tensor) -> Tensor:
        return outputs[..., SIGNATURE]

    def reach(self, outputs: Tensor) -> Tensor:
        """It was measured only where a key came again, so equal keys share it."""
        keys, which = outputs[..., KEY].nan_to_num().unique(return_inverse=True)
        measured = outputs[..., REACH].nan_to_num().flatten()
        return torch.zeros_like(keys).scatter_reduce(0, which.flatten(), measured, "amax")[which]
