"""A fold's hooks work on the real files, and what the main run saves is the same with the callback as without."""

import builtins
import glob
import io
import logging
import os
import pickle
import shutil
import tempfile
import threading
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import save

from torch_p2e.callbacks import CrossConformal, is_fold

from ..tracing import CAN_TRACE
from .overfitting import weights
from .project import FITS, Net, loader, rows, trainer


def through_open(state):
    with open("out/model.pt", "wb") as file:
        torch.save(state, file)


def through_pathlib(state):
    with Path("out/model.pt").open("wb") as file:
        torch.save(state, file)


def by_renaming(state):
    torch.save(state, "out/partial")
    os.replace("out/partial", "out/model.pt")


def by_temporary_file(state):
    with tempfile.NamedTemporaryFile(dir="out", delete=False) as file:
        torch.save(state, file)
    shutil.move(file.name, "out/model.pt")


def by_copying(state):
    torch.save(state, "out/latest.pt")
    shutil.copy("out/latest.pt", "out/model.pt")


def after_rotating(state):
    if os.path.exists("out/model.pt"):
        os.rename("out/model.pt", "out/previous.pt")
    torch.save(state, "out/model.pt")


def after_removing(state):
    for file in Path("out").glob("*.pt"):
        file.unlink()
    torch.save(state, "out/model.pt")


def after_clearing(state):
    shutil.rmtree("out", ignore_errors=True)
    os.makedirs("out", exist_ok=True)
    torch.save(state, "out/model.pt")


def after_moving_the_folder(state):
    shutil.rmtree("old", ignore_errors=True)
    os.rename("out", "old")
    os.mkdir("out")
    torch.save(state, "out/model.pt")


def through_a_link(state):
    torch.save(state, "out/epoch.pt")
    if os.path.lexists("out/model.pt"):
        os.remove("out/model.pt")
    os.symlink("epoch.pt", "out/model.pt")


def in_a_thread(state):
    (thread := threading.Thread(target=torch.save, args=(state, "out/model.pt"))).start()
    thread.join()


WAYS = {
    "torch.save": lambda state: torch.save(state, "out/model.pt"),
    "imported": lambda state: save(state, Path("out/../out/model.pt").absolute()),
    "old format": lambda state: torch.save(state, "out/model.pt", _use_new_zipfile_serialization=False),
    **{way.__name__: way for way in (through_open, through_pathlib, by_renaming, by_temporary_file, by_copying)},
    "through_a_link": through_a_link,
    **{
        way.__name__: way
        for way in (after_rotating, after_removing, after_clearing, after_moving_the_folder, in_a_thread)
    },
}


def outcome(model, *callbacks, **options):
    shutil.rmtree("out", ignore_errors=True)
    os.mkdir("out")
    torch.manual_seed(0)
    trainer(*callbacks, **options).fit(model(), loader(40))
    contents = {str(file): torch.load(file, weights_only=False) for file in Path("out").rglob("*") if file.is_file()}
    return {
        name: {k: v.tolist() for k, v in saved.get("state_dict", saved).items()} for name, saved in contents.items()
    }


@pytest.mark.parametrize("way", WAYS)
def test_a_hook_saves_and_reads_its_own_file_and_the_main_runs_stays(way):
    class Saving(Net):
        def on_train_epoch_end(self):
            WAYS[way](self.state_dict())
            assert {k: v.tolist() for k, v in torch.load("out/model.pt").items()} == weights(self)

    assert outcome(Saving, CrossConformal(2, batched=False)) == outcome(Saving)


def functions():
    owners = [builtins, io, os, os.path, shutil, threading, threading.Thread, torch, torch.serialization]
    owners += [torch.nn.Module, torch._C.PyTorchFileWriter, torch._C.ScriptModule]
    return {(owner.__name__, name): v for owner in owners for name, v in vars(owner).items() if callable(v)}


