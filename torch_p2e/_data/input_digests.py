"""A number for each sample's inputs, from which repeatable sets take U before any model has run.

It is computed in integers, so it is the same in any batch, on any device and in an exported graph. Padding counts for
nothing if it is 0 or NaN and comes last, or if an `attention_mask` marks it.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._core.arrays import as_tensor
from .few_samples import is_text
from .formats.batch_format import BatchReader
from .model_inputs import KNOWN_INPUTS, inputs_and_mask

PRIME = (1 << 31) - 1
#: A float is read in four windows of this many bits, which covers all sizes that inputs have.
WINDOW = 1 << 24
#: Of a sample's values, the first so many are read, and then one in so many.
FIRST_VALUES = 512
STRIDE = 97
NO_DIGEST = (
    "Expected inputs from which repeatable sets can take their draw, since merge='draw' needs it before any model "
    "runs, but {}. Use merge='mean' or with_merge('mean'), which takes it from the predictions. Or use "
    "repeatable=False."
)


def input_digests(batch: Any, reader: BatchReader) -> Tensor:
    """One number from 0 to 1 per sample. The target is no part of it."""
    inputs, mask = inputs_and_mask(batch, reader)
    sums = [_sums(values, mask) for values in inputs]
    if not sums or any(row_sums.shape != sums[0].shape for row_sums in sums):
        raise ValueError(NO_DIGEST.format(_why_not(batch, sums)))
    mixed = sums[0]
    for row_sums in sums[1:]:
        mixed = (mixed + row_sums.to(mixed.device)) % PRIME
    for _ in range(2):  # otherwise inputs on a grid would give digests on a grid
        mixed = (mixed * mixed + 1_234_567_891 * mixed) % PRIME
    return (mixed % WINDOW).float() / WINDOW


def _why_not(batch: Any, sums: list[Tensor]) -> str:
    if sums:
        return "their parts differ in length, as those of a graph do"
    if isinstance(batch, Mapping):
        return f"it is not known which of the batch's items are inputs, since none is named one of {KNOWN_INPUTS}"
    return "they are no numbers or texts"


def _sums(values: Any, mask: Tensor | None) -> Tensor:
    """Each sample's values, weighted by their places."""
    if is_text(values):
        return torch.tensor([zlib.crc32(text.encode(errors="replace")) % PRIME for text in values], device="cpu")
    try:
        values = as_tensor(values, "the inputs")
    except TypeError as error:
        raise ValueError(NO_DIGEST.format("they hold values that are not numbers")) from error
    if mask is not None and mask.ndim == 2 and values.shape[:2] == mask.shape:
        is_real = (mask != 0).long()
        codes = _codes(values[..., None].flatten(2)[..., 0]) * is_real
        places = is_real.cumsum(dim=1)
    else:
        flat = values[..., None].flatten(1)
        codes = _codes(torch.cat([flat[:, :FIRST_VALUES], flat[:, FIRST_VALUES::STRIDE]], dim=1))
        places = torch.arange(codes.shape[1], device=codes.device) + 1
    factors = places * 1_103_515_245 % PRIME
    factors = factors * factors % PRIME
    return (codes * factors % PRIME).sum(dim=1) % PRIME


def _codes(values: Tensor) -> Tensor:
    """Integers under `PRIME`, of which 0 stays 0. Scaling a float by a power of two is exact."""
    values = values.float().nan_to_num(0, 0, 0).clamp(-1e30, 1e30)
    codes = torch.zeros_like(values, dtype=torch.int64)
    for scale, factor in ((1 / WINDOW**2, 1), (1 / WINDOW, 11), (1, 37), (WINDOW, 73)):
        scaled = values * scale
        codes = codes + ((scaled - scaled.floor()) * WINDOW).long() * factor
    return codes
