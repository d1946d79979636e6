"""The parts of a batch that are a model's inputs, and not its target."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._core.arrays import as_tensor, column_names
from .few_samples import is_text
from .formats.batch_format import BatchReader
from .formats.conventions import INPUT_NAMES
from .parts import fetch

#: Inputs with more columns than this are not taken to be a table.
MOST_COLUMNS = 256
KNOWN_INPUTS = (*INPUT_NAMES, "input_ids", "pixel_values", "input_values", "input_features", "text")


def inputs_and_mask(batch: Any, reader: BatchReader) -> tuple[list[Any], Tensor | None]:
    call = reader.batch_format.call
    inputs = batch
    if isinstance(batch, Tensor):
        return [batch], None
    if call is not None and call.method == "forward" and all(call.inputs):
        inputs = [fetch(batch, path) for path in call.inputs]
    elif isinstance(batch, list | tuple) and not is_text(batch):
        inputs = batch[0]
    elif isinstance(batch, Mapping):
        inputs = [batch[name] for name in KNOWN_INPUTS if name in batch]
    mappings = [part for part in (batch, inputs, *_items(inputs)) if isinstance(part, Mapping)]
    holders = [mapping for mapping in mappings if "attention_mask" in mapping]
    return _leaves(inputs), holders[0]["attention_mask"] if holders else None


def _items(inputs: object) -> list[Any]:
    if isinstance(inputs, Mapping):
        return [inputs[name] for name in sorted(inputs, key=str)]
    return list(inputs) if isinstance(inputs, list | tuple) and not is_text(inputs) else []


def _leaves(inputs: object) -> list[Any]:
    if is_text(inputs) or len(getattr(inputs, "shape", ())):
        return [inputs]
    return [leaf for item in _items(inputs) for leaf in _leaves(item)]


def input_table(batch: Any, reader: BatchReader) -> Tensor | None:
    """A float32 copy (B, columns) of the inputs that are numbers, or None if they do not form a table."""
    inputs, mask = inputs_and_mask(batch, reader)
    blocks = []
    for values in inputs:
        if is_text(values):
            continue
        if mask is not None or len(values.shape) > 2 or sum(values.shape[1:]) > MOST_COLUMNS:
            return None
        blocks += [block.float()[..., None].flatten(1) for block in _numbers_in(values)]
    if not blocks or any(block.shape[0] != blocks[0].shape[0] for block in blocks):
        return None
    return torch.cat([block.to(blocks[0].device) for block in blocks], dim=1)


def _numbers_in(values: Any) -> list[Tensor]:
    if isinstance(values, Tensor):
        return [values] if values.layout == torch.strided else []
    with suppress(TypeError):  # text or dates
        return [as_tensor(values, "the inputs")]
    return [column for name in column_names(values) or () for column in _numbers_in(values[name])]


def may_be_token_ids(batch: Any, reader: BatchReader) -> bool:
    """Their number may differ from one batch to the next."""
    inputs = inputs_and_mask(batch, reader)[0]
    return all(isinstance(values, Tensor) and not values.is_floating_point() for values in inputs)
