"""Predictive distributions beside crepes': python -m benchmarks.distributions DATA_FOLDER."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from crepes import ConformalPredictiveSystem
from torch import Tensor, nn

from torch_p2e import ConformalDistribution

from .command_line import parser_for
from .datasets import load, standardize
from .networks import DATA, ratio
from .report import over_seeds, print_table
from .speed.measuring import HEADER, Race, require

MEMBERS = 5
ONE, FIVE, FOLDS = "crepes, one network", "crepes, the mean of five", "Five folds"


def train(x: Tensor, y: Tensor, rows: Tensor, epochs: int) -> Tensor:
    """Fit an MLP to some samples, and predict all."""
    net = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.Adam(net.parameters(), lr=3e-3, fused=True)
    for _ in range(epochs):
        for batch in rows[torch.randperm(len(rows))].split(64):
            optimizer.zero_grad()
            nn.functional.mse_loss(net(x[batch])[:, 0], y[batch]).backward()
            optimizer.step()
    return net(x)[:, 0].detach()


class Fitted(NamedTuple):
    """Each network's predictions are for all samples."""

    y: Tensor
    test: Tensor
    folds: list[Tensor]
    fits: list[Tensor]  # one without each fold
    held_out: Tensor
    ensemble: list[Tensor]  # all without the held-out samples


def fit_networks(
    features: np.ndarray, target: np.ndarray, seed: int, epochs: int, most_rows: int | None = None
) -> Fitted:
    torch.manual_seed(seed)
    test, pool = torch.randperm(len(target)).tensor_split([len(target) // 5])
    pool = pool[:most_rows]
    x, y = (torch.tensor(standardize(a, a[pool.numpy()])).float() for a in (features, target))
    folds = list(pool.tensor_split(MEMBERS))
    fits = [train(x, y, torch.cat(folds[:k] + folds[k + 1 :]), epochs) for k in range(MEMBERS)]
    held_out, proper = pool.tensor_split([len(pool) // 4])
    return Fitted(y, test, folds, fits, held_out, [train(x, y, proper, epochs) for _ in range(MEMBERS)])


def crepes_on(residuals: Tensor) -> ConformalPredictiveSystem:
    return ConformalPredictiveSystem().fit(residuals.double().numpy())


def scores(features: np.ndarray, target: np.ndarray, seed: int, epochs: int, most_rows: int | None) -> dict:
    """The CRPS, and the coverage and length of the 90% intervals."""
    y, test, folds, fits, held_out, ensemble = fit_networks(features, target, seed, epochs, most_rows)

    def by_crepes(fit: Tensor) -> list[float]:
        system, new = crepes_on((y - fit)[held_out]), (fit[test].double().numpy(), y[test].double().numpy())
        found = system.evaluate(*new, confidence=0.9, metrics=["CRPS", "error", "eff_mean"], seed=seed)
        return [found["CRPS"], 1 - found["error"], found["eff_mean"]]

    cp = ConformalDistribution()
    cp.calibrate([fit[fold] for fit, fold in zip(fits, folds, strict=True)], [y[fold] for fold in folds])
    found = cp([fit[test] for fit in fits])
    intervals = found.interval()
    return {
        ONE: np.mean([by_crepes(fit) for fit in ensemble], axis=0),
        FIVE: by_crepes(torch.stack(ensemble).mean(dim=0)),
        FOLDS: [found.crps(y[test]).mean(), intervals.contains(y[test]).float().mean(), intervals.length.mean()],
    }


def report_scores(folder: Path, quick: bool, most_rows: int | None = None) -> None:
    seeds, epochs = (range(2), 2) if quick else (range(10), 100)
    trials = {name: partial(scores, *load(folder, name), epochs=epochs, most_rows=most_rows) for name in DATA}
    results, rows = [over_seeds(name, seeds, trial) for name, trial in trials.items()], []
    for method in results[0]:
        coverage = np.mean([own[method][:, 1] for own in results])
        cells = [own[method][:, 0].mean() for own in results]
        rows.append([method, *cells, ratio(results, method, ONE), coverage, ratio(results, method, ONE, 2)])
    header = ["Method", *DATA, "CRPS ÷ the first", "Coverage at 90%", "Length ÷ the first"]
    print_table(f"CRPS, from {most_rows or 'all'} samples", header, rows)


def report_speed(folder: Path, quick: bool) -> None:
    torch.manual_seed(0)
    rows = 500 if quick else 10_000
    residuals, preds = torch.randn(rows, dtype=torch.float64).exp(), torch.randn(rows, dtype=torch.float64)
    y, levels = preds + torch.randn(rows).exp(), torch.arange(1, 100, dtype=torch.float64)[:, None] / 100
    cp, system = ConformalDistribution().calibrate(0 * residuals, residuals), crepes_on(residuals)
    folds, members = (
        ConformalDistribution().calibrate([0 * residuals[::5]] * 5, list(residuals.view(5, -1))),
        [preds] * 5,
    )

    def quantiles() -> np.ndarray:
        return system.predict_percentiles(preds.numpy(), higher_percentiles=list(range(1, 100)))

    def cdf() -> np.ndarray:
        return system.predict_p(preds.numpy(), y.numpy(), smoothing=False)

    def crps() -> float:
        return system.evaluate(preds.numpy(), y.numpy(), metrics=["CRPS"])["CRPS"]

    require(np.allclose(cp(preds).upper_bound(1 - levels[:, 0]).T, quantiles()), "quantiles")
    require(np.allclose(cp(preds).cdf(y), cdf(), atol=2 / rows), "the CDF")
    require(np.isclose(cp(preds).crps(y).mean(), crps()), "the CRPS")
    races = [
        Race("99 quantiles", lambda: cp(preds).icdf(levels), "crepes", quantiles, "within one atom"),
        Race(
            "99 bounds with a guarantee", lambda: cp(preds).upper_bound(1 - levels[:, 0]), "crepes", quantiles, "equal"
        ),
        Race("The CDF", lambda: cp(preds).cdf(y), "crepes", cdf, "within 2 / n"),
        Race("The CRPS", lambda: cp(preds).crps(y), "crepes", crps, "equal"),
        Race("An interval, K = 5", lambda: folds(members).interval(), "one member", lambda: cp(preds).interval()),
        Race("The CDF, K = 5", lambda: folds(members).cdf(y), "crepes, one member", cdf),
        Race("99 quantiles, K = 5", lambda: folds(members).icdf(levels), "crepes, one member", quantiles),
        Race("The CRPS, K = 5", lambda: folds(members).crps(y), "crepes, one member", crps),
    ]
    print_table(
        f"{rows:,} calibration samples and as many new ones", HEADER, [race.run(1 if quick else 3) for race in races]
    )


PARTS = {"scores": report_scores, "few_rows": partial(report_scores, most_rows=300), "speed": report_speed}

if __name__ == "__main__":
    parser = parser_for("distributions", __doc__, PARTS, quick="two seeds and two epochs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for part in arguments.only:
        PARTS[part](arguments.data, arguments.quick)
