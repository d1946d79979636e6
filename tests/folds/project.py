"""A user's plain training code, which imports no Lightning."""

import os
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


def rows(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 3, generator=generator)
    return TensorDataset(x, x.sum(dim=1) + 0.5 * torch.randn(n, generator=generator))


def new_model(outputs=1):
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, outputs))


def fit(model, subset, epochs=4, lr=0.05):
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for _ in range(epochs):
        for x, y in DataLoader(subset, 32, shuffle=True):
            optimizer.zero_grad()
            preds = model(x)
            (
                nn.functional.mse_loss(preds[:, 0], y) if y.is_floating_point() else nn.CrossEntropyLoss()(preds, y)
            ).backward()
            optimizer.step()
    return model


def train(subset):
    return fit(new_model(), subset)


def least_squares(subset):
    x, y = subset[:]
    model = nn.Linear(x.shape[1], 1, bias=False)
    model.weight.data = torch.linalg.lstsq(x, y[:, None]).solution.T
    return model


class Memoriser(nn.Module):
    """Knows which rows it has trained on, and is off by a row's number on all others."""

    def __init__(self, subset):
        super().__init__()
        self.register_buffer("seen", torch.zeros(300).index_fill(0, subset[:][0], 1))

    def forward(self, number):
        return self.seen[number] * (number + 1)


def numbered(n):
    return TensorDataset(torch.arange(n), torch.arange(n) + 1.0)


def held_out_and_trained(predictor):
    """Per member. A row that was scored after training on it would show as -1."""
    scores = predictor.conformal.scores.split(predictor.conformal.calibration_sizes)
    trained = [model.seen.nonzero()[:, 0].tolist() for model in predictor.models]
    return [((own[:, 0] - 1).long().tolist(), rows) for own, rows in zip(scores, trained, strict=True)]


def bounds(predictor):
    sets = predictor(rows(8, 99).tensors[0], u=0.5)
    return torch.stack([sets.lower, sets.upper]).tolist()


class Mortal:
    """Notes each call in a folder. The fold that holds row 0 out ends its process, once the others are saved."""

    def __init__(self, folder, dies_after=None):
        self.folder, self.dies_after = Path(folder).resolve(), dies_after

    def __call__(self, subset):
        if self.dies_after is not None and 0 not in subset.indices:
            while len(list(self.folder.glob("out/fold-*.pt"))) < self.dies_after:
                time.sleep(0.05)
            os._exit(1)
        (self.folder / f"trained-{time.time_ns()}").touch()
        return train(subset)
