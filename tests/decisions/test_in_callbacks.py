"""Risk control and selection in both callbacks and in `cross_conformal`."""

import json
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import BasePredictionWriter
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, cross_conformal
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from ..callbacks.conftest import on_the_chosen_device  # noqa: F401
from ..callbacks.project import FITS, Net, loader, rows, trainer
from ..folds.project import train
from ..processes import ROOT, run_python
from .test_risk import nothing_found


class Tagger(Net):
    def __init__(self):
        super().__init__(outputs=3)

    def loss(self, batch):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])


def tagged(count, seed=0, batch_size=32):
    x = rows(count, seed).tensors[0]
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed + 50))
    return DataLoader(TensorDataset(x, (x + 0.5 * noise > 0).float()), batch_size)


@pytest.mark.parametrize("way", ["folds", "committees", "aggregation"])
def test_masks_from_the_fit_to_a_loaded_predictor(way):
    def build():
        options = {"conformal": RiskControl(0.15), "repeatable": True, "dirpath": "out"}
        if way == "aggregation":
            return ConformalAggregation(tagged(300, 2), **options)
        return CrossConformal(3, models_per_fold=1 + (way == "committees"), **options)

    (run := trainer(callback := build())).fit(model := Tagger(), tagged(300))
    (x, y), logged = tagged(900, 3).dataset.tensors, run.test(model, tagged(900, 3, 128), verbose=False)[0]
    masks = callback.predictor.cpu()(x)
    risk = (1 - (masks * y).sum(dim=1) / y.sum(dim=1)).nanmean().item()
    assert logged == pytest.approx({"conformal/risk": risk, "conformal/mask_size": masks.sum().item() / 900}, abs=0.01)
    assert 0.09 < risk < 0.21
    predicted = torch.cat(trainer(build()).predict(Tagger(), DataLoader(x, 100), ckpt_path=callback.checkpoint_path))
    for again in (predicted, load_predictor(callback.checkpoint_path, Tagger)(x)):
        assert (again == masks).float().mean() > 0.995


