"""Coverage averaged over classes, against its definition; and the score for ordered classes."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedKFold
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

from torch_p2e import ConformalClassifier, ConformalEnsemble, GuaranteeWarning, UninformativeWarning, cross_conformal
from torch_p2e.callbacks import CrossConformal
from torch_p2e.metrics import Coverage
from torch_p2e.scores import LAC, Ordinal, PrevalenceAdjusted

from .. import reference
from ..callbacks.project import Net, trainer

few_samples = pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")
CLASSES = 12
PRIOR = 0.72 ** torch.arange(CLASSES)


def macro(alpha=0.1, **options):
    return ConformalClassifier(alpha, class_conditional="macro", **options)


def with_probability(p, labels, classes):
    """Each label has probability p, and the next class has the rest."""
    one_hot = nn.functional.one_hot(torch.as_tensor(labels), classes)
    return p[:, None] * one_hot + (1 - p[:, None]) * one_hot.roll(1, dims=1)


def kept(cp, scores, label, classes):
    """Whether the label is kept at these scores, which stand for probabilities of 1 - score / 16."""
    p = 1 - torch.tensor(scores) / 16
    return cp(with_probability(p, [label] * len(p), classes))[:, label].tolist()


def calibrated(by_class, alpha, **options):
    labels = [label for label, scores in enumerate(by_class) for _ in scores]
    p = 1 - torch.tensor([score for scores in by_class for score in scores]) / 16
    return macro(alpha, inputs="probabilities", **options).calibrate(with_probability(p, labels, len(by_class)), labels)


def test_the_worked_example():
    cp = calibrated([[1, 2, 3, 4], [5, 6]], 0.4, score=LAC())
    assert kept(cp, [5, 5.5, 6, 6.5], 0, 2) == [True, False, False, False]
    assert kept(cp, [5, 5.5, 6, 6.5], 1, 2) == [True, True, True, False]


@few_samples
@given(
    st.lists(st.lists(st.integers(0, 16), max_size=10), min_size=2, max_size=5).filter(any),
    st.sampled_from([Fraction(1, 10), Fraction(1, 4), Fraction(1, 2), Fraction(4, 5)]),
    st.booleans(),
    st.sampled_from([{}, {"merge": "draw", "randomized": True}]),
)
def test_the_thresholds_are_those_of_the_definition(by_class, alpha, is_adjusted, options):
    def score(value, label):
        """The adjusted one rises with (n + 1/2) / p."""
        if not is_adjusted:
            return value
        return Fraction(2 * len(by_class[label]) + 1, 16 - value) if value < 16 else math.inf

    cp = calibrated(by_class, float(alpha), score=None if is_adjusted else LAC(), **options)
    scores = [[score(value, label) for value in values] for label, values in enumerate(by_class)]
    for label in range(len(by_class)):
        threshold = reference.macro_threshold(scores, label, alpha)
        assert kept(cp, range(17), label, len(by_class)) == [score(value, label) <= threshold for value in range(17)]


@pytest.mark.parametrize("score", [LAC(), PrevalenceAdjusted()], ids=repr)
def test_the_guarantee_by_enumeration(score):
    """Any of a class's n + 1 scores is the new one equally often."""
    pools = [[1, 3, 4, 6, 8, 9], [2, 7, 12], [5, 11, 13]]
    misses = []
    for places in product(*(range(len(pool)) for pool in pools)):
        rest = [pool[:place] + pool[place + 1 :] for pool, place in zip(pools, places, strict=True)]
        cp = calibrated(rest, 0.4, score=score)
        misses += [not kept(cp, [pools[label][place]], label, 3)[0] for label, place in enumerate(places)]
    assert 0.2 < np.mean(misses) <= 0.4


def long_tail(labels):
    """The logits are those of the true posterior, which prefers the frequent classes."""
    return 2 * (torch.randn(len(labels), CLASSES) + 2 * nn.functional.one_hot(labels, CLASSES)) + PRIOR.log(), labels


def drawn(count):
    return long_tail(PRIOR.multinomial(count, replacement=True))


def balanced(count):
    return long_tail(torch.arange(count) % CLASSES)


