"""Predictive distributions against their literal form, and against crepes."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from crepes import ConformalPredictiveSystem
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from torch_p2e import ConformalDistribution, InputWarning, PredictiveDistribution
from torch_p2e.metrics import CRPS, Coverage, QuantileCalibration
from torch_p2e.scores import NormalizedResidual

from .. import reference
from ..modules.test_devices import OnlyOnDevice
from ..tracing import traces

pytestmark = pytest.mark.filterwarnings("ignore:.*samples are needed")


def test_the_check_values():
    atoms, y = torch.tensor([[1.0, 2, 3], [3, 4, 5]]), torch.tensor([3.0])
    for own in atoms:
        assert ConformalDistribution().calibrate(0 * own, own)(0 * y).crps(y).item() == pytest.approx(5 / 9)
    both = ConformalDistribution().calibrate([torch.zeros(3)] * 2, list(atoms))
    assert both([0 * y] * 2).crps(y).item() == pytest.approx(5 / 18)
    bounds = [both([0 * y] * 2, u).upper_bound(0.25).item() for u in (1e-9, 0.5, 0.5001, 1)]
    assert bounds == pytest.approx([3, 3, 5, 5])


@given(
    seed=st.integers(0, 10**6),
    members=st.integers(1, 3),
    scaled=st.booleans(),
    stratified=st.booleans(),
    support=st.sampled_from([None, (-4, 3), (-4, None)]),
)
def test_every_result_is_its_definition(device, seed, members, scaled, stratified, support):
    """Values are quarters, so that atoms tie with each other and with the targets."""
    rng = np.random.default_rng(seed)

    def outputs(rows):
        centers = torch.tensor(rng.integers(-8, 8, (rows, 2)) / 4).float()
        return torch.stack([centers, torch.tensor(2.0 ** rng.integers(-1, 2, (rows, 2))).float()], dim=-1)

    def as_given(own):
        return own if scaled else own[..., 0]

    known = [outputs(rows) for rows in rng.integers(1, 14, members)]
    targets = [torch.tensor(rng.integers(-12, 12, (len(own), 2)) / 4).float() for own in known]
    for y in targets:
        y[1:, 1][rng.random(len(y) - 1) < 0.3] = torch.nan
    strata = [torch.tensor(rng.integers(0, 2, len(own))) * stratified for own in known]
    cp = ConformalDistribution(score=NormalizedResidual() if scaled else None, nan_policy="omit", support=support)
    cp.calibrate(list(map(as_given, known)), targets, strata=strata if stratified else None).to(device)
    new, u, new_strata = [outputs(3) for _ in known], rng.integers(1, 13, 3) / 12 - 1e-3, torch.arange(3) * stratified
    found = cp([as_given(own).to(device) for own in new], u, strata=new_strata if stratified else None)
    ys, levels = (
        torch.tensor(rng.integers(-24, 24, (3, 3, 2)) / 4),
        [Fraction(int(n), 12) for n in rng.integers(0, 13, 3)],
    )
    alpha, (low, high) = Fraction(int(rng.integers(1, 20)), 20), support or (None, None)
    results = [
        *found.cdf(ys),
        *found.cdf(ys, strictly=True),
        *found.crps(ys),
        *found.icdf(torch.tensor(list(map(float, levels)))[:, None, None]),
        found.mean,
        found.variance,
        found.lower_bound(float(alpha)),
        found.upper_bound(float(alpha)),
        found.interval(float(alpha)).lower,
        found.interval(float(alpha)).upper,
    ]
    for row, output in np.ndindex(3, 2):
        atoms = []
        for own, y, groups, now in zip(known, targets, strata, new, strict=True):
            own, now = (one.double() if scaled else one.double() ** torch.tensor([1, 0]) for one in (own, now))
            residuals = ((y - own[..., 0]) / own[..., 1])[groups == new_strata[row], output]
            atoms.append((now[row, output, 0] + now[row, output, 1] * residuals[~residuals.isnan()]).tolist())
        ends = [(alpha, -1), (alpha, 1), (alpha / 2, -1), (alpha / 2, 1)]
        bounds = np.clip([reference.bound(atoms, tail, u[row], side) for tail, side in ends], low, high)
        atoms, expected = [np.clip(own, low, high).tolist() for own in atoms], [math.nan] * 14
        if any(atoms):
            weighted, at = reference.weighted_atoms(atoms), ys[:, row, output].tolist()
            mean = sum(atom * weight for atom, weight in weighted)
            expected = [reference.cdf(atoms, y - below) for below in (0, 1e-3) for y in at]
            expected += [reference.crps(atoms, y) for y in at] + [reference.quantile(atoms, q) for q in levels]
            expected += [mean, sum((atom - mean) ** 2 * weight for atom, weight in weighted)]
        own = [float(result[row, output]) for result in results]
        assert own == pytest.approx([*map(float, expected), *bounds], abs=5e-5, nan_ok=True)


@pytest.mark.parametrize("scaled", [False, True])
def test_one_member_agrees_with_crepes(scaled):
    rng, percents = np.random.default_rng(0), np.arange(1, 100)
    residuals, sigmas, preds, new_sigmas = rng.lognormal(size=(4, 237))
    sigmas, new_sigmas = (sigmas, new_sigmas) if scaled else (None, None)
    system, y = ConformalPredictiveSystem().fit(residuals, sigmas), preds + rng.lognormal(size=237)
    known, new = (np.stack(pair, axis=1) if scaled else pair[0] for pair in ((0 * preds, sigmas), (preds, new_sigmas)))
    found = ConformalDistribution(score=NormalizedResidual() if scaled else None).calibrate(known, residuals)(new)
    lower, higher = (
        system.predict_percentiles(preds, new_sigmas, **{name: list(percents)}).T
        for name in ("lower_percentiles", "higher_percentiles")
    )
    np.testing.assert_allclose(found.lower_bound(percents / 100), lower)
    np.testing.assert_allclose(found.upper_bound((100 - percents) / 100), higher)
    quantiles = found.icdf(percents[:, None] / 100).numpy()
    assert (np.isclose(quantiles, lower) | np.isclose(quantiles, higher)).all()
    if not scaled:  # crepes scales the stretch that holds the target twice
        assert found.crps(y).mean().item() == pytest.approx(system.evaluate(preds, y, metrics=["CRPS"])["CRPS"])


def of_members(members, rows=5, **options):
    cp = ConformalDistribution(**options).calibrate(list(torch.randn(members, 60)), torch.randn(60).exp())
    return cp, list(3 * torch.randn(members, rows))


@given(seed=st.integers(0, 10**6), members=st.integers(1, 5), repeatable=st.booleans())
def test_intervals_nest_and_are_whole(seed, members, repeatable):
    torch.manual_seed(seed)
    cp, preds = of_members(members, 40, repeatable=repeatable)
    found, alphas = cp(preds), [0.01, 0.05, 0.1, 0.12, 0.5, 0.99]
    intervals = found.interval(alphas)
    ends = torch.stack([own.lower for own in intervals] + [own.upper for own in reversed(intervals)])
    assert (ends[1:] >= ends[:-1]).all()
    assert {len(pieces) for own in intervals for pieces in own.pieces()} == {1}
    assert torch.equal(intervals[2].upper, found.interval().upper)
    assert torch.equal(cp(preds).upper_bound(), found.upper_bound()) == (repeatable or members == 1)


@pytest.mark.parametrize("members", [1, 3])
def test_the_cdf_reaches_each_level_at_its_quantile(members):
    cp, preds = of_members(members, 3000)
    found, levels = cp([1000 + own for own in preds]), torch.linspace(0, 1, 61)[:, None]
    assert (found.cdf(found.icdf(levels)) >= levels - 1e-6).all()
    assert (found.cdf(found.icdf(levels), strictly=True) <= levels + 1e-6).all()
    assert found.cdf([[-math.inf], [math.inf]]).mean(dim=1).tolist() == [0, 1]


def test_samples_follow_the_atoms(device):
    cp = ConformalDistribution(support=(0, 12))
    cp.calibrate(
        [torch.zeros(3), torch.zeros(2)],
        [torch.tensor([1.0, 2, 3]), torch.tensor([0.0, 5])],
        strata=[torch.tensor([0, 0, 1]), torch.tensor([0, 0])],
    )
    found = cp.to(device)([torch.zeros(2, device=device), torch.full((2,), 10.0, device=device)], strata=[0, 1])
    draws = found.sample((50, 80)).cpu().flatten(0, 1)
    values, counts = draws[:, 0].unique(return_counts=True)
    assert (values.tolist(), draws[:, 1].unique().tolist()) == ([1, 2, 10, 12], [3])
    assert chisquare(counts).pvalue > 0.01
    assert torch.equal(*(found.sample((9,), generator=torch.Generator().manual_seed(1)) for _ in range(2)))


def test_it_is_a_torch_distribution_that_can_be_indexed_and_joined():
    cp = ConformalDistribution(repeatable=True).calibrate(list(torch.randn(2, 50, 3)), torch.randn(50, 3))
    preds, y = torch.randn(2, 8, 3), torch.randn(8, 3)
    preds[1, 2, 0] = torch.inf
    found = cp(list(preds))
    assert isinstance(found, torch.distributions.Distribution)
    assert (found.batch_shape, found.event_shape, found.sample((4,)).shape) == ((8, 3), (), (4, 8, 3))
    joined = PredictiveDistribution.cat([cp(list(preds[:, :5])), cp(list(preds[:, 5:]))])
    for result in (
        lambda own: own.crps(y),
        lambda own: own.interval().upper,
        lambda own: own.icdf(0.3),
        lambda own: own.stddev,
    ):
        assert result(found).isnan().nonzero().tolist() == [[2, 0]]
        torch.testing.assert_close(result(joined), result(found), equal_nan=True)
    torch.testing.assert_close(found[3:, 1].cdf(y[3:, 1:2]), found.cdf(y)[3:, 1])
    assert cp([torch.zeros(0, 3)] * 2).crps(torch.zeros(0, 3)).shape == (0, 3)
    with pytest.raises(ValueError, match="one calibration"):
        PredictiveDistribution.cat([found, cp.calibrate(list(preds[:, 3:]), y[3:])(list(preds))])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda found: found.icdf(torch.linspace(0.1, 0.9, 9)), r"values\[:, None\]"),
        (lambda found: found.icdf(90), "levels from 0 to 1"),
        (lambda found: found.interval(90), "strictly between 0 and 1"),
        (lambda found: found.interval([]), "one or more levels"),
        (lambda found: CRPS()(found.interval(), torch.zeros(5)), "IntervalScore"),
        (lambda found: CRPS()(found, torch.zeros(4)), r"shape \(5,\)"),
        (lambda found: QuantileCalibration([0.5, 1]), "strictly between"),
        (lambda found: ConformalDistribution(weights="tuned"), "got weights.*ConformalRegressor"),
    ],
)
def test_bad_arguments(use, message):
    cp, preds = of_members(2)
    with pytest.raises((TypeError, ValueError), match=message):
        use(cp(preds))


def test_p_values_are_two_sided_and_agree_with_the_intervals():
    cp = ConformalDistribution().calibrate(torch.zeros(59), torch.randint(12, (59,)))
    y, preds = torch.arange(-1, 13, 0.5)[None], torch.zeros(1)
    for alpha in (0.1, 0.3, 0.8):
        assert torch.equal(cp.p_values(preds, y) > alpha + 1e-6, cp(preds).interval(alpha).contains(y))


def test_ties_at_both_ends_survive_a_models_rounding():
    preds, y = torch.full((90,), 1.7), torch.arange(90.0) % 3
    for rounding, is_covered in ((0, False), (1e-5, True)):
        cp = ConformalDistribution().calibrate(preds, y, rounding=rounding)
        assert [bool(cp(preds + error).interval().contains(y).all()) for error in (-1e-5, 1e-5)] == [is_covered] * 2


def test_the_metrics_are_their_definitions(device):
    cp = ConformalDistribution(nan_policy="omit").calibrate(torch.zeros(8, 2), torch.arange(16).view(8, 2) // 4)
    y = torch.tensor([[0, 1], [0.5, 2], [3, torch.nan], [9, -1]])
    found, atoms, levels = cp.to(device)(torch.zeros(4, 2, device=device)), [[0, 1, 2, 3]], [0.125, 0.3, 0.5, 0.9]
    metrics = CRPS(num_outputs=2), QuantileCalibration(levels, per_level=True), QuantileCalibration(levels), Coverage()
    for metric in metrics:
        metric.to(device).update(found[:1], y[:1])
        metric.update(found[1:], y[1:])
    scores = [np.mean([reference.crps(atoms, own) for own in column if not math.isnan(own)]) for column in y.T.tolist()]
    spans = [(reference.cdf(atoms, own - 1e-9), reference.cdf(atoms, own)) for own in y[~y.isnan()].tolist()]
    shares = [np.mean([np.mean(np.linspace(float(a), float(b), 2001) <= q) for a, b in spans]) for q in levels]
    expected = scores, shares, np.abs(np.subtract(shares, levels)).mean(), 1
    for metric, values in zip(metrics, expected, strict=True):
        assert metric.compute().tolist() == pytest.approx(values, abs=1e-3)


def test_a_sample_without_a_distribution_shows_in_the_metrics():
    cp = ConformalDistribution().calibrate(torch.zeros(30), torch.randn(30), strata=torch.zeros(30))
    found, y = cp(torch.zeros(2), strata=[0, 5]), torch.zeros(2)
    assert [metric(found, y).isnan().item() for metric in (CRPS(), QuantileCalibration())] == [True, True]
    assert found.interval().length[1] == torch.inf


def results_of(found, y):
    intervals = found.interval([0.1, 0.4])
    return found.cdf(y), found.icdf(y.sigmoid()), found.crps(y), found.mean, found.variance, intervals[1].upper


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("rows", [5, 50_000])
def test_no_value_is_read_on_the_host(members, rows):
    cp, metrics = of_members(members)[0].to("meta"), [CRPS().to("meta"), QuantileCalibration().to("meta")]
    y = torch.empty(rows, device="meta")
    with OnlyOnDevice():
        found = cp([y] * members)
        assert all(result.is_meta for result in (*results_of(found, y), found.sample((2,))))
        for metric in metrics:
            metric.update(found, y)


def test_many_samples_at_once_equal_a_few_at_a_time():
    cp, preds = of_members(3, 6000, repeatable=True)
    y, some = torch.randn(6000), slice(2990, 3010)
    few = results_of(cp([own[some] for own in preds]), y[some])
    torch.testing.assert_close([result[some] for result in results_of(cp(preds), y)], list(few))


@traces
@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 3])
def test_a_step_compiles_whole(members):
    torch.compiler.reset()
    (cp, preds), y = of_members(members, repeatable=True), torch.randn(5)
    compiled = torch.compile(lambda preds, y: results_of(cp(preds), y), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(preds, y), results_of(cp(preds), y))


@pytest.mark.parametrize(("level", "error"), [(1e5, 1), (45.0, 1e-4), (1e6, 1), (-1e6, 1)])
def test_the_cdf_of_large_float32_targets_does_not_lean(level, error):
    y, preds = (level + error * torch.randn(2000).double()).float(), torch.full((2000,), level)
    found = ConformalDistribution().calibrate(preds, y)(preds[:1])
    assert found.cdf(level).item() == pytest.approx((y <= level).float().mean().item())
    assert found.cdf(level, strictly=True).item() == pytest.approx((y < level).float().mean().item())


def test_a_grid_as_long_as_the_batch_gets_a_warning_whose_advice_works():
    found = ConformalDistribution().calibrate(torch.zeros(50), torch.randn(50))(torch.randn(20))
    grid = torch.linspace(-3, 3, 20)[:, None]
    with pytest.warns(InputWarning, match=r"expand\(-1, len\(distribution\)\)"):
        assert found.cdf(grid).shape == (20,)
    assert torch.equal(found.cdf(grid.expand(-1, len(found))), torch.stack([found.cdf(value) for value in grid[:, 0]]))
    assert found.cdf(torch.randn(20, 1).sort(dim=0).values).shape == (20,)
