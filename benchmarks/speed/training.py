"""What `CrossConformal` adds to a fit, beside the K fits that it cannot avoid; and what the checks cost."""

import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_p2e.callbacks import ConformalAggregation, CrossConformal, _life_cycle
from torch_p2e.callbacks._checks.independence import TrainedWeights
from torch_p2e.callbacks._folds.data import FoldData

from ..report import print_table
from .measuring import Race

FOLDS = 5


class MLP(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.net(x)[:, 0]

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def folds(shrink: int) -> Iterator[Race]:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    data, epochs = TensorDataset(torch.randn(2000, 10), torch.randn(2000)), max(1, 10 // shrink)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)

    def fit(rows: object, *callbacks: L.Callback) -> None:
        trainer = L.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=list(callbacks), **quiet)
        trainer.fit(MLP(), DataLoader(rows, batch_size=64, shuffle=True))

    class SkipMainFit(L.Callback):
        """Stops the outer fit after one step, so that what is timed is the callback."""

        def __init__(self, cross: CrossConformal) -> None:
            self.cross = cross  # holding it keeps this callback out of the folds

        def on_train_batch_end(self, trainer: L.Trainer, *args: object) -> None:
            trainer.should_stop = True

    def ours() -> None:
        with tempfile.TemporaryDirectory() as folder:
            cross = CrossConformal(FOLDS, dirpath=folder)
            fit(data, cross, SkipMainFit(cross))

    def plain() -> None:
        for fold in range(FOLDS):
            fit(Subset(data, [row for row in range(len(data)) if row % FOLDS != fold]))

    title = f"`CrossConformal`: K = 5, 2,000 rows, {epochs} epochs, checks, scoring and saving included"
    yield Race(title, ours, "five plain fits of that size", plain, 1.1)


def checks(shrink: int) -> None:
    """The time inside the rehearsal, the survey and the audit, in fits of a minute or two, folds included."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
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
            callback = CrossConformal(FOLDS) if kind == "cross" else ConformalAggregation(held_out)
            spent = [stack.enter_context(_timed(*where)) for where in _checks_of(callback)]
            options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
            trainer = L.Trainer(
                max_epochs=epochs, accelerator="cpu", callbacks=[callback], default_root_dir=folder, **options
            )
            start = time.perf_counter()
            trainer.fit(Validated(), train, validation)
            total = time.perf_counter() - start
        before, after = sum(spent[0]), sum(map(sum, spent[1:]))
        seconds = [f"{value:.2f}" for value in (total, before, after)]
        share = f"{(before + after) / (total - before - after):.1%}"
        table.append([f"`{type(callback).__name__}`", f"{rows:,}", str(epochs), *seconds, share])
    header = ["Callback", "Training rows", "Epochs", "Whole fit, s", "Checks before, s", "Checks after, s", "Added"]
    print_table("The checks", header, table)


class Validated(MLP):
    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.log("loss", self.training_step(batch))


def _checks_of(callback: L.Callback) -> list[tuple[object, str]]:
    later = [(_life_cycle, "audit_validation"), (TrainedWeights, "add"), (FoldData, "require_rows_in_place")]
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
