"""Inputs that users bring to the modules."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from torch_p2e import (
    ConformalClassifier,
    ConformalRegressor,
    InputWarning,
    IntervalSet,
    UninformativeWarning,
)
from torch_p2e.baselines import CrossPValue, ScoreRatio
from torch_p2e.scores import LAC, AbsoluteResidual, NormalizedResidual, QuantileResidual, RegressionScore

Y = torch.arange(1.0, 20)
ZERO = torch.zeros(19)


def radius(cp):
    return cp(torch.zeros(1)).upper.item()


def test_nine_samples_give_the_largest_score_and_eight_the_whole_line():
    assert radius(ConformalRegressor(0.1).calibrate(ZERO[:9], Y[:9])) == pytest.approx(9)
    for options in ({}, {"randomized": True, "calibrator": "sqrt"}):
        with pytest.warns(UninformativeWarning, match="At least 9 samples"):
            cp = ConformalRegressor(0.1, **options).calibrate(ZERO[:8], Y[:8])
        sets = cp(torch.zeros(1), u=0.01)
        assert (sets.pieces(), sets.length.item(), sets.contains(1e30).item()) == (
            [[(-math.inf, math.inf)]],
            math.inf,
            True,
        )


FORMS = {
    "column": lambda t: t[:, None],
    "numpy": lambda t: t.numpy(),
    "reversed twice": lambda t: t.flip(0).numpy()[::-1],
    "series": lambda t: pd.Series(t.numpy(), index=range(100, 100 + len(t))),
    "frame": lambda t: pd.DataFrame(t.numpy()),
    "list": lambda t: t.tolist(),
    "integers": lambda t: t.long(),
    "strided": lambda t: t.repeat_interleave(2)[::2],
    "graph": lambda t: t.clone().requires_grad_() * 1,
    "float16": lambda t: t.half(),
    "bfloat16": lambda t: t.bfloat16(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("applied_to", ["preds", "target", "one member"])
def test_forms_of_input_give_the_clean_result(form, applied_to):
    convert, mu, y = FORMS[form], torch.tensor([0.0, 2.0, 4.0]), torch.tensor([18.0, 21.0, 0.0])
    as_preds = {"preds": convert, "target": lambda t: t, "one member": lambda t: [t, convert(t)]}[applied_to]
    as_target = convert if applied_to == "target" else lambda t: t
    cp = ConformalRegressor(0.1).calibrate(as_preds(ZERO), as_target(Y))
    sets = cp(as_preds(mu))
    assert sets.upper.tolist() == pytest.approx([18, 20, 22])
    assert sets.contains(as_target(y)).tolist() == [True, False, True]
    assert cp.merged_e_values(as_preds(mu), as_target(y)).tolist() == [0, 10, 0]
    assert sets.lower.dtype == (torch.float64 if form == "list" else torch.float32)
    assert not any(t.requires_grad for t in (sets.lower, *cp.buffers()))


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("members", [1, 2])
def test_tiny_batches(rows, members):
    cp = ConformalRegressor().calibrate([ZERO] * members, Y)
    preds, y = [torch.zeros(rows, 1)] * members, torch.zeros(rows)
    sets = cp(preds)
    assert sets.length.shape == sets.contains(y).shape == (rows,) == (len(sets.pieces()),)
    assert cp.p_values(preds, y).shape == (rows, members)
    clf = ConformalClassifier().calibrate([torch.randn(19, 3)] * members, ZERO)
    assert clf([torch.zeros(rows, 3)] * members).shape == (rows, 3)


def with_value(tensor, rows, value):
    return tensor.index_fill(0, torch.tensor(rows), value)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((ZERO, Y[:18]), {}, "19 and 18"),
        (([ZERO, ZERO[:18]], Y), {}, "one shape"),
        (([ZERO, ZERO], [Y]), {}, "each of 2 members"),
        (([], Y), {}, "at least one member"),
        ((ZERO[:0], Y[:0]), {}, "at least one calibration sample"),
        ((with_value(ZERO, [3, 7], math.nan), Y), {}, r"preds .* 2 sample\(s\) .* first is sample 3"),
        ((ZERO, with_value(Y, [5], math.inf)), {}, r"target .* 1 sample\(s\) .* first is sample 5"),
        ((ZERO - 3e38, ZERO + 3e38), {}, "scores"),
        ((torch.zeros(19, 3), Y.long()), {}, "ConformalClassifier"),
        ((ZERO, ["a"] * 19), {}, "array of numbers"),
        ((ZERO, Y), {"mask": Y}, "bools"),
        ((ZERO, Y), {"strata": Y / 2}, "integers"),
        ((ZERO, Y), {"strata": Y[:3]}, "one per sample"),
    ],
)
def test_a_rejected_calibration_leaves_the_earlier_one(arguments, options, message):
    cp = ConformalRegressor().calibrate(ZERO, Y)
    with pytest.raises((ValueError, TypeError), match=message):
        cp.calibrate(*arguments, **options)
    assert radius(cp) == pytest.approx(18)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cp: ConformalRegressor()(ZERO), "calibrate"),
        (lambda cp: cp(ZERO), "2 member"),
        (lambda cp: cp([torch.zeros(4, 2)] * 2), "as in calibration"),
        (lambda cp: cp([ZERO] * 2, u=0), r"u in \(0, 1\]"),
        (lambda cp: cp([ZERO] * 2, u=ZERO + math.nan), r"u in \(0, 1\]"),
        (lambda cp: cp([ZERO] * 2, u=torch.ones(3)), "one per sample"),
        (lambda cp: cp([ZERO] * 2, strata=ZERO), "strata"),
        (lambda cp: cp([ZERO.to("meta")] * 2), r"\.to\(device\)"),
        (lambda cp: cp([ZERO] * 2).contains(torch.zeros(3)), "shape"),
        (lambda cp: cp.p_values([ZERO] * 2, torch.zeros(3, 19)), "shape"),
        (lambda cp: ConformalRegressor(weights=[1, 1, 1]).calibrate([ZERO] * 2, Y), "weights for 2"),
        (lambda cp: ConformalRegressor(merge="exchangeable").calibrate([ZERO, ZERO[1:]], [Y, Y[1:]]), "equal size"),
        (lambda cp: CrossPValue(0.1, "e-mod").calibrate([ZERO, ZERO[1:]], [Y, Y[1:]]), "equal size"),
        (lambda cp: ConformalRegressor(weights="tuned").calibrate([ZERO] * 2, [Y] * 2), "mask="),
        (lambda cp: ConformalRegressor(score=QuantileResidual()).calibrate((ZERO, ZERO), Y), "torch.stack"),
        (lambda cp: ScoreRatio().calibrate([ZERO] * 2, Y), "one member"),
        (lambda cp: ScoreRatio(score=QuantileResidual()).calibrate(torch.stack([ZERO, Y + 1], -1), Y), "0 or more"),
    ],
)
def test_misuse_is_rejected(call, message):
    with pytest.raises(ValueError, match=message):
        call(ConformalRegressor().calibrate([ZERO] * 2, Y))


@pytest.mark.parametrize(
    "options",
    [
        *({"alpha": alpha} for alpha in (0, 1, 90, math.nan, "0.1", None)),
        *({"weights": weights} for weights in ([1, -1], [0, 0], [1, math.nan], "best")),
        {"score": LAC()},
        {"score": AbsoluteResidual},
        {"calibrator": "P2E"},
        {"merge": "median"},
        {"blend": True},
        {"tune_fraction": 1},
        {"joint": "sum"},
        {"weights": [1, 2], "merge": "exchangeable"},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=f"Expected .*{next(iter(options))}"):
        ConformalRegressor(**options)


def test_masked_samples_may_hold_anything():
    preds = [torch.cat([ZERO, ZERO + math.nan]), torch.cat([ZERO + math.inf, ZERO])]
    cp = ConformalRegressor().calibrate(preds, Y.repeat(2), mask=[p.isfinite() for p in preds])
    assert cp([torch.zeros(1)] * 2).upper.item() == pytest.approx(18)


def test_half_and_autocast_leave_the_calibration_alone():
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        cp = ConformalRegressor().calibrate(ZERO.bfloat16(), Y + 70000)
        assert radius(cp) == pytest.approx(70018)
    for cast in (cp.half, cp.bfloat16, cp.double, lambda: cp.to(torch.float16)):
        assert radius(cast()) == pytest.approx(70018)
    assert ConformalRegressor().calibrate(ZERO, Y.double()).float()(ZERO).lower.dtype == torch.float64


def test_huge_integer_targets_are_not_rounded():
    cp = ConformalRegressor().calibrate(ZERO.long() + 2**40, Y.long() + 2**40)
    assert cp(torch.tensor([2**40] * 2)).contains(torch.tensor([18, 19]) + 2**40).tolist() == [True, False]


@pytest.mark.parametrize("score", [AbsoluteResidual(), NormalizedResidual(), QuantileResidual()], ids=repr)
@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize(("offset", "noise"), [(1e6, 1), (0, 1), (-1, 1), (5, 0)])
def test_bounds_membership_and_e_values_agree_float_by_float(score, members, offset, noise):
    def outputs(rows):
        mu = offset + 0.1 * noise * torch.randn(rows)
        other = torch.rand(rows) + 0.5 if isinstance(score, NormalizedResidual) else mu + noise
        return mu if score.width is None else torch.stack([mu, other], -1)

    cp = ConformalRegressor(0.3, score=score, randomized=False)
    cp.calibrate([outputs(50) for _ in range(members)], offset + noise * torch.randn(50))
    preds = [outputs(700) for _ in range(members)]
    sets = cp(preds)
    near = [torch.stack([sets.lower, sets.upper], -1)]
    for _ in range(30):
        near = [near[0].nextafter(torch.tensor(-math.inf)), *near, near[-1].nextafter(torch.tensor(math.inf))]
    y = torch.cat(near, dim=1)
    inside = sets.contains(y)
    assert torch.equal(inside, cp.merged_e_values(preds, y) < 1 / 0.3)
    assert ((sets.lower[:, None] <= y) & (y <= sets.upper[:, None]))[inside].all()
    assert inside.any(dim=1).float().mean() > 0.99
    if not noise:
        assert not sets.length.any()


@pytest.mark.parametrize("members", [1, 2])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("score", [AbsoluteResidual(), NormalizedResidual(), QuantileResidual()], ids=repr)
def test_a_sample_that_is_not_finite_touches_no_other(members, bad, score):
    shape = () if score.width is None else (2,)
    cp = ConformalRegressor(score=score).calibrate([torch.ones(19, *shape)] * members, Y + 1)
    preds = [torch.ones(2, *shape) for _ in range(members)]
    preds[0].view(2, -1)[0, -1] = bad
    sets = cp(preds, u=1)
    assert all(part[0].isnan() for part in (sets.lower, sets.upper, sets.length, sets.prediction))
    assert (sets.contains(1.0).tolist(), sets.is_empty.tolist()) == ([False, True], [False, False])
    assert sets.pieces() == [[], [pytest.approx((-17, 19), rel=1e-5)]]


def test_more_scores_than_torch_quantile_takes():
    n = 2**24 + 1
    scores = torch.arange(n, dtype=torch.float64)
    cp = ConformalRegressor(0.1).calibrate(torch.zeros(n), scores)
    k = -(-9 * (n + 1) // 10)
    assert cp(torch.zeros(2)).contains(torch.tensor([k - 1, k])).tolist() == [True, False]


def test_many_scores_and_samples_in_chunks_or_whole():
    cp = ConformalRegressor().calibrate(list(torch.randn(2, 200_000)), torch.randn(200_000))
    preds, u = torch.randn(2, 50_000), torch.rand(50_000)
    parts = IntervalSet.cat(cp(list(p), u=v) for p, v in zip(preds.split(499, 1), u.split(499), strict=True))
    torch.testing.assert_close(cp(list(preds), u=u).length, parts.length)
    assert cp.p_values(list(preds), u).shape == (50_000, 2)


@pytest.mark.parametrize("members", [1, 2])
def test_quantiles_that_cross_give_an_empty_set(members):
    cp = ConformalRegressor(score=QuantileResidual()).calibrate([torch.tensor([[-1.0, 1.0]] * 19)] * members, ZERO)
    sets = cp([torch.tensor([[0.0, 1.0], [3.0, -3.0], [0.0, 4.0]])] * members)
    assert sets.is_empty.tolist() == [True, True, False]
    assert sets.length.tolist() == pytest.approx([0, 0, 2])
    assert sets.lower.tolist() == pytest.approx([0.5, 0, 1])


def test_a_scale_of_zero_is_floored_with_a_warning():
    with pytest.warns(InputWarning, match="eps=0.5"):
        cp = ConformalRegressor(score=NormalizedResidual(eps=0.5)).calibrate(torch.zeros(19, 2), Y)
    assert cp(torch.tensor([[0.0, -3.0], [0.0, 1.0]])).upper.tolist() == pytest.approx([18, 36], rel=1e-5)


class AtMost(RegressionScore):
    def __call__(self, output, target):
        return target - output

    def bounds(self, output, threshold):
        return torch.full_like(output, -math.inf), output + threshold


@pytest.mark.parametrize("rows", [1, 600])
def test_a_one_sided_score_of_ones_own(rows):
    cp = ConformalRegressor(score=AtMost()).calibrate([ZERO] * 2, Y)
    sets = cp([torch.zeros(rows), torch.ones(rows)], u=0.4)
    assert sets.pieces()[0] == [pytest.approx((-math.inf, 18), rel=1e-5)]
    assert sets.length[0] == math.inf


def test_a_score_whose_bounds_disagree_with_it_is_rejected():
    class Squared(AtMost):
        def __call__(self, output, target):
            return (target - output).abs().sqrt()

    with pytest.raises(ValueError, match="bounds"):
        ConformalRegressor(score=Squared()).calibrate(ZERO, Y)


def test_labels():
    logits, labels = torch.randn(19, 3), torch.arange(19) % 2
    clf = ConformalClassifier().calibrate(logits, labels.numpy())
    assert clf(logits)[range(19), labels].sum() == 18
    assert clf(with_value(logits, [0], math.nan)).tolist() == [[False] * 3, *clf(logits)[1:].tolist()]
    for wrong, message in (
        (labels + 2, "0 to 2"),
        (labels - 1, "0 to 2"),
        (labels / 2, "integers"),
        (logits, "one-hot"),
    ):
        with pytest.raises(ValueError, match=message):
            clf.calibrate(logits, wrong)


@pytest.mark.parametrize("shape", [(19,), (19, 1)])
def test_one_value_per_sample_is_binary(shape):
    z, labels = torch.randn(19), torch.arange(19) % 2 == 0
    both = torch.stack([ZERO, z], -1)
    expected = ConformalClassifier(0.4).calibrate(both, labels)(both)
    assert torch.equal(ConformalClassifier(0.4).calibrate(z.view(shape), labels)(z.view(shape)), expected)
    p = z.sigmoid().view(shape)
    assert torch.equal(ConformalClassifier(0.4, inputs="probabilities").calibrate(p, labels)(p), expected)


def test_logits_and_probabilities_are_not_confused():
    logits = torch.randn(19, 3)
    with pytest.raises(ValueError, match="inputs='logits'"):
        ConformalClassifier(inputs="probabilities").calibrate(logits, ZERO)
    with pytest.warns(InputWarning, match="inputs='probabilities'"):
        ConformalClassifier().calibrate(logits.softmax(-1), np.zeros(19))
