"""The vote beside a drawn member: python -m benchmarks.merging DATA_FOLDER."""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torch_p2e import ConformalEnsemble, ConformalRegressor, IntervalSet
from torch_p2e._methods.sets import tables_of
from torch_p2e.metrics import IntervalScore

from .command_line import run_on_seeds
from .datasets import load
from .networks import DATA, FOLDS, networks, prepared, ratio
from .report import over_seeds, print_table
from .speed.measuring import HEADER, Race, read
from .speed.primitives import eccp

RULES = ("mean", "draw")
DRAWS = 20


def metrics_of(sets: IntervalSet, y: Tensor) -> list[float]:
    """Lengths are compared in bfloat16, so that rounding does not order the equal ones."""
    shuffled = torch.randperm(len(y))
    by_length = shuffled[sets.length[shuffled].bfloat16().argsort(stable=True)]
    fifths = sets.contains(y).float()[by_length].tensor_split(5)
    error = (sets.prediction - y).square().mean().sqrt()
    values = (
        sets.length.mean(),
        IntervalScore()(sets, y),
        error,
        torch.cat(fifths).mean(),
        fifths[0].mean(),
        fifths[-1].mean(),
    )
    return list(map(float, values))


def both_rules(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    x, y, pool, test = prepared(features, target, seed, len(target) - len(target) // 5)
    folds = [(pool[training], pool[held_out]) for training, held_out in FOLDS.split(pool)]
    models = [networks(x, y, training, epochs, 1)[0] for training, _ in folds]
    predictor = ConformalEnsemble(models, ConformalRegressor(), predict_fn=lambda model, batch: model(batch[0]))
    predictor.calibrate([[(x[held_out], y[held_out])] for _, held_out in folds])
    repeated = test.repeat(DRAWS)
    return {rule: metrics_of(predictor.with_merge(rule)(x[repeated]), y[repeated]) for rule in RULES}


def report_sets(folder: Path, seeds: range, epochs: int) -> None:
    results = [over_seeds(name, seeds, partial(both_rules, *load(folder, name), epochs=epochs)) for name in DATA]
    rows = []
    for place, name in enumerate(["Length", "Winkler score", "Error of the prediction"]):
        rows.append([f"{name}, relative", 1, ratio(results, "draw", "mean", place)])
    for place, name in enumerate(["Coverage", "Of the shortest fifth", "Of the longest fifth"], 3):
        by_seed = [np.mean([own[rule][:, place] for own in results], axis=0) for rule in RULES]
        rows.append([name, *(f"{own.mean():.3f} ± {own.std(ddof=1) / len(own) ** 0.5:.3f}" for own in by_seed)])
    rows += [[f"Length on {name}", 1, ratio([own], "draw", "mean")] for name, own in zip(DATA, results, strict=True)]
    print_table("Five folds of one network", ["", *RULES], rows)


def convolutional_network() -> nn.Module:
    layers = []
    for inputs, outputs in ((3, 16), (16, 32), (32, 64)):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * 4 * 4, 10)).eval()


def report_time(folder: Path, seeds: range, epochs: int) -> None:
    """The networks are untrained, which does not change their time."""
    images = torch.randn(256, 3, 32, 32)
    models = [convolutional_network() for _ in range(5)]
    predictor = ConformalEnsemble(models).calibrate(images, torch.randint(10, (256,)))
    one_pass = torch.no_grad()(partial(models[0], images))
    cp, preds = eccp(10, 1000, 200_000)
    races = []
    for rule in RULES:
        title = f"{rule}: five convolutional networks, 256 images"
        races.append(Race(title, partial(predictor.with_merge(rule), images), "one pass", one_pass))
        module = cp.with_merge(rule)
        tables_of(module).quorum = None  # only a CPU takes this shortcut
        title = f"{rule}: sets from predictions by an accelerator's path, K = 10, 200,000 samples"
        races.append(Race(title, lambda m=module: read(m(preds)), "`torch.sort` of (B, K)", torch.stack(preds, 1).sort))
    print_table("Serving", HEADER, [race.run(2 * len(seeds)) for race in races])


if __name__ == "__main__":
    run_on_seeds("merging", __doc__, {"sets": report_sets, "time": report_time})
