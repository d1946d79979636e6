"""What `CrossConformal` adds to a fit, beside the K fits that it cannot avoid; and what the checks cost."""

import copy
import logging
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_p2e._folds import cross_fit
from torch_p2e._folds.traces import FoldTraces
from torch_p2e._models.predictor import runner_of
from torch_p2e._models.runner import Runner
from torch_p2e._pipeline import finish
from torch_p2e.callbacks import ConformalAggregation, CrossConformal
from torch_p2e.callbacks._training import one_by_one

from ..fitting import MLP, fit
from ..report import print_table
from .measuring import Race

FOLDS = 5


def _quiet() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")


def _rows(count: int, inputs: int = 10) -> TensorDataset:
    return TensorDataset(x := torch.randn(count, inputs), x[:, :3].sum(dim=1) + torch.randn(count))


def _with_folds(build: Callable[[], MLP], epochs: int, *loaders: DataLoader, **options: object) -> CrossConformal:
    with tempfile.TemporaryDirectory() as folder:
        fit(build(), epochs, *loaders, callbacks=(cross := CrossConformal(dirpath=folder, **options),))
    return cross


def folds(shrink: int) -> Iterator[Race]:
    _quiet()
    data, epochs = _rows(2000), max(1, 10 // shrink)

    def plain() -> None:
        fit(MLP(), epochs, DataLoader(data, 64, shuffle=True))
        for fold in range(FOLDS):
            fit(
                MLP(), epochs, DataLoader(Subset(data, [r for r in range(2000) if r % FOLDS != fold]), 64, shuffle=True)
            )

    ours = partial(_with_folds, MLP, epochs, DataLoader(data, 64, shuffle=True), batched=False)
    yield Race(f"5 folds one by one, {epochs} epochs", ours, "the six plain fits", plain)


def convolutional() -> MLP:
    model, layers = MLP(), (nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.Flatten(), nn.Linear(128, 1))
    model.net = nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers)
    return model


def together(shrink: int) -> Iterator[Race]:
    _quiet()
    loaders, epochs = (DataLoader(_rows(2000), 64, shuffle=True), DataLoader(_rows(400), 64)), max(1, 30 // shrink)
    ours = partial(_with_folds, MLP, epochs, *loaders, n_folds=10)
    yield Race(f"10 folds, {epochs} epochs", ours, "one plain fit", lambda: fit(MLP(), epochs, *loaders))
    predictor, x = _with_folds(MLP, 1, *loaders, models_per_fold=6).predictor, torch.randn(64, 10)
    in_turn, title = copy.deepcopy(predictor), "`predictor(x)`: 64 samples, 30 networks"
    runner_of(in_turn).stacked = None
    yield Race(title, lambda: predictor(x), "the same, with the networks in turn", lambda: in_turn(x))
    bare = torch.no_grad()(lambda: [model(x) for model in predictor.models])
    yield Race(title, lambda: predictor(x), "30 bare calls, and no sets", bare)
    loader = DataLoader(_rows(1000, 64), 64, shuffle=True)
    for name, build in (
        ("256-wide MLP", partial(MLP, 64, 256)),
        ("512-wide MLP", partial(MLP, 64, 512)),
        ("CNN", convolutional),
    ):
        auto, plain = (partial(_with_folds, build, max(1, 4 // shrink), loader, batched=way) for way in ("auto", False))
        yield Race(f'5 folds of a {name}, under "auto"', auto, "one by one", plain)


def checks(shrink: int) -> None:
    """The time inside the dry run, the data checks and the audit, in fits of a minute or two, folds included."""
    _quiet()
    table = []
    for kind, rows, epochs in (
        ("cross", 2000, 100),
        ("cross", 50_000, 5),
        ("cross", 200_000, 1),
        ("split", 20_000, 50),
    ):
        rows, epochs = max(200, rows // shrink), max(1, epochs // shrink)
        train, validation, held_out = (
            DataLoader(TensorDataset(torch.randn(n, 10), torch.randn(n)), 64) for n in (rows, rows // 10, rows // 10)
        )
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            callback = CrossConformal(FOLDS, batched=False) if kind == "cross" else ConformalAggregation(held_out)
            spent = [stack.enter_context(_timed(*where)) for where in _checks_of(callback)]
            options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
            trainer = L.Trainer(
                max_epochs=epochs, accelerator="cpu", callbacks=[callback], default_root_dir=folder, **options
            )
            start = time.perf_counter()
            trainer.fit(MLP(), train, validation)
            total = time.perf_counter() - start
        before, after = sum(spent[0]), sum(map(sum, spent[1:]))
        seconds = [f"{value:.2f}" for value in (total, before, after)]
        share = f"{(before + after) / (total - before - after):.1%}"
        table.append([f"`{type(callback).__name__}`", f"{rows:,}", str(epochs), *seconds, share])
    header = ["Callback", "Training samples", "Epochs", "Whole fit, s", "Checks before, s", "Checks after, s", "Added"]
    print_table("The checks", header, table)


def final_comparison(shrink: int) -> None:
    """Its share of the jobs above. It includes stacking the members, which the first prediction would else do."""
    _quiet()
    tables = DataLoader(_rows(2000), 64, shuffle=True)
    images = DataLoader(_rows(1000, 64), 64, shuffle=True)
    jobs = {
        "5 folds one by one, 10 epochs": partial(_with_folds, MLP, max(1, 10 // shrink), tables, batched=False),
        "10 stacked folds, 30 epochs": partial(_with_folds, MLP, max(1, 30 // shrink), tables, n_folds=10),
        "5 folds of 6, 30 epochs": partial(_with_folds, MLP, max(1, 30 // shrink), tables, models_per_fold=6),
        "5 folds of a CNN, 4 epochs": partial(_with_folds, convolutional, max(1, 4 // shrink), images),
    }
    _with_folds(MLP, 1, tables)  # torch imports much in a first fit
    table = [
        [name, f"{statistics.median(added_by_comparison(job) for _ in range(3)):.1%}"] for name, job in jobs.items()
    ]
    print_table("The final comparison", ["Job", "Added"], table)


def added_by_comparison(job: Callable[[], object]) -> float:
    with _timed(finish, "verify") as final, _timed(Runner, "check_shortcuts") as of_shortcuts:
        start = time.perf_counter()
        job()
        total = time.perf_counter() - start
    spent = sum(final) + sum(of_shortcuts)
    return spent / (total - spent)


def _checks_of(callback: L.Callback) -> list[tuple[object, str]]:
    later = [
        (finish, "audit_validation"),
        (finish, "usefulness_of"),
        (FoldTraces, "add"),
        (one_by_one, "require_samples_in_place"),
        (cross_fit, "against_main_model"),
    ]
    return [(callback, "on_fit_start"), *later]


@contextmanager
def _timed(owner: object, name: str) -> Iterator[list[float]]:
    real, spent = getattr(owner, name), []

    def timed(*args: object, **kwargs: object) -> object:
        start = time.perf_counter()
        try:
            return real(*args, **kwargs)
        finally:
            spent.append(time.perf_counter() - start)

    with mock.patch.object(owner, name, timed):
        yield spent
