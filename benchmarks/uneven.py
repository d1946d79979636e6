"""Learned scales, and coverage averaged over classes: python -m benchmarks.uneven DATA_FOLDER.

The scale's settings were chosen on seeds 100 to 107. The part "classes" downloads MiniLM.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import crepes
import numpy as np
import torch
from crepes.extras import DifficultyEstimator
from mapie.conformity_scores import ResidualNormalizedScore
from mapie.regression import SplitConformalRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, IntervalSet, cross_conformal
from torch_p2e.metrics import Coverage, IntervalScore
from torch_p2e.scores import LAC

from .command_line import run_on_seeds
from .datasets import load
from .networks import DATA, FOLDS, networks, prepared, ratio
from .report import over_seeds, print_table

TABLES = (*DATA, "bike")
DEFAULT = "5 folds of 1"
SPLIT = "Split, one network"
DRAWS = 5


def worst_fifth(hits: Tensor, columns: Tensor) -> float:
    """The fifth of one column's range with the lowest coverage on half of the samples, measured on the other half."""
    ends = columns.quantile(torch.linspace(0, 1, 11), dim=0)
    slices = ((columns >= ends[:-2, None]) & (columns <= ends[2:, None])).transpose(1, 2).flatten(0, 1).float()
    halves = [slices[:, start::2] @ hits[start::2] / slices[:, start::2].sum(dim=1) for start in (0, 1)]
    both = torch.stack(halves)[:, (halves[0] + halves[1]).isfinite()]
    return float(both[0, both[1].argmin()] + both[1, both[0].argmin()]) / 2


def measured(found: list[IntervalSet], x: Tensor, y: Tensor) -> list[float]:
    hits = torch.stack([sets.contains(y) for sets in found]).float().mean(dim=0)
    prediction = torch.stack([sets.prediction.float() for sets in found]).mean(dim=0)
    length = np.mean([sets.length.mean() for sets in found])
    winkler = np.mean([IntervalScore()(sets, y) for sets in found])
    return [length, winkler, float(hits.mean()), worst_fifth(hits, torch.column_stack([x, prediction]))]


class Fitted(RegressorMixin, BaseEstimator):
    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.fitted_ = True

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Fitted":
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.network(torch.as_tensor(np.asarray(x), dtype=torch.float32)).double().numpy()


def by_peers(network: nn.Module, x: np.ndarray, y: np.ndarray, rows: tuple, test: Tensor, seed: int) -> tuple:
    """As a split around one fold's network. On small folds, MAPIE's default linear scale gives far longer sets."""
    model = Fitted(network)
    training, held_out = rows
    forest = RandomForestRegressor(50, min_samples_leaf=5, random_state=seed)
    score = ResidualNormalizedScore(forest, split_size=0.5, random_state=seed)
    mapie = SplitConformalRegressor(model, 0.9, score, prefit=True)
    bounds = [mapie.conformalize(x[held_out], y[held_out]).predict_interval(x[test])[1][..., 0]]
    errors = y - model.predict(x)
    difficulty = DifficultyEstimator().fit(x[training], residuals=errors[training], scaler=True)
    fitted = crepes.ConformalRegressor().fit(errors[held_out], sigmas=difficulty.apply(x[held_out]))
    bounds.append(fitted.predict_int(model.predict(x[test]), sigmas=difficulty.apply(x[test]), confidence=0.9))
    return tuple(IntervalSet.from_bounds(*torch.tensor(own).float().T) for own in bounds)


def around(by_fold: list[list[nn.Module]], data: TensorDataset, size: int, *, adaptive: bool) -> nn.Module:
    """The folds are trained already, so that all methods get the same networks."""
    waiting = iter([network for fold in by_fold for network in fold[:size]])
    options = {"models_per_fold": size, "adaptive": adaptive, "progress": False}
    return cross_conformal(lambda rows: rows.indices and next(waiting), data, cv=FOLDS, **options)


def timed(work: Callable[[], object]) -> tuple:
    start = time.process_time()
    return work(), time.process_time() - start


def with_and_without(by_fold: list, x: Tensor, y: Tensor, pool: Tensor, test: Tensor) -> tuple[dict, float]:
    """And the time that `adaptive` adds to five folds of one."""
    data = TensorDataset(x[pool], y[pool])
    found = {}
    seconds = {}
    for size in (6, 1):
        for adaptive in (False, True):
            predictor, seconds[adaptive] = timed(partial(around, by_fold, data, size, adaptive=adaptive))
            sets = [predictor(x[test]) for _ in range(DRAWS)]
            found[f"5 folds of {size}" + ", adaptive" * adaptive] = measured(sets, x[test], y[test])
    return found, seconds[True] - seconds[False]


