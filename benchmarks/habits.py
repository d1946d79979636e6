"""What the README's line adds to a fit, for modules with common habits: python -m benchmarks.habits."""

import argparse
import logging
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import lightning as L
import torch
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e.callbacks import CrossConformal
from torch_p2e.callbacks._stacked.checks.recorder import Recorder

from .fitting import MLP
from .report import print_table

ROWS, VALIDATION_ROWS, BATCH, EPOCHS = 2000, 400, 64, 30


class Plain(MLP):
    def training_step(self, batch: list[Tensor]) -> Tensor:
        preds = self(batch[0])
        self.report(loss := mse_loss(preds, batch[1]), preds, batch[1])
        return loss

    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        pass

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", mse_loss(self(batch[0]), batch[1]))


class Item(Plain):
    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.log("loss", loss.item())


class NumPy(Plain):
    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.log("error", float(abs(preds.detach().numpy() - target.numpy()).mean()))


class EpochHooks(Plain):
    def on_fit_start(self) -> None:
        self.history: list[float] = []

    def on_train_epoch_start(self) -> None:
        self.losses: list[Tensor] = []

    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.losses.append(loss.detach())

    def on_train_epoch_end(self) -> None:
        self.history.append(torch.stack(self.losses).mean().item())


class FunctionalMetrics(Plain):
    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.log("r2", torchmetrics.functional.r2_score(preds, target))
        self.log("signs", torchmetrics.functional.accuracy(preds.sigmoid(), (target > 0).long(), task="binary"))


class Collection(Plain):
    def __init__(self) -> None:
        super().__init__()
        metrics = torchmetrics.MetricCollection([torchmetrics.MeanAbsoluteError(), torchmetrics.R2Score()])
        self.train_metrics, self.val_metrics = metrics.clone("train_"), metrics.clone("val_")

    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.log_dict(self.train_metrics(preds, target))

    def validation_step(self, batch: list[Tensor]) -> None:
        self.val_metrics.update(self(batch[0]), batch[1])
        self.log_dict(self.val_metrics)


class Rate(Plain):
    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.log("lr", self.optimizers().param_groups[0]["lr"])


class Experiment(Plain):
    def report(self, loss: Tensor, preds: Tensor, target: Tensor) -> None:
        self.logger.experiment.log_metrics({"loss": float(loss.detach())}, self.global_step)


class Plateau(Plain):
    def configure_optimizers(self) -> Any:
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=2)
        return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "val_loss"}


class Tokens(Plain):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(50, 10, padding_idx=0)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.net(self.embedding(tokens).sum(dim=1))[:, 0]


class Reporter(L.Callback):
    def __init__(self) -> None:
        self.losses: list[float] = []

    def on_train_batch_end(self, trainer: L.Trainer, module: L.LightningModule, outputs: Any, *args: Any) -> None:
        self.losses.append(float(outputs["loss"]))


def numbers(count: int) -> TensorDataset:
    return TensorDataset(x := torch.randn(count, 10), x[:, :3].sum(dim=1) + torch.randn(count))


def texts(count: int) -> list[tuple[Tensor, Tensor]]:
    tokens = [torch.randint(1, 50, (length,)) for length in torch.randint(3, 21, (count,)).tolist()]
    return [(own, (own % 3 - 1.0).sum() + torch.randn(())) for own in tokens]


def stacking(items: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.stack([x for x, _ in items]), torch.stack([y for _, y in items])


def padding(items: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return pad_sequence([x for x, _ in items], batch_first=True), torch.stack([y for _, y in items])


@dataclass
class Habit:
    module: Callable[[], L.LightningModule] = Plain
    callbacks: Callable[[], list[L.Callback]] = list
    rows: Callable[[int], Any] = numbers
    collate_fn: Any = None
    has_logger: bool = False
    trainer: dict[str, Any] = field(default_factory=dict)


HABITS = {
    "None": Habit(),
    "`loss.item()` for a log": Habit(Item),
    "`.numpy()` for a log": Habit(NumPy),
    "Hooks that gather an epoch's losses": Habit(EpochHooks),
    "A callback that reports every batch": Habit(callbacks=lambda: [Reporter()]),
    "Functional metrics": Habit(FunctionalMetrics),
    "`MetricCollection`": Habit(Collection),
    "Logging the learning rate": Habit(Rate),
    "`LearningRateMonitor`": Habit(callbacks=lambda: [LearningRateMonitor()], has_logger=True),
    "`logger.experiment`": Habit(Experiment, has_logger=True),
    "`ReduceLROnPlateau`": Habit(Plateau),
    "`EarlyStopping`": Habit(callbacks=lambda: [EarlyStopping("val_loss", patience=10)]),
    "A `collate_fn` that stacks": Habit(collate_fn=stacking),
    "A `collate_fn` that pads": Habit(Tokens, rows=texts, collate_fn=padding),
    "`bf16-mixed`": Habit(trainer={"precision": "bf16-mixed"}),
}


def seconds_of_fit(habit: Habit, epochs: int, *callbacks: L.Callback) -> float:
    torch.manual_seed(0)
    train = DataLoader(habit.rows(ROWS), BATCH, shuffle=True, collate_fn=habit.collate_fn)
    validation = DataLoader(habit.rows(VALIDATION_ROWS), BATCH, collate_fn=habit.collate_fn)
    quiet = dict.fromkeys(["enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    with tempfile.TemporaryDirectory() as folder:
        options = quiet | {"logger": habit.has_logger and CSVLogger(folder), "accelerator": "cpu"} | habit.trainer
        trainer = L.Trainer(max_epochs=epochs, callbacks=[*habit.callbacks(), *callbacks], **options)
        start = time.process_time()
        trainer.fit(habit.module(), train, validation)
        return time.process_time() - start


@contextmanager
def time_in_recorder() -> Iterator[list[float]]:
    """All of its work goes through one method. The dry run's is counted too."""
    real, spent = Recorder._safely, []

    def timed(*args: Any) -> Any:
        start = time.perf_counter()
        result = real(*args)
        spent.append(time.perf_counter() - start)
        return result

    with mock.patch.object(Recorder, "_safely", timed):
        yield spent


def one_round(habit: Habit, epochs: int) -> tuple[float, float, float]:
    """`batched=True` would raise if the folds were not stacked."""
    line = CrossConformal(n_folds=5, alpha=0.1, models_per_fold=6, repeatable=True, batched=True)
    before = seconds_of_fit(habit, epochs)
    with time_in_recorder() as recording:
        whole = seconds_of_fit(habit, epochs, line)
    plain = (before + seconds_of_fit(habit, epochs)) / 2
    return plain, whole / plain - 1, sum(recording) / plain


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.habits", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round of one epoch: a check that it runs")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the habits' names")
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rounds, epochs = (1, 1) if arguments.quick else (arguments.rounds, EPOCHS)

    def rows() -> Iterator[list[str]]:
        for name, habit in HABITS.items():
            if any(part in name for part in arguments.only):
                results = [one_round(habit, epochs) for _ in range(rounds)]
                plain, added, recording = map(statistics.median, zip(*results, strict=True))
                yield [name, f"{plain:.1f}", f"{added:.2f}", f"{recording:.1%}"]

    one_round(Habit(), 1)  # imports
    print_table("The README's line", ["Habit", "Plain fit, s", "Further fits", "Recording"], rows())
