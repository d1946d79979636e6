"""adaptive=True: a scale for each member, learned from its own training samples."""

import copy
import io

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import (
    ConformalDistribution,
    ConformalEnsemble,
    ConformalRegressor,
    UninformativeWarning,
    cross_conformal,
    export_onnx,
    load_predictor,
)
from torch_p2e._core.scale_fitting import length_terms
from torch_p2e._models.predictor import runner_of
from torch_p2e.callbacks import CrossConformal
from torch_p2e.risk import RiskControl
from torch_p2e.scores import QuantileResidual

from ..callbacks.project import Net, trainer
from ..tracing import traces


def data(count, outputs=()):
    """The noise follows the last input, of which the prediction says nothing."""
    x = torch.randn(count, 3)
    shape = (count, *[1] * len(outputs))
    return x, (x[:, 0] + x[:, 1]).view(shape) + (0.7 * x[:, 2]).exp().view(shape) * torch.randn(count, *outputs) / 2


def line(outputs=()):
    return nn.Sequential(nn.Linear(3, int(np.prod(outputs))), nn.Unflatten(1, (*outputs, 1)), nn.Flatten(-2))


def train(rows):
    x, y = rows[:]
    model = line(y.shape[1:])
    solution = np.linalg.lstsq(x.numpy(), y.nan_to_num().reshape(len(y), -1).numpy())[0]
    model[0].weight.data = torch.from_numpy(solution).T + 0.02 * torch.randn_like(model[0].weight)
    nn.init.zeros_(model[0].bias)
    return model


def fitted(dataset=None, train=train, **options):
    return cross_conformal(train, dataset or data(600), 3, **{"adaptive": True, "progress": False} | options)


def assert_is_even(sets, x, y):
    """Without a scale, the noisiest fifth is covered about 62% of the time."""
    known = ~y.isnan()
    hits, is_noisy = sets.contains(y), (x[:, 2] > 0.85).view(-1, *[1] * (y.ndim - 1))
    assert 0.85 < hits[known].float().mean() < 0.95
    assert hits[known & is_noisy].float().mean() > 0.75


def test_the_criterion_in_the_worked_example():
    errors, known = torch.tensor([1.0, 4.0]), torch.ones(2, dtype=torch.bool)
    found = [float(length_terms(scale.log(), errors, known).mean()) for scale in (errors**0, errors, errors.flip(0))]
    assert found == pytest.approx([0.916, 0.693, 1.447], abs=1e-3)


@pytest.mark.slow
def test_coverage_holds_and_is_more_even_with_shorter_sets():
    found = []
    for seed in range(40):
        known, (x, y) = data(300), data(1000)
        both = [fitted(known, adaptive=adaptive, seed=seed)(x) for adaptive in (False, True)]
        hits = [sets.contains(y).float() for sets in both]
        found.append(
            [[own.mean(), own[x[:, 2] > 0.85].mean(), s.length.mean()] for own, s in zip(hits, both, strict=True)]
        )
    (_, noisy_before, length_before), (coverage, noisy, length) = np.mean(found, axis=0)
    assert 0.892 < coverage < 0.912
    assert noisy_before < 0.7 < 0.79 < noisy
    assert length < 0.97 * length_before


@pytest.mark.parametrize("networks", [1, 2])
def test_a_members_scale_does_not_change_with_its_held_out_targets(networks):
    x, y = data(600)
    cv = list(KFold(3).split(x))
    changed = y.clone()
    changed[cv[0][1]] += x[cv[0][1], 0].exp() * torch.randn(200) / 3
    before, after = (
        cross_conformal(train, (x, own), cv=cv, adaptive=True, models_per_fold=networks, progress=False).predictions(x)
        for own in (y, changed)
    )
    assert before[0][:, 1].std() > 0.1
    assert [torch.equal(a[:, 1], b[:, 1]) for a, b in zip(before, after, strict=True)] == [True, False, False]


