"""Which sets at two levels nest, and that a repeatable calibration's phase is uniform under one seed."""

import json

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, cross_conformal

pytestmark = pytest.mark.filterwarnings("ignore:.*samples are needed")
LEVELS = st.lists(st.integers(1, 60), min_size=2, max_size=2, unique=True).map(
    lambda own: [n / 100 for n in sorted(own)]
)
#: The members, and the options, with which the docs say that sets nest.
NESTING = {
    "one member": (1, {}),
    "aon": (3, {"calibrator": "aon"}),
    "aon, exchangeable": (3, {"calibrator": "aon", "merge": "exchangeable"}),
    "aon, repeatable": (3, {"calibrator": "aon", "repeatable": True}),
    "aon, weighted": (3, {"calibrator": "aon", "weights": [0.6, 0.3, 0.1]}),
}


@pytest.mark.parametrize("name", NESTING)
@given(levels=LEVELS, rows=st.integers(5, 60), seed=st.integers(0, 1000))
def test_sets_nest(name, levels, rows, seed):
    torch.manual_seed(seed)
    (members, options), u = NESTING[name], None if "repeatable" in name else 1 - torch.rand(50)
    cp = ConformalRegressor(**options).calibrate(list(torch.randn(members, rows)), torch.randn(rows))
    preds, y = list(2 * torch.randn(members, 50)), torch.linspace(-8, 8, 400).expand(50, -1)
    wide, narrow = (cp.with_alpha(alpha)(preds, u).contains(y) for alpha in levels)
    assert (wide >= narrow).all()
    clf = ConformalClassifier(**options).calibrate(list(torch.randn(members, rows, 5)), torch.randint(5, (rows,)))
    logits = list(torch.randn(members, 50, 5))
    wide, narrow = (clf.with_alpha(alpha)(logits, u) for alpha in levels)
    assert (wide >= narrow).all()


def test_merged_p2e_sets_need_not_nest():
    def ends(alpha, **options):
        cp = ConformalRegressor(alpha, **options).calibrate([torch.zeros(26)] * 2, torch.arange(1.0, 27.0))
        sets = cp([torch.zeros(1), torch.full((1,), 10.0)], u=0.6)
        return round(sets.lower.item()), round(sets.upper.item())

    assert (ends(0.1), ends(0.12)) == ((-15, 25), (-24, 34))
    assert (ends(0.1, calibrator="aon"), ends(0.12, calibrator="aon")) == ((-25, 35), (-24, 34))


class Constant(nn.Module):
    def __init__(self, rows):
        super().__init__()
        self.mean = nn.Parameter(rows[:][1].mean())

    def forward(self, x):
        return self.mean.expand(len(x))


def phase_of(module):
    return json.loads(bytes(module.state_dict()["header"].tolist()))["calibration"]["phases"][0]


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
def test_folds_under_the_default_seed_get_a_phase_of_their_data():
    def phase(seed):
        y = torch.randn(40, generator=torch.Generator().manual_seed(seed))
        data = TensorDataset(torch.zeros(40, 1), y)
        return phase_of(cross_conformal(Constant, data, 2, repeatable=True, progress=False).conformal)

    assert phase(0) == phase(0)
    assert kstest([phase(seed) for seed in range(25)], "uniform").pvalue > 0.05


@pytest.mark.slow
def test_a_constant_model_is_covered_under_one_seed():
    """All its rows share one U, so a phase that never changed would decide the coverage."""
    coverages = []
    for _ in range(1500):
        cp = ConformalRegressor(repeatable=True)
        cp.calibrate([torch.zeros(14)] * 3, list(torch.randn(3, 14)), generator=torch.Generator().manual_seed(0))
        coverages.append(cp([torch.zeros(500)] * 3).contains(torch.randn(500)).float().mean())
    assert 0.893 < torch.stack(coverages).mean() < 0.91
