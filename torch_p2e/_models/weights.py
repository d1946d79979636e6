"""Telling one model's weights from another's."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._core.tensors import tensor_bytes

#: Initializers change a parameter in place a few times; most optimizers do so at every step.
MOST_INITIAL_WRITES = 12
SAMPLED_VALUES = 16
#: Fewer bytes than this could be in a file by chance.
FEWEST_BYTES = 8
SAVED_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def samples_of(weights: Iterable[Any]) -> set[bytes]:
    """A few values from the middle of each weight, as a file would hold them in any precision."""
    samples = set()
    for weight in weights:
        if type(weight) is nn.Parameter and weight.is_floating_point() and weight.layout == torch.strided:
            axes = sorted(range(weight.ndim), key=weight.stride, reverse=True)
            start = max(0, (weight.numel() - SAMPLED_VALUES) // 2)
            values = weight.detach().permute(axes).reshape(-1)[start : start + SAMPLED_VALUES].cpu()
            if len(values.unique()) > len(values) // 2:  # zeros and ones are everywhere
                samples |= {tensor_bytes(values.to(dtype)).tobytes() for dtype in SAVED_DTYPES}
    return {sample for sample in samples if len(sample) >= FEWEST_BYTES}


def fingerprint(module: nn.Module) -> str:
    """A digest of the module's weights and buffers."""
    return digest_of(module.state_dict())


def digest_of(tensors: Mapping[Any, Any]) -> str:
    digest = hashlib.sha256()
    for name, value in tensors.items():
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            digest.update(f"{name}{value.dtype}{tuple(value.shape)}".encode())
            digest.update(tensor_bytes(value).data)
    return digest.hexdigest()


def trainable_weights(module: nn.Module) -> dict[str, nn.Parameter]:
    return {k: v for k, v in module.named_parameters() if v.requires_grad and not nn.parameter.is_lazy(v)}
