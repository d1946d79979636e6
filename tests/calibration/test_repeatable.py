"""Sets that are the same for the same input, and calibrations in another dtype."""

import pytest
import torch

from torch_p2e import ConformalClassifier, ConformalRegressor
from torch_p2e._methods import base
from torch_p2e._methods import sets as set_methods
from torch_p2e.metrics import Coverage, IntervalLength, SetSize
from torch_p2e.scores import APS

from .test_state import through_a_file


def points(rows, *shape):
    mu = torch.randn(rows, *shape)
    return list(mu + 0.4 * torch.randn(3, rows, *shape)), mu + torch.randn(rows, *shape)


def labels(rows):
    logits = 2 * torch.randn(rows, 6)
    return list(logits + torch.randn(3, rows, 6)), torch.multinomial(logits.softmax(dim=1), 1)[:, 0]


CASES = {
    "points": (ConformalRegressor, {}, points),
    "joint": (ConformalRegressor, {"joint": "max"}, lambda rows: points(rows, 4)),
    "pooled": (ConformalRegressor, {"pool_outputs": True}, lambda rows: points(rows, 4)),
    "labels": (ConformalClassifier, {}, labels),
    "noisy score": (ConformalClassifier, {"score": APS(randomized=True)}, labels),
}


def values(sets):
    return sets if isinstance(sets, torch.Tensor) else sets.length


@pytest.mark.parametrize("name", CASES)
def test_the_same_input_gets_the_same_set(name):
    kind, options, draw = CASES[name]
    cp, loaded, (preds, _) = (
        kind(repeatable=True, **options).calibrate(*draw(150)),
        kind(repeatable=True, **options),
        draw(200),
    )
    loaded.load_state_dict(through_a_file(cp.state_dict()))
    before, whole = torch.get_rng_state(), values(cp(preds))
    torch.testing.assert_close(
        torch.cat([values(loaded([p[i : i + 7] for p in preds])) for i in range(0, 200, 7)]), whole
    )
    assert torch.equal(before, torch.get_rng_state())
    assert not torch.equal(values(cp(preds, u=1.0)), whole)
    with pytest.raises(ValueError, match="repeatable=True"):
        kind(**options).load_state_dict(cp.state_dict())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_they_have_the_coverage_and_size_of_fresh_draws(name):
    kind, options, draw = CASES[name]
    coverage, sizes = (
        Coverage(joint="joint" in options),
        [SetSize() if draw is labels else IntervalLength() for _ in "ab"],
    )
    for _ in range(60):
        rows, (preds, y) = draw(199), draw(600)
        sets, fresh = (kind(repeatable=repeatable, **options).calibrate(*rows)(preds) for repeatable in (True, False))
        coverage.update(sets, y), sizes[0].update(sets), sizes[1].update(fresh)
    assert 0.89 < coverage.compute() < 0.912
    assert 0.99 < sizes[0].compute() / sizes[1].compute() < 1.01


def test_u_is_uniform_for_one_sample_over_calibrations():
    """Two members far apart give an empty set just when U <= 1/2."""
    y, apart = torch.arange(1.0, 20), [torch.zeros(1), torch.full((1,), 99.0)]
    empty = sum(ConformalRegressor(repeatable=True).calibrate([y, y], 2 * y)(apart).is_empty.item() for _ in range(400))
    assert 165 < empty < 235


def test_levels_share_u():
    cp, (preds, _) = ConformalRegressor(0.1, repeatable=True).calibrate(*points(999)), points(2000)
    wide, narrow = cp(preds), cp.with_alpha(0.2)(preds)
    assert ((wide.lower <= narrow.lower) & (narrow.upper <= wide.upper)).all()


def test_a_generator_repeats_a_randomized_score():
    clf, (preds, _) = ConformalClassifier(score=APS(randomized=True)).calibrate(*labels(100)), labels(100)
    assert torch.equal(*(clf(preds, generator=torch.Generator().manual_seed(3)) for _ in range(2)))


def test_a_float64_calibration_in_float32(monkeypatch):
    preds, y = points(100)
    cp = ConformalRegressor().calibrate(preds, y.double().numpy() / 3)
    single = cp.with_dtype(torch.float32)
    assert all(buffer.dtype != torch.float64 for buffer in single.buffers())
    assert (single.scores >= cp.scores).all()
    torch.testing.assert_close(single(preds, u=0.5).upper, cp(preds, u=0.5).upper.float())
    for module in (base, set_methods):
        monkeypatch.setattr(module, "holds_float64", lambda device: device.type != "meta")
    with pytest.raises(TypeError, match=r"with_dtype\(torch.float32\)"):
        cp.to("meta")
    assert (cp.scores.is_meta, single.to("meta").scores.is_meta) == (False, True)
