"""Label sets, masks and selections as `predict` returns them."""

from collections.abc import Sequence
from typing import Any, SupportsIndex

import torch
from torch import Tensor

from ..frames import first_and_last, frame_of

SHOWN_LABELS = 6


class LabelSets(Tensor):
    """A bool tensor that knows the names of its last axis, and prints briefly. Operations on it give plain tensors.

    `ConformalEnsemble.predict` returns one for label sets (B, ..., C), for masks, and for selections (B,).
    """

    #: The label of each entry of the last axis, or None for a selection.
    classes: list[Any] | None

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def of(sets: Tensor, classes: Sequence[Any]) -> "LabelSets":
        named = sets.as_subclass(LabelSets)
        named.classes = None
        if sets.ndim > 1:
            named.classes = list(classes if len(classes) == sets.shape[-1] else range(sets.shape[-1]))
        return named

    def to_frame(self) -> Any:
        """A pandas frame with a column of bools for each class, or for a selection the column `selected`."""
        if self.classes is None:
            return frame_of({"selected": self})
        return frame_of(dict(zip(self.classes, self.unbind(-1), strict=True)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "LabelSets":
        return LabelSets.of(self.clone(), self.classes or ())

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """It is stored as a plain tensor, which loads with `weights_only=True`."""
        return self.detach().__reduce_ex__(protocol)

    def __repr__(self, **options: object) -> str:  # type: ignore[override]
        classes = self.classes
        if classes is None:
            return f"LabelSets({int(self.sum())} of {len(self)} samples are selected)"
        rows = self.flatten(0, -2).cpu()

        def line_of(row: int) -> str:
            labels = [str(classes[place]) for place in rows[row].nonzero()[:, 0].tolist()]
            return "{" + ", ".join(labels[:SHOWN_LABELS] + ["..."] * (len(labels) > SHOWN_LABELS)) + "}"

        head = f"LabelSets(shape {tuple(self.shape)}, mean size {rows.sum(dim=1).float().mean():.3g})"
        return "\n".join([head, *first_and_last(len(rows), line_of)])
