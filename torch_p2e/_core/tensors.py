"""Reading and comparing tensors of any kind, and finding those of a module."""

from collections.abc import Callable
from itertools import chain
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

#: Larger parts are not worth copying.
MOST_MERGED_BYTES = 1 << 24


def is_plain(value: object) -> TypeGuard[Tensor]:
    """Whether it is a tensor whose values lie in memory as they are."""
    if type(value) not in (Tensor, nn.Parameter):
        return False
    assert isinstance(value, Tensor)
    return value.layout == torch.strided and not (value.is_quantized or value.is_meta or value.is_nested)


def tensor_bytes(tensor: Tensor) -> NDArray[np.uint8]:
    """The values of any kind of tensor, in order."""
    values = tensor.detach().dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    try:
        return values.cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
    except (RuntimeError, TypeError, NotImplementedError):  # a subclass that keeps its values in a form of its own
        return np.frombuffer(repr(values).encode(), dtype=np.uint8)


def same_values(first: Tensor | None, second: Tensor) -> bool:
    """Bit for bit, so that NaN equals NaN. It takes tensors of any kind, on any devices."""
    if first is None or (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if not (is_plain(first) and is_plain(second)) or first.is_complex():
        return np.array_equal(tensor_bytes(first), tensor_bytes(second))
    if (first.device, first.data_ptr(), first.stride()) == (second.device, second.data_ptr(), second.stride()):
        return True
    integers = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[first.element_size()]
    return torch.equal(first.view(integers), second.to(first.device).view(integers))


def host_doubles(tensor: Tensor) -> Tensor:
    """The move comes first, since the device may lack float64."""
    return tensor.cpu().double()


def name_of_dtype(dtype: object) -> str:
    return str(dtype).removeprefix("torch.")


def named_tensors(module: nn.Module, *, with_duplicates: bool = False) -> dict[str, Tensor]:
    """Its weights and then its buffers."""
    weights = module.named_parameters(remove_duplicate=not with_duplicates)
    return dict([*weights, *module.named_buffers(remove_duplicate=not with_duplicates)])


def device_of(module: nn.Module) -> torch.device | None:
    """That of its first weight or buffer, if it has any."""
    for tensor in chain(module.parameters(), module.buffers()):
        return tensor.device
    return None


def strided_sample(tensor: Tensor, about: int) -> Tensor:
    """A copy of about this many of its values, on the host."""
    values = tensor.detach().flatten()[:: max(1, tensor.numel() // about)]
    return values.to("cpu", copy=True, memory_format=torch.contiguous_format)


def append_merging(parts: list[list[Tensor]], part: list[Tensor], join: Callable[[Any], Tensor] = torch.cat) -> None:
    """Keep small parts few. Many small tensors between freed large ones keep that room from being used again."""
    while parts and len(parts[-1][0]) <= 2 * len(part[0]):
        if sum(tensor.nbytes for tensor in parts[-1]) >= MOST_MERGED_BYTES:
            break
        part = [join(pair) for pair in zip(parts.pop(), part, strict=True)]
    parts.append(part)
