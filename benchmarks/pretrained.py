"""Folds around a pretrained text model: python -m benchmarks.pretrained DATA_FOLDER. It downloads MiniLM."""

import logging
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import transformers
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from examples.pretrained_text import TextClassifier, collate, embedded, fit_head, with_lora
from torch_p2e import ConformalClassifier, cross_conformal
from torch_p2e.callbacks import CrossConformal, load_predictor

from .command_line import parser_for
from .fitting import fit
from .report import over_seeds, print_table

CLASSES = 77


def quiet() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")


def questions(folder: Path) -> list[tuple[str, int]]:
    frame = pd.read_csv(folder / "banking77.csv").sample(frac=1, random_state=0)
    return list(zip(frame["text"], frame["category"].factorize(sort=True)[0].tolist(), strict=True))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turn(ours: Callable[[], object], reference: Callable[[], object], rounds: int) -> list[float]:
    """The median times of both, and the median of their ratios."""
    times = [(seconds(ours), seconds(reference)) for _ in range(rounds)]
    return [*map(statistics.median, zip(*times, strict=True)), statistics.median(a / b for a, b in times)]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def one_fit(rows: list, build: Callable[[int], TextClassifier], networks: int, dirpath: str | None) -> tuple:
    """In a process of its own. Without a `dirpath` it is the plain fit."""
    quiet()
    torch.manual_seed(0)
    model, loader = build(CLASSES), DataLoader(rows, 32, shuffle=True, collate_fn=collate)
    callbacks = [CrossConformal(5, models_per_fold=networks, repeatable=True, dirpath=dirpath)] if dirpath else []
    fit(model, 1, loader, callbacks=tuple(callbacks))
    if dirpath:
        return peak_megabytes(), callbacks[0].checkpoint_path
    torch.save(model.state_dict(), path := os.path.join(tempfile.mkdtemp(), "model.pt"))
    return peak_megabytes(), path


def apart(*arguments: object) -> tuple:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(one_fit, *arguments).result()


def report_costs(rows: list, quick: bool) -> None:
    table, training, rounds = [], rows[: 100 if quick else 200], 1 if quick else 15
    for name, build, networks in (("Frozen, 5 folds of 6", TextClassifier, 6), ("LoRA, 5 folds", with_lora, 1)):
        with tempfile.TemporaryDirectory() as folder:
            (memory, path), (plain_memory, plain) = (apart(training, build, networks, own) for own in (folder, None))
            size, plain_size = (os.path.getsize(own) / 1e6 for own in (path, plain))
            os.remove(plain)
            predictor, model = load_predictor(path, build(CLASSES)), build(CLASSES).eval()
        table.append([f"{name}: checkpoint, MB", "the model's state dict", size, plain_size, size / plain_size])
        table.append([f"{name}: peak memory, MB", "the plain fit", memory, plain_memory, memory / plain_memory])
        batch = collate(rows[-32:])[0]
        predictor(batch)
        times = in_turn(partial(predictor, batch), torch.no_grad()(partial(model, batch)), rounds)
        table.append([f"{name}: `predictor(x)` on 32 texts, s", "one pass", *times])
    model = TextClassifier(CLASSES)

    def whole_job() -> None:
        vectors = embedded(model, rows[:500])
        cross_conformal(partial(fit_head, classes=CLASSES), vectors, models_per_fold=6, progress=False)

    times = in_turn(whole_job, partial(embedded, model, rows[:500]), min(rounds, 5))
    table.append(["Embedding 500 samples once, and 5 folds of 6 heads, s", "one pass over the samples", *times])
    print_table("Costs", ["Work", "Reference", "Ours", "Reference", "Ratio"], table)


def report_serving(rows: list, quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        predictor = load_predictor(apart(rows[:200], with_lora, 1, folder)[1], with_lora(CLASSES))
    batch = collate(rows[-256:])[0]
    one_pass = torch.no_grad()(partial(with_lora(CLASSES).eval(), batch))
    table = []
    for rule in ("mean", "draw"):
        serve = partial(predictor.with_merge(rule), batch)
        serve()
        table.append([rule, *in_turn(serve, one_pass, 1 if quick else 5)])
    print_table("Five LoRA folds on 256 texts", ["Rule", "Ours, s", "One pass, s", "Ratio"], table)


def sets_from(x: Tensor, y: Tensor, size: int, seed: int) -> dict:
    torch.manual_seed(seed)
    pool, test = torch.randperm(len(y)).tensor_split([size])
    train, (held_out, proper) = partial(fit_head, classes=CLASSES), pool.tensor_split([size // 5])
    head, data = train(TensorDataset(x[proper], y[proper])), TensorDataset(x[pool], y[pool])
    sets = {"Split, 80/20": ConformalClassifier().calibrate(head(x[held_out]), y[held_out])(head(x[test]))}
    for folds in (5, 10):
        sets[f"{folds} folds"] = cross_conformal(train, data, folds, seed=seed, progress=False)(x[test])
    return {
        name: [own[range(len(test)), y[test]].float().mean(), own.sum(1).float().mean()] for name, own in sets.items()
    }


def report_sets(rows: list, quick: bool) -> None:
    x, y = embedded(TextClassifier(CLASSES), rows[: 1000 if quick else 5000]).tensors
    table = []
    for size in (200, 500):
        for name, found in over_seeds(
            f"{size} samples", range(2 if quick else 50), partial(sets_from, x, y, size)
        ).items():
            (coverage, labels), (spread, varies) = found.mean(axis=0), found.std(axis=0, ddof=1)
            table.append([size, name, coverage, spread, f"{labels:.1f} ± {varies / np.sqrt(len(found)):.1f}"])
    print_table("Sets", ["Rows", "Method", "Coverage", "Its spread", "Labels in a set"], table)


PARTS = {"costs": report_costs, "serving": report_serving, "sets": report_sets}

if __name__ == "__main__":
    parser = parser_for(
        "pretrained",
        __doc__,
        PARTS,
        quick="few samples and one round",
        data="the folder with banking77.csv, which docs/pretrained.md describes",
    )
    arguments = parser.parse_args()
    quiet()
    for part in arguments.only:
        PARTS[part](questions(arguments.data), arguments.quick)
