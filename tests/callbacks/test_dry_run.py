"""What a fold needs it finds, and what it cannot have is refused before the main fit."""

import os
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import callbacks as builtin
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import CheckpointIO
from torch.nn.utils import parameters_to_vector
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, ConformalWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, is_fold

from .project import FITS, Net, loader, rows, skip_on_the_strict_device, trainer
from .test_aggregation import assert_scored


def test_hooks_find_the_folders_and_callbacks_of_a_trainer():
    found = []

    class Curious(Net):
        def on_train_end(self):
            run = self.trainer
            for folder in (run.log_dir, run.default_root_dir, self.logger.log_dir, self.loggers[1].save_dir):
                Path(folder, "note.txt").write_text(str(is_fold(run)))
            assert os.path.exists(run.checkpoint_callback.best_model_path)
            run.progress_bar_callback.get_metrics(run, self)
            found.append(run.default_root_dir)

    options = {"logger": [CSVLogger("a"), CSVLogger("b")], "enable_checkpointing": True, "enable_progress_bar": True}
    trainer(CrossConformal(2, batched=False), **options).fit(Curious(), loader(40))
    assert {file.read_text() for file in Path().rglob("note.txt")} == {"False"}
    assert [os.path.exists(folder) for folder in found] == [False, True, False, False]


def test_folds_save_checkpoints_only_once_a_hook_asks_for_them():
    saved = []

    class Asks(Net):
        def on_save_checkpoint(self, checkpoint):
            saved.append(is_fold(self.trainer))

        def on_train_epoch_start(self):
            if self.current_epoch == asks_at:
                self.load_state_dict(torch.load(self.trainer.checkpoint_callback.best_model_path)["state_dict"])

    for asks_at, expected in ((None, 0), (2, 6)):
        saved.clear()
        trainer(CrossConformal(2), builtin.ModelCheckpoint(str(asks_at)), max_epochs=3).fit(Asks(), loader(40))
        assert sum(saved) == expected


def test_a_subset_keeps_its_meaning_in_a_fold():
    seen, whole = [], rows(60)

    def look(trainer, module):
        dataset = trainer.train_dataloader.dataset
        seen.append((dataset.dataset is whole, len(dataset.indices), min(dataset.indices) >= 20))

    watcher = builtin.LambdaCallback(on_train_start=look)
    trainer(CrossConformal(2, batched=False), watcher).fit(Net(), DataLoader(Subset(whole, range(20, 60)), 8))
    assert seen == [(True, 20, True), (True, 40, True), (True, 20, True), (True, 20, True)]


@pytest.mark.parametrize("order", [1, -1])
def test_pruning_applies_to_the_folds_own_layers(order):
    callback = CrossConformal(2)
    trainer(*[builtin.ModelPruning("l1_unstructured", amount=0.5), callback][::order]).fit(Net(), loader(40))
    for model in callback.predictor.models:
        assert sum(int((weight == 0).sum()) for weight in model.parameters()) == 30  # of 41, in two rounds


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_scripted_layers_train_in_the_folds():
    model, callback = Net(), CrossConformal(2, batched=False)
    model.net = torch.jit.script(model.net)
    trainer(callback).fit(model, loader(40))
    assert all(fit["weights"] != parameters_to_vector(fit["module"].parameters()).tolist() for fit in FITS)
    assert len(FITS) == 3


@pytest.mark.filterwarnings("ignore:.*(quantize|TypedStorage)")
def test_quantized_and_sparse_buffers_pass_the_checks():
    skip_on_the_strict_device("quantized and sparse tensors")
    model, callback = Net(), CrossConformal(2, dirpath="out")
    model.register_buffer("table", torch.quantize_per_tensor(torch.randn(4), 0.1, 0, torch.qint8))
    model.register_buffer("edges", torch.eye(3).to_sparse())
    trainer(callback).fit(model, loader(40), loader(9, 1))
    assert callback.predictor.conformal.calibration_sizes == [20, 20]


