"""What a stored state says of its score, and the room that it has to grow."""

import dataclasses
from pathlib import Path

import pytest
import torch

from torch_p2e import ConformalClassifier, ConformalRegressor, GuaranteeWarning, IntervalSet, scores
from torch_p2e._core.calibration.state import decode, encode
from torch_p2e._core.rules.merges import EValueRule, Limit, PenaltyTable, fixed_point
from torch_p2e._storage.versions import FORMAT_VERSION

from ..samples import cases
from .test_state import through_a_file

FORMAT_1 = torch.load(Path(__file__).parents[1] / "samples" / "format-1" / "modules.pt", weights_only=True)


class Scaled(scores.RegressionScore):
    def __init__(self, setting):
        self.setting = setting

    def factor(self):
        setting = self.setting
        return setting["factor"] if isinstance(setting, dict) else setting(2.0) if callable(setting) else setting.factor

    def __call__(self, output, target):
        return self.factor() * (target - output).abs()

    def bounds(self, output, threshold):
        return output - threshold / self.factor(), output + threshold / self.factor()


@dataclasses.dataclass
class Options:
    factor: float


def calibrated(score):
    return ConformalRegressor(score=score).calibrate(torch.zeros(19), torch.arange(1.0, 20))


@pytest.mark.parametrize(
    "setting", [lambda k: {"factor": k}, lambda k: lambda x: k * x, Options], ids=["dict", "function", "object"]
)
def test_a_state_loads_only_under_a_score_that_is_the_same(setting):
    saved = calibrated(Scaled(setting(1.0)))
    same, other = (ConformalRegressor(score=Scaled(setting(factor))) for factor in (1.0, 9.0))
    same.load_state_dict(through_a_file(saved.state_dict()))
    assert same(torch.zeros(1)).upper.item() == pytest.approx(18)
    with pytest.raises(ValueError, match=r"Scaled\(setting=.*Nothing was loaded"):
        other.load_state_dict(saved.state_dict())
    assert Scaled(setting(1.0)) != Scaled(setting(9.0))
    joined = IntervalSet.cat([saved(torch.zeros(1)), calibrated(Scaled(setting(9.0)))(torch.zeros(1))])
    assert joined.contains(17.0).all()


def test_a_score_whose_code_has_changed_is_rejected():
    def margin(power):
        class Margin(scores.ClassificationScore):
            def __call__(self, probabilities, noise=1.0):
                return 1 - probabilities**power

        return ConformalClassifier(score=Margin())

    state = margin(1).calibrate(torch.randn(20, 3), torch.arange(20) % 3).state_dict()
    margin(1).load_state_dict(state)
    with pytest.raises(ValueError, match="gives other scores"):
        margin(2).load_state_dict(state)


def test_a_subclass_adds_settings_unless_it_names_them():
    class Tempered(scores.APS):
        def __init__(self, note):
            super().__init__()
            self.note = note

    class Named(Tempered):
        setting_names = ("randomized",)

    logits, labels = torch.randn(20, 3), torch.arange(20) % 3
    states = {
        kind: ConformalClassifier(score=kind(1)).calibrate(logits, labels).state_dict() for kind in (Tempered, Named)
    }
    ConformalClassifier(score=Named(2)).load_state_dict(states[Named])
    with pytest.raises(ValueError, match="note=2"):
        ConformalClassifier(score=Tempered(2)).load_state_dict(states[Tempered])


def test_trying_a_score_out_leaves_the_generator_alone_and_allows_noise():
    class Noisy(scores.ClassificationScore):
        def __call__(self, probabilities, noise=1.0):
            return torch.rand_like(probabilities) - probabilities

    state = ConformalClassifier(score=Noisy()).calibrate(torch.randn(20, 3), torch.arange(20) % 3).state_dict()
    before = torch.get_rng_state()
    ConformalClassifier(score=Noisy()).load_state_dict(state)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("score", [cases.Lopsided(2.0), scores.AbsoluteResidual()], ids=repr)
def test_format_1_is_rejected_under_another_score(score):
    with pytest.raises(ValueError, match=r"Lopsided\(cost=3.0\)"):
        cases.regressor(score=score).load_state_dict(FORMAT_1["own-regression-score"]["state"])


def test_format_1_says_which_settings_it_cannot_vouch_for():
    score = cases.Lopsided(3.0)
    score.table = {"a": 1}
    with pytest.warns(GuaranteeWarning, match=r"does not record \['table'\]"):
        cases.regressor(score=score).load_state_dict(FORMAT_1["own-regression-score"]["state"])


def test_a_migrated_state_keeps_the_arithmetic_of_its_scores():
    module = cases.classifier()
    module.load_state_dict(FORMAT_1["confident"]["state"])
    for state in (module.state_dict(), module.with_alpha(0.3).state_dict()):
        assert (state["format_version"], decode(state)[1].score_version) == (FORMAT_VERSION, 1)


def rewritten(config=None, **fields):
    stored, calibration = decode(calibrated(None).state_dict())
    return through_a_file(encode(stored | (config or {}), dataclasses.replace(calibration, **fields)))


def test_a_later_arithmetic_of_scores_is_never_ignored():
    module = calibrated(None)
    with pytest.raises(ValueError, match="newer torch_p2e"):
        module.load_state_dict(rewritten(score_version=3))
    assert module.calibration_sizes == [19]


@pytest.mark.parametrize("name", ["score_weights", "output_counts", "order_keys"])
def test_every_stored_tensor_is_under_the_checksum(name):
    logits, labels = torch.randn(40, 2, 3), torch.randint(3, (40, 2))
    labels[0, 0] = -100
    state = ConformalClassifier().calibrate(logits, labels, row_weights=torch.ones(40)).state_dict()
    state[name][0] += 1
    with pytest.raises(ValueError, match="checksum"):
        decode(state)


def test_an_option_that_a_state_does_not_mention_has_its_old_meaning():
    with pytest.raises(ValueError, match="color="):
        ConformalRegressor().load_state_dict(rewritten({"color": "red"}))
    state = FORMAT_1["split"]["state"]
    with pytest.raises(ValueError, match="saved with support=None"):
        cases.regressor(support=(0, 1)).load_state_dict(state)
    cases.regressor(support=(None, None), nan_policy="omit").load_state_dict(state)


def test_a_new_rule_is_one_class():
    class First(EValueRule):
        name = "first"

        def penalty_table(self, e, weights, alpha, randomized):
            return PenaltyTable(
                [fixed_point(values * (k == 0), alpha, 1000, 1000) for k, values in enumerate(e)], [Limit(1000)]
            )

        def merged(self, e, weights):
            return e[0]

    y, preds = torch.arange(1.0, 21), [torch.zeros(1), torch.full((1,), 50.0)]
    cp, loaded = ConformalRegressor(merge="first").calibrate([0 * y, 0 * y], y), ConformalRegressor(merge="first")
    loaded.load_state_dict(cp.state_dict())
    assert loaded(preds).pieces() == [[pytest.approx((-19, 19))]]
    assert (cp.merged_e_values(preds, [[19.0, 19.5]]) >= 10).tolist() == [[False, True]]
