"""A masked logit, a fill value or one huge score changes the result of its own sample only."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalClassifier, ConformalDistribution, ConformalEnsemble, ConformalRegressor, cross_conformal
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from ..folds import project

FILLS = [(torch.float32, -1e9), (torch.float32, -3e38), (torch.bfloat16, -1e4), (torch.float16, -65504)]


def on_outputs(method, outputs, target):
    """Unlike the bare method, an ensemble allows for the rounding of its model."""
    return ConformalEnsemble(nn.Identity(), method, predict_fn=lambda model, batch: batch[0]).calibrate(
        [(outputs, target)]
    )


@pytest.mark.parametrize(("dtype", "fill"), FILLS)
@pytest.mark.parametrize("real_fraction", [0.7, 0.1])
@pytest.mark.parametrize("is_added", [False, True], ids=["filled", "added"])
def test_padded_logits_give_the_masks_of_infinite_ones(dtype, fill, real_fraction, is_added):
    y = torch.rand(300, 40) < 0.2
    is_padding = torch.rand(300, 40) > real_fraction
    logits = 3 * y + torch.randn(300, 40)
    target = y.long().masked_fill(is_padding, -100)
    padded = torch.where(is_padding, is_added * logits + fill, logits).to(dtype)
    infinite = logits.masked_fill(is_padding, -torch.inf).to(dtype)
    masks = on_outputs(RiskControl(), padded, target)(padded)
    assert torch.equal(masks, on_outputs(RiskControl(), infinite, target)(infinite))
    assert masks[~is_padding].float().mean() < 0.3


@pytest.mark.parametrize(("dtype", "fill"), FILLS)
def test_masked_classes_give_the_sets_of_ruled_out_ones(dtype, fill):
    kinds = (3 * torch.randn(30, 8)).masked_fill(torch.rand(30, 8) > 0.7, -torch.inf)
    infinite = kinds[torch.randint(30, (1000,))].to(dtype)
    labels = torch.distributions.Categorical(logits=infinite.float()).sample()
    masked = infinite.clamp(min=fill)
    sets = on_outputs(ConformalClassifier(), masked, labels)(masked)
    assert torch.equal(sets, on_outputs(ConformalClassifier(), infinite, labels)(infinite))
    assert sets.sum(dim=1).float().mean() < 2


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize("kind", [OutlierDetector, ConformalSelector])
def test_one_huge_score_leaves_the_selection_as_it_is(kind, unit):
    scores = unit * torch.randn(1000)
    scores[0] = unit * 1e9
    candidates = unit * torch.cat([torch.randn(900), 4 + torch.randn(100)])
    options = {"above": 0.5} if kind is ConformalSelector else {}
    target = torch.zeros(1000)
    expected = kind(randomized=False, **options).calibrate(scores, target)(candidates)
    assert torch.equal(on_outputs(kind(randomized=False, **options), scores, target)(candidates), expected)
    assert 80 < expected.sum() < 130


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
@pytest.mark.parametrize("kind", [ConformalRegressor, ConformalDistribution])
def test_a_fill_value_among_tied_predictions_leaves_the_bounds_as_they_are(kind):
    preds = torch.tensor([0.9, 1.7])[torch.randint(2, (400,))]
    target = torch.randint(4, (400,)).float()
    preds[:2] = -1e9
    target[:2] = 1

    def upper(result):
        return result.upper if kind is ConformalRegressor else result.upper_bound(0.1)

    expected = upper(kind().calibrate(preds, target)(preds[2:]))
    torch.testing.assert_close(upper(on_outputs(kind(), preds, target)(preds[2:])), expected, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
def test_a_fill_value_among_the_inputs_leaves_the_scale_of_several_networks_as_it_is():
    def scales(fill):
        x, y = project.rows(90).tensors
        x[0] = fill

        def train(rows):
            assert len(rows) == 60
            return nn.Linear(3, 1)

        predictor = cross_conformal(train, TensorDataset(x, y), 3, models_per_fold=3, progress=False)
        return torch.stack(predictor.predictions(x[1:]))[..., 1]

    torch.testing.assert_close(scales(-1e9), scales(0), atol=0, rtol=0.05)
