"""Time and memory at large sizes, and at a tenth of each: python -m benchmarks.scale [--quick] [--against COMMIT]."""

import argparse
import importlib
import logging
import tempfile
import time
import warnings
from functools import partial

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_p2e
from torch_p2e.callbacks import ConformalAggregation

from .report import print_table
from .speed.measuring import peak_megabytes
from .speed.release import package_at


def risk_control(package, **options):
    return importlib.import_module(f"{package.__name__}.risk").RiskControl(**options)


def batches_of_logits(shape, count):
    """Each is a new tensor, as a model gives it. No two are equal."""
    labels = torch.randint(shape[-1], shape[:-1])
    logits = torch.randn(shape).scatter_(-1, labels[..., None], 4 + 4 * torch.randn(*shape[:-1], 1).abs())
    for _ in range(count // labels.numel()):
        yield logits.scatter_add(-1, labels[..., None], 0.01 * torch.randn(*shape[:-1], 1)), labels


def label_sets(shape, package, count):
    method = package.ConformalClassifier(pool_outputs=len(shape) > 2)
    reading = {"predict_fn": lambda model, batch: batch[0], "target_fn": lambda batch: batch[1]}
    ensemble = package.ConformalEnsemble(nn.Identity(), method, **reading)
    return lambda: ensemble.calibrate(batches_of_logits(shape, count), progress=False)


def cross_entropy(shape, package, count):
    loss = nn.functional.cross_entropy
    return lambda: sum(float(loss(logits.flatten(0, -2), y.flatten())) for logits, y in batches_of_logits(shape, count))


def masks(count):
    target = torch.stack([torch.rand(512, 512) < 0.05 for _ in range(count)])
    return torch.randn(target.shape).add_(target, alpha=2), target


def batches_of_masks(count):
    logits, target = masks(10)
    return lambda: ((logits + step / 1e4, target) for step in range(max(1, count // 10)))


def threshold_of_masks(package, count):
    batches = batches_of_masks(count)
    return lambda: package.ConformalEnsemble(nn.Identity(), risk_control(package)).calibrate(batches(), progress=False)


def sorted_positives(package, count):
    batches = batches_of_masks(count)
    return lambda: torch.cat([logits[target] for logits, target in batches()]).sort()


def drawn_thresholds(package, count):
    target = torch.rand(count, 4) < 0.5
    return partial(risk_control(package, randomized=True).calibrate, torch.randn(count, 4) + 2 * target, target)


def quantiles(levels, package, count):
    cp = package.ConformalDistribution().calibrate([torch.zeros(count // 5)] * 5, list(torch.randn(5, count // 5)))
    return partial(cp(list(torch.randn(5, 500))).icdf, torch.arange(1, levels + 1)[:, None] / (levels + 1))


def table(count):
    x = torch.randn(count, 4)
    return TensorDataset(x, x.sum(dim=1) + torch.randn(count))


class Line(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 1)
        self.layer.weight.data = 1 + 0.05 * torch.randn(1, 4)

    def forward(self, x):
        return self.layer(x)[:, 0]

    def test_step(self, batch, batch_idx):
        self.log("error", (self(batch[0]) - batch[1]).abs().mean())


def trainer_test(kind, package, count):
    calibration = DataLoader(table(count), 256)
    callback = ConformalAggregation(calibration, models=[Line() for _ in range(4)], conformal=kind())
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    work = partial(L.Trainer(callbacks=[callback], **quiet).test, Line(), DataLoader(table(5000), 256), verbose=False)
    work()  # it calibrates
    return work


def folds(package, count):
    def train(rows):
        return Line().layer if rows.indices else None

    return partial(package.cross_conformal, train, table(count), progress=False)


#: title -> what builds the work, its size, and whether the earlier commit can run it beside this one
WORKS = {
    "Calibrating on samples of 21,000 logits": (partial(label_sets, (250, 21_000)), 50_000, False),
    "`cross_entropy` on those logits": (partial(cross_entropy, (250, 21_000)), 50_000, False),
    "Calibrating on pooled tokens of 50,000 logits": (partial(label_sets, (1, 100, 50_000)), 100_000, False),
    "`cross_entropy` on those tokens' logits": (partial(cross_entropy, (1, 100, 50_000)), 100_000, False),
    "`RiskControl`, masks of 512 x 512 with 5% positives": (threshold_of_masks, 2000, False),
    "Gathering and sorting their positives": (sorted_positives, 2000, False),
    "Drawn thresholds, samples of 4 labels": (drawn_thresholds, 1_000_000, False),
    "One quantile of five members for 500 samples, by calibration size": (partial(quantiles, 1), 200_000, True),
    "99 such quantiles": (partial(quantiles, 99), 200_000, True),
    "`trainer.test` of five members, `ConformalDistribution`, by calibration size": (
        partial(trainer_test, torch_p2e.ConformalDistribution),
        20_000,
        False,
    ),
    "The same with `ConformalRegressor`": (partial(trainer_test, torch_p2e.ConformalRegressor), 20_000, False),
    "`cross_conformal` with a trivial `train`": (folds, 1_000_000, True),
}


def measured(build, package, size):
    torch.manual_seed(0)
    work = build(package, size)
    seconds = []

    def timed():
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)

    megabytes = peak_megabytes(timed)
    return f"{seconds[0]:.3g} s, {megabytes:.0f} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes: a check that it runs")
    parser.add_argument("--against", metavar="COMMIT", help="an earlier commit to run beside this one")
    parser.add_argument("--only", default="", help="a part of the titles to run")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        earlier = arguments.against and package_at(arguments.against, folder)
        for title, (build, size, is_compared) in WORKS.items():
            if arguments.only in title:
                size //= 20 if arguments.quick else 1
                build(torch_p2e, size // 10)()  # to leave imports out of the time
                row = [title, f"{size:,}", *(measured(build, torch_p2e, own) for own in (size // 10, size))]
                rows.append([*row, measured(build, earlier, size) if earlier and is_compared else ""])
    print_table("Scale", ["Work", "Size", "At a tenth", "At that size", arguments.against or ""], rows)