def test_only_torchs_writers_are_wrapped_and_only_in_a_fold():
    def look(trainer, module):
        now = functions()
        changed.append((is_fold(trainer), sorted(key[1] for key in before if now[key] is not before[key])))

    trainer(CrossConformal(2, batched=False)).fit(Net(), loader(40))  # torch's own imports replace a few
    changed, before = [], functions()
    trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_end=look)).fit(Net(), loader(40))
    wrapped = (True, ["__init__", "_save_for_mobile", "save"])
    assert changed == [wrapped, (False, []), wrapped, wrapped]
    assert all(value is before[key] for key, value in functions().items() if key in before)


def first_layer(module):
    return module.net[0].weight.detach()


EXPORTS = {
    "jit": lambda module: torch.jit.save(torch.jit.script(module.net), "model"),
    "traced": lambda module: torch.jit.trace(module.net, torch.zeros(1, 3, device=module.device)).save("model"),
    "to_torchscript": lambda module: module.to_torchscript("model"),
    "export": lambda module: torch.export.save(
        torch.export.export(module.net, (torch.zeros(2, 3, device=module.device),)), "model.pt2"
    ),
    "numpy": lambda module: np.save("model.npy", first_layer(module).cpu()),
    "pickle": lambda module: Path("model").write_bytes(pickle.dumps(first_layer(module))),
    "text": lambda module: Path("model").write_text(str(first_layer(module).tolist())),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("way", EXPORTS)
def test_a_file_of_any_writer_ends_as_the_main_fit_left_it(way, request):
    if way == "traced":  # the tracer keeps numbers in it
        request.getfixturevalue("float64")
    if way == "export" and not CAN_TRACE:
        pytest.skip("older tracers cannot export inside a Trainer's hook")

    def export(trainer, module):
        EXPORTS[way](module)
        (file,) = Path().glob("model*")
        saved.append((file.read_bytes(), file.stat().st_mtime_ns))

    saved = []
    trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_end=export)).fit(Net(), loader(40))
    (file,) = Path().glob("model*")
    assert len(set(saved)) == 4
    assert (file.read_bytes(), file.stat().st_mtime_ns) == saved[1]


def test_a_hook_that_keeps_the_newest_files_ends_and_the_folds_last_ones_are_named(caplog):
    def keep_two(trainer, module):
        torch.save(module.state_dict(), f"step{trainer.global_step}.pt")
        while len(found := sorted(glob.glob("step*.pt"), key=os.path.getmtime)) > 2:
            os.remove(found[0])
            assert not os.path.exists(found[0])

    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        run = trainer(CrossConformal(3, batched=False), LambdaCallback(on_train_epoch_end=keep_two), max_epochs=4)
        run.fit(model := Net(), loader(97))
    assert sorted(glob.glob("*")) == ["step15.pt", "step20.pt", "step21.pt", "step28.pt"]
    assert {name: value.tolist() for name, value in torch.load("step28.pt").items()} == weights(model)
    (line,) = [message for message in caplog.messages if "Hooks in the folds" in message]
    assert [name in line for name in ("step15", "step20", "step21", "is_fold")] == [True, True, False, True]


@pytest.mark.parametrize("stale", [False, True])
def test_a_cache_that_a_dataset_makes_at_first_use_stays(stale):
    class Cached(torch.utils.data.Dataset):
        def __len__(self):
            return 21

        def __getitem__(self, row):
            if not os.path.exists("done"):
                torch.save(rows(21, 1).tensors, "rows.pt")
                Path("done").touch()
            return [part[row] for part in torch.load("rows.pt")]

    if stale:
        torch.save(rows(3, 5).tensors, "rows.pt")
    trainer(callback := CrossConformal(2, batched=False)).fit(
        Net(), loader(40), torch.utils.data.DataLoader(Cached(), 16)
    )
    assert callback.audit["validation"].rows == 21
    assert sorted(os.listdir()) == ["done", "rows.pt"]


