"""Each fast form against the plain one."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from torch_p2e import ConformalClassifier, ConformalRegressor
from torch_p2e._core.rules.steps import Steps
from torch_p2e._core.sets.quorum import ones_where_ordered, sort_down_columns
from torch_p2e._core.sets.sweep import sweep, sweep_by_pairs
from torch_p2e._core.tasks import classification
from torch_p2e._methods.sets import tables_of
from torch_p2e.scores import AbsoluteResidual, QuantileResidual, RegressionScore

seeds = st.integers(0, 10**6)
SPECIAL = torch.tensor([-torch.inf, -1e30, -1.0, -1e-40, -0.0, 0.0, 1e-40, 1.0, 1.0000001, 1e30, torch.inf])


@pytest.mark.parametrize("wires", range(1, 41))
def test_the_sorting_network(wires):
    values = torch.randint(wires, (wires, 500)).float()
    expected = values.sort(dim=0).values
    sort_down_columns(values.numpy())
    assert torch.equal(values, expected)


def test_the_mask_of_ones():
    low, high = torch.cartesian_prod(*[torch.cat([SPECIAL, torch.tensor([torch.nan])])] * 2).T
    torch.testing.assert_close(ones_where_ordered(low, high), torch.where(low <= high, 1.0, torch.nan), equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@given(seed=seeds, cells=st.sampled_from([1, 4]))
def test_summing_gains_in_numpy(dtype, seed, cells):
    torch.manual_seed(seed)
    values = torch.cat([SPECIAL, torch.tensor([torch.nan])])
    scores = values[torch.randint(len(values), (3, 8, 5))].to(dtype).requires_grad_()
    thresholds = SPECIAL[torch.randint(len(SPECIAL), (3, 2, cells))].sort(dim=1).values
    gains = torch.randint(3, thresholds.shape, dtype=torch.int32) << 27
    cell = torch.randint(cells, (8,)) if cells > 1 else None
    steps = Steps(torch.randint(-1, 7, (1, 8)) << 27, cell, thresholds, thresholds, gains)
    for rule, at in ((steps.by_candidate(), scores), (steps, scores[..., 0])):
        assert torch.equal(rule.keeps(at), rule.collected(at).sum(dim=(0, 1)) > rule.deficit[0])


class Above(RegressionScore):
    def __call__(self, output, target):
        return target - output

    def bounds(self, output, threshold):
        return torch.full_like(output, -torch.inf), output + threshold


@pytest.mark.parametrize("score", [AbsoluteResidual(), QuantileResidual(), Above()], ids=repr)
@given(seed=seeds, members=st.integers(2, 5), stratified=st.booleans(), offset=st.sampled_from([0, 1e6]))
def test_the_sweep_by_pairs(score, seed, members, stratified, offset):
    """Whole numbers, so that ends touch and coincide."""
    torch.manual_seed(seed)

    def batch(rows):
        preds = offset + torch.randint(-6, 7, (members, rows, *[2] * bool(score.width))).float()
        return list(preds), torch.arange(rows) % 2 if stratified else None

    (preds, strata), calibrator = batch(25), ["p2e", "aon", "linear"][seed % 3]
    cp = ConformalRegressor(0.3, score=score, calibrator=calibrator)
    cp.calibrate(preds, offset + torch.randint(-2, 3, (25,)), strata=strata)
    preds, strata = batch(37)
    region = cp(preds, strata=strata)._region
    bounded = (region.steps.deficit >= 0)[0]
    for found, expected in zip(sweep_by_pairs(region), sweep(region), strict=True):
        torch.testing.assert_close(found[bounded], expected[bounded])


@pytest.mark.parametrize("rows", [0, 1, 64, 3000])
@pytest.mark.parametrize("far_apart", [0, 0.01, 0.5])
@pytest.mark.parametrize("score", [AbsoluteResidual(), QuantileResidual(), Above()], ids=repr)
def test_the_quorum_with_members_that_agree_and_that_do_not(score, far_apart, rows):
    def outputs(points):
        return list(points[..., None] + torch.tensor([-0.5, 0.5]) if score.width else points)

    cp = ConformalRegressor(score=score)
    cp.calibrate(outputs(torch.zeros(5, 400)), list(torch.randn(5, 400)), strata=torch.arange(400) % 2)
    points = torch.randn(5, rows) * torch.where(torch.rand(rows) < far_apart, 3, 0.2)
    points[0, 5:6], points[1, 9:10] = torch.nan, torch.inf
    arguments = {"preds": outputs(points), "u": torch.rand(rows), "strata": torch.arange(rows) % 3}
    assert tables_of(cp).quorum is not None
    fast = cp(**arguments)
    with FlopCounterMode(display=False):  # whatever watches torch's operations gets the plain sweep
        plain = cp(**arguments)
    for name in ("lower", "upper", "length", "is_empty"):
        torch.testing.assert_close(getattr(fast, name), getattr(plain, name), equal_nan=True)


class Stretched(RegressionScore):
    def __init__(self):
        self.factor = torch.nn.Parameter(torch.tensor(2.0))

    def __call__(self, output, target):
        return (target - self.center(output)).abs()

    def bounds(self, output, threshold):
        return self.center(output) - threshold, self.center(output) + threshold

    def center(self, output):
        return self.factor * output


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("rows", [64, 3000])
def test_the_quorum_with_a_score_that_holds_a_parameter(rows, dtype):
    targets, preds, u = list(torch.randn(5, 400)), torch.randn(5, rows).to(dtype), torch.rand(rows)
    own = ConformalRegressor(score=Stretched()).calibrate([torch.zeros(400)] * 5, targets)(list(preds), u)
    with FlopCounterMode(display=False):
        plain = ConformalRegressor().calibrate([torch.zeros(400)] * 5, targets)(list(2 * preds), u)
    torch.testing.assert_close((own.lower, own.upper), (plain.lower, plain.upper), atol=1e-4, rtol=0)


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("options", [{}, {"class_conditional": True}, {"merge": "exchangeable"}], ids=str)
@pytest.mark.parametrize("sharpness", [0.5, 8, 30, 200])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rough_keys_give_the_label_sets_of_exact_ones(members, options, sharpness, dtype, monkeypatch):
    """New rows are the calibration's own, some of them moved by a float step, so that many sit at a threshold."""
    labels = torch.randint(5, (400,))
    logits = sharpness * (0.3 * torch.randn(members, 400, 5, dtype=dtype) + torch.eye(5)[labels])
    logits[:, :20] = logits[:, :20].round()
    cp = ConformalClassifier(0.2, **options).calibrate(list(logits), labels)
    preds, u = list(torch.cat([logits, logits.nextafter(torch.randn_like(logits))], dim=1)), 1 - torch.rand(800)
    found = cp(preds, u)
    monkeypatch.setattr(classification, "rough_keys", lambda *_: None)
    assert torch.equal(found, cp(preds, u))
