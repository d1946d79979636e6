"""A warning has a class that says what it is about, and points at the user's line."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import (
    ConformalClassifier,
    ConformalEnsemble,
    ConformalRegressor,
    ConformalWarning,
    GuaranteeWarning,
    InputWarning,
    UninformativeWarning,
    cross_conformal,
)
from torch_p2e.callbacks import ConformalAggregation

from .callbacks.project import Net, loader, trainer
from .folds.project import least_squares, rows


def too_few_samples():
    ConformalRegressor().calibrate(torch.zeros(3), torch.ones(3))


def too_few_samples_in_an_ensemble():
    ConformalEnsemble(nn.Identity()).calibrate([(torch.zeros(3), torch.randn(3))])


def probabilities_as_logits():
    ConformalClassifier().calibrate(torch.randn(50, 3).softmax(dim=1), torch.randint(3, (50,)))


def shifted_validation_data():
    x, y = rows(100, 1).tensors
    cross_conformal(least_squares, rows(100), validation=TensorDataset(x, y + 3), progress=False)


def calibration_on_validation_data():
    held_out = loader(40, 1)
    trainer(ConformalAggregation(held_out), max_epochs=5).fit(Net(), loader(80), held_out)


@pytest.mark.parametrize(
    ("mistake", "category"),
    [
        (too_few_samples, UninformativeWarning),
        (too_few_samples_in_an_ensemble, UninformativeWarning),
        (probabilities_as_logits, InputWarning),
        (shifted_validation_data, GuaranteeWarning),
        (calibration_on_validation_data, GuaranteeWarning),
    ],
)
def test_a_warning_has_its_class_and_the_users_line(mistake, category):
    with pytest.warns(ConformalWarning) as caught:
        mistake()
    (warning,) = [own for own in caught if issubclass(own.category, ConformalWarning)]
    last_line = max(line for _, _, line in mistake.__code__.co_lines() if line)
    assert (warning.category, warning.filename, warning.lineno) == (category, __file__, last_line)
