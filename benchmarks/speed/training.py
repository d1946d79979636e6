"""What `CrossConformal` adds to a fit, beside the K fits that it cannot avoid."""

import logging
import tempfile
import warnings
from collections.abc import Iterator

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_p2e.callbacks import CrossConformal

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
