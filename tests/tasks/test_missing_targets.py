"""Targets with gaps, against each output calibrated alone on its known rows."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_p2e import ConformalClassifier, ConformalRegressor, UninformativeWarning
from torch_p2e.baselines import COLA, ScoreRatio
from torch_p2e.metrics import Coverage
from torch_p2e.scores import LAC, AbsoluteResidual

from .. import methods
from ..calibration.test_state import through_a_file

seeds = st.integers(0, 10**6)


def with_gaps(y, share, marker=torch.nan):
    return y.masked_fill(torch.rand(y.shape) < torch.as_tensor(share), marker)


@pytest.mark.parametrize("score", [AbsoluteResidual(), LAC()], ids=repr)
@pytest.mark.parametrize("method", [*methods.METHODS, "ratio"])
@settings(max_examples=4)
@given(seed=seeds, members=st.integers(1, 3), stratified=st.booleans(), joint=st.booleans())
@pytest.mark.filterwarnings("ignore:At least")
def test_each_output_is_calibrated_as_if_alone(device, method, score, seed, members, stratified, joint):
    torch.manual_seed(seed)
    classes, members = (4,) * (score == LAC()), 1 if method == "ratio" else members

    def build(alpha, **options):
        if method == "ratio":
            return ScoreRatio(alpha, score=score, **options)
        return methods.build(method, alpha, score, **options)

    def batch(rows):
        return torch.randn(members, rows, 3, *classes, device=device), torch.arange(rows) % 2 if stratified else None

    (preds, strata), (test, test_strata), u = batch(90), batch(6), torch.rand(6)
    y = (
        with_gaps(torch.randint(4, (90, 3)), [0, 0.6, 0.93], -100)
        if classes
        else with_gaps(torch.randn(90, 3), [0.2, 0.6, 0.93])
    )
    known = (y != -100) & ~y.isnan()
    preds[:, ~known] = torch.nan
    cp = build(0.45 if joint else 0.15, nan_policy="omit", joint=joint)
    cp.load_state_dict(through_a_file(cp.calibrate(list(preds), y, strata=strata).state_dict()))
    sets, candidates = cp(list(test), u, strata=test_strata), torch.randint(4, (6, 3))
    for d, rows in enumerate(known.T):
        if rows.any():
            alone = build(0.15).calibrate(
                list(preds[:, rows, d]), y[rows, d], strata=strata[rows] if stratified else None
            )
            own = list(test[:, :, d])
            expected = alone(own, u, strata=test_strata)
            assert torch.equal(sets[:, d], expected) if classes else sets[:, d].pieces() == expected.pieces()
            for name in {"p_values", "merged_e_values"} & set(dir(cp)):
                torch.testing.assert_close(
                    getattr(cp, name)(list(test), candidates, strata=test_strata)[:, d],
                    getattr(alone, name)(own, candidates[:, d], strata=test_strata),
                )


TUNERS = {
    "blend": lambda **options: ConformalRegressor(weights="tuned", blend=True, **options),
    "tuned": lambda **options: ConformalRegressor(weights="tuned", **options),
    "cola": COLA,
}


@pytest.mark.parametrize("name", TUNERS)
def test_tuning_reads_the_known_targets_only(name):
    y = torch.randn(600, 4)
    preds, gappy = [y + 3 * torch.randn_like(y), y + 0.3 * torch.randn_like(y)], with_gaps(y, 0.5)
    known, first = ~gappy[:, 0].isnan(), [p[:, 0] for p in preds]
    one, alone = TUNERS[name](nan_policy="omit").calibrate(first, gappy[:, 0]), TUNERS[name]()
    assert torch.equal(one.scores, alone.calibrate([p[known] for p in first], y[known, 0]).scores)
    # Where the target is missing, the good member looks useless.
    spoiled = [preds[0], preds[1].masked_fill(gappy.isnan(), 1e4)]
    cp, clean = (TUNERS[name](nan_policy="omit").calibrate(p, gappy) for p in (spoiled, preds))
    assert torch.equal(cp.scores, clean.scores)
    assert cp.member_weights[0] < 0.05


def test_the_worst_score_of_a_sample_is_that_of_its_known_targets():
    y = with_gaps(torch.randn(80, 3), 0.5)
    cp = ConformalRegressor(nan_policy="omit", joint="max").calibrate(torch.zeros(80, 3), y)
    worst = sorted(np.nanmax(np.abs(row)) for row in y.numpy() if not np.isnan(row).all())
    assert (cp.scores[:, 0].tolist(), cp.calibration_sizes) == (worst, [len(worst)])


@pytest.mark.parametrize(
    ("options", "members", "low", "high"),
    [
        ({}, 1, 0.895, 0.92),
        ({}, 3, 0.895, 0.92),
        ({"weights": "tuned", "blend": True}, 2, 0.89, 0.925),
        ({"joint": True}, 1, 0.9, 0.98),
        ({"joint": "max"}, 2, 0.89, 0.915),
    ],
    ids=str,
)
@pytest.mark.slow
def test_coverage_of_targets_that_go_missing_when_they_are_large(options, members, low, high):
    def draw(rows):
        y = torch.randn(rows, 1) * torch.randn(rows, 3)
        return list(0.2 * torch.randn(members, rows, 3)), with_gaps(y, y.abs().sigmoid() - 0.1)

    coverage = Coverage(joint=bool(options.get("joint")))
    for _ in range(120):
        cp, (preds, y) = ConformalRegressor(nan_policy="omit", **options).calibrate(*draw(250)), draw(300)
        coverage.update(cp(preds), y)
    assert low < coverage.compute() < high


def test_an_output_with_too_few_targets_gets_the_whole_line():
    y = torch.randn(30, 3)
    y[4:, 1] = y[:, 2] = torch.nan
    with pytest.warns(UninformativeWarning, match="output 1 has 4, output 2 has 0"):
        cp = ConformalRegressor(nan_policy="omit").calibrate(torch.zeros(30, 3), y)
    assert cp(torch.zeros(1, 3)).length.isinf().tolist() == [[False, True, True]]


def test_exchangeable_members_need_equal_samples_and_not_equal_luck():
    targets = [with_gaps(torch.randn(60), share) for share in (0.1, 0.5)]
    cp = ConformalRegressor(merge="exchangeable", nan_policy="omit").calibrate([torch.zeros(60)] * 2, targets)
    assert cp.calibration_sizes == [int(y.isfinite().sum()) for y in targets]


@pytest.mark.parametrize(
    ("module", "preds", "target", "message"),
    [
        (ConformalRegressor(), 0.0, torch.nan, "nan_policy='omit'"),
        (ConformalRegressor(nan_policy="omit"), 0.0, torch.inf, "target to be finite"),
        (ConformalRegressor(nan_policy="omit"), torch.nan, 1.0, "preds to be finite"),
        (ConformalClassifier(), -1.0, torch.nan, "nan_policy='omit'"),
        (ConformalClassifier(), -1.0, 255.0, "ignore_index=255"),
        (ConformalClassifier(ignore_index=None), -1.0, -100.0, "ignore_index=-100"),
        (ConformalClassifier(), -1.0, 2.0, "from 1 to 2, subtract 1"),
        (ConformalClassifier(), -1.0, -1.0, "labels > 0"),
    ],
)
def test_what_is_not_a_missing_value_is_rejected(module, preds, target, message):
    with pytest.raises(ValueError, match=message):
        module.calibrate(torch.tensor([0.0] * 20 + [preds]), torch.tensor([1.0] * 20 + [target]))


def test_no_known_target_at_all():
    with pytest.raises(ValueError, match="at least one known target"):
        ConformalClassifier().calibrate(torch.randn(20, 3), torch.full((20,), -100))


@pytest.mark.parametrize(("marker", "dtype"), [(255, torch.uint8), (0, torch.int64), (-1, torch.float16)])
def test_an_ignore_index_of_ones_own(marker, dtype):
    logits, labels = torch.randn(60, 3), with_gaps(torch.randint(1, 3, (60,)), 0.3, marker)
    clf, known = ConformalClassifier(ignore_index=marker).calibrate(logits, labels.to(dtype)), labels != marker
    assert torch.equal(clf.scores, ConformalClassifier().calibrate(logits[known], labels[known]).scores)
    assert torch.equal(clf.p_values(logits, labels.to(dtype)).isnan(), ~known)
