"""Every combination of the options of risk control and selection, through every use."""

import inspect
import io
import itertools
import pickle
from fractions import Fraction
from functools import cache

import pytest
import torch

from torch_p2e import ConformalEnsemble, ConformalRegressor, export_onnx, risk, selection
from torch_p2e.online import AdaptiveConformal
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from ..decisions import literal
from ..decisions.test_risk import listed, nothing_found
from ..modules.test_devices import OnlyOnDevice
from ..storage.test_pickles import private_names_in
from ..tracing import traces
from .test_all_pairs import Picking

# Other tests cover these two warnings, which some combinations get.
pytestmark = pytest.mark.filterwarnings("ignore:(With repeatable=True and several members|.*all are used as inliers)")

RATE = Fraction(3, 10)
OPTIONS = {
    RiskControl: {
        "loss": ["false_negative_rate", nothing_found, "precision", "error_rate"],
        "delta": [None, 0.2],
        "randomized": [None, True, False],
        "repeatable": [False, True],
    },
    ConformalSelector: {"above": [None, 0.5], "below": [None, 0.5], "randomized": [True, False]},
    OutlierDetector: {"randomized": [True, False]},
}
EVERY = [
    (kind, members, tuple(zip(options, values, strict=True)))
    for kind, options in OPTIONS.items()
    for values in itertools.product(*options.values())
    for members in (1, 2)
]


def refusal_of(kind, members, options):
    options = dict(options)
    if kind is ConformalSelector and (options["above"] is None) == (options["below"] is None):
        return "above= or as below="
    if options.get("loss") in ("precision", "error_rate"):
        if options["delta"] is None:
            return "Pass delta="
        return "average the members" if members > 1 and options["randomized"] is False else None
    return None


def name_of(combination):
    kind, members, options = combination
    return " ".join([kind.__name__, f"K={members}", *(f"{k}={getattr(v, '__name__', v)}" for k, v in options)])


class Case:
    def __init__(self, kind, members, options):
        self.kind, self.members, self.options = kind, members, dict(options)
        self.generator = torch.Generator().manual_seed(0)
        self.known, self.target = self.draw(150)
        self.module = self.build().calibrate(self.known, self.target, rounding=1e-6)
        self.new = self.draw(12, shift=3 * (kind is OutlierDetector))[0]
        self.u = 0.6 if kind is not RiskControl else (torch.arange(12) + 0.5) / 12

    def build(self):
        return self.kind(float(RATE), **self.options)

    def draw(self, rows, shift=0):
        noise = torch.randn(1 + self.members, rows, 3 if self.kind is RiskControl else 1, generator=self.generator)
        logits = list(3 * noise[0] + noise[1:] + shift)
        if self.options.get("loss") == "error_rate":
            return logits, noise[0].argmax(dim=1)
        return logits, (noise[0] > 0).float()

    def literal_picks(self):
        sign = 1 if self.options.get("below") is None else -1
        is_null = (sign * self.target[:, 0] < sign * 0.5) | (self.kind is OutlierDetector)
        members = [
            ((sign * own[is_null, 0]).tolist(), len(own), (sign * new[:, 0]).tolist())
            for own, new in zip(self.known, self.new, strict=True)
        ]
        if self.options["randomized"]:
            return [own >= self.u for own in literal.chances(literal.mean_e_values(members, RATE * 3 / 4), RATE)]
        return literal.e_bh(literal.mean_e_values(members, RATE * 3 / 4 if self.members > 1 else RATE), RATE)

    def literal_masks(self, member):
        """Those that the member may give: one, unless its thresholds are drawn."""
        loss, delta = self.options["loss"], self.options["delta"] and self.options["delta"] / self.members
        known, new = self.known[member], self.new[member]
        if loss == "error_rate":
            known_top, top = (own.double().softmax(dim=1).max(dim=1) for own in (known, new))
            rows = listed(known_top.values.logit(), known_top.indices == self.target)
            is_sure = top.values.logit() >= literal.tested_threshold(rows, 0.3, delta, literal.binomial_p)
            return [torch.eye(3).bool()[top.indices] & is_sure[:, None]]
        rows = listed(known, self.target)
        if loss == "precision":
            return [new >= literal.tested_threshold(rows, 0.3, delta, literal.betting_p)]
        if loss == "false_negative_rate" and delta is None and self.is_drawn():
            drawn = self.module.scores.view(self.members, -1)[member]
            assert (drawn[:, None] - known[self.target == 1]).abs().amin(dim=1).max() < 1e-4
            return [new >= threshold for threshold in drawn]
        form = literal.nothing_found if callable(loss) else literal.false_negative_rate
        return [new >= literal.monotone_threshold(rows, form, RATE, delta)]

    def is_drawn(self):
        return self.members > 1 if self.options["randomized"] is None else self.options["randomized"]

    @cache  # noqa: B019
    def expected(self):
        if self.kind is not RiskControl:
            return torch.tensor(self.literal_picks())
        masks = torch.stack([mask for member in range(self.members) for mask in self.literal_masks(member)])
        return masks[(self.u * len(masks)).ceil().long() - 1, range(12)] if self.is_drawn() else masks.any(dim=0)


