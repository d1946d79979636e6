"""Inputs reach the models with the same values, whatever container they are served in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn

from torch_p2e import ConformalEnsemble

from ..folds.project import least_squares, rows

START = 1.7e9


class WithASeed(nn.Module):
    """Its first parameter is an integer, as in a Keras model with dropout."""

    def __init__(self):
        super().__init__()
        self.seed = nn.Parameter(torch.zeros((), dtype=torch.int32), requires_grad=False)
        self.line = least_squares(rows(40))

    def forward(self, x):
        return self.line(x.float())


class TakesTimes(WithASeed):
    """Its float32 weights take differences of float64 time stamps."""

    def forward(self, x):
        return self.line((torch.as_tensor(x) - START).float())


class WithoutParameters(nn.Module):
    def forward(self, x):
        return x @ torch.ones(3)


#: name -> the model, and its calibration inputs for standard ones
MODELS = {
    "integer parameter": (WithASeed, lambda x: x),
    "float64 tensors": (TakesTimes, lambda x: x.double() + START),
    "float64 arrays": (TakesTimes, lambda x: x.double().numpy() + START),
    "no parameters": (WithoutParameters, lambda x: x),
}
CONTAINERS = {
    "array": lambda x: x,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "array in a tuple": lambda x: (x,),
    "pandas in a list": lambda x: [pd.DataFrame(x), None],
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MODELS)
def test_a_container_changes_no_prediction(name, container):
    build, inputs_for = MODELS[name]
    x, y = rows(40, 1).tensors
    model = build()
    ensemble = ConformalEnsemble(model).calibrate([(inputs_for(x), y)])
    served = CONTAINERS[container](np.asarray(inputs_for(x), dtype=np.float64))
    assert torch.equal(ensemble.predictions(served)[0], model(inputs_for(x)))


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, lambda x: {"x": x}])
def test_the_inputs_of_a_dict_batch_keep_their_precision_too(container):
    x, y = rows(40, 1).tensors
    times = x.double() + START
    model = TakesTimes()
    ensemble = ConformalEnsemble(model).calibrate([{"x": times, "y": y}])
    assert torch.equal(ensemble.predictions(container(times.numpy()))[0], model(times))


def test_arrays_follow_weights_that_were_converted_after_the_calibration():
    x, y = rows(40, 1).tensors
    ensemble = ConformalEnsemble(least_squares(rows(40)).double()).calibrate([(x.double(), y)]).float()
    assert torch.equal(ensemble(x.double().numpy()).upper, ensemble(x).upper)


def test_a_frame_of_integers_is_served_to_a_model_of_floats():
    ensemble = ConformalEnsemble(least_squares(rows(40))).calibrate([rows(40, 1).tensors])
    assert torch.equal(ensemble(pd.DataFrame([[1, 2, 3]])).upper, ensemble(torch.tensor([[1.0, 2.0, 3.0]])).upper)
