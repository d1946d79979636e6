"""Folds that train together, against folds that train one by one."""

import logging
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanAbsoluteError, MeanSquaredError

from torch_p2e._folds.splitting import split_into_folds
from torch_p2e.callbacks import CrossConformal

from .project import loader, rows, trainer


class Small(L.LightningModule):
    def __init__(self, dropout=0.0, optimiser=torch.optim.Adam, interval=None):
        super().__init__()
        layers = nn.Linear(3, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 1)
        self.net, self.optimiser, self.interval = nn.Sequential(*layers), optimiser, interval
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
        optimiser = self.optimiser(groups, lr=0.05)
        if self.interval == "step":
            scheduler = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.1, self.trainer.estimated_stepping_batches)
        else:
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.7 if self.interval else 1)
        return [optimiser], [{"scheduler": scheduler, "interval": self.interval or "epoch"}]


class Hooked(Small):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        x = batch[0] - batch[0].mean(dim=0) if self.trainer.training else batch[0]
        return [x / 2, batch[1]]


class Keyed(Small):
    def training_step(self, batch):
        return (1 + self.current_epoch) * super().training_step([batch["x"], batch["y"]], 0)["loss"]

    def validation_step(self, batch):
        self.error.update(self(batch["x"]), batch["y"])

    def on_validation_epoch_end(self):
        self.log("error", self.error.compute())
        self.error.reset()


def fit(batched, build=Small, data=None, callbacks=list, options=None, **settings):
    torch.manual_seed(0)
    callback, data = CrossConformal(3, 0.2, batched=batched, **options or {}), data or (loader(73), loader(21, 1))
    trainer(callback, *callbacks(), **{"max_epochs": 4} | settings).fit(build(), *data)
    return callback.predictor


def weights(predictor):
    return [model.state_dict() for model in predictor.models]


def keyed(n, seed):
    return DataLoader([{"x": x, "y": y, "name": "a"} for x, y in rows(n, seed)], 16)


CASES = {
    "plain": {},
    "uneven last batches": {"data": (loader(80), None)},
    "one cycle, clipped": {"build": lambda: Small(interval="step"), "gradient_clip_val": 0.3},
    "by epoch, by value": {
        "build": lambda: Small(0, torch.optim.SGD, "epoch"),
        "gradient_clip_val": 0.05,
        "gradient_clip_algorithm": "value",
    },
    "accumulated": {
        "build": lambda: Small(0, torch.optim.AdamW, "step"),
        "accumulate_grad_batches": 2,
        "data": (loader(110), None),
    },
    "limits": {"max_steps": 5, "limit_train_batches": 2},
    "stopped": {"callbacks": lambda: [EarlyStopping("loss", 0.0, 1)], "max_epochs": 12},
    "stopped by a metric": {"callbacks": lambda: [EarlyStopping("error", 0.05, 1)], "max_epochs": 12, "min_epochs": 3},
    "dicts": {
        "build": Keyed,
        "data": (keyed(73, 0), keyed(21, 1)),
        "callbacks": lambda: [EarlyStopping("error", 0.1, 1)],
    },
    "batch hook": {"build": Hooked},
    "groups": {"options": {"groups": torch.arange(73).sqrt().long()}, "data": (loader(73, batch_size=7), None)},
    "several networks": {"options": {"models_per_fold": 2}},
}


@pytest.mark.parametrize("name", CASES)
def test_the_two_trainers_end_with_the_same_weights(name):
    together, one_by_one = (weights(fit(batched, **CASES[name])) for batched in (True, False))
    torch.testing.assert_close(together, one_by_one, atol=2e-4, rtol=1e-3)
    if name == "stopped":
        assert len({int(own["net.1.num_batches_tracked"]) for own in together}) > 1


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
def test_a_folds_own_rows_do_not_reach_its_member(batched):
    def members(spoiled):
        x, y = (values.clone() for values in rows(80).tensors)
        x[spoiled], y[spoiled] = 5 - 3 * x[spoiled], 40.0
        data = DataLoader(TensorDataset(x, y), 16, shuffle=True), loader(30, 1)
        settings = {"max_epochs": 8, "gradient_clip_val": 0.5, "options": {"models_per_fold": 2}}
        predictor = fit(
            batched, lambda: Hooked(0.2, interval="step"), data, lambda: [EarlyStopping("loss", 0, 1)], **settings
        )
        return [predictor.predictions(rows(9, 2).tensors[0]), weights(predictor)]

    clean, spoiled = members([]), members(split_into_folds(80, 3, 0, None, equal=False)[1].held_out)
    torch.testing.assert_close((spoiled[0][1], spoiled[1][2:4]), (clean[0][1], clean[1][2:4]), atol=0, rtol=0)
    assert not any(torch.equal(spoiled[0][k], clean[0][k]) for k in (0, 2))


