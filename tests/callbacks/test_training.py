"""Folds train as the user's own run does, and leave that run alone."""

import random
import threading

import lightning as L
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, StochasticWeightAveraging
from lightning.pytorch.tuner import Tuner
from torch import nn

from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from .project import FITS, Net, Regressor, bounds, is_dry_run, loader, rows, trainer


class Scheduled(Net):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.99)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}

    def on_train_start(self):
        super().on_train_start()
        if not is_dry_run(self.trainer):
            FITS[-1]["lr"] = self.trainer.optimizers[0].param_groups[0]["lr"]


def test_folds_start_with_fresh_weights_optimizer_and_callbacks():
    model, callback = Scheduled(), CrossConformal(2, batched=False)
    stopping = EarlyStopping("val_loss", patience=2, min_delta=100)
    for _ in range(2):
        trainer(stopping, callback, max_epochs=9).fit(model, loader(40), loader(10, seed=1))
    folds = [fit for fit in FITS if fit["module"] is not model]
    assert [(f["weights"], f["lr"], f["trainer"].current_epoch) for f in folds] == [(FITS[0]["weights"], 0.05, 3)] * 4


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"max_epochs": -1, "max_steps": 7}, 7),
        ({"limit_train_batches": 2}, 4),
        ({"accumulate_grad_batches": 2, "gradient_clip_val": 0.5}, 4),
        ({"val_check_interval": 8}, 8),
        ({"limit_train_batches": 0.2}, 2),
        ({"limit_train_batches": 0.5, "val_check_interval": 4}, 4),
    ],
)
def test_folds_inherit_the_training_settings(options, steps):
    trainer(CrossConformal(2, batched=False), **options).fit(Net(), loader(64, batch_size=8), loader(8, seed=1))
    assert [fit["trainer"].global_step for fit in FITS[1:]] == [steps] * 2
    assert FITS[1]["trainer"].gradient_clip_val == options.get("gradient_clip_val")


def test_factories_replace_the_copies():
    callback = CrossConformal(2, model_factory=lambda: Net(lr=0.3), trainer_factory=lambda: trainer(max_epochs=5))
    trainer(callback).fit(Net(), loader(40))
    assert [(f["module"].hparams.lr, f["trainer"].current_epoch) for f in FITS[1:]] == [(0.3, 5)] * 2


class Noisy(Net):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 1))


@pytest.mark.parametrize(
    "build", [lambda: CrossConformal(2), lambda: ConformalAggregation(loader(30, 1, shuffle=True))]
)
def test_the_users_model_and_random_state_are_untouched(build):
    def outcome(*callbacks):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        model = Noisy()
        # A fold's 17 rows leave batch norm a last batch of one.
        trainer(*callbacks).fit(model, loader(34, shuffle=True))
        weights = {name: value.tolist() for name, value in model.state_dict().items()}
        return weights, [m.training for m in model.modules()], random.random(), np.random.rand(), torch.rand(1).item()

    callback = build()
    assert outcome(callback) == outcome()
    assert bounds(callback.predictor.train()) == bounds(callback.predictor)


class Manual(Net):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()
        self.logger.log_metrics({"step": 1})


class BuiltLate(Net):
    def __init__(self):
        super().__init__()
        self.net = None

    def configure_model(self):
        self.net = self.net or nn.Sequential(nn.Linear(3, 1))


class BuiltInSetup(Net):
    def __init__(self):
        super().__init__()
        del self.net

    def setup(self, stage):
        if stage == "fit":
            self.net = nn.Linear(3, 1)


class Lazy(Net):
    def __init__(self):
        super().__init__()
        self.net = nn.LazyLinear(1)

    def on_train_start(self):
        pass


class HoldsGraphs(Net):
    def __init__(self):
        super().__init__()
        self.net[0] = nn.utils.weight_norm(self.net[0])
        self.cache = [self.net[2].weight * 2]


class CompiledInside(Net):
    def __init__(self):
        super().__init__()
        self.net = torch.compile(self.net, backend="eager")


class NeedsAStep(Net):
    def on_train_start(self):
        self.register_buffer("shift", torch.zeros((), device=self.device), persistent=False)

    def forward(self, x):
        return super().forward(x) + self.shift


@pytest.mark.filterwarnings("ignore:.*weight_norm:FutureWarning")
@pytest.mark.parametrize("kind", [Manual, BuiltLate, BuiltInSetup, Lazy, HoldsGraphs, CompiledInside, NeedsAStep])
def test_modules_work_unchanged(kind):
    model, callback = kind(), CrossConformal(3, dirpath="out")
    run = trainer(callback, LearningRateMonitor(), logger=L.pytorch.loggers.CSVLogger("logs"), max_epochs=6)
    run.fit(model, loader(150))
    (result,) = run.test(model, loader(400, seed=1), verbose=False)
    assert 0.8 < result["conformal/coverage"] < 0.98
    assert result["conformal/length"] < 3  # an untrained model needs about 6
    if kind is not NeedsAStep:
        assert bounds(load_predictor(callback.checkpoint_path, kind)) == bounds(callback.predictor)


