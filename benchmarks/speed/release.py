"""This checkout beside an earlier commit, both imported into one process."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from mapie.regression import CrossConformalRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

import torch_p2e

from ..report import print_table
from .measuring import Work, as_ratio, read, timings
from .peers import linear_data


def package_at(commit: str, folder: str) -> ModuleType:
    archive = subprocess.check_output(["git", "archive", commit, "torch_p2e"], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in (member for member in files if member.name.endswith(".py")):
            (path := Path(folder, member.name.replace("torch_p2e", "earlier_p2e"))).parent.mkdir(exist_ok=True)
            path.write_bytes(files.extractfile(member).read().replace(b"torch_p2e", b"earlier_p2e"))
    sys.path.insert(0, folder)
    return importlib.import_module("earlier_p2e")


def sets(package: ModuleType, members: int, rows: int, scores: int = 1000, compiled: bool = False) -> Work:
    cp = package.ConformalRegressor().calibrate([torch.zeros(scores)] * members, list(torch.randn(members, scores)))
    preds = list(torch.randn(rows) + 0.1 * torch.randn(members, rows))
    call = torch.compile(cp, fullgraph=True, dynamic=False) if compiled else cp
    return lambda: call(preds)


def small_batch(package: ModuleType) -> Work:
    metrics, work, y = importlib.import_module(f"{package.__name__}.metrics"), sets(package, 10, 64), torch.randn(64)
    coverage, length = metrics.Coverage(), metrics.IntervalLength()

    def loop() -> None:
        coverage.update(found := work(), y)
        length.update(found)

    return loop


def doubles(rows: int, seed: int) -> list[np.ndarray]:
    return [part.astype(np.float64) for part in linear_data(rows, seed)]


def linear_models(package: ModuleType, rows: int) -> Work:
    (x, y), test = doubles(10_000, 0), doubles(rows, 1)[0]
    folds = list(KFold(10).split(x))
    models = [LinearRegression().fit(x[train], y[train]) for train, _ in folds]
    held_out = [model.predict(x[held]) for model, (_, held) in zip(models, folds, strict=True)]
    cp = package.ConformalRegressor().calibrate(held_out, [y[held] for _, held in folds])
    return lambda: read(cp([model.predict(test) for model in models]))


def cv_plus(rows: int) -> Work:
    mapie = CrossConformalRegressor(LinearRegression(), 0.9, method="plus", cv=KFold(10))
    mapie, test = mapie.fit_conformalize(*doubles(10_000, 0)), doubles(rows, 1)[0]
    return lambda: mapie.predict_interval(test)


def calibration(package: ModuleType, members: int, shape: tuple[int, ...], strata: int = 0, **options: object) -> Work:
    preds, y, cp = list(torch.randn(members, *shape)), torch.randn(shape), package.ConformalRegressor(**options)
    labels = torch.arange(shape[0]) % strata if strata else None
    return lambda: cp.calibrate(preds, y, strata=labels)


def p_values(package: ModuleType, rows: int) -> Work:
    cp, y = package.ConformalRegressor().calibrate(torch.zeros(10_000), torch.randn(10_000)), torch.randn(rows)
    return lambda: cp.p_values(0 * y, y)


def label_sets(package: ModuleType, members: int, rows: int) -> Work:
    labels = torch.arange(2000) % 1000
    logits = torch.randn(members, 2000, 1000) + 5 * torch.nn.functional.one_hot(labels)
    cp, preds = package.ConformalClassifier().calibrate(list(logits), labels), list(torch.randn(members, rows, 1000))
    return lambda: cp(preds)


def confident_sets(package: ModuleType, members: int, rows: int) -> Work:
    """Ten classes. The model is right 97 times in 100, and gives its choice a probability of about 0.98."""

    def draw(count: int) -> tuple[list[torch.Tensor], torch.Tensor]:
        labels = torch.randint(10, (count,))
        chosen = torch.where(torch.rand(count) < 0.97, labels, (labels + 1) % 10)
        return list(1.6 * torch.randn(members, count, 10) + 8 * torch.eye(10)[chosen]), labels

    cp, preds = package.ConformalClassifier().calibrate(*draw(2000)), draw(rows)[0]
    return lambda: cp(preds)


def compare(commit: str, shrink: int, rounds: int) -> None:
    many, side = 200_000 // shrink, max(8, 200 // shrink)
    #: title -> our work; and the name and work of a reference, if there is one
    works: dict[str, tuple[Callable[[ModuleType], Work], str, Callable[[ModuleType], Work] | None]] = {
        "Sets for 64 samples, K = 10, with a coverage and a length update": (small_batch, "", None),
        f"Compiled sets: K = 10, {many:,} samples": (
            lambda p: sets(p, 10, many, compiled=shrink == 1),
            "one sort",
            lambda _: (torch.randn(many, 1) + 0.1 * torch.randn(many, 10)).sort,
        ),
        f"float64 from scikit-learn, `predict` included: K = 10, n = 10,000, {5000 // shrink:,} samples": (
            lambda p: linear_models(p, 5000 // shrink),
            "MAPIE's CV+",
            lambda _: cv_plus(5000 // shrink),
        ),
        f"`calibrate`: K = 5, 200 samples of {side} x {side} outputs": (
            lambda p: calibration(p, 5, (200, side, side)),
            "64 x 64",
            lambda p: calibration(p, 5, (200, 64, 64)),
        ),
    }
    others: dict[str, Callable[[ModuleType], Work]] = {
        f"`calibrate`: K = 5, {many // 20:,} strata of 30 samples": lambda p: calibration(
            p, 5, (many * 3 // 2,), many // 20
        ),
        f"`calibrate`: {5 * many:,} scores": lambda p: calibration(p, 1, (5 * many,)),
        "`calibrate` with tuned weights: K = 7, 2,000 samples": lambda p: calibration(p, 7, (2000,), weights="tuned"),
        **{f"Sets: K = {k}, {many // 2:,} samples": lambda p, k=k: sets(p, k, many // 2) for k in (5, 10, 20, 50)},
        f"Sets: one member, {5 * many:,} samples": lambda p: sets(p, 1, 5 * many),
        f"`p_values`: {many:,} samples": lambda p: p_values(p, many),
        f"LAC sets: one member, {many // 20:,} samples, 1,000 classes": lambda p: label_sets(p, 1, many // 20),
        f"LAC sets: K = 5, {many // 20:,} samples, 1,000 classes": lambda p: label_sets(p, 5, many // 20),
        f"Confident LAC sets: one member, {many:,} samples, 10 classes": lambda p: confident_sets(p, 1, many),
        f"Confident LAC sets: K = 5, {many // 4:,} samples, 10 classes": lambda p: confident_sets(p, 5, many // 4),
        "Confident LAC sets: one member, 64 samples, 10 classes": lambda p: confident_sets(p, 1, 64),
    }
    table = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        packages = [torch_p2e, package_at(commit, folder)]
        for title, (build, name, reference) in (works | {k: (v, "", None) for k, v in others.items()}).items():
            built = [_seeded(make, package) for make in (build, reference) if make for package in packages]
            built = built[:3] if name.startswith("MAPIE") else built  # one reference serves both
            ours, earlier, *references = timings(built, rounds)
            ratios = [np.median(a / b) for a, b in zip((ours, earlier), (*references, *references), strict=False)]
            phrases = list(map(as_ratio, ratios))
            against = f"{name}: {phrases[0]}, from {phrases[1]}" if name else ""
            times = [
                f"{1e3 * np.median(seconds):,.{2 if np.median(seconds) < 0.1 else 0}f}" for seconds in (ours, earlier)
            ]
            table.append([title, *times, f"{np.median(ours / earlier):.2f}", against])
            print(*table[-1], file=sys.stderr)
    print_table(f"Beside {commit}", ["Work", "Now, ms", f"{commit}, ms", "Ratio", "Against"], table)


def _seeded(make: Callable[[ModuleType], Work], package: ModuleType) -> Work:
    torch.manual_seed(0)
    return make(package)
