"""Inputs and targets that are given whole, as arrays, tensors or frames; and the names of their columns and classes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from .._core.arrays import as_tensor, column_names, differently_ordered, is_foreign_array
from .._core.decisions.losses import IGNORED
from .._messages import listed
from .._random_state import seeded_generator
from .._warnings import InputWarning, warn
from .few_samples import is_text, take_rows
from .formats.batch_format import as_input, floating_dtype_of
from .formats.conventions import TARGET_NAMES
from .parts import is_array, parts_of, replaced

OTHER_ORDER = "X and y have the same index labels in another order, and are paired by position. Use y.reindex(X.index)."


def count_items(values: Any) -> int:
    if isinstance(values, Mapping):
        return count_items(next(iter(values.values())))
    return int(values.shape[0]) if hasattr(values, "shape") else len(values)


def is_whole_input(values: object) -> bool:
    """Whether these are the inputs of many samples, and not a loader or a dataset."""
    if isinstance(values, Mapping):
        return bool(values) and all(map(is_array, values.values()))
    return is_array(values) or is_text(values)


def _has_text(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype.kind in "US" or (values.dtype == object and any(isinstance(v, str) for v in values.flat))
    return is_text(values)


class Table(Dataset[Any]):
    """As a dataset, it gives tensors to a user's `train`. The library reads slices of the user's own containers."""

    def __init__(self, inputs: Any, target: Any = None) -> None:
        self.inputs = inputs
        if isinstance(inputs, list | tuple) and not is_text(inputs):
            self.inputs = np.asarray(inputs)
        elif hasattr(inputs, "tocsr"):  # other sparse matrices cannot be indexed
            self.inputs = inputs.tocsr()
        self.target = target
        #: The names of the classes, if the target has them: a categorical's own order, or else sorted.
        self.classes: list[Any] | None = None
        if target is None:
            return
        if count_items(target) != len(self):
            raise ValueError(
                f"Expected X and y with the same number of samples, but got {len(self)} and {count_items(target)}."
            )
        if differently_ordered(inputs, target) == "index":
            warn(OTHER_ORDER, InputWarning)
        if isinstance(target, Tensor):
            return
        self.target = np.asarray(target)
        if not _has_text(self.target):
            self.target = as_tensor(target, "y")
        elif hasattr(target, "cat") and hasattr(target.cat, "categories"):
            self.classes = target.cat.categories.tolist()
        else:
            self.classes = sorted({label for label in self.target.flatten().tolist() if isinstance(label, str)})

    def __len__(self) -> int:
        return count_items(self.inputs)

    def batch(self, rows: list[int]) -> Any:
        inputs = take_rows(self.inputs, rows)
        if self.target is None:
            return inputs
        return inputs, self.target[rows]

    def loader(self, batch_size: int) -> DataLoader[Any]:
        return DataLoader(TableIndices(self), batch_size, collate_fn=self.batch, generator=seeded_generator(0))

    @cached_property
    def _for_training(self) -> list[Any]:
        """Floats get the default dtype. Inputs with text stay in their container."""
        parts = [self.inputs]
        if is_foreign_array(self.inputs):
            with suppress(TypeError):
                parts = [_in_default_dtype(as_tensor(self.inputs, "X"))]
        if isinstance(self.target, Tensor):
            parts.append(_in_default_dtype(self.target) if parts[0] is not self.inputs else self.target)
        elif self.target is not None:
            parts.append(encoded_labels(self.target, self.classes or []))
        return parts

    def __getitem__(self, index: Any) -> tuple[Any, ...]:
        rows = np.arange(len(self))[index].tolist() if isinstance(index, slice) else np.asarray(index).tolist()
        if isinstance(rows, int):
            return tuple(_one_row(part, rows) for part in self._for_training)
        return tuple(take_rows(part, rows) for part in self._for_training)


def _in_default_dtype(values: Tensor) -> Tensor:
    return values.to(torch.get_default_dtype()) if values.is_floating_point() else values


def _one_row(values: Any, row: int) -> Any:
    if isinstance(values, Mapping):
        return {name: column[row] for name, column in values.items()}
    return getattr(values, "iloc", values)[row]


class TableIndices(Dataset[int]):
    """The numbers of a table's rows, of which `Table.batch` makes a batch."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> int:
        return row


