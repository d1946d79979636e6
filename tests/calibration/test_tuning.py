import itertools
import math
from fractions import Fraction

import pytest
import torch

from torch_p2e import ConformalClassifier, ConformalRegressor, UninformativeWarning
from torch_p2e.baselines import COLA
from torch_p2e.scores import NormalizedResidual, QuantileResidual

from .. import methods, reference


def inference_rows(build, n, members, **options):
    """Which rows each member calibrates on: with predictions of 0, a row's score is its number."""
    cp = build().calibrate([torch.zeros(n)] * members, torch.arange(float(n)), **options)
    return [scores[:, 0].long().tolist() for scores in cp.scores.split(cp.calibration_sizes)]


def weca(**options):
    return ConformalRegressor(0.2, weights="tuned", **options)


def test_all_members_share_one_split_and_blends_respect_every_mask():
    mask = [torch.arange(200) % 5 != k for k in range(3)]
    shared = inference_rows(lambda: weca(tune_fraction=0.3), 200, 3)
    assert shared == [shared[0]] * 3
    assert len(shared[0]) == 140
    masked = inference_rows(lambda: weca(tune_fraction=0.3, blend=True), 200, 3, mask=mask)
    assert masked[:3] == [[row for row in shared[0] if row % 5 != k] for k in range(3)]
    assert masked[3] == [row for row in shared[0] if row % 5 > 2]


@pytest.mark.parametrize("build", [weca, lambda: weca(blend=True), lambda: COLA(0.2)])
def test_inference_samples_have_no_say_in_the_choice(build):
    rows = inference_rows(build, 120, 5)[0]
    for _ in range(5):
        preds, y = torch.randn(5, 120), torch.randn(120)
        first = build().calibrate(list(preds), y)
        preds[:, rows], y[rows] = 9 * torch.randn(5, len(rows)), torch.randn(len(rows))
        second = build().calibrate(list(preds), y)
        assert torch.equal(first.member_weights, second.member_weights)
        assert isinstance(first, COLA) or torch.equal(first.blends, second.blends)


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("blend", [False, True])
def test_tuned_sets_are_the_mean_rule_on_the_inference_samples(randomized, blend):
    rows, y = inference_rows(weca, 100, 3)[0], torch.randn(100).double()
    preds, test = y + torch.randn(3, 100), torch.randn(3, 1).double()
    cp = weca(randomized=randomized, blend=blend).calibrate(list(preds), y)
    preds, centers = torch.cat([preds, cp.blends @ preds]), torch.cat([test, cp.blends @ test])[:, 0].tolist()
    known, weights = (preds - y)[:, rows].abs().tolist(), cp.member_weights.tolist()
    candidates, method = torch.linspace(-5, 5, 101).tolist(), "eccp" if randomized else "fixed"
    expected = [
        methods.keeps(method, known, [abs(c - m) for m in centers], Fraction(1, 5), 0.6, weights) for c in candidates
    ]
    assert cp(list(test), u=0.6).contains([candidates])[0].tolist() == expected


@pytest.mark.parametrize("seed", range(4))
def test_cola_equals_a_literal_search(seed):
    torch.manual_seed(seed)
    later = inference_rows(lambda: COLA(0.3), 120, 3)[0]
    first = sorted(set(range(120)) - set(later))
    y = torch.randn(120).double()
    preds = y + torch.randn(3, 120) + torch.tensor([[-1.5], [1.5], [0.0]]) * (seed % 2)
    cp = COLA(0.3).calibrate(list(preds), y)

    def lengths(parts, rows):
        scores = (preds - y)[:, rows].abs().tolist()
        q = y.new_tensor([[reference.split_quantile(s, Fraction(a, 30))] for s, a in zip(scores, parts, strict=True)])
        return ((preds + q).amin(0) - (preds - q).amax(0)).clamp(min=0)

    best = min(lengths(a, first)[first].mean() for a in itertools.product(range(10), repeat=3) if sum(a) <= 9)
    chosen = (9 * cp.member_weights).round().long().tolist()
    assert lengths(chosen, first)[first].mean() == pytest.approx(best.item(), rel=1e-5)
    torch.testing.assert_close(cp(list(preds)).length, lengths(chosen, later))


@pytest.mark.parametrize("calibrator", ["p2e", "aon", "sqrt"])
@pytest.mark.parametrize("randomized", [False, True])
def test_the_best_member_is_found(calibrator, randomized):
    y = torch.randn(400, 2)
    preds = [y + noise * torch.randn(400, 2) for noise in (3, 0.2, 1)]
    assert weca(calibrator=calibrator, randomized=randomized).calibrate(preds, y).member_weights[1] > 0.6


