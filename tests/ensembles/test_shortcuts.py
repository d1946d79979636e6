"""Running a frozen part once, and stacking members, give what each member gives by itself."""

import logging
from collections import deque
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from torch_p2e import cross_conformal

from ..backbones import WIDTH, backbone, passes
from ..folds.project import least_squares, rows
from .test_common_weights import Headed, assert_as_in_turn, folds_of


class Slotted:
    __slots__ = ("value",)


def in_a_closure():
    value = None

    def put(new):
        nonlocal value
        value = new

    return SimpleNamespace(put=put, get=lambda: value)


def put_in_array(place, value):
    place[: len(value)] = value.numpy()


#: name -> what makes a place for features, what puts them there, and what gets that many samples of them back
PLACES = {
    "dict": (dict, lambda place, value: place.update(low=value), lambda place, n: place["low"]),
    "nested": (lambda: {"a": [[0]]}, lambda place, v: place["a"][0].__setitem__(0, v), lambda p, n: p["a"][0][0]),
    "object": (SimpleNamespace, lambda place, value: setattr(place, "value", value), lambda place, n: place.value),
    "slots": (Slotted, lambda place, value: setattr(place, "value", value), lambda place, n: place.value),
    "deque": (partial(deque, maxlen=1), deque.append, lambda place, n: place[0]),
    "closure": (in_a_closure, lambda place, value: place.put(value), lambda place, n: place.get()),
    "array": (lambda: np.zeros((80, WIDTH), "f4"), put_in_array, lambda place, n: torch.tensor(place[:n])),
    "tensor": (lambda: [torch.zeros(80, WIDTH)], lambda p, v: p[0][: len(v)].copy_(v), lambda p, n: p[0][:n].clone()),
}


class KeepsFeatures(nn.Module):
    def __init__(self, new_place, put):
        super().__init__()
        self.inner = backbone()
        self.place = new_place()
        self.put = put

    def forward(self, x):
        features = self.inner(x)
        self.put(self.place, features)
        return features


class ReadsKeptFeatures(Headed):
    def __init__(self, new_place, put, get):
        super().__init__(KeepsFeatures(new_place, put))
        self.get = get

    def forward(self, x):
        return self.head(self.body(x) + self.get(self.body.place, len(x))) / 2


def assert_as_the_models(predictor, x):
    found = predictor.predictions(x.clone())
    with torch.no_grad():
        torch.testing.assert_close(found, [model(x.clone()) for model in predictor.models], equal_nan=True)


@pytest.mark.parametrize("networks", [1, 2])
@pytest.mark.parametrize("place", PLACES)
def test_a_part_that_keeps_features_runs_in_every_member_and_the_layers_in_it_once(place, networks, caplog):
    with caplog.at_level(logging.INFO, "torch_p2e"):
        predictor = folds_of(partial(ReadsKeptFeatures, *PLACES[place]), models_per_fold=networks)
    assert caplog.messages == []
    for size in (40, 40, 9):
        x = torch.randn(size, 3)
        found = torch.stack(predictor.predictions(x))
        with torch.no_grad():
            expected = torch.stack([model(x) for model in predictor.models]).view(3, networks, size, 1).mean(dim=1)
        torch.testing.assert_close(found if networks == 1 else found[..., 0], expected)
    assert passes(lambda: predictor(x)) == 1


def test_a_setting_deep_inside_one_members_frozen_part_is_noticed_when_it_changes():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.config = SimpleNamespace(factors=[1.0])

        def forward(self, values):
            return self.config.factors[0] * values

    predictor = folds_of(lambda: Headed(backbone(Scaled())))
    x = torch.randn(9, 3)
    predictor(x)
    assert passes(lambda: predictor(x)) == 1
    predictor.models[1].body.layers[1].config.factors[0] = 2.0
    assert_as_in_turn(predictor, x)


class Fills(nn.Module):
    """Only a missing input shows what `holder` holds."""

    calls = 0

    def __init__(self, subset, holder, read):
        super().__init__()
        self.line = least_squares(subset)
        self.holder = holder
        self.read = read

    def forward(self, x):
        Fills.calls += 1
        return self.line(x.nan_to_num(float(self.read(self.holder))))


#: name -> what holds a value, and what reads it from there
HOLDERS = {
    "float": (lambda value: value, lambda holder: holder),
    "nested": (lambda value: {"a": [value]}, lambda holder: holder["a"][0]),
    "tensor": (torch.tensor, lambda holder: holder),
    "array": (np.array, lambda holder: holder),
    "object": (lambda value: SimpleNamespace(value=value), lambda holder: holder.value),
    "closure": (lambda value: lambda: value, lambda holder: holder()),
    "partial": (lambda value: partial(float, value), lambda holder: holder()),
}


def filling_folds(holder, value_of):
    hold, read = HOLDERS[holder]
    return cross_conformal(lambda own: Fills(own, hold(value_of(own)), read), rows(160), 8, progress=False)


def calls_in(predictor):
    predictor(torch.randn(5, 3))
    before = Fills.calls
    predictor(torch.randn(5, 3))
    return Fills.calls - before


WITH_A_MISSING_INPUT = torch.tensor([[1.0, torch.nan, 0.0], [0.5, 0.5, 0.5]])


@pytest.mark.parametrize("holder", HOLDERS)
def test_members_are_stacked_only_if_their_other_values_are_equal(holder):
    assert calls_in(filling_folds(holder, lambda subset: float(len(subset)))) == 1
    predictor = filling_folds(holder, lambda subset: float(subset[:][0].sum()))
    assert calls_in(predictor) == 8
    assert_as_the_models(predictor, WITH_A_MISSING_INPUT)


@pytest.mark.parametrize("change", ["value", "layer", "hook"])
def test_a_stacked_member_that_is_changed_later_runs_by_itself(change):
    predictor = filling_folds("nested", lambda subset: 0.0)
    assert calls_in(predictor) == 1
    model = predictor.models[3]
    if change == "value":
        model.holder["a"][0] = 5.0
    elif change == "layer":
        model.line = nn.Linear(3, 1, bias=False).eval()
    else:
        model.line.register_forward_pre_hook(lambda layer, inputs: -inputs[0])
    assert_as_the_models(predictor, WITH_A_MISSING_INPUT)
