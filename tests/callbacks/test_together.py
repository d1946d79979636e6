"""Folds that train together, against folds that train one by one."""

import logging
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e._folds.splitting import split_into_folds
from torch_p2e.callbacks import CrossConformal, is_fold

from .project import loader, rows, skip_on_the_strict_device, trainer
from .stacking import Small, configuring, fit, on_plateau, stepping, variant, weights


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


def reporting(report, **members):
    return stepping(lambda self, loss, preds, y: (report(self, loss, preds, y), loss)[1], **members)


def functional_metrics(self, loss, preds, y):
    self.log("r2", torchmetrics.functional.r2_score(preds, y))
    self.log("signs", torchmetrics.functional.accuracy(preds.sigmoid(), (y > 0).long(), task="binary"))


class Gathers(Small):
    def on_fit_start(self):
        self.history = []

    def on_train_epoch_start(self):
        self.losses = []

    def training_step(self, batch, batch_idx):
        self.losses.append((loss := super().training_step(batch, batch_idx)["loss"]).detach())
        return loss

    def on_train_epoch_end(self):
        self.history.append(torch.stack(self.losses).mean().item())


class Collects(Small):
    def __init__(self):
        super().__init__()
        metrics = torchmetrics.MetricCollection([torchmetrics.MeanSquaredError(), torchmetrics.R2Score()])
        self.in_training, self.in_validation = metrics.clone("train_"), metrics.clone("val_")

    def training_step(self, batch):
        self.log_dict(self.in_training(preds := self(batch[0]), batch[1]))
        return nn.functional.mse_loss(preds, batch[1])

    def validation_step(self, batch):
        self.in_validation.update(self(batch[0]), batch[1])
        self.log_dict(self.in_validation)


