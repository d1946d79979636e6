"""Whole modules, as `torch.save(module)` writes them: those of every release load, and new ones name no file."""

import copy
import importlib
import pickle
import pickletools
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.model_selection import KFold

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, P2ECalibrator
from torch_p2e._storage.old_names import OLD_MODULES
from torch_p2e.callbacks import CrossConformal
from torch_p2e.callbacks._training.view import fold_view
from torch_p2e.metrics import CoverageAlarm
from torch_p2e.online import AdaptiveConformal

from ..processes import run_python
from ..samples import cases
from .test_later_samples import unpickled
from .test_samples import FORMATS, assert_gives_its_sets, read

EACH_FORMAT = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
WITH_SETS = [*cases.MODULES, "ensemble", "own-function", *cases.CALLBACKS]


def private_names_in(module):
    strings = [argument for _, argument, _ in pickletools.genops(pickle.dumps(module)) if isinstance(argument, str)]
    return [text for text in strings if text.startswith("torch_p2e") and "._" in text]


@EACH_FORMAT
def test_modules_and_ensembles_give_their_sets_and_can_be_pickled_again(folder):
    samples = read(folder / "pickles.pt")
    for name in WITH_SETS if folder.name == "format-1" else [*WITH_SETS, *cases.SINCE_FORMAT_2]:
        module = unpickled(samples[name])
        assert private_names_in(module) == [], name
        for twin in (module, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
            assert_gives_its_sets(twin, samples[name])


@EACH_FORMAT
def test_they_are_whole(folder):
    samples, x = read(folder / "pickles.pt"), torch.randn(60)
    blank, new = unpickled(samples["uncalibrated"]), cases.regressor(score=cases.Lopsided(3.0), merge="exchangeable")
    sets = [cp.calibrate([x, -x], 2 * x).with_alpha(0.1)([x, x], u=0.5).pieces() for cp in (blank, new)]
    assert sets[0] == sets[1]
    ensemble = unpickled(samples["own-function"]).calibrate(cases.loader(50))
    torch.testing.assert_close(ensemble.predictions(x.view(30, 2)), [ensemble.models[0](x.view(30, 2))[:, 0]])
    calibrator = unpickled(samples["calibrator"])
    torch.testing.assert_close(calibrator(torch.arange(1, 12) / 11), samples["calibrator"]["values"])


@EACH_FORMAT
@pytest.mark.parametrize("name", cases.METRICS)
def test_metrics_go_on_counting(folder, name):
    old, new = unpickled(read(folder / "pickles.pt")[f"metric-{name}"]), cases.METRICS[name]()
    for first, metrics in ((0, [new]), (100, [old, new])):
        preds, y = cases.stream(first)
        for metric in metrics:
            metric.update(cases.bounds_around(preds), y)
    torch.testing.assert_close(old.compute(), new.compute())


@EACH_FORMAT
@pytest.mark.parametrize("name", cases.CALLBACKS)
def test_a_calibrated_callback_gives_its_sets_and_tests_with_them(folder, name):
    sample = read(folder / "callbacks.pt")[name]
    for callback in (unpickled(sample), pickle.loads(pickle.dumps(unpickled(sample)))):
        assert_gives_its_sets(callback.predictor, sample)
        module = copy.deepcopy(callback.predictor.models[0])  # other weights would make an aggregation calibrate anew
        (results,) = cases.trainer(callback, "run").test(module, cases.loader(200), verbose=False)
        assert 0.5 < results["conformal/coverage"] <= 1
        assert_gives_its_sets(callback.predictor, sample)


@EACH_FORMAT
@pytest.mark.parametrize("name", cases.CALLBACKS)
def test_an_unused_callback_fits_as_a_new_one_does(folder, name):
    old, new = unpickled(read(folder / "callbacks.pt")[f"new {name}"]), cases.CALLBACKS[name]()
    if name == "aggregation":  # its second model was drawn when it was built
        new._models[0].load_state_dict(old._models[0].state_dict())
    for k, callback in enumerate((old, new)):
        torch.manual_seed(0)
        cases.trainer(callback, f"run-{k}").fit(cases.Line(), cases.loader(0))
    torch.testing.assert_close(old.predictor.conformal.scores, new.predictor.conformal.scores)


@pytest.mark.slow
@EACH_FORMAT
def test_in_a_process_that_has_imported_nothing_of_ours(folder):
    script = """
import io, sys, torch
for name in ("mean", "cross"):
    sample = torch.load(sys.argv[1])[name]
    module = torch.load(io.BytesIO(sample["pickle"].numpy().tobytes()), weights_only=False)
    print("lightning" in sys.modules, torch.allclose(module(**sample["inputs"]).upper, sample["sets"][1]))
"""
    assert run_python("-c", script, folder / "pickles.pt").split() == ["False", "True", "True", "True"]


def test_the_package_of_every_old_module_can_be_imported():
    for package in OLD_MODULES:
        assert importlib.import_module(f"torch_p2e.{package}".rstrip("."))


def test_the_dataset_of_a_fold_opens_under_its_old_name():
    """A fold's module may keep its training dataset, which then goes into the fold's file."""
    view = fold_view(torch.utils.data.TensorDataset(torch.arange(5)), np.array([3, 1]))
    present = pickle.dumps(view, protocol=2)
    old = present.replace(b"callbacks._training.view", b"callbacks._folds.view")
    assert old != present
    assert pickle.loads(old).tensors[0].tolist() == [3, 1]


class Labeled(ConformalRegressor):
    def __init__(self, label):
        super().__init__(1 / 3, calibrator=partial(P2ECalibrator, w=0.2))
        self.label = label


def test_a_subclass_keeps_its_own_attributes_and_its_mode():
    cp = Labeled("prices").calibrate([torch.zeros(20)] * 2, torch.randn(20)).eval()
    twin = pickle.loads(pickle.dumps(cp))
    assert (type(twin), twin.label, twin.training, repr(twin)) == (Labeled, "prices", False, repr(cp))
    assert twin.with_alpha(0.2).state_dict()["header"].tolist() == cp.with_alpha(0.2).state_dict()["header"].tolist()


def test_new_pickles_of_the_other_modules_name_no_file_either():
    cp = ConformalRegressor(calibrator=P2ECalibrator).calibrate(torch.zeros(20), torch.randn(20))
    ensemble = ConformalEnsemble(torch.nn.Identity(), predict_fn=lambda model, batch: model(batch[0]))
    online = AdaptiveConformal(ensemble.calibrate([(torch.zeros(20), torch.randn(20))]))
    for module in (cp, online, CoverageAlarm(0.1), P2ECalibrator(9, 0.2), ConformalClassifier(class_dim=-1)):
        assert private_names_in(module) == []
        torch.testing.assert_close(pickle.loads(pickle.dumps(module)).state_dict(), module.state_dict())


@pytest.mark.parametrize("part", ["conformal", "ensemble"])
def test_a_pickle_of_a_newer_release_is_rejected(part):
    ensemble = cases.ensemble().calibrate(cases.loader(0))
    module = ensemble if part == "ensemble" else ensemble.conformal
    state = module.__getstate__()
    holder = state if part == "ensemble" else state["state"]
    holder["format_version"] = holder["format_version"] + 1
    with pytest.raises(ValueError, match="newer torch_p2e"):
        object.__new__(type(module)).__setstate__(state)


class Named(CrossConformal):
    def __init__(self, label):
        self.label = label
        super().__init__(3, 0.2, cv=KFold(3), repeatable=True, predict_fn=lambda model, batch: model(batch[0]))


@pytest.mark.parametrize("build", [*cases.CALLBACKS.values(), partial(Named, "prices")])
def test_a_new_pickle_of_a_callback_names_no_file_and_keeps_everything(build):
    cases.trainer(callback := build(), "run").fit(cases.Line(), cases.loader(0), cases.loader(300))
    assert private_names_in(callback) == []
    for copied in (pickle.loads(pickle.dumps(callback)), copy.deepcopy(callback)):
        assert vars(copied).keys() == vars(callback).keys() - {"_log", "log_dict"}
        assert (copied.audit, copied.audit.checks) == (callback.audit, callback.audit.checks)
        assert copied.checkpoint_path == callback.checkpoint_path
        cases.trainer(copied, "again").fit(cases.Line(), cases.loader(0), cases.loader(300))
        assert repr(copied.predictor.conformal) == repr(callback.predictor.conformal)
