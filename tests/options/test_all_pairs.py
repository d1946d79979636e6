"""Every pair of options, through every use: it agrees with the literal form, or is refused with the way out."""

import inspect
import io
import pickle
from fractions import Fraction
from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map_only

import torch_p2e
from torch_p2e import ConformalEnsemble, ConformalPredictor, baselines, export_onnx, plot, scores
from torch_p2e import metrics as M
from torch_p2e._core.rules.merges import EValueRule
from torch_p2e._core.sets.distribution import as_sets
from torch_p2e._core.tasks import classification
from torch_p2e.online import AdaptiveConformal

from ..modules.test_devices import OnlyOnDevice
from ..test_alarm import literal_evidence
from ..tracing import traces
from .cases import ALPHA, Case
from .catalog import OPTIONS, PAIRS, build, completed, covering, refusal_of, works
from .literal import NOISE

pytestmark = pytest.mark.filterwarnings("ignore:.*(randomized=True|samples are needed|always keeps|could be on axis)")
PARTS = ("lower", "upper", "length", "is_empty", "prediction")
calibrated = cache(Case)


@pytest.fixture(autouse=True)
def fixed_noise(monkeypatch):
    monkeypatch.setattr(classification, "draw_uniform", lambda shape, on, _: torch.full(shape, NOISE, device=on))


@pytest.fixture(params=covering(), ids=", ".join)
def case(request):
    case = calibrated(request.param)
    case.reseed()
    return case


def copy_of(module):
    return pickle.loads(pickle.dumps(module))


def parts_of(sets):
    return [sets] if isinstance(sets, torch.Tensor) else [getattr(as_sets(sets), name) for name in PARTS]


def hits_of(sets, case, rows):
    """(rows, positions), and NaN where the target is missing."""
    y = torch.tensor(rows.target).float().reshape(len(rows.target), *[case.positions] * (case.positions > 1))
    hits = sets.gather(-1, y.nan_to_num().long()[..., None])[..., 0] if case.has_classes else as_sets(sets).contains(y)
    return hits.float().masked_fill(y.isnan(), torch.nan).reshape(len(y), -1)


def promised_misses(sets, case, rows):
    """For each row with a known target: whether it has a miss under `joint`, or else its share of misses."""
    shares = 1 - hits_of(sets, case, rows).nanmean(dim=1)
    shares = shares[~shares.isnan()]
    return (shares > 0).float() if {"joint", "joint max"} & set(case.names) else shares


def test_no_option_stays_out():
    public = [getattr(module, name) for module in (torch_p2e, baselines, scores) for name in module.__all__]
    kinds = [own for own in public if inspect.isclass(own) and issubclass(own, ConformalPredictor)]
    methods = [*(kind.__init__ for kind in kinds), ConformalPredictor.calibrate, ConformalPredictor.forward]
    methods.remove(ConformalPredictor.__init__)
    arguments = {name for method in methods for name in inspect.signature(method).parameters}
    tried = {name for option in OPTIONS.values() for name in (*(option.built or ()), *option.given)}
    assert arguments - tried == {"self", "alpha", "options", "preds", "target", "u", "generator"}

    modules = [build(names, 0.1) for names in covering()]
    assert {type(module) for module in modules} == set(kinds) - {ConformalPredictor}
    values = [value for option in OPTIONS.values() for value in (option.built or {}).values()]
    concrete = {own for own in public if issubclass(type(own), type) and issubclass(own, scores.Score)}
    concrete = {own for own in concrete if not inspect.isabstract(own)} - {scores.Score}
    assert concrete <= set(map(type, values))
    assert all(rule.name in values for rule in EValueRule.__subclasses__())
    held = {pair for names in covering() for pair in combinations(names, 2)}
    assert [pair for pair in PAIRS if pair not in held and works(pair)] == []


THREE_TOGETHER = [("pooled", "joint max", third) for third in ("noisy aps", "by class", "blend")]
THREE_TOGETHER += [("repeatable", "noisy aps", "joint max")]


@pytest.mark.parametrize(
    "names", sorted(filter(refusal_of, {completed(own) for own in PAIRS + THREE_TOGETHER})), ids=", ".join
)
def test_what_does_not_go_together_is_rejected_with_the_way_out(names):
    with pytest.raises(ValueError, match=refusal_of(names)):
        Case(names)


@pytest.mark.slow
@pytest.mark.parametrize("first", OPTIONS)
def test_each_pair_by_itself(first):
    for names in filter(None, (works(pair) for pair in PAIRS if pair[0] == first)):
        case = Case(names)
        case.assert_gives_the_literal_sets(case.module, rows=2)