class Tokens(Small):
    """A mean over positions, so that it matters how far a batch is padded."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(9, 3, padding_idx=0)

    def forward(self, tokens):
        return super().forward(self.embedding(tokens).mean(dim=1))


def padded():
    def pad(items):
        return pad_sequence([x for x, _ in items], batch_first=True), torch.stack([y for _, y in items])

    generator = torch.Generator().manual_seed(0)
    texts = [torch.randint(1, 9, (2 + row % 3 + 3 * (row % 29 == 0),), generator=generator) for row in range(73)]
    return DataLoader([(text, text.float().mean() - 4) for text in texts], 16, collate_fn=pad), None


def rarely_padded():
    tokens = 1 + torch.arange(146).view(73, 2) % 8
    tokens[40:70:5, 1] = 0
    return DataLoader(TensorDataset(tokens, rows(73).tensors[1]), 16), None


def stack_rows(items):
    return torch.stack([x for x, _ in items]), torch.stack([y for _, y in items])


HABITS = {
    "item": {"build": reporting(lambda self, loss, *_: self.log("read", loss.item()))},
    "numpy": {
        "build": reporting(lambda self, _, p, y: self.log("read", np.abs((p - y).detach().cpu().numpy()).mean()))
    },
    "formatted": {"build": reporting(lambda self, loss, *_: self.print(f"{loss:.3f}"))},
    "a check for NaN": {"build": stepping(lambda self, loss, *_: None if loss.isnan() else loss)},
    "epoch hooks": {"build": Gathers},
    "a callback": {"callbacks": lambda: [LambdaCallback(on_train_batch_end=lambda t, m, out, *_: float(out["loss"]))]},
    "functional metrics": {"build": reporting(functional_metrics)},
    "collection": {
        "build": Collects,
        "callbacks": lambda: [EarlyStopping("val_R2Score", 0.05, 1, mode="max")],
        "max_epochs": 9,
    },
    "rate": {"build": reporting(lambda self, *_: self.log("lr", self.optimizers().param_groups[0]["lr"]))},
    "rate monitor": {"callbacks": lambda: [LearningRateMonitor()], "logs": True},
    "experiment": {
        "build": reporting(lambda self, loss, *_: self.logger.experiment.log_metrics({"a": float(loss.detach())})),
        "logs": True,
    },
    "plateau": {"build": configuring(on_plateau), "max_epochs": 8},
    "plateau in training": {
        "build": configuring(
            lambda *args: on_plateau(*args, "fit"),
            training_step=reporting(lambda self, loss, *_: self.log("fit", loss, on_epoch=True)).training_step,
        ),
        "max_epochs": 8,
    },
    "collate that stacks": {"data": (loader(73, collate_fn=stack_rows), None)},
    "collate that pads": {"build": Tokens, "data": padded()},
    "rare padding": {"build": Tokens, "data": rarely_padded()},
    "frozen with the optimizer": {"build": configuring(lambda self, _: self.net[0].requires_grad_(False))},
    "an optimizer that would mix members": {"build": lambda: Small(optimizer=torch.optim.Adafactor)},
    "an optimizer hook that reports": {
        "build": configuring(lambda _, optimizer: optimizer.register_step_post_hook(lambda *args: None))
    },
}


@pytest.mark.parametrize("name", CASES | HABITS)
def test_the_two_trainers_end_with_the_same_weights(name):
    case = dict((CASES | HABITS)[name])
    if case.pop("logs", False):
        case |= {"logger": CSVLogger("logs"), "log_every_n_steps": 1}
    together, one_by_one = (weights(fit(batched, **case)) for batched in (True, False))
    torch.testing.assert_close(together, one_by_one, atol=2e-4, rtol=1e-3)
    if name == "stopped":
        assert len({int(own["net.1.num_batches_tracked"]) for own in together}) > 1


def test_each_member_has_a_plateau_schedule_of_its_own():
    """That of the case above, whose weights agree."""
    rates = []
    note = LambdaCallback(on_train_end=lambda run, _: rates.append(run.optimizers[0].param_groups[0]["lr"]))
    fit(False, callbacks=lambda: [note], **HABITS["plateau"])
    assert len(set(rates[-3:])) > 1


def test_under_bf16_they_agree_as_far_as_its_rounding_allows():
    skip_on_the_strict_device("autocast")

    def members(batched, precision):
        predictor = fit(batched, lambda: Small(optimizer=torch.optim.SGD), precision=precision)
        return torch.cat([weight.detach().flatten() for weight in predictor.models.parameters()])

    one_by_one = members(False, "bf16-mixed")
    assert (members(True, "bf16-mixed") - one_by_one).norm() < (members(False, "32-true") - one_by_one).norm()


def clip(optimizer, *args):
    nn.utils.clip_grad_norm_([weight for group in optimizer.param_groups for weight in group["params"]], 0.5)


def normalize(optimizer, *args):
    weight = optimizer.param_groups[0]["params"][0]
    weight.data.copy_(nn.functional.normalize(weight.data, dim=0))


class Normalising(torch.optim.SGD):
    def step(self, closure=None):
        loss = super().step(closure)
        normalize(self)
        return loss


def with_dropout(build):
    return lambda: build(0.2)


LEAKS = {
    "stacked": (True, lambda: Hooked(0.2, interval="step")),
    "one by one": (False, lambda: Hooked(0.2, interval="step")),
    "plateau": (True, with_dropout(configuring(on_plateau))),
    "values that are read": (True, with_dropout(reporting(functional_metrics))),
    "an optimizer of the user's": (True, lambda: Small(0.2, Normalising)),
    "a hook that clips": ("auto", configuring(lambda _, optimizer: optimizer.register_step_pre_hook(clip))),
    "a hook that normalizes": ("auto", configuring(lambda _, optimizer: optimizer.register_step_post_hook(normalize))),
    "a global hook": ("auto", Small),
}


@pytest.mark.parametrize("name", LEAKS)
@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
def test_a_folds_own_samples_do_not_reach_its_member(name, request):
    batched, build = LEAKS[name]
    if name == "a global hook":
        request.addfinalizer(register_optimizer_step_pre_hook(clip).remove)

    def members(spoiled):
        x, y = (values.clone() for values in rows(80).tensors)
        x[spoiled], y[spoiled] = 5 - 3 * x[spoiled], 40.0 + y[spoiled]
        data = DataLoader(TensorDataset(x, y), 16, shuffle=True), loader(30, 1)
        settings = {"max_epochs": 8, "gradient_clip_val": 0.5, "options": {"models_per_fold": 2}}
        predictor = fit(batched, build, data, lambda: [EarlyStopping("loss", 0, 2)], **settings)
        return [predictor.predictions(rows(9, 2).tensors[0]), weights(predictor)]

    clean, spoiled = members([]), members(split_into_folds(80, 3, 0, None, equal=False)[1].held_out)
    torch.testing.assert_close((spoiled[0][1], spoiled[1][2:4]), (clean[0][1], clean[1][2:4]), atol=0, rtol=0)
    assert not any(torch.equal(spoiled[0][k], clean[0][k]) for k in (0, 2))


def test_a_hook_that_would_load_the_main_fits_weights_in_a_fold_is_skipped():
    def load(self):
        if Path("net.pt").exists() and self.current_epoch == 1:
            self.load_state_dict(torch.load("net.pt"))

    def save(self):
        if self.current_epoch > 1:
            torch.save(self.state_dict(), "net.pt")

    found = weights(fit("auto", variant(on_train_epoch_start=load, on_train_end=save)))
    torch.testing.assert_close(found, weights(fit(True)), atol=0, rtol=0)


def test_stacked_folds_log_nothing():
    def logged(*callbacks):
        torch.manual_seed(0)
        trainer(*callbacks, logger=(logger := CSVLogger("logs")), log_every_n_steps=1).fit(
            HABITS["experiment"]["build"](), loader(73), loader(21, 1)
        )
        return Path(logger.log_dir, "metrics.csv").read_text()

    assert logged(CrossConformal(3, batched=True)) == logged()


def with_net(*layers):
    model = Small()
    model.net = nn.Sequential(*layers)
    return model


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


@pytest.mark.parametrize("name", ["plain", "epoch hooks", "plateau", "an optimizer hook that reports"])
def test_the_main_fit_is_untouched(name):
    def fitted(*callbacks):
        torch.manual_seed(0)
        model, run = (CASES | HABITS)[name].get("build", Small)(0.3), trainer(*callbacks)
        run.fit(model, loader(73, shuffle=True), loader(21, 1))
        hooks = [type(hook) for hook in run.optimizers[0]._optimizer_step_post_hooks.values()]
        return model.state_dict(), torch.rand(3), (hooks, vars(run.profiler).keys(), vars(run.strategy).keys())

    found, expected = fitted(CrossConformal(3, batched=True, models_per_fold=2)), fitted()
    torch.testing.assert_close(found[:2], expected[:2], atol=0, rtol=0)
    assert found[2] == expected[2]


def test_stacked_steps_print_no_stand_ins_and_other_threads_are_heard(capsys):
    def report(self, loss, *_):
        print("loss", loss.item())
        if self.global_step == 3 and is_fold(self.trainer):
            (thread := threading.Thread(target=print, args=["from a thread"])).start()
            thread.join()

    fit(True, reporting(report))
    lines = capsys.readouterr().out.splitlines()
    losses = [float(line.removeprefix("loss ")) for line in lines if line.startswith("loss")]
    assert len(losses) >= 20
    assert all(0.01 < loss < 100 for loss in losses)
    assert "from a thread" in lines


def test_two_callbacks_both_stack():
    first, second = (CrossConformal(3, 0.2, batched=True, prefix=prefix) for prefix in "ab")
    torch.manual_seed(0)
    trainer(first, second, max_epochs=4).fit(Gathers(), loader(73), loader(21, 1))
    for callback in (first, second):
        torch.testing.assert_close(weights(callback.predictor), weights(fit(False)), atol=2e-4, rtol=1e-3)
