"""Risk control against its literal form, by enumeration and by simulation."""

import itertools
import math
import re
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from torch_p2e import ConformalEnsemble, UninformativeWarning
from torch_p2e.risk import RiskControl

from . import literal

FEW_ROWS = pytest.mark.filterwarnings("ignore:No threshold can be certified")
EVERY_U = (torch.arange(4096) + 0.5) / 4096


def nothing_found(masks, target):
    return (target.bool().flatten(1).any(dim=1) & ~(masks & target.bool()).flatten(1).any(dim=1)).float()


def listed(logits, target):
    rows = zip(logits.reshape(len(logits), -1).tolist(), target.reshape(len(target), -1).tolist(), strict=True)
    return tuple(tuple((score, y == 1) for score, y in zip(*row, strict=True) if y in (0, 1)) for row in rows)


def test_the_check_values():
    scores = torch.tensor([[0.1, 0.9, 0, 0], [0.2, 0.6, 0.7, 0.8], [0.3, 0.5, 0, 0], [0.4, 0, 0, 0]])
    assert RiskControl(0.4).calibrate(scores, scores > 0).thresholds.tolist() == pytest.approx([0.3])
    new = torch.tensor([0.1, 0.2, 0.3, 0.4, 0.5]).expand(4096, -1)
    kept = [RiskControl(0.4, randomized=True).calibrate(scores, scores > 0)(new, EVERY_U) for _ in range(40)]
    assert (16 * torch.cat(kept).float().mean(dim=0)).tolist() == pytest.approx([0, 2, 6, 13, 16], abs=0.25)


@FEW_ROWS
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(), (3,), (2, 2)]),
    percent=st.integers(5, 70),
    delta=st.sampled_from([None, 0.2]),
    own_loss=st.booleans(),
)
def test_a_monotone_losss_threshold_is_the_highest_that_is_safe(seed, shape, percent, delta, own_loss):
    torch.manual_seed(seed)
    shape, alpha = (int(torch.randint(1, 40, ())), *(shape or (1,) * own_loss)), Fraction(percent, 100)
    logits, target = torch.randint(-6, 6, shape) / 3, (torch.rand(shape) < 0.6).float()
    if not own_loss:
        target[torch.rand(shape) < 0.1], target[torch.rand(shape) < 0.1] = torch.nan, -100
    found = RiskControl(float(alpha), nothing_found if own_loss else "false_negative_rate", delta).calibrate(
        logits, target
    )
    loss = literal.nothing_found if own_loss else literal.false_negative_rate
    p = literal.binomial_p if len(shape) == 1 else literal.betting_p
    assert found.thresholds.item() == literal.monotone_threshold(listed(logits, target), loss, alpha, delta, p)


@FEW_ROWS
@pytest.mark.parametrize("kind", ["one label", "masks", "error_rate"])
@pytest.mark.parametrize("rows", [30, 200])
def test_other_losses_thresholds_are_the_lowest_that_is_certified(kind, rows):
    logits = 3 * torch.randn(rows, *[4] * (kind != "one label"))
    if kind == "error_rate":
        target, top = torch.multinomial(logits.softmax(dim=1), 1)[:, 0], logits.double().softmax(dim=1).max(dim=1)
        known = listed(top.values.logit(), top.indices == target)
    else:
        known = listed(logits, target := torch.rand_like(logits) < logits.sigmoid())
    found = RiskControl(0.25, kind if kind == "error_rate" else "precision", 0.1).calibrate(logits, target)
    expected = literal.tested_threshold(known, 0.25, 0.1, literal.betting_p if kind == "masks" else literal.binomial_p)
    assert found.thresholds.item() == pytest.approx(expected, abs=1e-5, nan_ok=True)
    assert rows == 30 or not math.isnan(expected)
    losses = [float(own) for own in literal.losses_at(known, literal.false_share, expected)]
    measured = found.losses(found(logits), target)
    assert measured[~measured.isnan()].tolist() == pytest.approx(losses)


@FEW_ROWS
@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.75])
@pytest.mark.parametrize("way", ["first rule", "own loss", "drawn positives"])
def test_by_enumeration_a_sample_that_is_left_out_loses_at_most_alpha(alpha, way):
    """Every row is the new one in turn, which is all that exchangeability means."""
    kinds = torch.tensor([[1.0, 9], [2, 3], [4, 4], [5, 0]])
    target, risks = torch.tensor([[1, 1], [1, 1], [1, 1], [1, 0]]), []
    options = {"own loss": {"loss": nothing_found}, "drawn positives": {"randomized": True}}.get(way, {})
    for rows in map(torch.tensor, itertools.combinations_with_replacement(range(4), 4)):
        losses = []
        for new in range(4):
            others = rows[torch.arange(4) != new]
            control = RiskControl(alpha, **options).calibrate(kinds[others], target[others])
            masks = control(kinds[rows[new]].expand(256, -1), EVERY_U[8::16])
            losses.append(control.losses(masks, target[rows[new]].expand(256, -1)).mean())
        risks.append(float(sum(losses) / 4))
    assert alpha - 0.06 < max(risks) <= alpha + (0.03 if way == "drawn positives" else 1e-6)


