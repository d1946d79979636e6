"""`cross_conformal` around plain training code."""

import copy
import io
import random
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, ConformalWarning, GuaranteeWarning
from torch_p2e import cross_conformal as with_a_bar

from .project import Memoriser, bounds, fit, held_out_and_trained, least_squares, new_model, numbered, rows, train

cross_conformal = partial(with_a_bar, progress=False)


class Counting:
    def __init__(self, train):
        self.train, self.calls = train, 0

    def __call__(self, subset):
        self.calls += 1
        return self.train(subset)


def test_it_is_the_folds_made_by_hand():
    data, given = rows(100), []
    predictor = cross_conformal(lambda subset: given.append(subset) or least_squares(subset), data, 4, 0.2)
    assert all(isinstance(subset, Subset) and subset.dataset is data for subset in given)
    held_out = [data[sorted(set(range(100)) - set(subset.indices))] for subset in given]
    models, x = list(map(least_squares, given)), rows(8, 99).tensors[0]
    by_hand = ConformalRegressor(0.2).calibrate(
        [model(inputs) for model, (inputs, _) in zip(models, held_out, strict=True)], [y for _, y in held_out]
    )
    expected = by_hand([model(x) for model in models], u=0.3).pieces()
    torch.testing.assert_close(predictor(x, u=0.3).pieces(), expected, atol=1e-5, rtol=0)  # lstsq rounds by alignment


