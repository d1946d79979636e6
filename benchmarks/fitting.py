"""The module that the benchmarks train, and a quiet fit."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader


class MLP(L.LightningModule):
    def __init__(self, inputs: int = 10, width: int = 64) -> None:
        super().__init__()
        hidden = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
        self.net = nn.Sequential(*hidden, nn.Linear(width, 1))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.net(x)[:, 0]

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.log("loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def fit(model: L.LightningModule, epochs: int, *loaders: DataLoader, callbacks: tuple[L.Callback, ...] = ()) -> None:
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    L.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=list(callbacks), **quiet).fit(model, *loaders)
