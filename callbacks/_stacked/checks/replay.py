"""Taking a recorded step again, on a stack."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..sample_tensors import BatchForm
from ..stack import Batches, Stack
from .record import RecordedBatch


@torch.no_grad()
def load(stack: Stack, tensors: Sequence[Tensor]) -> None:
    """Give every member these weights and buffers, and no gradients."""
    for whole, tensor in zip(stack.tensors, tensors, strict=True):
        whole.copy_(tensor)
        whole.grad = None


def draw_as_for(stack: Stack, batch: RecordedBatch) -> None:
    batch.random.restore()
    stack.attributes.set_generators(batch.generators)


def for_members(stack: Stack, batch: RecordedBatch, index: int, *, other: int | None = None) -> Batches:
    """This batch for each member. The `other` gets its first sample in place of all."""
    form = BatchForm(batch.raw)
    return Batches(None, partial(_stacked, stack, form.tensors(batch.raw), other), form, index)


def _stacked(stack: Stack, leaves: list[Tensor], other: int | None) -> list[Tensor]:
    like = stack.tensors[0]
    stacked = [torch.stack([leaf.to(like.device)] * len(like)) for leaf in leaves]
    for leaf in stacked:
        if other is not None and leaf.ndim > 1:
            leaf[other] = leaf[other, 0].clone()
    return stacked
