"""The main fit is never changed, and never lost."""

import random
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e.callbacks import ConformalAggregation, CrossConformal, is_fold, load_predictor

from .overfitting import weights
from .project import FITS, Net, bounds, loader, rows, trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*(exists and is not empty|dirpath has changed)")


def generators():
    """The host's generators, and the seed that waits for CUDA to start."""
    waiting = [call[0].__closure__ for call in torch.cuda._lazy_seed_tracker.get_calls() if call]
    seeds = [cell.cell_contents for closure in waiting for cell in closure]
    return random.random(), np.random.rand(), torch.rand(1).item(), seeds


@pytest.mark.parametrize("fails", [False, True])
def test_global_generators_end_as_without_the_callback(fails):
    class Failing(Net):
        def on_train_end(self):
            if fails and self is not model and run.global_step:
                raise MemoryError

    found = []
    for callbacks in ([], [CrossConformal(2, batched=False)]):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        model, run = Failing(), trainer(*callbacks)
        try:
            run.fit(model, loader(40, shuffle=True))
        except MemoryError:
            fails = None
        found.append(generators())
    assert fails is not True
    assert found[0] == found[1]


SCRIPT_GENERATOR = np.random.default_rng()


class Jittered(TensorDataset):
    """Has a generator and a schedule of its own."""

    def __init__(self, seed):
        super().__init__(*rows(48, seed).tensors)
        self.generator, self.noise, self.reads = np.random.default_rng(seed), 0.1, torch.zeros(())

    def __getitem__(self, row):
        x, y = super().__getitem__(row)
        self.reads += 1
        return x + self.noise * self.generator.normal() + 1e-4 * self.reads, y


class Stateful(L.LightningDataModule):
    def __init__(self):
        super().__init__()
        self.train, self.validation, self.held_out = map(Jittered, range(3))
        self.generator, self.calls, self.norm = torch.Generator().manual_seed(0), [], nn.BatchNorm1d(3, affine=False)

    def train_dataloader(self):
        self.calls.append(random.random())
        return DataLoader(self.train, 8 + len(self.calls), shuffle=True, generator=self.generator)

    def val_dataloader(self):
        return DataLoader(self.validation, 24, shuffle=True, generator=self.generator)

    def calibration_dataloader(self):
        return DataLoader(self.held_out, 24, shuffle=True, generator=self.generator)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        batch[0] = self.norm.to(batch[0].device)(batch[0])
        return batch


class Scripted(Net):
    made = 0

    def training_step(self, batch):
        if not is_fold(self.trainer):
            Scripted.made += 1
        return self.loss(batch) * (SCRIPT_GENERATOR.random() + Scripted.made)

    def on_train_epoch_end(self):
        self.trainer.train_dataloader.dataset.noise *= 2


class Merging(nn.Linear):
    """An adapter that is added to the weights in eval mode, and taken out again, with rounding."""

    merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += -1e3 if mode else 1e3
        self.merged = not mode
        return super().train(mode)


class Adapted(Net):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.LazyLinear(4), nn.Dropout(), Merging(4, 1))

    def on_train_start(self):
        pass

    def on_before_batch_transfer(self, batch, dataloader_idx):
        batch[0] -= 1
        return batch


def with_workers():
    persistent = {"num_workers": 1, "persistent_workers": True}
    return loader(40, shuffle=True, **persistent), loader(30, 1, **persistent)


PROJECTS = {
    "state in the data and the script": (Scripted, lambda: [Stateful()], "calibration_dataloader"),
    "lazy and merging layers": (Adapted, lambda: [loader(40, shuffle=True)], [list(rows(30, 2).tensors)]),
    "persistent workers": (Net, with_workers, loader(30, 2)),
}


