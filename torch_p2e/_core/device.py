"""Working on any device: slices of rows, uniform draws, fixed point, and when a value may be read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

BITS = 30
#: The fixed-point 1. The product of two such numbers fits in an int64.
ONE = 1 << BITS

# Slices stay in cache on a CPU. Elsewhere kernel launches are the cost, so slices are large.
CPU_ELEMENTS = 1 << 18
ACCELERATOR_ELEMENTS = 1 << 24


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined,no-untyped-call]


def is_exported() -> bool:
    """Whether a graph is being recorded to be run elsewhere."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()  # type: ignore[attr-defined,no-untyped-call]


def can_inspect(tensor: Tensor) -> bool:
    """Whether values can be read without stalling a device or breaking a traced graph."""
    return tensor.is_cpu and not is_traced()


def can_leave_torch(tensor: Tensor) -> bool:
    """Whether work on this tensor may go on in NumPy: nothing records or transforms it."""
    if not can_inspect(tensor) or type(tensor) is not Tensor:
        return False
    return not (torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active())


@contextmanager
def on_host() -> Iterator[None]:
    """Undo the caller's modes: a tensor made in inference mode could not be loaded into later."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def holds_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def dtype_beside(tensor: Tensor, name: str) -> torch.dtype:
    """For a placeholder. What it stands for may have been float64 on the CPU, and cast before it was moved."""
    is_lacking = name == "float64" and not (tensor.is_cpu or holds_float64(tensor.device))
    dtype: torch.dtype = torch.float32 if is_lacking else getattr(torch, name)
    return dtype


def keeping_dtype(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """What a module's `to`, `half` or the like does to a tensor, without the cast."""
    probe = fn(tensor.new_empty(0))
    return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)


def move(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Cast first, since the device may lack the tensor's own dtype."""
    if tensor.dtype != dtype:
        tensor = tensor.to(dtype)
    return tensor if tensor.device == device else tensor.to(device)


def sent_to(tensor: Tensor, device: torch.device) -> Tensor:
    """From the host. CUDA takes its own copy at once, so it need not be waited for."""
    return tensor.to(device, non_blocking=device.type == "cuda")


def row_chunks(rows: int, elements_per_row: int, device: torch.device) -> list[slice] | None:
    """Slices that bound the memory beyond the result; None when all rows go at once, as in a traced graph."""
    if is_traced():
        return None
    budget = CPU_ELEMENTS if device.type == "cpu" else ACCELERATOR_ELEMENTS
    chunks = min(rows, round(rows * elements_per_row / budget))
    if chunks <= 1:
        return None
    size = -(-rows // chunks)
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def draw_uniform(shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None) -> Tensor:
    """Draws from (0, 1], out of torch's global stream unless a generator is given."""
    if generator is None:
        return 1 - torch.rand(shape, device=device, dtype=torch.float32)
    return (1 - torch.rand(shape, device=generator.device, dtype=torch.float32, generator=generator)).to(device)


def fixed_point_u(u: Tensor | None, rows: int, device: torch.device, generator: torch.Generator | None) -> Tensor:
    """One U per row, from 1 to ONE: the caller's, rounded up, or a draw."""
    if u is not None:
        return (u * ONE).ceil_().long()
    if generator is None:
        return torch.randint(1, ONE + 1, (rows,), device=device)
    return torch.randint(1, ONE + 1, (rows,), device=generator.device, generator=generator).to(device)


def fixed_point_product(first: Tensor, second: Tensor) -> Tensor:
    """Rounded down. ONNX shifts unsigned integers only."""
    product = first * second
    if is_exported():
        return (product - product % ONE).div(ONE, rounding_mode="floor")
    return product.bitwise_right_shift_(BITS)
