"""Telling one model's weights from another's."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

#: Initialisers change a parameter in place a few times; most optimisers do so at every step.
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


def tensor_bytes(tensor: Tensor) -> NDArray[np.uint8]:
    """The values of any kind of tensor, in order."""
    values = tensor.detach().dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    try:
        return values.cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
    except (RuntimeError, TypeError, NotImplementedError):  # a subclass that keeps its values in a form of its own
        return np.frombuffer(repr(values).encode(), dtype=np.uint8)


def is_plain(value: object) -> TypeGuard[Tensor]:
    """Whether it is a tensor whose values lie in memory as they are."""
    if type(value) not in (Tensor, nn.Parameter):
        return False
    assert isinstance(value, Tensor)
    return value.layout == torch.strided and not (value.is_quantized or value.is_meta or value.is_nested)


def same_bits(first: Tensor, second: Tensor) -> bool:
    """For plain tensors."""
    if (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if (first.device, first.data_ptr(), first.stride()) == (second.device, second.data_ptr(), second.stride()):
        return True
    if first.is_complex():
        return torch.equal(first, second.to(first.device))
    integers = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[first.element_size()]
    return torch.equal(first.detach().view(integers), second.detach().to(first.device).view(integers))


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
