"""Members with a frozen part in common: it is held once and run once, and the results are those of separate copies."""

import copy
import io
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch import nn

from torch_p2e import ConformalEnsemble, cross_conformal

from ..backbones import BACKBONE_BYTES, WIDTH, backbone, backbones_in, bounds, passes, separate
from ..folds.project import rows


class Headed(nn.Module):
    def __init__(self, body=None):
        super().__init__()
        self.body, self.head = body or backbone(), nn.Linear(WIDTH, 1)

    def forward(self, x):
        return self.head(self.body(x))


def trained(model, subset):
    x, y = subset[:]
    optimizer = torch.optim.SGD([weight for weight in model.parameters() if weight.requires_grad], lr=0.01)
    for _ in range(20):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x)[:, 0], y).backward()
        optimizer.step()
    return model


def train(subset):
    return trained(Headed(), subset)


def folds_of(build=Headed, **options):
    return cross_conformal(lambda subset: trained(build(), subset), rows(120), 3, progress=False, **options)


def in_turn(predictor, x):
    with torch.no_grad():
        return [copy.deepcopy(model).eval()(x.clone()) for model in predictor.models]


def assert_as_in_turn(predictor, x):
    for _ in range(3):  # later calls go by what the first has found
        expected = in_turn(predictor, x)
        torch.testing.assert_close(predictor.predictions(x.clone()), expected, atol=0, rtol=0)


@pytest.fixture
def x():
    return torch.randn(9, 3)


def through_a_file(predictor):
    torch.save(predictor, file := io.BytesIO())
    assert len(file.getvalue()) < 1.5 * BACKBONE_BYTES
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "after",
    [
        lambda own: own,
        copy.deepcopy,
        lambda own: pickle.loads(pickle.dumps(own)),
        through_a_file,
        lambda own: own.double().float(),
    ],
    ids=["as it is", "copied", "pickled", "saved", "converted"],
)
def test_a_frozen_part_is_held_once_and_runs_once(after, x):
    predictor = folds_of(models_per_fold=2)
    expected = bounds(separate(predictor), x)
    predictor = after(predictor)
    assert backbones_in(predictor) == 1
    assert passes(lambda: predictor(x)) == 1
    assert bounds(predictor, x) == expected
    assert not any("forward" in vars(layer) for layer in predictor.modules())


def test_a_backbone_that_train_uses_for_every_fold_is_copied(x):
    own = backbone()
    predictor = folds_of(lambda: Headed(own))
    before = bounds(predictor, x)
    for weight in own.parameters():
        weight.data.zero_()
    assert (bounds(predictor, x), backbones_in(predictor), own.training) == (before, 1, True)


def test_a_backbone_for_every_fold_whose_batch_norm_moves_is_rejected():
    own = backbone(nn.BatchNorm1d(WIDTH))
    with pytest.raises(ValueError, match="frozen layer 'body'"):
        folds_of(lambda: Headed(own))


class InPlace(Headed):
    def forward(self, x):
        return self.head(self.body(x).relu_().sub_(self.head.bias))


class ScalesItsInput(Headed):
    def forward(self, x):
        return self.head(self.body(x * (1 + self.head.bias)))


class CallsTwice(Headed):
    def forward(self, x):
        return self.head(self.body(x) - self.body(-x))


class CallsSublayers(Headed):
    def forward(self, x):
        first, *others = self.body.layers
        x = first(x) + self.head.bias
        for layer in others:
            x = layer(x)
        return self.head(x)


