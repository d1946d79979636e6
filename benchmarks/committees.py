"""Several networks per fold, and tuning rows, beside split conformal: python -m benchmarks.committees DATA_FOLDER."""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalRegressor, IntervalSet
from torch_p2e.callbacks import CrossConformal
from torch_p2e.metrics import Coverage, IntervalScore
from torch_p2e.scores import NormalizedResidual

from .datasets import load, standardize
from .fitting import MLP, fit_folds
from .paper import aggregation
from .report import over_seeds, print_table

DATA = ("boston", "concrete", "airfoil", "abalone")


def networks(x: Tensor, y: Tensor, rows: Tensor, epochs: int, count: int) -> Tensor:
    """(count, all rows), from MLPs with their own starting weights and orders of batches."""
    nets = [MLP(x.shape[1]).net[::2] for _ in range(count)]
    layers = [
        [torch.stack([getattr(own, part).data for own in same]).requires_grad_() for part in ("weight", "bias")]
        for same in zip(*nets, strict=True)
    ]

    def predict(values: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(layers):
            values = torch.baddbmm(bias[:, None], values.relu() if depth else values, weight.mT)
        return values[..., 0]

    optimizer = torch.optim.Adam([part for layer in layers for part in layer], lr=3e-3, fused=True)
    for _ in range(epochs):
        for batch in rows[torch.rand(count, len(rows)).argsort()].split(64, dim=1):
            optimizer.zero_grad()
            (predict(x[batch]) - y[batch]).square().mean(dim=1).sum().backward()
            optimizer.step()
    return predict(x.expand(count, -1, -1)).detach()


def prepared(features: np.ndarray, target: np.ndarray, seed: int, pool_size: int) -> tuple[Tensor, ...]:
    torch.manual_seed(seed)
    pool, test = torch.randperm(len(target)).tensor_split([pool_size])
    return *(torch.tensor(standardize(a, a[pool.numpy()])).float() for a in (features, target)), pool, test


def lengths(features: np.ndarray, target: np.ndarray, seed: int, epochs: int, pool_size: int) -> dict:
    x, y, pool, test = prepared(features, target, seed, pool_size)
    held_out, proper = pool.tensor_split([len(pool) // 4])
    fits = networks(x, y, proper, epochs, 30)
    spread = fits.std(dim=0, correction=0)
    scaled = torch.stack([fits.mean(dim=0), spread + 2 * spread[proper].mean()], dim=-1)

    def split(outputs: Tensor, **options: object) -> IntervalSet:
        return ConformalRegressor(**options).calibrate(outputs[held_out], y[held_out])(outputs[test])

    callback = CrossConformal(5, models_per_fold=6, repeatable=True, batched=True, seed=seed)
    fit_folds(callback, MLP(x.shape[1]), epochs, DataLoader(TensorDataset(x[pool], y[pool]), 64, shuffle=True))
    sets = {
        "Split, one network": [split(fit) for fit in fits],
        "5 folds of 6": [callback.predictor(x[test], u=1 - torch.rand(len(test))) for _ in range(10)],
        "The same, repeatable": [callback.predictor(x[test])],
        "Split, 30 networks": [split(scaled, score=NormalizedResidual())],
    }
    results = {
        name: [[own.length.mean(), IntervalScore()(own, y[test]), Coverage()(own, y[test])] for own in found]
        for name, found in sets.items()
    }
    # Over several networks or draws of U, but the last figure is of one calibration.
    return {name: [*np.mean(figures, axis=0), figures[0][2]] for name, figures in results.items()}


def with_and_without_tuning_rows(outputs: Tensor, y: Tensor, alpha: float) -> dict:
    """Held-out rows are dealt out again and again: a quarter validate, 40% calibrate, and the rest test."""
    found: dict[str, list] = {"Tuning rows": [], "None": [], "Split around the mean": []}
    for _ in range(10):
        valid, known, test = torch.randperm(len(y)).tensor_split([len(y) // 4, 13 * len(y) // 20])
        for name, tuning in (("Tuning rows", (list(outputs[:, valid]), y[valid])), ("None", None)):
            cp = ConformalRegressor(alpha, weights="tuned", blend=True)
            found[name].append(cp.calibrate(list(outputs[:, known]), y[known], tuning=tuning)(list(outputs[:, test])))
        mean = outputs.mean(dim=0)
        found["Split around the mean"].append(ConformalRegressor(alpha).calibrate(mean[known], y[known])(mean[test]))
    return {name: np.mean([own.length.mean() for own in sets]) for name, sets in found.items()}


def equal_members(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    x, y, pool, rest = prepared(features, target, seed, len(target) // 2)
    return with_and_without_tuning_rows(networks(x, y, pool, epochs, 5)[:, rest], y[rest], 0.1)


def uneven_members(features: np.ndarray, target: np.ndarray, seed: int) -> dict:
    fitted = aggregation.fit(features, target, seed)
    torch.manual_seed(seed)
    outputs, y = np.hstack([fitted.pool, fitted.test]), np.hstack([fitted.pool_target, fitted.test_target])
    return with_and_without_tuning_rows(torch.tensor(outputs), torch.tensor(y), aggregation.ALPHA)


def geometric_mean(values: list) -> np.ndarray:
    return np.exp(np.log(values).mean(axis=0))


def report_lengths(folder: Path, seeds: range, epochs: int) -> None:
    results = {}
    for name in DATA:
        x, y = load(folder, name)
        found = over_seeds(name, seeds, lambda seed, x=x, y=y: lengths(x, y, seed, epochs, len(y) - len(y) // 5))
        results[name] = {method: values.mean(axis=0) for method, values in found.items()}
    rows = []
    for method in results[DATA[0]]:
        ratios = geometric_mean([own[method][:2] / own["Split, one network"][:2] for own in results.values()])
        rows.append([method, *(f"{own[method][0]:.3f} ({own[method][2]:.3f})" for own in results.values()), *ratios])
    print_table("Length (coverage)", ["Method", *DATA, "Length ratio", "Winkler ratio"], rows)


def report_steadiness(folder: Path, seeds: range, epochs: int) -> None:
    x, y = load(folder, "abalone")
    found = over_seeds(
        "steadiness", range(3 * seeds.start, 3 * seeds.stop), lambda seed: lengths(x, y, seed, epochs, 320)
    )
    rows = [
        [method, values[:, 3].mean(), values[:, 3].std(ddof=1), values[:, 3].min()] for method, values in found.items()
    ]
    print_table("Coverage from 320 rows of abalone, on all the others", ["Method", "Mean", "Spread", "Lowest"], rows)


def report_tuning(folder: Path, seeds: range, epochs: int) -> None:
    rows = []
    for members, names in (("Five equal networks", DATA), ("The paper's seven models", aggregation.DATA)):
        means = []
        for name in names:
            x, y = load(folder, name, numeric_only=names is not DATA)
            trial = (
                (lambda s, x=x, y=y: equal_members(x, y, s, epochs))
                if names is DATA
                else lambda s, x=x, y=y: uneven_members(x, y, s)
            )
            means.append([values.mean() for values in over_seeds(name, seeds, trial).values()])
        with_rows, without, split = geometric_mean(means)
        rows.append([members, with_rows / split, without / split, with_rows / without])
    header = ["Members", "With tuning rows ÷ split around the mean", "Without ÷ the same", "With ÷ without"]
    print_table("Tuning rows", header, rows)


PARTS = {"lengths": report_lengths, "steadiness": report_steadiness, "tuning": report_tuning}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.committees", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of CSV files that docs/reproduction.md describes")
    parser.add_argument("--quick", action="store_true", help="one seed and two epochs: a check that it runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    for part in arguments.only:
        PARTS[part](arguments.data, *((range(1), 2) if arguments.quick else (range(*arguments.seeds), 100)))