def test_every_sample_is_scored_once_by_a_model_that_has_not_seen_its_group():
    folds = held_out_and_trained(cross_conformal(Memoriser, numbered(97), 3, groups=[f"p{k // 4}" for k in range(97)]))
    assert sorted(row for held_out, _ in folds for row in held_out) == list(range(97))
    for held_out, trained in folds:
        assert sorted(held_out + trained) == list(range(97))
        assert {row // 4 for row in held_out}.isdisjoint(row // 4 for row in trained)


@pytest.mark.slow
@pytest.mark.parametrize("cv", [None, "windows"])
def test_coverage_is_the_promised_one(cv):
    """Least squares nearly interpolates these rows, so any leak would show."""
    covered = []
    for seed in range(120):
        generator = torch.Generator().manual_seed(seed)
        x = torch.randn(240, 12, generator=generator)
        y = x[:, 0] + torch.randn(240, generator=generator)
        windows = [(np.delete(np.arange(40), range(k, k + 19)), np.arange(k, k + 19)) for k in (0, 6, 12)]
        with warnings.catch_warnings(action="ignore", category=ConformalWarning):  # such sets are long
            predictor = cross_conformal(
                least_squares, TensorDataset(x[:40], y[:40]), alpha=0.25, cv=cv and windows, seed=seed
            )
        covered.append(predictor(x[40:], generator=generator).contains(y[40:]).float().mean())
    mean, error = np.mean(covered), np.std(covered) / np.sqrt(120)
    assert 0.75 - 3 * error < mean < 0.76 + 3 * error


def test_the_seed_fixes_the_result_and_the_global_generators_are_left_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, first = states(), bounds(cross_conformal(train, rows(60), 2))
    assert states() == before
    torch.manual_seed(5)
    assert bounds(cross_conformal(train, rows(60), 2)) == first != bounds(cross_conformal(train, rows(60), 2, seed=1))


@pytest.mark.parametrize("conformal", [None, ConformalRegressor(0.2, nan_policy="omit", repeatable=True)], ids=repr)
def test_several_networks_per_fold_are_stored_and_pickled_with_their_audit(conformal):
    predictor = cross_conformal(train, rows(120), 3, 0.2, models_per_fold=3, repeatable=True, validation=rows(50, 1))
    x, y = rows(50, 1).tensors
    outputs = torch.stack([model(x)[:, 0] for model in predictor.models]).view(3, 3, 50)
    torch.testing.assert_close(torch.stack(predictor.predictions(x))[..., 0, 0], outputs.mean(dim=1))
    audit = predictor.audit
    assert (audit["validation"].rows, audit["validation"].passed, audit.usefulness.passed) == (50, True, True)
    assert audit["validation"].coverage == pytest.approx(predictor(x).contains(y).float().mean().item())
    loaded = ConformalEnsemble([new_model() for _ in range(9)], conformal)
    loaded.load_state_dict(predictor.state_dict())
    torch.save(predictor, file := io.BytesIO())
    for twin in (loaded, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        torch.testing.assert_close(twin(x).upper, predictor(x).upper)
        assert (twin.audit, twin.audit.usefulness) == (audit, audit.usefulness)
    assert predictor.calibrate(DataLoader(rows(40, 2), 20)).audit == {}


def test_dicts_of_labels_are_read_by_convention(capsys):
    class Classifier(nn.Module):
        def __init__(self, subset):
            super().__init__()
            self.net = fit(new_model(2), [(row["image"], row["label"]) for row in subset])

        def forward(self, image):
            return {"logits": self.net(image)}

    predictor = with_a_bar(Classifier, [{"image": x, "label": int(y > 0)} for x, y in rows(150)], 3)
    x, y = rows(500, 1).tensors
    assert isinstance(predictor.conformal, ConformalClassifier)
    assert 0.82 < predictor({"image": x})[range(500), (y > 0).long()].float().mean() < 0.97
    assert "3/3" in capsys.readouterr().err


def test_strata_weights_and_a_plain_view_reach_the_calibration():
    class Noisy(TensorDataset):
        def __getitem__(self, row):
            return self.tensors[0][row] + torch.randn(3), self.tensors[1][row]

    plain, x = rows(200), torch.randn(4, 3)
    with pytest.raises(GuaranteeWarning, match=r"augmentation.*scoring_dataset="):
        cross_conformal(train, Noisy(*plain.tensors), 2)
    functions = {"strata_fn": lambda b: (b[0][:, 0] > 0).long(), "weight_fn": lambda b: 1 + b[0][:, 1].abs()}
    predictor = cross_conformal(train, Noisy(*plain.tensors), 2, scoring_dataset=plain, **functions)
    by_hand = predictor.conformal(
        predictor.predictions(x), 0.5, strata=functions["strata_fn"]([x]), row_weights=functions["weight_fn"]([x])
    )
    assert torch.equal(predictor((x,), 0.5).upper, by_hand.upper)


DATA = rows(100)


def shared(how):
    base = new_model()

    def train(subset):
        if how == "a new head":
            return fit(nn.Sequential(*base[:3], nn.Linear(8, 1)), subset)
        return fit(base, subset) if how == "one model" else copy.deepcopy(fit(base, subset))

    return train


def seeded_on_all_rows(subset):
    len(subset), torch.manual_seed(0)
    return train(DATA)


def reshuffling(subset):
    subset.dataset.tensors = tuple(tensor.flip(0) for tensor in subset.dataset.tensors)
    return train(subset)


@pytest.mark.parametrize(
    ("build", "calls", "message"),
    [
        (lambda: shared("one model"), 2, r"fold 1 of 5 and fold 2 of 5 share the trainable weight '0\."),
        (lambda: shared("a new head"), 2, "share the trainable weight"),
        (lambda: shared("copied afterwards"), 2, "fold 2 of 5 has started from what fold 1 of 5 learned"),
        (lambda: seeded_on_all_rows, 2, "are identical"),
        (lambda: lambda subset: train(subset.dataset), 1, "has not looked at its samples"),
        (lambda: reshuffling, 1, "to keep its sample"),
        (lambda: lambda subset: train(subset).state_dict(), 1, r"(?s)got OrderedDict.*fold 1 of 5"),
        (lambda: lambda subset: fit(new_model(4), subset), 1, "Expected target of shape"),
        (lambda: lambda subset: fit(new_model(), subset, lr=1e30), 1, "to be finite"),
    ],
)
def test_a_mistake_is_rejected_at_the_first_fold_that_shows_it(build, calls, message):
    counting = Counting(build())
    with pytest.raises((ValueError, TypeError), match=message):
        cross_conformal(counting, rows(100))
    assert counting.calls == calls


@pytest.mark.parametrize("how", ["a frozen part", "reset", "copied first", "in two phases"])
def test_honest_ways_to_reuse_a_model_pass(how):
    base = new_model()
    base[0].requires_grad_(how != "a frozen part")
    untrained = copy.deepcopy(base.state_dict())

    def train(subset):
        if how == "a frozen part":
            return fit(nn.Sequential(*base[:3], nn.Linear(8, 1)), subset, 10)
        if how == "reset":
            base.load_state_dict(untrained)
            return copy.deepcopy(fit(base, subset))
        model = fit(copy.deepcopy(base), copy.deepcopy(subset))
        return model if how == "copied first" else fit(model, subset, lr=0.001)

    assert cross_conformal(train, rows(100), 3).audit.usefulness.passed


def test_a_leak_that_nothing_else_sees_fails_the_audit():
    class Nearest(nn.Module):
        def forward(self, x):
            return DATA.tensors[1][torch.cdist(x, DATA.tensors[0]).argmin(dim=1)]

    with pytest.warns(GuaranteeWarning, match=r"coverage as 0\.0\d+ on 60 validation samples"):
        predictor = cross_conformal(lambda subset: len(subset) and Nearest(), DATA, validation=rows(60, 1))
    assert not predictor.audit["validation"].passed


def never_stepping(subset):
    model, (x, y) = new_model(), subset[:]
    (model(x)[:, 0] - y).square().mean().backward()
    return model


def stepping_another(subset):
    model = never_stepping(subset)
    torch.optim.SGD(new_model().parameters(), 0.1).step()
    return model


def in_other_units(subset):
    x, y = subset[:]
    return fit(new_model(), TensorDataset(x, y + 50), epochs=20)


def always_seeded(subset):
    torch.manual_seed(0)
    return train(subset)


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (never_stepping, {}, "ended on its starting weights"),
        (stepping_another, {}, "ended on its starting weights"),
        (lambda subset: fit(new_model(), subset, lr=0), {}, "ended on its starting weights"),
        (in_other_units, {}, "other units"),
        (always_seeded, {"models_per_fold": 2}, "are the same"),
    ],
)
def test_useless_training_is_named_once_after_the_first_fold(train, options, message):
    with pytest.raises(ConformalWarning, match=message):
        cross_conformal(counting := Counting(train), rows(100), 3, **options)
    assert counting.calls == options.get("models_per_fold", 1)
    with pytest.warns(ConformalWarning, match=message) as caught:
        predictor = cross_conformal(train, rows(100), 3, **options)
    assert (len(caught), predictor.audit.usefulness.passed) == (1, bool(options))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train": new_model()}, "use ConformalEnsemble"),
        ({"dataset": DataLoader(DATA)}, "pass its dataset"),
        ({"dataset": (*DATA.tensors, DATA.tensors[0])}, "TensorDataset"),
        ({"dataset": Subset(DATA, [*range(100), 3])}, "repeats"),
        ({"n_folds": 20}, r"at least 9 .* cv=ShuffleSplit\(20, test_size=9\)"),
        ({"n_folds": 1}, "n_folds"),
        ({"alpha": 0.2, "conformal": ConformalRegressor()}, "alpha or conformal"),
        ({"conformal": ConformalRegressor(weights="tuned")}, "fixed weights"),
        ({"conformal": nn.Identity()}, "calibrate"),
        ({"groups": [0, 1]}, "100 samples"),
        ({"validation": Subset(DATA, range(30))}, "30 are in both"),
        ({"executor": 2}, "get_executor"),
        ({"dirpath": "file/folder"}, "dirpath="),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_rejected_before_any_training(arguments, message):
    Path("file").touch()
    counting = Counting(train)
    with pytest.raises((TypeError, ValueError), match=message):
        cross_conformal(**{"train": counting, "dataset": DATA} | arguments)
    assert counting.calls == 0


@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize(("change", "trained"), [("nothing", 2), ("data", 4), ("seed", 4), ("file", 3)])
def test_a_second_call_trains_only_the_rest(change, trained):
    def failing(subset):
        if len(list(Path("out").glob("fold-*.pt"))) == 2:
            raise MemoryError("no room")
        return train(subset)

    with pytest.raises(MemoryError, match=r"(?s)no room.*fold 3 of 4.*2 fold\(s\) are finished"):
        cross_conformal(failing, rows(80), 4, dirpath="out")
    if change == "file":
        Path("out/fold-1.pt").write_bytes(b"half a file")
    arguments = {"dataset": rows(80, int(change == "data")), "n_folds": 4, "seed": int(change == "seed")}
    resumed = cross_conformal(counting := Counting(train), **arguments, dirpath="out")
    assert counting.calls == trained
    assert bounds(resumed) == bounds(cross_conformal(train, **arguments))
