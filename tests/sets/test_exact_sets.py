"""Sets against a literal enumeration. Data are small dyadic numbers, so ties abound and floats are exact."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_p2e import ConformalClassifier, ConformalRegressor
from torch_p2e.baselines import ScoreRatio

from .. import methods, reference

pytestmark = pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
seeds = st.integers(0, 2**32)
alphas = st.sampled_from([Fraction(k, 100) for k in (7, 10, 13, 20, 25, 40)])


def draw_outputs(rng, score, rows, spread):
    center = rng.integers(-spread, spread + 1, rows) / 4
    if score == "absolute":
        return center
    other = 2.0 ** rng.integers(-1, 2, rows) if score == "normalized" else center + rng.integers(-4, 40, rows) / 4
    return np.stack([center, other], axis=-1)


def draw_sizes(rng, method, members):
    sizes = rng.integers(14, 45, members).tolist()
    return [sizes[0]] * members if method in methods.EQUAL_SIZES else sizes


def assert_same_set(sets, row, expected):
    assert np.array(sets.pieces()[row]) == pytest.approx(np.array(expected), abs=1e-4)
    assert sets.is_empty[row] == (not expected)
    assert sets.length[row].item() == pytest.approx(sum(high - low for low, high in expected), abs=2e-4)
    lower, upper = (expected[0][0], expected[-1][1]) if expected else [sets.prediction[row].item()] * 2
    assert lower - 1e-4 <= sets.lower[row] <= lower
    assert upper <= sets.upper[row] <= upper + 1e-4


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("score", methods.REGRESSION_SCORES)
@pytest.mark.parametrize("method", methods.METHODS)
@settings(max_examples=10)
@given(seed=seeds, alpha=alphas, members=st.integers(1, 5), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_regression_sets_equal_the_enumeration(device, method, score, seed, alpha, members, dtype):
    rng = np.random.default_rng(seed)
    score_of, ends_at = reference.REGRESSION_SCORES[score]
    sizes = draw_sizes(rng, method, members)
    outputs = [draw_outputs(rng, score, n, 4) for n in sizes]
    targets = [rng.integers(-20, 21, n) / 4 for n in sizes]
    known = [list(map(score_of, o.tolist(), y.tolist())) for o, y in zip(outputs, targets, strict=True)]
    weights = (rng.integers(0, 4, members) + np.eye(members)[0]).tolist() if method == "eccp" else None

    def tensors(arrays):
        return [torch.tensor(array, dtype=dtype, device=device) for array in arrays]

    options = {"weights": weights} if weights else {}
    cp = methods.build(method, float(alpha), methods.REGRESSION_SCORES[score], **options)
    cp.calibrate(tensors(outputs), tensors(targets))
    test = [draw_outputs(rng, score, 3, int(rng.choice([4, 40]))) for _ in sizes]
    u = [1 - 2**-10, *rng.random(2, dtype=np.float32).tolist()]
    sets = cp(tensors(test), u=torch.tensor(u, device=device))
    for row in range(3):
        here = [member[row].tolist() for member in test]

        def keeps(y, here=here, row=row):
            return methods.keeps(method, known, [score_of(o, y) for o in here], alpha, u[row], weights)

        edges = sorted({end for o, scores in zip(here, known, strict=True) for q in scores for end in ends_at(o, q)})
        assert_same_set(sets, row, reference.enumerate_set(keeps, edges))
        assert sets[row].contains(*tensors([[edges]]))[0].tolist() == list(map(keeps, edges))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("score", methods.CLASS_SCORES)
@pytest.mark.parametrize("method", methods.METHODS)
@settings(max_examples=5)
@given(seed=seeds, alpha=alphas, members=st.integers(1, 4))
def test_label_sets_equal_the_enumeration(device, method, score, seed, alpha, members):
    rng = np.random.default_rng(seed)
    sizes = draw_sizes(rng, method, members)
    exact = method in methods.E_METHODS  # the baselines take logits, whose softmax has no exact ties

    def draw(rows):
        return rng.multinomial(16, rng.dirichlet(np.ones(5), rows)) / 16 if exact else rng.dirichlet(np.ones(5), rows)

    def tensors(arrays):
        return [torch.tensor(a.astype("float32") if exact else np.log(a), device=device) for a in arrays]

    outputs, test = [draw(n) for n in sizes], [draw(6) for _ in sizes]
    # The last class's APS score is 1 only up to rounding, so without exact inputs it is left out of calibration.
    labels = [np.take_along_axis(np.argsort(-o), rng.integers(0, 4, (len(o), 1)), 1)[:, 0] for o in outputs]
    known = [
        [reference.class_score(score, *pair) for pair in zip(o.tolist(), y.tolist(), strict=True)]
        for o, y in zip(outputs, labels, strict=True)
    ]
    cp = methods.build(
        method, float(alpha), methods.CLASS_SCORES[score], **({"inputs": "probabilities"} if exact else {})
    )
    u = rng.random(6, dtype=np.float32)
    expected = [
        [
            methods.keeps(
                method, known, [reference.class_score(score, m[i].tolist(), c) for m in test], alpha, u.item(i)
            )
            for c in range(5)
        ]
        for i in range(6)
    ]
    assert cp.calibrate(tensors(outputs), labels)(tensors(test), u=u).tolist() == expected


@pytest.mark.parametrize(
    ("predictions", "u", "expected"),
    [
        ((0, 3), 1, [(-10, 13)]),
        ((0, 3), 0.7, [(-10, 13)]),
        ((0, 3), 0.3, [(-7, 10)]),
        ((0, 30), 1, [(-10, 10), (20, 40)]),
        ((0, 30), 0.3, []),
        ((0, 20), 0.3, [(10, 10)]),
    ],
)
def test_two_member_sets(predictions, u, expected):
    cp = ConformalRegressor(0.1).calibrate([torch.zeros(10)] * 2, torch.arange(1.0, 11))
    assert_same_set(cp([torch.tensor([float(p)]) for p in predictions], u=u), 0, expected)


@settings(max_examples=150)
@given(seed=seeds, n=st.integers(1, 300), thousandths=st.integers(1, 999))
def test_one_member_is_split_conformal(seed, n, thousandths):
    scores = np.random.default_rng(seed).integers(0, 1024, n) / 1024
    radius = reference.split_quantile(scores.tolist(), Fraction(thousandths, 1000))
    cp = ConformalRegressor(thousandths / 1000).calibrate(np.zeros(n), scores)
    assert_same_set(cp(np.zeros(1)), 0, [(-radius, radius)])
    clf = ConformalClassifier(thousandths / 1000, inputs="probabilities").calibrate(scores, np.zeros(n))
    candidates = np.arange(1024) / 1024
    assert clf(candidates)[:, 0].tolist() == (candidates <= radius).tolist()


@pytest.mark.parametrize("members", [3, 7, 10])
def test_members_that_all_sit_at_the_threshold_reject(members):
    cp = ConformalRegressor(0.1, randomized=False).calibrate([torch.zeros(19)] * members, torch.arange(1.0, 20))
    preds = [torch.zeros(1)] * members
    assert_same_set(cp(preds), 0, [(-18, 18)])
    assert cp.merged_e_values(preds, 100.0) == 10


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("score", methods.REGRESSION_SCORES)
@pytest.mark.parametrize("method", ["eccp", "fixed", "aon", "random-vote"])
@settings(max_examples=6)
@given(seed=seeds, members=st.integers(2, 24), rows=st.sampled_from([500, 20_000]))
def test_many_samples_at_once_equal_a_few_at_a_time(device, method, score, seed, members, rows):
    """Large batches take the quorum shortcut and are cut into chunks."""
    rng = np.random.default_rng(seed)

    def draw(count, spread):
        return [torch.tensor(draw_outputs(rng, score, count, spread), device=device).float() for _ in range(members)]

    sizes = rng.integers(100, 103, members) if method == "eccp" else [int(rng.choice([24, 100]))] * members
    cp = methods.build(method, 0.2, methods.REGRESSION_SCORES[score])
    cp.calibrate(
        [draw(n, 4)[0] for n in sizes],
        [torch.tensor(rng.integers(-200, 201, n) / 32).float() for n in sizes],
        strata=[torch.zeros(n) for n in sizes] if seed % 2 else None,
    )
    preds, u, strata = draw(rows, 20), torch.rand(rows), torch.arange(rows) % 9 // 8
    preds[0][5], preds[1][6] = torch.nan, -torch.inf

    def sets_of(part):
        return cp([p[part] for p in preds], u=u[part], strata=strata[part] if seed % 2 else None)

    whole = sets_of(slice(None))
    for start in (0, 250, rows - 250):
        part = slice(start, start + 250)
        for name in ("lower", "upper", "is_empty", "length"):
            torch.testing.assert_close(getattr(whole, name)[part], getattr(sets_of(part), name), equal_nan=True)


@given(seed=seeds, n=st.integers(1, 60), alpha=alphas)
def test_score_ratio_follows_its_e_value(seed, n, alpha):
    scores = np.random.default_rng(seed).integers(1, 9, n).tolist()
    sets = ScoreRatio(float(alpha)).calibrate(torch.zeros(n), torch.tensor(scores))(torch.zeros(1))
    candidates = range(300)
    expected = [Fraction((n + 1) * y, sum(scores) + y) < 1 / alpha for y in candidates]
    assert sets.contains(torch.tensor([candidates]))[0].tolist() == expected
    assert (sets.length == math.inf) == (alpha * (n + 1) <= 1)
