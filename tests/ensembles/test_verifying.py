"""At every entry point, the finished predictor gives the outputs that were calibrated, or an error says why not."""

import copy
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, cross_conformal
from torch_p2e.callbacks import ConformalAggregation, CrossConformal

from ..backbones import WIDTH, backbone, passes
from ..callbacks.project import loader, trainer
from ..folds.project import fit, least_squares, rows

# Some models here are untrained or noisy on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*(sets that ignore the inputs|starting weights|trained far worse)")


class Module(L.LightningModule):
    def __init__(self, build):
        super().__init__()
        self.net = build()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0])[:, 0], batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD([weight for weight in self.parameters() if weight.requires_grad], 0.01)


def by_ensemble(build):
    first = build()
    second = build()
    for name, weight in first.named_parameters():
        if not weight.requires_grad:
            layer, _, own = name.rpartition(".")
            setattr(second.get_submodule(layer), own, weight)
    return ConformalEnsemble([first, second]).calibrate(loader(96))


def by_function(build, **options):
    return cross_conformal(lambda subset: fit(build(), subset, lr=0.01), rows(96), 3, progress=False, **options)


def by_cross_callback(build):
    callback = CrossConformal(3, batched=False)
    trainer(callback).fit(Module(build), loader(96))
    return callback.predictor


def by_aggregation(build):
    callback = ConformalAggregation(loader(96, 1), [Module(build)])
    trainer(callback).fit(Module(build), loader(96))
    return callback.predictor


ENTRY_POINTS = pytest.mark.parametrize(
    "calibrated",
    [by_ensemble, by_function, partial(by_function, models_per_fold=2), by_cross_callback, by_aggregation],
    ids=["ensemble", "function", "function with two networks", "CrossConformal", "ConformalAggregation"],
)


class WritesUnseen(nn.Module):
    """Writing through `.data` leaves no trace but the values."""

    def __init__(self):
        super().__init__()
        self.inner = backbone()
        self.features = torch.zeros(128, WIDTH)

    def forward(self, x):
        self.features.data[: len(x)] = self.inner(x)
        return x