def variant(**members):
    return type("Variant", (Small,), members)


def with_net(*layers):
    model = Small()
    model.net = nn.Sequential(*layers)
    return model


def counting(self, batch, batch_idx):
    self.seen = getattr(self, "seen", 0) + 1
    return Small.training_step(self, batch, batch_idx)


def on_plateau(self):
    optimiser = torch.optim.SGD(self.parameters(), 0.1)
    return {
        "optimizer": optimiser,
        "lr_scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau(optimiser),
        "monitor": "loss",
    }


class MetricAsLoss(Small):
    def __init__(self):
        super().__init__()
        self.loss = MeanSquaredError()

    def training_step(self, batch):
        return self.loss(self(batch[0]), batch[1]) + self(batch[0]).mean()


REASONS = {
    "on_train_epoch_end": {"build": variant(on_train_epoch_end=lambda self: None)},
    "Adafactor": {"build": lambda: Small(optimiser=torch.optim.Adafactor)},
    "follows a metric": {"build": variant(configure_optimizers=on_plateau)},
    "attribute 'seen'": {"build": variant(training_step=counting)},
    "raised RuntimeError": {
        "build": variant(training_step=lambda self, b: (self(b[0]) - b[1])[b[1] > -1].square().mean())
    },
    "other gradients": {"build": MetricAsLoss},
    "collate_fn": {"data": (loader(73, collate_fn=lambda items: torch.utils.data.default_collate(items)), None)},
    "its own Timer": {"max_time": {"hours": 1}},
    "bf16-mixed": {"precision": "bf16-mixed"},
    "'train_error' is monitored": {"callbacks": lambda: [EarlyStopping("train_error")]},
}


@pytest.mark.parametrize("reason", REASONS)
def test_what_cannot_be_stacked_trains_one_by_one_or_is_refused(reason, caplog):
    case = REASONS[reason] | {"max_epochs": 1}
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        found = weights(fit("auto", **case))
    (line,) = [message for message in caplog.messages if "one by one" in message]
    assert reason in line
    torch.testing.assert_close(found, weights(fit(False, **case)), atol=0, rtol=0)
    model = case.get("build", Small)()
    with pytest.raises(ValueError, match=f"batched=True, but .*{reason}"):
        fit(True, **case | {"build": lambda: model})
    assert model.trainer.global_step == 0


@pytest.mark.parametrize(
    ("layers", "line"),
    [
        ((nn.Linear(3, 1),), "3 folds together"),
        ((nn.Linear(3, 512), nn.Linear(512, 512), nn.Linear(512, 1)), "too many weights"),
        ((nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 1, 3), nn.Flatten()), "convolutions"),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
def test_only_small_models_are_stacked(layers, line, caplog):
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        fit("auto", lambda: with_net(*layers), max_epochs=1)
    assert line in caplog.text


def test_a_step_that_fails_only_later_falls_back(caplog):
    def late(self, batch, batch_idx):
        loss = Small.training_step(self, batch, batch_idx)["loss"]
        return loss / loss.item() if self.current_epoch == 2 else loss

    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        found = weights(fit("auto", variant(training_step=late)))
    assert "one by one" in caplog.text
    torch.testing.assert_close(found, weights(fit(False, variant(training_step=late))))


def test_a_run_that_stops_between_folds_resumes_as_an_unbroken_one():
    class Fragile(Small):
        breaks = False

        def forward(self, x):
            if Fragile.breaks and list(Path("out").glob("*.folds/fold-0.pt")):
                raise KeyError("broken")
            return super().forward(x)

    def run(folder, ckpt_path=None):
        callback = CrossConformal(3, batched=True, models_per_fold=2)
        trainer(callback, ModelCheckpoint(folder, save_last=True)).fit(
            Fragile(0.3), loader(80, shuffle=True), ckpt_path=ckpt_path
        )
        return callback.predictor

    torch.manual_seed(0)
    unbroken, Fragile.breaks = run("unbroken"), True
    torch.manual_seed(0)
    with pytest.raises(KeyError):
        run("out")
    Fragile.breaks = False
    assert torch.equal(run("out", "out/last.ckpt").conformal.scores, unbroken.conformal.scores)


def test_the_main_fit_is_untouched():
    def fitted(*callbacks):
        torch.manual_seed(0)
        trainer(*callbacks).fit(model := Small(0.3), loader(73, shuffle=True), loader(21, 1))
        return model.state_dict(), torch.rand(3)

    torch.testing.assert_close(fitted(CrossConformal(3, batched=True, models_per_fold=2)), fitted(), atol=0, rtol=0)