def encoded_labels(labels: Any, classes: Sequence[Any]) -> Tensor:
    """Each label's place among the classes. A missing one gets -100."""
    values = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    places = {label: place for place, label in enumerate(classes)}
    codes = []
    for label in values.flatten().tolist():
        if label in places:
            codes.append(places[label])
        elif isinstance(label, str) or (isinstance(label, Real) and label == label and label != IGNORED):
            raise ValueError(
                f"Expected one of the classes {listed(list(map(repr, classes)), most=8)}, but got the label {label!r}. "
                "Pass classes=, with every label in the order of the model's outputs."
            )
        else:
            codes.append(IGNORED)
    return torch.tensor(codes, dtype=torch.int64, device="cpu").view(values.shape)


class TableFormat(NamedTuple):
    """The names that the calibration samples had, and whether their inputs became tensors. It is stored as a list."""

    columns: Sequence[str] = ()
    classes: Sequence[Any] = ()
    makes_tensors: bool = False

    def applied(self, batch: Any, model: nn.Module | None) -> Any:
        """To inputs alone, or to a batch with a target."""
        if isinstance(batch, list | tuple) and not is_text(batch):
            batch = replaced(batch, (0,), self._inputs(batch[0], model))
        else:
            batch = self._inputs(batch, model)
        for part in parts_of(batch) if self.classes else ():
            is_target = part.path == (1,) or part.name.lower() in TARGET_NAMES
            if is_target and self._needs_encoding(part.value):
                batch = replaced(batch, part.path, encoded_labels(part.value, self.classes))
        return batch

    def _needs_encoding(self, labels: Any) -> bool:
        if isinstance(self.classes[0], str):  # numbers are then places among the classes already
            return _has_text(np.asarray(labels) if is_foreign_array(labels) else labels)
        return is_array(labels) and list(self.classes) != list(range(len(self.classes)))

    def _inputs(self, inputs: Any, model: nn.Module | None) -> Any:
        if self.columns and (names := column_names(inputs)) is not None:
            inputs = self._in_order(inputs, names)
        if not self.makes_tensors or model is None or not is_foreign_array(inputs):
            return inputs
        try:
            values = as_input(inputs, model)
        except TypeError as error:
            raise TypeError(
                f"{error}\nA network needs numbers. Encode the columns of text, or use a pipeline."
            ) from None
        takes_indices = any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in model.modules())
        return values if takes_indices else values.to(floating_dtype_of(model) or values.dtype)

    def _in_order(self, frame: Any, names: list[Any]) -> Any:
        """Columns are matched by name, and others are left out."""
        by_text = {str(name): name for name in names}
        if missing := [name for name in self.columns if name not in by_text]:
            raise ValueError(
                f"Expected a frame with the columns of the calibration, but it lacks {listed(missing, most=8)}. It has "
                f"{listed(list(by_text), most=8)}. Rename them, or pass an array with the columns in their order."
            )
        wanted = [by_text[name] for name in self.columns]
        if wanted == names:
            return frame
        return frame[wanted] if hasattr(frame, "iloc") else frame.select(wanted)


def read_classes(classes: Any) -> list[Any] | None:
    """The argument `classes=`."""
    if classes is None:
        return None
    names = np.asarray(classes).tolist()
    if not isinstance(names, list) or len(names) < 2 or len(set(map(repr, names))) < len(names):
        raise ValueError(f"Expected classes to hold two or more distinct labels, but got {classes!r}.")
    return names
