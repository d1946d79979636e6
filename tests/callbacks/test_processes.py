"""Crashes and DDP, in real processes."""

import json
import logging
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


@pytest.mark.filterwarnings("ignore:.*exists and is not empty")
def test_files_that_a_killed_fold_had_changed_are_put_back_when_the_run_resumes():
    run_python(child.__file__, "killed after saving", expect=-signal.SIGKILL)
    main = torch.load("out/last.ckpt")["state_dict"]
    assert not torch.equal(torch.load("model.pt")["net.0.weight"], main["net.0.weight"])
    with pytest.raises(ValueError, match=r"a fold had saved its own as .*final\.ckpt"):
        child.train_saving("out/final.ckpt")
    model = child.train_saving("out/final.ckpt")
    torch.testing.assert_close([torch.load("model.pt"), model.state_dict()], [main, main], atol=0, rtol=0)
    assert not list(Path("out").glob("*.scratch"))


@pytest.mark.filterwarnings("ignore:.*exists and is not empty")
def test_a_file_that_the_user_replaces_after_a_kill_is_kept_and_named(caplog):
    run_python(child.__file__, "killed after saving", expect=-signal.SIGKILL)
    Path("model.pt").write_text("a later week of work")
    with caplog.at_level(logging.INFO, "torch_p2e"):
        child.train_saving("out/last.ckpt")
    (kept,) = Path("out").glob("*.replaced/*model.pt")
    assert kept.read_text() == "a later week of work"
    assert any("model.pt" in message and str(kept.parent) in message for message in caplog.messages)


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


def test_a_requeue_at_any_point_ends_as_an_unbroken_run():
    found = json.loads(run_python("-m", "tests.callbacks.requeued"))
    unbroken = found.pop("never")
    assert unbroken["jobs"] == 1
    assert len(found) == 6
    for point, outcome in found.items():
        assert (outcome["jobs"], outcome["sets"], outcome["left"]) == (2, unbroken["sets"], []), point
        # Within the main fit, it is Lightning that decides which batches a resumed epoch repeats.
        assert outcome["weights"] == (outcome["without"] if point == "main" else unbroken["weights"]), point
        assert outcome["saved"] == outcome["weights"], point


def test_forked_ranks():
    found = json.loads(run_python("-m", "tests.callbacks.forked").splitlines()[-1])
    assert all("Seed the split" in found[name] for name in ("cross, other splits", "aggregation, other splits"))
    assert found["shards"] == [20, 20]
    assert found["lambda, hooks and best checkpoint"] == {"trained": True, "audited": 31, "served alike": True}
    for name in ("fails on all ranks", "fails on one rank"):
        assert found[name]["trained"]
        assert all(part in found[name]["error"] for part in ("too late", "fold 1 of 2", "ckpt_path="))
        assert found[name]["rescued"]