class LeavesItsFeatures(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = backbone()

    def forward(self, x):
        self.features = self.inner(x)


class ReadsFeatures(Headed):
    def __init__(self):
        super().__init__(LeavesItsFeatures())

    def forward(self, x):
        self.body(x)
        return self.head(self.body.features)


class ReadsByAHook(Headed):
    def forward(self, x):
        found = []
        with self.body.layers[1].register_forward_hook(lambda layer, inputs, output: found.append(output)):
            self.body(x)
        return self.head(found[0])


class SetsItsBody(Headed):
    def __init__(self):
        super().__init__(backbone(nn.LeakyReLU()))

    def forward(self, x):
        self.body.layers[1].negative_slope = float(self.head.bias.detach())
        return self.head(self.body(x))


@pytest.mark.parametrize(
    "build",
    [
        InPlace,
        ScalesItsInput,
        CallsTwice,
        CallsSublayers,
        ReadsFeatures,
        ReadsByAHook,
        SetsItsBody,
        pytest.param(lambda: Headed(backbone(nn.BatchNorm1d(WIDTH))), id="batch norm"),
        pytest.param(lambda: Headed(backbone(nn.Dropout(0.3))), id="dropout"),
    ],
)
def test_members_predict_as_separate_copies_do(build, x):
    predictor = folds_of(build)
    assert backbones_in(predictor) == 1
    assert_as_in_turn(predictor, x)
    assert_as_in_turn(predictor, torch.randn(4, 3))


def test_a_part_that_draws_runs_in_every_member(x):
    class Noise(nn.Module):
        def forward(self, values):
            return values + 0.01 * torch.randn_like(values)

    predictor = folds_of(lambda: Headed(backbone(Noise())))
    torch.manual_seed(1)
    expected = in_turn(predictor, x)
    torch.manual_seed(1)
    torch.testing.assert_close(predictor.predictions(x), expected, atol=0, rtol=0)


def test_a_member_that_is_changed_later_is_run_by_itself(x):
    predictor = folds_of()
    predictor(x)
    predictor.models[1].body.layers[1] = nn.ReLU()
    assert_as_in_turn(predictor, x)
    predictor.models[2].body.layers[0].register_forward_hook(lambda layer, inputs, output: -output)
    assert_as_in_turn(predictor, x)


def test_an_input_that_is_refilled_gets_new_results(x):
    predictor = folds_of()
    predictor(x)
    x.numpy()[:] = 1
    torch.testing.assert_close(predictor.predictions(x), in_turn(predictor, x), atol=0, rtol=0)


def test_threads_get_their_own_results():
    predictor, batches = folds_of(), [torch.randn(5, 3) for _ in range(24)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(predictor.predictions, batches))
    torch.testing.assert_close(found, [in_turn(predictor, x) for x in batches])


def test_a_state_whose_backbones_differ_loads_into_members_that_share_one(x):
    other = folds_of(lambda: Headed(backbone().requires_grad_()))
    predictor = folds_of()
    predictor(x)
    predictor.load_state_dict(other.state_dict())
    assert (bounds(predictor, x), backbones_in(predictor)) == (bounds(other, x), 3)


def test_a_state_that_holds_a_backbone_once_loads_into_separate_models(x):
    predictor = folds_of()
    torch.save(predictor.state_dict(), "state.pt")
    loaded = ConformalEnsemble([Headed() for _ in range(3)])
    loaded.load_state_dict(torch.load("state.pt", weights_only=True))
    assert Path("state.pt").stat().st_size < 1.2 * BACKBONE_BYTES
    assert bounds(loaded, x) == bounds(predictor, x)


def test_saved_folds_hold_a_backbone_once_and_are_shared_when_they_resume(x):
    first = cross_conformal(train, rows(120), 4, dirpath="out", progress=False)
    assert sum(path.stat().st_size for path in Path("out").iterdir()) < 1.5 * BACKBONE_BYTES
    Path("out/fold-2.pt").unlink()
    again = cross_conformal(train, rows(120), 4, dirpath="out", progress=False)
    assert (bounds(again, x), backbones_in(again), passes(lambda: again(x))) == (bounds(first, x), 1, 1)
    next(Path("out").glob("frozen-*")).unlink()
    assert bounds(cross_conformal(train, rows(120), 4, dirpath="out", progress=False), x) == bounds(first, x)


@pytest.mark.slow
def test_folds_from_other_processes_share_a_backbone(x):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        predictor = cross_conformal(train, rows(120), 3, executor=pool, progress=False)
    assert (bounds(predictor, x), backbones_in(predictor)) == (bounds(folds_of(), x), 1)
