"""Batches and outputs of many structures, read with no options."""

import dataclasses
import logging
import re
from collections import UserDict, namedtuple
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, ConformalWarning, GuaranteeWarning
from torch_p2e.scores import QuantileResidual

from ..calibration.test_state import through_a_file

X, NOISE = torch.randn(60, 3, generator=torch.Generator().manual_seed(0)).split([2, 1], dim=1)
Y, INDEX, WEIGHT = X.sum(dim=1) + 0.3 * NOISE[:, 0], torch.arange(60), torch.linspace(1, 2, 60)
A, B = X.unbind(dim=1)
Record, Output = namedtuple("Record", "features extra Y w"), namedtuple("Output", "hidden prediction")


@dataclasses.dataclass(frozen=True, slots=True)
class Sample:
    inputs: torch.Tensor
    label: torch.Tensor | None = None


class Graph:
    def __init__(self, **parts):
        vars(self).update(parts)

    def keys(self):
        return list(vars(self))

    def to(self, device):
        pass


def model(forward=None, **members):
    members |= {} if forward is None else {"forward": forward}
    return type("Model", (nn.Module,), members)()


def total(self, x):
    return x.sum(dim=1)


def unpacking(self, batch, batch_idx):
    x, _, _ = batch
    return x.sum(dim=1)


