"""A module with batch norm, metrics and a schedule, and fits of it with either fold trainer."""

import logging

import lightning as L
import torch
from torch import nn
from torchmetrics import MeanAbsoluteError

from torch_p2e.callbacks import CrossConformal

from .project import loader, trainer


class Small(L.LightningModule):
    def __init__(self, dropout=0.0, optimizer=torch.optim.Adam, interval=None):
        super().__init__()
        layers = nn.Linear(3, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 1)
        self.net, self.optimizer, self.interval = nn.Sequential(*layers), optimizer, interval
        self.train_error, self.error = MeanAbsoluteError(), MeanAbsoluteError()

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch, batch_idx):
        preds = self(batch[0])
        self.log("train_error", self.train_error(preds, batch[1]), prog_bar=True)
        return {"loss": nn.functional.mse_loss(preds, batch[1])}

    def validation_step(self, batch, batch_idx):
        self.error.update(preds := self(batch[0]), batch[1])
        self.log_dict({"error": self.error, "loss": nn.functional.mse_loss(preds, batch[1])})

    def configure_optimizers(self):
        groups = [
            {"params": [w for w in self.parameters() if (w.ndim > 1) == big], "weight_decay": 0.1 * big}
            for big in (True, False)
        ]
        optimizer = self.optimizer(groups, lr=0.05)
        if self.interval == "step":
            scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, self.trainer.estimated_stepping_batches)
        else:
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7 if self.interval else 1)
        return [optimizer], [{"scheduler": scheduler, "interval": self.interval or "epoch"}]


def variant(base=Small, **members):
    return type("Variant", (base,), members)


def stepping(change, **members):
    """A module whose loss is `change(module, loss, preds, target)`."""

    def training_step(self, batch, batch_idx):
        preds = self(batch[0])
        return change(self, nn.functional.mse_loss(preds, batch[1]), preds, batch[1])

    return variant(training_step=training_step, **members)


def configuring(change, **members):
    """A module that calls `change(module, optimizer)`, and gives Lightning the result if that is a dict."""

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.05)
        result = change(self, optimizer)
        return result if isinstance(result, dict) else optimizer

    return variant(configure_optimizers=configure_optimizers, **members)


def on_plateau(module, optimizer, monitor="loss"):
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0, threshold=0.02)
    return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": monitor}


def fit(batched, build=Small, data=None, callbacks=list, options=None, **settings):
    torch.manual_seed(0)
    callback, data = CrossConformal(3, 0.2, batched=batched, **options or {}), data or (loader(73), loader(21, 1))
    trainer(callback, *callbacks(), **{"max_epochs": 4} | settings).fit(build(), *data)
    return callback.predictor


def weights(predictor):
    return [model.state_dict() for model in predictor.models]


def fit_and_reasons(caplog, **case):
    """The members' weights under "auto", and the lines that say why the folds were not stacked."""
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        found = weights(fit("auto", **case))
    return found, [message for message in caplog.messages if "one by one" in message]
