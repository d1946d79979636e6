"""Stated bounds stay true where samples come in groups or the draw is repeatable, or else a warning says so."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalRegressor, GuaranteeWarning, InputWarning, cross_conformal
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from .project import least_squares, rows


def passing_inputs_on(subset):
    assert len(subset.indices)
    return nn.Identity()


@pytest.mark.parametrize("method", [RiskControl(0.3, delta=0.2), ConformalSelector(above=0.5), OutlierDetector()])
def test_a_decision_calibrates_on_one_random_sample_of_each_group(method):
    groups = torch.arange(60).repeat_interleave(1 + torch.arange(60) % 4)
    is_risk = isinstance(method, RiskControl)
    data = TensorDataset(groups + torch.rand(len(groups)) / 2, torch.full((len(groups),), float(is_risk)))
    predictor = cross_conformal(passing_inputs_on, data, 2, groups=groups, conformal=method, progress=False)
    assert predictor.conformal.calibration_sizes == [30, 30]
    if not is_risk:
        assert predictor.conformal.scores.long().sort().values.tolist() == list(range(60))
        firsts = data.tensors[0][np.unique(groups, return_index=True)[1]]
        assert 15 < torch.isclose(predictor.conformal.scores.sort().values, firsts, rtol=1e-4).sum() < 45


@pytest.mark.slow
def test_the_bound_with_delta_holds_for_dependent_samples():
    groups = torch.arange(100).repeat_interleave(20)
    risks = []
    for seed in range(100):
        logits = 0.95 * torch.randn(100)[groups] + math.sqrt(1 - 0.95**2) * torch.randn(len(groups))
        data = TensorDataset(logits, torch.ones_like(logits))
        options = {"groups": groups, "conformal": RiskControl(0.2, delta=0.2), "seed": seed, "batch_size": 1000}
        thresholds = cross_conformal(passing_inputs_on, data, 2, progress=False, **options).conformal.thresholds
        risks.append(norm.cdf(thresholds).mean())
    assert np.mean(np.array(risks) > 0.2) <= 0.2
    assert 0.1 < np.mean(risks) < 0.16


def test_the_miscoverage_bound_counts_each_group_once():
    """With identical samples in a group, the miss rate of uniform scores is known exactly."""
    exceeded = {"samples": 0, "groups": 0}
    for _ in range(300):
        conformal = ConformalRegressor().calibrate(torch.zeros(1000), torch.rand(50).repeat_interleave(20))
        miss_rate = 1 - float(conformal(torch.zeros(1)).upper)
        exceeded["samples"] += miss_rate > conformal.miscoverage_bound(0.1)
        conformal.note_group_sizes([[1] * 50])
        exceeded["groups"] += miss_rate > conformal.miscoverage_bound(0.1)
    assert exceeded["samples"] > 60
    assert 1 <= exceeded["groups"] <= 30
    bound = conformal.miscoverage_bound(0.1)
    divergence = 0.099 * math.log(0.099 / bound) + 0.901 * math.log(0.901 / (1 - bound))
    assert math.exp(-50 * divergence) == pytest.approx(0.1)


def test_the_groups_are_stored_with_the_calibration():
    def calibrated(groups):
        return cross_conformal(least_squares, rows(400), 2, groups=groups, progress=False).conformal

    grouped = calibrated(np.arange(400) // 4)
    assert calibrated(np.arange(400)).miscoverage_bound(0.1) == calibrated(None).miscoverage_bound(0.1)
    assert grouped.miscoverage_bound(0.1) > calibrated(None).miscoverage_bound(0.1) + 0.05
    loaded = ConformalRegressor(nan_policy="omit")
    loaded.load_state_dict(grouped.state_dict())
    assert loaded.with_alpha(0.1).miscoverage_bound(0.1) == grouped.miscoverage_bound(0.1)
    with pytest.warns(GuaranteeWarning, match="same number of calibration samples"):
        calibrated(np.sqrt(np.arange(400) * 9).astype(int)).miscoverage_bound(0.1)


def test_a_repeatable_draw_among_members_has_no_bound_for_one_calibration():
    preds = torch.randn(300)
    target = (preds + torch.randn(300) > 0).float()
    RiskControl(delta=0.1, repeatable=True).calibrate(preds, target)
    RiskControl(delta=0.1, repeatable=True, randomized=False).calibrate([preds, preds], target)
    with pytest.warns(GuaranteeWarning, match="1 - delta"):
        RiskControl(delta=0.1, repeatable=True).calibrate([preds, preds], target)
    ConformalRegressor(repeatable=True).calibrate(preds, 2 * preds).miscoverage_bound(0.1)
    with pytest.warns(GuaranteeWarning, match="repeatable=True"):
        ConformalRegressor(repeatable=True).calibrate([preds, preds], 2 * preds).miscoverage_bound(0.1)


def test_a_missing_id_among_objects_puts_no_group_on_both_sides():
    ids = np.random.default_rng(0).permutation(np.r_[np.arange(100) // 2, np.full(20, np.nan)])
    groups = pd.DataFrame({"subject": ids, "site": "a"}).to_numpy()[:, 0]

    def train(subset):
        assert not set(ids[subset.indices]) & set(np.delete(ids, subset.indices))
        return least_squares(subset)

    assert len(cross_conformal(train, rows(120), 3, groups=groups, progress=False).models) == 3


@pytest.mark.parametrize("method", [ConformalSelector(above=0.5), OutlierDetector(), RiskControl()])
def test_a_decision_warns_of_members_whose_index_is_in_another_order(method):
    preds = pd.Series(np.linspace(0, 1, 50))
    method.calibrate([preds, preds], None if isinstance(method, OutlierDetector) else preds > 0.5)
    with pytest.warns(InputWarning, match="another order"):
        method([preds, preds[::-1]])
