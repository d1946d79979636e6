"""Selection and outliers against their literal form, by enumeration and by simulation."""

import itertools
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_p2e import UninformativeWarning
from torch_p2e.selection import ConformalSelector, OutlierDetector

from . import literal

FEW_ROWS = pytest.mark.filterwarnings("ignore:.*samples per member are needed")


def test_the_check_values():
    scores = torch.tensor([1.0, 2, 3, 4, 9, 9, 9, 9, 9])
    candidates = list(torch.tensor([[9, 8, 7, 2.5, 0], [9, 8, 2.5, 7, 0], [9, 1.5, 0, 0, 0]]))
    drawn, fixed = (
        ConformalSelector(0.25, above=5, randomized=own).calibrate([scores] * 3, scores) for own in (True, False)
    )
    assert drawn.e_values(candidates).tolist() == pytest.approx([10, 20 / 3, 10 / 3, 10 / 3, 0])
    assert [int(drawn(candidates, u).sum()) for u in (1e-9, 0.666, 0.667, 1)] == [4, 4, 2, 2]
    assert not fixed(candidates).any()


@FEW_ROWS
@given(
    seed=st.integers(0, 10**6),
    members=st.integers(1, 3),
    percent=st.integers(5, 60),
    kind=st.sampled_from(["above", "below", "outliers"]),
)
def test_the_selected_samples_are_their_definition(device, seed, members, percent, kind):
    torch.manual_seed(seed)
    fdr, sign, u = Fraction(percent, 100), -1 if kind == "below" else 1, float(1 - torch.rand(()))
    targets = [torch.randint(8, (int(rows),)) for rows in torch.randint(1, 60, (members,))]
    known = [y + torch.randint(3, y.shape) for y in targets]
    new = list(torch.randint(-3, 15, (1, int(torch.randint(1, 30, ())))) + torch.randint(2, (members, 1)))
    is_null = {"above": lambda y: y <= 4, "below": lambda y: y >= 4, "outliers": lambda y: y >= 0}[kind]
    described = [
        ((sign * own[is_null(y)]).tolist(), len(y), (sign * now).tolist())
        for own, y, now in zip(known, targets, new, strict=True)
    ]
    e = literal.mean_e_values(described, fdr * 3 / 4)
    p = [[Fraction(rank, rows + 1) for rank in literal.ranks(nulls, now)] for nulls, rows, now in described]

    def built(**options):
        limit = {} if kind == "outliers" else {kind: 4}
        module = (OutlierDetector if kind == "outliers" else ConformalSelector)(float(fdr), **limit, **options)
        return module.calibrate(known, targets).to(device)

    new = [own.to(device) for own in new]
    assert built().e_values(new).tolist() == pytest.approx(list(map(float, e)))
    assert built().p_values(new).T.tolist() == [pytest.approx(list(map(float, own))) for own in p]
    assert built()(new, u).tolist() == [chance >= u for chance in literal.chances(e, fdr)]
    expected = literal.benjamini_hochberg(p[0], fdr) if members == 1 else literal.e_bh(e, fdr)
    assert built(randomized=False)(new).tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize("fdr", [Fraction(1, 3), Fraction(3, 5)])
def test_by_enumeration_the_rate_holds_for_every_order_of_the_samples(fdr):
    """The literal rule, with two members that rank six rows differently: four calibrate, and two are candidates."""
    worst = 0
    for is_null, second in itertools.product(
        itertools.product([True, False], repeat=6), [(5, 4, 3, 2, 1, 0), (0, 3, 3, 5, 1, 4), range(6)]
    ):
        rates, scores = [], [range(6), list(second)]
        for new in itertools.combinations(range(6), 2):
            known = [row for row in range(6) if row not in new]
            members = [([own[row] for row in known if is_null[row]], 4, [own[row] for row in new]) for own in scores]
            chances = [min(own, 1) for own in literal.chances(literal.mean_e_values(members, fdr * 3 / 4), fdr)]
            rate = 0
            for below, level in itertools.pairwise(sorted({0, *chances})):
                picked = [row for row, chance in zip(new, chances, strict=True) if chance >= level]
                rate += (level - below) * Fraction(sum(is_null[row] for row in picked), len(picked))
            rates.append(rate)
        worst = max(worst, sum(rates) / len(rates))
    assert fdr * Fraction(9, 10) <= worst <= fdr


