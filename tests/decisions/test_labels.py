"""How selections read labels, and what `trainer.test` logs of them."""

import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import InputWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from ..callbacks.project import trainer


def labeled(count):
    y = torch.randint(2, (count,))
    return 1.5 * y + torch.randn(count), y


class Passes(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.offset = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return x + self.offset

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def metrics_of(callback, test):
    (results,) = trainer(callback).test(Passes(), DataLoader(TensorDataset(*test), 128), verbose=False)
    return {name.removeprefix("conformal/"): value for name, value in results.items()}


def logged(conformal, calibration, test):
    loader = DataLoader(TensorDataset(*calibration), 128)
    return metrics_of(ConformalAggregation(loader, conformal=conformal, target_fn=lambda batch: batch[1]), test)


@pytest.mark.parametrize("limit", [{"above": 0.5}, {"below": 0.5}])
@pytest.mark.parametrize("dtype", [torch.int64, torch.float32])
def test_unknown_labels_are_left_out(limit, dtype):
    preds, y = labeled(500)
    is_known = torch.rand(500) < 0.4
    marked = ConformalSelector(**limit).calibrate(preds, y.masked_fill(~is_known, -100).to(dtype))
    dropped = ConformalSelector(**limit).calibrate(preds[is_known], y[is_known])
    torch.testing.assert_close(marked.state_dict(), dropped.state_dict())


def test_minus_100_among_other_numbers_is_a_target():
    y = torch.arange(-110, 90)
    assert ConformalSelector(above=0).calibrate(y.float(), y).calibration_sizes == [200]


def test_the_logged_metrics_are_means_over_u():
    preds, y = labeled(300)
    y[:30] = -100
    callback = CrossConformal(conformal=ConformalSelector(0.2, above=0.5), batched=False)
    trainer(callback).fit(Passes(), DataLoader(TensorDataset(*labeled(200)), 50))
    results = metrics_of(callback, (preds, y))
    selector = callback.predictor.conformal
    preds = callback.predictor.predictions(preds)
    picks = torch.stack([selector(preds, u=(step + 0.5) / 2000) for step in range(2000)])
    assert len(picks.sum(dim=1).unique()) > 1
    torch.testing.assert_close(selector.pick_probabilities(preds), picks.float().mean(dim=0), atol=1e-3, rtol=0)
    false = (picks & (y == 0)).sum(dim=1) / picks[:, 30:].sum(dim=1).clamp(min=1)
    expected = [picks.sum(dim=1).float().mean(), false.mean(), picks[:, y == 1].float().mean()]
    found = [results[name] for name in ("picks", "false_discovery_share", "power")]
    assert found == pytest.approx(list(map(float, expected)), rel=5e-3)


def test_outlier_labels_of_either_convention_give_the_same_metrics():
    inliers = torch.randn(500)
    is_outlier = (torch.arange(400) >= 350).long()
    scores = torch.randn(400) + 4 * is_outlier
    expected = logged(OutlierDetector(), (inliers, torch.zeros(500)), (scores, is_outlier))
    assert logged(OutlierDetector(), (inliers, torch.ones(500)), (scores, 1 - 2 * is_outlier)) == expected
    assert expected["power"] > 0.5
    with pytest.warns(InputWarning, match=r"12\.5% of the calibration samples"):
        OutlierDetector().calibrate(scores, is_outlier)


@pytest.mark.parametrize("transform", [lambda z: z + 1e9, lambda z: (8 * z).sigmoid(), lambda z: 1e40 * z.exp()])
def test_float64_scores_keep_their_order(transform):
    nulls, new = torch.randn(300).double(), torch.cat([torch.randn(200), 3.5 + torch.randn(50).clamp(max=1)]).double()
    flags = [OutlierDetector(randomized=False).calibrate(f(nulls))(f(new)) for f in (transform, torch.clone)]
    assert torch.equal(*flags)
    assert flags[0].sum() > 20
    y = torch.rand(300, 6) < 0.2
    logits = (2 * y + torch.randn(300, 6)).clamp(max=3).double() + 1
    masks = [RiskControl().calibrate(f(logits), y)(f(logits)) for f in (transform, torch.clone)]
    assert torch.equal(*masks)


def test_ties_stay_ties_at_a_lower_precision_than_the_calibrations():
    detector = OutlierDetector(randomized=False).calibrate(torch.full((99,), 0.3, dtype=torch.float64))
    assert not detector(torch.full((20,), 0.3)).any()


def test_a_float64_decision_moves_to_any_device_and_still_loads(device):
    detector = OutlierDetector(randomized=False).calibrate(torch.linspace(0, 1, 99).double()).to(device)
    loaded = OutlierDetector(randomized=False)
    loaded.load_state_dict(detector.state_dict())
    assert loaded(torch.tensor([0.5, 7.0])).tolist() == [False, True]