@few_samples
@pytest.mark.parametrize("merge", ["mean", "draw"])
def test_in_simulation_it_covers_the_classes_with_small_sets(merge):
    found = []
    for _ in range(100):
        preds, labels = zip(*(drawn(400) for _ in range(3)), strict=True)
        x, y = balanced(600)
        modules = [ConformalClassifier(class_conditional=own, merge=merge) for own in (False, "macro", True)]
        sets = [cp.calibrate(list(preds), list(labels))([x] * 3) for cp in modules]
        found.append([[Coverage(average="macro")(own, y), own.sum(dim=1).float().mean()] for own in sets])
    (marginal, _), (coverage, size), (_, size_by_class) = np.mean(found, axis=0)
    assert marginal < 0.8
    assert 0.897 < coverage < 0.935
    assert size < 0.8 * size_by_class


def test_confident_logits_keep_their_calibration_samples():
    logits, labels = drawn(3000)
    for factor in (1, 30, 1e4):
        sets = macro().calibrate(factor * logits, labels)(factor * logits)
        assert 0.9 <= Coverage(average="macro")(sets, labels) < 0.93


def test_a_class_without_samples_is_always_kept_with_a_warning():
    logits, labels = balanced(600)
    with pytest.warns(UninformativeWarning, match=r"class 3 and 7 .* 2\.0 labels"):
        cp = macro().calibrate(logits, labels, mask=(labels != 3) & (labels != 7))
    assert cp(logits).all(dim=0).nonzero()[:, 0].tolist() == [3, 7]


def test_what_it_cannot_do_is_an_error():
    logits, labels = balanced(240)
    with pytest.raises(ValueError, match="for p_values"):
        macro().calibrate(logits, labels).p_values(logits, labels)
    with pytest.raises(ValueError, match="class_conditional='macro' with PrevalenceAdjusted"):
        ConformalClassifier(score=PrevalenceAdjusted())
    with pytest.raises(ValueError, match="False, True or 'macro'"):
        ConformalClassifier(class_conditional="micro")


class Scaled(nn.Module):
    def __init__(self, rows=None):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(1 + sum(rows.indices) / 1e7 if rows else 1.0))

    def forward(self, x):
        return self.factor * x


def counts_by_fold(data, labels, **options):
    """Of the held-out samples: (folds, classes)."""
    trained_on = []
    cross_conformal(lambda rows: trained_on.append(list(rows.indices)) or Scaled(rows), data, progress=False, **options)
    return torch.stack([labels.bincount() - labels[rows].bincount(minlength=CLASSES) for rows in trained_on])


@pytest.mark.parametrize("form", ["pair", "dict", "one-hot", "target_fn"])
def test_folds_are_stratified(form):
    x, y = long_tail(torch.arange(CLASSES).repeat_interleave((200 * PRIOR).long()))
    data = {
        "pair": (x, y),
        "dict": [{"x": own, "label": label} for own, label in zip(x, y, strict=True)],
        "one-hot": TensorDataset(x, nn.functional.one_hot(y).float()),
        "target_fn": TensorDataset(x, torch.arange(len(y)), y),
    }[form]
    options = {"target_fn": lambda batch: batch[2]} if form == "target_fn" else {}
    counts = counts_by_fold(data, y, conformal=macro(), **options)
    assert (counts.amax(dim=0) - counts.amin(dim=0)).max() == 1
    assert torch.equal(counts.sum(dim=0), y.bincount())


@few_samples
@pytest.mark.parametrize("as_pairs", [False, True])
def test_a_stratified_cv_is_taken_only_if_the_guarantee_is_given_the_labels(as_pairs):
    x, y = balanced(600)
    cv = list(StratifiedKFold(5).split(x, y)) if as_pairs else StratifiedKFold(5)
    for by_class in (True, "macro"):
        assert (counts_by_fold((x, y), y, cv=cv, conformal=ConformalClassifier(class_conditional=by_class)) == 10).all()
    for method in (None, ConformalClassifier(class_conditional=True, merge="exchangeable")):
        with pytest.raises(ValueError, match="does not look at the targets"):
            counts_by_fold((x, y), y, cv=cv, conformal=method)


def test_folds_are_never_stratified_by_something_else():
    class Changing(Net):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(CLASSES, CLASSES)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[2]

        def forward(self, x):
            return x + self.net(x)

        def training_step(self, batch, batch_idx):
            return nn.functional.cross_entropy(self(batch[0]), batch[1])

    x, y = balanced(240)
    with pytest.raises(ValueError, match="stratified by the targets"):
        trainer(CrossConformal(conformal=macro())).fit(
            Changing(), DataLoader(TensorDataset(x, y[torch.randperm(240)], y), 60)
        )


