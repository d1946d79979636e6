"""Several networks per fold, and tuning rows, beside split conformal: python -m benchmarks.committees DATA_FOLDER."""

import argparse
import logging
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import ShuffleSplit
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from examples.nearest_rows import WithNearestRows, with_nearest_rows
from torch_p2e import ConformalEnsemble, ConformalRegressor, IntervalSet
from torch_p2e.callbacks import CrossConformal
from torch_p2e.metrics import Coverage, IntervalScore
from torch_p2e.scores import NormalizedResidual

from .datasets import load, standardize
from .fitting import MLP, fit
from .paper import aggregation
from .report import over_seeds, print_table

DATA = ("boston", "concrete", "airfoil", "abalone")
BATCH = 64
ONE, THIRTY = "Split, one network", "Split, 30 networks"
#: The number of members, and the share of the rows that each holds out. The first is a split, and the second 5 folds.
DESIGNS = ((1, 0.25), (5, 0.2), (2, 0.15), (3, 0.15), (3, 0.1))
#: Designs are chosen on seeds that are this far from those that are reported.
OTHER_SEEDS = 100


def networks(x: Tensor, y: Tensor, rows: Tensor, epochs: int, count: int, *, drop_last: bool = False) -> list[MLP]:
    """Each has its own starting weights and order of batches."""
    nets = [MLP(x.shape[1]).requires_grad_(False) for _ in range(count)]
    stacked = [torch.stack(same).requires_grad_() for same in zip(*(net.parameters() for net in nets), strict=True)]

    def predict(values: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(zip(stacked[::2], stacked[1::2], strict=True)):
            values = torch.baddbmm(bias[:, None], values.relu() if depth else values, weight.mT)
        return values[..., 0]

    optimizer = torch.optim.Adam(stacked, lr=3e-3, fused=True)
    used = len(rows) - len(rows) % BATCH if drop_last else len(rows)
    for _ in range(epochs):
        for batch in rows[torch.rand(count, len(rows)).argsort()][:, :used].split(BATCH, dim=1):
            optimizer.zero_grad()
            (predict(x[batch]) - y[batch]).square().mean(dim=1).sum().backward()
            optimizer.step()
    for place, net in enumerate(nets):
        for own, whole in zip(net.parameters(), stacked, strict=True):
            own.copy_(whole[place].detach())
    return nets


def outputs_of(nets: list[MLP], x: Tensor) -> Tensor:
    return torch.stack([net(x) for net in nets])


def scaled_by_spread(outputs: Tensor, training: Tensor) -> Tensor:
    """(mean, scale), as the callback makes it of a fold's networks."""
    spread = outputs.std(dim=0, correction=0)
    return torch.stack([outputs.mean(dim=0), spread + 2 * spread[training].mean()], dim=-1)


def prepared(features: np.ndarray, target: np.ndarray, seed: int, pool_size: int) -> tuple[Tensor, ...]:
    torch.manual_seed(seed)
    pool, test = torch.randperm(len(target)).tensor_split([pool_size])
    return *(torch.tensor(standardize(a, a[pool.numpy()])).float() for a in (features, target)), pool, test


def lengths(features: np.ndarray, target: np.ndarray, seed: int, epochs: int, pool_size: int, drop_last: bool) -> dict:
    x, y, pool, test = prepared(features, target, seed, pool_size)
    held_out, proper = pool.tensor_split([len(pool) // 4])
    nets = networks(x, y, proper, epochs, 30, drop_last=drop_last)
    fits, loader = outputs_of(nets, x), DataLoader(TensorDataset(x[pool], y[pool]), BATCH, True, drop_last=drop_last)
    windows = list(ShuffleSplit(3, test_size=0.15, random_state=seed).split(pool))

    def split(outputs: Tensor, **options: object) -> IntervalSet:
        return ConformalRegressor(**options).calibrate(outputs[held_out], y[held_out])(outputs[test])

    def trained(**options: object) -> ConformalEnsemble:
        callback = CrossConformal(repeatable=True, batched=True, seed=seed, **options)
        fit(MLP(x.shape[1]), epochs, loader, callbacks=(callback,))
        return callback.predictor

    def drawn(predictor: ConformalEnsemble) -> list[IntervalSet]:
        return [predictor(x[test], u=1 - torch.rand(len(test))) for _ in range(10)]

    by_folds, by_windows = trained(models_per_fold=6), trained(cv=windows, models_per_fold=10)
    nearest = WithNearestRows(nets, x[proper], y[proper])
    sets = {
        ONE: [split(own) for own in fits],
        THIRTY: [split(scaled_by_spread(fits, proper), score=NormalizedResidual())],
        f"{THIRTY}, nearest rows": [split(nearest(x), score=NormalizedResidual())],
        "5 folds of 6": drawn(by_folds),
        "5 folds of 6, repeatable": [by_folds(x[test])],
        "3 windows of 10": drawn(by_windows),
        "3 windows of 10, nearest rows": drawn(with_nearest_rows(by_windows.models, windows, x[pool], y[pool])),
    }
    results = {
        name: [[own.length.mean(), IntervalScore()(own, y[test]), Coverage()(own, y[test])] for own in found]
        for name, found in sets.items()
    }
    # Over several networks or draws of U, but the last figure is of one calibration.
    return {name: [*np.mean(figures, axis=0), figures[0][2]] for name, figures in results.items()}


def lengths_by_design(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    """All designs calibrate on rows that are drawn from the test rows, so that chance treats them alike."""
    x, y, pool, test = prepared(features, target, seed, len(target) - len(target) // 5)

    def length(members: list[Tensor], rows: int) -> float:
        held_out = torch.randint(len(test), (len(members), rows))
        cp = ConformalRegressor(score=NormalizedResidual())
        cp.calibrate([own[at] for own, at in zip(members, held_out, strict=True)], list(y[test][held_out]))
        return float(cp(members).length.mean())

    found = {}
    for count, share in DESIGNS:
        size, by_spread, by_nearest = int(share * len(pool)), [], []
        for start in range(0, count * size, size):
            training = torch.cat([pool[:start], pool[start + size :]])
            nets = networks(x, y, training, epochs, 30 // count, drop_last=True)
            by_spread.append(scaled_by_spread(outputs_of(nets, x), training)[test])
            by_nearest.append(WithNearestRows(nets, x[training], y[training])(x[test]))
        found[count, share] = [np.mean([length(own, size) for _ in range(25)]) for own in (by_spread, by_nearest)]
    return found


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
    return with_and_without_tuning_rows(outputs_of(networks(x, y, pool, epochs, 5), x[rest]), y[rest], 0.1)


def uneven_members(features: np.ndarray, target: np.ndarray, seed: int) -> dict:
    fitted = aggregation.fit(features, target, seed)
    torch.manual_seed(seed)
    outputs, y = np.hstack([fitted.pool, fitted.test]), np.hstack([fitted.pool_target, fitted.test_target])
    return with_and_without_tuning_rows(torch.tensor(outputs), torch.tensor(y), aggregation.ALPHA)


def geometric_mean(values: list) -> np.ndarray:
    return np.exp(np.log(values).mean(axis=0))


def ratio(results: list[dict], method: str, reference: str, figure: int = 0) -> str:
    """The geometric mean over data sets, with its standard error from the seeds."""
    pairs = [(own[method][:, figure], own[reference][:, figure]) for own in results]
    value = geometric_mean([ours.mean() / theirs.mean() for ours, theirs in pairs])
    variances = [np.var(ours / ours.mean() - theirs / theirs.mean(), ddof=1) / len(ours) for ours, theirs in pairs]
    return f"{value:.3f} ± {value * np.sqrt(sum(variances)) / len(pairs):.3f}"


def report_designs(folder: Path, seeds: range, epochs: int) -> None:
    others, results = [OTHER_SEEDS + seed for seed in seeds], []
    for name in DATA:
        results.append(over_seeds(name, others, partial(lengths_by_design, *load(folder, name), epochs=epochs)))
    means = {design: geometric_mean([own[design].mean(axis=0) for own in results]) for design in DESIGNS}
    rows = [[count, f"{share:.0%}", *means[count, share] / means[DESIGNS[0]][0]] for count, share in DESIGNS]
    print_table("Length against a split", ["Members", "Held out by each", "By spread", "With nearest rows"], rows)


def report_lengths(folder: Path, seeds: range, epochs: int, *, drop_last: bool = False) -> None:
    results = []
    for name in DATA:
        x, y = load(folder, name)
        trial = partial(lengths, x, y, epochs=epochs, pool_size=len(y) - len(y) // 5, drop_last=drop_last)
        results.append(over_seeds(name, seeds, trial))
    rows = []
    for method in results[0]:
        cells = ["{0:.3f} ({2:.3f})".format(*own[method].mean(axis=0)) for own in results]
        ratios = ratio(results, method, ONE), ratio(results, method, THIRTY), ratio(results, method, ONE, 1)
        rows.append([method, *cells, *ratios])
    header = ["Method", *DATA, "÷ one network", "÷ 30 networks", "Winkler ÷ one network"]
    print_table("Length (coverage)" + (", with drop_last" if drop_last else ""), header, rows)


def report_steadiness(folder: Path, seeds: range, epochs: int) -> None:
    trial = partial(lengths, *load(folder, "abalone"), epochs=epochs, pool_size=320, drop_last=False)
    found = over_seeds("steadiness", range(8 * seeds.start, 8 * seeds.stop), trial)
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


PARTS = {
    "designs": report_designs,
    "lengths": report_lengths,
    "drop_last": partial(report_lengths, drop_last=True),
    "steadiness": report_steadiness,
    "tuning": report_tuning,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.committees", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of CSV files that docs/reproduction.md describes")
    parser.add_argument("--quick", action="store_true", help="one seed and two epochs: a check that it runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for part in arguments.only:
        PARTS[part](arguments.data, *((range(1), 2) if arguments.quick else (range(*arguments.seeds), 100)))
