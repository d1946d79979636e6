"""Finding the names of a calibration's columns and classes."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .._core.arrays import column_names
from .._core.tasks.classification import Classification
from .._core.tasks.task import Task
from .._data.hugging_face import class_names_of
from .._data.sources import table_of
from .._data.tables import Table, TableFormat
from .._messages import listed
from .._models.estimators import WrappedEstimator


def table_format_of(
    loader: Any, first_batch: Any, models: Sequence[nn.Module], classes: Sequence[Any] | None
) -> TableFormat | None:
    """None if there is nothing to remember or to convert. `classes` are the user's."""
    table = table_of(loader)
    estimators = [model for model in models if isinstance(model, WrappedEstimator)]
    inputs = first_batch[0] if isinstance(first_batch, list | tuple) and first_batch else first_batch
    columns = [str(name) for name in column_names(inputs) or ()]
    if len(set(columns)) < len(columns):  # such names cannot tell the columns apart
        columns = []
    if estimators:
        classes = estimators[0].classes or classes
    classes = classes or class_names_of(getattr(loader, "dataset", None)) or _classes_of_table(table, models[0])
    makes_tensors = table is not None and len(estimators) < len(models)
    if not (columns or classes or makes_tensors):
        return None
    return TableFormat(columns, list(classes or ()), makes_tensors)


def _classes_of_table(table: Table | None, model: nn.Module) -> list[Any] | None:
    if table is None or table.classes is None:
        return None
    by_place = getattr(getattr(model, "config", None), "id2label", None)  # a model of transformers knows its own
    if isinstance(by_place, dict) and set(table.classes) <= set(by_place.values()):
        return [by_place[place] for place in sorted(by_place)]
    return table.classes


def require_an_output_per_class(table: TableFormat | None, task: Task | None, output: Tensor) -> None:
    """With fewer names than outputs, it is not known which output a name belongs to."""
    count = task.layout(output).classes if isinstance(task, Classification) and not task.multilabel else None
    if table is not None and table.classes and count not in (None, len(table.classes)):
        raise ValueError(
            f"Expected an output for each of the {len(table.classes)} classes {listed(list(map(repr, table.classes)))}"
            f", but the model has {count}. Pass classes=, with every label in the order of the model's outputs."
        )
