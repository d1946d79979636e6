"""Classification scores against 50-digit arithmetic, over the whole range of float32 logits."""

import math
from bisect import bisect_left
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import torch

from torch_p2e import ConformalClassifier
from torch_p2e.scores import APS, LAC, RAPS, SAPS

from .. import methods

pytestmark = pytest.mark.filterwarnings("ignore:.*randomized=True")
SCORES = {**methods.CLASS_SCORES, "random aps": APS(randomized=True), "random raps": RAPS(0.125, 2, randomized=True)}
SCORES["random saps"] = SAPS(0.25, randomized=True)


def exact_scores(name, logits, noise):
    """Each class's score as (a plain number, a small term to add), since 50 digits lose 1 - exp(-200) too."""
    with mpmath.workdps(50):
        top = max(logits)
        mass = [mpmath.exp(mpmath.mpf(z) - top) for z in logits]
        order, total = sorted(range(len(logits)), key=lambda c: -logits[c]), mpmath.fsum(mass)
        p, scores = [mass[c] / total for c in order], {}
        doubt = mpmath.fsum(p[1:])
        for rank, c in enumerate(order, 1):
            tail = mpmath.fsum(p[rank:]) + (1 - noise) * p[rank - 1]
            base, small = {
                "lac": (0, doubt) if rank == 1 else (1, -p[rank - 1]),
                "aps": (1, -tail),
                "raps": (1 + 0.125 * max(0, rank - 2), -tail),
                "saps": (noise, -noise * doubt) if rank == 1 else (1 + 0.25 * (rank - 2 + noise), -doubt),
            }[name.removeprefix("random ")]
            rounded = base + small
            scores[c] = (rounded, small - (rounded - base))
        return [scores[c] for c in range(len(logits))]


def exact_ranks(name, logits, labels, test):
    """The calibration's noise is the first of seed 1, and the test rows' the first of seed 2."""

    def scores(rows, seed):
        noise = 1 - torch.rand(len(rows), generator=torch.Generator().manual_seed(seed))
        noise = noise.tolist() if "random" in name else [1] * len(rows)
        return [exact_scores(name, row, u) for row, u in zip(rows.tolist(), noise, strict=True)]

    known = sorted(row[label] for row, label in zip(scores(logits, 1), labels.tolist(), strict=True))
    return torch.tensor([[1 + len(known) - bisect_left(known, s) for s in row] for row in scores(test, 2)])


def assert_exact(name, logits, labels, test, device):
    clf = ConformalClassifier(0.1, score=SCORES[name])
    clf.calibrate(logits.to(device), labels, generator=torch.Generator().manual_seed(1))
    expected, test, total = exact_ranks(name, logits, labels, test), test.to(device), len(labels) + 1
    every = torch.arange(test.shape[1]).expand(test.shape)
    ranks = (clf.p_values(test, every, generator=torch.Generator().manual_seed(2)).cpu() * total).round()
    # Two scores that agree to six digits may change places.
    assert (ranks - expected).abs().max() <= 1
    assert (ranks != expected).float().mean() < 0.01
    sets = clf(test, generator=torch.Generator().manual_seed(2)).cpu()
    assert torch.equal(sets, ranks > math.floor(Fraction(1, 10) * total))


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("scale", [0.01, 1, 32, 1e4, 1e20, 3.4e38])
def test_ranks_are_those_of_exact_arithmetic(name, scale, device):
    shape = 2 * torch.rand(300, 6) - 1
    labels = torch.multinomial((6 * shape).softmax(dim=1), 1)[:200, 0]
    assert_exact(name, scale * shape[:200], labels, scale * shape[200:], device)


@pytest.mark.parametrize("name", SCORES)
def test_classes_that_are_ruled_out(name, device):
    logits = (20 * torch.randn(300, 5)).masked_fill(torch.rand(300, 5) < 0.4, -torch.inf)
    logits[:, 2] = torch.randn(300)
    assert_exact(name, logits[:200], torch.randint(5, (200,)), logits[200:], device)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("sharpness", [1, 40])
def test_a_file_of_real_probabilities(name, sharpness, request, device):
    if (path := request.config.getoption("--probabilities")) is None:
        pytest.skip("needs --probabilities=FILE")
    table = torch.tensor(np.random.default_rng(0).permutation(np.loadtxt(path, delimiter=",", skiprows=1)))
    logits, labels = sharpness * table[:, :-1].log().float(), table[:, -1].long()
    assert_exact(name, logits[:1000], labels[:1000], logits[1000:1300], device)


def confident(rows, classes=100):
    logits = 32 * torch.randn(rows, classes)
    return logits, torch.multinomial((logits / 8).softmax(dim=1), 1)[:, 0]


@pytest.mark.parametrize("options", [{}, {"weights": "tuned", "blend": True}, {"merge": "exchangeable"}], ids=str)
@pytest.mark.parametrize("members", [1, 3])
def test_confident_logits_give_small_sets(options, members):
    (logits, labels), (test, truth) = confident(4000), confident(4000)
    sets = ConformalClassifier(**options).calibrate([logits] * members, labels)([test] * members)
    assert 0.88 < sets[range(4000), truth].float().mean() < 0.92
    threshold = -(-logits.double().log_softmax(dim=1)[range(4000), labels]).kthvalue(3601).values
    expected = (test.double().log_softmax(dim=1) >= threshold).sum().item()
    assert sets.sum().item() == pytest.approx(expected, rel=0.1 if "blend" in options and members > 1 else 0.002)


@pytest.mark.parametrize("score", [LAC(), APS(), RAPS(), SAPS()], ids=repr)
@pytest.mark.parametrize("classes", [2, 7, 40])
def test_equal_samples_tie_wherever_they_stand(score, classes):
    for scale in (0.5, 3, 30):
        row = scale * torch.randn(classes)
        for label in (row.argmax(), row.argmin()):
            clf = ConformalClassifier(score=score).calibrate(row.expand(37, -1), label.expand(37))
            assert len(clf.order_keys.unique()) == 1
            for rows in (1, 3, 50):
                batch = torch.cat([torch.randn(rows // 2, classes), row.expand(rows, -1)])
                assert clf(batch)[-rows:, label].all()


@pytest.mark.parametrize("name", methods.CLASS_SCORES)
@pytest.mark.parametrize("inputs", ["logits", "probabilities"])
def test_the_stored_scores_are_on_the_scores_own_scale(name, inputs):
    logits, labels = 3 * torch.randn(200, 5), torch.randint(5, (200,))
    p = logits.softmax(dim=1)
    clf = ConformalClassifier(score=SCORES[name], inputs=inputs).calibrate(logits if inputs == "logits" else p, labels)
    torch.testing.assert_close(clf.scores[:, 0], SCORES[name](p)[range(200), labels].sort().values)


def test_tiny_probabilities_keep_their_order():
    p = torch.tensor([[1.0, 10.0**-k] for k in range(10, 29)])
    clf = ConformalClassifier(inputs="probabilities").calibrate(p, torch.ones(19))
    assert clf(p[-2:])[:, 1].tolist() == [True, False]


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("row", [[math.nan, 0, 1], [0, math.inf, 1], [-math.inf] * 3], ids=str)
def test_a_sample_without_a_softmax_gets_an_empty_set(name, row):
    clf = ConformalClassifier(score=SCORES[name]).calibrate(torch.randn(50, 3), torch.arange(50) % 3)
    assert clf(torch.tensor([row, [0.5, 0, 0]])).any(dim=1).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"preds .* first is sample 0"):
        clf.calibrate(torch.tensor([row] * 20), torch.zeros(20))
