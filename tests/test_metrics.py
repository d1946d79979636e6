import math
import pickle
from functools import partial
from statistics import mean

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from torchmetrics import MetricCollection

from torch_p2e import ConformalRegressor, InputWarning
from torch_p2e.metrics import Coverage, EmptyRate, IntervalLength, IntervalScore, SetSize, StratifiedCoverage

from .tracing import traces


def covered(row):
    return any(low <= row["y"] <= high for low, high in row["pieces"])


def length(row):
    return sum(high - low for low, high in row["pieces"])


def winkler(row, alpha):
    low, high = (row["pieces"][0][0], row["pieces"][-1][1]) if row["pieces"] else [row["center"]] * 2
    return high - low + 2 / alpha * (max(low - row["y"], 0) + max(row["y"] - high, 0))


def worst(rows, key):
    return min(mean(covered(row) for row in rows if key(row) == value) for value in set(map(key, rows)))


METRICS = {
    "coverage": (Coverage, lambda rows: mean(map(covered, rows))),
    "length": (IntervalLength, lambda rows: mean(map(length, rows))),
    "empty": (EmptyRate, lambda rows: mean(not row["pieces"] for row in rows)),
    "winkler": (lambda: IntervalScore(0.2), lambda rows: mean(winkler(row, 0.2) for row in rows)),
    "winkler 0.5": (lambda: IntervalScore(0.5), lambda rows: mean(winkler(row, 0.5) for row in rows)),
    "by stratum": (lambda: StratifiedCoverage(4), lambda rows: worst(rows, lambda row: row["stratum"])),
    "by size": (lambda: StratifiedCoverage(size_bins=[3]), lambda rows: worst(rows, lambda row: length(row) > 3)),
    "by size 5": (lambda: StratifiedCoverage(size_bins=[5]), lambda rows: worst(rows, lambda row: length(row) > 5)),
}


def batches(device="cpu"):
    cp = ConformalRegressor(0.2).calibrate([torch.zeros(30)] * 2, torch.randn(30)).to(device)
    for size in (40, 1, 25):
        sets, y, strata = (
            cp(list(2 * torch.randn(2, size, device=device))),
            torch.randn(size),
            torch.randint(3, (size,)),
        )
        columns = zip(sets.pieces(), y.tolist(), strata.tolist(), sets.prediction.tolist(), strict=True)
        yield sets, y, strata, [dict(zip(("pieces", "y", "stratum", "center"), c, strict=True)) for c in columns]


@pytest.mark.parametrize("name", METRICS)
def test_per_batch_overall_pickled_and_plotted(device, name):
    build, literal = METRICS[name]
    metric, seen = build().to(device), []
    for sets, y, strata, rows in batches(device):
        value = metric(sets, y, strata) if name == "by stratum" else metric(sets, y)
        assert value.item() == pytest.approx(literal(rows), rel=1e-5)
        metric, seen = pickle.loads(pickle.dumps(metric)), seen + rows
    assert metric.compute().item() == pytest.approx(literal(seen), rel=1e-5)
    figure, ax = metric.plot()
    assert ax.lines[0].get_ydata()[0] == pytest.approx(literal(seen), rel=1e-5)
    plt.close(figure)


def test_a_collection_keeps_metrics_apart_that_start_out_equal():
    collection = MetricCollection({name.replace(".", ""): build() for name, (build, _) in METRICS.items()})
    collection.update(torch.tensor([[0.0, 1.0]]), torch.tensor([0.5]), strata=torch.tensor([0]))
    seen = [{"pieces": [(0, 1)], "y": 0.5, "stratum": 0}]
    for sets, y, strata, rows in batches():
        collection.update(sets, y, strata=strata)
        seen += rows
    expected = {name.replace(".", ""): literal(seen) for name, (_, literal) in METRICS.items()}
    assert {name: value.item() for name, value in collection.compute().items()} == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize("build", [SetSize, *(build for build, _ in METRICS.values())])
def test_no_update_gives_nan(build):
    assert build().compute().isnan()


