"""A calibrated method that gives no sets rides wherever a conformal module does."""

import io

import pytest
import torch
from torch import nn

from torch_p2e import ConformalEnsemble, cross_conformal, export_onnx
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor
from torch_p2e.online import AdaptiveConformal

from ..callbacks.project import Net, loader, rows, trainer
from ..folds.project import new_model, train


class ChanceBelowZero(nn.Module):
    """From the members' residuals. Its state has no shape until it is calibrated."""

    def __init__(self):
        super().__init__()
        self.register_buffer("residuals", None)

    def calibrate(self, preds, targets):
        self.residuals = torch.stack([(y - p[:, 0]).sort().values for p, y in zip(preds, targets, strict=True)])

    def forward(self, preds):
        return {"chance": (torch.stack(preds) + self.residuals[:, None] < 0).float().mean(dim=(0, 2))}


X = rows(20, 9).tensors[0]


def assert_is_right(predictor, members, rows_each):
    assert predictor.conformal.residuals.shape == (members, rows_each)
    chance = predictor(X)["chance"]
    assert torch.equal(chance, predictor.conformal(predictor.predictions(X))["chance"])
    assert ((chance > 0.5) == (X.sum(dim=1) < 0)).float().mean() > 0.8


@pytest.mark.parametrize("way", ["shared rows", "own rows", "folds", "committees"])
@pytest.mark.filterwarnings("ignore::torch_p2e.SkippedCheckWarning")
def test_in_an_ensemble_its_state_and_its_pickle(way):
    if way.endswith("rows"):
        ensemble = ConformalEnsemble([train(rows(100, seed)) for seed in (0, 1)], ChanceBelowZero())
        predictor = ensemble.calibrate(loader(50, 2) if way == "shared rows" else [loader(50, 2), loader(50, 3)])
    else:
        options = {"models_per_fold": 1 + (way == "committees"), "validation": rows(30, 1), "progress": False}
        predictor = cross_conformal(train, rows(100), 2, conformal=ChanceBelowZero(), **options)
    assert_is_right(predictor, 2, 50)
    assert predictor.audit == {}
    loaded = ConformalEnsemble([new_model() for _ in predictor.models], ChanceBelowZero())
    loaded.load_state_dict(predictor.state_dict())
    torch.save(predictor, file := io.BytesIO())
    for twin in (loaded, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(twin(X)["chance"], predictor(X)["chance"])
    assert predictor.to("meta")(X.to("meta"))["chance"].is_meta


@pytest.mark.parametrize("cross", [True, False])
def test_in_a_callback_and_its_checkpoint(cross):
    def build():
        options = {"conformal": ChanceBelowZero(), "dirpath": "out"}
        return CrossConformal(2, **options) if cross else ConformalAggregation(loader(50, 2), **options)

    (run := trainer(callback := build())).fit(model := Net(), loader(100), loader(40, 1))
    assert_is_right(callback.predictor, 1 + cross, 50)
    assert run.test(model, loader(9), verbose=False) == [{}]
    (predicted,) = trainer(build()).predict(Net(), loader(20, 9, 20), ckpt_path=callback.checkpoint_path)
    served = load_predictor(callback.checkpoint_path, Net, conformal=ChanceBelowZero())
    for found in (predicted, served(X)):
        assert torch.equal(found["chance"].cpu(), callback.predictor(X)["chance"])
    with pytest.raises(ValueError, match="conformal=, built like the saved one"):
        load_predictor(callback.checkpoint_path, Net)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeatable": True}, "on the module itself"),
        ({"alpha": 0.2}, "alpha or conformal"),
        ({"strata_fn": lambda batch: batch[1] > 0}, "to take strata="),
        ({"weight_fn": lambda batch: batch[1].abs()}, "to take row_weights="),
    ],
)
def test_an_option_that_it_cannot_take_is_rejected(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CrossConformal(conformal=ChanceBelowZero(), **options)


@pytest.mark.parametrize("use", [AdaptiveConformal, lambda predictor: export_onnx(predictor, X, "file.onnx")])
def test_and_so_is_a_wrapper_of_sets(use):
    with pytest.raises(TypeError, match="gives sets, but got one around ChanceBelowZero"):
        use(ConformalEnsemble(new_model(), ChanceBelowZero()).calibrate(loader(20)))
