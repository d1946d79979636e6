"""Every module through saving, loading and copying."""

import copy
import io
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, P2ECalibrator
from torch_p2e.baselines import COLA, CrossPValue, MajorityVote, MeanPValue
from torch_p2e.callbacks import load_predictor
from torch_p2e.scores import RAPS, QuantileResidual

SAMPLES = Path(__file__).parents[1] / "samples"
#: name -> a new module, and the shape of a member's output per row
MODULES = {
    "regressor": (ConformalRegressor, ()),
    "outputs": (partial(ConformalRegressor, 0.3, joint=True, weights=[1, 0, 2]), (3,)),
    "blend": (partial(ConformalRegressor, 0.2, weights="tuned", blend=True), ()),
    "quantile": (partial(ConformalRegressor, score=QuantileResidual(), merge="exchangeable"), (2,)),
    "factory": (partial(ConformalRegressor, calibrator=partial(P2ECalibrator, w=0.2)), ()),
    "classifier": (partial(ConformalClassifier, score=RAPS()), (4,)),
    "cross": (partial(CrossPValue, 0.1, "eu-mod"), ()),
    "vote": (partial(MajorityVote, randomized=True), ()),
    "mean-p": (MeanPValue, ()),
    "cola": (COLA, ()),
}


def calibrated(name, rows):
    build, shape = MODULES[name]
    return build().calibrate(list(torch.randn(3, rows, *shape)), torch.randint(4, (rows, *shape * (name == "outputs"))))


def result(name, cp):
    sets = cp(list(torch.randn(3, 9, *MODULES[name][1], generator=torch.Generator().manual_seed(1))), u=0.6)
    return sets.tolist() if name == "classifier" else sets.pieces()


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", MODULES)
def test_round_trips(name):
    with torch.inference_mode():
        cp, other = calibrated(name, 37), calibrated(name, 50)
    twins = [copy.deepcopy(cp), pickle.loads(pickle.dumps(cp)), MODULES[name][0]().half(), other]
    for twin in twins[2:]:
        twin.load_state_dict(through_a_file(cp.state_dict()))
    assert [result(name, twin) for twin in twins] == [result(name, cp)] * 4
    assert {repr(twin) for twin in twins} == {repr(cp)}


def test_strata_round_trip_inside_a_parent_and_an_empty_state_uncalibrates():
    parent = nn.Sequential(ConformalRegressor(0.5).calibrate(torch.zeros(4), [1, 1, 5, 5], strata=[3, 3, 8, 8]))
    twin = nn.Sequential(ConformalRegressor(0.5))
    empty = through_a_file(twin.state_dict())
    twin.load_state_dict(parent.state_dict())
    assert twin[0](torch.zeros(2), strata=[8, 3]).upper.tolist() == pytest.approx([5, 1])
    twin.load_state_dict(empty)
    assert not twin[0].is_calibrated


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state["format_version"].add_(1), "newer"),
        (lambda state: state["scores"][5].add_(1e-3), "checksum"),
        (lambda state: state.update(scores=state["scores"].half()), "checksum"),
        (lambda state: state.update(header=state["header"][:-4]), "checksum"),
        (lambda state: state.pop("scores"), "damaged"),
        (lambda state: state.pop("format_version"), "damaged"),
        (lambda state: state.update(calibrated("regressor", 37).with_alpha(0.2).state_dict()), "alpha=0.2"),
        (lambda state: state.update(calibrated("quantile", 37).state_dict()), "QuantileResidual"),
        (lambda state: state.update(calibrated("factory", 37).state_dict()), "calibrator=custom"),
        (lambda state: state.update(calibrated("mean-p", 37).state_dict()), "MeanPValue"),
    ],
)
@pytest.mark.parametrize("strict", [True, False])
def test_a_state_that_does_not_fit_changes_nothing(damage, message, strict):
    cp, state = calibrated("regressor", 50), calibrated("regressor", 37).state_dict()
    before = result("regressor", cp)
    damage(state)
    with pytest.raises(ValueError, match=message):
        cp.load_state_dict(state, strict=strict)
    assert result("regressor", cp) == before


def test_another_factory_is_rejected():
    with pytest.raises(ValueError, match="calibrator"):
        ConformalRegressor(calibrator=partial(P2ECalibrator, w=0.8)).load_state_dict(
            calibrated("factory", 37).state_dict()
        )


def ensemble(width=2, alpha=0.1):
    return ConformalEnsemble([nn.Linear(width, 1), nn.Linear(width, 1)], ConformalRegressor(alpha))


def test_an_ensemble_loads_whole_or_not_at_all():
    batches, x = [(torch.randn(30, 2), torch.randn(30))], torch.randn(5, 2)
    saved, twin = ensemble().calibrate(batches), ensemble()
    twin.load_state_dict(through_a_file(saved.state_dict()))
    expected = saved(x, u=0.5).pieces()
    assert [e(x, u=0.5).pieces() for e in (twin, copy.deepcopy(saved), pickle.loads(pickle.dumps(saved)))] == [
        expected
    ] * 3
    incomplete = {k: v for k, v in ensemble().calibrate(batches).state_dict().items() if k != "models.1.bias"}
    for state in (ensemble(alpha=0.2).calibrate(batches).state_dict(), ensemble(3).state_dict(), incomplete):
        with pytest.raises(ValueError, match="Nothing was loaded"):
            twin.load_state_dict(state, strict=False)
        assert twin(x, u=0.5).pieces() == expected


def test_format_1_of_a_module_still_loads():
    """Two members with the scores 1..10."""
    cp = ConformalRegressor(0.1)
    cp.load_state_dict(torch.load(SAMPLES / "regressor-format-1.pt", weights_only=True))
    assert cp([torch.zeros(1), torch.tensor([3.0])], u=0.3).pieces() == [[pytest.approx((-7, 10))]]


def test_format_1_of_a_checkpoint_still_loads():
    """Split conformal at alpha 0.1 around y = 2 x, with the scores 1..19."""

    class Line(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.zeros(()))

        def forward(self, x):
            return self.slope * x

    assert load_predictor(SAMPLES / "callback-format-1.ckpt", Line)(torch.ones(1)).pieces() == [
        [pytest.approx((-16, 20))]
    ]
