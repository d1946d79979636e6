"""What a mask loses on each sample. A sample that does not count, such as one with nothing to find, gets NaN."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arrays import as_tensor
from ..device import can_inspect
from ..inputs import drop_unit_axes, fits_shape, reject_samples, working_dtype
from ..targets import as_labels, missing_targets

IGNORED = -100


class Loss(ABC):
    #: Whether it falls as the mask grows, down to 0 for the full one.
    is_monotone = True

    def scores(self, logits: Tensor) -> Tensor:
        """What the threshold is on, in the shape of the mask."""
        return logits.to(working_dtype(logits.dtype))

    def read_target(self, target: Tensor, logits: Tensor) -> Tensor:
        """As `of_rows` takes it: here 1, 0, or -1 where it is not known."""
        if not fits_shape(target.shape, logits.shape):
            raise ValueError(
                f"Expected a target of 0 or 1 for each logit, but got shapes {tuple(target.shape)} and "
                f"{tuple(logits.shape)}. For two classes, pass logits[:, 1] - logits[:, 0]. For more classes, pass "
                "one-hot targets."
            )
        if target.dtype == torch.bool:  # comparing it with a number would make an int64 copy
            return target.reshape(logits.shape).to(torch.int8)
        unknown = target.isnan() | (target == IGNORED) if target.dtype.is_signed else torch.zeros_like(target).bool()
        if can_inspect(target):
            advice = (
                "NaN and -100 mark those that are not known. For a mask of 0 and 255, pass target > 0. If 255 marks a "
                "void label beside 0 and 1, pass target.long().masked_fill(target == 255, -100)."
            )
            reject_samples((target != 0) & (target != 1) & ~unknown, "Expected targets of 0 or 1", advice)
        return (target == 1).to(torch.int8).masked_fill_(unknown, -1).reshape(logits.shape)

    def unscorable(self, logits: Tensor, target: Tensor) -> Tensor:
        """Where a logit is NaN and its target is known."""
        return logits.isnan() & (target >= 0)

    def is_binary(self, logits: Tensor) -> bool:
        """Whether a sample's loss can only be 0 or 1."""
        return logits[:1].numel() == 1

    @abstractmethod
    def of_rows(self, masks: Tensor, target: Tensor) -> Tensor:
        """(n,)."""


def _count(marks: Tensor) -> Tensor:
    return marks[..., None].flatten(1).count_nonzero(dim=1)


class FalseNegativeRate(Loss):
    """The fraction of a sample's positives that its mask leaves out."""

    def of_rows(self, masks: Tensor, target: Tensor) -> Tensor:
        positives = target == 1
        return _count(positives & ~masks) / _count(positives)


class FalseDiscoveryRate(Loss):
    """One less the precision: the fraction of a sample's mask that is negative."""

    is_monotone = False

    def of_rows(self, masks: Tensor, target: Tensor) -> Tensor:
        return _count(masks & (target == 0)) / _count(masks & (target >= 0))


class ErrorRate(FalseDiscoveryRate):
    """The mask holds the likeliest class, or nothing. The threshold is on that class's log-odds."""

    def scores(self, logits: Tensor) -> Tensor:
        if logits.ndim != 2 or logits.shape[1] < 2:
            raise ValueError(
                f"Expected logits of shape (B, classes) for loss='error_rate', but got {tuple(logits.shape)}. For a "
                "single logit z, pass torch.stack([0 * z, z], dim=1)."
            )
        logits = logits.to(working_dtype(logits.dtype))
        is_top = torch.arange(logits.shape[1], device=logits.device) == logits.argmax(dim=1, keepdim=True)
        odds = logits.amax(dim=1, keepdim=True) - logits.masked_fill(is_top, -torch.inf).logsumexp(dim=1, keepdim=True)
        return torch.where(is_top, odds, torch.nan)  # which no threshold keeps

    def read_target(self, target: Tensor, logits: Tensor) -> Tensor:
        if target.shape[:1] != logits.shape[:1] or drop_unit_axes(target.shape[1:]):
            raise ValueError(
                f"Expected a label for each of {len(logits)} samples, but got shape {tuple(target.shape)}."
            )
        unknown = missing_targets(target, IGNORED).reshape(-1, 1)
        labels = as_labels(target.reshape(-1, 1), logits.shape[-1], "target", unknown)
        return (labels == torch.arange(logits.shape[-1], device=labels.device)).to(torch.int8).masked_fill_(unknown, -1)

    def is_binary(self, logits: Tensor) -> bool:
        return True


class UsersLoss(Loss):
    def __init__(self, function: Callable[[Tensor, Tensor], Any]) -> None:
        self._function = function

    def read_target(self, target: Tensor, logits: Tensor) -> Tensor:
        if len(target) != len(logits):
            raise ValueError(
                f"Expected logits and target with the same number of samples, but got {len(logits)} and {len(target)}."
            )
        return target

    def unscorable(self, logits: Tensor, target: Tensor) -> Tensor:
        return logits.isnan()

    def is_binary(self, logits: Tensor) -> bool:
        return False

    def of_rows(self, masks: Tensor, target: Tensor) -> Tensor:
        losses = as_tensor(self._function(masks, target), "the result of loss")
        if losses.shape != masks.shape[:1]:
            raise ValueError(
                f"Expected loss(masks, target) to give one value per sample, {tuple(masks.shape[:1])}, but got shape "
                f"{tuple(losses.shape)}. Do not average over the samples."
            )
        if can_inspect(losses) and not (is_sound := (losses >= 0) & (losses <= 1)).all():
            raise ValueError(
                f"Expected loss(masks, target) to be from 0 to 1, but got {losses[~is_sound][0]}. Divide it by its "
                "largest possible value, and give 0 to a sample with nothing to lose."
            )
        return losses.to(working_dtype(losses.dtype))


BUILT_IN: dict[str, Loss] = {
    "false_negative_rate": FalseNegativeRate(),
    "precision": FalseDiscoveryRate(),
    "error_rate": ErrorRate(),
}
