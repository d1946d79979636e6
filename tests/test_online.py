"""Thresholds that follow a stream."""

import copy
import math
import pickle
import re

import pandas as pd
import pytest
import torch
from torch import nn

from torch_p2e import (
    ConformalClassifier,
    ConformalEnsemble,
    ConformalRegressor,
    InputWarning,
    IntervalSet,
)
from torch_p2e._methods.sets import tables_of
from torch_p2e.metrics import Coverage, CoverageAlarm
from torch_p2e.online import AdaptiveConformal
from torch_p2e.scores import (
    APS,
    LAC,
    RAPS,
    SAPS,
    AbsoluteResidual,
    LogResidual,
    LowerBound,
    NormalizedResidual,
    QuantileResidual,
    RegressionScore,
    UpperBound,
)

from .calibration.test_state import through_a_file
from .modules.test_devices import OnlyOnDevice

ZERO = torch.zeros(1)


def started(*shape, **options):
    return AdaptiveConformal(
        ConformalRegressor(**options).calibrate(torch.zeros(200, *shape), torch.randn(200, *shape))
    )


class Signed(RegressionScore):
    """A score of the user's own, which is negative near the prediction."""

    def __call__(self, output, target):
        return (target - output).abs() - 100

    def bounds(self, output, threshold):
        return output - threshold - 100, output + threshold + 100


def beside(*values):
    return torch.stack(torch.broadcast_tensors(*values), dim=-1)


#: name -> the score, and the (preds, target) to which it gives a score of z, or of |z| if it has none below 0
SCORES = {
    "absolute": (AbsoluteResidual(), lambda z: (0 * z, z)),
    "normalized": (NormalizedResidual(), lambda z: (beside(0 * z, z**0 / 2), z / 2)),
    "quantile": (QuantileResidual(), lambda z: (beside(-1 - z.abs(), 1 + z.abs()), 1 + z.abs() + z)),
    "upper": (UpperBound(), lambda z: (0 * z, z)),
    "lower": (LowerBound(), lambda z: (z, 0 * z)),
    "log": (LogResidual(), lambda z: (z**0, (z / 10).clamp(-80, 80).exp())),
    "own": (Signed(), lambda z: (0 * z, z.clamp(min=-100) + 100)),
}
for name, score in {"lac": LAC(), "aps": APS(randomized=True), "raps": RAPS(), "saps": SAPS()}.items():
    SCORES[name] = score, lambda z: (beside(-z, 0 * z, 0 * z - 1), torch.zeros(len(z), dtype=torch.int64))