def test_a_frozen_pretrained_backbone_is_kept():
    model, callback = Net(), CrossConformal(2)
    trainer(max_epochs=5).fit(model, loader(64, seed=7))
    model.net[0].requires_grad_(False)
    model.net[2] = nn.Linear(8, 1)
    trainer(callback).fit(model, loader(40))
    for fold in callback.predictor.models:
        assert torch.equal(fold.net[0].weight, model.net[0].weight)
        assert not torch.equal(fold.net[2].weight, model.net[2].weight)


def test_weight_averaging_applies_to_folds():
    trainer(CrossConformal(2), StochasticWeightAveraging(0.01, 2), max_epochs=4).fit(Net(), loader(40))
    averaged = [c.n_averaged for f in FITS for c in f["trainer"].callbacks if isinstance(c, StochasticWeightAveraging)]
    assert averaged == [3, 3, 3]


def test_a_module_that_cannot_be_copied_names_the_way_out():
    model = Net()
    model.lock = threading.Lock()
    with pytest.raises(TypeError, match="model_factory"):
        trainer(CrossConformal(2)).fit(model, loader(40))
    callback = CrossConformal(2, model_factory=Net)
    trainer(callback).fit(model, loader(40))
    assert callback.predictor.conformal.calibration_sizes == [20, 20]


def test_fast_dev_run_stays_quick(tmp_path):
    cross = CrossConformal(2, trainer_factory=lambda: trainer(max_epochs=50), dirpath="out")
    split = ConformalAggregation(loader(1000, seed=2), prefix="split")
    model, run = Net(), trainer(cross, split, fast_dev_run=True)
    run.fit(model, loader(1000))
    assert [fit["trainer"].global_step for fit in FITS] == [1, 1, 1]
    assert [c.predictor.conformal.calibration_sizes for c in (cross, split)] == [[64, 64], [64]]
    assert "split/coverage" in run.test(model, loader(40), verbose=False)[0]
    assert not list(tmp_path.iterdir())


def test_the_learning_rate_finder_trains_no_folds_and_its_rate_reaches_them():
    model, run = Net(), trainer(CrossConformal(2, batched=False), max_epochs=8)
    Tuner(run).lr_find(model, loader(64), num_training=30, early_stop_threshold=None, min_lr=1e-4, max_lr=0.5)
    assert all(fit["module"] is model for fit in FITS)
    run.fit(model, loader(64))
    assert model.hparams.lr != 0.05
    assert [fit["module"].hparams.lr for fit in FITS if fit["module"] is not model] == [model.hparams.lr] * 2


@pytest.mark.parametrize("bar", [False, True])
def test_progress_is_shown_by_fold(bar, capsys, caplog):
    with caplog.at_level("INFO", logger="lightning.pytorch.utilities.rank_zero"):
        trainer(CrossConformal(2, batched=False), enable_progress_bar=bar).fit(Net(), loader(40))
    assert "fold 2/2" in (capsys.readouterr().err if bar else caplog.text)


def test_returned_from_configure_callbacks():
    class Configured(Net):
        def configure_callbacks(self):
            return [CrossConformal(2, batched=False), ConformalAggregation(loader(30, seed=2), prefix="split")]

    model, run = Configured(), trainer()
    run.fit(model, loader(40))
    assert {"conformal/coverage", "split/coverage"} <= run.test(model, loader(30, seed=1), verbose=False)[0].keys()
    assert len(FITS) == 3


def test_the_pytorch_lightning_package():
    class Old(Regressor, pytorch_lightning.LightningModule):
        pass

    results = []
    for kind, package in ((Net, L), (Old, pytorch_lightning)):
        torch.manual_seed(0)
        model, stopping = kind(), (L.pytorch if package is L else package).callbacks.EarlyStopping("val_loss")
        run = trainer(CrossConformal(2), ConformalAggregation(loader(30, 2), prefix="split"), stopping, package=package)
        run.fit(model, loader(40), loader(8, seed=3))
        results.append(run.test(model, loader(30, seed=1), verbose=False))
        assert len(run.predict(model, torch.utils.data.DataLoader(rows(5).tensors[0], 5))[0]["split"]) == 5
    assert results[0] == results[1]


def test_an_unsupported_strategy_is_rejected():
    class Sharded(L.pytorch.strategies.DDPStrategy):
        def setup_environment(self):
            pass

        def _configure_launcher(self):
            pass

    with pytest.raises(ValueError, match="got Sharded"):
        trainer(CrossConformal(2), strategy=Sharded()).fit(Net(), loader(40))


def test_callbacks_that_only_use_the_result_stay_out_of_the_folds():
    cross, sizes = CrossConformal(2), []

    def export(*args):
        sizes.append(cross.predictor.conformal.calibration_sizes)

    trainer(cross, L.pytorch.callbacks.LambdaCallback(on_fit_end=export)).fit(Net(), loader(40))
    assert sizes == [[20, 20]]
