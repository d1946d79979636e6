"""Class axes, several labels per row, and positions that share one calibration."""

import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torch_p2e import (
    ConformalClassifier,
    ConformalEnsemble,
    ConformalRegressor,
    InputWarning,
    UninformativeWarning,
)
from torch_p2e._core.calibration import pooling
from torch_p2e.baselines import ScoreRatio
from torch_p2e.metrics import Coverage
from torch_p2e.scores import APS

from .. import methods
from ..calibration.test_state import through_a_file


def pixels(rows, *shape, classes=4):
    logits = 2 * torch.randn(rows, classes, *shape)
    return logits, (logits + torch.randn_like(logits)).argmax(dim=1)


@pytest.mark.parametrize("class_dim", [1, -3])
@pytest.mark.parametrize("options", [{}, {"pool_outputs": True}, {"joint": "max"}, {"weights": "tuned"}], ids=str)
def test_a_class_axis_is_the_same_as_moving_it_last(class_dim, options):
    (logits, labels), u = pixels(80, 4, 4), torch.rand(80)
    first, last = [logits, logits / 2], [logits.movedim(1, -1), logits.movedim(1, -1) / 2]
    sets = ConformalClassifier(class_dim=class_dim, **options).calibrate(first, labels)(first, u)
    assert sets.shape == (80, 4, 4, 4)
    assert torch.equal(sets, ConformalClassifier(**options).calibrate(last, labels)(last, u))


def test_a_class_axis_in_doubt():
    logits, labels = pixels(40, 4, 4)
    for options, preds in (({}, logits), ({}, torch.randn_like(logits)), ({"class_dim": -1}, logits)):
        with pytest.warns(InputWarning, match="class_dim=3 or class_dim=1"):
            ConformalClassifier(**options).calibrate(preds, labels)
    with pytest.warns(InputWarning, match="class_dim=3 or class_dim=1"):
        ConformalEnsemble(nn.Identity(), ConformalClassifier(pool_outputs=True)).calibrate([(logits, labels)])
    ConformalClassifier(class_dim=-1).calibrate(torch.randn_like(logits), labels)
    with pytest.raises(ValueError, match="class_dim=1"):
        ConformalClassifier().calibrate(*pixels(40, 5, 6))
    with pytest.raises(ValueError, match="class_dim=4"):
        ConformalClassifier(class_dim=4).calibrate(logits, labels)


@pytest.mark.parametrize("inputs", ["logits", "probabilities"])
@pytest.mark.parametrize("shape", [(2,), (3,), (2, 3)])
def test_each_of_several_labels_is_a_two_class_output(inputs, shape):
    z = 2 * torch.randn(70, *shape)
    labels, preds = torch.bernoulli(z.sigmoid()), z if inputs == "logits" else z.sigmoid()
    sets = ConformalClassifier(0.2, inputs=inputs, multilabel=True).calibrate(preds, labels)(preds)
    assert sets.shape == (70, *shape, 2)
    for own, p, y in zip(sets.flatten(1, -2).unbind(1), preds.flatten(1).T, labels.flatten(1).T, strict=True):
        assert torch.equal(own, ConformalClassifier(0.2, inputs=inputs).calibrate(p, y)(p))
    with pytest.raises(ValueError, match="multilabel=True"):
        ConformalClassifier(inputs=inputs).calibrate(preds, labels)


@pytest.mark.parametrize("options", [{}, {"multilabel": True}], ids=str)
def test_one_column_of_probabilities_given_as_logits(options):
    with pytest.warns(InputWarning, match="inputs='probabilities'"):
        ConformalClassifier(**options).calibrate(torch.rand(30, 1), torch.ones(30))


