"""Kernels that round or vary as those of a GPU do, by emulation."""

from functools import partial

import pytest
import torch
from torch import nn

from torch_p2e import ConformalEnsemble, log_e_product
from torch_p2e.callbacks import CrossConformal
from torch_p2e.callbacks._stacked.optimizer import StackedOptimizer

from ..strict_device.kernels import TF32, RefusesAsCuda, jittered
from ..test_checks import METHODS, samples
from .project import loader, trainer
from .stacking import Small, stepping, variant

pytestmark = pytest.mark.usefixtures("device")


def noisy_forward(self, x):
    return self.net[-1](jittered(self.net[:-1](x)))[:, 0]


def logs_a_number(module, loss, preds, target):
    module.log("number", loss.item())
    return loss


@pytest.mark.parametrize(
    "build", [variant(forward=noisy_forward), stepping(logs_a_number, forward=noisy_forward)], ids=["plain", "reading"]
)
def test_noise_is_not_called_a_leak_and_the_folds_train_in_turn(build):
    with pytest.raises(ValueError, match="is not deterministic"):
        trainer(CrossConformal(2, batched=True), max_epochs=2).fit(build(), loader(80))
    trainer(callback := CrossConformal(2), max_epochs=2).fit(build(), loader(80), loader(60, 1))
    assert [name for name, check in callback.audit.checks.items() if check.status == "failed"] == []


class Deep(Small):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))


@pytest.mark.parametrize("seed", range(2))
def test_folds_are_stacked_under_tf32(seed):
    torch.manual_seed(seed)
    with TF32():
        trainer(callback := CrossConformal(2, batched=True), max_epochs=4).fit(Deep(), loader(160))
    assert len(callback.predictor.models) == 2


@pytest.mark.parametrize("option", ["fused", "capturable"])
def test_adam_counts_its_steps_where_torch_would(option, device):
    weight = nn.Parameter(torch.zeros(3))
    optimizer = torch.optim.Adam([weight], foreach=True)
    stack = StackedOptimizer(
        optimizer, [torch.zeros(1, 3, device=device)], {"gradient_clip_val": None, "gradient_clip_algorithm": None}
    )
    optimizer.param_groups[0][option] = True  # a CPU could not have taken the trial step with it
    stack.load_state([{"step": torch.tensor(1.0), "exp_avg": torch.zeros(3)}])
    (state,) = stack._copies[0].state.values()
    assert {value.device for value in state.values()} == {device}


@pytest.fixture
def deterministic():
    restore = partial(torch.use_deterministic_algorithms, torch.are_deterministic_algorithms_enabled())
    torch.use_deterministic_algorithms(True)
    with RefusesAsCuda():
        yield
    restore()


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
@pytest.mark.parametrize("name", [name for name in METHODS if name != "with weights"])
def test_every_method_runs_with_deterministic_algorithms(name, device, deterministic):
    arguments, has_labels = METHODS[name]
    models = [nn.Sequential(nn.Linear(3, 1), nn.Flatten(0)) for _ in range(2)]
    predictor = ConformalEnsemble(models, **arguments()).to(device).calibrate(samples(200, 0, has_labels))
    assert predictor.evaluate(samples(100, 1, has_labels)).samples == 100
    assert getattr(predictor.conformal, "thresholds", torch.zeros(2)).shape == (2,)


def test_so_does_a_running_product(device, deterministic):
    assert log_e_product(torch.ones(3, device=device), running=True).tolist() == [1, 2, 3]
