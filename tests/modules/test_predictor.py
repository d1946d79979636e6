"""Values, draws of U, levels, several outputs and strata."""

import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_p2e import ConformalClassifier, ConformalRegressor, UninformativeWarning
from torch_p2e.scores import APS, LAC, RAPS, SAPS

from .. import methods, reference


@pytest.mark.usefixtures("float64")
@given(st.lists(st.integers(10, 60), min_size=1, max_size=4), st.sampled_from(list(reference.CALIBRATORS)))
def test_values_follow_the_definitions(device, sizes, calibrator):
    alpha, weights = Fraction(1, 10), list(range(1, len(sizes) + 1))
    scores = [torch.randint(20, (n,), device=device).double() for n in sizes]
    cp = ConformalRegressor(0.1, calibrator=calibrator, weights=weights).calibrate([s * 0 for s in scores], scores)
    preds, y = [s[:1] * 0 for s in scores], torch.arange(22.0, device=device)[None]
    p = [[reference.p_value(s.tolist(), candidate) for s in scores] for candidate in range(22)]
    e = [[float(reference.CALIBRATORS[calibrator](*pair, alpha)) for pair in zip(row, sizes, strict=True)] for row in p]
    e, shares = torch.tensor([e], dtype=torch.float64), torch.tensor(weights).double() / sum(weights)
    assert cp.p_values(preds, y).tolist() == [[list(map(float, row)) for row in p]]
    torch.testing.assert_close(cp.e_values(preds, y).cpu(), e)
    torch.testing.assert_close(cp.log_e_values(preds, y).exp().cpu(), e)
    torch.testing.assert_close(cp.merged_e_values(preds, y).cpu(), e @ shares)
    torch.testing.assert_close(cp.member_weights.cpu(), shares)


def test_the_exchangeable_statistic_decides_the_set():
    cp = ConformalRegressor(0.2, merge="exchangeable", randomized=False).calibrate(
        list(torch.randn(4, 30)), torch.randn(30)
    )
    preds, y = list(torch.randn(4, 50)), 3 * torch.randn(50, 40)
    assert torch.equal(cp.merged_e_values(preds, y) < 5, cp(preds).contains(y))


def test_shapes_and_nan():
    cp = ConformalRegressor().calibrate(torch.zeros(30), torch.randn(30))
    mu = torch.tensor([0.0, math.nan])
    shapes = [cp.p_values(p, torch.zeros(s)).shape for p in (mu, [mu]) for s in ((2,), (2, 5))]
    assert shapes == [(2,), (2, 5), (2, 1), (2, 5, 1)]
    for values in (cp.p_values, cp.e_values, cp.log_e_values, cp.merged_e_values):
        assert values(mu, 0.0).isnan().tolist() == [False, True]


def test_u_comes_from_a_stream_that_goes_on():
    cp = ConformalRegressor().calibrate([torch.zeros(10)] * 2, torch.arange(1.0, 11))
    apart = [torch.zeros(1), torch.tensor([30.0])]

    def empties(**options):
        return [cp(apart, **options).is_empty.item() for _ in range(200)]

    torch.manual_seed(1)
    first = empties()
    assert 80 < sum(first) < 130
    assert empties(generator=torch.Generator().manual_seed(1)) == first


@pytest.mark.parametrize("method", methods.METHODS)
def test_with_alpha_equals_calibrating_there(method):
    preds, y = list(torch.randn(3, 50)), torch.randn(50)
    cp = methods.build(method, 0.1).calibrate(preds, y)
    before = cp(preds, u=0.5).pieces()
    assert (
        cp.with_alpha(0.3)(preds, u=0.5).pieces()
        == methods.build(method, 0.3).calibrate(preds, y)(preds, u=0.5).pieces()
    )
    assert (cp.alpha, cp(preds, u=0.5).pieces()) == (0.1, before)


@pytest.mark.parametrize("name", ["aps", "raps", "saps"])
def test_randomized_class_scores(name):
    score = {"aps": APS, "raps": lambda **k: RAPS(0.125, 2, **k), "saps": lambda **k: SAPS(0.25, **k)}[name]
    p = torch.randn(6).softmax(-1)
    expected = [reference.class_score(name, p.tolist(), label, 0.3) for label in range(6)]
    assert score(randomized=True)(p, torch.tensor([0.3])).tolist() == pytest.approx(expected, abs=1e-6)