@pytest.mark.parametrize("method", [name for name in methods.METHODS if name not in ("log", "sqrt")])
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), members=st.integers(1, 2), stratified=st.booleans())
@pytest.mark.filterwarnings("ignore:At least")
def test_pooled_sets_follow_the_weighted_p_value(method, seed, members, stratified):
    """A row's known positions share a weight of 1, and the p-value is rounded up to the next rank."""
    torch.manual_seed(seed)
    n, alpha, candidates = 400, Fraction(1, 5), torch.arange(12.0)
    fine, strata = pooling.resolution_for(n), torch.arange(n) % 30 == 0
    y = torch.randint(10, (members, n, 7)).float().masked_fill(torch.arange(7) > torch.randint(7, (n, 1)), torch.nan)
    cp = methods.build(method, 0.2, nan_policy="omit", pool_outputs=True)
    cp.calibrate([torch.zeros(n, 7)] * members, list(y), strata=strata if stratified else None)
    cp.load_state_dict(through_a_file(cp.state_dict()))
    preds, options = [torch.zeros(1, 12)] * members, {"strata": [1]} if stratified else {}
    rows = [[[v for v in row if v == v] for row in (own[strata] if stratified else own).tolist()] for own in y]
    total = fine * (len(rows[0]) + 1)

    def rank(own, s):
        return fine + math.ceil(fine * sum(Fraction(sum(v >= s for v in row), len(row)) for row in own))

    ranks = [[rank(own, s) for own in rows] for s in candidates.tolist()]
    assert (cp.p_values(preds, candidates[None], **options)[0] * total).round().tolist() == ranks
    # Among the scores 1..total - 1, the one of rank r is total - r + 1.
    expected = [
        methods.keeps(method, [range(1, total)] * members, [total - r + 1 for r in own], alpha, 0.75) for own in ranks
    ]
    assert cp(preds, 0.75, **options).contains(candidates[None])[0].tolist() == expected


def sequences(rows, members, dependence, longest=12):
    """Long rows are harder, and a row's positions share most of their error."""
    length = torch.randint(1, longest + 1, (rows, 1))
    error = dependence**0.5 * torch.randn(rows, 1) + (1 - dependence) ** 0.5 * torch.randn(rows, longest)
    y = (error * length.sqrt()).masked_fill(torch.arange(longest) >= length, torch.nan)
    return list(0.2 * torch.randn(members, rows, longest)), y


@pytest.mark.parametrize(
    ("options", "members", "rows", "dependence", "budget", "high"),
    [
        ({}, 1, 15, 1.0, None, 0.96),
        ({}, 1, 60, 0.0, None, 0.925),
        ({}, 3, 60, 0.95, None, 0.925),
        ({}, 1, 60, 0.95, 128, 0.925),
        ({"weights": "tuned", "blend": True}, 2, 120, 0.95, None, 0.93),
        ({"joint": "max"}, 2, 60, 0.5, None, 0.92),
    ],
    ids=str,
)
@pytest.mark.slow
def test_pooled_coverage_with_dependent_positions(options, members, rows, dependence, budget, high, monkeypatch):
    monkeypatch.setattr(pooling, "MOST_POSITIONS", budget or pooling.MOST_POSITIONS)
    coverage = Coverage(joint=True) if "joint" in options else Coverage(per_row=True)
    for _ in range(200):
        cp = ConformalRegressor(nan_policy="omit", pool_outputs=True, **options)
        preds, y = sequences(100, members, dependence)
        coverage.update(cp.calibrate(*sequences(rows, members, dependence))(preds), y)
    assert 0.892 < coverage.compute() < high


def test_treating_dependent_positions_as_samples_would_cover_too_little():
    coverage = Coverage()
    for _ in range(300):
        cp = ConformalRegressor().calibrate(torch.zeros(600), torch.randn(12).repeat(50))
        coverage.update(cp(torch.zeros(100)), torch.randn(100))
    assert coverage.compute() < 0.87


