"""Crashes and DDP, in real processes."""

import json
import signal
from pathlib import Path

import pytest
import torch

from ..processes import run_python
from . import child, project


@pytest.fixture(autouse=True)
def on_cpus(on_the_chosen_device, monkeypatch):
    monkeypatch.setattr(project, "ACCELERATOR", "cpu")


def test_resuming_after_a_kill_trains_only_the_unfinished_folds():
    run_python(child.__file__, "killed", expect=-signal.SIGKILL)
    assert sorted(path.name for path in Path("out").glob("*.folds/*")) == ["fold-0.pt", "initial.pt"]
    torch.manual_seed(0)
    unbroken = child.train_mortal("unbroken")
    project.FITS.clear()
    torch.manual_seed(1)  # a new process need not be seeded alike
    resumed = child.train_mortal("out", "out/last.ckpt")
    assert [fit["module"] for fit in project.FITS if fit["trainer"].logger] == list(resumed.predictor.models)[1:]
    assert torch.equal(resumed.predictor.conformal.scores, unbroken.predictor.conformal.scores)
    assert project.bounds(resumed.predictor) == project.bounds(unbroken.predictor)
    assert not list(Path("out").glob("*.folds"))


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks(strategy):
    run_python(child.__file__, strategy)
    zero, one, result = (json.loads(Path(f"{name}.json").read_text()) for name in ("rank-0", "rank-1", "result"))
    training = {*range(30), *range(41, 52)}
    assert sorted(row for fold in zero["cross"] for row in fold) == sorted(training)
    assert zero["split"] == [list(range(30, 41))]
    # Every training row reached the model, and each rank sees only half of them.
    assert [set(rows) for rows in zero["trained"]] == [training - set(fold) for fold in zero["cross"]]
    assert (zero.pop("scored here"), one.pop("scored here")) == ([7, 7, 7], [7, 7, 6])
    assert zero == one
    assert result["parent"] == zero["cross"]
    assert zero["metrics"] == {"coverage": 0.5, "length": 2, "empty": 0, "score": 12, "worst": 0, "size": 1}
    assert [path.name for path in Path().glob("wrote-*")] == ["wrote-0"]
    assert result.get("new u", True)

    # One process, which pads nothing, logs the same figures from the saved checkpoint.
    alone = project.trainer(*child.callbacks())
    found = alone.test(child.Counted(), child.evaluation_loaders(), ckpt_path=result["paths"][0], verbose=False)[0]
    assert result["test"] == pytest.approx(found, rel=1e-5)
    assert not project.FITS
