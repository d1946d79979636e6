"""A small user's project, which knows nothing of the callbacks."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e.callbacks._training.dry_run import DryRunStop

from .. import strict_device
from ..strict_device.trainers import trainer_options

ACCELERATOR = "cpu"
#: What each fit in this process started from, the main one first. Dry runs are left out.
FITS = []
#: The memoriser's error on a row that it has not seen is this plus the row's number.
UNSEEN = 1000


def device_options(package=L):
    if ACCELERATOR == strict_device.NAME:
        return trainer_options(package)
    return {"accelerator": ACCELERATOR, "devices": 1}


def skip_on_the_strict_device(lacking):
    if ACCELERATOR == strict_device.NAME:
        pytest.skip(f"the strict device has no {lacking}")


def trainer(*callbacks, package=L, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any("Checkpoint" in type(callback).__name__ for callback in callbacks)
    defaults = {"max_epochs": 2, "enable_checkpointing": saves, **device_options(package), **quiet}
    return package.Trainer(callbacks=list(callbacks), **(defaults | options))


def is_dry_run(trainer):
    return any(isinstance(callback, DryRunStop) for callback in trainer.callbacks)


def rows(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 3, generator=generator)
    return TensorDataset(x, x.sum(dim=1) + 0.5 * torch.randn(n, generator=generator))


def loader(n, seed=0, batch_size=16, **options):
    return DataLoader(rows(n, seed), batch_size=batch_size, **options)


def numbered(n):
    """Rows for the memoriser, sorted by target."""
    return TensorDataset(torch.arange(n), torch.arange(n) + float(UNSEEN))


def scored_rows(callback):
    """Per member, the numbers of the rows that it scored. A row that it had trained on shows as -UNSEEN."""
    conformal = callback.predictor.conformal
    return [(s[:, 0] - UNSEEN).long().tolist() for s in conformal.scores.split(conformal.calibration_sizes)]


def trained_rows(callback):
    return [set(model.seen.nonzero()[:, 0].tolist()) for model in callback.predictor.models]


def bounds(predictor, n=8):
    sets = predictor(rows(n, seed=99).tensors[0], u=0.5)
    return torch.stack([sets.lower, sets.upper]).tolist()


class Regressor:
    """Without a base class, so that it can be mixed with either Lightning package."""

    def __init__(self, lr=0.05, outputs=1):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, outputs))

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        return nn.functional.mse_loss(self(batch[0])[:, 0], batch[1])

    def on_train_start(self):
        if is_dry_run(self.trainer):
            return
        weights = torch.cat([weight.detach().flatten() for weight in self.parameters()]).tolist()
        FITS.append({"module": self, "trainer": self.trainer, "weights": weights})

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch):
        self.log("val_loss", self.loss(batch), sync_dist=True, batch_size=1)

    def configure_optimizers(self):
        return torch.optim.Adam([w for w in self.parameters() if w.requires_grad], lr=self.hparams.lr)


class Net(Regressor, L.LightningModule):
    pass


class Memoriser(L.LightningModule):
    """Exactly right on every row that it has trained on, and 0 on all others."""

    def __init__(self):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(()))
        self.register_buffer("seen", torch.zeros(300))

    def forward(self, number):
        return self.seen[number] * (number + UNSEEN)

    def training_step(self, batch):
        self.seen[self.all_gather(batch[0]).flatten()] = 1
        return self.unused * 0

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)
