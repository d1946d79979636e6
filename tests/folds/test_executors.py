"""Folds on threads and in real processes."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch

from torch_p2e import cross_conformal as with_a_bar

from ..processes import ROOT, run_python
from .project import Mortal, bounds, rows, train

cross_conformal = partial(with_a_bar, progress=False)
slow = pytest.mark.slow


def processes(workers=2, method="fork"):
    return ProcessPoolExecutor(workers, multiprocessing.get_context(method))


EXECUTORS = [
    pytest.param(partial(ThreadPoolExecutor, 2), id="threads"),
    pytest.param(processes, id="fork", marks=slow),
    pytest.param(partial(processes, method="spawn"), id="spawn", marks=slow),
]


@pytest.mark.parametrize("build", EXECUTORS)
def test_the_result_is_that_of_training_in_turn(build, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    arguments = {"dataset": rows(100), "n_folds": 4, "models_per_fold": 2, "validation": rows(40, 1)}
    before = torch.get_rng_state()
    with build() as executor:
        found = cross_conformal(lambda subset: train(subset), executor=executor, **arguments)
    assert torch.equal(before, torch.get_rng_state())
    torch.testing.assert_close(found.state_dict(), cross_conformal(train, **arguments).state_dict(), atol=0, rtol=0)


@slow
def test_a_scripts_own_classes_and_settings_reach_a_new_process_and_stay_its_own():
    Path("script.py").write_text("""
import multiprocessing, sys, torch, torch_p2e
from concurrent.futures import ProcessPoolExecutor
from tests.folds.project import bounds, fit, new_model, rows

CALLS = []

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = new_model()

    def forward(self, x):
        CALLS.append(1)
        return self.net(x)

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    forward, train = Net.forward, lambda subset: fit(Net(), subset)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = torch_p2e.cross_conformal(train, rows(60), 2, executor=pool)
    print(type(found.models[0]) is Net, Net.forward is forward, bool(CALLS))
    print(bounds(found) == bounds(torch_p2e.cross_conformal(train, rows(60), 2)), "lightning" not in sys.modules)
""")
    assert run_python("script.py").split() == ["True"] * 5


@slow
def test_an_error_in_train_names_its_fold_and_ends_the_rest():
    def failing(subset):
        Mortal(".")(subset)
        raise KeyError("label")

    with processes(1) as pool, pytest.raises(KeyError) as raised:
        cross_conformal(failing, rows(200), 20, executor=pool)
    assert "fold 1 of 20" in raised.value.__notes__[0]
    assert len(list(Path().glob("trained-*"))) < 10


@slow
def test_a_worker_that_dies_costs_only_its_fold():
    with processes() as pool, pytest.raises(RuntimeError, match=r"(?s)lost fold\(s\) \[\d\].*3 fold\(s\) are finished"):
        cross_conformal(Mortal(".", dies_after=3), rows(80), 4, executor=pool, dirpath="out")
    with processes() as pool:
        resumed = cross_conformal(Mortal("."), rows(80), 4, executor=pool, dirpath="out")
    assert len(list(Path().glob("trained-*"))) == 4
    assert bounds(resumed) == bounds(cross_conformal(train, rows(80), 4))


@slow
def test_finished_folds_outlast_a_dead_worker_without_a_dirpath_too(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    cv = [(range(40), range(40, 60)), (range(1, 60), range(60, 80))]
    with processes(1) as pool, pytest.raises(RuntimeError, match=r"lost fold\(s\) \[2\]") as raised:
        cross_conformal(Mortal(".", dies_after=0), rows(80), cv=cv, executor=pool)
    cross_conformal(Mortal("."), rows(80), cv=cv, dirpath=re.search("dirpath='(.*)'", str(raised.value))[1])
    assert len(list(Path().glob("trained-*"))) == 2


@slow
def test_what_cannot_be_sent_is_named():
    lock = multiprocessing.Lock()
    with processes(1) as pool, pytest.raises(RuntimeError, match="must all be picklable"):
        cross_conformal(lambda subset: lock and train(subset), rows(60), 2, executor=pool)
