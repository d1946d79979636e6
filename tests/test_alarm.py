"""The alarm on a stream's miss rate."""

import json
import math
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import pytest
import pytorch_lightning
import torch
from torchmetrics import MetricCollection

from torch_p2e import ConformalRegressor
from torch_p2e.metrics import Coverage, CoverageAlarm

from .calibration.test_state import through_a_file
from .callbacks.project import trainer
from .processes import run_python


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


@pytest.mark.parametrize("joint", [True, "max"])
def test_the_limit_of_a_joint_module_is_held_against_whole_samples(joint):
    cp = ConformalRegressor(joint=joint).calibrate(torch.zeros(5000, 12), torch.randn(5000, 12))
    limit, sets = cp.miscoverage_bound(0.025), cp(torch.zeros(2000, 12))
    for noise, rings in ((1, False), (1.5, True)):
        (alarm := CoverageAlarm(limit, delta=0.025)).update(sets, noise * torch.randn(2000, 12))
        assert alarm.alarm == rings
    with pytest.raises(ValueError, match=r"joint=True.*float\(limit\)"):
        CoverageAlarm(limit, joint=False)
    assert not CoverageAlarm(float(limit)).joint


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
@pytest.mark.parametrize("collected", [False, True])
def test_an_alarm_that_is_logged_stays_on_after_the_epoch(package, collected):
    class Watching(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.watch = MetricCollection({"evidence": CoverageAlarm(0.15)})

        def test_step(self, misses):
            self.watch.update(*stream(misses))
            self.log_dict(self.watch if collected else {"evidence": self.watch["evidence"]}, batch_size=1)

    def evidence(rate):
        loader = torch.utils.data.DataLoader(torch.rand(400) < rate, 50)
        return trainer(package=package).test(model, loader, verbose=False)[0]["evidence"]

    model = Watching()
    assert (evidence(0.1) < 3, bool(model.watch["evidence"].alarm)) == (True, False)
    assert (evidence(0.6) > 3, bool(model.watch["evidence"].alarm)) == (True, True)
    assert (evidence(0.1) < 3, bool(model.watch["evidence"].alarm)) == (True, True)
    model.watch.reset()
    assert not model.watch["evidence"].alarm
