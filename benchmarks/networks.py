"""Every comparison of lengths with networks: python -m benchmarks.networks DATA_FOLDER."""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from mapie.regression import CrossConformalRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import KFold, ShuffleSplit
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, ConformalRegressor, IntervalSet
from torch_p2e.callbacks import CrossConformal
from torch_p2e.metrics import Coverage, IntervalScore
from torch_p2e.scores import NormalizedResidual

from .command_line import run_on_seeds
from .datasets import load, standardize
from .fitting import MLP, fit
from .paper import aggregation
from .report import over_seeds, print_table

DATA = ("boston", "concrete", "airfoil", "abalone")
BATCH = 64
ONE, THIRTY = "Split, one network", "Split, 30 networks"
ECCP, CV_PLUS = "5 folds of 1", "MAPIE's CV+ at alpha / 2"
HEADLINE, WINDOWS = "5 folds of 6, repeatable", "3 windows of 10"
FOLDS = KFold(5)  # of samples that are in random order already
FEW_ROWS = 320


def networks(x: Tensor, y: Tensor, rows: Tensor, epochs: int, count: int) -> list[MLP]:
    """Each has its own starting weights and order of batches. A short last batch is dropped."""
    nets = [MLP(x.shape[1]).requires_grad_(False) for _ in range(count)]
    stacked = [torch.stack(same).requires_grad_() for same in zip(*(net.parameters() for net in nets), strict=True)]

    def predict(values: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(zip(stacked[::2], stacked[1::2], strict=True)):
            values = torch.baddbmm(bias[:, None], values.relu() if depth else values, weight.mT)
        return values[..., 0]

    optimizer = torch.optim.Adam(stacked, lr=3e-3, fused=True)
    used = len(rows) - len(rows) % BATCH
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


class Pretrained(RegressorMixin, BaseEstimator):
    """The folds' networks, for MAPIE. The one feature is the sample's number. `fits` are by first held-out sample."""

    def __init__(self, fits: dict[int, np.ndarray], rows: np.ndarray) -> None:
        self.fits, self.rows = fits, rows

    def fit(self, numbers: np.ndarray, y: np.ndarray) -> "Pretrained":
        held_out = np.setdiff1d(self.rows, numbers)
        self.fit_ = self.fits[held_out[0]] if len(held_out) else np.mean(list(self.fits.values()), axis=0)
        return self

    def predict(self, numbers: np.ndarray) -> np.ndarray:
        return self.fit_[np.asarray(numbers)[:, 0].astype(int)]


def by_mapie(fits: Tensor, y: Tensor, pool: Tensor, test: Tensor) -> list[IntervalSet]:
    """CV+ at 0.1 and at 0.05."""
    firsts = [int(pool[held_out].min()) for _, held_out in FOLDS.split(pool)]
    estimator = Pretrained(dict(zip(firsts, fits.double().numpy(), strict=True)), pool.numpy())
    mapie = CrossConformalRegressor(estimator, [0.9, 0.95], method="plus", cv=FOLDS)
    bounds = mapie.fit_conformalize(pool[:, None].numpy(), y[pool].double().numpy()).predict_interval(
        test[:, None].numpy()
    )[1]
    return [IntervalSet.from_bounds(*own) for own in bounds.transpose(2, 1, 0)]


def lengths(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    x, y, pool, test = prepared(features, target, seed, len(target) - len(target) // 5)
    held_out, proper = pool.tensor_split([len(pool) // 4])
    nets = networks(x, y, proper, epochs, 30)
    fits, loader = outputs_of(nets, x), DataLoader(TensorDataset(x[pool], y[pool]), BATCH, True, drop_last=True)
    folds, windows = list(FOLDS.split(pool)), windows_of(pool, seed)

    def split(members: Tensor, **options: object) -> IntervalSet:
        return ConformalRegressor(**options).calibrate(list(members[:, held_out]), y[held_out])(list(members[:, test]))

    def trained(**options: object) -> ConformalEnsemble:
        callback = CrossConformal(repeatable=True, batched=True, seed=seed, **options)
        fit(MLP(x.shape[1]), epochs, loader, callbacks=(callback,))
        return callback.predictor

    def drawn(predictor: ConformalEnsemble) -> list[IntervalSet]:
        return [predictor(x[test], u=1 - torch.rand(len(test))) for _ in range(10)]

    by_folds, by_windows = trained(cv=folds, models_per_fold=6), trained(cv=windows, models_per_fold=10)
    with torch.no_grad():
        one_per_fold = outputs_of(list(by_folds.models)[::6], x)

    def eccp(**options: object) -> list[IntervalSet]:
        rows = [pool[own] for _, own in folds]
        cp = ConformalRegressor(**options)
        cp.calibrate([member[own] for member, own in zip(one_per_fold, rows, strict=True)], [y[own] for own in rows])
        return [cp(list(one_per_fold[:, test])) for _ in range(10)]

    cv_plus, scaled = by_mapie(one_per_fold, y, pool, test), {"score": NormalizedResidual()}
    sets = {
        ONE: [split(own[None]) for own in fits],
        THIRTY: [split(scaled_by_spread(fits, proper)[None], **scaled)],
        ECCP: eccp(),
        "5 folds of 1, without U": eccp(randomized=False),
        "MAPIE's CV+ at alpha": cv_plus[:1],
        CV_PLUS: cv_plus[1:],
        HEADLINE: [by_folds(x[test])],
        WINDOWS: drawn(by_windows),
    }
    pieces = np.array([len(row) for own in sets[ECCP] for row in own.pieces()])
    figures = {
        name: np.mean(
            [[own.length.mean(), IntervalScore()(own, y[test]), Coverage()(own, y[test])] for own in found], axis=0
        )
        for name, found in sets.items()
    }
    return figures | {"shapes": [np.mean(pieces == 0), np.mean(pieces > 1)]}


def windows_of(pool: Tensor, seed: int) -> list:
    return list(ShuffleSplit(3, test_size=0.15, random_state=seed).split(pool))


def coverages(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    """From few samples, on all the others. For speed, these networks do not train through the callback."""
    x, y, pool, test = prepared(features, target, seed, FEW_ROWS)

    def coverage(members: list[Tensor], splits: list, **options: object) -> float:
        rows = [pool[held_out] for _, held_out in splits]
        cp = ConformalRegressor(repeatable=True, **options)
        cp.calibrate([member[own] for member, own in zip(members, rows, strict=True)], [y[own] for own in rows])
        return float(Coverage()(cp([member[test] for member in members]), y[test]))

    def teams(splits: list) -> list[tuple[list[MLP], Tensor]]:
        return [(networks(x, y, pool[own], epochs, 30 // len(splits)), pool[own]) for own, _ in splits]

    def by_spread(found: list[tuple[list[MLP], Tensor]]) -> list[Tensor]:
        return [scaled_by_spread(outputs_of(nets, x), rows) for nets, rows in found]

    split, folds = [(np.arange(FEW_ROWS // 4, FEW_ROWS), np.arange(FEW_ROWS // 4))], list(FOLDS.split(pool))
    thirty, windows, scaled = teams(split), windows_of(pool, seed), {"score": NormalizedResidual()}
    by_windows = by_spread(teams(windows))
    return {
        ONE: coverage([thirty[0][0][0](x)], split),
        THIRTY: coverage(by_spread(thirty), split, **scaled),
        HEADLINE: coverage(by_spread(teams(folds)), folds, **scaled),
        WINDOWS: coverage(by_windows, windows, **scaled),
    }


def with_and_without_tuning_rows(outputs: Tensor, y: Tensor, alpha: float) -> dict:
    """Held-out samples are dealt out again and again: a quarter validate, 40% calibrate, and the rest test."""
    found: dict[str, list] = {"Tuning samples": [], "None": [], "Split around the mean": []}
    for _ in range(10):
        valid, known, test = torch.randperm(len(y)).tensor_split([len(y) // 4, 13 * len(y) // 20])
        for name, tuning in (("Tuning samples", (list(outputs[:, valid]), y[valid])), ("None", None)):
            cp = ConformalRegressor(alpha, weights="tuned", blend=True)
            found[name].append(cp.calibrate(list(outputs[:, known]), y[known], tuning=tuning)(list(outputs[:, test])))
        mean = outputs.mean(dim=0)
        found["Split around the mean"].append(ConformalRegressor(alpha).calibrate(mean[known], y[known])(mean[test]))
    return {name: [np.mean([own.length.mean() for own in sets])] for name, sets in found.items()}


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


def report_lengths(folder: Path, seeds: range, epochs: int) -> None:
    results = [over_seeds(name, seeds, partial(lengths, *load(folder, name), epochs=epochs)) for name in DATA]
    empty, in_pieces = np.mean([own.pop("shapes") for own in results], axis=(0, 1))
    rows = []
    for method in results[0]:
        cells = [own[method][:, 0].mean() for own in results]
        coverage = np.mean([own[method][:, 2] for own in results])
        ratios = ratio(results, method, ONE), ratio(results, method, THIRTY), ratio(results, method, ONE, 1)
        rows.append([method, *cells, coverage, *ratios])
    header = ["Method", *DATA, "Coverage", "÷ one network", "÷ 30 networks", "Winkler ÷ one network"]
    print_table("Length", header, rows)
    print(f"\n{ECCP} ÷ {CV_PLUS}: {ratio(results, ECCP, CV_PLUS)}. Empty: {empty:.2%}. In pieces: {in_pieces:.2%}.")


def report_steadiness(folder: Path, seeds: range, epochs: int) -> None:
    many = range(6 * seeds.start, 6 * seeds.stop)
    results = [over_seeds(name, many, partial(coverages, *load(folder, name), epochs=epochs)) for name in DATA]
    spreads = {method: np.array([own[method].std(ddof=1) for own in results]) for method in results[0]}
    rows = []
    for method, own in spreads.items():
        mean, against_one = np.mean([found[method] for found in results]), geometric_mean(own / spreads[ONE])
        # The logarithm of a normal sample's standard deviation has a variance of 1 / (2 (n - 1)).
        error = against_one / np.sqrt((len(many) - 1) * len(DATA)) * (method != ONE)
        rows.append([method, mean, *own, f"{against_one:.2f} ± {error:.2f}"])
    print_table(
        f"The spread of coverage, from {FEW_ROWS} samples", ["Method", "Coverage", *DATA, "÷ one network"], rows
    )


def report_tuning(folder: Path, seeds: range, epochs: int) -> None:
    equal = [partial(equal_members, *load(folder, name), epochs=epochs) for name in DATA]
    uneven = [partial(uneven_members, *load(folder, name, numeric_only=True)) for name in aggregation.DATA]
    rows = []
    for members, trials in (("Five equal networks", equal), ("The paper's seven models", uneven)):
        results = [over_seeds(members, seeds, trial) for trial in trials]
        rows.append([members, *(ratio(results, own, "Split around the mean") for own in ("Tuning samples", "None"))])
    print_table("Tuned weights ÷ a split around the mean", ["Members", "With tuning samples", "Without"], rows)


PARTS = {
    "lengths": report_lengths,
    "steadiness": report_steadiness,
    "tuning": report_tuning,
}

if __name__ == "__main__":
    run_on_seeds("networks", __doc__, PARTS)