calibrated = cache(Case)


@pytest.fixture(params=[own for own in EVERY if not refusal_of(*own)], ids=name_of)
def case(request):
    return calibrated(*request.param)


def test_no_option_stays_out():
    assert set(OPTIONS) == {getattr(module, name) for module in (risk, selection) for name in module.__all__}
    for kind, options in OPTIONS.items():
        assert list(inspect.signature(kind).parameters)[1:] == list(options)
        assert set(list(inspect.signature(kind.calibrate).parameters)[2:]) <= {"target", "generator", "rounding"}


@pytest.mark.parametrize("combination", [own for own in EVERY if refusal_of(*own)], ids=name_of)
def test_what_does_not_go_together_is_rejected_with_the_way_out(combination):
    with pytest.raises(ValueError, match=refusal_of(*combination)):
        Case(*combination)


def test_a_call_a_state_dict_a_pickle_and_an_ensemble(case):
    torch.save(case.module.state_dict(), file := io.BytesIO())
    (loaded := case.build()).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for module in (case.module, loaded.half(), pickle.loads(pickle.dumps(case.module))):
        assert torch.equal(module(case.new, case.u), case.expected())
    assert private_names_in(case.module) == []
    models = [Picking(member) for member in range(case.members)]
    ensemble = ConformalEnsemble(models, loaded, predict_fn=lambda model, batch: model(batch))
    assert torch.equal(ensemble({"preds": case.new}, case.u), case.expected())
    if case.options.get("repeatable"):
        assert torch.equal(
            torch.cat([loaded([own[[row]] for own in case.new]) for row in range(12)]), case.module(case.new)
        )
    for other in (case.kind(0.25, **case.options), ConformalRegressor()):
        with pytest.raises(ValueError, match="Nothing was loaded"):
            other.load_state_dict(case.module.state_dict())
    for wrap in (AdaptiveConformal, lambda own: export_onnx(own, case.new, "decisions.onnx")):
        with pytest.raises(TypeError, match="gives sets"):
            wrap(ensemble)


def test_another_device(case, device):
    module = pickle.loads(pickle.dumps(case.module)).to(device)
    assert torch.equal(module([own.to(device) for own in case.new], case.u).cpu(), case.expected())
    module, new = module.to("meta"), [own.to("meta") for own in case.new]
    with OnlyOnDevice():
        assert module(new).is_meta


@traces
@pytest.mark.slow
def test_an_export(case):
    u = torch.as_tensor(case.u)
    program = torch.export.export(case.module, ([own.flip(0) for own in case.new], u))
    assert torch.equal(program.module()(case.new, u), case.expected())