OPTIONS = {
    "networks": {"models_per_fold": 3},
    "draw": {"conformal": ConformalRegressor(merge="draw"), "repeatable": True},
    "distribution": {"conformal": ConformalDistribution()},
    "predict_fn": {"predict_fn": lambda model, batch: model(batch[0])},
    "offload": {"offload": True},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_with_other_options_on_any_device(name, device):
    predictor, (x, y) = fitted(validation=data(300), device=device, **OPTIONS[name]), data(2000)
    sets = predictor(x.to(device))
    assert_is_even((sets.interval() if name == "distribution" else sets).cpu(), x, y)
    assert {predictor.audit.checks[check].status for check in ("scale", "validation", "final comparison")} == {"passed"}


def test_several_outputs_with_missing_targets_each_get_their_own_scale():
    def with_even_second_output(count):
        x, y = data(count, (2,))
        y[:, 1] = x[:, 0] + torch.randn(count)
        return x, y.masked_fill(torch.rand(count, 2) < 0.2, torch.nan)

    x, y = with_even_second_output(2000)
    sets = fitted(with_even_second_output(900)).with_merge("draw")(x, u=0.1)
    assert_is_even(sets[:, 0], x, y[:, 0])
    variation = sets.length.std(dim=0) / sets.length.mean(dim=0)
    assert variation[1] < 0.15 < 0.4 < variation[0]


class Doubling(nn.Module):
    def __init__(self, rows):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(2 + sum(rows.indices) / 1e7))

    def forward(self, x):
        return self.factor * x


@pytest.mark.parametrize("pooled", [False, True])
def test_images_share_one_scale_that_reads_the_prediction(pooled):
    def images(count, side):
        x = torch.rand(count, side, side)
        return x, 2 * x + (0.05 + x) * torch.randn_like(x)

    predictor = fitted(images(150, 9), Doubling, conformal=ConformalRegressor(pool_outputs=pooled))
    x, y = images(100, 12 if pooled else 9)
    hits = predictor(x).contains(y).float()
    assert all(0.86 < hits[part].mean() < 0.95 for part in (x < 0.2, x > 0.8))


def test_an_estimator_on_a_frame_with_text():
    def frame(x):
        return pd.DataFrame(x.numpy(), columns=list("abc")).assign(color=np.where(x[:, 0] > 0, "red", "blue"))

    model = make_pipeline(make_column_transformer((OneHotEncoder(), ["color"]), remainder="passthrough"), Ridge())
    (known, target), (x, y) = data(600), data(2000)
    assert_is_even(fitted((frame(known), target), model).predict(frame(x).iloc[:, ::-1], batch_size=500), x, y)


def test_a_model_without_training_errors_gets_the_sets_that_it_has_without_a_scale():
    known, x = data(300), torch.randn(50, 3)
    plain, adaptive = (
        fitted(known, DecisionTreeRegressor(random_state=0), adaptive=own)(x, 0.5) for own in (False, True)
    )
    torch.testing.assert_close(adaptive.length, plain.length)


def test_a_copy_of_the_target_among_the_inputs_is_not_read():
    x, y = data(600)
    options = {"predict_fn": lambda model, batch: model(batch[0][:, :3])}
    predictor = fitted((torch.column_stack([x, 3 * y]), y), lambda rows: train(Without(rows)), **options)
    with_target, without = (predictor(torch.column_stack([x, own]), 0.5).length for own in (3 * y, 0 * y))
    assert torch.equal(with_target, without)
    assert without.std() > 0.5
    with pytest.raises(ValueError, match="4 columns"):
        predictor(x)


class Without:
    """The samples without their last column."""

    def __init__(self, rows):
        self.x, self.y = rows[:]

    def __getitem__(self, index):
        return self.x[index, :3], self.y[index]


def test_stored_forms_give_the_same_sets_and_hold_no_training_sample():
    predictor, x = fitted(), torch.randn(50, 3)
    predictor.save("predictor.pt")
    from_state = ConformalEnsemble([line() for _ in range(3)])
    from_state.load_state_dict(predictor.state_dict())
    torch.save(predictor, file := io.BytesIO())
    unpickled = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for loaded in (load_predictor("predictor.pt", line), from_state, unpickled, copy.deepcopy(predictor)):
        assert torch.equal(loaded(x, 0.5).upper, predictor(x, 0.5).upper)
    assert len(fitted(data(6000)).conditions) < 1.1 * len(predictor.conditions)


