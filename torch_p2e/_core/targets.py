"""Which targets are known, and class labels."""

import torch
from torch import Tensor

from .device import can_inspect
from .inputs import as_integers, reject_samples


def missing_targets(target: Tensor, ignore_index: int | None) -> Tensor:
    """Where a target is NaN, or a label is `ignore_index`."""
    if ignore_index is None:
        return target.isnan()
    if target.is_floating_point():
        return target.isnan() | (target == ignore_index)
    return target.long() == ignore_index  # as a uint8, -100 would be 156


def as_labels(labels: Tensor, classes: int, name: str, missing: Tensor | None) -> Tensor:
    """Class indices, with 0 in place of the missing."""
    labels = as_integers(labels if missing is None else labels.masked_fill(missing, 0), name)
    if can_inspect(labels) and (outside := torch.atleast_1d((labels < 0) | (labels >= classes))).any():
        advice = _encoding_advice(torch.atleast_1d(labels)[outside].unique().tolist(), classes)
        reject_samples(outside, f"Expected {name} to be class indices from 0 to {classes - 1}", advice)
    return labels


def _encoding_advice(invalid: list[int], classes: int) -> str:
    advice = f"They hold {', '.join(map(str, invalid[:5]))}. "
    if invalid == [classes]:
        advice += f"If labels run from 1 to {classes}, subtract 1 from all of them. "
    elif invalid == [-1] and classes == 2:
        advice += "If labels are -1 and 1, pass labels > 0. "
    else:
        advice += "Encode each label as the index of its column of preds, as in training. "
    if len(invalid) == 1:
        advice += f"If it marks padding or a missing label, pass ignore_index={invalid[0]}."
    return advice