def test_early_stopping_on_the_learning_rate():
    class Decaying(Net):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.1)]

    stopping = builtin.EarlyStopping("lr-Adam", stopping_threshold=1e-3)
    run = trainer(CrossConformal(2), builtin.LearningRateMonitor(), stopping, logger=CSVLogger("logs"), max_epochs=9)
    run.fit(Decaying(), loader(40))
    assert [fit["trainer"].current_epoch for fit in FITS] == [3, 3, 3]


@pytest.mark.parametrize(
    "options",
    [{"check_val_every_n_epoch": None}, {"val_check_interval": "00:00:10:00"}, {"check_val_every_n_epoch": 2}],
    ids=str,
)
def test_folds_validate_when_the_main_fit_does(options):
    trainer(CrossConformal(2, batched=False), **options).fit(Net(), loader(40), loader(9, 1))
    assert len({fit["trainer"].fit_loop.epoch_loop.val_loop.batch_progress.total.completed for fit in FITS}) == 1


def test_the_dry_run_keeps_a_folds_real_limits_and_takes_two_steps():
    class OneCycle(Net):
        def configure_optimizers(self):
            optimizer, steps = super().configure_optimizers(), self.trainer.estimated_stepping_batches
            schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=steps)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

        def on_fit_end(self):
            with open("steps.txt", "a") as file:
                print(f"{self.global_step}/{self.trainer.estimated_stepping_batches}", file=file)

    trainer(CrossConformal(2, batched=False), max_epochs=5, min_epochs=5).fit(OneCycle(), loader(128))
    assert Path("steps.txt").read_text().split() == ["2/20", "20/20", "20/20", "40/40"]


HOOKS = ["setup", "on_train_start", "on_validation_epoch_end", "on_train_epoch_end", "on_train_end", "on_fit_end"]


@pytest.mark.parametrize("hook", HOOKS)
@pytest.mark.parametrize("error", [KeyError("logs"), RuntimeError("logs")], ids=repr)
def test_an_error_in_any_hook_of_a_fold_comes_first_and_names_the_fold(hook, error):
    def fail(self, *args, **kwargs):
        if is_fold(self.trainer):
            raise type(error)(*error.args)

    run = trainer(CrossConformal(2), builtin.ModelCheckpoint("out"))
    with pytest.raises(type(error), match=r"(?s)logs.*dry run of fold 1 of 2.*is_fold"):
        run.fit(type("Failing", (Net,), {hook: fail})(), loader(64), loader(9, 1))
    assert run.global_step == 0
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_a_hook_that_needs_a_whole_fit_is_not_rejected():
    class KeepsLate(Net):
        def on_train_epoch_end(self):
            if self.current_epoch >= 2:
                self.kept = self.global_step

        def on_train_end(self):
            self.last = self.kept

    callback = CrossConformal(2, batched=False)
    trainer(callback, max_epochs=3).fit(KeepsLate(), loader(40))
    assert [model.last for model in callback.predictor.models] == [6, 6]


def test_a_later_error_names_its_fold():
    class Failing(Net):
        def on_train_end(self):
            if len(FITS) == 3:
                raise ArithmeticError("late")

    with pytest.raises(ArithmeticError) as raised:
        trainer(CrossConformal(3, batched=False)).fit(Failing(), loader(40))
    assert "in fold 2 of 3" in str(raised.value)


def with_last(column, value, seed):
    x, y = (tensor.clone() for tensor in rows(60, seed).tensors)
    (x, y)[column][-1] = value
    return DataLoader(TensorDataset(x, y), 8)


def labeled(last, seed):
    return DataLoader(TensorDataset(rows(60, seed).tensors[0], torch.tensor([0, 1] * 29 + [0, last])), 8)


def padded(seed):
    items = [(torch.randn(2 + (row == 50), 3), torch.randn(2 + (row == 50))) for row in range(60)]
    return DataLoader(
        items, 8, collate_fn=lambda batch: [pad_sequence(part, True) for part in zip(*batch, strict=True)]
    )


class Tolerant(Net):
    def loss(self, batch):
        return self(batch[0].nan_to_num()).mean()