#: The rows' z at step t of 150. Long runs at one extreme take the trackers as far as they go from the other.
SEQUENCES = {
    "far below, then far above": lambda t, rows: torch.randn(rows) + (-100 if t < 100 else 100),
    "on the spot, then far out": lambda t, rows: torch.full((rows,), 0.0 if t < 60 else 300.0),
    "swings": lambda t, rows: torch.randn(rows) + 50 * (-1) ** (t // 25),
    "trend": lambda t, rows: torch.randn(rows) + t,
    "exponential": lambda t, rows: torch.randn(rows) * 1.04**t,
}


def room_for_misses(largest, scale, most_rows, waiting=0):
    """The bound of docs/drift.md."""
    return 2 * max(50, most_rows) * math.asinh(largest / scale + 4) + most_rows + waiting


def largest_score(online, preds, y):
    """For classes, the keys that stand for the scores are what thresholds are set on."""
    task = tables_of(online.conformal).task
    outputs = task.stack([preds], task.layout(preds), torch.float32)
    noises = [torch.full((len(y),), noise) for noise in (1e-9, 1.0)]
    return max(float(task.score_candidates(outputs, y[:, None], noise).abs().max()) for noise in noises)


def hits(sets, y):
    return sets[:, 0] if isinstance(sets, torch.Tensor) else sets.contains(y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*randomized=True")
@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize(("rows", "delay"), [(50, 0), (200, 3)])
def test_the_long_run_bound_holds_on_sequences_built_to_break_it(name, rows, delay):
    score, rows_at = SCORES[name]
    kind = ConformalRegressor if isinstance(score, RegressionScore) else ConformalClassifier
    for sequence in SEQUENCES.values():
        online = AdaptiveConformal(kind(score=score).calibrate(*rows_at(torch.randn(200))))
        waiting, excess, largest = [], 0.0, 0.0
        for t in range(150):
            preds, y = rows_at(sequence(t, rows))
            waiting.append((preds, y, sets := online(preds)))
            if len(waiting) > delay:
                online.update(*waiting.pop(0))
            excess += int((~hits(sets, y)).sum()) - 0.1 * rows
            largest = max(largest, largest_score(online, preds, y))
            assert excess <= room_for_misses(largest, online.scale.item(), rows, delay * rows)


@pytest.mark.slow
def test_a_signed_score_needs_both_halves_of_the_bound():
    """The thresholds first sink as far as they must later rise, which is why it has the factor 2."""
    online, preds = started(score=UpperBound()), torch.zeros(50)
    for _ in range(700):
        online.update(preds, torch.randn(50) - 300)
    excess, most = float(online.excess), 0.0
    for _ in range(40):
        excess += int((~online(preds).contains(y := torch.randn(50) + 300)).sum()) - 5
        online.update(preds, y)
        most = max(most, excess)
    scale = online.scale.item()
    assert 50 * math.asinh(2 * 305 / scale + 8) + 50 < most < room_for_misses(305, scale, 50)


@pytest.mark.slow
def test_an_opponent_who_sees_each_set_stays_within_the_bound():
    online, misses = started(), 0
    for _ in range(1500):
        sets = online(ZERO)
        y = torch.minimum(sets.upper * 1.001 + 1e-6, ZERO + 50)
        online.update(ZERO, y)
        misses += not sets.contains(y)
    assert 100 < misses <= 150 + room_for_misses(50, online.scale.item(), 1)


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_whole_paths_are_covered_when_their_horizons_come_one_by_one(pooled):
    online, preds, given = started(4, joint="max", pool_outputs=pooled), torch.zeros(10, 4), []
    for _ in range(150):
        given.append((1.5 * torch.randn(10, 4), online(preds)))
        for horizon, (y, sets) in enumerate(given[:-5:-1]):
            online.update(preds, y.masked_fill(torch.arange(4) != horizon, torch.nan), sets)
    assert 0.885 < torch.cat([sets.contains(y).all(dim=1) for y, sets in given[30:]]).float().mean() < 0.93


@pytest.mark.parametrize("class_conditional", [False, True])
def test_sets_that_are_never_empty(class_conditional):
    def draw(rows, margin):
        y = torch.randint(4, (rows,))
        return torch.randn(rows, 4) + margin * torch.eye(4)[y], y

    cp = ConformalClassifier(class_conditional=class_conditional, allow_empty=False).calibrate(*draw(400, 4))
    online, (logits, _) = AdaptiveConformal(cp), draw(16, 4)
    assert torch.equal(online(logits), cp(logits))
    assert torch.equal(torch.cat([online(row[None]) for row in logits]), cp(logits))
    for _ in range(200):  # the likeliest class alone covers these, which must not run the thresholds down
        online.update(*draw(50, 4))
    misses = []
    for _ in range(60):
        logits, y = draw(50, 1)
        misses.append(~online(logits)[range(50), y])
        online.update(logits, y)
    assert 0.07 < torch.cat(misses[20:]).float().mean() < 0.12


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_series_that_calibration_did_not_see_get_thresholds_of_their_own(outputs, device):
    def build():
        cp = ConformalRegressor().calibrate(
            torch.zeros(200, *outputs), torch.randn(200, *outputs), strata=torch.arange(200) % 2
        )
        return AdaptiveConformal(cp).to(device)

    online, series, hits = build(), torch.tensor([7, 1, -3, 4]).repeat(10), []
    noise = torch.tensor([20, 1, 0.1, 1]).repeat(10).view(-1, *[1] * len(outputs))
    preds = torch.zeros(40, *outputs, device=device)
    for step in range(100):
        there = slice(None) if step >= 5 else series != -3  # one joins later
        y, sets = noise * torch.randn(40, *outputs), online(preds, strata=series)
        online.update(preds[there], y[there].to(device), sets[there], strata=series[there].to(device))
        hits.append(sets.contains(y).cpu().reshape(10, 4, -1))
    assert (torch.cat(hits).float().mean(dim=0) - 0.9).abs().max() < 0.04

    restarted = build()
    restarted.load_state_dict(through_a_file({name: value.cpu() for name, value in online.state_dict().items()}))
    for own in (restarted, pickle.loads(pickle.dumps(copy.deepcopy(online).cpu())).to(device)):
        assert torch.equal(own(preds, strata=series).length, online(preds, strata=series).length)
    online.load_state_dict(build().state_dict())
    assert len(online.new_strata) == 0


def test_waiting_sets_survive_a_restart():
    online, preds, y = started(), torch.zeros(30), 3 * torch.randn(30)
    sets = online(preds)
    online.update(preds, 9 * y)
    torch.save({"online": online.state_dict(), "waiting": sets.state_dict()}, "stream.pt")
    stored = torch.load("stream.pt", weights_only=True)
    online.update(preds, y, sets)
    for given in (IntervalSet.from_state_dict(stored["waiting"]), torch.stack([sets.lower, sets.upper], dim=-1), None):
        (restarted := started()).load_state_dict(stored["online"])
        restarted.update(preds, y, given)
        assert torch.equal(restarted.excess, online.excess) == (given is not None)


@pytest.mark.parametrize(
    ("module", "preds", "target"),
    [
        (ConformalRegressor(), [0.0, torch.nan], [1.0, 2.0]),
        (ConformalRegressor(), [0.0, 0.0], [1.0, torch.inf]),
        (ConformalRegressor(), [0.0, 0.0], [1.0, 2.0, 3.0]),
        (ConformalRegressor(support=(0, 5)), [0.0, 0.0], [1.0, 6.0]),
        (ConformalRegressor(score=LogResidual()), [1.0, 1.0], [1.0, 0.0]),
        (ConformalClassifier(), [[0.0, 3.0]] * 2, [0, 2]),
        (ConformalClassifier(), [[0.0, 3.0]] * 2, [0, 0.5]),
        (ConformalClassifier(inputs="probabilities"), [[0.5, 0.5], [-2.0, 1.0]], [0, 1]),
    ],
)
def test_an_update_rejects_what_calibrate_does_and_learns_nothing(module, preds, target):
    preds, target = torch.tensor(preds), torch.tensor(target)
    with pytest.raises(ValueError, match="Expected") as refusal:
        module.calibrate(preds, target)
    online = AdaptiveConformal(module.calibrate(preds[:1].expand(20, *preds.shape[1:]), target[:1].expand(20)))
    before = copy.deepcopy(online.state_dict())
    with pytest.raises(ValueError, match=re.escape(str(refusal.value).split(". ")[0])):
        online.update(preds, target)
    torch.testing.assert_close(online.state_dict(), before)


def test_an_update_warns_of_what_calibrate_does_and_of_no_honest_sample():
    logits, labels = 0.5 + 0.3 * torch.randn(600, 2), torch.randint(2, (600,))
    online = AdaptiveConformal(ConformalClassifier().calibrate(logits, labels))
    for row, label in zip(logits.split(1), labels.split(1), strict=True):
        online.update(row, label)
    with pytest.warns(InputWarning, match="look like probabilities"):
        [online.update(row.softmax(dim=1), labels[:1]) for row in logits[:8].split(1)]
    scaled = AdaptiveConformal(
        ConformalRegressor(score=NormalizedResidual()).calibrate(torch.ones(20, 2), ZERO.expand(20))
    )
    with pytest.warns(InputWarning, match="zero or negative"):
        scaled.update(-torch.ones(1, 2), ZERO)
    with pytest.warns(InputWarning, match="another order"):
        started().update(pd.Series([0.0, 1.0]), pd.Series([0.0, 1.0], index=[1, 0]))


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


def test_a_predictor_can_be_wrapped_and_moves_with_it(device):
    x, y = torch.randn(80, 2), torch.randn(80)
    ensemble = ConformalEnsemble(nn.Linear(2, 1), strata_fn=lambda batch: (batch[0][:, 0] > 0).long()).calibrate(
        [(x, y)]
    )
    expected, batch = ensemble((x, y)).upper, (x.to(device), y.to(device))
    online = AdaptiveConformal(ensemble).to(device)
    torch.testing.assert_close(online(batch).upper.cpu(), expected)
    online.update(batch, batch[1] + 100 * (batch[0][:, 0] > 0))
    assert online.excess.sign().tolist() == [-1, 1, 0]


def test_no_value_is_read_on_the_host():
    online, alarm = started(2).to("meta"), CoverageAlarm(0.1).to("meta")
    preds = torch.empty(5, 2, device="meta")
    with OnlyOnDevice():
        online.update(preds, preds, sets := online(preds))
        alarm.update(sets, preds)
    assert alarm.peak.is_meta