@pytest.mark.parametrize("score", [None, NormalizedResidual(), QuantileResidual()], ids=repr)
def test_a_blend_wins_where_errors_average_out(score):
    y = 5 * torch.randn(1200)
    preds = y + torch.randn(6, 1200)
    if score is not None:
        preds = torch.stack([preds, preds + 0.1 if isinstance(score, QuantileResidual) else preds * 0 + 1], -1)
    plain, blended = (weca(score=score, blend=blend).calibrate(list(preds), y) for blend in (False, True))
    assert blended.member_weights[6:].sum() > 0.9
    assert (blended(list(preds)).length.mean() / plain(list(preds)).length.mean()).item() == pytest.approx(
        1 / math.sqrt(6), rel=0.2
    )


def test_class_blends_are_probabilities():
    labels = torch.randint(5, (600,))
    logits = 2 * torch.nn.functional.one_hot(labels) + 2 * torch.randn(4, 600, 5)
    clf = ConformalClassifier(weights="tuned", blend=True).calibrate(list(logits), labels)
    assert clf.blends.sum(dim=1).tolist() == pytest.approx([1, 1])
    assert clf.member_weights[4:].sum() > 0.9


@pytest.mark.parametrize(("build", "weights"), [(weca, [0.5, 0.5]), (lambda: COLA(0.2), [1, 0])])
def test_too_few_samples_fall_back_with_a_warning(build, weights):
    with pytest.warns(UninformativeWarning, match="too few samples"):
        cp = build().calibrate(list(torch.randn(2, 7)), torch.randn(7))
    assert (cp.member_weights.tolist(), cp.calibration_sizes) == (weights, [7, 7])


def pool(rows, noises, *shape):
    y = torch.randn(rows, *shape)
    return [y + noise * torch.randn_like(y) - 0.5 * y for noise in noises], y


@pytest.mark.parametrize("options", [{}, {"blend": True}, {"blend": True, "pool_outputs": True}], ids=str)
def test_given_tuning_samples_alone_choose_and_all_others_calibrate(options):
    pooled = "pool_outputs" in options
    tuning, results = pool(200, (2, 0.1, 2), *[3] * pooled), []
    for noises in ((2, 0.1, 2), (0.1, 2, 2)):
        cp = ConformalRegressor(weights="tuned", **options)
        cp.calibrate(*pool(60, noises, *[5] * pooled), strata=torch.arange(60) % 2, tuning=tuning)
        results.append((cp.member_weights.tolist(), cp.blends.tolist()))
        assert set(cp.calibration_sizes) == {60}
    assert results[0] == results[1]
    assert cp.member_weights[[1, -1] if options else 1].sum() > 0.9


def test_the_blend_is_pulled_toward_the_mean():
    distances = torch.zeros(2)
    for _ in range(20):
        y, shared = torch.randn(2, 200), torch.randn(2, 200)
        first, second = (
            [*(own + error + 0.2 * torch.randn(5, 200))] for own, error in zip(y, 0.3 * shared, strict=True)
        )
        for k, tuning in enumerate([None, ([p[:100] for p in second], y[1, :100])]):
            blend = ConformalRegressor(weights="tuned", blend=True).calibrate(first, y[0], tuning=tuning).blends[1]
            distances[k] += (blend - 0.2).norm()
    assert distances[1] < 0.7 * distances[0]


def test_coverage_with_tuning_samples():
    hits = 0.0
    for _ in range(100):
        cp = ConformalRegressor(weights="tuned", blend=True).calibrate(*pool(99, (1, 1, 2)), tuning=pool(40, (1, 1, 2)))
        preds, y = pool(300, (1, 1, 2))
        hits += cp(preds).contains(y).float().mean() / 100
    assert 0.888 < hits < 0.912


def test_bad_tuning_samples_are_rejected():
    preds, y = pool(80, (1, 1))
    for tuning, message in (
        (([p[20:50] for p in preds], y[20:50]), "30 of them"),
        ((preds[:1], y), "2 member"),
        (y, "pair"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            ConformalRegressor(weights="tuned").calibrate(preds, y, tuning=tuning)
    with pytest.raises(ValueError, match="weights='tuned'"):
        ConformalRegressor().calibrate(preds, y, tuning=pool(80, (1, 1)))
    counts = [torch.randint(3, (3, 80)).float() for _ in range(2)]
    ConformalRegressor(weights="tuned").calibrate(
        [*counts[0][:2]], counts[0][2], tuning=([*counts[1][:2]], counts[1][2])
    )
