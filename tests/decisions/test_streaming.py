"""Large masks are reduced to their positives as they come. The thresholds are those of the whole masks."""

import pytest
import torch
from torch import nn

from torch_p2e import ConformalEnsemble, cross_conformal, risk
from torch_p2e.risk import RiskControl

pytestmark = pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")


def masks(count=120):
    """Some are empty, one is full, and some pixels are unknown."""
    fractions = torch.rand(count, 1, 1) * (torch.arange(count) % 4 > 0)[:, None, None]
    fractions[5] = 1
    target = (torch.rand(count, 65, 64) < fractions).float()
    logits = torch.randn(target.shape) + 2 * target
    return logits, target.masked_fill(torch.rand(target.shape) < 0.01, -100)


def answers():
    labels = torch.randint(5000, (200,))
    logits = torch.randn(200, 5000).scatter_add(1, labels[:, None], 8 * torch.rand(200, 1))
    return logits, labels.masked_fill(labels < 200, -100)


class Shifted(nn.Module):
    def __init__(self, shift=0.0):
        super().__init__()
        self.shift = nn.Parameter(torch.tensor(shift))

    def forward(self, logits):
        return logits + self.shift


def train(rows):
    return Shifted(sum(rows.indices) / 1e4)


def ensemble(method, members=1):
    return ConformalEnsemble([Shifted(float(k)) for k in range(members)], method).calibrate(*masks(), batch_size=7)


CALLS = {
    "one member": lambda: ensemble(RiskControl()),
    "delta": lambda: ensemble(RiskControl(0.3, delta=0.1)),
    "drawn": lambda: ensemble(RiskControl(), 2),
    "repeatable": lambda: ensemble(RiskControl(repeatable=True), 2),
    "error rate": lambda: ConformalEnsemble([Shifted(), Shifted(1.0)], RiskControl(0.4, "error_rate", 0.5)).calibrate(
        *answers(), batch_size=7
    ),
    "folds": lambda: cross_conformal(train, masks(), 2, conformal=RiskControl(), progress=False),
    "groups": lambda: cross_conformal(
        train, masks(), 2, groups=torch.arange(120) // 3, conformal=RiskControl(0.2), progress=False
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_thresholds_are_those_of_the_whole_masks(name, monkeypatch):
    reductions = []
    reduce = risk.joined_masks
    monkeypatch.setattr(risk, "joined_masks", lambda *args: reductions.append(1) or reduce(*args))
    found = []
    for most in (risk.MOST_VALUES_KEPT, 1 << 20):
        reductions.clear()
        monkeypatch.setattr(risk, "MOST_VALUES_KEPT", most)
        torch.manual_seed(0)
        found.append(CALLS[name]().conformal)
        assert bool(reductions) == (len(found) == 1)
    assert found[0].facts == found[1].facts
    assert found[0].scores.isfinite().all()
    torch.testing.assert_close(
        found[0].scores, found[1].scores, atol=5e-6, rtol=0
    )  # the room for rounding is from fewer logits


@pytest.mark.parametrize("most_when_saved", [1, 1 << 20])
def test_folds_resume_whether_their_files_hold_positives_or_masks(most_when_saved, monkeypatch):
    def trains(data, most):
        calls = []
        monkeypatch.setattr(risk, "MOST_VALUES_KEPT", most)
        options = {"conformal": RiskControl(), "dirpath": "folds", "progress": False}
        cross_conformal(lambda rows: calls.append(1) or train(rows), data, 2, **options)
        return len(calls)

    logits, target = masks(40)
    assert trains((logits, target), most_when_saved) == 2
    assert trains((logits, target), 1) == 0
    assert trains((2 * logits, target), 1) == 2


def test_bad_input_is_still_named():
    logits, target = masks(40)
    predictor = ConformalEnsemble(Shifted(), RiskControl())
    target[30, 0, :2] = torch.tensor([0, 255])
    with pytest.raises(ValueError, match="0 or 1"):
        predictor.calibrate(logits, target, batch_size=8)
    logits[30, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="logits of batch 3 to be numbers"):
        predictor.calibrate(logits, target.clamp(max=1), batch_size=8)


def test_with_no_positive_at_all_the_masks_are_full():
    predictor = ConformalEnsemble(Shifted(), RiskControl()).calibrate(torch.randn(9, 65, 64), torch.zeros(9, 65, 64))
    assert predictor(torch.randn(2, 65, 64)).all()
