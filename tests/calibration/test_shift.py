"""Row weights for covariate shift, and the bound on one calibration's miss rate."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import beta

from torch_p2e import ConformalClassifier, ConformalRegressor, UninformativeWarning
from torch_p2e.baselines import CrossPValue
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from .. import reference
from ..callbacks import project
from ..modules.test_devices import OnlyOnDevice
from ..sets.test_exact_sets import assert_same_set
from .test_state import through_a_file

ALPHA = Fraction(1, 4)


@pytest.mark.usefixtures("float64")
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), members=st.integers(1, 3), stratified=st.booleans())
@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
def test_weighted_sets_equal_the_enumeration(device, seed, members, stratified):
    rng = np.random.default_rng(seed)
    y, w = rng.integers(0, 12, (members, 30, 2)) / 2, rng.integers(0, 9, (members, 30)) / 4
    y[rng.random(y.shape) < 0.2], strata = np.nan, np.arange(30) % 2 * stratified
    cp = ConformalRegressor(0.25, nan_policy="omit")
    cp.calibrate([np.zeros((30, 2))] * members, list(y), strata=strata, row_weights=list(w))
    cp.load_state_dict(through_a_file(cp.to(device).state_dict()))
    preds, own, u = rng.integers(-8, 9, (members, 4, 2)) / 2, [0.25, 1, 3, 40], rng.random(4, dtype=np.float32)
    call = {"preds": list(torch.tensor(preds, device=device)), "strata": strata[:4], "row_weights": own}
    sets, p_at_zero = cp(u=u, **call), cp.p_values(y=0.0, **call)
    for row, d in np.ndindex(4, 2):
        known = [
            [(s, Fraction(v)) for s, v, g in zip(y[k, :, d], w[k], strata, strict=True) if s == s and g == strata[row]]
            for k in range(members)
        ]

        def p_values(candidate, row=row, d=d, known=known):
            scores, weight = abs(candidate - preds[:, row, d]), Fraction(own[row])
            return [
                (weight + sum(v for s, v in rows if s >= score)) / (weight + sum(v for _, v in rows))
                for rows, score in zip(known, scores, strict=True)
            ]

        def keeps(candidate, row=row):
            return Fraction(sum(p <= ALPHA for p in p_values(candidate)), members) < (u.item(row) if members > 1 else 1)

        edges = sorted(
            {o + sign * s for o, rows in zip(preds[:, row, d], known, strict=True) for s, _ in rows for sign in (-1, 1)}
        )
        assert_same_set(sets[:, d], row, reference.enumerate_set(keeps, edges))
        assert sets[row : row + 1, d].contains([edges])[0].tolist() == list(map(keeps, edges))
        assert p_at_zero[row, d].tolist() == pytest.approx(list(map(float, p_values(0))))


@pytest.mark.parametrize("options", [None, {}, {"class_conditional": True}], ids=str)
@pytest.mark.parametrize(("rows", "members", "weight"), [(59, 1, 0.3), (60, 3, 1e-9), (119, 2, 7.0)])
def test_equal_weights_give_the_all_or_nothing_sets(options, rows, members, weight):
    kind, shape = (ConformalRegressor, ()) if options is None else (ConformalClassifier, (3,))
    preds, y, test = (
        list(torch.randn(members, rows, *shape)),
        torch.arange(rows) % 3,
        list(torch.randn(members, 50, *shape)),
    )
    weighted = kind(**options or {}).calibrate(preds, y, row_weights=torch.full((rows,), weight))
    plain, u, own = kind(calibrator="aon", **options or {}).calibrate(preds, y), torch.rand(50), [weight] * 50
    found, expected = weighted(test, u, row_weights=own), plain(test, u)
    assert found.pieces() == expected.pieces() if options is None else torch.equal(found, expected)
    torch.testing.assert_close(
        weighted.merged_e_values(test, y[:50], row_weights=own), plain.merged_e_values(test, y[:50])
    )
    weighted.to("meta")
    test, own = [member.to("meta") for member in test], torch.ones(50, device="meta")
    with OnlyOnDevice():
        assert weighted(test, row_weights=own).device.type == "meta"


@pytest.mark.parametrize(("members", "options"), [(1, {}), (3, {}), (2, {"weights": "tuned"})], ids=str)
@pytest.mark.slow
def test_weights_restore_coverage_under_a_tilt(members, options):
    def draw(rows, shift):
        x = torch.randn(rows) + shift
        return list(0.1 * torch.randn(members, rows)), x.exp() * torch.randn(rows), (0.8 * x).exp()

    hits = torch.zeros(2)
    for _ in range(100):
        (preds, y, w), (test, truth, own) = draw(600, 0), draw(300, 0.8)
        plain, weighted = (ConformalRegressor(**options).calibrate(preds, y, row_weights=v) for v in (None, w))
        hits += (
            torch.stack([plain(test).contains(truth), weighted(test, row_weights=own).contains(truth)]).float().mean(1)
        )
    assert hits[0] < 80
    assert 89.2 < hits[1] < 92


def test_weights_that_cannot_work():
    zero, y, ones = torch.zeros(40), torch.randn(40), torch.ones(40)
    with pytest.warns(UninformativeWarning, match=r"effective 1\.\d calibration samples"):
        cp = ConformalRegressor().calibrate(zero, y, row_weights=torch.arange(40.0).mul(2).exp())
    for call, message in (
        (lambda: cp(zero), "only in calibrate"),
        (lambda: ConformalRegressor().calibrate(zero, y)(zero, row_weights=ones), "only in this call"),
        (lambda: cp(zero, row_weights=-ones), "not negative"),
        (lambda: cp.calibrate(zero, y, row_weights=zero), "all are 0"),
        (lambda: cp.miscoverage_bound(0.1), "no such bound"),
        (lambda: CrossPValue().calibrate(zero, y, row_weights=ones), "merge='mean'"),
        (lambda: CrossConformal(conformal=ConformalRegressor(merge="exchangeable"), weight_fn=len), "merge='mean'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("cross", [True, False])
def test_a_callback_weighs_its_samples(cross):
    def weight_fn(batch):
        return (batch[0][:, 0] / 2).exp()

    options = {"weight_fn": weight_fn, "dirpath": "out"}
    callback = CrossConformal(2, **options) if cross else ConformalAggregation(project.loader(200, 1), **options)
    (run := project.trainer(callback)).fit(model := project.Net(), project.loader(200), project.loader(50, 2))
    x, predictor = torch.tensor([[0.0, 0, 0], [20, 0, 0]]), callback.predictor
    expected = predictor.conformal(predictor.predictions(x), 0.5, row_weights=weight_fn([x])).length
    assert expected.isinf().tolist() == [False, True]
    assert torch.equal(load_predictor(callback.checkpoint_path, model, weight_fn=weight_fn)(x, 0.5).length, expected)
    assert run.predict(model, torch.utils.data.DataLoader(x, 2))[0].length[1].isinf()
    assert run.test(model, project.loader(200, 3), verbose=False)[0]["conformal/coverage"] > 0.8
    with pytest.raises(ValueError, match="weight_fn"):
        load_predictor(callback.checkpoint_path, model)


@pytest.mark.parametrize("n", [9, 50, 200, 1000])
def test_one_members_bound_is_a_beta_quantile(n):
    rejected = (n + 1) // 10
    cp = ConformalRegressor().calibrate(torch.zeros(n), torch.randn(n))
    assert cp.miscoverage_bound(0.05) == pytest.approx(beta.isf(0.05, rejected, n + 1 - rejected))


@pytest.mark.parametrize(
    ("members", "outputs", "options", "low"),
    [(1, 1, {}, 0.14), (1, 1, {"randomized": True}, 0.02), (3, 1, {}, 0), (1, 2, {}, 0.12)],
)
def test_the_bound_is_passed_in_at_most_delta_of_calibrations(members, outputs, options, low):
    """Scores are uniform, so a set's miss rate is 1 less its radius."""
    passed, u = 0, (torch.arange(200) + 0.5) / 200
    for _ in range(300):
        cp = ConformalRegressor(**options).calibrate(
            [torch.zeros(64, outputs)] * members, list(torch.rand(members, 64, outputs))
        )
        bound = cp.miscoverage_bound(0.2)
        passed += bool(
            ((1 - cp([torch.zeros(200, outputs)] * members, u).upper.clamp(max=1)).mean(dim=0) > bound).any()
        )
    assert low <= passed / 300 < 0.25
    assert bound < 0.19


@pytest.mark.parametrize("scale", [2.0**-200, 2.0**200, 1e-60, 1e60])
def test_only_the_ratios_of_weights_matter(scale, device):
    y, weights = torch.randn(60), torch.randint(1, 9, (60,)).double()

    def lengths(factor):
        cp = ConformalRegressor().calibrate(torch.zeros(60), y, row_weights=factor * weights).to(device)
        return cp(
            torch.zeros(5, device=device), row_weights=factor * torch.tensor([0.3, 3.1, 11.1, 23.1, 99]).double()
        ).length

    assert torch.equal(lengths(scale), lengths(1))
