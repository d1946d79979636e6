"""The forms for large calibrations: quantiles by search, and the CRPS from blocks."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Cauchy, LogNormal, Normal, Poisson, StudentT

from torch_p2e import ConformalDistribution
from torch_p2e._core.sets.selecting import select_by_weight
from torch_p2e.metrics import CRPS
from torch_p2e.scores import NormalizedResidual

RUNS = st.lists(st.tuples(st.lists(st.integers(0, 6), max_size=9), st.integers(1, 7)), min_size=1, max_size=5)


@given(RUNS.filter(lambda runs: any(values for values, _ in runs)))
def test_the_search_finds_every_rank(runs):
    expected = sorted(value for values, weight in runs for value in values * weight)
    table = torch.tensor([sorted(values) + [-1.0] * (10 - len(values)) for values, _ in runs])
    sizes, weights = torch.tensor([[len(values), weight] for values, weight in runs]).T[..., None, None]
    wanted = torch.arange(1, len(expected) + 1)[:, None]
    found = select_by_weight(
        lambda places: table[..., None].gather(1, places), sizes, weights, wanted, int(sizes.max())
    )
    assert found.flatten().tolist() == expected


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
@pytest.mark.parametrize("support", [None, (-0.5, 1.0)])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_searched_quantiles_are_those_of_sorting(support, whole_numbers, device):
    def preds(count):
        center = torch.randn(count).round() if whole_numbers else torch.randn(count)
        return torch.stack([center, torch.ones(count) + (not whole_numbers) * torch.rand(count)], dim=1).to(device)

    sizes = [4000, 900, 2500]
    targets = [torch.randn(size).clamp(*support or (-9, 9)).round(decimals=1).to(device) for size in sizes]
    strata = [torch.arange(size, device=device) % (2 + member % 2) for member, size in enumerate(sizes)]
    cp = ConformalDistribution(score=NormalizedResidual(), support=support)
    cp.calibrate(list(map(preds, sizes)), targets, strata=strata)
    members = [preds(60) for _ in sizes]
    members[1][0, 0] = torch.nan
    found = cp(members, strata=torch.arange(60, device=device) % 4)
    levels = torch.tensor([0, 0.1, 0.5, 0.975, 1], device=device)[:, None]
    assert found._mixture._search_pays(levels)
    assert not found[:10]._mixture._search_pays(levels)
    by_sorting = torch.cat([found[start : start + 10].icdf(levels) for start in range(0, 60, 10)], dim=1)
    torch.testing.assert_close(found.icdf(levels).cpu(), by_sorting.cpu(), atol=0, rtol=0, equal_nan=True)


ERRORS = [Normal(0, 1), Normal(500, 1), LogNormal(0, 1.5), StudentT(2), Cauchy(0, 1), Poisson(0.02), Poisson(3)]


@pytest.mark.parametrize("errors", ERRORS, ids=repr)
@pytest.mark.parametrize(("members", "support"), [(5, None), (2, (-1.0, None)), (1, (-1.0, None))])
def test_the_approximate_crps_is_within_a_thousandth(errors, members, support, device):
    def targets(count):
        return errors.sample((count,)).clamp(min=support[0] if support else -torch.inf).to(device)

    cp = ConformalDistribution(support=support)
    cp.calibrate([torch.zeros(2000, device=device)] * members, [targets(2000) for _ in range(members)])
    found = cp(list(0.01 * torch.randn(members, 200).to(device)))
    y = targets(200)
    exact = float(found.crps(y).mean())
    assert float(CRPS().to(device)(found, y)) == pytest.approx(exact, rel=1e-5)
    assert float(cp.new_metrics()["crps"].to(device)(found, y)) == pytest.approx(exact, rel=1e-3)
    assert not torch.equal(found.crps(y, exact=False), found.crps(y))
