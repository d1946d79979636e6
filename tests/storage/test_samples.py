"""Files that released versions wrote still open, and give the sets that they gave then."""

import shutil
from functools import cache
from pathlib import Path

import pytest
import torch

from torch_p2e.callbacks import CrossConformal, load_predictor

from ..samples import cases

FORMATS = sorted((Path(__file__).parents[1] / "samples").glob("format-*"))
pytestmark = [
    pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name),
    pytest.mark.filterwarnings("ignore:.*(dirpath has changed|exists and is not empty)"),
]


@cache
def read(path):
    return torch.load(path, weights_only=True)


def assert_gives_its_sets(module, sample):
    torch.testing.assert_close(cases.sets_of(module, sample["inputs"]), sample["sets"])


@pytest.mark.parametrize("name", [*cases.MODULES, "ensemble"])
def test_modules(folder, name):
    sample = read(folder / "modules.pt")[name]
    module = cases.ensemble() if name == "ensemble" else cases.MODULES[name][0]()
    module.load_state_dict(sample["state"])
    assert_gives_its_sets(module, sample)


def test_modules_with_later_options(folder):
    samples = read(folder / "modules.pt")
    names = cases.SINCE_FORMAT_2.keys() & samples.keys()
    assert len(names) == len(cases.SINCE_FORMAT_2) * (folder.name != "format-1")
    for name in names:
        module = cases.SINCE_FORMAT_2[name][0]()
        module.load_state_dict(samples[name]["state"])
        assert_gives_its_sets(module, samples[name])


def test_an_uncalibrated_module(folder):
    module = cases.regressor().calibrate(torch.zeros(9), torch.ones(9))
    module.load_state_dict(read(folder / "modules.pt")["uncalibrated"]["state"])
    assert not module.is_calibrated


@pytest.mark.parametrize("file", ["last.ckpt", "conformal-*.ckpt"])
@pytest.mark.parametrize("name", cases.CALLBACKS)
def test_finished_runs(folder, name, file):
    shutil.copytree(folder / name, "run")
    (path,), sample = Path("run").glob(file), read(folder / "sets-of-runs.pt")[name]
    assert_gives_its_sets(load_predictor(path, cases.Line), sample)
    callback = cases.CALLBACKS[name]()
    cases.trainer(callback, "run").predict(cases.Line(), cases.loader(200), ckpt_path=path)
    assert_gives_its_sets(callback.predictor, sample)


def test_a_run_whose_hyperparameters_need_pickle(folder):
    (path,) = (folder / "pickled").glob("conformal-*.ckpt")
    assert_gives_its_sets(load_predictor(path, cases.Line), read(folder / "sets-of-runs.pt")["pickled"])


@pytest.mark.parametrize(("name", "folds_left"), [("interrupted", 2), ("cross", 0)])
@pytest.mark.parametrize("batched", [False, "auto"])
def test_a_resumed_run_trains_only_the_missing_folds(folder, name, folds_left, batched):
    class Marked(cases.Line):
        trained_here = False

        def on_train_end(self):
            self.trained_here = True

    shutil.copytree(folder / name, "run")
    callback = CrossConformal(3, 0.25, batched=batched)
    cases.trainer(callback, "run").fit(Marked(), cases.loader(0), ckpt_path="run/last.ckpt")
    if not batched:  # stacked folds skip the hook
        assert sum(model.trained_here for model in callback.predictor.models) == folds_left
    assert_gives_its_sets(callback.predictor, read(folder / "sets-of-runs.pt")["cross"])
