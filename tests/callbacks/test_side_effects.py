"""What happens around a fit while the callback works is left as it happened."""

import signal
import sys
import threading
import warnings
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.cli import LightningCLI

from torch_p2e.callbacks import CrossConformal, is_fold

from . import project
from .overfitting import weights
from .project import Net, loader, trainer

STOP = False


class Flags(L.Callback):
    of_class = False
    shared = SimpleNamespace(stop=False)


@pytest.mark.parametrize(
    "place", ["global", "closure", "class", "callback", "module", "datamodule", "dataset's object", "trainer"]
)
def test_a_signal_during_the_dry_run_stops_the_main_fit(place, monkeypatch):
    monkeypatch.setattr(Flags, "of_class", False)
    monkeypatch.setattr(Flags, "shared", SimpleNamespace(stop=False))
    monkeypatch.setitem(globals(), "STOP", False)
    stop, sent, data, model, flags = False, [], L.LightningDataModule(), Net(), Flags()
    data.rows = loader(64)
    data.rows.dataset.state, data.train_dataloader = Flags.shared, lambda: data.rows

    def handle(*args):
        nonlocal stop
        stop = place == "closure"
        owners = {"callback": flags, "module": model, "datamodule": data, "dataset's object": Flags.shared}
        if place in owners:
            owners[place].stop = True
        globals()["STOP"], Flags.of_class, run.should_stop = place == "global", place == "class", place == "trainer"

    def after_a_batch(trainer, *args):
        if not sent:
            sent.append(is_fold(trainer))
            signal.raise_signal(signal.SIGUSR1)
        owners = (flags, model, data, Flags.shared)
        if not is_fold(trainer) and (STOP or stop or Flags.of_class or any(getattr(o, "stop", 0) for o in owners)):
            trainer.should_stop = True

    before = signal.signal(signal.SIGUSR1, handle)
    try:
        (run := trainer(CrossConformal(2, batched=False), flags, LambdaCallback(on_train_batch_end=after_a_batch))).fit(
            model, data
        )
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert (sent, run.global_step) == ([True], int(place != "trainer"))


EVENTS = []


def test_what_another_thread_collects_is_kept():
    def collect(trainer, module):
        (thread := threading.Thread(target=lambda: EVENTS.append(len(EVENTS)))).start()
        thread.join()

    EVENTS.clear()
    trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_start=collect)).fit(Net(), loader(40))
    assert EVENTS == [0, 1, 2, 3]


@pytest.mark.parametrize("where", ["everywhere", "in folds"])
def test_a_warning_is_shown_as_often_as_in_a_plain_fit(where):
    def complain(trainer, module):
        if where == "everywhere" or is_fold(trainer):
            warnings.warn("mind this", stacklevel=1)

    def shown(*callbacks):
        with warnings.catch_warnings(record=True, action="default") as caught:
            trainer(*callbacks, LambdaCallback(on_train_start=complain)).fit(Net(), loader(60), loader(20, 1))
        return sorted(str(one.message) for one in caught)

    assert shown(CrossConformal(3, models_per_fold=2, batched=False)) == sorted(
        shown() + ["mind this"] * (where == "in folds")
    )


class Unconfigured(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(3, 1)

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def train_dataloader(self):
        return loader(96)


class Configured(Unconfigured):
    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.1)
        return [optimizer], [torch.optim.lr_scheduler.LinearLR(optimizer, 0.3)]


class OnTheDevice(LightningCLI):
    def instantiate_trainer(self):
        return super().instantiate_trainer(**project.device_options())


@pytest.mark.filterwarnings("error:.*(lr_scheduler|optimizer)\\.step")
@pytest.mark.parametrize("batched", ["true", "false"])
def test_the_clis_optimizer_and_scheduler_train_the_folds_as_the_modules_own_would(batched, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["fit"])
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that it is undone afterwards
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "max_epochs": 4}
    callback = ["--trainer.callbacks+=torch_p2e.callbacks.CrossConformal", f"--trainer.callbacks.batched={batched}"]
    given = ["--optimizer=Adam", "--optimizer.lr=0.1", "--lr_scheduler=LinearLR", "--lr_scheduler.start_factor=0.3"]

    def fitted(kind, *args):
        cli = OnTheDevice(kind, None, None, trainer_defaults=quiet, args=["fit", "--seed_everything=0", *args])
        folds = [model for c in cli.trainer.callbacks if isinstance(c, CrossConformal) for model in c.predictor.models]
        return weights(cli.model), cli.trainer.lr_scheduler_configs[0].scheduler.last_epoch, list(map(weights, folds))

    found = fitted(Unconfigured, *given, *callback)
    assert found == fitted(Configured, *callback)
    assert found[:2] == fitted(Unconfigured, *given)[:2]


HELD = {}


@pytest.mark.parametrize("what", ["returns", "optimizer", "scheduler"])
def test_a_fold_never_steps_the_users_optimizer_or_scheduler(what):
    class Borrows(Net):
        def configure_optimizers(self):
            return HELD["optimizer"] if what == "returns" else super().configure_optimizers()

        def on_train_epoch_end(self):
            HELD[what].step()

    model = Borrows()
    optimizer = HELD["optimizer"] = torch.optim.SGD(model.parameters(), 0.1)
    scheduler = HELD["scheduler"] = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    model.configure_optimizers = lambda: ([HELD["optimizer"]], [HELD["scheduler"]])
    run = trainer(CrossConformal(2, model_factory=Borrows, batched=False))
    with pytest.raises(TypeError, match=r"Expected a fold.*configure_optimizers, from self\.parameters"):
        run.fit(model, loader(40))
    assert (run.global_step, scheduler.last_epoch, optimizer.param_groups[0]["lr"]) == (0, 0, 0.1)