@pytest.mark.filterwarnings("ignore:The (targets of the )?calibration samples")
@pytest.mark.parametrize("name", PROJECTS)
@pytest.mark.filterwarnings("ignore:The predictions seem to be in other units")
def test_the_weights_are_the_same_bit_for_bit(name):
    kind, data, held_out = PROJECTS[name]

    def outcome(*callbacks):
        Scripted.made = 0
        SCRIPT_GENERATOR.bit_generator.state = np.random.default_rng(0).bit_generator.state
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        model, run = kind(), trainer(*callbacks, max_epochs=3)
        run.fit(model, *data())
        return weights(model), run.callback_metrics, generators()

    assert outcome(CrossConformal(2)) == outcome(ConformalAggregation(held_out)) == outcome()


def test_a_factorys_trainer_does_not_change_the_process_or_share_callbacks():
    stopping = EarlyStopping("val_loss", patience=2, min_delta=100)
    callback = CrossConformal(2, trainer_factory=lambda: trainer(stopping, max_epochs=9, deterministic=True))
    trainer(callback, stopping, max_epochs=9).fit(Net(), loader(40), loader(10, 1))
    assert [fit["trainer"].current_epoch for fit in FITS] == [3, 3, 3]
    assert not torch.are_deterministic_algorithms_enabled()


def test_fine_tuning_leaves_the_earlier_runs_files_alone():
    def files():
        return {file: file.read_bytes() for file in Path("first").iterdir()}

    first = CrossConformal(2)
    trainer(first, ModelCheckpoint("first", save_last=True)).fit(Net(), loader(40))
    before = files()
    for folder in ("second", "first"):
        callback = CrossConformal(2)
        saving = ModelCheckpoint(folder, "tuned")
        trainer(callback, saving, max_epochs=4).fit(Net(), loader(40, seed=5), ckpt_path="first/last.ckpt")
        assert Path(callback.checkpoint_path).parent.name == folder
        assert bounds(load_predictor(saving.best_model_path, Net)) == bounds(callback.predictor)
        assert files()[Path(first.checkpoint_path).relative_to(Path.cwd())] in before.values()
    assert bounds(load_predictor("first/last.ckpt", Net)) == bounds(first.predictor)


class Fragile(Net):
    """Its calibration fails while the file "broken" exists."""

    def forward(self, x):
        if self.trainer.testing and Path("broken").exists():
            raise OSError(28, "No space left")
        return super().forward(x)

    def on_train_end(self):
        if not is_fold(self.trainer) and not Path("mended").exists():
            Path("broken").touch()

    def on_fit_end(self):
        self.ended = ["fit"]

    def teardown(self, stage):
        self.ended.append("teardown")


@pytest.mark.parametrize("how", ["same trainer", "new process"])
@pytest.mark.parametrize("cross", [True, False])
def test_after_a_failed_calibration_the_module_is_kept_and_is_not_trained_again(how, cross):
    def build(seed):
        torch.manual_seed(seed)
        callback = CrossConformal(2) if cross else ConformalAggregation(loader(30, 2))
        return Fragile(), callback, trainer(callback, EarlyStopping("val_loss", patience=1, min_delta=99), max_epochs=9)

    model, callback, run = build(0)
    with pytest.raises(OSError, match=r"(?s)No space left.*The module is trained.*ckpt_path=") as raised:
        run.fit(model, loader(40), loader(9, 1))
    assert ("fold 1 of 2" in " ".join(raised.value.__notes__)) == cross
    assert model.ended == ["fit", "teardown"]
    with pytest.raises(ValueError, match="No space left"):
        _ = callback.predictor
    trained, path = weights(model), None
    Path("broken").rename("mended")
    if how == "new process":
        (model, callback, run), path = build(1), next(Path().glob("*.trained.ckpt"))
    run.fit(model, loader(40), loader(9, 1), ckpt_path=path)
    unbroken_model, unbroken, run = build(0)
    run.fit(unbroken_model, loader(40), loader(9, 1))
    assert weights(model) == trained == weights(unbroken_model)
    assert bounds(callback.predictor) == bounds(unbroken.predictor)
