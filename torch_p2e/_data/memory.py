"""Saying early that a calibration's outputs will not fit in memory. Only Linux tells what is free."""

import math
import re
from pathlib import Path

from .batches import Scored

#: Outputs that are kept whole are held twice while their batches are joined.
COPIES = 2
#: Smaller needs are not worth a look.
FEWEST_BYTES = 1 << 26
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(batch: Scored, batches: int, held: int = 0) -> None:
    """For so many `batches` like this one, of which some are `held` already."""
    size = sum(values.nbytes for values in (*batch.outputs, batch.target))
    needed = COPIES * batches * size
    if needed < FEWEST_BYTES:
        return
    room = free_bytes() + held * size
    if needed > room:
        samples = batches * len(batch.target)
        raise MemoryError(
            f"Expected the calibration to fit in memory, but it needs at least {needed / 1e9:.3g} GB, and "
            f"{room / 1e9:.3g} GB are free. With these options it must hold the outputs of all {samples:,} samples. "
            f"Calibrate on a random {int(samples * room / needed / COPIES):,} of them or fewer, which keeps the "
            "guarantee. Or have predict_fn return smaller outputs, or use options that hold less: see docs/scale.md."
        )


def free_bytes() -> float:
    """The least of what the machine, the container and the limit on this process's address space leave."""
    swap = _number("/proc/meminfo", r"SwapFree:\s+(\d+)", 0) * 1024
    resident = _number("/proc/self/status", r"RssAnon:\s+(\d+)", 0) * 1024
    mapped = _number("/proc/self/status", r"VmSize:\s+(\d+)", 0) * 1024
    return min(
        _number("/proc/meminfo", r"MemAvailable:\s+(\d+)", math.inf) * 1024 + swap,
        _number("/proc/self/limits", r"Max address space\s+(\d+)", math.inf) - mapped,
        *(_number(path, r"(\d+)", math.inf) - resident + swap for path in CONTAINER_LIMITS),
    )


def _number(path: str, pattern: str, default: float) -> float:
    try:
        found = re.search(pattern, Path(path).read_text())
    except OSError:
        return default
    return default if found is None else int(found[1])