def test_files_from_before_the_fit_are_there_for_the_main_fit():
    def resume_and_stop(trainer, module):
        module.load_state_dict(torch.load("net.pt"))
        if os.path.exists("stop"):
            os.remove("stop")
            trainer.should_stop = True

    def fitted(*callbacks):
        torch.manual_seed(0)
        torch.save(Net().state_dict(), "net.pt")
        Path("stop").touch()
        hooks = {"on_train_epoch_end": lambda trainer, module: torch.save(module.state_dict(), "net.pt")}
        hooks["on_train_start"] = lambda trainer, module: None if is_fold(trainer) else resume_and_stop(trainer, module)
        hooks["on_fit_start"] = lambda trainer, module: Path("stop").unlink(True) if is_fold(trainer) else None
        (run := trainer(*callbacks, LambdaCallback(**hooks), min_epochs=1)).fit(model := Net(), loader(40))
        return weights(model), run.global_step, os.listdir()

    assert fitted(CrossConformal(2, batched=False)) == fitted()


def test_a_log_that_the_main_fit_has_open_goes_on():
    with open("log.txt", "w") as log:

        def write(trainer, module):
            if is_fold(trainer):
                Path("log.txt").write_text("a fold")
            else:
                print("main", file=log, flush=True)

        trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_end=write)).fit(Net(), loader(40))
        print("after", file=log)
    assert Path("log.txt").read_text() == "main\nafter\n"


@pytest.mark.parametrize("place", ["out/final.ckpt", "memory://saved/final.ckpt", "root"])
def test_a_trainers_checkpoints(place):
    def save_and_read(trainer, module):
        path = os.path.join(trainer.default_root_dir, "final.ckpt") if place == "root" else place
        trainer.save_checkpoint(path)
        assert trainer.strategy.load_checkpoint(path)["global_step"] == trainer.global_step

    found = []
    for callbacks in ([CrossConformal(2, dirpath="own", batched=False)], []):
        hooks = [LambdaCallback(on_train_end=save_and_read), ModelCheckpoint("out", save_top_k=-1, save_last=True)]
        found.append(outcome(Net, *callbacks, *hooks, default_root_dir="out"))
        with fsspec.open("out/final.ckpt" if place == "root" else place) as file:
            assert torch.load(file)["global_step"] == 6
    assert found[0] == found[1]
    assert len(list(Path("own").iterdir())) == 1


def test_a_whole_module_can_be_saved_and_the_file_is_put_back_after_an_error_too():
    def save_whole(trainer, module):
        torch.save(module, "model.pt")
        if len(FITS) == 2:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_end=save_whole)).fit(
            model := Net(), loader(40)
        )
    assert weights(torch.load("model.pt", weights_only=False)) == weights(model)


def test_a_folder_that_the_dry_run_has_made_first_is_explained():
    with pytest.raises(FileExistsError) as raised:
        trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_start=lambda *_: os.makedirs("plots"))).fit(
            Net(), loader(40)
        )
    assert "dry run, has made it by the same hook" in raised.value.__notes__[0]
    assert "is_fold" in raised.value.__notes__[0]


def test_other_side_effects_are_the_users_and_is_fold_tells_them_apart():
    def note(trainer, module):
        with open("log.txt", "a") as file:
            print(is_fold(trainer), file=file)

    trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_end=note)).fit(Net(), loader(40))
    assert Path("log.txt").read_text().split() == ["True", "False", "True", "True"]


def test_a_folder_that_a_factory_gives_the_folds_keeps_their_checkpoints():
    callback = CrossConformal(2, trainer_factory=lambda: trainer(ModelCheckpoint("folds", "fold")), batched=False)
    with pytest.warns(UserWarning, match="not empty"):
        trainer(callback).fit(Net(), loader(40))
    saved = [Net.load_from_checkpoint(f"folds/{name}.ckpt") for name in ("fold", "fold-v1")]
    assert list(map(weights, saved)) == list(map(weights, callback.predictor.models))


def test_a_thread_that_the_fold_did_not_start_saves_for_real():
    go = threading.Event()

    def other_run():
        go.wait()
        torch.save({"run": torch.ones(1)}, "out/model.pt")

    def let_it_save(trainer, module):
        if is_fold(trainer):
            go.set()
            other.join()

    os.mkdir("out")
    torch.save({"run": torch.zeros(1)}, "out/model.pt")
    (other := threading.Thread(target=other_run)).start()
    trainer(CrossConformal(2, batched=False), LambdaCallback(on_train_end=let_it_save)).fit(Net(), loader(40))
    assert torch.load("out/model.pt") == {"run": torch.ones(1)}
