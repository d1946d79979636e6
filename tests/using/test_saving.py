"""`predictor.save` and `load_predictor`."""

import os
import subprocess

import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

from torch_p2e import ConformalEnsemble, GuaranteeWarning, cross_conformal, load_predictor
from torch_p2e.callbacks import CrossConformal

from ..callbacks.project import Net, loader, trainer
from ..folds.project import new_model, rows, train
from ..processes import run_python
from ..test_checks import EACH_ENTRY_POINT, METHODS, Recalls, UpperLimit, calibrated, calibration_samples

X = rows(30, 9).tensors[0]


def results(predictor):
    options = {} if isinstance(predictor.conformal, UpperLimit) else {"u": 0.5}
    found = predictor.predict(X, **options)
    return found.tolist() if isinstance(found, torch.Tensor) else found.to_frame().to_numpy().tolist()


@EACH_ENTRY_POINT
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")
def test_every_method_from_every_entry_point_comes_back(name, entry_point):
    predictor = calibrated(entry_point, name, calibration_samples(name, 200))
    predictor.save("saved/predictor.pt")
    assert os.listdir("saved") == ["predictor.pt"]
    assert torch.load("saved/predictor.pt", weights_only=True)["format_version"] == 4
    options = METHODS[name][0]()
    if not isinstance(options["conformal"], UpperLimit):
        del options["conformal"]
    loaded = load_predictor("saved/predictor.pt", lambda: Recalls(None), **options)
    assert (results(loaded), loaded.alpha) == (results(predictor), predictor.alpha)
    checks = dict(loaded.audit.checks)
    assert (checks.pop("loading").status, checks) == ("passed", predictor.audit.checks)


def test_several_networks_per_fold_and_a_plain_state_dict():
    predictor = cross_conformal(train, rows(100), 4, models_per_fold=2, progress=False)
    predictor.save("predictor.pt")
    torch.save(predictor.state_dict(), "state.pt")
    for path, factory in [("predictor.pt", new_model), ("predictor.pt", new_model()), ("state.pt", new_model)]:
        torch.testing.assert_close(results(load_predictor(path, factory)), results(predictor), atol=1e-5, rtol=0)


PLAIN = """
import sys, torch, torch_p2e
class Plain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = torch.load("net.pt", weights_only=False)
    def forward(self, x):
        return self.net(x)
for path in sys.argv[1:]:
    predictor = torch_p2e.load_predictor(path, Plain)
    print(round(predictor(torch.ones(1, 3), u=0.5).upper.item(), 4), predictor.audit.checks["loading"].status)
print([name for name in sys.modules if "lightning" in name])
"""


@pytest.mark.slow
def test_a_callbacks_files_load_without_lightning():
    trainer(callback := CrossConformal(2, dirpath="out")).fit(model := Net(), loader(100))
    callback.predictor.save("predictor.pt")
    torch.save(model.net, "net.pt")
    upper = round(callback.predictor(torch.ones(1, 3), u=0.5).upper.item(), 4)
    assert run_python("-c", PLAIN, callback.checkpoint_path, "predictor.pt") == f"{upper} passed\n" * 2 + "[]\n"
    trainer(callback).fit(Doubles(), loader(100))
    with pytest.raises((AssertionError, subprocess.CalledProcessError)):
        run_python("-c", PLAIN, callback.checkpoint_path)


class Doubles(Net):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [2 * batch[0], *batch[1:]]


def test_batch_hooks_go_on_running():
    trainer(callback := CrossConformal(2, dirpath="out")).fit(Doubles(), loader(100))
    callback.predictor.save("predictor.pt")
    for path in ("predictor.pt", callback.checkpoint_path):
        assert results(load_predictor(path, Doubles)) == results(callback.predictor)
    with pytest.raises(ValueError, match="batch hooks"):
        load_predictor("predictor.pt", Net)


def test_a_missing_function_and_another_model_are_named():
    def doubled(model, batch):
        return model(2 * batch[0]) / 2

    ConformalEnsemble(train(rows(50)), predict_fn=doubled).calibrate(rows(50, 1)).save("predictor.pt")
    with pytest.raises(ValueError, match="Expected predict_fn"):
        load_predictor("predictor.pt", new_model)
    with pytest.raises(ValueError, match="to fit Bilinear"):
        load_predictor("predictor.pt", nn.Bilinear(1, 1, 1), predict_fn=doubled)
    with pytest.warns(GuaranteeWarning):
        load_predictor("predictor.pt", new_model, predict_fn=lambda model, batch: -model(batch[0]))


class KeepsAnObject(nn.Linear):
    def get_extra_state(self):
        return range(3)

    def set_extra_state(self, state):
        pass


@pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")
@pytest.mark.parametrize("build", [lambda: Ridge().fit(*rows(50)[:]), lambda: KeepsAnObject(3, 1)])
def test_what_a_state_dict_cannot_hold_leaves_the_old_file_and_gets_advice_that_works(build):
    predictor = ConformalEnsemble(build()).calibrate(rows(50, 1))
    torch.save("old", "predictor.pt")
    with pytest.raises(TypeError, match=r"torch\.save\(predictor, path\)"):
        predictor.save("predictor.pt")
    assert torch.load("predictor.pt") == "old"
    torch.save(predictor, "predictor.pt")
    assert results(torch.load("predictor.pt", weights_only=False)) == results(predictor)
    with pytest.raises(ValueError, match="weights_only=False"):
        load_predictor("predictor.pt", build)


def test_other_files_raise_clear_errors():
    with pytest.raises(TypeError, match=r"predictor\.save"):
        load_predictor(None, new_model)
    with pytest.raises(ValueError, match="Expected a calibrated"):
        ConformalEnsemble(new_model()).save("predictor.pt")
    cross_conformal(train, rows(60), 2, progress=False).save("predictor.pt")
    torch.save(torch.load("predictor.pt") | {"format_version": 99}, "predictor.pt")
    with pytest.raises(ValueError, match="newer torch_p2e"):
        load_predictor("predictor.pt", new_model)
