"""No fold model sees a row that it scores, whatever the loader."""

import copy

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils import data
from torch.utils.data import DataLoader

from torch_p2e import ConformalRegressor, GuaranteeWarning
from torch_p2e.baselines import COLA
from torch_p2e.callbacks import CrossConformal

from .project import FITS, UNSEEN, Memoriser, Net, loader, numbered, scored_rows, trained_rows, trainer


def fit(train, *, model=None, **options):
    callback = CrossConformal(3, **options)
    trainer(callback).fit(Memoriser() if model is None else model, train)
    return callback


def assert_each_scored_once_unseen(callback, expected):
    scored = scored_rows(callback)
    assert sorted(row for fold in scored for row in fold) == sorted(expected)
    for held_out, trained in zip(scored, trained_rows(callback), strict=True):
        assert trained <= set(expected) - set(held_out)
        assert len(trained) > len(expected) / 3


ODD = range(1, 80, 2)
LOADERS = {
    "sorted": (lambda: DataLoader(numbered(41), 8), range(41)),
    "shuffled, drop_last": (lambda: DataLoader(numbered(41), 8, shuffle=True, drop_last=True), range(41)),
    "subset sampler": (lambda: DataLoader(numbered(80), 8, sampler=data.SubsetRandomSampler(ODD)), ODD),
    "list sampler": (lambda: DataLoader(numbered(80), 8, sampler=list(ODD)), ODD),
    "nested subsets": (lambda: DataLoader(data.Subset(data.Subset(numbered(99), range(80)), ODD), 8), ODD),
    "weighted": (lambda: DataLoader(numbered(80), 8, sampler=data.WeightedRandomSampler([0, 1] * 40, 80)), ODD),
    "batch sampler": (
        lambda: DataLoader(numbered(80), batch_sampler=data.BatchSampler(data.SubsetRandomSampler(ODD), 8, True)),
        ODD,
    ),
    "workers": (lambda: DataLoader(numbered(41), 8, num_workers=1, persistent_workers=True), range(41)),
}


@pytest.mark.parametrize("name", LOADERS)
def test_every_training_sample_is_scored_once_by_a_model_that_never_saw_it(name):
    build, expected = LOADERS[name]
    assert_each_scored_once_unseen(fit(build()), expected)


def test_a_datamodule_with_random_split_and_batch_hooks():
    class Data(L.LightningDataModule):
        def setup(self, stage):
            raw = data.TensorDataset(-torch.arange(60), torch.arange(60.0))
            self.train, _ = data.random_split(raw, [40, 20])

        def train_dataloader(self):
            return DataLoader(self.train, 8)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return -batch[0], batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + UNSEEN

    datamodule = Data()
    assert_each_scored_once_unseen(fit(datamodule), datamodule.train.indices)


@pytest.mark.parametrize("second_callback_is_new", [False, True])
def test_a_second_fit_starts_from_the_untrained_module(second_callback_is_new):
    model, train = Memoriser(), DataLoader(numbered(41), 8)
    callback = fit(train, model=model)
    callback = CrossConformal(3, seed=1) if second_callback_is_new else callback
    trainer(callback).fit(model, train)
    assert_each_scored_once_unseen(callback, range(41))


@pytest.mark.parametrize("weights_only", [False, True])
def test_a_checkpoint_loaded_before_the_first_fit_does_not_reach_the_folds(weights_only):
    class Validated(Memoriser):
        def validation_step(self, batch):
            pass

    train, first = DataLoader(numbered(41), 8), trainer()
    first.fit(Memoriser(), train)
    first.save_checkpoint("trained.ckpt", weights_only=weights_only)
    model, callback = Validated(), CrossConformal(3)
    trainer(callback).validate(model, train, ckpt_path="trained.ckpt")
    trainer(callback).fit(model, train)
    assert_each_scored_once_unseen(callback, range(41))


def test_a_module_trained_without_the_callback_gets_a_warning():
    model = Net()
    trainer().fit(model, loader(40))
    with pytest.warns(GuaranteeWarning, match="trained already"):
        fit(loader(40), model=model)


@pytest.mark.parametrize("how", ["whole", "lambda", "forward"])
def test_functions_bound_to_the_original_do_not_reach_its_weights(how):
    model = Memoriser()
    if how == "whole":
        model = torch.compile(model, backend="eager")
    elif how == "lambda":
        model.forward = lambda number: Memoriser.forward(model, number)
    else:
        model.forward = torch.compile(model.forward, backend="eager")
        with pytest.raises(TypeError, match="model_factory"):
            fit(DataLoader(numbered(41), 8), model=model)
        return
    assert_each_scored_once_unseen(fit(DataLoader(numbered(41), 8), model=model), range(41))