def test_a_call_and_another_level(case):
    case.assert_gives_the_literal_sets(case.module)
    case.assert_gives_the_literal_sets(case.module.with_alpha(0.45), Fraction(9, 20))


def test_a_state_dict_and_a_pickle(case):
    torch.save(case.module.state_dict(), file := io.BytesIO())
    loaded = build(case.names, float(ALPHA))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    rows, _, options = case.new(40)
    for module in (loaded, copy_of(case.module)):
        found, expected = (parts_of(own(case.preds(rows), **options)) for own in (module, case.module))
        torch.testing.assert_close(found, expected, atol=0, rtol=0)


def test_another_device(case, device):
    if device.type != "cpu":  # `test_a_call_and_another_level` has checked the CPU
        case.assert_gives_the_literal_sets(copy_of(case.module).to(device), device=device)
    rows, _, options = case.new()
    module = copy_of(case.module).to("meta")
    preds, options = tree_map_only(torch.Tensor, lambda tensor: tensor.to("meta"), (case.preds(rows), options))
    with OnlyOnDevice():
        assert as_sets(module(preds, **options)).device.type == "meta"


class Picking(nn.Module):
    def __init__(self, member):
        super().__init__()
        self.member = member

    def forward(self, batch):
        return batch["preds"][self.member]


def ensemble_of(case):
    """It finds strata and weights in its batches."""
    functions = {"strata_fn": "strata", "weight_fn": "row_weights"}
    given = case.by_row(case.draw(1))
    functions = {name: lambda batch, key=key: batch[key] for name, key in functions.items() if key in given}
    models = [Picking(member) for member in range(case.members)]
    return ConformalEnsemble(models, copy_of(case.module), predict_fn=lambda model, batch: model(batch), **functions)


def test_an_ensemble(case):
    ensemble = ensemble_of(case)
    if {"draw", "repeatable", "three members"} <= set(case.names):  # U comes from the inputs, which are not named
        with pytest.raises(ValueError, match="which of the batch's items are inputs"):
            case.assert_gives_the_literal_sets(lambda preds, **by_row: ensemble({"preds": preds, **by_row}))
        return
    case.assert_gives_the_literal_sets(lambda preds, u=None, **by_row: ensemble({"preds": preds, **by_row}, u))


@pytest.mark.slow
def test_online_thresholds(case):
    """The errors double, and the rate that the options promise comes back to alpha."""
    if {"row weights", "distribution", "macro"} & set(case.names):
        with pytest.raises(ValueError, match=r"calibrate without weights|Use ConformalRegressor|Use class_conditional"):
            AdaptiveConformal(case.module)
        return
    online, misses = AdaptiveConformal(ensemble_of(case)), []
    for _ in range(30):
        rows = case.draw(50, noise=2 + 4 * case.has_classes)
        batch = {"preds": case.preds(rows), **case.by_row(rows)}
        sets = online(batch)
        online.update(batch, case.target(rows), sets)
        misses.append(promised_misses(sets, case, rows))
    is_cautious = {"joint", "never empty"} & set(case.names) or ("joint max" in case.names and case.has_gaps)
    assert ALPHA - (0.12 if is_cautious else 0.05) < torch.cat(misses[10:]).mean() < ALPHA + 0.05

    restarted = AdaptiveConformal(case.module)
    restarted.load_state_dict(online.state_dict())
    alone = tree_map_only(torch.Tensor, lambda t: t[:1], batch)
    expected = [part[:1] for part in parts_of(online(batch))]
    torch.testing.assert_close(parts_of(restarted(alone.pop("preds"), **alone)), expected)


