"""Thresholds that follow a stream."""

import math

import pytest
import torch
from torch import nn

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor
from torch_p2e.metrics import Coverage, CoverageAlarm
from torch_p2e.online import AdaptiveConformal
from torch_p2e.scores import QuantileResidual

from .calibration.test_state import through_a_file
from .modules.test_devices import OnlyOnDevice

ZERO = torch.zeros(1)


def started(*shape, **options):
    return AdaptiveConformal(
        ConformalRegressor(**options).calibrate(torch.zeros(200, *shape), torch.randn(200, *shape))
    )


SEQUENCES = {
    "jumps": lambda t, upper: torch.randn(1) * (0.01, 300, 1, 40)[t // 400],
    "trend": lambda t, upper: torch.randn(1) + t,
    "exponential": lambda t, upper: torch.randn(1) * 1.005**t,
    "just outside while it can": lambda t, upper: torch.minimum(upper * 1.001 + 1e-6, ZERO + 50),
    "inside, then far out": lambda t, upper: ZERO + (t > 800) * 20,
}


@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.slow
def test_the_long_run_bound_holds_on_sequences_built_to_defeat_it(name):
    online, misses, largest = started(), 0, 0.0
    for t in range(1600):
        sets = online(ZERO)
        y = SEQUENCES[name](t, sets.upper)
        online.update(ZERO, y)
        misses, largest = misses + (not sets.contains(y)), max(largest, abs(y.item()))
        assert sets.length.isfinite()
        assert misses - 0.1 * (t + 1) <= 50 * math.asinh(2 * largest / online.scale.item() + 8) + 1
    assert name.startswith("inside") or 0.07 < misses / 1600 < 0.22


@pytest.mark.parametrize(("rows", "delay"), [(1, 20), (25, 0), (400, 2)])
@pytest.mark.slow
def test_a_threshold_per_horizon_with_labels_that_come_late_or_in_batches(rows, delay):
    online, coverage, waiting, steps = started(3), Coverage(num_outputs=3), [], max(100, 1500 // rows)
    for t in range(steps):
        preds = torch.zeros(rows, 3)
        y = torch.randn(rows, 3) * torch.tensor([1, 4, 0.2 + 3 * t / steps])
        y[:, 0].masked_fill_(torch.rand(rows) < 0.3, torch.nan)
        waiting.append((preds, y, online(preds)))
        coverage.update(waiting[-1][2], y)
        if len(waiting) > delay:
            online.update(*waiting.pop(0))
    assert (coverage.compute() - 0.9).abs().max() < 0.03


@pytest.mark.parametrize(
    "options", [{}, {"class_conditional": True}, {"pool_outputs": True}, {"joint": "max"}], ids=str
)
def test_classes_and_several_members(options):
    shape = (4,) if options.keys() & {"pool_outputs", "joint"} else ()

    def draw(rows, noise):
        logits = 30 * torch.randn(rows, *shape, 5)
        return list(logits + torch.randn(2, *logits.shape)), (logits + noise * torch.randn_like(logits)).argmax(-1)

    clf, coverage = ConformalClassifier(**options).calibrate(*draw(300, 10)), Coverage(joint="joint" in options)
    online = AdaptiveConformal(clf)
    for _ in range(250):
        preds, labels = draw(20, 40)
        coverage.update(online(preds), labels)
        online.update(preds, labels)
    assert 0.88 < coverage.compute() < 0.91
    preds, labels = draw(1000, 40)
    assert Coverage(joint="joint" in options)(clf(preds), labels) < 0.75


def test_strata_quantiles_and_a_restart():
    def build():
        torch.manual_seed(0)
        preds = torch.tensor([[-3.0, 3.0]]).expand(100, 2)
        cp = ConformalRegressor(score=QuantileResidual()).calibrate(
            preds, torch.randn(100), strata=torch.arange(100) % 2
        )
        return AdaptiveConformal(cp), preds[:3], torch.tensor([0, 1, 9])

    (online, preds, strata), restarted = build(), build()[0]
    for t in range(400):
        y = torch.randn(3) * torch.tensor([0.1, 8, 1])
        if t == 200:
            restarted.load_state_dict(through_a_file(online.half().state_dict()))
        for own in (online, restarted)[: 1 + (t >= 200)]:
            own.update(preds, y, strata=strata)
    length = online(preds, strata=strata).length
    assert torch.equal(restarted(preds, strata=strata).length, length)
    assert length[0] < 1.5 < length[2] < 6 < 15 < length[1] < 45
    with pytest.raises(ValueError, match="Nothing was loaded"):
        started().load_state_dict(online.state_dict())


def test_a_predictor_can_be_wrapped():
    ensemble, x = (
        ConformalEnsemble(nn.Linear(2, 1)).calibrate([(torch.randn(50, 2), torch.randn(50))]),
        torch.randn(4, 2),
    )
    torch.testing.assert_close(AdaptiveConformal(ensemble)(x).upper, ensemble(x).upper)


def test_no_value_is_read_on_the_host():
    online, alarm = started(2).to("meta"), CoverageAlarm(0.1).to("meta")
    preds = torch.empty(5, 2, device="meta")
    with OnlyOnDevice():
        online.update(preds, preds, sets := online(preds))
        alarm.update(sets, preds)
    assert alarm.peak.is_meta