class Squeezing(Tolerant):
    def forward(self, x):
        return super().forward(x).squeeze()


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        (lambda seed: with_last(1, torch.nan, seed), Tolerant, {"conformal": ConformalRegressor()}, "nan_policy"),
        (lambda seed: with_last(1, torch.inf, seed), Tolerant, {}, "target to be finite"),
        (lambda seed: with_last(0, torch.nan, seed), Tolerant, {}, "NaN or infinite inputs"),
        (lambda seed: labeled(255, seed), Tolerant, {"conformal": ConformalClassifier()}, "ignore_index=255"),
        (lambda seed: labeled(2, seed), Tolerant, {"conformal": ConformalClassifier()}, "from 0 to 1"),
        (padded, Tolerant, {}, "one shape per sample.*pool_outputs"),
        (
            lambda seed: DataLoader(TensorDataset(*labeled(1, seed).dataset[:34]), 16 if seed == 0 else 33),
            lambda: Squeezing(outputs=2),
            {"conformal": ConformalClassifier()},
            "batch of one sample",
        ),
        (lambda seed: loader(60, seed), Net, {"strata_fn": lambda batch: batch[1]}, "integers"),
        (lambda seed: loader(60, seed), Net, {"dirpath": "file/folder"}, "dirpath="),
    ],
)
@pytest.mark.parametrize("cross", [True, False])
def test_what_calibration_would_reject_in_any_batch_is_rejected_first(data, model, options, message, cross):
    Path("file").touch()
    callback = CrossConformal(2, **options) if cross else ConformalAggregation(data(1), **options)
    run = trainer(callback)
    with pytest.raises(ValueError, match=message):
        run.fit(model(), data(0))
    assert run.global_step == 0


def test_a_stream_that_can_be_read_once_is_not_used_up():
    class Queue(IterableDataset):
        def __init__(self):
            self.items = iter(rows(100, 1))

        def __iter__(self):
            return self.items

    callback = ConformalAggregation(DataLoader(Queue(), 5))
    trainer(callback).fit(Net(), loader(40))
    assert callback.predictor.conformal.calibration_sizes[0] >= 80


class Pickles(CheckpointIO):
    def save_checkpoint(self, checkpoint, path, storage_options=None):
        Path(path).parent.mkdir(exist_ok=True)
        Path(f"{path}.pickle").write_bytes(pickle.dumps(checkpoint))

    def load_checkpoint(self, path, map_location=None):
        return pickle.loads(Path(f"{path}.pickle").read_bytes())

    def remove_checkpoint(self, path):
        os.remove(f"{path}.pickle")


def test_members_are_read_by_the_trainers_own_checkpoint_io():
    held_out, kept = loader(60, 2), builtin.ModelCheckpoint("out", monitor="val_loss", save_top_k=2, save_last=True)
    callback = ConformalAggregation(held_out, ["top_k", "out/last.ckpt"], conformal=ConformalRegressor())
    trainer(callback, kept, plugins=[Pickles()], max_epochs=3).fit(model := Net(), loader(40), loader(9, 1))
    assert len(callback.predictor.models) == 4
    model.load_state_dict(Pickles().load_checkpoint(kept.kth_best_model_path)["state_dict"])
    assert_scored(callback, 2, model, held_out)


def test_the_folds_share_one_further_max_time():
    def limits():
        timers = [c for fit in FITS for c in fit["trainer"].callbacks if isinstance(c, builtin.Timer)]
        return [timer.time_elapsed() + timer.time_remaining() for timer in timers]

    with pytest.raises(ConformalWarning, match="twice max_time"):
        trainer(CrossConformal(4), max_epochs=-1, max_time={"hours": 1}).fit(Net(), loader(40))
    assert not FITS
    trainer(CrossConformal(4), max_time={"hours": 1}).fit(Net(), loader(40))
    assert limits() == pytest.approx([3600] + [1800] * 4, rel=0.05)
    with pytest.warns(ConformalWarning, match="ran out of time"):
        trainer(CrossConformal(4), max_time={"microseconds": 1}).fit(Net(), loader(40))