@pytest.mark.slow
def test_pooled_coverage_of_each_class(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_POSITIONS", 512)

    def draw(rows):
        """Class 2 has one pixel of 40, in half of the images, and the model underrates it."""
        labels = torch.randint(2, (rows, 40))
        labels[::2, 0] = 2
        logits = 2 * nn.functional.one_hot(labels, 3) + torch.randn(rows, 1, 3) + torch.randn(rows, 40, 3) / 2
        return logits - torch.tensor([0, 0, 2]), labels

    by_class = [Coverage(per_row=True) for _ in range(3)]
    for _ in range(150):
        clf = ConformalClassifier(pool_outputs=True, class_conditional=True).calibrate(*draw(100))
        logits, labels = draw(100)
        for label, coverage in enumerate(by_class):
            coverage.update(clf(logits), labels.masked_fill(labels != label, -100))
    assert all(0.892 < coverage.compute() < 0.925 for coverage in by_class)


@pytest.mark.parametrize("options", [{}, {"joint": "max"}], ids=str)
@pytest.mark.parametrize("labels", [True, False])
def test_batches_of_different_lengths_equal_one_padded_batch(options, labels):
    batches = [pixels(12, length) if labels else torch.randn(2, 12, length).unbind() for length in (3, 9, 1, 5)]
    preds, target = (
        torch.cat([nn.functional.pad(part, (0, 9 - part.shape[-1]), value=value) for part in parts])
        for parts, value in zip(zip(*batches, strict=True), (torch.nan, -100 if labels else torch.nan), strict=True)
    )

    def module(pool_outputs=True):
        kind, own = (ConformalClassifier, {"class_dim": 1}) if labels else (ConformalRegressor, {})
        return kind(pool_outputs=pool_outputs, **own, **options)

    ensemble = ConformalEnsemble([nn.Identity(), nn.Tanh()], module()).calibrate(batches)
    torch.testing.assert_close(ensemble.conformal.scores, module().calibrate([preds, preds.tanh()], target).scores)
    assert ensemble.conformal.calibration_sizes == [48, 48]
    assert ensemble(preds[12:14, ..., :1]).shape[:2] == (2, 1)
    with pytest.raises(ValueError, match="pool_outputs=True"):
        ConformalEnsemble(nn.Identity(), module(pool_outputs=False)).calibrate(batches)


def test_what_a_pooled_calibration_holds_is_bounded(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_POSITIONS", 4096)
    clf, held = ConformalClassifier(class_dim=1, pool_outputs=True), []
    clf.calibrate = lambda preds, target, **_: held.append(preds[0].numel()) or type(clf).calibrate(clf, preds, target)
    for side in (30, 120):
        ensemble = ConformalEnsemble(nn.Identity(), clf).calibrate(pixels(8, side, side) for _ in range(8))
        logits, labels = pixels(4, 50, 60)
        assert 0.895 < Coverage()(ensemble(logits), labels) < 0.93
        assert clf.scores.shape == (4096, 1)
    assert held == [4 * 4096] * 2


def test_a_fault_is_rejected_even_in_a_position_that_would_not_be_sampled(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_POSITIONS", 32)
    logits, labels = pixels(20, 200, 200)
    labels[13, 7, 7] = 9
    clf = ConformalClassifier(class_dim=1, pool_outputs=True)
    for calibrate in (clf.calibrate, lambda *batch: ConformalEnsemble(nn.Identity(), clf).calibrate([batch])):
        with pytest.raises(ValueError, match=r"first is sample 13\. They hold 9"):
            calibrate(logits, labels)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ConformalRegressor(pool_outputs=True, joint=True),
        lambda: ConformalRegressor(pool_outputs=True, joint="max", weights="tuned", blend=True),
        lambda: ConformalClassifier(pool_outputs=True, joint="max", score=APS(randomized=True)),
        lambda: ScoreRatio(pool_outputs=True),
    ],
)
def test_what_pooling_cannot_guarantee_is_rejected(build):
    with pytest.raises(ValueError, match="pool_outputs=True not to be combined"):
        build()


def test_few_samples_are_too_few_however_many_positions_they_have():
    with pytest.warns(UninformativeWarning, match="has 8.*A sample counts once"):
        cp = ConformalRegressor(pool_outputs=True).calibrate(torch.zeros(8, 500), torch.randn(8, 500))
    assert cp(torch.zeros(1, 3)).length.isinf().all()
