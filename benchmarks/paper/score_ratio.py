"""Split conformal beside the score-ratio e-value, on a 60/20/20 split.

alpha is 0.1. Of the paper's data, Boston and breast_cancer are at hand, and the other sets stand in for the rest. The
paper gives no model settings, so these are close to scikit-learn's defaults, and only the pattern is comparable.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neural_network import MLPClassifier, MLPRegressor

from torch_p2e import ConformalClassifier, ConformalRegressor
from torch_p2e.baselines import ScoreRatio
from torch_p2e.metrics import Coverage, IntervalLength, SetSize
from torch_p2e.scores import LAC

from ..datasets import load, standardize
from ..report import over_seeds
from .results import Result


def trial(x: np.ndarray, y: np.ndarray, seed: int, classes: bool, quick: bool) -> dict:
    train, pool, test = np.split(np.random.default_rng(seed).permutation(len(x)), [len(x) * 3 // 5, len(x) * 4 // 5])
    x, effort = standardize(x, x[train]), 5 if quick else 100
    models = {
        "linear": LogisticRegression(max_iter=1000) if classes else LinearRegression(),
        "MLP": (MLPClassifier if classes else MLPRegressor)(max_iter=5 * effort, random_state=seed),
        "forest": (RandomForestClassifier if classes else RandomForestRegressor)(effort, random_state=seed),
    }
    methods = (
        [ConformalClassifier(0.1), ScoreRatio(0.1, score=LAC())]
        if classes
        else [ConformalRegressor(0.1), ScoreRatio(0.1)]
    )
    results = {}
    for name, model in models.items():
        model.fit(x[train], y[train])
        outputs = np.log(model.predict_proba(x).clip(1e-300)) if classes else model.predict(x)
        sets = [cp.calibrate(outputs[pool], y[pool])(outputs[test]) for cp in methods]
        size = SetSize if classes else IntervalLength
        for method, found in zip(("split", "score ratio"), sets, strict=True):
            results[name, method] = [float(metric()(found, y[test])) for metric in (size, Coverage)]
    return results


def table(folder: Path, quick: bool) -> Iterator[Result]:
    data = {name: (*load(folder, name), False) for name in ("boston", "concrete", "airfoil")}
    data["breast_cancer"] = (*load_breast_cancer(return_X_y=True), True)
    data["digits"] = (*load_digits(return_X_y=True), True)
    for name, (x, y, classes) in data.items():
        results = over_seeds(name, range(1 if quick else 10), lambda s, x=x, y=y, c=classes: trial(x, y, s, c, quick))
        for names, found in results.items():
            yield Result("score-ratio", name, "", *names, len(found), "", *found.mean(axis=0))
