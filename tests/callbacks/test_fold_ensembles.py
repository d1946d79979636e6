"""Several networks per fold, repeatable predictors, and weights that are tuned on validation rows."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, GuaranteeWarning
from torch_p2e._folds.splitting import split_into_folds
from torch_p2e._models.predictor import runner_of
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from ..tracing import CAN_TRACE
from .project import Net, loader, rows, trainer
from .test_together import Small


@pytest.mark.parametrize("given", [None, ConformalRegressor(support=(-50, 50))], ids=["default", "given"])
def test_a_member_is_the_mean_of_its_networks_scaled_by_their_spread(given):
    def new_callback():
        return CrossConformal(3, conformal=given, models_per_fold=3, repeatable=True, dirpath="out")

    (run := trainer(callback := new_callback())).fit(model := Small(), loader(300, batch_size=50), loader(100, 1))
    predictor, x, train = callback.predictor, rows(20, 2).tensors[0], rows(300).tensors[0]
    for k, (member, fold) in enumerate(
        zip(predictor.predictions(x), split_into_folds(300, 3, 0, None, equal=False), strict=True)
    ):
        new, seen = (
            torch.stack([net(own) for net in predictor.models[3 * k : 3 * k + 3]]) for own in (x, train[fold.training])
        )
        scale = new.std(dim=0, correction=0) + 2 * seen.std(dim=0, correction=0).mean()
        torch.testing.assert_close(member, torch.stack([new.mean(dim=0), scale], dim=-1))
    assert 0.84 < run.test(model, loader(900, 3, 100), verbose=False)[0]["conformal/coverage"] < 0.96
    (again,) = trainer(new_callback()).predict(model, DataLoader(x, 20), ckpt_path=callback.checkpoint_path)
    served = [
        load_predictor(callback.checkpoint_path, Small, conformal=own)
        for own in (None, given and ConformalRegressor(support=(-50, 50), repeatable=True))
    ]
    exported = (
        torch.export.export(predictor, (x,)).module() if given is None and CAN_TRACE else copy.deepcopy(predictor)
    )
    torch.testing.assert_close([again.upper, *(own(x).upper for own in (*served, exported))], [predictor(x).upper] * 4)
    assert predictor.calibrate(loader(50, 4)).conformal.calibration_sizes == [50] * 3


@pytest.mark.parametrize("outputs", [1, 3])
def test_class_probabilities_are_averaged(outputs):
    class Classifier(Net):
        def loss(self, batch):
            return nn.functional.cross_entropy(nn.functional.pad(self(batch[0]), (int(outputs == 1), 0)), batch[1])

    x, y = rows(120).tensors
    callback = CrossConformal(2, conformal=ConformalClassifier(), models_per_fold=2)
    trainer(callback).fit(Classifier(outputs=outputs), DataLoader(TensorDataset(x, (y > 0).long()), 30))
    probabilities = torch.sigmoid if outputs == 1 else nn.Softmax(dim=1)
    expected = torch.stack([probabilities(model(x)) for model in callback.predictor.models[2:]]).mean(dim=0)
    torch.testing.assert_close(probabilities(callback.predictor.predictions(x)[1]), expected)


class Counted(Small):
    calls = 0

    def forward(self, x):
        Counted.calls += 1
        return super().forward(x)


def test_small_members_predict_together_and_follow_their_weights():
    trainer(callback := CrossConformal(8)).fit(Counted(), loader(160))
    predictor, x = callback.predictor, torch.randn(7, 3)
    for change in (lambda: None, lambda: predictor.models[5].net[4].bias.add_(1), lambda: predictor.double()):
        with torch.no_grad():
            change()
        x = x.to(next(predictor.parameters()).dtype)
        torch.testing.assert_close(predictor.predictions(x), [model(x) for model in predictor.models])
    before = Counted.calls
    predictor(x)
    assert Counted.calls == before + 1


def test_members_whose_scores_tie_predict_in_turn():
    x = (torch.rand(160, 3) > 0.5).float()
    trainer(callback := CrossConformal(8)).fit(Small(), DataLoader(TensorDataset(x, x.sum(dim=1)), 16))
    assert runner_of(callback.predictor).stacked is None


def test_an_aggregation_tunes_on_validation_samples_unless_they_calibrate():
    def sizes(validation):
        callback = ConformalAggregation(loader(100, 1), [Net()], repeatable=True)
        trainer(callback).fit(Net(), loader(100), validation)
        assert torch.equal(*(callback.predictor(torch.ones(3, 3)).length for _ in range(2)))
        return callback.predictor.conformal.calibration_sizes

    assert (sizes(loader(80, 2)), sizes(None), sizes(loader(10, 2))) == ([100] * 4, [50] * 4, [50] * 4)
    with pytest.warns(GuaranteeWarning, match="shares samples with the validation"):
        assert sizes(DataLoader(list(rows(100, 1))[:60], 7)) == [50] * 4
