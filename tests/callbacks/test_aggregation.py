import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalRegressor, GuaranteeWarning, UninformativeWarning
from torch_p2e.callbacks import ConformalAggregation

from .project import FITS, Net, bounds, loader, rows, trainer


def assert_scored(callback, member, model, held_out):
    """The member's scores are this model's residuals."""
    x, y = held_out.dataset.tensors
    conformal = callback.predictor.conformal
    expected = (model(x)[:, 0] - y).abs().sort().values
    torch.testing.assert_close(conformal.scores.split(conformal.calibration_sizes)[member][:, 0], expected)


def test_one_member_is_split_conformal():
    model, held_out = Net(), loader(41, seed=1, shuffle=True, drop_last=True)
    callback = ConformalAggregation(held_out)
    trainer(callback).fit(model, loader(40))
    assert_scored(callback, 0, model, held_out)
    assert callback.checkpoint_path is None


def test_the_default_tunes_and_ignores_a_useless_member():
    useless = torch.nn.Linear(3, 1)
    useless.bias.data += 50
    callback = ConformalAggregation(loader(200, seed=1), [useless])
    trainer(callback, max_epochs=6).fit(Net(), loader(100))
    conformal = callback.predictor.conformal
    assert conformal.calibration_sizes == [100] * 4
    assert conformal.member_weights[[0, 3]].sum() > 0.9
    assert callback.predictor(torch.zeros(50, 3)).length.mean() < 3


def test_too_few_samples_to_tune_gives_uniform_weights_and_says_so():
    callback = ConformalAggregation(loader(20, seed=1), [Net()])
    with pytest.warns(UninformativeWarning, match="Uniform randomized"):
        trainer(callback).fit(Net(), loader(40))
    assert callback.predictor.conformal.member_weights.tolist() == [0.5, 0.5]
    assert callback.predictor.conformal.calibration_sizes == [20, 20]


def test_a_loader_per_member_and_no_fit():
    models, loaders = [Net(), Net()], [loader(20, seed=1), loader(30, seed=2)]
    callback = ConformalAggregation(loaders, models[1:])
    trainer(callback).test(models[0], loader(8), verbose=False)
    for member in range(2):
        assert_scored(callback, member, models[member], loaders[member])


def test_weights_changed_by_hand_are_calibrated_afresh():
    model, held_out = Net(), loader(30, seed=1)
    callback = ConformalAggregation(held_out)
    run = trainer(callback)
    run.fit(model, loader(40))
    before = bounds(callback.predictor)
    model.net[2].bias.data += 5
    assert bounds(callback.predictor) == before
    run.predict(model, loader(8))
    assert_scored(callback, 0, model, held_out)


def test_members_from_paths_and_the_runs_own_top_k():
    other, first = Net(), trainer()
    first.fit(other, loader(40, seed=5))
    first.save_checkpoint("other.ckpt")
    held_out, kept = loader(30, seed=1), ModelCheckpoint("out", monitor="val_loss", save_top_k=2, save_last=True)
    options = {"models": ["other.ckpt", "top_k", "out/last.ckpt"], "conformal": ConformalRegressor()}
    callback = ConformalAggregation(held_out, **options)
    trainer(callback, kept, max_epochs=4).fit(Net(), loader(40), loader(9, seed=2))
    assert len(callback.predictor.models) == 5
    assert_scored(callback, 1, other, held_out)
    assert_scored(callback, 2, Net.load_from_checkpoint(kept.best_model_path, map_location="cpu"), held_out)
    again = ConformalAggregation(held_out, **options)
    trainer(again).test(Net(), loader(8), ckpt_path=callback.checkpoint_path, verbose=False)
    assert bounds(again.predictor) == bounds(callback.predictor)


def test_a_stream_can_calibrate():
    class Stream(data.IterableDataset):
        def __iter__(self):
            return iter(rows(30, seed=1))

    callback, model = ConformalAggregation(DataLoader(Stream(), 7)), Net()
    trainer(callback).fit(model, loader(40))
    assert_scored(callback, 0, model, loader(30, seed=1))


ALL = rows(80)
X, Y = ALL.tensors


@pytest.mark.parametrize(
    ("train", "held_out"),
    [
        (ALL, ALL),
        (data.Subset(ALL, range(50)), data.Subset(ALL, range(49, 80))),
        (TensorDataset(X[:50], Y[:50]), TensorDataset(X[49:], Y[49:])),
        (data.ConcatDataset([rows(9, 3), ALL]), data.Subset(ALL, range(20))),
        (data.Subset(ALL, [-1]), data.Subset(ALL, range(49, 80))),
        (ALL, TensorDataset(X[:20].clone(), Y[:20].clone())),
    ],
    ids=["same", "subsets", "slices", "concatenated", "negative index", "copies"],
)
def test_calibrating_on_training_samples_is_rejected(train, held_out):
    with pytest.raises(ValueError, match="shares samples with the training"):
        trainer(ConformalAggregation(DataLoader(held_out, 8))).fit(Net(), DataLoader(train, 8))
    assert not FITS


def test_disjoint_slices_pass_and_validation_samples_warn():
    train, held_out = (DataLoader(TensorDataset(X[part], Y[part]), 8) for part in (slice(50), slice(50, None)))
    trainer(ConformalAggregation(held_out)).fit(Net(), train)
    with pytest.warns(GuaranteeWarning, match="validation"):
        trainer(ConformalAggregation(held_out)).fit(Net(), train, held_out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((loader(8, seed=1),), "at least 9"),
        ((), "calibration_dataloader"),
        ((loader(30, seed=1), ["missing.ckpt"]), "does not exist"),
        ((loader(30, seed=1), ["top_k"]), "ModelCheckpoint"),
        ((loader(30, seed=1), [torch.nn.Linear(3, 2)]), "one shape"),
        ((iter(loader(30, seed=1)),), "more than once"),
    ],
)
def test_errors_come_before_any_training(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trainer(ConformalAggregation(*arguments)).fit(Net(), loader(40))
    assert not FITS


def test_the_exchangeable_rule_states_its_assumption():
    with pytest.warns(GuaranteeWarning, match="exchangeable"):
        ConformalAggregation(loader(30), [Net()], conformal=ConformalRegressor(merge="exchangeable"))
