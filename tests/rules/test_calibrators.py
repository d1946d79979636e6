import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_p2e import ConformalRegressor, P2ECalibrator

from .. import reference


def grid(n):
    return torch.arange(1, n + 2, dtype=torch.float64) / (n + 1)


@pytest.mark.parametrize(
    ("n", "alpha", "s", "c", "j", "last", "following", "log_at_one"),
    [
        (10, 0.1, 0.1409090909, 65.07722023, 1, 10.3000721, 0.6979102085, -53.53719988),
        (26, 0.1, 0.1055555556, 261.8729285, 2, 12.33111418, 2.334354693, -231.7183976),
        (100, 0.1, 0.1044554455, 1047.600961, 10, 10.06045241, 0.09395456703, -935.8613996),
        (1000, 0.05, 0.05047452547, 14578.86294, 50, 20.01023384, 0.019795323, -13840.00503),
    ],
)
def test_check_values(n, alpha, s, c, j, last, following, log_at_one):
    f = P2ECalibrator(n, alpha)
    found = [f.s, f.C, *f(grid(n))[j - 1 : j + 1].tolist(), f.log(grid(n))[-1].item()]
    assert found == pytest.approx([s, c, last, following, log_at_one], rel=1e-8)


@given(st.integers(1, 400), st.integers(1, 95), st.integers(1, 19))
def test_exact_dominant_and_set_preserving(n, percent, twentieths):
    alpha, w = Fraction(percent, 100), Fraction(twentieths, 20)
    e = P2ECalibrator(n, percent / 100, float(w))(grid(n))
    rejected = torch.tensor([Fraction(r, n + 1) <= alpha for r in range(1, n + 2)])
    assert torch.equal(e >= 1 / float(alpha), rejected)
    assert e.mean() == pytest.approx(1 if alpha * (n + 1) >= 1 else 0, abs=1e-10)
    literal = [float(reference.p2e(Fraction(r, n + 1), n, alpha, w)) for r in range(1, n + 2)]
    assert e.tolist() == pytest.approx(literal, rel=1e-6, abs=1e-9)


def test_inverse():
    f, p = P2ECalibrator(10, 0.1), torch.linspace(0.02, 0.99, 30, dtype=torch.float64)
    torch.testing.assert_close(f.inverse(f(p)), p)
    assert f.inverse(torch.tensor([0.0, 1e9])).tolist() == [1.0, 0.0]


@pytest.mark.parametrize(("n", "alpha", "j"), [(19, 0.1, 2), (99, 0.07, 7), (9, 1 - 0.9, 1), (9, np.float32(0.1), 1)])
def test_whole_alpha_n_is_all_or_nothing(n, alpha, j):
    f = P2ECalibrator(n, alpha)
    assert f(grid(n)).tolist() == pytest.approx([(n + 1) / j] * j + [0] * (n + 1 - j))
    assert f.log(grid(n))[j] == -math.inf
    assert f.inverse(torch.tensor(1.0)) == pytest.approx(j / (n + 1))


def test_modules_go_from_rank_to_e_value_at_a_million_samples():
    n = 10**6
    cp = ConformalRegressor(0.1).calibrate(torch.zeros(n), torch.arange(1.0, n + 1))
    e = cp.e_values(torch.zeros(1), torch.arange(1.0, n + 2)[None]).double()
    assert e.mean() == pytest.approx(1, abs=1e-7)
    assert cp.log_e_values(torch.zeros(1), torch.zeros(1)).isfinite().all()


@pytest.mark.parametrize("arguments", [(0, 0.1), (10, 0.1, 0), (10, 0.1, 1), (10, 1.0), (10.5, 0.1), (10, "0.1")])
def test_bad_arguments_are_rejected(arguments):
    with pytest.raises((ValueError, TypeError), match="Expected"):
        P2ECalibrator(*arguments)


def test_a_factory_is_used():
    cp = ConformalRegressor(0.1, calibrator=partial(P2ECalibrator, w=0.2))
    e = cp.calibrate(torch.zeros(10), torch.arange(1.0, 11)).e_values(torch.zeros(1), 10.0)
    assert e.item() == pytest.approx(float(reference.p2e(Fraction(2, 11), 10, Fraction(1, 10), Fraction(1, 5))))


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda p: 1 / p, "mean of"), (lambda p: p, "rise"), (lambda p: 0.5 - p, "negative"), (lambda p: p[:1], "shape")],
)
def test_a_calibrator_that_gives_no_e_value_is_rejected(function, message):
    with pytest.raises(ValueError, match=message):
        ConformalRegressor(calibrator=lambda n, alpha: function).calibrate(torch.zeros(30), torch.randn(30))
