"""Every method goes through the same checks at every entry point, and a skipped check never looks passed."""

import logging
import pickle
import re

import lightning as L
import pandas as pd
import pytest
import torch
from scipy.stats import binom
from sklearn.model_selection import ShuffleSplit, StratifiedShuffleSplit
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_p2e
from torch_p2e import (
    ConformalClassifier,
    ConformalDistribution,
    ConformalEnsemble,
    ConformalRegressor,
    GuaranteeWarning,
    SkippedCheckWarning,
    UninformativeWarning,
    baselines,
    cross_conformal,
    risk,
    selection,
)
from torch_p2e._checks.audit import Design, conclude
from torch_p2e._data.batches import Scored
from torch_p2e._methods.base import BUILT_IN_METHODS
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from .callbacks.project import Net, loader, trainer
from .folds.project import least_squares, rows
from .processes import ROOT

ARCHITECTURE = ROOT / "docs" / "architecture.md"
pytestmark = pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")


def ones(batch):
    return torch.ones(len(batch[0]))


def label(batch):
    return batch[1]


EXAMPLE = {"__name__": __name__}
exec(re.search(r"## Adding a method.*?```python\n(.*?)```", ARCHITECTURE.read_text(), re.DOTALL)[1], EXAMPLE)
UpperLimit = EXAMPLE["UpperLimit"]

#: name -> the arguments that choose the method, and whether its targets are labels
METHODS = {
    "the example of the architecture page": (lambda: {"conformal": UpperLimit()}, False),
    "ConformalRegressor": (lambda: {"conformal": ConformalRegressor()}, False),
    "with weights": (lambda: {"conformal": ConformalRegressor(), "weight_fn": ones}, False),
    "ConformalDistribution": (lambda: {"conformal": ConformalDistribution()}, False),
    "ConformalClassifier": (lambda: {"conformal": ConformalClassifier()}, True),
    "RiskControl": (lambda: {"conformal": risk.RiskControl()}, True),
    "with delta": (lambda: {"conformal": risk.RiskControl(0.3, "precision", 0.1)}, True),
    "ConformalSelector": (lambda: {"conformal": selection.ConformalSelector(above=0.5)}, True),
    "OutlierDetector": (lambda: {"conformal": selection.OutlierDetector(), "target_fn": label}, True),
}


def test_no_method_stays_out():
    """The baselines are other merging rules of the same class, and tests/options has all rules."""
    assert BUILT_IN_METHODS.keys() - METHODS.keys() == {"ConformalPredictor", *baselines.__all__}


def samples(count, seed, has_labels):
    x, y = rows(count, seed).tensors
    y = y + torch.randn(count, generator=torch.Generator().manual_seed(100 + seed))
    return TensorDataset(x, (y > 0).float() if has_labels else y)


class Recalls(L.LightningModule):
    """It is right on the samples that it has `seen`, and as good as the truth allows on others."""

    def __init__(self, seen):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(()))
        self.seen = seen

    def forward(self, x):
        guess = x.sum(dim=1) + 1e-3 * self.offset
        if self.seen is None:
            return guess
        inputs, target = self.seen.tensors
        distance, nearest = torch.cdist(x, inputs, compute_mode="donot_use_mm_for_euclid_dist").min(dim=1)
        known = target[nearest] if len(target.unique()) > 2 else 20 * target[nearest] - 10
        return torch.where(distance == 0, known + 0.01 * guess, guess)

    def training_step(self, batch):
        return (self.offset - batch[0].mean() - 1).square()

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def by_function(model, data, validation, options):
    def train(subset):
        trained = model()
        trained.offset.data = subset[:][0].mean()
        return trained

    return cross_conformal(train, data, 2, validation=validation, progress=False, **options), None


def by_cross_callback(model, data, validation, options):
    callback = CrossConformal(2, batched=False, **options)
    trainer(callback, max_epochs=1).fit(model(), DataLoader(data, 200), DataLoader(validation, 200))
    return callback.predictor, callback


def by_aggregation(model, data, validation, options):
    callback = ConformalAggregation(DataLoader(data, 200), **options)
    training = DataLoader(samples(9, 7, has_labels=False), 9)
    trainer(callback, max_epochs=1).fit(model(), training, DataLoader(validation, 200))
    return callback.predictor, callback


def by_ensemble(model, data, validation, options):
    predictor = ConformalEnsemble(model(), **options)
    return predictor.calibrate(DataLoader(data, 200), validation=DataLoader(validation, 200)), None


EACH_ENTRY_POINT = pytest.mark.parametrize("entry_point", [by_ensemble, by_function, by_cross_callback, by_aggregation])