def on_a_table(features: np.ndarray, target: np.ndarray, seed: int, epochs: int) -> dict:
    x, y, pool, test = prepared(features, target, seed, len(target) - len(target) // 5)
    folds = [(pool[training], pool[held_out]) for training, held_out in FOLDS.split(pool)]
    by_fold = [networks(x, y, training, epochs, 6) for training, _ in folds]
    found, added = with_and_without(by_fold, x, y, pool, test)
    pairs = list(zip(by_fold, folds, strict=True))
    peers = [by_peers(nets[0], x.double().numpy(), y.double().numpy(), rows, test, seed) for nets, rows in pairs]
    for name, sets in zip(
        ("MAPIE's normalized residuals", "crepes' difficulty"), zip(*peers, strict=True), strict=True
    ):
        found[name] = measured(list(sets), x[test], y[test])
    splits = [
        ConformalRegressor().calibrate(net(x[rows]), y[rows])(net(x[test])) for nets, (_, rows) in pairs for net in nets
    ]
    found[SPLIT] = measured(splits, x[test], y[test])
    one_fold = timed(partial(networks, x, y, folds[0][0], epochs, 1))[1]
    return found | {"time": added / (5 * one_fold)}


def mean_of(results: list[dict], method: str, place: int) -> str:
    by_seed = np.mean([own[method][:, place] for own in results], axis=0)
    return f"{by_seed.mean():.3f} ± {by_seed.std(ddof=1) / len(by_seed) ** 0.5:.3f}"


def report_tables(folder: Path, seeds: range, epochs: int) -> None:
    results = [over_seeds(name, seeds, partial(on_a_table, *load(folder, name), epochs=epochs)) for name in TABLES]
    times = [np.median(own.pop("time")) for own in results]
    rows = []
    for method in results[0]:
        ratios = ratio(results, method, DEFAULT), ratio(results, method, DEFAULT, 1), ratio(results, method, SPLIT)
        rows.append([method, mean_of(results, method, 2), mean_of(results, method, 3), *ratios])
    header = ["Method", "Coverage", "Worst fifth", "Length ÷ default", "Winkler ÷ default", "Length ÷ split"]
    print_table("Five tables", header, rows)
    rows = [[name, *gains_of([own]), added] for name, own, added in zip(TABLES, results, times, strict=True)]
    print_table("Adaptive ÷ without", ["Table", "Folds of 1", "Folds of 6", "Added time ÷ training"], rows)


def gains_of(results: list[dict]) -> list[str]:
    return [ratio(results, f"5 folds of {size}, adaptive", f"5 folds of {size}") for size in (1, 6)]


def with_even_noise(samples: int, seed: int, epochs: int) -> dict:
    torch.manual_seed(seed)
    x = torch.randn(samples + 2000, 10)
    y = x[:, 0] + x[:, 1].abs() + 0.5 * torch.randn(len(x))
    pool, test = torch.arange(len(x)).tensor_split([samples])
    by_fold = [networks(x, y, pool[training], epochs, 6) for training, _ in FOLDS.split(pool)]
    return with_and_without(by_fold, x, y, pool, test)[0]


def report_harm(folder: Path, seeds: range, epochs: int) -> None:
    """The noise is the same everywhere. After 100 epochs the networks nearly interpolate 250 samples."""
    rows = []
    for samples, factor in ((200, 0.2), (2000, 0.1), (250, 1), (250, 4)):
        own_epochs = max(1, round(factor * epochs))
        results = over_seeds("even noise", seeds, partial(with_even_noise, samples, epochs=own_epochs))
        rows.append([samples, own_epochs, *gains_of([results])])
    print_table("Even noise: adaptive ÷ without", ["Samples", "Epochs", "Folds of 1", "Folds of 6"], rows)


CLASS_METHODS = {
    "Marginal": {},
    "`class_conditional=True`": {"class_conditional": True},
    '`class_conditional="macro"`': {"class_conditional": "macro"},
    "The same with `score=LAC()`": {"class_conditional": "macro", "score": LAC()},
}


def on_a_long_tail(x: Tensor | np.ndarray, y: Tensor, train: Callable | BaseEstimator, seed: int) -> dict:
    """The classes keep from 120 down to 5 samples, in the order of their frequency. All other samples test."""
    torch.manual_seed(seed)
    order = y.bincount().argsort(descending=True, stable=True)
    counts = np.geomspace(120, 5, len(order)).round().astype(int)
    by_class = [(y == label).nonzero()[:, 0] for label in order]
    parts = [
        rows[torch.randperm(len(rows))].tensor_split([count]) for rows, count in zip(by_class, counts, strict=True)
    ]
    pool, test = map(torch.cat, zip(*parts, strict=True))
    is_rare = torch.isin(y[test], order[-len(order) // 4 :])
    found = {}
    for name, options in CLASS_METHODS.items():
        method = ConformalClassifier(inputs="logits" if callable(train) else "probabilities", **options)
        sets = cross_conformal(train, (x[pool], y[pool]), conformal=method, seed=seed, progress=False)(x[test])
        coverages = [Coverage(average="macro")(sets[rows], y[test][rows]) for rows in (slice(None), is_rare)]
        found[name] = [*coverages, sets.sum(dim=1).float().mean()]
    return found


def report_classes(folder: Path, seeds: range, epochs: int) -> None:
    from examples.pretrained_text import TextClassifier, embedded, fit_head  # it needs transformers

    from .pretrained import CLASSES, questions, quiet

    quiet()
    texts = sorted(questions(folder), key=lambda row: len(row[0]))  # so that batches need little padding
    x, y = embedded(TextClassifier(CLASSES), texts).tensors
    words = make_pipeline(TfidfVectorizer(), LogisticRegression(C=10))
    models = {
        "TF-IDF": (np.array([text for text, _ in texts], object), y, words),
        "MiniLM": (x, y, lambda rows: fit_head(TensorDataset(*rows[:]), CLASSES)),
    }
    rows = []
    for name, arguments in models.items():
        results = [over_seeds(name, seeds, partial(on_a_long_tail, *arguments))]
        rows += [[name, method, *(mean_of(results, method, place) for place in range(3))] for method in CLASS_METHODS]
    print_table("A long tail", ["Model", "Method", "Macro coverage", "Rarest quarter", "Labels per set"], rows)


if __name__ == "__main__":
    run_on_seeds("uneven", __doc__, {"tables": report_tables, "harm": report_harm, "classes": report_classes})
