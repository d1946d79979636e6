"""Tuned weights beside the paper's search."""

from collections.abc import Iterator

import numpy as np
import torch

from torch_p2e import ConformalRegressor, P2ECalibrator

from .measuring import Race

ALPHA, MEMBERS, ROWS = 0.05, 7, 2000


def grid_search(preds: np.ndarray, y: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The best of 508 weight vectors, by the length that a 512-point grid measures."""
    scoring, measuring = order[: ROWS // 4], order[ROWS // 4 : ROWS // 2]
    scores, centers = np.sort(np.abs(preds - y)[:, scoring]), preds[:, measuring]
    n, reach = len(scoring), 3 * scores[:, -1:]
    grid = np.linspace((centers - reach).min(axis=0), (centers + reach).max(axis=0), 512, axis=1)
    table = P2ECalibrator(n, ALPHA)(np.arange(1, n + 2) / (n + 1)).numpy()
    e = np.stack(
        [table[n - np.searchsorted(s, np.abs(grid - c[:, None]))] for s, c in zip(scores, centers, strict=True)], -1
    )
    e = np.where(e < 1e-30, 0, e).astype(np.float32)  # denormals would slow the product down
    sampled = np.random.default_rng(0).dirichlet(np.ones(MEMBERS), 500)
    weights = np.vstack([sampled, np.eye(MEMBERS), np.full(MEMBERS, 1 / MEMBERS)])
    kept = (e @ weights.T.astype(np.float32) < 1 / ALPHA).sum(axis=1)
    return weights[((grid[:, 1] - grid[:, 0]) @ kept).argmin()]


def problem(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    signal, errors = rng.standard_normal(2 * ROWS), rng.uniform(0.2, 0.8, (MEMBERS, 1))
    preds, y = signal + errors * rng.standard_normal((MEMBERS, 2 * ROWS)), signal + rng.standard_normal(2 * ROWS)
    return preds.astype(np.float32), y.astype(np.float32)


def tuned(preds: np.ndarray, y: np.ndarray) -> ConformalRegressor:
    return ConformalRegressor(ALPHA, weights="tuned", randomized=False).calibrate(list(preds[:, :ROWS]), y[:ROWS])


def weights(shrink: int) -> Iterator[Race]:
    # The module's default split, so that both searches see the same samples.
    order = torch.randperm(ROWS, generator=torch.Generator().manual_seed(0)).argsort().numpy()
    lengths = []
    for seed in range(max(1, 30 // shrink)):
        preds, y = problem(seed)
        theirs = ConformalRegressor(ALPHA, weights=grid_search(preds, y, order), randomized=False)
        theirs.calibrate(list(preds[:, order[ROWS // 2 :]]), y[order[ROWS // 2 :]])
        lengths.append([float(cp(list(preds[:, ROWS:])).length.mean()) for cp in (tuned(preds, y), theirs)])
    ratio = np.divide(*np.mean(lengths, axis=0))
    note = f"our sets are {ratio:.4f} times as long, over {len(lengths)} problems"
    title = "`calibrate` with tuned weights: K = 7, 2,000 samples"
    yield Race(
        title,
        lambda: tuned(preds, y),
        "the paper's search in NumPy",
        lambda: grid_search(preds, y, order),
        note,
    )
