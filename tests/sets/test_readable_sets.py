"""Sets cut to a support, never empty, one-sided, or on the log scale."""

import io
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_p2e import ConformalClassifier, ConformalRegressor, InputWarning, IntervalSet
from torch_p2e.metrics import Coverage
from torch_p2e.scores import APS, LAC, RAPS, ClassificationScore, LogResidual, LowerBound, UpperBound

from .. import methods, reference
from ..tracing import traces

INF = math.inf
seeds = st.integers(0, 10**6)

#: name -> the score, its literal form, and the y at which that equals q. The log's is the ratio, which rises with it.
SCORES = {
    "absolute": (None, *reference.REGRESSION_SCORES["absolute"]),
    "upper": (UpperBound(), lambda o, y: y - o, lambda o, q: (o + q,)),
    "lower": (LowerBound(), lambda o, y: o - y, lambda o, q: (o - q,)),
    "log": (LogResidual(), lambda o, y: max(y / o, o / y) if y > 0 else INF, lambda o, q: (o / q, o * q)),
}


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("method", methods.METHODS)
@settings(max_examples=4)
@given(seed=seeds, members=st.integers(1, 3), support=st.sampled_from([None, (0.25, None), (None, 8), (0.25, 8)]))
@pytest.mark.filterwarnings("ignore:At least")
def test_sets_equal_the_enumeration(device, method, name, seed, members, support):
    """Values are powers of two, so that ratios are exact too."""
    rng, (score, score_of, ends_at) = np.random.default_rng(seed), SCORES[name]
    n, u = int(rng.choice([3, 14, 30])), rng.random(4, dtype=np.float32)
    outputs, y, test = (
        2.0 ** rng.integers(-1, 2, (members, n)),
        2.0 ** rng.integers(-2, 4, n),
        2.0 ** rng.integers(-6, 7, (members, 4)),
    )
    known = [list(map(score_of, own, y)) for own in outputs]
    cp = methods.build(method, 0.2, score, support=support).calibrate(
        list(torch.tensor(outputs).float().to(device)), y.astype("f")
    )
    sets = cp(list(torch.tensor(test).float().to(device)), u)
    low, high = [limit if end is None else end for end, limit in zip(support or (None, None), (-INF, INF), strict=True)]
    low = max(low, 0) if name == "log" else low
    for row, here in enumerate(test.T):

        def keeps(y, here=here, row=row):
            too_few = n == 3 and method in methods.E_METHODS  # the whole space, whatever the calibrator
            scores = [score_of(o, y) for o in here]
            return low <= y <= high and (too_few or methods.keeps(method, known, scores, Fraction(1, 5), u.item(row)))

        edges = {end for o, own in zip(here, known, strict=True) for q in own for end in ends_at(o, q)}
        edges = sorted(edges | {low, high} - {-INF, INF})
        expected = reference.enumerate_set(keeps, edges)
        assert np.array(sets.pieces()[row]) == pytest.approx(np.array(expected), rel=1e-5, abs=1e-5)
        assert sets[row].contains([edges])[0].tolist() == list(map(keeps, edges))
        assert sets.length[row].item() == pytest.approx(sum(b - a for a, b in expected), rel=1e-5, abs=1e-3)
        hull = (expected[0][0], expected[-1][1]) if expected else [min(max(here.mean(), low), high)] * 2
        assert (sets.lower[row].item(), sets.upper[row].item()) == pytest.approx(tuple(hull), rel=1e-5, abs=1e-5)
        assert sets.is_empty[row] == (not expected)


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("noise", [0, 1e-6, 0.3, 20])
def test_log_bounds_hold_every_float_that_is_in_the_set(offset, noise):
    preds = (5 * torch.randn(3000)).exp()
    cp = ConformalRegressor(0.5, score=LogResidual(offset)).calibrate(
        preds[:50], preds[:50] * (noise * torch.rand(50)).exp()
    )
    sets = cp(preds)
    assert not sets.contains(sets.upper.nextafter(torch.tensor(INF))).any()
    assert not sets.contains(sets.lower.nextafter(torch.tensor(-INF))).any()
    assert sets.contains(preds).all()


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"support": (0, None)},
        {"score": UpperBound(), "support": (0, None), "weights": "tuned"},
        {"score": LowerBound()},
        {"score": LogResidual()},
        {"score": LogResidual(1), "repeatable": True},
    ],
    ids=str,
)
@pytest.mark.slow
def test_coverage_of_positive_targets(options, members):
    def draw(rows):
        size = torch.randn(rows).exp()
        return list(size * (0.1 * torch.randn(members, rows)).exp()), size * torch.randn(rows).exp()

    coverage = Coverage()
    for _ in range(100):
        preds, y = draw(400)
        coverage.update(sets := ConformalRegressor(**options).calibrate(*draw(199))(preds), y)
        assert "support" not in options or (sets.lower >= 0).all()
    assert 0.891 < coverage.compute() < 0.91


