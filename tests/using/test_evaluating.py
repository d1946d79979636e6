"""`predictor.evaluate`, and its report."""

import json

import pandas as pd
import pytest
import torch
from scipy.stats import binomtest
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, ConformalRegressor, GuaranteeWarning
from torch_p2e.selection import OutlierDetector

from ..ensembles.test_any_method import ChanceBelowZero
from ..test_checks import EACH_ENTRY_POINT, METHODS, Recalls, calibrated, calibration_samples, samples

pytestmark = pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")


class First(nn.Module):
    def forward(self, x):
        return x[:, 0].float()


def table(count, uneven=False):
    x = torch.rand(count, 3)
    return x, x[:, 0] + 0.1 * torch.randn(count) * (1 + 5 * uneven * (x[:, 2] > 0.75))


def test_the_values_are_those_of_the_sets(device):
    predictor = ConformalEnsemble(First(), alpha=0.2).calibrate(*table(300)).to(device)
    x, y = table(500)
    before = torch.get_rng_state()
    report, sets = predictor.evaluate(x, y), predictor(x.to(device)).cpu()
    hits = int(sets.contains(y).sum())
    assert (report.samples, report.promised, report.coverage) == (500, 0.8, pytest.approx(hits / 500))
    assert report.interval == pytest.approx(tuple(binomtest(hits, 500).proportion_ci()), abs=1e-5)
    assert report.size == pytest.approx(sets.length.mean().item(), rel=1e-5)
    assert report.size_ignoring_inputs == pytest.approx(2 * (y - y.median()).abs().kthvalue(400).values.item())
    assert (report.checks["test"].status, report.advice) == ("passed", None)
    assert "test" not in predictor.audit.checks
    assert torch.equal(before, torch.get_rng_state())


def test_all_forms_of_the_data_give_one_report():
    predictor = ConformalEnsemble([First(), nn.Sequential(First(), nn.Tanh())]).calibrate(*table(200))
    x, y = table(300, uneven=False)
    expected = predictor.evaluate(x, y)
    forms = [((x, y),), (x.numpy(), pd.Series(y)), (TensorDataset(x, y),), (DataLoader(TensorDataset(x, y), 7),)]
    for form in forms:
        report = predictor.evaluate(*form)
        assert (report.coverage, report.worst_slice) == (expected.coverage, expected.worst_slice)
    assert predictor.evaluate(x, y, seed=1).size != expected.size


@EACH_ENTRY_POINT
@pytest.mark.parametrize("name", METHODS)
def test_every_method_from_every_entry_point(name, entry_point):
    predictor = calibrated(entry_point, name, calibration_samples(name, 600))
    report = predictor.evaluate(samples(600, 2, METHODS[name][1]))
    assert report.promised == pytest.approx(1 - predictor.alpha)
    assert report.interval[0] <= report.coverage <= report.interval[1]
    assert report.promised - 0.08 < report.coverage <= 1
    assert report.checks["test"].status == ("skipped" if name == "with weights" else "passed")
    assert len(str(report).splitlines()) < 20
    assert json.loads(json.dumps(report.to_dict()))["coverage"] == report.coverage


def test_uneven_coverage_is_found_and_named_and_the_advice_helps():
    def frame(count):
        x, y = table(count, uneven=True)
        return pd.DataFrame(x, columns=["a", "b", "<i>noise</i>"]), y

    calibration, test = frame(1000), frame(500)
    report = ConformalEnsemble(First()).calibrate(*calibration).evaluate(*test)
    assert report.worst_slice.description.startswith("<i>noise</i> >= 0.7")
    assert (report.worst_slice.p_value, "strata_fn" in report.advice) == (0.005, True)
    assert "<i>" not in report._repr_html_()
    assert "&lt;i&gt;noise" in report._repr_html_()
    assert [label.get_text()[:11] for label in report.plot().get_yticklabels()] == ["all samples", "worst slice"]
    stratified = ConformalEnsemble(First(), strata_fn=lambda batch: batch[0][:, 2] > 0.75).calibrate(*calibration)
    report = stratified.evaluate(*test)
    assert report.advice is None
    assert [0.82 < group.coverage < 0.97 for group in report.by_stratum.values()] == [True, True]
    assert sum(group.samples for group in report.by_stratum.values()) == 500


def test_coverage_by_class_has_the_classes_names():
    names, labels = ["cat", "$dog", "eel"], torch.arange(900) % 3
    logits = torch.randn(900, 3) + torch.tensor([3.0, 2.0, 0.5]) * torch.eye(3)[labels]
    y = [names[label] for label in labels]
    predictor = ConformalEnsemble(nn.Identity(), classes=names).calibrate(logits[:450], y[:450])
    report, sets = predictor.evaluate(logits[450:], y[450:]), predictor(logits[450:])
    for label, name in enumerate(names):
        assert report.by_class[name].coverage == pytest.approx(sets[labels[450:] == label, label].float().mean().item())
    assert "by class              eel: 0." in str(report)
    report.plot().figure.canvas.draw()


def test_joint_sets_and_missing_targets():
    y = torch.randn(800, 2).masked_fill(torch.rand(800, 2) < 0.2, torch.nan)
    conformal = ConformalRegressor(joint=True, nan_policy="omit")
    predictor = ConformalEnsemble(nn.Identity(), conformal).calibrate(torch.zeros(400, 2), y[:400])
    report, known = predictor.evaluate(torch.zeros(400, 2), y[400:]), ~y[400:].isnan()
    covered = (predictor(torch.zeros(400, 2)).contains(y[400:]) | ~known).all(dim=1)[known.any(dim=1)]
    assert (report.metric, report.coverage) == ("joint_coverage", pytest.approx(covered.float().mean().item()))


def test_a_shift_fails_the_test_and_warns():
    predictor = ConformalEnsemble(First()).calibrate(*table(300))
    x, y = table(300)
    with pytest.warns(GuaranteeWarning, match="300 test"):
        report = predictor.evaluate(x, y + 0.2)
    assert "check FAILED          test: " in str(report)


def test_a_detector_that_calibrated_without_labels_is_measured_by_those_it_is_given():
    detector = ConformalEnsemble(First(), OutlierDetector()).calibrate(torch.randn(500, 1))
    y = torch.arange(400) < 80
    x = torch.randn(400, 1) + 5 * y[:, None]
    report = detector.evaluate(x, y)
    assert (report.metrics["power"] > 0.9, 0.8 < report.coverage <= 1) == (True, True)
    assert detector.evaluate(x).size == report.size


def test_what_cannot_be_evaluated_raises_an_error():
    x, y = table(50)
    predictor = ConformalEnsemble(First()).calibrate(x, y)
    with pytest.raises(TypeError, match="X and y as two arguments"):
        predictor.evaluate(x)
    with pytest.raises(ValueError, match="at least one sample"):
        predictor.evaluate([])
    with pytest.raises(ValueError, match="Expected a calibrated"):
        ConformalEnsemble(Recalls(None)).evaluate(x, y)
    with pytest.raises(TypeError, match="Subclass"):
        ConformalEnsemble(nn.Linear(3, 1), ChanceBelowZero()).calibrate(x, y).evaluate(x, y)