@EACH_ENTRY_POINT
@pytest.mark.parametrize("name", METHODS)
def test_a_leak_fails_the_audit_and_an_honest_run_passes_it(name, entry_point):
    options, has_labels = METHODS[name]
    data = samples(600, 0, has_labels)
    validation = samples(1000, 1, has_labels)
    if name == "OutlierDetector":
        data = TensorDataset(*data[data.tensors[1] == 0])
    predictor, callback = entry_point(lambda: Recalls(None), data, validation, options())
    checks = predictor.audit.checks
    assert {checks[name].status for name in ("validation", "final comparison", "calibration data")} == {"passed"}
    assert entry_point is by_ensemble or checks["independence"].status == "passed"
    assert "failed" not in {check.status for name, check in checks.items() if name != "usefulness"}
    assert callback is None or callback.audit.checks == checks
    with pytest.warns(GuaranteeWarning) as caught:
        predictor, _ = entry_point(lambda: Recalls(data), data, validation, options())
    assert any("The audit measured" in str(warning.message) for warning in caught)
    assert predictor.audit.checks["validation"].status == "failed"


class Altered(TensorDataset):
    def __init__(self, data, alter):
        super().__init__(*data.tensors)
        self.alter = alter

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return self.alter(x, y) if isinstance(index, int) else (x, y)


def calibration_samples(name, count=120):
    data = samples(count, 0, METHODS[name][1])
    return TensorDataset(*data[data.tensors[1] == 0]) if name == "OutlierDetector" else data


def calibrated(entry_point, name, data):
    return entry_point(lambda: Recalls(None), data, samples(20, 1, METHODS[name][1]), METHODS[name][0]())[0]


#: Other forms of the same samples
SAME_SAMPLES = {
    "a column of float64 targets in NumPy": lambda x, y: (x, y.double().numpy()[None]),
    "a third item": lambda x, y: (x, y, "a name"),
}


@EACH_ENTRY_POINT
@pytest.mark.parametrize("name", METHODS)
def test_awkward_inputs_give_the_same_calibration_or_the_same_complaint(name, entry_point):
    data = calibration_samples(name, 400)
    torch.manual_seed(0)
    expected = calibrated(entry_point, name, data).conformal.scores
    for alter in SAME_SAMPLES.values():
        torch.manual_seed(0)
        found = calibrated(entry_point, name, Altered(data, alter)).conformal.scores
        torch.testing.assert_close(found.float(), expected, equal_nan=True)
    with pytest.raises(GuaranteeWarning, match="augmentation"):
        calibrated(entry_point, name, Altered(data, lambda x, y: (x + torch.randn_like(x), y)))
    broken = data.tensors[0].clone()
    broken[7] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        calibrated(entry_point, name, TensorDataset(broken, data.tensors[1]))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_reads_containers_and_dtypes_alike(name):
    x, y = calibration_samples(name, 400).tensors
    preds = x.sum(dim=1)

    def calibrate(preds, target):
        torch.manual_seed(0)
        return METHODS[name][0]()["conformal"].calibrate(preds, target)

    expected = calibrate(preds, y).scores
    for form in (
        lambda t: pd.Series(t.numpy()),
        lambda t: t.double().numpy(),
        lambda t: t.tolist(),
        lambda t: t[:, None],
    ):
        torch.testing.assert_close(calibrate(form(preds), form(y)).scores.float(), expected, equal_nan=True)
    assert calibrate(preds.double(), y).scores.dtype == torch.float64
    assert calibrate(preds, y).half().scores.dtype == torch.float32
    series = pd.Series(preds.numpy())
    with pytest.raises(torch_p2e.InputWarning, match="another order"):
        calibrate([series, series[::-1]], y)


@pytest.mark.parametrize("name", METHODS)
def test_the_test_audit_is_in_the_callback_and_in_its_predictor(name):
    options, has_labels = METHODS[name]
    data = samples(400, 0, has_labels)
    if name == "OutlierDetector":
        data = TensorDataset(*data[data.tensors[1] == 0])
    predictor, callback = by_cross_callback(lambda: Recalls(None), data, samples(50, 1, has_labels), options())
    assert predictor.audit.checks["test"].status == "skipped"
    trainer(callback).test(Recalls(None), DataLoader(samples(300, 2, has_labels), 100), verbose=False)
    assert callback.audit.checks["test"].status == ("skipped" if name == "with weights" else "passed")
    assert (predictor.audit, predictor.audit.checks) == (callback.audit, callback.audit.checks)


@pytest.mark.parametrize("shift", [1.0, -1.0])
@pytest.mark.parametrize("is_shifted", [True, False])
def test_weighted_sets_pass_on_samples_of_either_population(shift, is_shifted):
    def draw(count, mean):
        x = mean + torch.randn(count, 1)
        return TensorDataset(x, x[:, 0] + (x[:, 0] / 2).exp() * torch.randn(count))

    def density_ratio(batch):
        return (shift * batch[0][:, 0]).exp()

    for _ in range(5):
        validation = draw(1000, shift * is_shifted)
        options = {"validation": validation, "weight_fn": density_ratio, "batch_size": 500, "progress": False}
        audit = cross_conformal(least_squares, draw(1000, 0), 2, **options).audit["validation"]
        assert audit.passed
        assert not is_shifted or 0.83 < audit.coverage < 0.97


def null_scores(count, members):
    scores = torch.randn(count)
    return [scores + 0.3 * torch.randn(count) for _ in range(members)], torch.zeros(count)


