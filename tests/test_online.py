"""Thresholds that follow a stream, and the alarm."""

import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from torch import nn
from torchmetrics import MetricCollection

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor
from torch_p2e.metrics import Coverage, CoverageAlarm
from torch_p2e.online import AdaptiveConformal
from torch_p2e.scores import QuantileResidual

from .calibration.test_state import through_a_file
from .modules.test_devices import OnlyOnDevice
from .processes import run_python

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


def stream(misses):
    return torch.tensor([0.0, 1.0]).expand(*misses.shape, 2), 0.5 + misses.float()


def literal_evidence(shares, limit):
    rates = [odds * limit / (1 - limit + odds * limit) for odds in (1.3, 1.7, 2.5, 4, 8, 20)]
    wealth = sum(
        math.prod(x * p / limit + (1 - x) * (1 - p) / (1 - limit) for x in shares[start - 1 :]) / (start * (start + 1))
        for p in rates
        for start in range(1, len(shares) + 1)
    )
    return math.log(wealth / len(rates) + 1 / (len(shares) + 1))


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("batch", [1, 7, 90])
def test_the_evidence_is_its_definition_however_the_stream_is_batched(joint, batch):
    misses, gaps = torch.rand(90, 2) < torch.linspace(0, 0.5, 90)[:, None], torch.rand(90, 2) < 0.3
    (sets, y), alarm = stream(misses), CoverageAlarm(0.1, joint=joint)
    for part in zip(sets.split(batch), y.masked_fill(gaps, torch.nan).split(batch), strict=True):
        last = alarm(*part)
    shares = [
        float(row[~gap].any() if joint else row[~gap].float().mean())
        for row, gap in zip(misses, gaps, strict=True)
        if not gap.all()
    ]
    assert last.item() == pytest.approx(literal_evidence(shares, 0.1), abs=1e-4)


def test_an_alarm_stays_on_and_survives_a_restart():
    misses = torch.cat([torch.rand(50_000) < 0.1, torch.rand(300) < 0.4, torch.zeros(20_000, dtype=torch.bool)])
    whole, parts = CoverageAlarm(0.12), MetricCollection({"alarm": CoverageAlarm(0.12), "coverage": Coverage()})
    assert not whole.alarm
    whole.update(*stream(misses))
    for k, part in enumerate(misses.split(1000)):
        parts.update(*stream(part))
        assert parts["alarm"].alarm == (k >= 50)
    restarted = CoverageAlarm(0.12)
    restarted.load_state_dict(through_a_file(whole.state_dict()))
    assert restarted.alarm
    assert whole.compute() < 0
    torch.testing.assert_close(
        (whole.compute(), whole.peak), (parts["alarm"].compute(), parts["alarm"].peak), atol=1e-3, rtol=0
    )
    figure, ax = whole.plot()
    assert max(ax.lines[0].get_ydata()) > 30
    plt.close(figure)
    with pytest.raises(ValueError, match=r"max_miss_rate=0\.2"):
        CoverageAlarm(0.2).load_state_dict(whole.state_dict())
    whole.reset()
    assert not whole.alarm


def test_false_alarms_at_the_limit_itself():
    alarms = 0
    for _ in range(300):
        alarm, labels = CoverageAlarm(0.1, delta=0.3), (torch.rand(1000) < 0.1).long()
        alarm.update(torch.tensor([[True, False]]).expand(1000, 2), labels)
        alarms += bool(alarm.alarm)
    assert 0.1 < alarms / 300 < 0.3


@pytest.mark.slow
def test_the_alarm_on_two_ranks():
    script = """
import json, os, torch, torch.distributed as dist
from torch_p2e.metrics import CoverageAlarm
rank = int(bool(os.fork()))
dist.init_process_group("gloo", init_method="file://" + os.path.abspath("meeting"), rank=rank, world_size=2)
alarm, found = CoverageAlarm(0.1), []
for y in (0.5, 0.5 + rank):
    alarm.update(torch.tensor([[0.0, 1.0]] * (10 + rank)), torch.full((10 + rank,), y))
    found += [alarm.compute().item(), alarm.alarm.item()]
open(f"rank-{rank}.json", "w").write(json.dumps(found))
dist.barrier()
os.wait() if rank else os._exit(0)
"""
    run_python("-c", script)
    zero, one = (json.loads(Path(f"rank-{rank}.json").read_text()) for rank in range(2))
    own = [literal_evidence(shares, 0.1) for shares in ([0] * 20, [0] * 11 + [1] * 11)]
    assert zero == one
    assert zero[1:] == [False, pytest.approx(math.log(sum(map(math.exp, own)) / 2), abs=1e-4), True]
