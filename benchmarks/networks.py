"""Interval lengths with MLPs on real data: python -m benchmarks.networks DATA_FOLDER [--quick]."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_p2e import ConformalRegressor, IntervalSet

from .datasets import load, standardize
from .report import over_seeds, print_table

ALPHA, MEMBERS = 0.1, 5


def train(x: Tensor, y: Tensor, rows: Tensor, epochs: int) -> Tensor:
    """Fit an MLP to some rows, and predict all."""
    net = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.Adam(net.parameters(), lr=3e-3, fused=True)
    for _ in range(epochs):
        for batch in rows[torch.randperm(len(rows))].split(64):
            optimizer.zero_grad()
            nn.functional.mse_loss(net(x[batch])[:, 0], y[batch]).backward()
            optimizer.step()
    return net(x)[:, 0].detach()


def cv_plus(fits: list[Tensor], folds: list[Tensor], y: Tensor, test: Tensor, one_in: int) -> IntervalSet:
    """Barber et al.'s CV+ at the level 1 / one_in."""
    residuals = torch.cat([(fit - y)[fold].abs() for fit, fold in zip(fits, folds, strict=True)])
    centres = torch.cat([fit[test, None].expand(-1, len(fold)) for fit, fold in zip(fits, folds, strict=True)], dim=1)
    k = (len(residuals) + 1) // one_in
    return IntervalSet.from_bounds((centres - residuals).kthvalue(k).values, -(-centres - residuals).kthvalue(k).values)


class Fitted(NamedTuple):
    """Each network's predictions are for all rows."""

    y: Tensor
    test: Tensor
    folds: list[Tensor]
    fits: list[Tensor]  # one without each fold
    held_out: Tensor
    ensemble: list[Tensor]  # all without the held-out rows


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


def trial(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    y, test, folds, fits, held_out, ensemble = fit_networks(features, target, seed, epochs)

    def by_folds(**options: object) -> IntervalSet:
        cp = ConformalRegressor(ALPHA, **options)
        cp.calibrate([fit[fold] for fit, fold in zip(fits, folds, strict=True)], [y[fold] for fold in folds])
        return cp([fit[test] for fit in fits])

    def by_held_out(members: list[Tensor], **options: object) -> IntervalSet:
        cp = ConformalRegressor(ALPHA, **options).calibrate([member[held_out] for member in members], y[held_out])
        return cp([member[test] for member in members])

    sets = {
        "ECCP": by_folds(),
        "Split": by_held_out(ensemble[:1]),
        "CV+ at alpha": cv_plus(fits, folds, y, test, 10),
        "CV+ at alpha / 2": cv_plus(fits, folds, y, test, 20),
        "Tuned with blends (default)": by_held_out(ensemble, weights="tuned", blend=True),
        "Split around the mean": by_held_out([torch.stack(ensemble).mean(dim=0)]),
        "Uniform weights": by_held_out(ensemble),
        "ECCP without U": by_folds(randomized=False),
    }
    results = {name: [s.length.mean(), s.contains(y[test]).float().mean()] for name, s in sets.items()}
    pieces = np.array([len(row) for row in sets["ECCP"].pieces()])
    return results | {"shapes": [np.mean(pieces == 0), np.mean(pieces > 1)]}


def report(title: str, results: dict, methods: list[str], ratio: tuple[str, str]) -> None:
    ratios = [found[ratio[0]][0] / found[ratio[1]][0] for found in results.values()]
    rows = [[name, *("{:.3f} ({:.3f})".format(*found[m]) for m in methods)] for name, found in results.items()]
    rows = [[*row, value] for row, value in zip(rows, ratios, strict=True)]
    rows.append(["geometric mean", *[""] * len(methods), np.exp(np.mean(np.log(ratios)))])
    print_table(f"{title}: length (coverage)", ["Data", *methods, " ÷ ".join(ratio)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of CSV files that docs/reproduction.md describes")
    parser.add_argument("--quick", action="store_true", help="one seed and two epochs: a check that it runs")
    arguments = parser.parse_args()
    seeds, epochs = (1, 2) if arguments.quick else (10, 100)
    results = {}
    for name in ("boston", "concrete", "airfoil", "abalone"):
        x, y = load(arguments.data, name)
        found = over_seeds(name, range(seeds), lambda seed, x=x, y=y: trial(x, y, seed, epochs))
        results[name] = {method: values.mean(axis=0) for method, values in found.items()}
    methods = list(results["boston"])
    report("Five folds", results, methods[:4], ("ECCP", "CV+ at alpha / 2"))
    report("Five networks", results, methods[4:7], (methods[4], methods[5]))
    report("Randomisation", results, ["ECCP", "ECCP without U"], ("ECCP without U", "ECCP"))
    shapes = [[name, *(f"{share:.2%}" for share in found["shapes"])] for name, found in results.items()]
    print_table("Shapes of ECCP sets", ["Data", "Empty", "In pieces"], shapes)


if __name__ == "__main__":
    main()
