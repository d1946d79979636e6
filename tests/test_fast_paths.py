"""Each fast form against the plain one."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_p2e import ConformalRegressor
from torch_p2e._rules.steps import gains_by_sign_bit
from torch_p2e._sets.quorum import ones_where_ordered, sort_down_columns
from torch_p2e._sets.sweep import sweep, sweep_by_pairs
from torch_p2e.scores import AbsoluteResidual, QuantileResidual, RegressionScore

seeds = st.integers(0, 10**6)
SPECIAL = torch.tensor([-torch.inf, -1e30, -1.0, -1e-40, -0.0, 0.0, 1e-40, 1.0, 1.0000001, 1e30, torch.inf])


@pytest.mark.parametrize("wires", range(1, 41))
def test_the_sorting_network(wires):
    values = torch.randint(wires, (wires, 500)).float()
    expected = values.sort(dim=0).values
    sort_down_columns(values)
    assert torch.equal(values, expected)


def test_the_mask_of_ones():
    low, high = torch.cartesian_prod(*[torch.cat([SPECIAL, torch.tensor([torch.nan])])] * 2).T
    torch.testing.assert_close(ones_where_ordered(low, high), torch.where(low <= high, 1.0, torch.nan), equal_nan=True)


def test_gains_by_sign_bit():
    scores, thresholds = SPECIAL.expand(3, 1, -1), SPECIAL[1:-1].view(3, 3, 1, 1)
    gains = torch.randint(1 << 28, thresholds.shape)
    expected = ((scores[:, None] <= thresholds) * gains).sum(dim=1, keepdim=True)
    assert gains_by_sign_bit(scores, thresholds, gains).tolist() == expected.tolist()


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


@pytest.mark.parametrize("far_apart", [0, 0.01, 0.5])
def test_the_quorum_with_members_that_agree_and_that_do_not(far_apart):
    cp = ConformalRegressor().calibrate([torch.zeros(200)] * 5, list(torch.randn(5, 200)))
    preds, u = torch.randn(5, 3000) * torch.where(torch.rand(3000) < far_apart, 3, 0.2), torch.rand(3000)
    whole = cp(list(preds), u)
    few = [cp(list(preds[:, start : start + 100]), u[start : start + 100]) for start in range(0, 3000, 100)]
    for name in ("lower", "upper", "length", "is_empty"):
        torch.testing.assert_close(getattr(whole, name), torch.cat([getattr(part, name) for part in few]))