def random_problem(score, shape, members, device):
    tail = (4,) if score == "lac" else () if score == "absolute" else (2,)
    preds = torch.randn(members, *shape, *tail, device=device)
    if score == "normalized":
        preds[..., 1].exp_()
    return preds, torch.randint(4, shape, device=device) if score == "lac" else torch.randn(shape, device=device)


def summary(sets):
    return sets if isinstance(sets, torch.Tensor) else torch.stack([sets.lower, sets.upper, sets.length], -1)


SCORES = methods.REGRESSION_SCORES | {"lac": LAC()}


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("method", methods.METHODS)
@pytest.mark.parametrize("members", [1, 3])
def test_each_output_of_each_stratum_is_a_problem_of_its_own(device, method, score, members):
    preds, y = random_problem(score, (90, 2, 3), members, device)
    strata, u = torch.tensor([-5, 7, 7], device=device).repeat(30), torch.rand(90, device=device)
    cp = methods.build(method, 0.2, SCORES[score]).calibrate(list(preds), y, strata=strata)
    test, truth = random_problem(score, (90, 2, 3), members, device)
    sets, p = cp(list(test), u=u, strata=strata), cp.p_values(list(test), truth, strata=strata)
    for rows in (strata == -5, strata == 7):
        one = methods.build(method, 0.2, SCORES[score]).calibrate(list(preds[:, rows, 1, 0]), y[rows, 1, 0])
        alone = one(list(test[:, rows, 1, 0]), u=u[rows])
        torch.testing.assert_close(summary(sets)[rows, 1, 0], summary(alone))
        assert torch.equal(p[rows, 1, 0], one.p_values(list(test[:, rows, 1, 0]), truth[rows, 1, 0]))
        if score != "lac":
            assert torch.equal(sets.contains(truth)[rows, 1, 0], alone.contains(truth[rows, 1, 0]))


@pytest.mark.parametrize("method", ["fixed", "eccp", "ur-exch", "sqrt", "random-vote"])
@pytest.mark.parametrize("members", [1, 2])
def test_small_and_unseen_strata_get_the_whole_line(method, members):
    strata = torch.tensor([0] * 300 + [4] * 3)
    with pytest.warns(UninformativeWarning, match="stratum 4.* has 3"):
        cp = methods.build(method, 0.2).calibrate([torch.zeros(303)] * members, torch.randn(303), strata=strata)
    sets = cp([torch.zeros(5)] * members, u=0.5, strata=[0, 4, -1, 2, 9])
    assert (sets.length == math.inf).tolist() == (sets.lower == -math.inf).tolist() == [False] + [True] * 4
    assert sets.contains(1e9).tolist() == [False] + [True] * 4


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("stratified", [False, True])
def test_class_conditional_sets_calibrate_each_class_alone(members, stratified):
    logits, labels, strata = torch.randn(members, 200, 4), torch.randint(3, (200,)), torch.arange(200) % 2 * stratified
    clf = ConformalClassifier(0.2, class_conditional=True)
    with pytest.warns(UninformativeWarning, match="class 3.* has 0"):
        clf.calibrate(list(logits), labels, strata=strata if stratified else None)
    test, u, options = (
        list(torch.randn(members, 50, 4)),
        torch.rand(50),
        {"strata": torch.zeros(50)} if stratified else {},
    )
    sets = clf(test, u=u, **options)
    assert sets[:, 3].all()
    for label in range(3):
        rows, y = (labels == label) & (strata == 0), torch.full((50,), label)
        alone = ConformalClassifier(0.2).calibrate(list(logits[:, rows]), labels[rows])
        assert torch.equal(sets[:, label], alone(test, u=u)[:, label])
        assert torch.equal(clf.e_values(test, y, **options), alone.e_values(test, y))


def test_large_label_batches_equal_small_ones():
    clf = ConformalClassifier(class_conditional=True).calibrate(
        list(torch.randn(2, 4000, 100)), torch.arange(4000) % 100
    )
    logits, u = torch.randn(2, 3000, 100), torch.rand(3000)
    assert torch.equal(clf(list(logits), u=u)[-50:], clf(list(logits[:, -50:]), u=u[-50:]))


def test_joint_levels():
    y = torch.arange(1.0, 40)[:, None] * torch.tensor([1.0, 10.0])
    upper = [ConformalRegressor(joint=j).calibrate(y * 0, y)(y[:1] * 0).upper[0].tolist() for j in (False, True, "max")]
    assert upper == [pytest.approx(bounds) for bounds in ([36, 360], [38, 380], [360, 360])]
