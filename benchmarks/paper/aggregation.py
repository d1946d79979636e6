"""Aggregation of seven models, the other calibrators, and blends beside UR-WECA.

alpha is 0.05. Half of the samples train, 35% calibrate and 15% test, with numeric columns only and a standardized
target. Each model may use a random 60 to 100% of the calibration samples. The grid has 512 points, and reaches a
multiple of each model's largest calibration score. CM, CR and COLA-s use no grid. With classical calibrators the tuning
sets are often unbounded, so our search and the paper's rank them differently.

The blends go beyond the paper. There, every model uses all calibration samples.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import BayesianRidge, Lasso, LinearRegression, SGDRegressor
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPRegressor

from torch_p2e import ConformalPredictor, ConformalRegressor
from torch_p2e.baselines import COLA, MajorityVote, MeanPValue

from ..datasets import load, standardize
from ..report import over_seeds
from .results import Result

ALPHA = 0.05
DATA = ("abalone", "airfoil", "concrete", "solar_flare")
SEEDS = (42, 0, 1, 7, 10, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67, 71)


def weca(randomized: bool, **options: object) -> ConformalRegressor:
    return ConformalRegressor(ALPHA, weights="tuned", randomized=randomized, **options)


#: name -> the method, and how far its grid reaches in units of the largest score (None: the paper uses no grid)
METHODS = {
    "CM": (MajorityVote(ALPHA), None),
    "CR": (MajorityVote(ALPHA, randomized=True), None),
    "P_Agg": (MeanPValue(ALPHA), 2),
    "COLA-s": (COLA(ALPHA), None),
    "WECA": (weca(False), 3),
    "UR-WECA": (weca(True), 3),
    **{
        f"{prefix}WECA({name})": (weca(bool(prefix), calibrator=name), 8)
        for name in ("log", "sqrt", "linear")
        for prefix in ("", "UR-")
    },
}


class Fitted(NamedTuple):
    """Outputs are (models, samples)."""

    pool: np.ndarray
    pool_target: np.ndarray
    test: np.ndarray
    test_target: np.ndarray
    mask: np.ndarray


def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Fitted:
    rest, test = train_test_split(np.arange(len(x)), test_size=0.15, random_state=seed)
    train, pool = train_test_split(rest, test_size=35 / 85, random_state=seed)
    x, y = standardize(x, x[train]), standardize(y, y[train])
    models = [
        LinearRegression(),
        Lasso(0.1, random_state=seed),
        RandomForestRegressor(50, min_samples_leaf=10, random_state=seed),
        MLPRegressor(hidden_layer_sizes=(10, 5), learning_rate_init=0.01, max_iter=1000, random_state=seed),
        BayesianRidge(),
        HistGradientBoostingRegressor(
            learning_rate=0.05, max_iter=200, max_depth=2, min_samples_leaf=30, l2_regularization=1, random_state=seed
        ),
        SGDRegressor(max_iter=200, random_state=seed),
    ]
    outputs = np.array([model.fit(x[train], y[train]).predict(x) for model in models])
    mask = np.zeros((len(models), len(pool)), dtype=bool)
    for i in range(len(models)):
        rng = np.random.default_rng(seed + i)
        mask[i, rng.choice(len(pool), int(rng.uniform(0.6, 1) * len(pool)), replace=False)] = True
    return Fitted(outputs[:, pool], y[pool], outputs[:, test], y[test], mask)


def measure(cp: ConformalPredictor, data: Fitted, seed: int, reach: int | None, masked: bool = True) -> list[float]:
    """The length on the paper's grid, the exact length, and the exact coverage."""
    generator = torch.Generator().manual_seed(seed)
    cp.calibrate(list(data.pool), data.pool_target, mask=list(data.mask) if masked else None, generator=generator)
    sets = cp(list(data.test), u=np.random.default_rng(seed).random(len(data.test_target)))
    on_grid = sets.length
    if reach is not None:
        margin = reach * np.array([[float(scores.max())] for scores in cp.scores.split(cp.calibration_sizes)])
        grid = np.linspace((data.test - margin).min(axis=0), (data.test + margin).max(axis=0), 512, axis=1)
        on_grid = sets.contains(grid).sum(dim=1) * torch.from_numpy(grid[:, 1] - grid[:, 0])
    return [float(value.double().mean()) for value in (on_grid, sets.length, sets.contains(data.test_target))]


def tables(folder: Path, quick: bool) -> Iterator[Result]:
    for name in DATA:
        x, y = load(folder, name, numeric_only=True)

        def trial(seed: int, x=x, y=y) -> dict:
            data = fit(x, y, seed)
            results = {method: measure(cp, data, seed, reach) for method, (cp, reach) in METHODS.items()}
            return results | {
                blend: measure(weca(True, blend=blend), data, seed, None, False) for blend in (False, True)
            }

        results = over_seeds(name, SEEDS[:1] if quick else SEEDS, trial)
        for blend, method in ((False, "UR-WECA"), (True, "UR-WECA with blends")):
            found = results.pop(blend)
            yield Result("blends", name, "", "", method, len(found), "", *found.mean(axis=0)[1:])
        for method, found in results.items():
            yield Result("aggregation", name, "", "", method, len(found), *found.mean(axis=0))