def draw(rows, members=1, *, signal=2.0, tied=False):
    """Rows differ in how hard they are. Each further member is shifted and noisier."""
    target = torch.rand(rows, 12) < 0.3
    ease = signal * 2 * torch.rand(rows, 1)
    logits = [ease * (target.float() - 0.5) + (1 + k) * torch.randn(rows, 12) + 3 * k for k in range(members)]
    return [own.round() for own in logits] if tied else logits, target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "members", "data", "options", "lowest"),
    [
        (40, 1, {}, {}, 0.07),
        (40, 1, {"signal": 0}, {}, 0.07),
        (40, 1, {"tied": True}, {}, 0.03),
        (14, 1, {}, {"randomized": True}, 0.092),
        (25, 3, {}, {}, 0.094),
        (25, 3, {"signal": 0}, {"repeatable": True}, 0.094),
        (25, 3, {"tied": True}, {}, 0.05),
        (40, 3, {}, {"loss": nothing_found}, 0.09),
        (40, 3, {}, {"randomized": False}, 0.001),
    ],
    ids=lambda value: re.sub(" at 0x\\w+", "", str(value)),
)
@FEW_ROWS
def test_the_expected_loss(rows, members, data, options, lowest):
    risks = []
    for _ in range(250):
        folds = [draw(rows, members, **data) for _ in range(members)]
        control = RiskControl(0.1, **options)
        control.calibrate([logits[k] for k, (logits, _) in enumerate(folds)], [target for _, target in folds])
        logits, target = draw(400, members, **data)
        risks.append(control.losses(control(logits), target).nanmean())
    risks = torch.stack(risks)
    chance = 3 * risks.std() / len(risks) ** 0.5
    assert lowest - chance < risks.mean() < 0.1 + chance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "columns", "members", "lowest"),
    [
        ("false_negative_rate", 1, 1, 0.16),
        ("false_negative_rate", 12, 1, 0.15),
        ("false_negative_rate", 12, 2, 0.14),
        ("precision", 1, 1, 0.08),
        ("precision", 12, 1, 0.12),
    ],
)
@FEW_ROWS
def test_the_probability_that_a_calibration_loses_more(loss, columns, members, lowest):
    def cut(rows):
        logits, target = draw(rows, members)
        return [own[:, :columns] for own in logits], target[:, :columns]

    (logits, target), risks = cut(20_000), []
    for _ in range(100):
        control = RiskControl(0.2, loss, 0.2).calibrate(*cut(3000 if loss == "precision" and columns == 1 else 400))
        risks.append(control.losses(control(logits), target).nanmean().nan_to_num())
    assert (torch.stack(risks) > 0.2).float().mean() <= 0.26
    assert lowest < torch.stack(risks).mean() < 0.2


def test_members_are_drawn_and_not_put_to_a_vote():
    """Each member finds one of the two positives, so a vote would find none half of the time."""
    logits = [torch.tensor([[1.0, 0]]).expand(4096, -1), torch.tensor([[0.0, 1]]).expand(4096, -1)]
    control = RiskControl(0.1, nothing_found).calibrate(logits, torch.ones(4096, 2))
    masks = control(logits, EVERY_U)
    assert (masks.sum(dim=1) == 1).all()
    assert masks.float().mean(dim=0).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("loss", ["false_negative_rate", "precision"])
@pytest.mark.parametrize("columns", [1, 3])
def test_it_says_how_many_samples_it_would_need_and_then_those_do(loss, columns):
    def calibrated(rows):
        return RiskControl(0.1, loss, 0.1).calibrate(torch.ones(rows, columns), torch.ones(rows, columns))

    with pytest.warns(UninformativeWarning, match="No threshold can be certified") as caught:
        few = calibrated(5)
    assert few(torch.zeros(1, columns)).all() == (loss == "false_negative_rate") == few(torch.ones(1, columns)).any()
    needed = int(re.search(r"(\d+) samples", str(caught[0].message))[1])
    assert calibrated(needed).thresholds.isfinite() or loss == "precision"
    assert calibrated(needed)(torch.ones(1, columns)).all()
    with pytest.warns(UninformativeWarning):
        calibrated(needed - 1)


def test_it_says_when_no_number_of_samples_would_do():
    with pytest.warns(UninformativeWarning, match=r"lowest loss at any threshold is 0\.5,"):
        RiskControl(0.1, "precision", 0.1).calibrate(torch.zeros(100), torch.arange(100) % 2)


def test_a_nan_logit_is_on_the_safe_side():
    (logits,), target = draw(900, signal=6)
    new = torch.tensor([[torch.nan, 99, -99]])
    assert RiskControl().calibrate(logits, target)(new).tolist() == [[True, True, False]]
    assert RiskControl(0.1, "precision", 0.1).calibrate(logits, target)(new).tolist() == [[False, True, False]]


LOGITS, TARGET = torch.arange(120.0).view(30, 4), torch.ones(30, 4)


