"""The rules that keep a GPU busy, shown on the meta device, where reading a value is an error."""

import io

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, P2ECalibrator, conformal_p_values
from torch_p2e import metrics as M
from torch_p2e.baselines import CrossPValue
from torch_p2e.scores import APS, SAPS, NormalizedResidual, QuantileResidual

from ..tracing import traces


class OnlyOnDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, kwargs, result)):
            if isinstance(tensor, torch.Tensor):
                assert tensor.is_meta, f"{func} met a tensor on {tensor.device}"
                assert tensor.dtype != torch.float64, f"{func} met float64"
        return result


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


#: name -> the module, the number of members, a member's shape per row, the target's, and whether there are strata
CASES = {
    "split": (lambda: ConformalRegressor(), 1, (), (), False),
    "eccp": (lambda: ConformalRegressor(), 3, (), (), False),
    "exchangeable": (lambda: ConformalRegressor(score=QuantileResidual(), merge="exchangeable"), 3, (2,), (), False),
    "blend": (lambda: ConformalRegressor(weights="tuned", blend=True), 3, (), (), False),
    "dense": (lambda: ConformalRegressor(calibrator="log"), 2, (3,), (3,), True),
    "outputs": (lambda: ConformalRegressor(score=NormalizedResidual()), 1, (3, 2), (3,), True),
    "baseline": (lambda: CrossPValue(0.1, "eu-mod"), 2, (), (), False),
    "labels": (lambda: ConformalClassifier(), 1, (4,), (), False),
    "by class": (lambda: ConformalClassifier(score=APS(), class_conditional=True), 2, (4,), (), True),
    "pooled": (lambda: ConformalRegressor(support=(0, 5), repeatable=True, pool_outputs=True), 2, (3,), (3,), False),
    "pixels": (lambda: ConformalClassifier(class_dim=1, pool_outputs=True, allow_empty=False), 2, (4, 3), (3,), True),
    "saps": (lambda: ConformalClassifier(score=SAPS()), 2, (4,), (), False),
}


def prepare(name):
    build, members, shape, target, stratified = CASES[name]

    def batch(rows, device="cpu"):
        preds = [(3 * torch.rand(rows, *shape) + 0.1).to(device) for _ in range(members)]
        options = {"strata": torch.randint(2, (rows,), device=device)} if stratified else {}
        return preds, torch.randint(4, (rows, *target), device=device), options

    preds, y, options = batch(300)
    return build().calibrate(preds, y, **options), batch


def tensors_of(sets):
    return sets if isinstance(sets, torch.Tensor) else (sets.lower, sets.upper, sets.length, sets.contains(1.0))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("rows", [5, 100_000])
@pytest.mark.usefixtures("deterministic")
def test_no_sync_no_host_tensor_and_no_float64(name, rows):
    cp, batch = prepare(name)
    preds, y, options = batch(rows, "meta")
    sizes = [M.SetSize()] if isinstance(cp, ConformalClassifier) else [M.IntervalLength(), M.IntervalScore()]
    metrics = nn.ModuleList(
        [
            M.Coverage(),
            M.Coverage(joint=True),
            M.Coverage(per_row=True),
            M.EmptyRate(),
            M.StratifiedCoverage(size_bins=[1]),
            *sizes,
        ]
    )
    by_stratum, strata = M.StratifiedCoverage(2).to("meta"), torch.zeros(rows, dtype=torch.int64, device="meta")
    cp.to("meta"), metrics.to("meta")
    assert all(buffer.is_meta for buffer in cp.buffers())
    with OnlyOnDevice():
        sets = cp(preds, **options)
        for metric in metrics:
            metric.update(sets, y)
        by_stratum.update(sets, y, strata)
        assert cp.p_values(preds, y, **options).is_meta
        if name != "baseline":  # it merges p-values
            assert cp.e_values(preds, y, **options).is_meta
            assert cp.log_e_values(preds, y, **options).is_meta
            assert cp.merged_e_values(preds, y, **options).is_meta


def test_the_functions_stay_on_the_device():
    scores, f = torch.empty(30, device="meta"), P2ECalibrator(30, 0.1)
    with OnlyOnDevice():
        assert f.inverse(f(conformal_p_values(scores, scores, smoothed=True))).is_meta


@pytest.mark.parametrize("mistake", [lambda t: t.sum().item(), lambda t: t + torch.ones(()), lambda t: t.double()])
def test_the_guard_catches_mistakes(mistake):
    with pytest.raises((AssertionError, RuntimeError)), OnlyOnDevice():
        mistake(torch.empty(3, device="meta"))


def test_offloaded_members_visit_the_device_one_at_a_time():
    models, seen = [nn.Linear(2, 1), nn.Linear(2, 1)], []
    ensemble = ConformalEnsemble(models, offload=True).calibrate([(torch.randn(30, 2), torch.randn(30))]).to("meta")
    for model in models:
        model.register_forward_hook(lambda *_: seen.append([m.weight.is_meta for m in models]))
    assert ensemble(torch.empty(4, 2, device="meta")).lower.is_meta
    assert seen == [[True, False], [False, True]]
    assert not any(model.weight.is_meta for model in models)


@traces
@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("deterministic")
def test_compile_and_export_with_a_dynamic_batch(device, name):
    torch.compiler.reset()
    cp, batch = prepare(name)
    preds, _, options = batch(6, device)
    cp.to(device)
    rows = {0: torch.export.Dim("rows")}
    shapes = {"preds": [rows] * len(preds), "u": rows} | dict.fromkeys(options, rows)
    program = torch.export.export(cp, (preds, torch.rand(6, device=device)), options, dynamic_shapes=shapes)
    compiled = torch.compile(cp, fullgraph=True, dynamic=True, backend="aot_eager")
    for count in (9, 700):
        preds, _, options = batch(count, device)
        u = torch.rand(count, device=device)
        for traced in (program.module(), compiled):
            torch.testing.assert_close(tensors_of(traced(preds, u, **options)), tensors_of(cp(preds, u, **options)))


@traces
@pytest.mark.slow
@pytest.mark.parametrize("writes_into_input", [False, True])
def test_an_ensemble_compiles_and_its_export_can_be_saved(writes_into_input):
    models = [nn.Sequential(nn.LeakyReLU(0.5, writes_into_input), nn.Linear(2, 1), nn.Dropout()) for _ in range(2)]
    ensemble, x = ConformalEnsemble(models).calibrate([(torch.randn(30, 2), torch.randn(30))]), torch.randn(9, 2)
    program = torch.export.export(ensemble, (torch.randn(4, 2),), dynamic_shapes=({0: torch.export.Dim("rows")},))
    torch.export.save(program, file := io.BytesIO())
    results = []
    for module in (
        ensemble,
        torch.export.load(file).module(),
        torch.compile(ensemble, fullgraph=True, backend="aot_eager"),
    ):
        torch.manual_seed(0)
        results.append(tensors_of(module(x)))
    torch.testing.assert_close(results[1:], results[:1] * 2)
