"""Interleaved timing, and peak memory."""

import ctypes
import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_p2e import IntervalSet

Work = Callable[[], object]


def read(sets: IntervalSet) -> tuple:
    return sets.lower, sets.upper, sets.length


def timings(works: list[Work], rounds: int) -> np.ndarray:
    """Seconds per call, (works, rounds). Each round runs every work in turn, so that drift hits all alike."""

    def clock(work: Work, calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            work()
        return (time.perf_counter() - start) / calls

    calls = [max(1, min(500, int(0.1 / clock(work, 1)))) for work in works]  # this also warms up
    return np.array([[clock(*pair) for pair in zip(works, calls, strict=True)] for _ in range(rounds)]).T


def peak_megabytes(work: Work) -> float:
    """How far resident memory rises during the work, result included. It is NaN where Linux's counters are missing."""

    def status(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field))

    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return float("nan")
    before = status("VmRSS")
    work()
    return (status("VmHWM") - before) * 1024 / 1e6


def as_ratio(value: float) -> str:
    """Ours over the reference, so that less is always better."""
    return np.format_float_positional(value, precision=2 if value < 1 else 3, fractional=False, trim="-")


@dataclass
class Race:
    """Our work beside a reference."""

    title: str
    ours: Work
    against: str
    reference: Work
    agreement: str = ""
    scale: float = 1  # by how much the reference's work was cut down

    def run(self, rounds: int) -> list[str]:
        ours, theirs = timings([self.ours, self.reference], rounds) * [[1], [self.scale]]
        times = [f"{1e3 * np.median(t):,.{2 if np.median(t) < 0.1 else 0}f}" for t in (ours, theirs)]
        memory = f"{peak_megabytes(self.ours):.0f} / {peak_megabytes(self.reference):.0f}"
        return [self.title, self.against, *times, as_ratio(np.median(ours / theirs)), memory, self.agreement]


HEADER = ["Work", "Reference", "Ours, ms", "Reference, ms", "Ours ÷ reference", "Peak MB", "Results"]


def require(agrees: object, what: str) -> None:
    if not agrees:
        raise SystemExit(f"The results disagree: {what}")