def test_exchangeable_folds_are_equal_and_spare_samples_train_all():
    callback = fit(DataLoader(numbered(41), 8), conformal=ConformalRegressor(merge="exchangeable"))
    scored = scored_rows(callback)
    assert [len(fold) for fold in scored] == [13] * 3
    assert trained_rows(callback) == [set(range(41)) - set(fold) for fold in scored]
    assert len({row for fold in scored for row in fold}) == 39


@pytest.mark.parametrize("merge", ["mean", "exchangeable"])
def test_groups_stay_on_one_side(merge):
    train = data.Subset(numbered(100), range(10, 83))
    patients = [f"patient {row // 5}" for row in range(100)]
    callback = fit(DataLoader(train, 8), groups=patients, conformal=ConformalRegressor(merge=merge))
    for scored, trained in zip(scored_rows(callback), trained_rows(callback), strict=True):
        assert min(scored) >= 10
        assert {row // 5 for row in scored}.isdisjoint(row // 5 for row in trained)


def test_scoring_dataset_gives_the_plain_view():
    class Augmented(data.TensorDataset):
        def __getitem__(self, index):
            number, target = super().__getitem__(index)
            return number, target + 50 * torch.rand(())

    callback = fit(DataLoader(Augmented(*numbered(41).tensors), 8), scoring_dataset=numbered(41))
    assert_each_scored_once_unseen(callback, range(41))


class Backwards(data.Sampler):
    def __init__(self, n):
        self.n = n

    def __iter__(self):
        return reversed(range(self.n))

    def __len__(self):
        return self.n


def test_loader_factory_serves_a_sampler_of_ones_own():
    def build(dataset):
        return DataLoader(dataset, 8, sampler=Backwards(len(dataset)))

    assert_each_scored_once_unseen(fit(build(numbered(41)), loader_factory=build), range(41))


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(loader(40).dataset)


SHARED = Net()


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (DataLoader(Stream(), 8), {}, "IterableDataset"),
        ({"a": loader(40), "b": loader(40)}, {}, "not one DataLoader"),
        (loader(40, sampler=Backwards(40)), {}, "loader_factory"),
        (loader(40, sampler=Backwards(40)), {"loader_factory": lambda subset: loader(40)}, "over the Subset"),
        (loader(26), {}, "at least 9 calibration samples"),
        (loader(40, batch_size=32, drop_last=True), {}, "drop_last"),
        (DataLoader(data.Subset(loader(40).dataset, [*range(40), 3]), 8), {}, "repeats"),
        (loader(40), {"groups": [0] * 20 + [1] * 20}, "groups"),
        (loader(40), {"groups": range(39)}, "40 samples, but got 39"),
        (loader(40), {"scoring_dataset": loader(40, seed=1).dataset}, "same order"),
        (loader(40), {"model_factory": lambda: SHARED}, "new module each time"),
        (loader(40), {"trainer_factory": dict}, "Trainer"),
        (loader(40), {"predict_fn": lambda model, batch: (model(batch[0]),) * 2}, "one tensor"),
        (loader(40), {"predict_fn": lambda model, batch: model(batch[0]).expand(-1, 4)}, "ConformalClassifier"),
        (
            DataLoader([(torch.zeros(3), torch.tensor(0.0), torch.tensor(1.0))] * 40, 8),
            {"predict_fn": lambda *_: torch.ones(8, 5)},
            "target_fn",
        ),
    ],
)
def test_errors_come_before_any_training(train, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(train, model=Net(), **options)
    assert not FITS


def test_early_stopping_on_training_samples_is_rejected():
    train = loader(40)
    with pytest.raises(ValueError, match="overlap"):
        trainer(CrossConformal(3), EarlyStopping("val_loss")).fit(Net(), train, DataLoader(train.dataset, 4))


def test_a_factory_that_copies_the_fitted_module_is_rejected():
    model = Net()
    with pytest.raises(ValueError, match="untrained"):
        fit(loader(40), model=model, model_factory=lambda: copy.deepcopy(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_folds": 1}, "n_folds"),
        ({"alpha": 90}, "alpha"),
        ({"alpha": 0.2, "conformal": ConformalRegressor(0.1)}, "alpha or conformal"),
        ({"conformal": ConformalRegressor(weights="tuned")}, "fixed weights"),
        ({"conformal": COLA()}, "fixed weights"),
        ({"conformal": ConformalRegressor(weights=[1, 2])}, "weights for 5"),
        ({"model_factory": SHARED}, "no arguments"),
    ],
)
def test_bad_arguments_are_rejected(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CrossConformal(**options)
