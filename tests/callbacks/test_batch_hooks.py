"""A predictor treats a batch as the calibration did, or says that it cannot."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalRegressor, GuaranteeWarning, IntervalSet
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from ..tracing import traces
from .project import Net, bounds, loader, rows, trainer


def raw(n, seed=0):
    x, y = rows(n, seed).tensors
    return TensorDataset(50 + 10 * x, y)


class Unpacks(Net):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        x, y = batch
        return (x - 50) / 10 + self.trainer.training * 0 * torch.randn_like(x), y


class InPlace(Net):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        batch[0] -= 50
        return batch

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return [batch[0].div_(10).to(device), batch[1].to(device)]


class Data(L.LightningDataModule):
    def setup(self, stage):
        self.center = 50

    def train_dataloader(self):
        return DataLoader(raw(90), 16)

    def test_dataloader(self):
        return DataLoader(raw(40, 3), 16)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (batch[0] - self.center) / 10, batch[1]


def build(cross, data, **options):
    options |= {"conformal": ConformalRegressor(randomized=False), "dirpath": "out"}
    return CrossConformal(3, **options) if cross else ConformalAggregation(DataLoader(data(60, 1), 16), **options)


@pytest.mark.parametrize("kind", [Unpacks, InPlace, Data])
@pytest.mark.parametrize("cross", [True, False])
def test_hooks_give_what_prepared_data_gives(kind, cross):
    torch.manual_seed(0)
    trainer(plain := build(cross, rows)).fit(Net(), loader(90))
    torch.manual_seed(0)
    model, datamodule = (Net(), Data()) if kind is Data else (kind(), None)
    run = trainer(callback := build(cross, raw))
    run.fit(model, datamodule or DataLoader(raw(90), 16))
    x, y = raw(40, 3).tensors
    expected, predictor = plain.predictor(rows(40, 3).tensors[0]), callback.predictor
    served = load_predictor(callback.checkpoint_path, type(model), datamodule=datamodule)
    for one in (predictor, served, copy.deepcopy(predictor), pickle.loads(pickle.dumps(predictor))):
        for batch in (x, x.double().numpy(), (x,), (x, y)):
            torch.testing.assert_close(one(batch).upper, expected.upper, atol=1e-3, rtol=0)
    assert torch.equal(x, raw(40, 3).tensors[0])
    (logged,) = run.test(model, datamodule or DataLoader(raw(40, 3), 16), verbose=False)
    assert logged["conformal/length"] == pytest.approx(expected.length.mean().item(), abs=1e-3)
    by_hand = load_predictor(callback.checkpoint_path, Net, batch_hooks=False)
    torch.testing.assert_close(by_hand((x - 50) / 10).upper, expected.upper, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="datamodule=" if kind is Data else "Net lacks on_"):
        load_predictor(callback.checkpoint_path, Net)


@traces
def test_threads_export_and_a_new_calibration_go_through_the_hooks():
    trainer(callback := build(True, raw)).fit(InPlace(), DataLoader(raw(90), 16))
    predictor, x = callback.predictor.train(), raw(40, 3).tensors[0]
    expected = predictor(x).upper
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(sets.upper, expected) for sets in pool.map(predictor, [x] * 12))
    program = torch.export.export(predictor, (x[:5],), dynamic_shapes=({0: torch.export.Dim("rows")},))
    torch.testing.assert_close(program.module()(x).upper, expected)
    assert (
        predictor.calibrate(DataLoader(raw(200, 4), 50))(x).length.mean()
        < 1.5 * callback.predictor(x).length.mean()
        < 9
    )


class Learns(Net):
    """Its hook centers the inputs by a mean that it has learned, which differs from fold to fold."""

    def __init__(self):
        super().__init__()
        self.register_buffer("center", torch.zeros(3))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        if self.training:
            self.center = batch[0].mean(dim=0)
        return (batch[0] - self.center) / 10, batch[1]


@pytest.mark.parametrize("shuffle", [False, True])
def test_each_fold_runs_the_hooks_that_it_has_learned(shuffle):
    model, run = Learns(), trainer(callback := build(True, raw))
    run.fit(model, DataLoader(raw(90), 16))
    x, y = raw(40, 3).tensors
    own = [member.net((x - member.center) / 10) for member in callback.predictor.models]
    torch.testing.assert_close(callback.predictor.predictions(x), own)
    torch.testing.assert_close(load_predictor(callback.checkpoint_path, Learns).predictions(x), own)
    sets = callback.predictor(x)
    torch.testing.assert_close(IntervalSet.cat(run.predict(model, DataLoader(raw(40, 3), 16))).upper, sets.upper)
    (logged,) = run.test(model, DataLoader(raw(40, 3), 16, shuffle=shuffle), verbose=False)
    assert logged["conformal/length"] == pytest.approx(sets.length.mean().item())
    assert logged["conformal/coverage"] == pytest.approx(sets.contains(y).float().mean().item())


def test_x_alone_is_rejected_where_the_hooks_need_more():
    class Scaled(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] * batch[2][:, None], batch[1]

    x, y = rows(90).tensors
    scale = torch.rand(90) + 0.5
    trainer(callback := build(True, rows)).fit(Scaled(), DataLoader(TensorDataset(x, y, scale), 16))
    for batch in (x, (x, y)):
        with pytest.raises(ValueError, match="whole batch"):
            callback.predictor(batch)
    torch.testing.assert_close(
        callback.predictor.predictions((x, y, scale))[0], callback.predictor.models[0](x * scale[:, None])
    )


def test_testing_without_the_datamodules_hooks_warns():
    model, run = Net(), trainer(build(True, raw))
    run.fit(model, Data())
    with pytest.warns(GuaranteeWarning, match="pass the datamodule"):
        run.test(model, loader(40, 3), verbose=False)


@pytest.mark.parametrize("cross", [True, False])
@pytest.mark.filterwarnings("ignore:The predictions seem to be in other units")
def test_a_prediction_may_read_the_datamodule_and_the_epoch(cross):
    class Reads(Net):
        def forward(self, x):
            return super().forward(x) + (not self.training) * self.trainer.datamodule.center * self.current_epoch

    trainer(callback := build(cross, raw)).fit(Reads(), datamodule := Data())
    assert callback.predictor(raw(5).tensors[0]).prediction.mean() == pytest.approx(100, abs=5)
    assert bounds(load_predictor(callback.checkpoint_path, Reads, datamodule=datamodule)) == bounds(callback.predictor)
    with pytest.raises(ValueError, match="datamodule="):
        load_predictor(callback.checkpoint_path, Reads, batch_hooks=False)


@pytest.mark.parametrize("offload", [False, True])
def test_hooks_meet_their_buffers_on_the_predictors_device(offload):
    trainer(callback := build(True, raw, offload=offload)).fit(Learns(), DataLoader(raw(90), 16))
    assert callback.predictor.to("meta")(raw(5).tensors[0]).upper.is_meta
