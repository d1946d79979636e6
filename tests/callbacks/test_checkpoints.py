import pickle
import shutil
from collections import defaultdict
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_p2e import GuaranteeWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from .project import FITS, Net, bounds, loader, trainer
from .test_aggregation import assert_scored


def fit(callback, model=None, **options):
    # The best checkpoint is the first epoch's, so it differs from the final weights.
    kept = ModelCheckpoint("out", monitor="val_loss", mode="max", save_last=True, **options)
    model, run = model or Net(), trainer(callback, kept, max_epochs=3)
    run.fit(model, loader(40), loader(9, seed=3))
    return model, run, {"best": kept.best_model_path, "last": kept.last_model_path, "own": callback.checkpoint_path}


def opened(callback, path, model=None, **options):
    trainer(callback).test(model or Net(), loader(8), ckpt_path=path, verbose=False, **options)
    return callback


@pytest.mark.parametrize("which", ["best", "last", "own"])
def test_every_checkpoint_leads_to_the_folds_even_when_moved(which):
    callback = CrossConformal(2, batched=False)
    *_, paths = fit(callback)
    shutil.move("out", "elsewhere")
    path = Path("elsewhere", Path(paths[which]).name)
    assert bounds(opened(CrossConformal(2, batched=False), path).predictor) == bounds(callback.predictor)
    assert bounds(load_predictor(path, Net)) == bounds(callback.predictor)
    assert len(FITS) == 3
    assert all(torch.load(file, weights_only=True)["callbacks"] for file in Path("elsewhere").iterdir())


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("new_callback", [False, True])
def test_an_aggregation_follows_the_loaded_weights(weights_only, new_callback):
    held_out = loader(30, seed=1)
    callback = ConformalAggregation(held_out)
    *_, paths = fit(callback, save_weights_only=weights_only)
    final, model = bounds(callback.predictor), Net()
    callback = opened(ConformalAggregation(held_out) if new_callback else callback, paths["best"], model)
    assert_scored(callback, 0, model, held_out)
    assert bounds(callback.predictor) != final
    assert bounds(opened(callback, paths["own"]).predictor) == final


def test_recalibrating_on_another_split_warns():
    *_, paths = fit(ConformalAggregation(loader(30, seed=1)))
    with pytest.warns(GuaranteeWarning, match="seed the split"):
        opened(ConformalAggregation(loader(30, seed=2)), paths["best"])


@pytest.mark.parametrize("weights_only", [False, True])
def test_folds_in_memory_outlast_a_checkpoint(weights_only):
    callback = CrossConformal(2)
    model, run, _ = fit(callback, save_weights_only=weights_only)
    assert run.test(model, loader(30), verbose=False) == run.test(None, loader(30), ckpt_path="best", verbose=False)


def test_a_checkpoint_of_another_run_never_gets_this_runs_folds():
    first, second = CrossConformal(2), CrossConformal(2)
    *_, paths = fit(first)
    fit(second)
    assert bounds(opened(second, paths["best"]).predictor) == bounds(first.predictor)
    Path(paths["own"]).unlink()
    with pytest.raises(ValueError, match="to be calibrated"):
        opened(CrossConformal(2), paths["best"])


class Touchy:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("which", ["best", "own"])
def test_other_objects_in_a_checkpoint_are_skipped_and_none_of_their_code_runs(which):
    model, callback = Net(), CrossConformal(2)
    model.hparams.update(net=torch.nn.Linear(3, 1), kinds=defaultdict(list, a=[{1}]), array=np.ones(3), own=Touchy())
    *_, paths = fit(callback, model)
    Path("unpickled").unlink()  # copying the module has run it
    path = paths["best"] if which == "best" else shutil.move(paths["own"], "alone.ckpt")
    assert bounds(load_predictor(path, Net)) == bounds(callback.predictor)
    assert not Path("unpickled").exists()


