"""Hugging Face datasets, as their Trainer takes them. The library that defines them is never imported."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import torch

from .._errors import is_out_of_memory
from .._messages import listed, say
from .._random_state import isolated_rng
from .few_samples import is_text
from .formats.conventions import TARGET_NAMES

CollateFn: TypeAlias = Callable[[list[Any]], Any]

#: Columns are tried on this many samples, from all over the dataset.
TRIED_SAMPLES = 64
#: A batch is of no use without these, where the dataset has them.
NEEDED_COLUMNS = ("input_ids", "attention_mask", "pixel_values", "input_values", "input_features", "labels", "label")


def is_hugging_face(data: object) -> bool:
    return any(kind.__module__.startswith("datasets.") for kind in type(data).__mro__)


def collator_for(dataset: Any, collate_fn: CollateFn | None) -> CollateFn:
    """One that leaves out the columns which the user's cannot take. By default it stacks lists of equal length."""
    if isinstance(dataset, Mapping):
        raise TypeError(
            f"Expected one dataset, but got a {type(dataset).__name__}. Choose one of its splits, such as "
            f"dataset[{next(iter(dataset), 'train')!r}]."
        )
    if not hasattr(dataset, "__len__"):
        raise TypeError("Expected a dataset with a length, but got a stream. Pass a DataLoader over it.")
    collate = collate_fn or stack_columns
    samples = [dataset[row] for row in range(0, len(dataset), max(1, len(dataset) // TRIED_SAMPLES))]
    columns = _usable_columns(collate, samples) if samples else []
    left_out = [repr(name) for sample in samples[:1] for name in sample if name not in columns]
    if left_out:
        say(f"The columns {listed(left_out)} cannot be joined into a batch, so the models do not get them.")
    return partial(_collate_usable, collate, columns)


def _collate_usable(collate: CollateFn, columns: list[str], samples: list[Any]) -> Any:
    """A column of lists may have had equal lengths in all the samples that were tried."""
    try:
        return collate(_with_columns(samples, columns))
    except Exception:  # noqa: BLE001 (it is raised again if the needed columns are the cause)
        fewer = _usable_columns(collate, _with_columns(samples, columns))
        return collate(_with_columns(samples, fewer))


def _usable_columns(collate: CollateFn, samples: list[Any]) -> list[str]:
    def error_with(columns: list[str]) -> Exception | None:
        try:
            with isolated_rng(0):
                collate(copy.deepcopy(_with_columns(samples, columns)))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return error
        return None

    names = list(samples[0])
    if error_with(names) is None:
        return names
    columns = [name for name in names if name in NEEDED_COLUMNS]
    if error := error_with(columns):
        raise ValueError(
            f"Expected samples that can be joined into a batch, but the columns {columns or names} raise "
            f"{type(error).__name__}: {error}\nPass collate_fn=, the collator that pads them in training, such as "
            "DataCollatorWithPadding(tokenizer)."
        ) from error
    return columns + [name for name in names if name not in columns and error_with([*columns, name]) is None]


def _with_columns(samples: list[Any], columns: list[str]) -> list[Any]:
    return [{name: sample[name] for name in columns} for sample in samples]


def stack_columns(samples: list[Any]) -> dict[str, Any]:
    batch = {}
    for name in samples[0]:
        values = [sample[name] for sample in samples]
        batch[name] = values if is_text(values) else torch.stack([torch.as_tensor(value) for value in values])
    return batch


def class_names_of(dataset: Any) -> list[str] | None:
    """Those of a `ClassLabel` column."""
    features = getattr(dataset, "features", None) if is_hugging_face(dataset) else None
    for name in TARGET_NAMES:
        if names := getattr((features or {}).get(name), "names", None):
            return list(names)
    return None