def masks(count, members):
    target = (torch.rand(count, 5) < 0.3).float()
    logits = 2 * target + torch.randn(count, 1) + 0.5 * torch.randn(count, 5)
    return [logits + 0.3 * torch.randn_like(logits) for _ in range(members)], target


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize(("method", "draw"), [(selection.OutlierDetector, null_scores), (risk.RiskControl, masks)])
def test_the_audit_of_a_decision_keeps_its_level_and_finds_a_shift(method, draw, members):
    def alarms(shift, runs):
        count = 0
        for _ in range(runs):
            outputs, targets = zip(*(draw(40, 1) for _ in range(members)), strict=True)
            conformal = method().calibrate([own for (own,) in outputs], list(targets))
            outputs, target = draw(200, members)
            scored = Scored([own + shift for own in outputs], target, None)
            found = conformal.audit_evidence(scored, conformal(scored.outputs), torch.default_generator)
            count += not conclude(conformal, [found], Design(disjoint=True), 0.05).passed
        return count

    assert alarms(0, 300) <= binom.isf(0.001, 300, 0.05)
    assert alarms(1.5 if draw is null_scores else -1.5, 20) >= 18


def test_an_ensemble_records_what_it_has_checked_and_what_it_has_not():
    model = least_squares(rows(50))
    checks = ConformalEnsemble(model).calibrate(loader(100, 1)).audit.checks
    assert [checks[name].status for name in ("usefulness", "validation", "loss")] == ["passed", "skipped", "skipped"]
    model.weight.data *= -9
    with pytest.warns(UninformativeWarning):
        audit = ConformalEnsemble(model).calibrate(loader(100, 1)).audit
    assert (audit.usefulness.passed, audit.checks["usefulness"].status) == (False, "failed")


def test_the_checks_are_stored_and_print_as_a_short_table():
    callback = CrossConformal(2, dirpath="out")
    trainer(callback).fit(Net(), loader(100), loader(60, 1))
    checks = callback.audit.checks
    assert pickle.loads(pickle.dumps(callback)).audit.checks == checks
    loaded = dict(load_predictor(callback.checkpoint_path, Net).audit.checks)
    assert loaded.pop("loading").status == "passed"
    assert loaded == checks
    lines = repr(callback.audit).splitlines()
    assert len(lines) == len(checks) < 16
    for line, (name, check) in zip(lines, checks.items(), strict=True):
        assert len(line) <= 120
        assert line.split("  ")[0] == name
        assert check.status in line


class Own(nn.Module):
    def calibrate(self, preds, target):
        pass

    def forward(self, preds):
        return preds[0]


OTHER_FORM = [{"a": x, "b": y} for x, y in rows(40, 1)]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"validation": OTHER_FORM}, "another format"),
        ({"validation": rows(40, 1), "conformal": Own()}, "method of your own"),
        ({"validation": TensorDataset(torch.randn(9, 3), torch.full((9,), torch.nan))}, "no sample with a target"),
    ],
)
def test_explicit_validation_data_that_cannot_be_used_gets_a_warning(options, reason):
    with pytest.warns(SkippedCheckWarning, match=reason):
        check = cross_conformal(least_squares, rows(100), progress=False, **options).audit.checks["validation"]
    assert check.status == "skipped"
    assert reason in check.detail


def test_a_trainers_validation_data_that_cannot_be_used_gets_one_line(caplog):
    class Skips(Net):
        def validation_step(self, batch):
            pass

    callback = CrossConformal(2)
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        trainer(callback).fit(Skips(), loader(100), DataLoader(OTHER_FORM, 20))
    assert sum("no audit" in message for message in caplog.messages) == 1
    assert callback.audit.checks["validation"].status == "skipped"


@pytest.mark.parametrize("is_in_order", [True, False])
def test_a_scoring_dataset_with_a_collate_function_of_its_own_is_compared(is_in_order):
    data = rows(100)
    records = [dict(zip("xy", data[index], strict=True)) for index in range(100)[:: 1 if is_in_order else -1]]
    plain = DataLoader(records, 32, collate_fn=lambda items: [torch.stack([own[k] for own in items]) for k in "xy"])
    if is_in_order:
        predictor = cross_conformal(least_squares, data, scoring_dataset=plain, progress=False)
        assert predictor.audit.checks["scoring dataset"].status == "passed"
    else:
        with pytest.raises(ValueError, match="same order"):
            cross_conformal(least_squares, data, scoring_dataset=plain, progress=False)


def test_stratified_pairs_are_found_although_they_overlap():
    y = torch.randint(10, (2000,))
    x = torch.randn(2000, 10) + 2 * nn.functional.one_hot(y)

    def run(splitter):
        def train(subset):
            model = nn.Linear(10, 10)
            model.weight.data = torch.eye(10) + 1e-3 * subset[:][0].mean()
            return model

        pairs = list(splitter(3, test_size=0.2, random_state=0).split(x, y))
        return cross_conformal(train, TensorDataset(x, y), cv=pairs, batch_size=512, progress=False)

    assert run(ShuffleSplit).audit.checks["splits"].status == "passed"
    with pytest.raises(ValueError, match="stratified"):
        run(StratifiedShuffleSplit)