@pytest.mark.filterwarnings("ignore:This bound is an average over the random draw")
def test_the_metrics_and_the_alarm(case):
    rows, _, options = case.new(40)
    sets, y = case.module(case.preds(rows), **options), case.target(rows)
    hits, misses = hits_of(sets, case, rows), promised_misses(sets, case, rows)
    padding = {"ignore_index": -1} if "padding" in case.names else {}
    promise = {"joint": True} if {"joint", "joint max"} & set(case.names) else {"per_row": True}
    sizes = (sets.sum(dim=-1) if case.has_classes else as_sets(sets).length).float().reshape(hits.shape)[~hits.isnan()]
    size = (M.SetSize if case.has_classes else M.IntervalLength)(known_only=True, **padding)
    found = M.Coverage(**padding)(sets, y), M.Coverage(**promise, **padding)(sets, y), size(sets, y)
    torch.testing.assert_close(found, (hits.nanmean(), 1 - misses.mean(), sizes.mean()))

    has_no_bound = {"exchangeable", "three members"} <= set(case.names) or "row weights" in case.names
    has_no_bound |= "macro" in case.names or ("pooled" in case.names and "joint" not in promise)
    if "e-values" not in case.names:
        assert not hasattr(case.module, "miscoverage_bound")
    elif has_no_bound:
        with pytest.raises(ValueError, match="Expected"):
            case.module.miscoverage_bound(0.025)
    elif (limit := case.module.miscoverage_bound(0.025)) == 0:  # the calibrator can reject nothing
        assert not misses.any()
        with pytest.raises(ValueError, match="Expected max_miss_rate"):
            M.CoverageAlarm(limit)
    else:
        alarm = M.CoverageAlarm(limit, **padding)
        assert alarm(sets, y).item() == pytest.approx(literal_evidence(misses.tolist(), limit), abs=1e-3)


@pytest.mark.slow
def test_the_plots(case):
    rows = case.draw(30)
    preds, y, by_row = case.preds(rows), case.target(rows), case.by_row(rows)
    ax = plot.plot_levels(case.module, preds, y, [float(ALPHA)], **by_row)
    sets = case.module(preds, generator=torch.Generator().manual_seed(0), **by_row)
    if not {"pooled", "by class"} <= set(case.names):
        assert ax.lines[0].get_ydata()[0] == pytest.approx(1 - promised_misses(sets, case, rows).mean().item())
    if not case.has_classes:
        first = (sets, y) if case.positions == 1 else (sets[:, 0], y[:, 0])
        assert len(plot.plot_sets(*first).lines[0].get_xdata()) == hits_of(sets, case, rows)[:, 0].nansum()
    if not case.has_classes and case.positions == 1 and {"mean", "exchangeable"} & set(case.names):
        ax = plot.plot_e_values(case.module, preds, 2, u=0.6, **by_row)
        assert len(ax.patches) == len(case.module(preds, u=0.6, **by_row).pieces()[2])
    plt.close("all")


def assert_torch_exports(case):
    """It returns the graph's operators, each with the types of its operands."""
    rows, _, options = case.new(3)
    free = {0: torch.export.Dim.DYNAMIC}
    shapes = {"preds": [free] * case.members} | dict.fromkeys(options, free)
    program = torch.export.export(case.module, (case.preds(rows),), options, dynamic_shapes=shapes)
    case.assert_gives_the_literal_sets(program.module())
    calls = [node for node in program.graph.nodes if node.op == "call_function"]
    return {(str(node.target), *map(dtype_of, node.all_input_nodes)) for node in calls}


def dtype_of(node):
    return getattr(node.meta.get("val"), "dtype", None)


def assert_onnx_exports(case):
    rows = case.draw(3)
    export_onnx(case.module, case.preds(rows), "sets.onnx", **case.by_row(rows))
    rows, _, options = case.new(11)
    preds, session = case.preds(rows), onnxruntime.InferenceSession("sets.onnx")
    inputs = options | {"x": preds[0]} | {f"x_{number}": member for number, member in enumerate(preds)}
    found = session.run(None, {own.name: inputs[own.name].numpy() for own in session.get_inputs()})
    expected = parts_of(case.module(preds, **options))
    torch.testing.assert_close(list(map(torch.from_numpy, found)), expected, atol=1e-4, rtol=1e-4)


def reseeded(names):
    case = calibrated(names)
    case.reseed()
    return case


def few_that_cover(needs):
    """The keys of a few of the sets, whose union is that of all."""
    missing = set().union(*needs.values())
    while missing:
        best = max(needs, key=lambda names: len(needs[names] & missing))
        missing -= needs[best]
        yield best


@traces
@pytest.mark.slow
@pytest.mark.parametrize("task", ["numbers", "classes"])
def test_exports(task, request):
    """ONNX translates operator by operator and takes seconds, so it gets a few cases with every operator and option."""
    needs = {}
    for names in covering():
        if task in names:
            print("Exporting", names)  # for the report of a failure
            needs[names] = assert_torch_exports(reseeded(names)) | set(names)
    assert needs
    for names in needs if request.config.getoption("--all-onnx") else few_that_cover(needs):
        print("Exporting to ONNX", names)
        assert_onnx_exports(reseeded(names))