def test_a_copy_from_a_bucket_needs_no_driver_for_it():
    *_, paths = fit(callback := CrossConformal(2))
    checkpoint = torch.load(paths["own"])
    checkpoint["callbacks"]["CrossConformal[conformal]"]["directory"] = "nodriver://runs"
    torch.save(checkpoint, "downloaded.ckpt")
    assert bounds(load_predictor("downloaded.ckpt", Net)) == bounds(callback.predictor)
    assert bounds(opened(CrossConformal(2), "downloaded.ckpt").predictor) == bounds(callback.predictor)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_callback_with_lambdas_can_be_pickled(fitted):
    scale = 2
    functions = {"predict_fn": lambda m, batch: scale * m(batch[0]), "target_fn": lambda batch: scale * batch[1]}
    callback = CrossConformal(2, model_factory=lambda: Net(), **functions)
    if fitted:
        fit(callback)
    twin = pickle.loads(pickle.dumps(callback))
    if not fitted:
        fit(callback), fit(twin)
    assert bounds(twin.predictor) == bounds(callback.predictor)


def test_hyperparameters_that_need_pickle_do_not_hide_the_calibration():
    model, callback = Net(), CrossConformal(2)
    model.hparams.folder = Path("data")
    *_, paths = fit(callback, model)
    assert bounds(opened(CrossConformal(2), paths["best"], weights_only=False).predictor) == bounds(callback.predictor)
    assert bounds(load_predictor(paths["own"], Net)) == bounds(callback.predictor)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("alpha", "alpha=0.2"), ("folds", "member"), ("version", "newer"), ("scores", "checksum"), ("cut", "damaged")],
)
def test_a_state_that_does_not_fit_changes_nothing(fault, message):
    *_, paths = fit(CrossConformal(2))
    callback = CrossConformal(3 if fault == "folds" else 2, 0.2 if fault == "alpha" else 0.1)
    fit(callback)
    before, checkpoint = bounds(callback.predictor), torch.load(paths["own"])
    state = checkpoint["callbacks"]["CrossConformal[conformal]"]
    state["format_version"] += fault == "version"
    state["predictor"]["conformal.scores"][0] += fault == "scores"
    torch.save(checkpoint, paths["own"])
    if fault == "cut":
        Path(paths["own"]).write_bytes(Path(paths["own"]).read_bytes()[:999])
    with pytest.raises(ValueError, match=message):
        opened(callback, paths["best"])
    assert bounds(callback.predictor) == before


def test_resuming_a_finished_run_retrains_folds_only_for_a_longer_one():
    first = CrossConformal(2, batched=False)
    *_, paths = fit(first)
    for epochs, folds in ((3, 0), (4, 2)):
        FITS.clear()
        model, callback = Net(), CrossConformal(2, batched=False)
        trainer(callback, max_epochs=epochs).fit(model, loader(40), loader(9, seed=3), ckpt_path=paths["own"])
        assert sum(f["module"] is not model for f in FITS) == folds
        assert (bounds(callback.predictor) == bounds(first.predictor)) == (folds == 0)


class FailsInSecondFold(Net):
    def on_train_start(self):
        super().on_train_start()
        if len(FITS) == 3:
            raise MemoryError


@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize(("change", "trained"), [("nothing", 1), ("data", 2), ("file", 2), ("new fit", 2)])
def test_a_saved_fold_is_reused_only_for_the_same_run_and_data(change, trained):
    with pytest.raises(MemoryError):
        trainer(CrossConformal(2, batched=False), ModelCheckpoint("out", save_last=True)).fit(
            FailsInSecondFold(), loader(40)
        )
    if change == "file":
        next(Path("out").glob("*.folds/fold-0.pt")).write_bytes(b"half a file")
    FITS.clear()
    model, path = Net(), None if change == "new fit" else "out/last.ckpt"
    trainer(CrossConformal(2, dirpath="out", batched=False)).fit(
        model, loader(40, seed=int(change == "data")), ckpt_path=path
    )
    assert sum(f["module"] is not model for f in FITS) == trained


@pytest.mark.parametrize("place", ["memory://brackets/", ""])
@pytest.mark.parametrize("name", ["lr=[0.1]", "run*", "what?"])
def test_a_folder_name_is_never_read_as_a_pattern(place, name):
    callback = CrossConformal(2, dirpath=place + name)
    trainer(callback).fit(Net(), loader(40))
    assert bounds(load_predictor(callback.checkpoint_path, Net)) == bounds(callback.predictor)
    file_system, folder = fsspec.core.url_to_fs(place + name)
    assert [Path(file).name for file in file_system.find(folder)] == [Path(callback.checkpoint_path).name]