#: name -> the model, a batch, and what a served predictor may be given
CASES = {
    "index": (model(total), (X, Y, INDEX), [X, (X,)]),
    "index first": (model(total), (X, INDEX, Y), [X]),
    "weights and names": (model(total), [X, WEIGHT, Y, ["a"] * 60], [X]),
    "nested target": (model(total), (X, (Y, None)), [X]),
    "nested weights": (model(total), (X, (Y, torch.ones(60))), [X]),
    "named inside": (model(total), (X, {"target": Y, "other": A}), [X]),
    "two inputs": (model(lambda self, a, b=0: a + b), (A, B, Y), [(A, B)]),
    "tuple x": (model(lambda self, x: x[0] + x[1]), ((A, B), Y), [(A, B), [A, B]]),
    "tuple x unpacked": (model(lambda self, a, b: a + b), ((A, B), Y), [(A, B)]),
    "dict x": (model(lambda self, x: x["a"] + x["b"]), ({"a": A, "b": B}, Y), [{"a": A, "b": B}]),
    "dict x by name": (model(lambda self, b, a: a + b), ({"a": A, "b": B}, Y), [{"a": A, "b": B}]),
    "by name": (model(lambda self, b, a, y=None: a + b), {"a": A, "b": B, "y": Y, "id": INDEX}, [{"a": A, "b": B}]),
    "one input": (model(total), {"image": X, "Target": Y, "meta": X + 1}, [X, {"image": X}]),
    "unknown names": (model(total), {"rooms": X, "price": Y, "id": INDEX}, [X]),
    "keywords": (
        model(lambda self, **parts: SimpleNamespace(loss=None, logits=sum(parts.values()))),
        UserDict(a=A, b=B, labels=Y),
        [{"a": A, "b": B}],
    ),
    "whole dict": (
        model(lambda self, x: {"logits": x.pop("a") + x["b"] + 0 * len(x["target"]), "features": A}),
        {"target": Y, "a": A, "b": B},
        [{"a": A, "b": B}],
    ),
    "named tuple": (model(lambda self, features, extra=None: Output(A, features.sum(1))), Record(X, None, Y, A), [X]),
    "dataclass": (model(total), Sample(X, Y), [X, Sample(X)]),
    "graph": (model(lambda self, x, batch: x.sum(1)), Graph(x=X, y=Y, batch=INDEX), [Graph(x=X, batch=INDEX)]),
    "whole graph": (model(lambda self, batch: batch.x.sum(1)), Graph(x=X, y=Y, batch=INDEX), [Graph(x=X)]),
    "tuple output": (model(lambda self, x: (x.mean(), x.sum(1), x)), (X, Y), [X]),
    "distribution": (model(lambda self, x: torch.distributions.Normal(x.sum(1), 1)), (X, Y), [X]),
    "predict_step": (model(predict_step=unpacking), (X, Y, INDEX), [X]),
    "predict_step on x": (model(predict_step=total), (X, Y), [X]),
    "predict_step with y": (model(predict_step=lambda self, b: (b[0].sum(1), b[1])), (X, Y), [X]),
    "predict_step unscales": (
        model(lambda self, x: (x.sum(1) - 50) / 9, predict_step=lambda self, b: b["x"].sum(1)),
        {"x": X, "y": Y},
        [{"x": X}],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_reading_is_found_stored_and_served(name):
    network, batch, served = CASES[name]
    expected = ConformalRegressor().calibrate(A + B, Y)(A + B).upper
    ensemble, loaded = ConformalEnsemble([network] * 2).calibrate([batch]), ConformalEnsemble([network] * 2)
    loaded.load_state_dict(through_a_file(ensemble.state_dict()))
    for given in (batch, *served):
        torch.testing.assert_close([own(given, u=0.5).upper for own in (ensemble, loaded)], [expected] * 2)


@pytest.mark.parametrize(
    ("network", "batch"),
    [
        (model(total), {"x": X, "y": Y, "label": A}),
        (model(total), (X, Y, Y + 0.1 * A)),
        (model(total), {"left": X, "right": X + 1, "y": Y}),
        (model(lambda self, x: (x.sum(1), x[:, 0].exp())), (X, Y)),
        (model(total, predict_step=lambda self, b: 1.3 * b["x"].sum(1)), {"x": X, "y": Y}),
    ],
)
def test_two_batch_formats_are_rejected_and_each_can_be_pasted(network, batch):
    with pytest.raises(ValueError, match="but 2 fit") as refusal:
        ConformalEnsemble(network).calibrate([batch])
    choices = [eval(f"dict({line})") for line in str(refusal.value).splitlines()[1:]]
    first, second = (ConformalEnsemble(network, **choice).calibrate([batch]).conformal.scores for choice in choices)
    assert not torch.equal(first, second)


def test_the_choice_is_said_once_and_only_where_there_was_one(caplog):
    with caplog.at_level(logging.INFO, "torch_p2e"):
        ConformalEnsemble(model(total)).calibrate([(X, Y)])
        ConformalEnsemble(model(total)).calibrate([{"x": X, "y": Y}] * 3).calibrate([{"x": X, "y": Y}])
    (message,) = caplog.messages
    assert "from model(x=batch['x']) and the target from batch['y'], with ConformalRegressor" in message


@pytest.mark.parametrize(
    ("network", "batch", "message"),
    [
        (model(), (X, Y), r"model\(batch\[0\]\) raised NotImplementedError"),
        (model(total), {"x": X, "labels": X, "id": Y}, r"batch\['labels'\] \(60, 2\).*gives output \(60,\)"),
        (model(total), {"x": X}, "target_fn"),
        (model(total), {"x": X, "id": INDEX}, r"only batch\['id'\] fits"),
        (model(total), Graph(x=X, y=Y, train_mask=A > 0, cal_mask=A < 0), r"batch\.y\.masked_fill\(~batch\.cal_mask"),
        (model(lambda self, batch: batch["x"].sum(1) + batch["y"]), {"x": X, "y": Y}, r"changes with batch\['y'\]"),
        (model(lambda self, x: x["past"] / 2), ({"past": Y.clone()}, (Y, None)), r"batch\[0\]\['past'\]"),
    ],
)
def test_what_cannot_be_read_is_rejected(network, batch, message):
    ensemble = ConformalEnsemble(network)
    with pytest.raises((TypeError, ValueError), match=message):
        ensemble.calibrate([batch])
    assert not ensemble.conformal.is_calibrated


def test_a_function_of_ones_own_that_reads_the_target():
    with pytest.warns(GuaranteeWarning, match=r"do not depend on the target.*batch\[1\]"):
        ConformalEnsemble(model(total), predict_fn=lambda m, b: m(b[0]) / 2 + b[1] / 2).calibrate([(X, Y)])
    noisy = model(lambda self, x: x + torch.randn_like(x) / 9)
    ConformalEnsemble(noisy, predict_fn=lambda m, b: m(b[0])).calibrate([(X, X)])
    ConformalEnsemble(noisy, target_fn=lambda b: b[0]).calibrate([(X, INDEX)])


@pytest.mark.parametrize(
    ("shape", "axis", "options"),
    [
        ((4,), 1, {}),
        ((4,), 1, {"inputs": "probabilities"}),
        ((5, 4), 2, {"pool_outputs": True}),
        ((4, 4, 4), 1, {"pool_outputs": True, "class_dim": 1}),
    ],
)
def test_class_scores_with_integer_labels_get_a_classifier(shape, axis, options):
    logits = 2 * torch.randn(60, *shape)
    labels, preds = (
        (logits + torch.randn_like(logits)).argmax(axis),
        logits.softmax(axis) if "inputs" in options else logits,
    )
    ensemble, loaded = ConformalEnsemble(nn.Identity()).calibrate([(preds, labels)]), ConformalEnsemble(nn.Identity())
    loaded.load_state_dict(ensemble.state_dict())
    assert torch.equal(loaded(preds), ConformalClassifier(**options).calibrate(preds, labels)(preds))
    assert isinstance(loaded.calibrate([(A, Y)]).conformal, ConformalRegressor)
    with pytest.raises(ValueError, match="ConformalClassifier"):
        ConformalEnsemble(nn.Identity(), ConformalRegressor()).calibrate([(preds, labels)])
    with pytest.raises(ValueError, match="Nothing was loaded"):
        ConformalEnsemble(nn.Identity(), ConformalRegressor()).load_state_dict(ensemble.state_dict())


def test_quantiles_and_padded_horizons():
    offsets, lengths = torch.tensor([-3, -2, -0.5, 0.1, 1, 2.5, 4]), 1 + INDEX % 2
    network = model(lambda self, x: x["x"][..., None] + offsets, quantiles=[0.01, 0.04, 0.2, 0.5, 0.8, 0.96, 0.99])
    y = X + NOISE
    batch = {"x": X, "decoder_lengths": lengths}, (y * (torch.arange(2) < lengths[:, None]), None)
    y[lengths == 1, 1] = torch.nan
    pairs, omit = X[..., None] + offsets[[1, 5]], {"nan_policy": "omit"}
    expected = ConformalRegressor(score=QuantileResidual(), **omit).calibrate(pairs, y)(pairs)
    assert torch.equal(ConformalEnsemble(network).calibrate([batch])(batch[0]).lower, expected.lower)
    short = {"x": X[:, :1], "decoder_lengths": lengths * 0 + 1}, (y[:, :1], None)
    ensemble = ConformalEnsemble(network).calibrate([batch, short])
    assert ensemble(short[0]).lower.isnan().sum(dim=0).tolist() == [0, 60]
    around_median = ConformalEnsemble(network, ConformalRegressor(**omit)).calibrate([batch])(batch[0])
    assert torch.equal(around_median.prediction, X + 0.1)


@pytest.mark.parametrize(
    ("network", "target", "message"),
    [
        (model(total), (Y > 0).long(), r"0 or 1.*ConformalClassifier\(\)"),
        (nn.Identity(), (X > 0).float(), "multilabel=True"),
        (model(total), 500 + 100 * Y, "other units"),
        (model(total), 100 * Y, "other units"),
        (model(total), Y / 100, "other units"),
        (
            model(total, predict_step=lambda self, batch: self(batch[0]).exp()),
            Y,
            re.escape("predict_fn=lambda model, batch: model.predict_step(batch)"),
        ),
    ],
)
def test_sets_that_are_not_what_the_user_thinks(network, target, message):
    with pytest.warns(ConformalWarning, match=message):
        ConformalEnsemble(network).calibrate([(X, target)])


def test_a_predict_step_that_samples_is_no_other_unit_and_changes_nothing():
    class Sampling(nn.Sequential):
        def predict_step(self, batch):
            return self.train()(batch[0])

    network = Sampling(nn.BatchNorm1d(2), nn.Dropout(), nn.Linear(2, 1)).eval()
    before = torch.get_rng_state()
    ConformalEnsemble(network).calibrate([(X, Y)])
    assert (network.training, network[0].num_batches_tracked) == (False, 0)
    assert torch.equal(before, torch.get_rng_state())