def draw(rows, members, signal, tied):
    """The last of several members has learned nothing."""
    y = torch.randn(rows)
    preds = [(signal if k == 0 or k < members - 1 else 0) * y + torch.randn(rows) for k in range(members)]
    return [own.round() for own in preds] if tied else preds, y


@pytest.mark.slow
@FEW_ROWS
@pytest.mark.parametrize(
    ("rows", "members", "signal", "tied", "randomized", "lowest"),
    [
        (200, 1, 1.5, False, True, 0.14),
        (200, 1, 1.5, False, False, 0.17),
        (100, 3, 1.5, False, True, 0.17),
        (100, 2, 1.5, False, False, 0.0001),
        (100, 3, 0, False, True, 0.1),
        (100, 3, 1.5, True, True, 0.08),
        (8, 3, 1.5, False, True, 0.15),
    ],
)
def test_the_false_discovery_rate(rows, members, signal, tied, randomized, lowest):
    shares = []
    for _ in range(800):
        folds = [draw(rows, members, signal, tied) for _ in range(members)]
        selector = ConformalSelector(0.2, above=0.5, randomized=randomized)
        selector.calibrate([preds[k] for k, (preds, _) in enumerate(folds)], [y for _, y in folds])
        preds, y = draw(200, members, signal, tied)
        picks = selector(preds)
        shares.append((picks & (y <= 0.5)).sum() / picks.sum().clamp(min=1))
    chance = 3 * torch.stack(shares).std() / len(shares) ** 0.5
    assert lowest - chance <= torch.stack(shares).mean() < 0.2 + chance


@pytest.mark.slow
@pytest.mark.parametrize(("outliers", "lowest"), [(0, 0.1), (20, 0.115)])
def test_the_false_discovery_rate_of_outliers(outliers, lowest):
    shares = []
    for _ in range(1200):
        detector = OutlierDetector(0.2).calibrate(list(torch.randn(2, 300)))
        flags = detector(list((torch.randn(100) + 3 * (torch.arange(100) < outliers)).expand(2, -1)))
        shares.append(flags[outliers:].sum() / flags.sum().clamp(min=1))
    chance = 3 * torch.stack(shares).std() / len(shares) ** 0.5
    assert lowest - chance < torch.stack(shares).mean() < 0.2 * (1 - outliers / 100) + chance


def test_a_tie_with_the_nulls_does_not_become_a_win_by_rounding():
    preds, y = torch.full((100,), 0.7), (torch.arange(100) % 2).float()
    for rounding, picks in ((0, 100), (1e-5, 0)):
        selector = ConformalSelector(0.1, above=0.5, randomized=False).calibrate(preds, y, rounding=rounding)
        assert selector(preds + 1e-7).sum() == picks


def test_no_candidates_no_nulls_and_nan():
    y = torch.linspace(0, 1, 50)
    for randomized in (True, False):
        selector = ConformalSelector(above=0.5, randomized=randomized).calibrate(y, y)
        assert selector(torch.zeros(0)).shape == (0,)
        assert selector(torch.tensor([[torch.nan], [torch.inf], [-torch.inf]])).tolist() == [False, True, False]
    assert ConformalSelector(above=-1).calibrate(y, y)(y).all()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda y: ConformalSelector(0.1), "above= or as below="),
        (lambda y: ConformalSelector(0.1, above=0, below=1), "above= or as below="),
        (lambda y: OutlierDetector(10), "fdr strictly between"),
        (lambda y: OutlierDetector()(y), "Call calibrate"),
        (lambda y: OutlierDetector().calibrate(y.view(-1, 2)), "one score per sample"),
        (lambda y: OutlierDetector().calibrate(y / 0), "finite"),
        (lambda y: OutlierDetector().calibrate(y)([y, y]), "1 member"),
        (lambda y: OutlierDetector().calibrate(y)(y, u=torch.rand(40)), "one number for all"),
        (lambda y: ConformalSelector(above=0).calibrate(y, y[:9]), "one target for each"),
        (lambda y: ConformalSelector(above=0).calibrate(y, y.log()), "target is missing"),
    ],
)
def test_errors(use, message):
    with pytest.raises(ValueError, match=message):
        use(torch.linspace(-1, 1, 40))


def test_too_few_samples_get_a_warning():
    with pytest.warns(UninformativeWarning, match="At least 19 calibration samples"):
        OutlierDetector(0.05).calibrate(torch.randn(18))
