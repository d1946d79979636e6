"""The shortest sets for a table of numbers: three held-out windows, and a scale that also asks the nearest rows.

The callback trains 30 networks. Each window's ten are then calibrated again, inside a module that widens a set where
they disagree, and where they fitted their nearest training rows badly. That module keeps those rows, so whoever gets
the predictor gets the data, and each prediction searches them.
"""

import sys

import lightning as L
import torch
from sklearn.model_selection import ShuffleSplit
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, ConformalRegressor
from torch_p2e.callbacks import CrossConformal
from torch_p2e.scores import NormalizedResidual

NEIGHBOURS = 20


class WithNearestRows(nn.Module):
    """x -> (mean, scale). It must be given only rows that the networks trained on, with standardised columns."""

    @torch.no_grad()
    def __init__(self, networks, x, y):
        super().__init__()
        self.networks = nn.ModuleList(networks)
        mean, spread = self.mean_and_spread(x)
        self.register_buffer("rows", x)
        self.register_buffer("errors", (y - mean).abs())
        self.register_buffer("floors", torch.stack([spread.mean(), self.errors.mean()]) / 2)

    def mean_and_spread(self, x):
        outputs = torch.stack([network(x) for network in self.networks])
        return outputs.mean(dim=0), outputs.std(dim=0, correction=0)

    def forward(self, x):
        mean, spread = self.mean_and_spread(x)
        nearest = torch.cdist(x, self.rows).topk(NEIGHBOURS, largest=False).indices
        scale = (spread + self.floors[0]) * (self.errors[nearest].mean(dim=1) + self.floors[1])
        return torch.stack([mean, scale.sqrt()], dim=-1)


def with_nearest_rows(networks, windows, x, y, alpha=0.1):
    """`networks` come window by window, as in `predictor.models`."""
    size = len(networks) // len(windows)
    members = [
        WithNearestRows(networks[k * size : (k + 1) * size], x[training], y[training])
        for k, (training, _) in enumerate(windows)
    ]
    held_out = [DataLoader(TensorDataset(x[rows], y[rows]), 256) for _, rows in windows]
    return ConformalEnsemble(members, ConformalRegressor(alpha, score=NormalizedResidual())).calibrate(held_out)


class Network(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-2)


def draw(rows):
    """The noise grows with the last column."""
    x = torch.randn(rows, 3)
    return x, x[:, 0].sin() + x[:, 1] + (2 * x[:, 2]).sigmoid() * torch.randn(rows)


if __name__ == "__main__":
    torch.manual_seed(0)
    (x, y), (new_x, new_y) = draw(2000), draw(5000)
    windows = list(ShuffleSplit(3, test_size=0.15, random_state=0).split(x))
    conformal = CrossConformal(cv=windows, models_per_fold=10)
    epochs = 2 if "--quick" in sys.argv else 20
    trainer = L.Trainer(max_epochs=epochs, callbacks=[conformal], devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(Network(), DataLoader(TensorDataset(x, y), 100, shuffle=True))

    nearest = with_nearest_rows(conformal.predictor.models, windows, x, y)
    for name, predictor in {"the networks' spread": conformal.predictor, "and the nearest rows": nearest}.items():
        sets = predictor(new_x)
        print(f"{name}: coverage {sets.contains(new_y).float().mean():.3f}, length {sets.length.mean():.2f}")
