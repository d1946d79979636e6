"""A second device for machines that have none: `pytest --device strict`. It needs a C++ compiler.

It refuses what a GPU refuses: mixed devices, CPU generators and `.numpy()`; and with `--no-float64`, float64, as MPS
does. It computes on the CPU and draws from the CPU's generator, so it shows nothing of a GPU's kernels or rounding.
"""

import hashlib
import os
import shutil
import subprocess
import tempfile
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import torch
from filelock import FileLock
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "strict"
SOURCE = Path(__file__).with_name("backend.cpp")


def compiler():
    return shutil.which(os.environ.get("CXX", "c++"))


def built():
    """The library is kept between runs, since it takes a while to compile."""
    root = Path(torch.__file__).parent
    digest = hashlib.sha256(SOURCE.read_bytes() + f"{root} {torch.__version__}".encode()).hexdigest()[:16]
    library = Path(tempfile.gettempdir(), f"torch_p2e-strict-{digest}.so")
    with FileLock(f"{library}.lock"):
        if not library.exists():
            options = ["-std=c++20", "-O1", "-shared", "-fPIC", f"-I{root / 'include'}", f"-L{root / 'lib'}"]
            subprocess.run([compiler(), *options, SOURCE, "-lc10", "-ltorch_cpu", "-o", f"{library}.new"], check=True)
            os.replace(f"{library}.new", library)
    return library


def through_the_cpu(operation, *arguments):
    if any(isinstance(leaf, torch.Tensor) and leaf.is_cpu for leaf in tree_leaves(arguments)):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got some on the cpu.")
    copies = tree_map_only(torch.Tensor, torch.Tensor.cpu, arguments)
    return tree_map_only(torch.Tensor, lambda result: result.to(NAME), operation(*copies)), copies


def batch_norm(*arguments):
    """It writes the running statistics, and its schema does not say so."""
    results, copies = through_the_cpu(torch.ops.aten.native_batch_norm, *arguments)
    for place in (3, 4):
        if arguments[place] is not None:
            arguments[place].data.copy_(copies[place])
    return results


def convolution(*arguments):
    return through_the_cpu(torch.ops.aten.convolution, *arguments)[0]


def convolution_backward(gradient, inputs, weight, *settings):
    bias_shape = gradient.shape[1:2]
    return through_the_cpu(torch.ops.aten.convolution_backward, gradient, inputs, weight, bias_shape, *settings)[0]


def keeps_its_parameter(own, moved):
    """`module.to` then moves a Parameter's data and keeps the object, as it does between the CPU and CUDA."""
    return own.is_meta == moved.is_meta


KERNELS = torch.library.Library("aten", "IMPL")


def install(*, float64):
    torch.ops.load_library(built())
    torch.ops.strict_device.set_float64(float64)
    torch.utils.rename_privateuse1_backend(NAME)
    module = SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=nullcontext,
        manual_seed_all=lambda seed: None,
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    )
    torch._register_device_module(NAME, module)
    KERNELS.impl("native_batch_norm", batch_norm, "PrivateUse1")
    KERNELS.impl("convolution_overrideable", convolution, "PrivateUse1")
    KERNELS.impl("convolution_backward_overrideable", convolution_backward, "PrivateUse1")
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        KERNELS.impl("_has_compatible_shallow_copy_type", keeps_its_parameter, key)


def host_reads():
    """How often a value has come from the device to the host, for which a GPU would have to be waited for."""
    return torch.ops.strict_device.host_reads()
