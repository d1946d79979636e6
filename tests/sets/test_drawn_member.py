"""merge="draw" against its definition, and its exact coverage."""

import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_p2e import ConformalClassifier, ConformalRegressor, plot

from .. import reference

pytestmark = pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")
#: Members' scores with ties, each with a weight.
MEMBERS = st.lists(
    st.tuples(st.lists(st.integers(0, 9), min_size=1, max_size=25), st.integers(0, 3)), min_size=1, max_size=4
).filter(lambda members: any(weight for _, weight in members))


def calibrated(scores, weights, alpha, **options):
    targets = [torch.tensor(own, dtype=torch.float32) for own in scores]
    cp = ConformalRegressor(float(alpha), merge="draw", weights=list(weights), randomized=True, **options)
    return cp.calibrate([0 * own for own in targets], targets)


def midpoints(count):
    return (torch.arange(count) + 0.5) / count


@given(MEMBERS, st.sampled_from([Fraction(1, 10), Fraction(1, 4), Fraction(3, 5), Fraction(9, 10)]))
def test_the_set_is_that_of_the_drawn_member_at_the_drawn_rank(members, alpha):
    scores, weights = zip(*members, strict=True)
    u = midpoints(64) + 2**-12
    sets = calibrated(scores, weights, alpha)([torch.full((64,), 100.0 * k) for k in range(len(scores))], u=u)
    for row, pieces in enumerate(sets.pieces()):
        member, v = reference.drawn_member(weights, Fraction(float(u[row])))
        radius = [-math.inf, *sorted(scores[member]), math.inf][reference.drawn_rank(len(scores[member]), alpha, v)]
        center = 100 * member
        assert pieces == ([] if radius < 0 else [pytest.approx((center - radius, center + radius), abs=1e-4)])
        assert (float(sets.prediction[row]), bool(sets.is_empty[row])) == (center, radius < 0)
        assert float(sets.length[row]) == pytest.approx(max(0, 2 * radius), abs=1e-4)
        offsets = torch.arange(-1.0, 11)
        assert torch.equal(sets[torch.full((12,), row)].contains(center + offsets), offsets.abs() <= radius)


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.75])
def test_coverage_by_enumeration_is_exact_and_with_ties_no_less(alpha, has_ties):
    """Each of a member's n + 1 scores is the new one equally often. The values of U are as fine as any boundary."""
    sizes, weights, turns = (2, 5, 11), (1, 2, 5), 12
    u = midpoints(8 * 20)
    hits = []
    for turn in range(turns):
        pools = [[score // (1 + has_ties) for score in range(n + 1)] for n in sizes]
        new = [pool.pop(turn % len(pool)) for pool in pools]
        sets = calibrated(pools, weights, alpha)([torch.full_like(u, score) for score in new], u=u)
        hits.append(sets.contains(0.0))
    coverage = torch.cat(hits).double().mean()
    assert 1 - alpha < coverage <= 1 - alpha + 1 / 3 if has_ties else coverage == pytest.approx(1 - alpha, abs=1e-12)


def test_both_rules_have_the_same_mean_length_and_keep_a_candidate_equally_often():
    vote = ConformalRegressor().calibrate([torch.zeros(19)] * 3, [torch.full((19,), r) for r in (5.0, 2.0, 1.0)])
    preds = [torch.full((3,), center) for center in (5.0, 4.0, 8.0)]
    by_vote, drawn = (cp(preds, u=midpoints(3)) for cp in (vote, vote.with_merge("draw")))
    assert [len(pieces) for pieces in by_vote.pieces()] == [0, 2, 1]
    torch.testing.assert_close(torch.stack([drawn.lower, drawn.upper]), torch.tensor([[0.0, 2, 7], [10, 6, 9]]))
    for sets in (by_vote, drawn):
        assert float(sets.length.mean()) == pytest.approx(16 / 3, abs=1e-4)
        assert sets.contains(8.0).sum() == 2


def test_sets_nest_across_levels():
    cp = ConformalRegressor(merge="draw").calibrate(list(torch.randn(4, 27)), torch.randn(27))
    preds, u = list(torch.randn(4, 500)), torch.rand(500)
    lowers, uppers = zip(
        *((s.lower, s.upper) for s in (cp.with_alpha(a / 50)(preds, u) for a in range(1, 25))), strict=True
    )
    assert (torch.stack(lowers)[1:] >= torch.stack(lowers)[:-1]).all()
    assert (torch.stack(uppers)[1:] <= torch.stack(uppers)[:-1]).all()
    assert (uppers[-1] < uppers[0]).all()


@pytest.mark.parametrize("kind", [ConformalRegressor, ConformalClassifier])
def test_switching_gives_the_state_of_a_new_calibration_and_back(kind):
    preds = list(torch.randn(3, 60, *[4] * (kind is ConformalClassifier)))
    target = torch.randint(4, (60,))
    vote, drawn = (kind(merge=rule, weights=[1, 2, 3]).calibrate(preds, target) for rule in ("mean", "draw"))
    torch.testing.assert_close(vote.with_merge("draw").state_dict(), drawn.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(drawn.with_merge("mean").state_dict(), vote.state_dict(), atol=0, rtol=0)
    with pytest.raises(ValueError, match=r"merge=draw.*with_merge"):
        vote.load_state_dict(drawn.state_dict())


def test_many_label_sets_are_those_of_small_batches():
    cp = ConformalClassifier(merge="draw").calibrate(list(torch.randn(3, 90, 50)), torch.randint(50, (90,)))
    preds, u = torch.randn(3, 9000, 50), torch.rand(9000)
    parts = [cp(list(some), own) for some, own in zip(preds.split(500, dim=1), u.split(500), strict=True)]
    assert torch.equal(cp(list(preds), u), torch.cat(parts))


def test_one_member_gives_the_split_conformal_set_unless_it_is_randomized():
    cp = ConformalRegressor(merge="draw").calibrate(torch.zeros(24), torch.arange(1.0, 25.0))
    assert cp(torch.zeros(50)).upper.round().unique().tolist() == [23]


def test_an_unseen_stratum_gets_the_whole_line():
    cp = ConformalRegressor(merge="draw").calibrate([torch.zeros(30)] * 2, torch.randn(30), strata=torch.zeros(30))
    assert cp([torch.zeros(40)] * 2, midpoints(40), strata=torch.ones(40)).length.isinf().all()


def test_the_bound_for_one_calibration_holds_and_is_not_idle():
    """Scores are uniform, so a threshold's miss rate is its distance from 1."""
    u = midpoints(300)
    rates = []
    for _ in range(300):
        cp = ConformalRegressor(merge="draw").calibrate([torch.zeros(34)] * 3, list(torch.rand(3, 34)))
        rates.append(1 - cp([0 * u] * 3, u).upper.mean())
    rates = torch.stack(rates)
    assert abs(rates.mean() - 0.1) < 0.006
    assert rates.quantile(0.9) < cp.miscoverage_bound(0.1) < rates.max() + 0.1


def test_what_it_cannot_do_is_an_error_with_the_way_out():
    preds, y = [torch.zeros(30)] * 2, torch.randn(30)
    cp = ConformalRegressor(merge="draw").calibrate(preds, y)
    for use in (lambda: cp.merged_e_values(preds, y), lambda: plot.plot_e_values(cp, preds)):
        with pytest.raises(ValueError, match=r"with_merge\('mean'\)"):
            use()
    with pytest.raises(ValueError, match="Keep the original"):
        cp.with_merge("exchangeable")
    with pytest.raises(ValueError, match="'mean', 'exchangeable' or 'draw'"):
        cp.with_merge("drawn")
    with pytest.raises(ValueError, match="repeatable=True"):
        ConformalRegressor(randomized=False).calibrate(preds, y).with_merge("draw")
