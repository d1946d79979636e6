"""The parts of a batch or an output: items of tuples and mappings, and attributes of dataclasses and graphs."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_map

from .._core.arrays import is_foreign_array

#: The way to a part. A step is an index, a key, or an attribute's name after a dot.
Path: TypeAlias = tuple[int | str, ...]


class Part(NamedTuple):
    path: Path
    name: str  # empty for an item of a plain tuple
    value: Any


def is_array(value: object) -> bool:
    return isinstance(value, Tensor) or is_foreign_array(value)


def parts_of(whole: Any, path: Path = ()) -> list[Part]:
    if is_array(whole) or isinstance(whole, str | type) or (callable(whole) and not hasattr(whole, "keys")):
        return []
    if isinstance(whole, Mapping):
        return [Part((*path, key), str(key), value) for key, value in whole.items() if isinstance(key, int | str)]
    if isinstance(whole, list | tuple):
        names = getattr(whole, "_fields", [""] * len(whole))
        return [Part((*path, k), name, value) for k, (name, value) in enumerate(zip(names, whole, strict=True))]
    if dataclasses.is_dataclass(whole):
        names = [field.name for field in dataclasses.fields(whole)]
    else:  # a graph lists its attributes as keys
        names = whole.keys() if callable(getattr(whole, "keys", None)) else getattr(whole, "__dict__", ())
    names = [name for name in names if isinstance(name, str) and not name.startswith("_") and hasattr(whole, name)]
    return [Part((*path, f".{name}"), name, getattr(whole, name)) for name in sorted(names)]


def arrays_in(whole: object, path: Path = (), depth: int = 3) -> Iterator[Part]:
    if not depth:
        return
    for part in parts_of(whole, path):
        if is_array(part.value):
            yield part
        else:
            yield from arrays_in(part.value, part.path, depth - 1)


def fetch(whole: Any, path: Path) -> Any:
    """A key also finds an attribute, and the reverse."""
    for step in path:
        if isinstance(step, int):
            whole = whole[step]
        elif isinstance(whole, Mapping):
            whole = whole[step if step in whole else step.removeprefix(".")]
        else:
            whole = getattr(whole, step.removeprefix("."))
    return whole


def replaced(whole: Any, path: Path, value: Any) -> Any:
    """A copy with another value at `path`. It shares everything else."""
    if not path:
        return value
    step = path[0]
    inner = replaced(fetch(whole, path[:1]), path[1:], value) if path[1:] else value
    if isinstance(whole, tuple):
        items = [inner if k == step else item for k, item in enumerate(whole)]
        return type(whole)(*items) if hasattr(whole, "_fields") else tuple(items)
    duplicate = copy.copy(whole) if hasattr(whole, "__setitem__") or not isinstance(whole, Mapping) else dict(whole)
    if isinstance(duplicate, list | Mapping):
        duplicate[step] = inner  # type: ignore[index]
    else:
        assign = object.__setattr__ if dataclasses.is_dataclass(duplicate) else setattr  # it may be frozen
        assign(duplicate, str(step).removeprefix("."), inner)
    return duplicate


def copy_of_batch(batch: Any) -> Any:
    """A batch that the user's code may change in place."""

    def copied(leaf: object) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.clone()  # `deepcopy` would take the whole of a tensor that this is a slice of
        if isinstance(leaf, np.ndarray):
            return leaf.copy()
        with suppress(Exception):  # it holds something that cannot be copied
            return copy.deepcopy(leaf)
        return leaf

    return tree_map(copied, batch)


def nesting(batch: Any) -> int:
    """1 for (x, y), 2 for ((a, b), y), and 0 for anything but a list or tuple."""
    return 1 + (nesting(batch[0]) if batch else 0) if isinstance(batch, (list, tuple)) else 0


def code(root: str, path: Path) -> str:
    return root + "".join(step if str(step).startswith(".") else f"[{step!r}]" for step in path)  # type: ignore[misc]


def outline(whole: object, root: str) -> str:
    """The arrays and their shapes, for a message."""
    parts = [Part((), "", whole)] if is_array(whole) else list(arrays_in(whole))
    shown = [f"{code(root, part.path)} {tuple(part.value.shape)}" for part in parts[:20]]
    if len(parts) > 20:
        shown.append("...")
    return ", ".join(shown) or f"{root}, a {type(whole).__name__}"


def tensors_in(whole: object) -> dict[Path, Tensor]:
    return {part.path: part.value for part in arrays_in(whole) if isinstance(part.value, Tensor)}
