"""`cv=`, in the function and in the callback."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn import model_selection as sk
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from torch_p2e import ConformalRegressor, cross_conformal
from torch_p2e._folds.given_splits import require_split_independent_of_targets
from torch_p2e.baselines import CrossPValue
from torch_p2e.callbacks import CrossConformal, load_predictor

from ..callbacks import project as lightning
from .project import Memoriser, fit, held_out_and_trained, new_model, numbered, rows

BOTH = pytest.mark.parametrize("way", ["function", "callback"])
GROUPS = np.arange(60) // 3


def folds_of(way, count=60, **options):
    if way == "function":
        return held_out_and_trained(cross_conformal(Memoriser, numbered(count), progress=False, **options))
    callback = CrossConformal(**options)
    lightning.trainer(callback, max_epochs=1).fit(lightning.Memoriser(), DataLoader(lightning.numbered(count), 30))
    return list(zip(lightning.scored_rows(callback), map(sorted, lightning.trained_rows(callback)), strict=True))


SPLITTERS = {
    "k-fold": (sk.KFold(3, shuffle=True, random_state=0), None),
    "overlapping": (sk.ShuffleSplit(4, test_size=25, random_state=0), None),
    "leaving rows out": (sk.ShuffleSplit(2, test_size=12, train_size=20, random_state=0), None),
    "repeated": (sk.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0), None),
    "one": (sk.ShuffleSplit(1, test_size=20, random_state=0), None),
    "groups": (sk.GroupKFold(3), GROUPS),
}


@BOTH
@pytest.mark.parametrize("name", SPLITTERS)
def test_the_folds_are_the_splitters(way, name):
    splitter, groups = SPLITTERS[name]
    expected = [(sorted(held_out), sorted(train)) for train, held_out in splitter.split(np.zeros(60), groups=groups)]
    assert folds_of(way, cv=splitter, groups=groups) == expected


@BOTH
@pytest.mark.parametrize("form", [list, torch.tensor, lambda rows: np.isin(np.arange(60), rows)])
def test_pairs_of_any_kind_that_can_be_read_once(way, form):
    pairs = [(list(train), list(held_out)) for train, held_out in SPLITTERS["overlapping"][0].split(np.zeros(60))]
    found = folds_of(way, cv=((form(train), form(held_out)) for train, held_out in pairs))
    assert found == [(sorted(held_out), sorted(train)) for train, held_out in pairs]


@BOTH
def test_a_splitter_with_no_seed_follows_ours(way):
    first, again, other = (folds_of(way, cv=sk.ShuffleSplit(2, test_size=20), seed=seed) for seed in (0, 0, 1))
    assert first == again != other


@BOTH
@pytest.mark.parametrize("groups", [None, np.arange(30) // 2])
def test_folds_that_are_too_small_name_a_cv_that_works(way, groups):
    with pytest.raises(ValueError, match="at least 9 calibration samples") as refusal:
        folds_of(way, 30, groups=groups)
    cv = eval(re.search(r"cv=(\w+\(.*?\))", str(refusal.value))[1], vars(sk))
    assert [len(held_out) for held_out, _ in folds_of(way, 30, groups=groups, cv=cv)] == [
        9 if groups is None else 10
    ] * 5


HALVES = [(range(30), range(30, 60)), (range(30, 60), range(30))]


@BOTH
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": sk.StratifiedKFold(3)}, r"does not look at the targets, but StratifiedKFold.*exchangeable"),
        ({"cv": sk.StratifiedShuffleSplit(3)}, "does not look at the targets"),
        ({"cv": sk.StratifiedGroupKFold(3), "groups": GROUPS}, "does not look at the targets"),
        ({"cv": SimpleNamespace(split=lambda x, y, groups: [(np.argsort(y[:])[:30], range(30, 60))])}, "look at the"),
        ({"cv": HALVES}, "differ by far more than in a random split"),
        ({"cv": sk.GroupKFold(3)}, "'groups' parameter should not be None"),
        ({"cv": sk.KFold(3, shuffle=True), "groups": GROUPS}, "each group on one side"),
        ({"cv": [(range(40), range(39, 60))]}, "1 are in both"),
        ({"cv": [(range(40), [50] * 12)]}, "each sample out once"),
        ({"cv": [(range(40), range(40, 61))]}, "from 0 to 59"),
        ({"cv": [(range(40), [])]}, "to hold indices"),
        ({"cv": 3}, "pass n_folds="),
        ({"cv": sk.KFold(3), "n_folds": 4}, "n_folds or cv"),
        ({"cv": sk.ShuffleSplit(3, test_size=20), "conformal": ConformalRegressor(merge="exchangeable")}, "separate"),
        ({"cv": sk.ShuffleSplit(3, test_size=20), "conformal": CrossPValue()}, "use the mean rule"),
    ],
)
def test_a_split_that_would_lose_the_guarantee_is_rejected(way, options, message):
    if options["cv"] is HALVES:  # the targets are in order
        options = {"cv": [(range(60, 120), range(60)), (range(60), range(60, 120))], "count": 120}
    with pytest.raises((TypeError, ValueError), match=message):
        folds_of(way, **options)


def test_pairs_that_were_stratified_beforehand_are_rejected():
    x, labels = rows(200).tensors[0], torch.randperm(200) % 10
    pairs = list(sk.StratifiedKFold(5, shuffle=True).split(x, labels))
    with pytest.raises(ValueError, match="its folds are stratified"):
        cross_conformal(
            lambda subset: fit(new_model(10), subset, 1), TensorDataset(x, labels), cv=pairs, progress=False
        )


@pytest.mark.parametrize(
    ("rows", "classes", "folds"), [(40, 2, 2), (100, 2, 5), (200, 100, 2), (300, 10, 5), (60, 0, 3)]
)
def test_random_pairs_are_not(rows, classes, folds):
    for _ in range(60):
        y = torch.randint(classes, (rows,)) if classes else torch.randn(rows)
        assert require_split_independent_of_targets(y.chunk(folds), are_labels=classes > 0) is None


def test_pairs_index_the_dataset_and_a_sampler_limits_them():
    loader = DataLoader(lightning.numbered(90), 30, sampler=SubsetRandomSampler(range(30, 90)))
    callback = CrossConformal(cv=[(range(30, 90, 2), range(31, 90, 2))])
    lightning.trainer(callback).fit(lightning.Memoriser(), loader)
    assert lightning.scored_rows(callback) == [list(range(31, 90, 2))]
    with pytest.raises(ValueError, match="indices of training samples"):
        lightning.trainer(CrossConformal(cv=HALVES)).fit(lightning.Memoriser(), loader)


def test_windows_train_together_and_come_back_from_a_checkpoint():
    class Plain(lightning.Net):
        on_train_start = lightning.L.LightningModule.on_train_start

    def fitted(batched):
        torch.manual_seed(0)
        cv = [(np.delete(np.arange(80), range(k, k + size)), range(k, k + size)) for k, size in ((0, 20), (9, 35))]
        callback = CrossConformal(cv=cv, models_per_fold=2, batched=batched, dirpath=str(batched))
        lightning.trainer(callback).fit(Plain(), lightning.loader(80), lightning.loader(40, 1))
        return callback, cv

    (together, cv), (alone, _) = fitted(True), fitted(False)
    torch.testing.assert_close(
        lightning.bounds(together.predictor), lightning.bounds(alone.predictor), atol=1e-3, rtol=0
    )
    assert lightning.bounds(load_predictor(alone.checkpoint_path, Plain)) == lightning.bounds(alone.predictor)
    run = lightning.trainer(loaded := CrossConformal(cv=cv, models_per_fold=2))
    run.test(Plain(), lightning.loader(40, 2), ckpt_path=alone.checkpoint_path, verbose=False)
    assert lightning.bounds(loaded.predictor) == lightning.bounds(alone.predictor)
