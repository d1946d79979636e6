"""A project whose network learns its training rows by heart, so that any leak shows as lost coverage."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from . import project


def rows(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 20, generator=generator)
    return TensorDataset(x, x[:, 0] + torch.randn(n, generator=generator))


def loader(n=150, seed=0, **options):
    return DataLoader(rows(n, seed), 150, **options)


def trainer(*callbacks, **options):
    return project.trainer(*callbacks, **{"max_epochs": 30, "num_sanity_val_steps": 0} | options)


def coverage(predictor):
    x, y = rows(3000, seed=99).tensors
    return predictor(x, generator=torch.Generator().manual_seed(0)).contains(y).float().mean().item()


def assert_covers(predictor):
    """Three standard deviations for 150 calibration rows."""
    assert 0.825 < coverage(predictor) < 0.975


def weights(model):
    return {name: value.tolist() for name, value in model.state_dict().items()}


class Wide(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)
