"""Simulated coverage, bounded on both sides. Each trial draws its own calibration set."""

import math
import random
from fractions import Fraction
from functools import cache

import pytest
import torch

from torch_p2e import ConformalClassifier, ConformalRegressor
from torch_p2e.baselines import COLA, ScoreRatio
from torch_p2e.metrics import Coverage
from torch_p2e.scores import APS, LAC, RAPS, SAPS, NormalizedResidual, QuantileResidual

from .. import methods, reference


def assert_coverage(trial, low, high, trials=120):
    found = torch.tensor([float(trial()) for _ in range(trials)])
    error = 3.5 * found.std() / math.sqrt(trials)
    assert error < 0.03, "the simulation is too noisy to show anything"
    assert low - error <= found.mean() <= high + error


def share_covered(sets, y):
    return Coverage().to(y.device)(sets, y)


def linear_folds():
    """Four folds' held-out predictions and targets; and their predictions of 200 new rows, with the targets."""
    x = torch.randn(360, 12)
    y = x[:, 0] + torch.randn(360)
    folds = torch.arange(160).chunk(4)
    rest = [torch.cat(folds[:k] + folds[k + 1 :]) for k in range(4)]
    fits = [x @ torch.linalg.lstsq(x[rows], y[rows]).solution for rows in rest]
    held_out = [fit[rows] for fit, rows in zip(fits, folds, strict=True)]
    return held_out, [y[rows] for rows in folds], [fit[160:] for fit in fits], y[160:]


def coverage_of_folds(method, preds, targets, test_preds, y, device):
    cp = methods.build(method, 0.2).calibrate(preds, targets).to(device)
    return share_covered(cp([pred.to(device) for pred in test_preds]), y.to(device))


# Exact e-values under a uniform threshold cover 1 - E[min(1, alpha E)], barely above 1 - alpha.
@pytest.mark.parametrize(
    ("method", "low", "high"),
    [
        ("eccp", 0.8, 0.805),
        ("aon", 0.8, 1 - 8 / 41),
        ("log", 0.8, 0.815),
        ("sqrt", 0.8, 0.86),
        ("linear", 0.8, 0.81),
        ("fixed", 0.8, 0.92),
        ("exch", 0.8, 0.82),
        ("ur-exch", 0.8, 0.82),
    ],
)
def test_folds_of_a_linear_model(device, method, low, high):
    assert_coverage(lambda: coverage_of_folds(method, *linear_folds(), device), low, high)


@cache
def folds_with_literal_decisions():
    torch.manual_seed(0)
    trials, draws = [], random.Random(0)
    for preds, targets, test_preds, y in (linear_folds() for _ in range(120)):
        known = [(target - pred).abs().tolist() for pred, target in zip(preds, targets, strict=True)]
        p_values = [list(map(reference.p_value, known, row)) for row in (y - torch.stack(test_preds)).abs().T.tolist()]
        kept = [reference.kept_by_baselines(p, [40] * 4, Fraction(1, 5), draws.random()) for p in p_values]
        trials.append(((preds, targets, test_preds, y), kept))
    return trials


@pytest.mark.parametrize("method", methods.BASELINES)
@pytest.mark.slow
def test_baselines_cover_as_their_definitions_do(device, method):
    """On the same rows, so a rule without U must agree exactly. With one, each side draws its own."""
    trials = folds_with_literal_decisions()
    literal = torch.tensor([[row[method] for row in kept] for _, kept in trials]).float().mean(dim=1)
    gaps = torch.tensor([float(coverage_of_folds(method, *data, device)) for data, _ in trials]) - literal
    assert gaps.mean().abs() <= 1e-6 + 3.5 * gaps.std() / math.sqrt(len(gaps)) < 0.01
    assert literal.mean() >= (0.6 if method in methods.CROSS_VARIANTS else 0.8)


@pytest.mark.parametrize("randomized", [False, True])
def test_one_member(randomized):
    def trial():
        cp = ConformalRegressor(0.19, randomized=randomized).calibrate(torch.zeros(14), torch.randn(14))
        return share_covered(cp(torch.zeros(200)), torch.randn(200))

    alpha = Fraction(19, 100)
    rejected = [min(1, alpha * reference.p2e(Fraction(r, 15), 14, alpha)) for r in range(1, 16)]
    exact = float(1 - sum(rejected) / 15) if randomized else 1 - 2 / 15
    assert_coverage(trial, exact, exact, trials=500)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ConformalRegressor(0.2, weights="tuned", randomized=False),
        lambda: ConformalRegressor(0.2, weights="tuned"),
        lambda: ConformalRegressor(0.2, weights="tuned", blend=True),
        lambda: COLA(0.2),
    ],
    ids=["weca", "ur-weca", "blend", "cola"],
)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_choosing_among_equally_good_members_does_not_leak(build, masked):
    """Choosing on the rows that calibrate would pick the luckiest of 16 members, and cover about 0.64."""

    def trial():
        y = torch.randn(280) * 0.1
        preds = y + torch.randn(16, 280)
        mask = list(torch.rand(16, 80) < 0.99) if masked else None
        cp = build().calibrate(list(preds[:, :80]), y[:80], mask=mask)
        return share_covered(cp(list(preds[:, 80:])), y[80:])

    assert_coverage(trial, 0.8, 0.83 if not isinstance(build(), COLA) else 0.88, trials=100)


