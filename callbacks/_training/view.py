"""A fold's training samples, as a dataset on which hooks find the attributes of the user's own."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Subset

from torch_p2e._data.loaders import Indices, indices_of


def fold_view(dataset: Any, rows: Indices) -> Subset[Any]:
    if type(dataset) is Subset:  # hooks then read `.dataset` and `.indices`, which must keep their meaning
        return Subset(dataset.dataset, indices_of(dataset)[rows].tolist())
    return _FoldRows(dataset, rows.tolist())


class _FoldRows(Subset[Any]):
    """An attribute with an entry per sample, such as `targets` or `tensors`, is cut down to the fold's samples."""

    def __init__(self, dataset: Any, indices: list[int]) -> None:
        vars(self).update(dataset=dataset, indices=indices)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "dataset" not in vars(self):
            raise AttributeError(name)
        value = getattr(self.dataset, name)
        if (restricted := self._restricted(value)) is not value:
            vars(self)[name] = restricted
        return restricted

    def __setattr__(self, name: str, value: object) -> None:
        vars(self).pop(name, None)
        setattr(self.dataset, name, value)

    def _restricted(self, value: Any) -> Any:
        count = len(self.dataset)  # type: ignore[arg-type]
        rows = list(self.indices)
        if isinstance(value, Tensor | np.ndarray) or hasattr(value, "iloc"):
            return getattr(value, "iloc", value)[rows] if value.shape[:1] == (count,) else value
        if type(value) in (list, tuple) and len(value) == count:
            return type(value)(value[row] for row in rows)
        if type(value) not in (list, tuple, dict) or len(value) > count:
            return value
        parts = list(value.values() if isinstance(value, dict) else value)
        restricted = [self._restricted(part) if hasattr(part, "__len__") else part for part in parts]
        if all(a is b for a, b in zip(restricted, parts, strict=True)):
            return value
        return dict(zip(value, restricted, strict=True)) if isinstance(value, dict) else type(value)(restricted)