def test_unbounded_and_crossed_bounds():
    collection = MetricCollection([Coverage(), IntervalLength(), IntervalScore(), EmptyRate()])
    for bounds in ([-math.inf, math.inf], [3.0, 1.0]):
        collection.update(torch.tensor([bounds]), torch.tensor([2.0]))
    found = {name: value.item() for name, value in collection.compute().items()}
    assert found == {"Coverage": 0.5, "IntervalLength": math.inf, "IntervalScore": math.inf, "EmptyRate": 0.5}


def test_totals_stay_exact_past_float32():
    coverage, mean_length = Coverage().half(), IntervalLength().half()
    bounds = torch.tensor([[0.0, 1.0]], dtype=torch.bfloat16)
    for rows in [2**21] * 8 + [1] * 100:
        coverage.update(bounds.expand(rows, 2), torch.zeros(rows))
        mean_length.update(bounds.expand(rows, 2))
    assert coverage.covered == coverage.sets_seen == 2**24 + 100
    assert mean_length.compute() == 1


def test_label_sets():
    mask, labels = torch.tensor([[1, 1, 0], [0, 0, 0], [0, 0, 1], [1, 0, 0]]).bool(), torch.tensor([1, 0, 2, 1])
    assert [metric()(mask, labels).item() for metric in (Coverage, SetSize, EmptyRate)] == [0.5, 1, 0.25]
    by_size = StratifiedCoverage(size_bins=[0, 1, 2], per_stratum=True)(mask, labels)
    assert by_size.tolist() == pytest.approx([0, 0.5, 1, math.nan], nan_ok=True)


def test_per_output_averaged_and_joint():
    bounds, y = torch.tensor([[[0.0, 1.0], [0.0, 3.0]]] * 2), torch.tensor([[2.0, 2.0], [1.0, 2.0]])
    assert Coverage(num_outputs=2)(bounds, y).tolist() == [0.5, 1]
    assert (Coverage()(bounds, y), Coverage(joint=True)(bounds, y)) == (0.75, 0.5)
    assert IntervalLength(num_outputs=2)(bounds).tolist() == [1, 3]
    assert IntervalScore(0.5, num_outputs=2)(bounds, y).tolist() == [3, 3]


