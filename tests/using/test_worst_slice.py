"""The worst slice against its literal form, by simulation, and as a metric."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom
from torchmetrics import MetricCollection

from torch_p2e._core.slices import find_worst_slice
from torch_p2e.metrics import Coverage, WorstSlice

from ..processes import run_python


def test_the_check_value():
    misses, halves = np.array([0, 0, 0, 0, 0, 0, 1, 1]), np.repeat([0.0, 1.0], 4)[:, None]
    found = find_worst_slice(misses, halves, ["half"], fewest=4, shuffles=20_000)
    assert (found.description, found.coverage, found.samples) == ("half = 1", 0.5, 4)
    assert found.p_value == pytest.approx(3 / 7, abs=0.012)


def literal_largest_statistic(misses, columns):
    total, rate, found = len(misses), sum(misses) / len(misses), []
    for column in columns:
        known = sorted(value for value in column if not math.isnan(value))
        edges = sorted(set(known))
        if len(edges) > 8:
            edges = [known[math.floor(k * (len(known) - 1) / 8)] for k in range(1, 8)]
        for low, high in itertools.combinations([-math.inf, *edges, math.inf], 2):
            inside = [miss for miss, value in zip(misses, column, strict=True) if low < value <= high]
            if 20 <= (m := len(inside)) < total:
                found.append((sum(inside) - m * rate) / math.sqrt(m * (total - m) / total))
    return max(found, default=None)


@given(seed=st.integers(0, 10**6), total=st.integers(10, 200))
def test_it_is_the_slice_with_the_largest_statistic(seed, total):
    rng = np.random.default_rng(seed)
    columns = np.stack([rng.normal(size=total), rng.integers(3, size=total), rng.normal(size=total).round()], axis=1)
    columns[rng.random(total) < 0.1, 0] = np.nan
    misses = rng.integers(3, size=total) / 2
    found, expected = find_worst_slice(misses, columns, "abc"), literal_largest_statistic(misses, columns.T)
    assert (found is None) == (expected is None)
    if found is not None:
        m = found.samples
        assert m * (1 - found.coverage - misses.mean()) / math.sqrt(m * (total - m) / total) == pytest.approx(expected)


@pytest.mark.parametrize("miss_rate", [0.1, 0.4])
def test_false_alarms_stay_within_their_level_and_use_it(miss_rate):
    rng = np.random.default_rng(0)
    draws = [(rng.random(200) < miss_rate, rng.normal(size=(200, 3))) for _ in range(400)]
    alarms = sum(find_worst_slice(*draw, "abc").p_value <= 0.05 for draw in draws)
    assert binom.ppf(0.001, 400, 0.035) <= alarms <= binom.isf(0.001, 400, 0.05)


def samples(count, device="cpu"):
    features = torch.rand(count, 2)
    target = torch.randn(count) * torch.where(features[:, 1] > 0.75, 3.0, 0.5)
    return torch.tensor([[-1.5, 1.5]]).repeat(count, 1).to(device), target.to(device), features.to(device)


def test_the_metric_does_not_depend_on_the_batches_or_their_order(device):
    data, whole, batched = samples(600, device), WorstSlice(["a", "b"]).to(device), WorstSlice(["a", "b"]).to(device)
    whole.update(*data)
    for rows in torch.randperm(600).split(70):
        batched(*(values[rows.to(device)] for values in data))
    assert batched.slice == whole.slice
    assert (whole.slice.description[:8], whole.slice.p_value) == ("b >= 0.7", 0.005)
    assert whole.compute().item() == pytest.approx(whole.slice.coverage)


def test_its_memory_is_bounded_and_its_sample_is_uniform():
    metric = WorstSlice(max_samples=500)
    for step in range(40):
        sets, target, _ = samples(100)
        metric(sets, 9 * target * (step >= 30), torch.full((100, 1), float(step)))
        assert sum(map(len, metric.slice_sample)) <= 500 * 4
    assert 90 < metric.slice.samples < 170
    assert metric.slice.description in [f"feature 0 >= {step}" for step in range(27, 33)]


def test_it_works_in_a_collection_and_can_be_copied():
    metrics = MetricCollection([Coverage(), WorstSlice()])
    sets, target, features = samples(300)
    metrics.update(sets, target, features=features)
    found = metrics.compute()
    assert found["WorstSlice"] < found["Coverage"] - 0.2
    for copied in (copy.deepcopy(metrics["WorstSlice"]), pickle.loads(pickle.dumps(metrics["WorstSlice"]))):
        assert copied.slice == metrics["WorstSlice"].slice
        copied.reset()
        copied.update(*samples(10))
        assert (copied.slice, copied.compute().isnan()) == (None, True)


def test_features_that_do_not_fit_raise_an_error():
    sets, target, features = samples(30)
    with pytest.raises(ValueError, match="for label sets"):
        WorstSlice().update(torch.ones(30, 3, dtype=torch.bool), torch.zeros(30))
    with pytest.raises(ValueError, match=r"shape \(30, 3\)"):
        WorstSlice(["a", "b", "c"]).update(sets, target, features)
    (metric := WorstSlice()).update(sets, target, features)
    with pytest.raises(ValueError, match=r"shape \(30, 2\)"):
        metric.update(sets, target)


RANKS = """
import os, torch, torch.distributed as dist
from torch_p2e.metrics import WorstSlice
torch.manual_seed(0)
features = torch.rand(400, 2)
data = torch.tensor([[-1.0, 1.0]] * 400), 2 * features[:, 0] * torch.randn(400), features
(whole := WorstSlice()).update(*data)
expected = whole.slice
rank = 0 if os.fork() else 1
dist.init_process_group("gloo", init_method="file://" + os.path.abspath("store"), rank=rank, world_size=2)
for cut in (150, 400):  # in the second case one rank has no update
    metric, rows = WorstSlice(), [slice(cut), slice(cut, 400)][rank]
    if rows.stop > (rows.start or 0):
        metric.update(*(values[rows] for values in data))
    found = metric.slice
    if rank == 0:
        print(found == expected)
dist.barrier()
"""


@pytest.mark.slow
def test_two_ranks_give_the_slice_of_all_their_samples():
    assert run_python("-c", RANKS).split()[-2:] == ["True", "True"]
