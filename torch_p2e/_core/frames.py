"""Results as pandas frames, and as short tables."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

#: A table shows this many rows at each end.
SHOWN_ROWS = 3


def pandas_for(user: str) -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError(f"{user} needs pandas: install it.") from error


def frame_of(columns: Mapping[Any, Tensor]) -> Any:
    """One row for each entry of the columns, which have one shape. Further axes are levels of the index."""
    pandas = pandas_for("to_frame")
    shape = next(iter(columns.values())).shape
    index = pandas.RangeIndex(shape[0])
    if len(shape) > 1:
        names = ["sample", "output"] if len(shape) == 2 else ["sample", *(f"axis {k}" for k in range(1, len(shape)))]
        index = pandas.MultiIndex.from_product(map(range, shape), names=names)
    return pandas.DataFrame({name: values.flatten().numpy(force=True) for name, values in columns.items()}, index)


def first_and_last(count: int, line_of: Callable[[int], str]) -> list[str]:
    """The lines of the first and the last rows."""
    if count <= 2 * SHOWN_ROWS + 1:
        return [f"  {line_of(row)}" for row in range(count)]
    first = [f"  {line_of(row)}" for row in range(SHOWN_ROWS)]
    return [*first, "  ...", *(f"  {line_of(row)}" for row in range(count - SHOWN_ROWS, count))]
