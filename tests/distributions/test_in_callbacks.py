"""Distributions in both callbacks and in `cross_conformal`, and their pictures."""

import matplotlib.pyplot as plt
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import (
    ConformalDistribution,
    ConformalEnsemble,
    GuaranteeWarning,
    PredictiveDistribution,
    cross_conformal,
    plot,
)
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor
from torch_p2e.metrics import CRPS, Coverage, QuantileCalibration

from ..callbacks.conftest import on_the_chosen_device  # noqa: F401
from ..callbacks.project import Net, loader, rows, trainer
from ..folds.project import new_model, train

BUILDERS = {
    "folds": lambda **options: CrossConformal(3, **options),
    "committees": lambda **options: CrossConformal(3, models_per_fold=3, **options),
    "aggregation": lambda **options: ConformalAggregation(loader(200, 2), [Net()], **options),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.filterwarnings("ignore:.*other units")
def test_from_the_fit_to_a_loaded_predictor(name):
    def build():
        return BUILDERS[name](conformal=ConformalDistribution(0.2), repeatable=True, dirpath="out")

    (run := trainer(callback := build())).fit(model := Net(), loader(240), loader(100, 1))
    (x, y), logged = rows(500, 3).tensors, run.test(model, loader(500, 3, 64), verbose=False)[0]
    found = callback.predictor.cpu()(x)
    metrics = {"coverage": Coverage(), "crps": CRPS(), "calibration_error": QuantileCalibration()}
    for key, metric in metrics.items():
        assert logged[f"conformal/{key}"] == pytest.approx(metric(found, y).item(), abs=5e-3)
    assert 0.73 < logged["conformal/coverage"] < 0.87
    assert [(audit.promised, audit.passed) for audit in callback.audit.values()] == [(0.8, True)] * 2
    assert (found[:, None].stddev.std() > 0.01) or name != "committees"

    predicted = trainer(build()).predict(Net(), DataLoader(x, 128), ckpt_path=callback.checkpoint_path)
    for again in (PredictiveDistribution.cat(predicted), load_predictor(callback.checkpoint_path, Net)(x)):
        torch.testing.assert_close(again.icdf(0.7), found.icdf(0.7), atol=1e-4, rtol=0)
        assert torch.isclose(again.interval(0.1).upper, found.interval(0.1).upper, atol=1e-4).float().mean() > 0.98


def test_with_any_training_loop_and_strata():
    options = {"strata_fn": lambda batch: (batch[0][:, 0] > 0).long()}
    predictor = cross_conformal(train, rows(400), 3, conformal=ConformalDistribution(), progress=False, **options)
    batch = rows(1000, 1).tensors
    assert 0.85 < Coverage()(predictor(batch), batch[1]) < 0.95
    loaded = ConformalEnsemble([new_model() for _ in range(3)], **options)
    loaded.load_state_dict(predictor.state_dict())
    assert torch.equal(loaded(batch).crps(batch[1]), predictor(batch).crps(batch[1]))


@pytest.mark.parametrize("shift", [-1, 1])
def test_the_audit_sees_misses_on_either_side(shift):
    x, y = rows(300, 1).tensors
    with pytest.warns(GuaranteeWarning, match="The audit measured"):
        cross_conformal(train, rows(300), 3, conformal=ConformalDistribution(), validation=TensorDataset(x, y + shift))


def test_too_few_samples_are_rejected_before_any_training():
    with pytest.raises(ValueError, match="19"):
        trainer(CrossConformal(3, conformal=ConformalDistribution())).fit(Net(), loader(45))


def test_the_pictures():
    preds, y = torch.randn(400), torch.randn(400).exp()
    found = ConformalDistribution().calibrate(0 * y[:99], y[:99])(preds)
    ax = plot.plot_fan(found, preds + y, [0.5, 0.01, 0.1], x=preds)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["99%", "90%", "50%", "median", "target"]
    assert ax.lines[0].get_ydata().tolist() == pytest.approx((preds.sort().values + y[:99].median()).tolist())
    assert ax.collections[0].get_paths()[0].get_extents().intervaly.tolist() == pytest.approx(ax.get_ylim())
    _, under, within = plot.plot_calibration(found, preds + y).lines
    assert within.get_ydata()[17] == pytest.approx(Coverage()(found.interval(0.1), preds + y).item())
    assert abs(under.get_ydata() - under.get_xdata()).max() < 0.12
    plt.close("all")