@traces
def test_many_samples_joined_and_exported_sets_keep_their_support():
    cp = ConformalRegressor(support=(0, 3)).calibrate(list(torch.rand(4, 300)), 3 * torch.rand(300))
    preds, u = list(3 * torch.randn(5000) + 0.1 * torch.randn(4, 5000)), torch.rand(5000)
    torch.export.save(torch.export.export(cp, (preds, u)), file := io.BytesIO())
    sets, exported = cp(preds, u), torch.export.load(file).module()(preds, u)
    torch.testing.assert_close((sets.lower, sets.length), (exported.lower, exported.length))
    free = ConformalRegressor().calibrate(torch.zeros(19), torch.ones(19))(torch.zeros(1))
    assert sets.contains(0.0).any()
    assert IntervalSet.cat([exported[:50], sets[:50], free]).contains(-0.01).tolist() == [False] * 100 + [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": (1, None)}, r"target within support=\(1.0, inf\).* sample 0"),
        ({"score": LogResidual()}, r"strictly between 0.0 and inf.*offset=1"),
        ({"support": (3, 1)}, "low < high"),
        ({"support": (0, math.nan)}, "low < high"),
        ({"support": 0}, "pair"),
        ({"support": (np.zeros(2), None)}, "support's ends"),
        ({"support": (None, -1), "score": LogResidual()}, "overlap"),
    ],
)
def test_a_support_that_does_not_fit_is_rejected(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ConformalRegressor(**options).calibrate(torch.ones(20), torch.arange(20))


def test_predictions_that_have_no_logarithm():
    with pytest.warns(InputWarning, match="1 calibration prediction"):
        ConformalRegressor(score=LogResidual()).calibrate(torch.arange(20), torch.ones(20))


@pytest.mark.parametrize("method", methods.METHODS)
@pytest.mark.parametrize("members", [1, 3])
def test_an_empty_set_gets_the_likeliest_class_and_no_other_changes(method, members):
    logits, test, u = 4 * torch.randn(200, 5), torch.randn(members, 300, 5), torch.rand(300)
    test[0, 0] = torch.nan
    free, filled = (
        methods.build(method, 0.7, LAC(), allow_empty=allow).calibrate([logits] * members, logits.argmax(1))(
            list(test), u
        )
        for allow in (True, False)
    )
    empty = ~free.any(dim=1)
    empty[0] = False
    free[empty, test.softmax(dim=-1).mean(dim=0).argmax(dim=1)[empty]] = True
    assert torch.equal(filled, free)
    assert empty.any() or method in ("log", "sqrt", "linear", "fixed", "exch")


def sure(rows, scale=12):
    logits = torch.randn(rows, 10) + scale * torch.rand(rows, 1).sqrt() * torch.eye(10)[torch.randint(10, (rows,))]
    return logits, torch.multinomial(logits.softmax(dim=1), 1)[:, 0]


@pytest.mark.parametrize("options", [{"allow_empty": False}, {"multilabel": True}], ids=str)
@pytest.mark.slow
def test_coverage_of_label_sets(options):
    def draw(rows):
        logits, labels = sure(rows, 6)
        return (logits, torch.bernoulli(logits.sigmoid())) if "multilabel" in options else (logits, labels)

    coverage = Coverage()
    for _ in range(100):
        logits, labels = draw(400)
        coverage.update(ConformalClassifier(**options).calibrate(*draw(199))(logits), labels)
    assert 0.892 < coverage.compute() < 0.91


@pytest.mark.parametrize("score", [APS, RAPS])
def test_a_ranked_score_without_noise_on_a_model_that_is_nearly_always_right(score):
    logits, labels = sure(1000, 25)
    with pytest.warns(InputWarning, match=rf"are empty.*{score.__name__}\(randomized=True\) gives about [01]\."):
        ConformalClassifier(score=score()).calibrate(logits, labels)
    assert ConformalClassifier(score=score(randomized=True)).calibrate(logits, labels)(logits).sum() < 1200
    ConformalClassifier(score=score()).calibrate(*sure(1000, 3))


def test_a_score_of_ones_own_that_rounds_to_one_value():
    class Own(ClassificationScore):
        def __call__(self, probabilities, noise=1.0):
            return 1 - probabilities

    logits = torch.randn(300, 20)
    labels = torch.multinomial(logits.softmax(dim=1), 1)[:, 0]
    ConformalClassifier(score=Own()).calibrate(4 * logits, labels)
    with pytest.warns(InputWarning, match="hold 20.0 classes.*temperature"):
        ConformalClassifier(score=Own()).calibrate(50 * logits, labels)
