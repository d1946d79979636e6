"""Online thresholds, the alarm and sample weights on data that moves: python -m benchmarks.drift DATA_FOLDER."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from mapie.regression import TimeSeriesRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from torch_p2e import ConformalRegressor
from torch_p2e.metrics import Coverage, CoverageAlarm, IntervalScore
from torch_p2e.online import AdaptiveConformal

from .datasets import load
from .report import print_table

ALPHA, DELTA = 0.1, 0.05


class Given(RegressorMixin, BaseEstimator):
    """Its input is the prediction, so that MAPIE works on the same ones."""

    fitted_ = True

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Given":
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return x[:, 0]

    def __sklearn_is_fitted__(self) -> bool:
        return True


def stream_of(folder: Path, name: str) -> tuple[np.ndarray, ...]:
    """Boosted trees train on the first quarter. Predictions and targets of the second, and of the rest."""
    table = pd.read_csv(folder / f"{name}.csv").select_dtypes("number").to_numpy(float)
    x, y, quarter = table[:, :-1], table[:, -1], len(table) // 4
    preds = HistGradientBoostingRegressor(random_state=0).fit(x[:quarter], y[:quarter]).predict(x)
    return preds[quarter : 2 * quarter], y[quarter : 2 * quarter], preds[2 * quarter :], y[2 * quarter :]


def ours(known: np.ndarray, truth: np.ndarray, preds: np.ndarray, y: np.ndarray) -> np.ndarray:
    online, bounds = AdaptiveConformal(ConformalRegressor(ALPHA).calibrate(known, truth)), []
    for own, target in zip(*(torch.tensor(values)[:, None] for values in (preds, y)), strict=True):
        online.update(own, target, sets := online(own))
        bounds.append([sets.lower.item(), sets.upper.item()])
    return np.array(bounds)


def aci(known: np.ndarray, truth: np.ndarray, preds: np.ndarray, y: np.ndarray, gamma: float) -> np.ndarray:
    """With its window of scores moving on. An infinite bound is cut to the largest score so far."""
    mapie, bounds = TimeSeriesRegressor(Given(), method="aci", cv="prefit").fit(known[:, None], truth), []
    largest, level = np.abs(truth - known).max(), {"confidence_level": 1 - ALPHA}
    for own, target in zip(preds[:, None, None], y[:, None], strict=True):
        found = mapie.predict(own, allow_infinite_bounds=True, **level)[1][0, :, 0]
        bounds.append(np.where(np.isfinite(found), found, own[0] + np.sign(found) * largest))
        mapie.adapt_conformal_inference(own, target, gamma=gamma, **level)
        mapie._update_conformity_scores_with_ensemble(own, target)
        largest = max(largest, abs(target - own[0])[0])
    return np.array(bounds)


def online(folder: Path) -> None:
    rows = []
    for name in ("bike", "france_price"):
        known, truth, preds, y = data = stream_of(folder, name)
        cp = ConformalRegressor(ALPHA).calibrate(known, truth)
        fixed, alarm, rang = cp(preds), CoverageAlarm(cp.miscoverage_bound(DELTA / 2), DELTA / 2), "never"
        for row in range(len(y)):
            alarm.update(fixed[row], y[row : row + 1])
            if alarm.alarm:
                rang = f"at sample {row + 1:,} of {len(y):,}"
                break
        rows.append(
            [
                name,
                f"Fixed sets (the alarm rings {rang})",
                Coverage()(fixed, y).item(),
                IntervalScore()(fixed, y).item(),
                "",
            ]
        )
        methods = {f"MAPIE's ACI, gamma {g}": lambda *data, g=g: aci(*data, g) for g in (0.005, 0.01, 0.05)}
        for method, run in (methods | {"`AdaptiveConformal`": ours}).items():
            start, bounds = time.perf_counter(), run(*data)
            milliseconds = f"{1e3 * (time.perf_counter() - start) / len(y):.1f}"
            rows.append([name, method, Coverage()(bounds, y).item(), IntervalScore()(bounds, y).item(), milliseconds])
    print_table("Streams", ["Data", "Method", "Coverage", "Winkler score", "ms per sample"], rows)


def alarms(folder: Path) -> None:
    """Scores are uniform. Half of delta goes to the bound, and half to the alarm."""

    def monitored(size: int) -> tuple[ConformalRegressor, CoverageAlarm]:
        cp = ConformalRegressor(ALPHA).calibrate(torch.zeros(size), torch.rand(size))
        return cp, CoverageAlarm(cp.miscoverage_bound(DELTA / 2), DELTA / 2)

    def delay(size: int, rate: float) -> float:
        cp, alarm = monitored(size)
        alarm.update(cp(torch.zeros(2000)), torch.rand(2000))
        rows, step = 0, 5
        while rows < 20_000 and not alarm.alarm:
            alarm.update(cp(torch.zeros(step)), 2.0 * (torch.rand(step) < rate))
            rows, step = rows + step, max(5, rows // 20)
        return rows if alarm.alarm else np.inf

    table = []
    for size in (50, 200, 1000):
        false = 0
        for _ in range(200):
            cp, alarm = monitored(size)
            for _ in range(10):
                alarm.update(cp(torch.zeros(10_000)), torch.rand(10_000))
            false += bool(alarm.alarm)
        delays = [np.median([delay(size, rate) for _ in range(31)]) for rate in (0.2, 0.3, 0.5)]
        table.append(
            [
                f"{size:,}",
                alarm.max_miss_rate,
                f"{false} of 200",
                *(f"{d:,.0f}" if d < np.inf else "over 20,000" for d in delays),
            ]
        )
    print_table(
        "The alarm", ["Calibration samples", "Limit", "False alarms", "Delay at 0.2", "at 0.3", "at 0.5"], table
    )


def tilt(folder: Path) -> None:
    """As in Tibshirani et al., new samples are drawn in proportion to exp(log thickness - log frequency)."""
    x, y = load(folder, "airfoil")
    x[:, [0, 4]] = np.log(x[:, [0, 4]])
    weights, found = np.exp(x[:, 4] - x[:, 0]), []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        pool, rest = np.array_split(rng.permutation(len(y)), 2)
        test, row = rng.choice(rest, 200, p=weights[rest] / weights[rest].sum()), []
        for folds in (np.array_split(pool, 2)[:1], np.array_split(pool, 5)):
            fits = [LinearRegression().fit(x[train := np.setdiff1d(pool, fold)], y[train]).predict(x) for fold in folds]
            known = [fit[fold] for fit, fold in zip(fits, folds, strict=True)], [y[fold] for fold in folds]
            for own, new in ((None, None), ([weights[fold] for fold in folds], weights[test])):
                sets = ConformalRegressor(ALPHA).calibrate(*known, row_weights=own)(
                    [f[test] for f in fits], row_weights=new
                )
                row.append([Coverage()(sets, y[test]), sets.length.median(), sets.length.isinf().float().mean()])
        found.append(row)
    names = [f"{members}, {kind}" for members in ("One member", "5 folds") for kind in ("unweighted", "weighted")]
    means = np.array(found, dtype=float)
    rows = [
        [name, own[:, 0].mean(), np.median(own[:, 1]), own[:, 2].mean()]
        for name, own in zip(names, means.swapaxes(0, 1), strict=True)
    ]
    print_table("airfoil under a tilt", ["Method", "Coverage", "Median length", "Infinite"], rows)


if __name__ == "__main__":
    parts = {"online": online, "alarms": alarms, "tilt": tilt}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.drift", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with bike.csv, france_price.csv and airfoil.csv")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.only:
        torch.manual_seed(0)
        parts[part](arguments.data)
