"""Emulations of how CUDA's kernels differ from those of a CPU. They work on any device."""

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten


class TF32(TorchDispatchMode):
    """It rounds both factors of a matrix product to 10 bits."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_product = operation in (aten.mm.default, aten.bmm.default, aten.addmm.default)
        if is_product and args[-1].dtype == torch.float32:
            args = (*args[:-2], *map(with_ten_bits, args[-2:]))
        return operation(*args, **kwargs or {})


def with_ten_bits(values):
    mantissa, exponent = torch.frexp(values.cpu())
    return torch.ldexp((mantissa * 2048).round() / 2048, exponent).to(values.device)


def jittered(values):
    """With noise in the last bit that no seed fixes, as atomic adds give."""
    noise = 1 + 2e-7 * np.random.default_rng().standard_normal(values.shape[-1])
    return values * torch.from_numpy(noise).float().to(values.device)


class RefusesAsCuda(TorchDispatchMode):
    """Off the CPU, it refuses what torch's docs say that CUDA refuses with deterministic algorithms."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_refused = operation in (aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default, aten.histc.default)
        if operation is aten.cumsum.default:
            is_refused = args[0].is_floating_point()
        if is_refused and not args[0].is_cpu:
            raise RuntimeError(f"{operation} has no deterministic form.")
        return operation(*args, **kwargs or {})
