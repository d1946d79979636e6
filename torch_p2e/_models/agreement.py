"""Whether two runs of the same models give the same outputs, allowing for rounding and for random kernels."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from .._core.arrays import as_tensor
from .._core.extremes import finite_sizes, usual_spread
from .._errors import is_out_of_memory

T = TypeVar("T")

#: Of each sample's output, this many values are compared.
COMPARED_VALUES = 64
#: Relative errors: of float32 sums in another order, and of TF32, which an accelerator may use for float32.
CPU_ROUNDING = 2**-18
ACCELERATOR_ROUNDING = 2**-10
#: Outputs may differ by this many times the largest difference between two plain runs.
NOISE_MARGIN = 4

#: One tensor (samples, values) per model or member, on the CPU.
Values: TypeAlias = list[Tensor]


def rounding_on(device: torch.device, dtypes: Iterable[torch.dtype]) -> float:
    """The relative error of a model that computes in these dtypes."""
    least = CPU_ROUNDING if device.type == "cpu" else ACCELERATOR_ROUNDING
    return max([least, *(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)])


def evenly_spaced(values: Tensor, most: int) -> Tensor:
    """At most this many entries of the last axis, as a copy."""
    count = values.shape[-1]
    return values[..., torch.linspace(0, count - 1, min(count, most), dtype=torch.float64, device="cpu").long()]


def compared_values(outputs: Iterable[Tensor]) -> Values:
    rows = [as_tensor(output, "the model's output")[..., None].flatten(1) for output in outputs]
    return [evenly_spaced(member_rows, COMPARED_VALUES).cpu() for member_rows in rows]


def unless_models_fail(run: Callable[[], T], skipped: str) -> T | None:
    """None if the models raise an error, as they may for a batch that the library has made or cut."""
    try:
        return run()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        # This can happen in every call of an honest run, so it is not shown by default.
        logging.getLogger("torch_p2e").debug("Skipped %s, because of this error.", skipped, exc_info=True)
        return None


def values_of(run: Callable[[], Iterable[Tensor]]) -> Values | None:
    outputs = unless_models_fail(run, "a comparison of outputs")
    return None if outputs is None else compared_values(outputs)


def largest_difference(first: Values, second: Values | None) -> float:
    """Between finite values. It is 0 where the shapes differ."""
    pairs = [(a, b) for a, b in zip(first, second or [], strict=False) if a.shape == b.shape and a.numel()]
    return max((float(finite_sizes(a.double() - b.double()).max()) for a, b in pairs), default=0.0)


class Tolerance(NamedTuple):
    rounding: float
    spread: float  # of the usual outputs
    least_fraction: float = 1e-3  # of that spread
    noise: float = 0.0  # the largest difference between plain runs

    @staticmethod
    def of(expected: Values, rounding: float) -> "Tolerance":
        return Tolerance(rounding, usual_spread(torch.cat([output.flatten().double() for output in expected])))

    def holds(self, expected: Sequence[Tensor], found: Sequence[Tensor] | None) -> bool:
        if found is None or [output.shape for output in expected] != [output.shape for output in found]:
            return False
        absolute = max(self.least_fraction, 16 * self.rounding) * self.spread + NOISE_MARGIN * self.noise
        return all(
            torch.allclose(b.double(), a.double(), rtol=4 * self.rounding, atol=absolute, equal_nan=True)
            for a, b in zip(expected, found, strict=True)
        )

    def with_noise(
        self, plain: Values, other: Values | None, run_plainly: Callable[[], Values | None], most_runs: int
    ) -> "Tolerance | None":
        """Repeat the plain run until its own noise explains the `other` values. None if it never does."""
        tolerance = self
        for _ in range(most_runs):
            if tolerance.holds(plain, other):
                return tolerance
            noise = largest_difference(plain, run_plainly())
            tolerance = tolerance._replace(noise=max(noise, tolerance.noise))
        return tolerance if tolerance.holds(plain, other) else None