class Classifier(Net):
    def __init__(self):
        super().__init__()
        self.net = Scaled()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])


def literal_macro(sets, labels):
    return np.mean([sets[labels == label, label].float().mean() for label in labels.unique()])


def test_a_callback_and_evaluate_report_it():
    callback, model = CrossConformal(conformal=macro(), repeatable=True), Classifier()
    fitted = trainer(callback, max_epochs=1)
    fitted.fit(
        model, DataLoader(TensorDataset(*long_tail(torch.arange(CLASSES).repeat_interleave((200 * PRIOR).long()))), 50)
    )
    x, y = drawn(900)
    expected = pytest.approx(literal_macro(callback.predictor(x), y))
    assert (
        fitted.test(model, DataLoader(TensorDataset(x, y), 64), verbose=False)[0]["conformal/macro_coverage"]
        == expected
    )
    assert callback.audit["test"].coverage == expected
    report = callback.predictor.evaluate(x, y)
    assert (report.coverage, report.metric, report.checks["test"].status) == (expected, "macro_coverage", "passed")
    assert "macro coverage" in str(report)


@few_samples
def test_the_audit_takes_any_frequencies_of_the_classes_and_sees_a_shift():
    """The frequent classes are covered less than promised, and that is no fault."""
    for _ in range(10):
        predictor = ConformalEnsemble(Scaled(), macro(0.3)).calibrate(*drawn(3000))
        for x, y in (drawn(1500), balanced(600), long_tail(torch.zeros(500, dtype=torch.int64))):
            assert predictor.evaluate(x, y, batch_size=500).checks["test"].status == "passed"
    x, y = balanced(1200)
    with pytest.warns(GuaranteeWarning, match="macro coverage"):
        predictor.evaluate(x + 3 * torch.randn_like(x), y)


def test_the_metric(device):
    sets, labels = torch.rand(300, 5) < 0.7, torch.tensor([0, 0, 0, 1, 3, -100]).repeat(50)
    metrics = MetricCollection({"macro": Coverage(average="macro"), "micro": Coverage()}).to(device)
    for part, own in zip(sets.to(device).split(70), labels.to(device).split(70), strict=True):
        on_batch = metrics(part, own)
    known = labels >= 0
    assert float(on_batch["macro"]) == pytest.approx(literal_macro(sets[280:][known[280:]], labels[280:][known[280:]]))
    assert float(metrics.compute()["macro"]) == pytest.approx(literal_macro(sets[known], labels[known]))
    assert metrics.compute()["macro"] != metrics.compute()["micro"]
    with pytest.raises(TypeError, match="label sets"):
        Coverage(average="macro")(torch.randn(4, 2), torch.randn(4))
    with pytest.raises(ValueError, match="4 classes"):
        Coverage(average="macro", num_classes=4)(sets, labels)
    with pytest.raises(ValueError, match="joint"):
        Coverage(average="macro", joint=True)


@pytest.mark.parametrize(("score", "expected"), [(LAC(), [0, 2]), (Ordinal(), [0, 1, 2])])
def test_ordered_classes_in_the_worked_example(score, expected):
    cp = ConformalClassifier(score=score, inputs="probabilities").calibrate(torch.full((19, 4), 0.25), torch.zeros(19))
    assert cp(torch.tensor([[0.3, 0.1, 0.4, 0.2]]))[0].nonzero()[:, 0].tolist() == expected


@pytest.mark.parametrize("factor", [1, 300])
def test_ordered_classes_give_sets_without_gaps_that_cover(factor):
    logits = 1.5 * torch.randn(8000, 9)
    labels = logits.softmax(dim=1).multinomial(1)[:, 0]
    cp = ConformalClassifier(0.2, score=Ordinal(), merge="draw").calibrate([factor * logits[:4000]] * 2, labels[:4000])
    sets = cp([factor * logits[4000:]] * 2)
    assert (nn.functional.pad(sets.int(), (1, 0)).diff() == 1).sum(dim=1).max() == 1
    assert abs(Coverage()(sets, labels[4000:]) - 0.8) < 0.025
