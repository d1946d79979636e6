import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from torch_p2e import P2ECalibrator, conformal_p_values, log_e_product, post_hoc_p_values

from .. import reference


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=40), st.lists(st.integers(-6, 6), max_size=12))
def test_p_values_follow_the_definition(device, known, queries):
    p = conformal_p_values(torch.tensor(known, device=device) / 2, torch.tensor(queries, device=device) / 2)
    assert p.device.type == device.type
    assert torch.equal(p.cpu(), torch.tensor([float(reference.p_value(known, q)) for q in queries]))


def test_shape_dtype_and_nan():
    p = conformal_p_values(np.arange(3.0)[::-1], torch.tensor([[[0.0, torch.nan]]], dtype=torch.bfloat16))
    assert (p.shape, p.dtype) == ((1, 1, 2), torch.float64)
    assert p[0, 0, 0] == 1
    assert p[0, 0, 1].isnan()


def test_large_integer_scores_are_compared_exactly():
    assert conformal_p_values(torch.tensor([2**40]), torch.tensor([2**40, 2**40 + 1])).tolist() == [1.0, 0.5]


def test_smoothed_p_values_are_uniform_despite_ties():
    scores = torch.randint(3, (1500, 6))
    p = [float(conformal_p_values(row[1:], row[0], smoothed=True)) for row in scores]
    assert kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("known", "message"),
    [(torch.ones(3, 2), "shape"), (torch.ones(0), "n >= 1"), (torch.tensor([1, torch.nan]), "first is sample 1")],
)
def test_bad_calibration_scores_are_rejected(known, message):
    with pytest.raises(ValueError, match=message):
        conformal_p_values(known, torch.ones(2))


def test_post_hoc_p_values_survive_the_worst_threshold():
    p = post_hoc_p_values(P2ECalibrator(10, 0.1)(torch.arange(1, 12, dtype=torch.float64) / 11))
    # The threshold that flatters most is p itself.
    assert (1 / p).mean() == pytest.approx(1)
    assert p[0] == pytest.approx(1 / 10.3000721)


def test_products_stay_finite_where_the_factors_underflow():
    logs = torch.tensor([[-900.0, 2.0, 901.0]])
    assert log_e_product(logs).tolist() == [3.0]
    assert log_e_product(logs, running=True).tolist() == [[-900.0, -898.0, 3.0]]