class ReadsUnseen(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = WritesUnseen()
        self.head = nn.Linear(WIDTH, 1)

    def forward(self, x):
        self.body(x)
        features = self.body.features[: len(x)].clone()
        self.body.features.data.zero_()
        return self.head(features)


class WritesIntoItsInput(nn.Linear):
    def __init__(self):
        super().__init__(3, 1)

    def forward(self, x):
        return super().forward(x.mul_(2))


def assert_as_its_models(predictor):
    x = torch.randn(16, 3)
    found = torch.stack(predictor.predictions(x.clone()))
    with torch.no_grad():
        expected = torch.stack([model(x.clone()) for model in predictor.models])
    if len(found) < len(expected):  # the mean of each fold's networks, beside their spread
        found = found[..., 0]
        expected = expected.unflatten(0, (len(found), -1)).mean(dim=1)
    torch.testing.assert_close(found, expected)


@ENTRY_POINTS
@pytest.mark.parametrize("build", [ReadsUnseen, WritesIntoItsInput])
def test_a_shortcut_that_changes_the_outputs_is_turned_off_for_good(calibrated, build, caplog):
    with caplog.at_level(logging.INFO, "torch_p2e"):
        predictor = calibrated(build)
    assert any("Each model runs by itself" in message for message in caplog.messages)
    loaded = ConformalEnsemble(copy.deepcopy(predictor.models))
    loaded.load_state_dict(predictor.state_dict())
    for own in (predictor, loaded, pickle.loads(pickle.dumps(predictor))):
        assert_as_its_models(own)


def test_members_that_write_into_their_input_are_calibrated_on_it_as_it_was():
    models = [WritesIntoItsInput(), WritesIntoItsInput()]
    x, y = rows(40).tensors
    predictor = ConformalEnsemble(models).calibrate([(x.clone(), y)])
    expected = [(model(x.clone())[:, 0] - y).abs().sort().values for model in models]
    torch.testing.assert_close(predictor.conformal.scores[:, 0], torch.cat(expected).detach())


class Noisy(nn.Module):
    """A frozen part, under a head whose outputs are random in the given way."""

    def __init__(self, noise):
        super().__init__()
        self.body = backbone()
        self.head = nn.Linear(WIDTH, 1)
        self.noise = noise

    def forward(self, x):
        return self.noise(self.head(self.body(x)))


UNSEEDED = torch.Generator()
NOISES = {
    "kernels": lambda y: y * (1 + 1e-6 * torch.randn(y.shape, generator=UNSEEDED)),
    "own generator": lambda y: y + 0.03 * torch.randn(y.shape, generator=UNSEEDED),
    "dropout": lambda y: nn.functional.dropout(y, 0.2),
    "statistics of the batch": lambda y: y - y.mean(),
    "place in the batch": lambda y: y + 0.01 * torch.arange(len(y))[:, None],
}


@ENTRY_POINTS
@pytest.mark.parametrize("noise", NOISES)
def test_an_honest_model_whose_outputs_vary_is_silent_and_keeps_its_shortcuts(calibrated, noise, caplog):
    UNSEEDED.manual_seed(0)
    with caplog.at_level(logging.INFO, "torch_p2e"):
        predictor = calibrated(partial(Noisy, NOISES[noise]))
    assert caplog.messages == []
    predictor(torch.randn(5, 3))
    assert passes(lambda: predictor(torch.randn(5, 3))) == 1
    ConformalEnsemble(copy.deepcopy(predictor.models)).load_state_dict(predictor.state_dict())


class Projection:
    def fit(self, x):
        self.axes = torch.linalg.eigh(x.T @ x).eigenvectors
        return self


class Projects(nn.Module):
    def __init__(self, projection, subset):
        super().__init__()
        x, y = subset[:]
        self.projection = projection.fit(x)
        self.line = least_squares(TensorDataset(x @ projection.axes, y))

    def forward(self, x):
        return self.line(x @ self.projection.axes)


class Nearest(nn.Module):
    """It has no weights, and all that it learns is in `memory`."""

    def __init__(self, memory, subset):
        super().__init__()
        memory[:] = subset[:]
        self.memory = memory

    def forward(self, x):
        return self.memory[1][torch.cdist(x, self.memory[0]).argmin(dim=1)]


@pytest.mark.parametrize("on_a_thread", [False, True])
@pytest.mark.parametrize(("model", "new_part"), [(Projects, Projection), (Nearest, list)])
def test_an_object_that_a_later_fold_fits_again_is_named(model, new_part, on_a_thread):
    with ThreadPoolExecutor(2) if on_a_thread else nullcontext() as pool:
        run = partial(cross_conformal, dataset=rows(300), executor=pool, progress=False)
        x, y = rows(1000, 1).tensors
        assert 0.85 < run(lambda subset: model(new_part(), subset))(x).contains(y).float().mean() < 0.96
        with pytest.raises(ValueError, match=r"member 4 gives other outputs.*fitted again.*own copy"):
            run(partial(model, new_part()))


def test_a_large_model_is_checked_on_two_samples_per_member():
    sizes = []

    class Large(Projects):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.unused = nn.Parameter(torch.randn(1_000_001))

        def forward(self, x):
            sizes.append(len(x))
            return super().forward(x)

    cross_conformal(lambda subset: Large(Projection(), subset), rows(150), 3, progress=False)
    after_scoring = sizes[len(sizes) - sizes[::-1].index(50) :]
    assert set(after_scoring) == {2}
    with pytest.raises(ValueError, match="member 2 gives other outputs"):
        cross_conformal(partial(Large, Projection()), rows(150), 3, progress=False)


OFFSET = [0.0]


class AddsAGlobal(Module):
    def forward(self, x):
        return super().forward(x) + OFFSET[0]

    def on_train_end(self):
        OFFSET[0] += 0.1


def test_a_global_that_a_later_fold_changes_is_named_and_the_fit_is_kept():
    run = trainer(CrossConformal(3, batched=False))
    with pytest.raises(ValueError, match=r"(?s)gives other outputs.*global variable.*The module is trained"):
        run.fit(AddsAGlobal(partial(nn.Linear, 3, 1)), loader(96))
    assert run.global_step == 12


@pytest.mark.parametrize("change", ["weights", "shape"])
def test_a_model_that_changes_during_calibration_is_named_and_the_earlier_calibration_stays(change):
    model = nn.Linear(3, 1)
    ensemble = ConformalEnsemble(model).calibrate(loader(48))
    before = copy.deepcopy(ensemble.conformal.state_dict())

    def batches():
        yield from loader(48, 1)
        model.weight.data = -model.weight.data if change == "weights" else torch.ones(1, 4)

    with pytest.raises((ValueError, RuntimeError), match="It has changed since it was calibrated"):
        ensemble.calibrate(batches())
    torch.testing.assert_close(ensemble.conformal.state_dict(), before)


def test_a_change_is_seen_beside_masked_logits():
    class Masks(nn.Linear):
        def forward(self, x):
            return nn.functional.pad(super().forward(x), (0, 5), value=-1e9)

    model = Masks(3, 2)

    def batches():
        x, y = rows(48).tensors
        yield from DataLoader(TensorDataset(x, (y > 0).long()), 16)
        model.bias.data[0] += 0.1

    with pytest.raises(ValueError, match="gives other outputs"):
        ConformalEnsemble(model).calibrate(batches())


def test_the_comparison_draws_nothing_from_the_users_generators():
    model = Noisy(NOISES["dropout"])
    x, y = rows(40).tensors
    torch.manual_seed(1)
    model(x)
    expected = torch.rand(3)
    torch.manual_seed(1)
    ConformalEnsemble(model).calibrate([(x, y)], generator=torch.Generator())
    assert torch.equal(torch.rand(3), expected)
