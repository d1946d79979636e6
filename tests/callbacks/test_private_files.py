"""What the main run saves is the same with the callback as without."""

import builtins
import os
import shutil
import tempfile
import threading
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import save

from torch_p2e.callbacks import CrossConformal, is_fold

from .overfitting import weights
from .project import Net, loader, trainer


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


def in_a_thread(state):
    (thread := threading.Thread(target=torch.save, args=(state, "out/model.pt"))).start()
    thread.join()


WAYS = {
    "torch.save": lambda state: torch.save(state, "out/model.pt"),
    "imported": lambda state: save(state, Path("out/../out/model.pt").absolute()),
    "old format": lambda state: torch.save(state, "out/model.pt", _use_new_zipfile_serialization=False),
    "named by result": lambda state: [torch.save(state, f"out/{n}.pt") for n in ("model", state["net.2.bias"].item())],
    **{way.__name__: way for way in (through_open, through_pathlib, by_renaming, by_temporary_file, by_copying)},
    **{way.__name__: way for way in (after_rotating, after_removing, after_clearing, in_a_thread)},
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

    functions = (builtins.open, os.replace, torch.load, torch.nn.Module.load_state_dict)
    assert outcome(Saving, CrossConformal(2)) == outcome(Saving)
    assert functions == (builtins.open, os.replace, torch.load, torch.nn.Module.load_state_dict)


@pytest.mark.parametrize("place", ["out/final.ckpt", "memory://saved/final.ckpt", "root"])
def test_a_trainers_checkpoints(place):
    def save_and_read(trainer, module):
        path = os.path.join(trainer.default_root_dir, "final.ckpt") if place == "root" else place
        trainer.save_checkpoint(path)
        assert trainer.strategy.load_checkpoint(path)["global_step"] == trainer.global_step

    found = []
    for callbacks in ([CrossConformal(2, dirpath="own")], []):
        hooks = [LambdaCallback(on_train_end=save_and_read), ModelCheckpoint("out", save_top_k=-1, save_last=True)]
        found.append(outcome(Net, *callbacks, *hooks, default_root_dir="out"))
        with fsspec.open("out/final.ckpt" if place == "root" else place) as file:
            assert torch.load(file)["global_step"] == 6
    assert found[0] == found[1]
    assert len(list(Path("own").iterdir())) == 1


def test_the_file_is_safe_while_a_fold_runs_and_a_whole_module_can_be_saved():
    seen = []

    def save_whole(trainer, module):
        torch.save(module, "model.pt")
        descriptor = os.open("model.pt", os.O_RDONLY)  # as another process would see it
        seen.append(os.read(descriptor, 1 << 20))
        os.close(descriptor)

    trainer(CrossConformal(2), LambdaCallback(on_train_end=save_whole)).fit(Net(), loader(40))
    assert seen == [Path("model.pt").read_bytes()] * 3


def test_a_folder_that_the_rehearsal_made_is_not_in_the_main_fits_way():
    made = []

    def make(trainer, module):
        if not made:
            os.makedirs("plots/first")
            made.append(is_fold(trainer))

    trainer(CrossConformal(2), LambdaCallback(on_train_start=make)).fit(Net(), loader(40))
    assert made == [False]


def test_other_side_effects_are_the_users_and_is_fold_tells_them_apart():
    def note(trainer, module):
        with open("log.txt", "a") as file:
            print(is_fold(trainer), file=file)

    trainer(CrossConformal(2), LambdaCallback(on_train_end=note)).fit(Net(), loader(40))
    assert Path("log.txt").read_text().split() == ["True", "False", "True", "True"]


def test_a_folder_that_a_factory_gives_the_folds_keeps_their_checkpoints():
    callback = CrossConformal(2, trainer_factory=lambda: trainer(ModelCheckpoint("folds", "fold")))
    with pytest.warns(UserWarning, match="not empty"):
        trainer(callback).fit(Net(), loader(40))
    saved = [Net.load_from_checkpoint(f"folds/{name}.ckpt") for name in ("fold", "fold-v1")]
    assert list(map(weights, saved)) == list(map(weights, callback.predictor.models))


def test_a_thread_that_the_fold_did_not_start_saves_for_real():
    go = threading.Event()

    def other_run():
        go.wait()
        in_a_thread({"run": torch.ones(1)})

    def let_it_save(trainer, module):
        if is_fold(trainer):
            go.set()
            other.join()

    os.mkdir("out")
    (other := threading.Thread(target=other_run)).start()
    trainer(CrossConformal(2), LambdaCallback(on_train_end=let_it_save)).fit(Net(), loader(40))
    assert torch.load("out/model.pt") == {"run": torch.ones(1)}
