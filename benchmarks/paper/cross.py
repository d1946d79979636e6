"""The cross-conformal experiments: the main tables, sensitivity to s, and stability against the number of trees.

Main tables: alpha is 0.1, the calibrator's w is 0.45, and seeds start at 45. Boston trains on 400 samples, with the
sample number as a further feature, which the paper's figures need; Abalone on 4,000; Parkinsons on 3,000. The rest
test. The grid has 300 points within the largest training target either side of 0. The method "cross" is the paper's
CCP, and log, sqrt and quartic are ECCP with that calibrator.

Sensitivity: Boston with five folds, at four of the paper's ten values of w.

Stability: Boston with forests of 1 to 200 trees. The paper gives a plot and no number of folds; this uses five.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression

from torch_p2e import ConformalPredictor, ConformalRegressor, P2ECalibrator
from torch_p2e.baselines import CrossPValue

from ..datasets import load, standardize
from ..report import over_seeds
from .results import Result

ALPHA, FIRST_SEED = 0.1, 45
TRAINING_ROWS = {"boston": 400, "abalone": 4000, "parkinsons": 3000}
#: Methods with a step at every calibration score are measured on this many test samples per seed.
DENSE_ROWS = 250


def p2e(alpha: float = ALPHA, w: float = 0.45, **options: object) -> ConformalRegressor:
    return ConformalRegressor(alpha, calibrator=partial(P2ECalibrator, w=w), **options)


def p2e_methods(w: float = 0.45) -> dict[str, ConformalPredictor]:
    return {
        "ECCP": p2e(w=w),
        "ECCP-Exch": p2e(w=w, merge="exchangeable", randomized=False),
        "UR-ECCP-Exch": p2e(w=w, merge="exchangeable"),
    }


SPARSE = p2e_methods() | {"ECCP(2 alpha)": p2e(2 * ALPHA), "AoN": ConformalRegressor(ALPHA, calibrator="aon")}
DENSE = {
    **{variant: CrossPValue(ALPHA, variant) for variant in ("cross", "mod", "e-mod", "u-mod", "eu-mod")},
    **{name: ConformalRegressor(ALPHA, calibrator=name) for name in ("log", "sqrt")},
    "quartic": ConformalRegressor(ALPHA, calibrator=lambda n, alpha: lambda p: 5 * (1 - p) ** 4),
}


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    folds: np.ndarray
    test: np.ndarray
    u: np.ndarray
    grid: np.ndarray


def features(folder: Path, data: str) -> tuple[np.ndarray, np.ndarray]:
    x, y = load(folder, data)
    if data == "boston":
        x = np.column_stack([np.arange(1, len(x) + 1), x])
    if data == "parkinsons":
        x = np.column_stack([standardize(x[:, :12], x[:, :12]), x[:, 12:]])
    return x, y


def split(x: np.ndarray, y: np.ndarray, n: int, folds: int, seed: int) -> Split:
    train = np.random.default_rng(seed).choice(len(x), n, replace=False)
    test, rng = np.setdiff1d(np.arange(len(x)), train), np.random.default_rng(seed)
    held_out = train[rng.permutation(n)][: n - n % folds].reshape(folds, -1)
    reach = np.abs(y[train]).max()
    return Split(x, y, held_out, test, rng.random(len(test)), np.linspace(-reach, reach, 300))


def fit_folds(data: Split, model: str, seed: int, trees: int = 200) -> list:
    build = {
        "ols": LinearRegression,
        "lasso": partial(Lasso, 0.01, max_iter=10000),
        "forest": partial(RandomForestRegressor, trees, max_features=1.0, random_state=seed),
    }[model]
    training = [np.delete(data.folds, k, axis=0).ravel() for k in range(len(data.folds))]
    return [build().fit(data.x[rows], data.y[rows]).predict(data.x) for rows in training]


def measure(cp: ConformalPredictor, data: Split, fits: list, rows: np.ndarray | slice = slice(None)) -> list[float]:
    """The length on the paper's grid, the exact length, and the exact coverage."""
    cp.calibrate([fit[fold] for fit, fold in zip(fits, data.folds, strict=True)], list(data.y[data.folds]))
    test = data.test[rows]
    sets = cp([fit[test] for fit in fits], u=data.u[rows])
    kept = sets.contains(torch.from_numpy(data.grid).expand(len(test), -1))
    on_grid = (kept[:, 1:] & kept[:, :-1]).sum(dim=1).double() * (data.grid[1] - data.grid[0])
    return [float(value.double().mean()) for value in (on_grid, sets.length, sets.contains(data.y[test]))]


def main_tables(folder: Path, quick: bool) -> Iterator[Result]:
    runs = [
        ("boston", 15, {"ols": 100, "lasso": 100, "forest": 20}),
        ("abalone", 15, {"ols": 100, "lasso": 100, "forest": 15}),
        ("parkinsons", 20, {"ols": 100, "lasso": 100, "forest": 5}),
        ("boston", 10, {"forest": 20}),
        ("abalone", 10, {"forest": 5}),
    ]
    for name, folds, models in runs:
        x, y = features(folder, name)
        for model, seeds in models.items():

            def trial(seed: int, x=x, y=y, name=name, folds=folds, model=model) -> dict:
                data = split(x, y, TRAINING_ROWS[name], folds, seed)
                fits = fit_folds(data, model, seed, trees=3 if quick else 200)
                few = np.random.default_rng(seed).permutation(len(data.test))[: 20 if quick else DENSE_ROWS]
                results = {method: measure(cp, data, fits) for method, cp in SPARSE.items()}
                return results | {method: measure(cp, data, fits, few) for method, cp in DENSE.items()}

            seeds = 1 if quick else seeds
            for method, found in over_seeds(f"{name} {model}", range(FIRST_SEED, FIRST_SEED + seeds), trial).items():
                result = Result("cross", name, folds, model, method, seeds, *found.mean(axis=0))
                if result.published or (folds > 10 and model == "ols"):
                    yield result


def sensitivity(folder: Path, quick: bool) -> Iterator[Result]:
    x, y = features(folder, "boston")
    for model in ("ols", "lasso", "forest"):

        def trial(seed: int, model=model) -> dict:
            data = split(x, y, TRAINING_ROWS["boston"], 5, seed)
            fits = fit_folds(data, model, seed, trees=3 if quick else 200)
            settings = [(w, *method) for w in (0.05, 0.3, 0.5, 0.9) for method in p2e_methods(w).items()]
            return {f"{name} w={w}": measure(cp, data, fits) for w, name, cp in settings}

        results = over_seeds(f"sensitivity {model}", range(FIRST_SEED, FIRST_SEED + (1 if quick else 30)), trial)
        for method, found in sorted(results.items()):
            yield Result("sensitivity", "boston", 5, model, method, len(found), *found.mean(axis=0))


def stability(folder: Path, quick: bool) -> Iterator[Result]:
    x, y = features(folder, "boston")

    def trial(seed: int) -> dict:
        data, results = split(x, y, TRAINING_ROWS["boston"], 5, seed), {}
        for trees in (1, 5) if quick else (1, 2, 5, 10, 50, 200):
            fits = fit_folds(data, "forest", seed, trees)
            for method, cp in {"cross": DENSE["cross"], "ECCP": SPARSE["ECCP"]}.items():
                results[f"forest of {trees}", method] = measure(cp, data, fits)[1:]
        return results

    for names, found in over_seeds("stability", range(FIRST_SEED, FIRST_SEED + (1 if quick else 25)), trial).items():
        yield Result("stability", "boston", 5, *names, len(found), "", *found.mean(axis=0))
