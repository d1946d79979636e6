"""Rows that tie with the threshold stay covered when the model rounds otherwise than at calibration."""

import pytest
import torch
from torch import nn

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor
from torch_p2e.scores import APS, LogResidual, NormalizedResidual, QuantileResidual

pytestmark = pytest.mark.filterwarnings("ignore:.*(randomized=True|ignor)")
LOGITS = [[2.0, 0.3, -1.0], [-0.5, 1.1, 0.2]]
#: name -> the options, and the outputs of a model with two distinct inputs
CASES = {
    "absolute": (ConformalRegressor, {}, [1e-3, 1.7]),
    "normalized": (ConformalRegressor, {"score": NormalizedResidual()}, [[0.9, 0.3], [1.7, 0.8]]),
    "quantile": (ConformalRegressor, {"score": QuantileResidual()}, [[0.2, 0.9], [1.1, 1.7]]),
    "log": (ConformalRegressor, {"score": LogResidual(1)}, [0.9, 1.7]),
    "outputs": (ConformalRegressor, {}, [[0.9, 0.4], [1.7, 1.2]]),
    "joint": (ConformalRegressor, {"joint": "max"}, [[0.9, 0.4], [1.7, 1.2]]),
    "pooled": (ConformalRegressor, {"pool_outputs": True}, [[0.9, 0.4], [1.7, 1.2]]),
    "lac": (ConformalClassifier, {}, LOGITS),
    "aps": (ConformalClassifier, {"score": APS()}, LOGITS),
    "probabilities": (ConformalClassifier, {"inputs": "probabilities"}, [[0.7, 0.2, 0.1], [0.25, 0.6, 0.15]]),
}


def covered(sets, y):
    return sets.gather(1, y[:, None]) if isinstance(sets, torch.Tensor) else sets.contains(y)


@pytest.mark.parametrize("name", CASES)
def test_an_ensemble_keeps_its_ties_where_a_bare_module_loses_them(name):
    kind, options, outputs = CASES[name]
    preds = torch.tensor(outputs)[torch.randint(2, (400,))]
    y = torch.multinomial(torch.tensor([0.3, 0.6, 0.1]), 800, replacement=True)
    y = y.view(400, 2) if name in ("outputs", "joint", "pooled") else y[:400]
    bare = kind(0.3, **options).calibrate(preds, y)
    ensemble = ConformalEnsemble(nn.Identity(), kind(0.3, **options), predict_fn=lambda model, batch: batch[0])
    ensemble.calibrate([(preds, y)])
    scale = preds.abs() if name == "probabilities" else preds.abs().max()
    served = preds + 3e-7 * scale * torch.randn_like(preds)
    assert covered(bare(served), y).float().mean() < covered(bare(preds), y).float().mean() - 0.01
    assert torch.equal(covered(ensemble(served), y), covered(bare(preds), y))
    torch.testing.assert_close(ensemble.conformal.scores, bare.scores, atol=5e-4, rtol=0)


def test_scores_without_ties_stay_as_they_are():
    for preds, y in ((torch.randn(3000), torch.randint(3, (3000,))), (torch.ones(50), torch.randn(50))):
        exact, allowing = (ConformalRegressor().calibrate(preds, y, rounding=own) for own in (0, 1e-3))
        assert (exact.scores != allowing.scores).sum() <= 2  # two of 3,000 float32 values may be equal by chance


def test_half_precision_gets_the_room_that_it_needs():
    x, y = torch.full((50,), 1.5, dtype=torch.bfloat16), torch.full((50,), 4.0)
    ensemble = ConformalEnsemble(nn.Identity()).calibrate([(x, y)])
    assert ensemble(x - 2**-7).contains(y).all()
    assert not ensemble(x - 2**-4).contains(y).any()


@pytest.mark.parametrize("rounding", [-1e-5, 1, float("nan")])
def test_a_rounding_that_is_no_relative_error_is_rejected(rounding):
    with pytest.raises(ValueError, match="relative error"):
        ConformalRegressor().calibrate(torch.zeros(20), torch.ones(20), rounding=rounding)