@pytest.mark.parametrize(
    ("options", "logits", "target", "message"),
    [
        ({"loss": "precision"}, LOGITS, TARGET, "delta=0.1"),
        ({"loss": "recall"}, LOGITS, TARGET, "false_negative_rate"),
        ({"delta": 1}, LOGITS, TARGET, "strictly between"),
        ({}, LOGITS, 255 * TARGET.byte(), "target > 0"),
        ({}, LOGITS, TARGET[:, 0], r"logits\[:, 1\] - logits\[:, 0\]"),
        ({}, LOGITS.masked_fill(LOGITS == 9, torch.nan), TARGET, "first is sample 2"),
        ({}, LOGITS[:0], TARGET[:0], "at least one"),
        ({"loss": "error_rate", "delta": 0.1}, LOGITS, TARGET[:, 0] + 3, "class indices"),
        ({"loss": "error_rate", "delta": 0.1}, LOGITS[:, 0], TARGET[:, 0], "torch.stack"),
        ({"loss": "precision", "delta": 0.1, "randomized": False}, [LOGITS] * 2, TARGET, "average the members"),
        ({"loss": lambda masks, _: (~masks).float().mean()}, LOGITS, TARGET, "one value per sample"),
        ({"loss": lambda masks, _: (~masks).sum(dim=1)}, LOGITS, TARGET, "from 0 to 1"),
        ({"loss": lambda masks, _: masks.float().mean(dim=1)}, LOGITS, TARGET, "0 for a full mask"),
        ({"loss": lambda masks, _: masks.sum(dim=1) % 2}, LOGITS.T.reshape(30, 4), TARGET, "never to rise"),
    ],
)
def test_errors(options, logits, target, message):
    with pytest.raises(ValueError, match=message):
        RiskControl(**options).calibrate(logits, target)


def test_numpy_arrays_and_masks_of_another_shape():
    control = RiskControl(0.2).calibrate(np.arange(40.0).reshape(20, 2), np.ones((20, 2), dtype=bool))
    assert control(np.arange(8.0).reshape(1, 2, 4)).tolist() == [[[False] * 4, [False, False, True, True]]]


OTHER_SCALES = {
    "percent": lambda z: 100 * z.sigmoid(),
    "a rare class": lambda z: (z - 8).sigmoid(),
    "similarities": lambda z: 0.8 + z / 100,
}


def scores_and_labels(count):
    y = torch.rand(count) < 0.3
    return 3 * y + torch.randn(count) - 2, y


@pytest.mark.parametrize("scale", OTHER_SCALES.values(), ids=OTHER_SCALES)
def test_precision_is_certified_on_any_scale(scale):
    z, y = scores_and_labels(1500)
    control = RiskControl(0.1, "precision", 0.1).calibrate(scale(z), y)
    rows = tuple(((score, label),) for score, label in zip(scale(z).tolist(), y.tolist(), strict=True))
    assert control.thresholds.item() == literal.tested_threshold(rows, 0.1, 0.1, binomial_p_of_many)
    assert control(scale(z)).sum() > 0.8 * RiskControl(0.1, "precision", 0.1).calibrate(z, y)(z).sum()


def binomial_p_of_many(losses, alpha):
    return binom.cdf(int(sum(losses)), len(losses), alpha) if losses else 1


def test_the_search_on_the_scores_own_scale_keeps_its_bound_and_uses_it():
    new, labels = scores_and_labels(200_000)
    risks = []
    for _ in range(60):
        z, y = scores_and_labels(2000)
        masks = RiskControl(0.1, "precision", 0.1).calibrate(100 * z.sigmoid(), y)(100 * new.sigmoid())
        risks.append((~labels[masks]).float().mean())
    assert (torch.stack(risks) > 0.1).sum() <= 1  # that search has a hundredth of delta
    assert torch.stack(risks).mean() > 0.035


def test_overconfident_logits_get_an_error_rate_too():
    labels = torch.randint(10, (3000,))
    logits = 2.5 * (2.5 * torch.eye(10)[labels] + torch.randn(3000, 10))
    usual, sharp = (RiskControl(0.05, "error_rate", 0.1).calibrate(own, labels)(own) for own in (logits, 10 * logits))
    assert sharp.sum() > 0.8 * usual.sum() > 0


def test_a_subclass_keeps_its_own_code_when_an_entry_point_makes_it_repeatable():
    class WithFirstLabel(RiskControl):
        def forward(self, logits, u=None, generator=None):
            return super().forward(logits, u, generator).index_fill(1, torch.tensor([0]), True)

    module = WithFirstLabel(0.2)
    batches = [(torch.arange(40.0).view(20, 2), torch.ones(20, 2))]
    predictor = ConformalEnsemble(torch.nn.Identity(), module, repeatable=True).calibrate(batches)
    assert predictor(torch.full((1, 2), -100.0)).tolist() == [[True, False]]
    assert (predictor.conformal.settings["repeatable"], module.settings["repeatable"]) == (True, False)
