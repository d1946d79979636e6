"""Whole runs with data, models or arguments on the device. On the CPU they show little: use `--device`."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, cross_conformal
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor
from torch_p2e.metrics import Coverage, CoverageAlarm, IntervalLength
from torch_p2e.online import AdaptiveConformal

from .. import strict_device
from .project import FITS, Net, bounds, loader, rows, trainer
from .test_together import Small


def rows_on(device, count, seed=0):
    return TensorDataset(*(tensor.to(device) for tensor in rows(count, seed).tensors))


def assert_serves(callback, device):
    x, y = rows(600, 5).tensors
    on_cpu = callback.predictor.cpu()(x, u=0.5)
    moved = callback.predictor.to(device)(x.to(device), u=0.5)
    assert moved.device == device
    torch.testing.assert_close(moved.upper.cpu(), on_cpu.upper, atol=1e-3, rtol=1e-3)
    assert 0.8 < on_cpu.contains(y).float().mean() < 0.98


def test_folds_train_on_the_main_fits_device(device):
    seen = []

    class Telling(Net):
        def training_step(self, batch):
            seen.append((self.device.type, batch[0].device.type))
            return self.loss(batch)

    trainer(CrossConformal(2, batched=False)).fit(Telling(), loader(60))
    assert (set(seen), len(FITS)) == ({(device.type, device.type)}, 3)


def test_the_readmes_line_is_stacked(device):
    callback = CrossConformal(5, models_per_fold=2, repeatable=True, batched=True)
    (run := trainer(callback)).fit(model := Small(), loader(200), loader(60, 1))
    assert 0.8 < run.test(model, loader(300, 2, 100), verbose=False)[0]["conformal/coverage"] < 0.98
    assert_serves(callback, device)


@pytest.mark.parametrize("batched", [False, True])
def test_samples_groups_and_indices_on_the_device(batched, device):
    data = Subset(rows_on(device, 200), torch.randperm(200)[:150].to(device))
    callback = CrossConformal(3, groups=(torch.arange(150) // 2).to(device), batched=batched)
    trainer(callback).fit(Small(), DataLoader(data, 32, shuffle=True), DataLoader(rows_on(device, 50, 1), 32))
    assert_serves(callback, device)


def test_a_factory_that_builds_on_the_device(device):
    def factory():
        return Small().to(device)

    callback = CrossConformal(3, model_factory=factory, dirpath="out")
    trainer(callback).fit(factory(), loader(150))
    for model in (factory, factory()):
        assert bounds(load_predictor(callback.checkpoint_path, model)) == bounds(callback.predictor)


def test_a_hook_that_casts_float64_before_the_move(device):
    class Casting(Net):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [tensor.float() for tensor in batch]

    doubles = TensorDataset(*(tensor.double() for tensor in rows(150).tensors))
    trainer(callback := CrossConformal(3)).fit(Casting(), DataLoader(doubles, 32))
    assert_serves(callback, device)


@pytest.mark.filterwarnings("ignore:.*change with the rest of their batch")
def test_targets_that_a_mask_holds_out_of_one_batch():
    class OnEvenRows(Net):
        def loss(self, batch):
            return nn.functional.mse_loss(self(batch[0])[::2, 0], batch[1][::2])

    whole = loader(100, batch_size=100)
    functions = {"predict_fn": lambda model, batch: model(batch[0])[1::2], "target_fn": lambda batch: batch[1][1::2]}
    trainer(callback := ConformalAggregation(whole, **functions)).fit(OnEvenRows(), whole)
    assert callback.predictor.conformal.calibration_sizes == [50]


def test_any_training_loop(device):
    def train(subset):
        x, y = (tensor.to(device) for tensor in subset[:])
        model = nn.Linear(3, 1).to(device)
        optimizer = torch.optim.SGD(model.parameters(), 0.2)
        for _ in range(20):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x)[:, 0], y).backward()
            optimizer.step()
        return model

    predictor = cross_conformal(train, rows(200), 3, validation=rows(300, 1), device=device, progress=False)
    assert 0.82 < predictor.audit["validation"].coverage < 0.97


def test_numpy_arguments_beside_preds_on_the_device(device):
    preds, rng = [torch.randn(60, device=device) for _ in range(2)], np.random.default_rng(0)
    by_row = {"strata": np.arange(60) % 2, "row_weights": rng.random(60) + 1}
    target = np.ma.masked_less(rng.integers(-3, 4, 60), -2)
    cp = ConformalRegressor(0.2, nan_policy="omit").calibrate(preds, target, **by_row)
    sets = cp(preds, rng.random(60), **by_row)
    assert Coverage().to(device)(sets, target) > 0.7
    assert cp.p_values(preds, target, **by_row).device == device
    assert sets[np.arange(60) < 3].shape == (3,)


@pytest.mark.parametrize("has_classes", [False, True])
def test_an_evaluation_loop_never_waits_for_the_device(has_classes, device):
    if device.type != strict_device.NAME:
        pytest.skip("only the strict device counts its reads")
    preds = list(torch.randn(3, 100, 4, device=device))
    y = torch.randint(4, (100,), device=device) if has_classes else torch.randn(100, 4, device=device)
    cp = (ConformalClassifier if has_classes else ConformalRegressor)().calibrate(preds, y)
    online = AdaptiveConformal(cp)
    metrics = nn.ModuleList([Coverage(), CoverageAlarm(0.2), *[IntervalLength()] * (not has_classes)]).to(device)
    before = strict_device.host_reads()
    for metric in metrics:
        metric.update(cp(preds), y)
    online.update(preds, y, online(preds))
    assert strict_device.host_reads() == before
    metrics[0].compute().item()
    assert strict_device.host_reads() > before


@pytest.mark.parametrize(
    "mistake",
    [
        lambda own: own + torch.ones(3),
        lambda own: torch.cat([own, torch.ones(3)]),
        lambda own: own.normal_(generator=torch.Generator()),
        lambda own: own.numpy(),
    ],
)
def test_the_device_rejects_what_a_gpu_does(mistake, device):
    if device.type == "cpu":
        pytest.skip("it needs --device")
    with pytest.raises((RuntimeError, TypeError)):
        mistake(torch.ones(3, device=device))
