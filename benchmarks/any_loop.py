"""What `cross_conformal` adds to a plain loop, and what worker processes save: python -m benchmarks.any_loop."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from torch_p2e import cross_conformal

from .report import print_table

FOLDS, WORKERS, ROWS = 4, 2, 4000


def train(rows: Dataset, epochs: int) -> nn.Module:
    model = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(epochs):
        for x, y in DataLoader(rows, 64, shuffle=True):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x)[:, 0], y).backward()
            optimizer.step()
    return model


def measure(epochs: int, rounds: int) -> None:
    x = torch.randn(ROWS + 400, 10)
    y = x[:, :3].sum(dim=1) + torch.randn(len(x))
    data, fit = TensorDataset(x[:ROWS], y[:ROWS]), partial(train, epochs=epochs)
    run = partial(
        cross_conformal, dataset=data, n_folds=FOLDS, validation=TensorDataset(x[ROWS:], y[ROWS:]), progress=False
    )
    train(Subset(data, range(64)), 1)  # torch imports much at an optimizer's first step
    seconds: dict[str, list[float]] = {"training": [], "in turn": [], "fork": [], "spawn": []}

    def timed(rows: Dataset) -> nn.Module:
        start = time.perf_counter()
        model = fit(rows)
        seconds["training"][-1] += time.perf_counter() - start
        return model

    for _ in range(rounds):
        seconds["training"].append(0.0)
        start, expected = time.perf_counter(), run(timed).conformal.scores
        seconds["in turn"].append(time.perf_counter() - start)
        for method in ("fork", "spawn"):
            start = time.perf_counter()
            with ProcessPoolExecutor(WORKERS, multiprocessing.get_context(method)) as pool:
                found = run(fit, executor=pool).conformal.scores
            seconds[method].append(time.perf_counter() - start)
            if not torch.equal(found, expected):
                raise SystemExit(f"The results of {method}ed workers differ from those in turn.")

    def row(title: str, ours: str, against: str, reference: str) -> list[object]:
        times = [f"{np.median(seconds[name]):.1f}" for name in (ours, reference)]
        return [title, against, *times, np.median(np.divide(seconds[ours], seconds[reference]))]

    table = [row("In turn", "in turn", "the time inside `train`", "training")]
    table += [row(f"Two workers, by {method}", method, "in turn", "in turn") for method in ("fork", "spawn")]
    print_table(f"{FOLDS} folds of {epochs} epochs", ["Work", "Reference", "Ours, s", "Reference, s", "Ratio"], table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.any_loop", description=__doc__)
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)  # a thread per worker, and these networks gain nothing from a second
    measure(arguments.epochs, arguments.rounds)