def test_a_loss_of_your_own_must_be_given_again():
    callback = CrossConformal(2, conformal=RiskControl(0.2, nothing_found), dirpath="out")
    trainer(callback).fit(Tagger(), tagged(100))
    with pytest.raises(ValueError, match="a loss of your own"):
        load_predictor(callback.checkpoint_path, Tagger)
    served = load_predictor(callback.checkpoint_path, Tagger, conformal=RiskControl(0.2, nothing_found))
    assert torch.equal(served.conformal.thresholds, callback.predictor.conformal.thresholds)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"conformal": RiskControl(0.01)}, tagged(100), "99 calibration samples"),
        ({"conformal": RiskControl(0.1, "precision", 0.1)}, tagged(100), r"7\d calibration samples"),
        ({"conformal": RiskControl(0.2, lambda masks, y: masks.float().mean(dim=1))}, tagged(100), "full mask"),
        ({"conformal": ConformalSelector(0.2, above=0)}, tagged(100), "one score per sample"),
        ({"conformal": ConformalSelector(above=0), "repeatable": True}, tagged(100), "randomized=False"),
        ({"conformal": RiskControl(), "strata_fn": lambda batch: batch[1][:, 0]}, tagged(100), "strata="),
    ],
)
def test_errors_come_before_any_training(options, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trainer(CrossConformal(2, **options)).fit(Tagger(), data)
    assert FITS == []


def selecting(cross=True, **options):
    method = ConformalSelector(0.2, above=1, **options)
    if cross:
        return CrossConformal(2, conformal=method, dirpath="out")
    return ConformalAggregation(loader(300, 2), conformal=method, dirpath="out")


@pytest.mark.parametrize("cross", [True, False])
def test_one_selection_is_made_of_all_batches(cross):
    (run := trainer(callback := selecting(cross, randomized=False))).fit(model := Net(), loader(600))
    (x, y), predictor = rows(300, 3).tensors, load_predictor(callback.checkpoint_path, Net)
    picks = predictor(x)
    assert not torch.equal(picks, torch.cat([predictor(own) for own in x.split(7)]))
    assert torch.equal(predictor(DataLoader(rows(300, 3), 7)), picks)
    whole, part = run.predict(model, [DataLoader(x, 7), DataLoader(x[:40], 16)])
    assert [len(own) for own in part] == [16, 16, 8]
    assert (torch.cat(whole).tolist(), torch.cat(part).tolist()) == (picks.tolist(), predictor(x[:40]).tolist())
    right = (picks & (y > 1)).sum()
    expected = {"picks": picks.sum(), "false_discovery_share": 1 - right / picks.sum(), "power": right / (y > 1).sum()}
    for shuffle in (False, True):
        (logged,) = run.test(model, loader(300, 3, 7, shuffle=shuffle), verbose=False)
        assert logged == pytest.approx({f"conformal/{name}": float(value) for name, value in expected.items()})
    assert expected["power"] > 0.6


def test_a_writer_gets_the_selected_samples_at_the_end_or_is_rejected():
    class Writer(BasePredictionWriter):
        def write_on_epoch_end(self, trainer, module, predictions, indices):
            self.picks = torch.cat(predictions).tolist()

    trainer(callback := selecting()).fit(model := Net(), loader(200))
    predicted = trainer(callback, writer := Writer("epoch")).predict(model, loader(50, 3))
    assert (writer.picks, len(writer.picks)) == (torch.cat(predicted).tolist(), 50)
    for callbacks in ([callback, Writer("batch")], [Writer("epoch"), callback]):
        with pytest.raises(ValueError, match="write_interval='epoch', and to come after"):
            trainer(*callbacks).predict(model, loader(50, 3))


@pytest.mark.slow
def test_two_ranks_make_one_selection():
    script = f"""
import json, sys, torch
sys.path.insert(0, {str(ROOT)!r})
from torch.utils.data import DataLoader
from tests.decisions.test_in_callbacks import Net, loader, rows, selecting, trainer
torch.manual_seed(0)
run = trainer(callback := selecting(False, randomized=False), strategy="ddp", devices=2)
run.fit(model := Net(), loader(300))
x, y = rows(101, 3).tensors
found = torch.cat(run.predict(model, DataLoader(x, 8))).tolist()
logged = run.test(model, loader(101, 3), verbose=False)[0]["conformal/picks"]
picks = callback.predictor(x)
with open(f"{{run.global_rank}}.json", "w") as file:
    json.dump([found, picks[run.global_rank :: 2].tolist(), logged, int(picks.sum())], file)
"""
    Path("two_ranks.py").write_text(script)
    run_python("two_ranks.py")
    for rank in range(2):
        found, expected, logged, picks = json.loads(Path(f"{rank}.json").read_text())
        assert (found, logged) == (expected, picks)
        assert 0 < picks < 101


def test_a_selection_around_any_training_loop():
    predictor = cross_conformal(train, rows(400), 4, conformal=ConformalSelector(0.1, below=-1), progress=False)
    x, y = rows(2000, 1).tensors
    draws = [predictor(x, u=(step + 0.5) / 10) for step in range(10)]
    assert 0.03 < sum((y[picks] >= -1).float().mean() for picks in draws) / 10 < 0.15
    assert sum(picks[y < -1].float().mean() for picks in draws) / 10 > 0.6


class Distance(nn.Module):
    def __init__(self, inliers):
        super().__init__()
        self.center = nn.Parameter(inliers.mean(dim=0))

    def forward(self, x):
        return (x - self.center).norm(dim=1)


@pytest.mark.parametrize(
    "wrap", [TensorDataset, lambda x: x, lambda x: TensorDataset(x, x)], ids=["(x,)", "x", "(x, x)"]
)
def test_outliers_need_no_target(wrap):
    def fit(subset):
        return Distance(inliers[subset.indices])

    inliers, new = torch.randn(600, 4), torch.randn(300, 4) + 4 * (torch.arange(300) < 60)[:, None]
    predictor = cross_conformal(fit, wrap(inliers), 3, conformal=OutlierDetector(), progress=False)
    flags = predictor(new, u=0.5)
    assert flags[:60].all()
    assert flags[60:].sum() < 15
    loaded = ConformalEnsemble([Distance(new) for _ in range(3)])
    loaded.load_state_dict(predictor.state_dict())
    assert torch.equal(loaded(DataLoader(wrap(new), 64), u=0.5), flags)


@pytest.mark.parametrize("has_labels", [False, True])
def test_outliers_in_a_callback(has_labels):
    def error(model, batch):
        return (model(batch[0]) - batch[0]).square().sum(dim=1)

    class Autoencoder(Net):
        def loss(self, batch):
            return error(self, batch).mean()

    x, labels = torch.randn(500, 3) * 0.1, torch.arange(500) >= 450
    x[labels] += 30 * torch.randn(50, 3)
    functions = {"predict_fn": error, "target_fn": (lambda batch: batch[1]) if has_labels else None}
    known, new = (DataLoader(TensorDataset(x[part], labels[part]), 50) for part in (slice(300), slice(300, None)))
    run = trainer(CrossConformal(2, conformal=OutlierDetector(), **functions))
    run.fit(model := Autoencoder(outputs=3), known)
    (logged,) = run.test(model, new, verbose=False)
    assert 50 <= logged["conformal/picks"] < 70
    assert logged.get("conformal/power") == (1 if has_labels else None)