def test_autocast_and_inference_mode_change_nothing():
    known, x = data(600), torch.randn(50, 3)
    expected = fitted(known)(x, 0.5).upper
    with torch.no_grad():
        predictor = fitted(known)
    with torch.autocast("cpu"), torch.inference_mode():
        torch.testing.assert_close(predictor(x, 0.5).upper, expected)


def test_saved_folds_serve_with_and_without_having_had_a_scale():
    known, x = data(600), torch.randn(50, 3)
    expected = fitted(known, dirpath="with")(x, 0.5).upper
    fitted(known, adaptive=False, dirpath="without")
    for folder in ("with", "without"):
        resumed = fitted(known, lambda rows: pytest.fail("A fold was trained again."), dirpath=folder)
        assert torch.equal(resumed(x, 0.5).upper, expected)


@traces
@pytest.mark.slow
def test_compiled_and_exported():
    predictor, x, u = fitted(models_per_fold=2), torch.randn(40, 3), torch.rand(40)
    expected = predictor(x, u).upper
    torch.testing.assert_close(torch.compile(predictor, fullgraph=True, backend="aot_eager")(x, u).upper, expected)
    export_onnx(predictor, x[:4], "sets.onnx")
    (upper,) = onnxruntime.InferenceSession("sets.onnx").run(["upper"], {"x": x.numpy(), "u": u.numpy()})
    torch.testing.assert_close(torch.from_numpy(upper), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("batched", [False, True])
def test_a_callback_with_folds_in_turn_or_stacked(batched):
    callback, model = CrossConformal(4, models_per_fold=2, adaptive=True, batched=batched, dirpath="run"), Net()
    run = trainer(callback, max_epochs=4)
    run.fit(model, DataLoader(TensorDataset(*data(640)), 32, shuffle=True))
    x, y = data(2000)
    assert_is_even(callback.predictor(x), x, y)
    assert runner_of(callback.predictor).stacked is not None
    expected = callback.predictor(x, 0.5).upper
    torch.testing.assert_close(load_predictor(callback.checkpoint_path, Net)(x, 0.5).upper, expected)
    again = CrossConformal(4, models_per_fold=2, adaptive=True)
    test = DataLoader(TensorDataset(x, y), 500)
    assert trainer(again).test(Net(), test, callback.checkpoint_path, False) == run.test(model, test, verbose=False)
    assert copy.deepcopy(callback)._settings.adaptive


def test_other_methods_are_an_error_before_any_training():
    for method in (RiskControl(), ConformalRegressor(score=QuantileResidual())):
        with pytest.raises(ValueError, match="point predictions"):
            CrossConformal(conformal=method, adaptive=True)
    with pytest.raises(ValueError, match=r"point predictions.*ConformalClassifier"):
        fitted((torch.randn(90, 3), torch.arange(90) % 3), lambda rows: rows[0] and nn.Linear(3, 3))


@torch.no_grad()
def interpolating(rows):
    model, (x, y) = nn.Sequential(nn.Linear(10, 600), nn.ReLU(), nn.Linear(600, 1, bias=False), nn.Flatten(0)), rows[:]
    hidden = model[:2](x).double()
    weights = hidden.T @ torch.linalg.solve(hidden @ hidden.T + 1e-3 * torch.eye(len(x)), y.double())
    model[2].weight.copy_(weights)
    return model


def test_a_spread_that_makes_sets_longer_is_reported_and_adaptive_is_the_way_out():
    x = torch.randn(1250, 10)
    y = x[:, 0] + x[:, 1].abs() + torch.randn(1250) / 2
    options = {"train": interpolating, "dataset": (x[:250], y[:250]), "models_per_fold": 2}
    with pytest.warns(UninformativeWarning) as caught:
        plain = fitted(adaptive=False, **options)
    assert any("times as long" in str(own.message) and "adaptive=True" in str(own.message) for own in caught)
    assert plain.audit.checks["scale"].status == "failed"
    adaptive = fitted(**options)
    assert adaptive.audit.checks["scale"].status == "passed"
    assert adaptive(x[250:]).length.mean() < 0.6 * plain(x[250:]).length.mean()