BOUNDS, MASK = torch.zeros(3, 2), torch.ones(3, 2, dtype=torch.bool)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Coverage()(torch.zeros(3, 4), torch.zeros(3)), "IntervalSet"),
        (lambda: Coverage()(BOUNDS, torch.zeros(3, 3)), "one per set"),
        (lambda: Coverage()(MASK, torch.tensor([0, 1, 2])), "0 to 1"),
        (lambda: Coverage(num_outputs=2)(BOUNDS, torch.zeros(3)), "num_outputs"),
        (lambda: IntervalLength()(MASK), "SetSize"),
        (lambda: SetSize()(BOUNDS), "IntervalLength"),
        (StratifiedCoverage, "num_strata"),
        (lambda: StratifiedCoverage(size_bins=[2, 1]), "rise"),
        (lambda: StratifiedCoverage(2)(BOUNDS, torch.zeros(3)), "no strata"),
        (lambda: StratifiedCoverage(2)(BOUNDS, torch.zeros(3), torch.tensor([-1, 0, 7])), "2 outside"),
    ],
)
def test_misuse_is_rejected(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_missing_targets_are_left_out():
    lower, y = (
        torch.randn(60, 3),
        torch.randn(60, 3).masked_fill(torch.rand(60, 3) < torch.tensor([0.2, 0.5, 0.7]), torch.nan),
    )
    bounds, known = torch.stack([lower, lower + torch.rand(60, 3) * 3], -1), ~y.isnan()
    for build in (Coverage, IntervalScore, partial(IntervalLength, known_only=True)):
        torch.testing.assert_close(build()(bounds, y), build()(bounds[known], y[known]))
        by_output = [build()(bounds[known[:, d], d], y[known[:, d], d]) for d in range(3)]
        torch.testing.assert_close(build(num_outputs=3)(bounds, y), torch.stack(by_output))
    strata = torch.arange(60) % 2
    assert StratifiedCoverage(2)(bounds, y, strata) == StratifiedCoverage(2)(
        bounds[known], y[known], strata[known.nonzero()[:, 0]]
    )
    shares = [Coverage()(b[k], own[k]).item() for b, own, k in zip(bounds, y, known, strict=True) if k.any()]
    assert Coverage(per_row=True)(bounds, y).item() == pytest.approx(sum(shares) / len(shares))
    assert Coverage(joint=True)(bounds, y).item() == pytest.approx(shares.count(1) / len(shares))
    assert IntervalLength()(bounds, y) == IntervalLength()(bounds)


@pytest.mark.parametrize("marker", [-100, 255, 0])
def test_padding_is_left_out(marker):
    sets, labels = torch.rand(30, 4, 3) < 0.5, torch.randint(1, 3, (30, 4))
    known, options = torch.rand(30, 4) < 0.6, {} if marker == -100 else {"ignore_index": marker}
    for kind in (Coverage, SetSize, EmptyRate):
        assert kind(**options)(sets, labels.masked_fill(~known, marker)) == kind()(sets[known], labels[known])
    rows = zip(sets, labels, known, strict=True)
    shares = [own[k & (y == c), c].float().mean() for own, y, k in rows for c in y[k].unique()]
    found = Coverage(per_row="class", **options)(sets, labels.masked_fill(~known, marker))
    assert found.item() == pytest.approx(sum(shares).item() / len(shares))
    assert SetSize()(sets, ["not", "labels"]) == SetSize()(sets)


def test_a_collection_keeps_apart_metrics_that_leave_out_different_sets():
    metrics = MetricCollection({"all": SetSize(), "known": SetSize(known_only=True), "own": SetSize(ignore_index=0)})
    sets = torch.tensor([[True, True], [True, False], [False, False]])
    metrics.update(sets[:1], torch.ones(1))
    metrics.update(sets[1:], torch.tensor([0, torch.nan]))
    assert {name: value.item() for name, value in metrics.compute().items()} == {"all": 1, "known": 1.5, "own": 1}


@pytest.mark.parametrize(
    "sets", [[[0, 1], [1, 1]], [[1.0, 0.0], [1.0, 1.0]], [[1, 0, 1]] * 2, [[[True], [False]]] * 2], ids=str
)
def test_label_sets_are_never_read_as_bounds(sets):
    with pytest.raises(ValueError, match="as bools"):
        Coverage()(sets, [1, 0])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_module_in_half_precision_leaves_its_metrics_alone(dtype):
    metrics = torch.nn.ModuleList([IntervalLength(), IntervalScore(), StratifiedCoverage(size_bins=[100.01])]).to(dtype)
    for _ in range(2):
        for _ in range(300):
            for metric in metrics:
                metric.update(torch.tensor([[0.0, 100.0], [0.0, 100.005]] * 8), torch.ones(16))
        assert [metric.compute().item() for metric in metrics] == pytest.approx([100.0025, 100.0025, 1])
        for metric in metrics:
            metric.reset()


@pytest.mark.parametrize("kind", [Coverage, IntervalScore, lambda: IntervalLength(known_only=True)])
def test_targets_are_rejected_and_warned_of_as_at_calibration(kind):
    bounds = pd.DataFrame({"lower": [0.0, 5.0], "upper": [1.0, 6.0]})
    with pytest.raises(ValueError, match=r"Expected target to be finite .* the first is sample 1"):
        kind().update(bounds, [0.5, torch.inf])
    with pytest.warns(InputWarning, match="sets and target have the same index labels in another order"):
        kind().update(bounds, pd.Series([5.5, 0.5], index=[1, 0]))


@traces
@pytest.mark.slow
def test_a_whole_step_compiles_once():
    torch.compiler.reset()
    cp = ConformalRegressor(repeatable=True).calibrate(list(torch.randn(3, 99)), torch.randn(99))
    eager, inside = ([Coverage(), IntervalLength()] for _ in range(2))

    def step(metrics, preds, y):
        sets = cp(preds)
        for metric in metrics:
            metric.update(sets, y)

    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    for epoch in range(2):
        for batch in range(12):
            preds, y = [torch.randn(16) for _ in range(3)], torch.randn(16)
            step(eager, preds, y)
            with torch.compiler.set_stance("fail_on_recompile" if epoch or batch else "default"):
                compiled(inside, preds, y)
            torch.testing.assert_close([own.compute() for own in inside], [own.compute() for own in eager])
        for metric in eager + inside:
            metric.reset()
