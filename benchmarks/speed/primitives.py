"""Races against bare torch operations, and the library against itself at other sizes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_p2e import ConformalRegressor
from torch_p2e._core.rules.steps import Steps
from torch_p2e._core.sets.quorum import ones_where_ordered, sort_down_columns
from torch_p2e._core.sets.sweep import sweep as plain_sweep
from torch_p2e.metrics import Coverage, IntervalLength

from ..report import print_table
from .measuring import Race, Work, peak_megabytes, read, require, timings


def eccp(members: int, scores_each: int, rows: int) -> tuple[ConformalRegressor, list[torch.Tensor]]:
    cp = ConformalRegressor(0.1).calibrate(
        list(torch.zeros(members, scores_each)), list(torch.randn(members, scores_each))
    )
    return cp, list(torch.randn(rows) + 0.1 * torch.randn(members, rows))


def sets_of(members: int, scores_each: int, rows: int) -> Work:
    cp, preds = eccp(members, scores_each, rows)
    return lambda: read(cp(preds))


def sweep(shrink: int) -> Iterator[Race]:
    rows = 200_000 // shrink
    cp, preds = eccp(10, 1000, rows)
    table, title = torch.stack(preds, dim=1), f"ECCP from predictions: K = 10, {rows:,} samples"
    yield Race(title, lambda: read(cp(preds)), "`torch.sort` of (B, K)", table.sort)
    if shrink == 1:  # compiling takes half a minute
        compiled, u = torch.compile(cp, fullgraph=True), torch.rand(rows)
        require(torch.allclose(compiled(preds, u).length, cp(preds, u).length, atol=1e-5), "compiled sets")
        yield Race(
            "The same, compiled",
            lambda: read(compiled(preds)),
            "`torch.sort` of (B, K)",
            table.sort,
            "equal to eager",
        )


def scaling(shrink: int) -> Iterator[Race]:
    rows = 100_000 // shrink
    many = 1_000_000 // shrink
    yield Race(f"{many:,} scores per member, K = 10", sets_of(10, many, rows), "1,000 scores", sets_of(10, 1000, rows))
    for members in (10, 20, 50):
        yield Race(f"K = {members}, {rows:,} samples", sets_of(members, 1000, rows), "K = 5", sets_of(5, 1000, rows))


def calibration(shrink: int) -> Iterator[Race]:
    preds, y = torch.randn(2, 1_000_000 // shrink)
    scores = (y - preds).abs()
    yield Race(
        f"`calibrate`, {len(y):,} scores",
        lambda: ConformalRegressor().calibrate(preds, y),
        "`torch.sort`",
        scores.sort,
    )


class KernelCount(TorchDispatchMode):
    """Counts the operations that compute, and the views, which launch nothing. It sees the path of an accelerator."""

    kernels = views = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.views += func.is_view
        self.kernels += not func.is_view
        return func(*args, **(kwargs or {}))


def small_batch(shrink: int, rounds: int) -> None:
    (cp, preds), y = eccp(10, 1000, 64), torch.randn(64)
    coverage, length, sets = Coverage(), IntervalLength(), cp(preds)

    def update(sets: object) -> None:
        coverage.update(sets, y)
        length.update(sets)

    def step(preds: list[torch.Tensor], y: torch.Tensor) -> None:
        sets = cp(preds)
        coverage.update(sets, y)
        length.update(sets)

    works = {"sets": lambda: read(cp(preds)), "both updates": lambda: update(sets), "all": lambda: step(preds, y)}
    counts = []
    for work in works.values():
        with KernelCount() as count:
            work()
        counts.append([count.kernels, count.views])
    if shrink == 1:
        compiled = torch.compile(step, fullgraph=True, dynamic=False)
        compiled(preds, y)
        works["all, compiled"] = lambda: compiled(preds, y)
        counts.append(["", ""])
    seconds = timings(list(works.values()), rounds)
    rows = [
        [name, f"{1e6 * np.median(own):.0f}", f"{np.median(own / seconds[2]):.2f}", *count]
        for name, own, count in zip(works, seconds, counts, strict=True)
    ]
    print_table("A batch of 64 samples, K = 10", ["Work", "Microseconds", "÷ all", "Operations", "Views"], rows)


def memory(shrink: int) -> None:
    sizes = [rows // shrink for rows in (250_000, 500_000, 1_000_000)]
    rows = [[f"{size:,}", f"{peak_megabytes(sets_of(10, 1000, size)):.0f}"] for size in sizes]
    print_table("Memory beyond the inputs, K = 10", ["Rows", "Peak MB"], rows)


def fast_forms(shrink: int) -> Iterator[Race]:
    """Each trick against its plain form, on a slice of the size that it meets. The compiled sweep is in `release`."""
    values, (low, high) = torch.randn(10, 52_000 // shrink), torch.randn(2, 10, 26_000 // shrink)
    scores, thresholds = torch.rand(5, 52, 1000 // shrink), torch.rand(5, 3, 1)
    gains = torch.randint(1 << 27, thresholds.shape, dtype=torch.int32)
    steps = Steps(torch.randint(1 << 29, (1, 52)), None, thresholds, thresholds, gains).by_candidate()
    cp, preds = eccp(10, 1000, 26_000 // shrink)
    region = cp(preds)._region
    pairs = {
        "The sorting network": (
            lambda: sort_down_columns(values.numpy().copy()),
            "NumPy's sort",
            lambda: np.sort(values.numpy(), axis=0),
        ),
        "0 / 0 as a mask": (
            lambda: [
                (ends * mask).nan_to_num_(torch.inf) for mask in [ones_where_ordered(low, high)] for ends in (low, high)
            ],
            "`where`",
            lambda: [torch.where(mask, ends, torch.inf) for mask in [low <= high] for ends in (low, high)],
        ),
        "Summing gains in NumPy": (
            lambda: steps.keeps(scores),
            "in torch",
            lambda: steps.collected(scores).sum(dim=(0, 1)) > steps.deficit[0],
        ),
        "The quorum": (
            lambda: cp(preds),
            "the sweep alone",
            lambda: [plain_sweep(region.rows(rows)) for rows in region.chunks(60) or [slice(None)]],
        ),
    }
    for title, (ours, name, plain) in pairs.items():
        yield Race(title, ours, name, plain)
