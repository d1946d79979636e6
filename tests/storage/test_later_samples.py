"""Samples of what format 2 added: committees, readings, audits, row weights and streams."""

import io
import json
import shutil
from pathlib import Path

import pytest
import torch

from torch_p2e import GuaranteeWarning
from torch_p2e.callbacks import load_predictor
from torch_p2e.metrics import CoverageAlarm
from torch_p2e.online import AdaptiveConformal

from ..samples import cases
from .test_samples import FORMATS, assert_gives_its_sets, read

pytestmark = [
    pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name),
    pytest.mark.filterwarnings("ignore:.*(dirpath has changed|exists and is not empty)"),
]


def unpickled(sample):
    return torch.load(io.BytesIO(sample["pickle"].numpy().tobytes()), weights_only=False)


@pytest.mark.parametrize("name", cases.LATER_RUNS)
def test_finished_runs(folder, name):
    shutil.copytree(folder / name, "run")
    (build, model, loader), sample = cases.LATER_RUNS[name], read(folder / "later-runs.pt")[name]
    functions = {"weight_fn": cases.shift_of} if name == "shifted" else {}
    assert_gives_its_sets(load_predictor("run/last.ckpt", model, **functions), sample)
    assert_gives_its_sets(unpickled(sample), sample)
    cases.trainer(callback := build(), "run").predict(model(), loader(200), ckpt_path="run/last.ckpt")
    assert_gives_its_sets(callback.predictor, sample)
    assert {stage: (audit.rows, audit.coverage) for stage, audit in callback.audit.items()} == sample["audits"]


def test_a_resumed_run_keeps_all_networks_of_its_finished_fold(folder):
    shutil.copytree(folder / "interrupted-committees", "run")
    saved = read(next(Path("run").resolve().glob("*.folds/fold-0.pt")))
    callback = cases.LATER_RUNS["committees"][0]()
    cases.trainer(callback, "run").fit(cases.Line(), cases.loader(0), ckpt_path="run/last.ckpt")
    found = [model.state_dict() for model in callback.predictor.models[:3]]
    torch.testing.assert_close(found, [saved["weights"], *saved["further_weights"]], atol=0, rtol=0)


@pytest.mark.parametrize("whole", [False, True], ids=["state dict", "pickle"])
def test_a_stream_goes_on_where_it_stopped(folder, whole):
    samples = read(folder / "streams.pt")
    if whole:
        online, alarm = unpickled(samples["online"]), unpickled(samples["alarm"])
    else:
        online, alarm = AdaptiveConformal(cases.regressor().calibrate(*cases.stream(50))), CoverageAlarm(0.25)
        online.load_state_dict(samples["online"]["state"])
        alarm.load_state_dict(samples["alarm"]["state"])
    preds, y = cases.stream(200)
    online.update(preds, y)
    alarm.update(cases.bounds_around(preds), y)
    torch.testing.assert_close(online(preds).upper, samples["online"]["upper"])
    torch.testing.assert_close(alarm.compute(), samples["alarm"]["evidence"])


def test_evaluate_counts_the_groups_that_an_earlier_run_has_recorded(folder):
    shutil.copytree(folder / "committees", "run")
    _, model, loader = cases.LATER_RUNS["committees"]
    path = next(Path("run").glob("conformal-*.ckpt"))
    checkpoint = read(path)
    (state,) = (state for key, state in checkpoint["callbacks"].items() if key.startswith("CrossConformal"))
    state["basis"]["rows_per_group"] = "1000.0"
    conditions = json.loads(state["predictor"]["conditions"].numpy().tobytes())
    conditions.pop("design", None)
    state["predictor"]["conditions"] = torch.tensor(list(json.dumps(conditions).encode()), dtype=torch.uint8)
    torch.save(checkpoint, "grouped.ckpt")
    shifted = [(x, y + 100) for x, y in loader(200)]
    with pytest.warns(GuaranteeWarning, match="The audit measured"):
        load_predictor(path, model).evaluate(shifted)
    assert load_predictor("grouped.ckpt", model).evaluate(shifted).checks["test"].status == "passed"