def test_score_ratio():
    def trial():
        cp = ScoreRatio(0.5).calibrate(torch.zeros(400), torch.randn(400))
        return share_covered(cp(torch.zeros(200)), torch.randn(200))

    limit = math.erf(2 * math.sqrt(2 / math.pi) / math.sqrt(2))
    assert_coverage(trial, limit, limit)


@pytest.mark.parametrize("score", [NormalizedResidual(), QuantileResidual()], ids=repr)
def test_scores_with_two_parameters(score):
    def trial():
        scale = torch.rand(260) + 0.1
        y = scale * torch.randn(260)
        first = 0.1 * torch.randn(3, 260) - (scale if isinstance(score, QuantileResidual) else 0)
        preds = torch.stack([first, scale.expand(3, -1)], dim=-1)
        cp = ConformalRegressor(0.2, score=score).calibrate(list(preds[:, :60]), y[:60])
        return share_covered(cp(list(preds[:, 60:])), y[60:])

    assert_coverage(trial, 0.8, 0.805)


@pytest.mark.parametrize("options", [{}, {"merge": "exchangeable"}, {"weights": "tuned", "blend": True}], ids=str)
@pytest.mark.parametrize("score", [LAC(), APS(), APS(randomized=True), RAPS(), SAPS(randomized=True)], ids=repr)
@pytest.mark.slow
def test_label_sets(score, options):
    def trial():
        logits = torch.randn(280, 8)
        y = torch.multinomial(logits.softmax(-1), 1)[:, 0]
        preds = logits + 0.3 * torch.randn(3, 280, 8)
        cp = ConformalClassifier(0.2, score=score, **options).calibrate(list(preds[:, :80]), y[:80])
        return share_covered(cp(list(preds[:, 80:])), y[80:])

    assert_coverage(trial, 0.8, 0.82, trials=100)


def test_count_targets_with_many_ties():
    def trial():
        y = torch.poisson(torch.full((250,), 2.0))
        preds = [torch.full((250,), 2.0), torch.full((250,), 1.0)]
        cp = ConformalRegressor(0.2).calibrate([p[:50] for p in preds], y[:50].long())
        return share_covered(cp([p[50:] for p in preds]), y[50:])

    assert_coverage(trial, 0.8, 0.95)


@pytest.mark.parametrize(("joint", "high"), [(True, 0.84), ("max", 0.83)])
def test_joint_coverage(joint, high):
    def trial():
        y, preds = torch.randn(300, 4), 0.05 * torch.randn(2, 300, 4)
        cp = ConformalRegressor(0.2, joint=joint).calibrate(list(preds[:, :100]), y[:100])
        return Coverage(joint=True)(cp(list(preds[:, 100:])), y[100:])

    assert_coverage(trial, 0.8, high)


def test_the_noisy_stratum_is_covered():
    def trial():
        strata = torch.arange(200) % 4 // 3
        cp = ConformalRegressor(0.2).calibrate(
            list(0.1 * torch.randn(2, 200)), torch.randn(200) * (1 + 9 * strata), strata=strata
        )
        return share_covered(cp(list(0.1 * torch.randn(2, 200)), strata=torch.ones(200)), 10 * torch.randn(200))

    assert_coverage(trial, 0.8, 0.805)


@pytest.mark.parametrize(("stratified", "low", "high"), [(False, 0.8, 1.0), (True, 0.72, 0.74)])
def test_why_folds_are_not_stratified(stratified, low, high):
    """The model gives a class 1 / 100 if it has trained on it, and 0 if not."""

    def trial():
        labels = torch.randint(100, (200,))
        folds = (labels.sort().values if stratified else labels).view(100, 2).T
        known = [(folds[1 - k].bincount(minlength=100) > 0) / 100 for k in range(2)]
        scores = [torch.zeros(100)] * 2, [1 - own[fold] for own, fold in zip(known, folds, strict=True)]
        sets = ConformalRegressor(0.2).calibrate(*scores)([own - 1 for own in known])
        return sets.contains(0.0).float().mean()

    assert_coverage(trial, low, high, trials=60)
