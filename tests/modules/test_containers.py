"""Every entry point, through the containers and dtypes that NumPy, pandas and torch users hold."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from torch import nn

import torch_p2e as p2e
from torch_p2e import (
    ConformalClassifier,
    ConformalEnsemble,
    ConformalRegressor,
    InputWarning,
    IntervalSet,
    scores,
)
from torch_p2e import metrics as M
from torch_p2e.baselines import CrossPValue, MajorityVote
from torch_p2e.callbacks import CrossConformal
from torch_p2e.online import AdaptiveConformal

from ..callbacks import project

ROW = torch.arange(40.0)
Y, PREDS, BITS = ROW % 13, ROW % 7, ROW % 2
LOGITS = torch.stack([ROW.sin(), ROW.cos(), 0 * ROW], dim=1)

FORMS = {
    **{kind: lambda t, kind=kind: t.numpy().astype(kind) for kind in (">f4", ">i8", "u2", "u4", "u8", "i1", "f2", "g")},
    **{
        f"series of {kind}": lambda t, kind=kind: pd.Series(t.long().numpy()).astype(kind)
        for kind in ("Int64", "Float32", "UInt8", "category", "object", "Sparse[int]")
    },
    "nullable frame": lambda t: pd.DataFrame(t.numpy()).convert_dtypes(),
    "index": lambda t: pd.Index(t.numpy()),
    "extension array": lambda t: pd.array(t.long().tolist()),
    "categories out of order": lambda t: pd.Categorical(t.long().tolist(), categories=range(20, -1, -1)),
    "nothing masked": lambda t: np.ma.masked_invalid(t.numpy()),
    "matrix": lambda t: t.numpy()[:, None].view(np.matrix),
    "read-only": lambda t: np.broadcast_to(t.numpy(), t.shape),
    "scipy": lambda t: scipy.sparse.csr_array(t.numpy()[:, None]),
    "decimals": lambda t: [Decimal(v) for v in t.tolist()],
    "tuple": lambda t: tuple(t.tolist()),
    "scalar tensors": lambda t: list(t.bfloat16().requires_grad_()),
    "numpy scalars": lambda t: list(t.numpy()),
    "uint16": lambda t: t.to(torch.uint16),
    "float8": lambda t: t.to(torch.float8_e4m3fn),
    "sparse": lambda t: t.to_sparse(),
    "parameter": lambda t: nn.Parameter(t),
}


def regressor(members=1, **rows):
    return ConformalRegressor(0.25).calibrate([PREDS] * members, Y, **rows)


def classifier():
    return ConformalClassifier(0.25).calibrate(LOGITS, BITS)


#: Each takes a function that puts one argument into a form.
ENTRY_POINTS = {
    "preds": lambda f: ConformalRegressor(0.25).calibrate(f(PREDS), Y)(f(PREDS)).upper,
    "members": lambda f: regressor(2)([PREDS, f(Y)], u=0.7).length,
    "target": lambda f: ConformalRegressor(0.25).calibrate(PREDS, f(Y))(PREDS).upper,
    "labels": lambda f: ConformalClassifier(0.25).calibrate(LOGITS, f(BITS))(LOGITS),
    "strata": lambda f: regressor(strata=f(BITS))(PREDS, strata=f(BITS)).upper,
    "u": lambda f: regressor(2)([PREDS, Y], u=f(BITS)).length,
    "contains": lambda f: regressor()(PREDS).contains(f(Y)),
    "p_values": lambda f: regressor().p_values(PREDS, f(Y)),
    "label p_values": lambda f: classifier().e_values(LOGITS, f(BITS)),
    "from_bounds": lambda f: IntervalSet.from_bounds(f(PREDS), f(Y)).length,
    "conformal_p_values": lambda f: p2e.conformal_p_values(f(Y), f(PREDS)),
    "calibrator": lambda f: p2e.P2ECalibrator(30, 0.1)(f(BITS)),
    "post_hoc_p_values": lambda f: p2e.post_hoc_p_values(f(Y)),
    "log_e_product": lambda f: p2e.log_e_product(f(Y), 0),
    "Coverage": lambda f: M.Coverage()(regressor()(PREDS), f(Y)),
    "label Coverage": lambda f: M.Coverage()(classifier()(LOGITS), f(BITS)),
    "IntervalScore": lambda f: M.IntervalScore()(regressor()(PREDS), f(Y)),
    "StratifiedCoverage": lambda f: M.StratifiedCoverage(2)(regressor()(PREDS), Y, f(BITS)),
    "a batch's target": lambda f: ConformalEnsemble(nn.Identity()).calibrate([(PREDS, f(Y))])(PREDS).upper,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    for name, call in ENTRY_POINTS.items():
        found, clean = (call(f).double().flatten() for f in (FORMS[form], lambda t: t))
        torch.testing.assert_close(found, clean, atol=1e-4, rtol=1e-5, msg=name)


GAPS = {
    "masked": np.ma.masked_equal(Y.long().numpy(), 5),
    "masked floats": np.ma.masked_equal(Y.numpy(), 5),
    "nullable": pd.Series(Y.long().numpy(), dtype="Int64").mask(Y.numpy() == 5),
    "objects": pd.Series([pd.NA if y == 5 else y for y in Y.tolist()], dtype=object),
    "none": [None if y == 5 else y for y in Y.tolist()],
    "category": pd.Series(Y.numpy()).mask(Y.numpy() == 5).astype("category"),
}


@pytest.mark.parametrize("form", GAPS)
def test_every_way_to_mark_a_missing_value_is_nan(form):
    with pytest.raises(ValueError, match=r"target .* 3 sample\(s\) .* first is sample 5"):
        ConformalRegressor().calibrate(PREDS, GAPS[form])
    assert regressor().p_values(PREDS, GAPS[form]).isnan().tolist() == (Y == 5).tolist()


NOT_NUMBERS = {
    "strings": (np.array(["cat", "dog"] * 20), "text, such as 'cat'.*fixed list"),
    "digits as strings": (pd.Series(["0", "1"] * 20), "text, such as '0'"),
    "named categories": (pd.Categorical(["b", "a"] * 20), "text, such as 'b'"),
    "dates": (np.arange(40).astype("datetime64[D]"), "datetime64"),
    "ragged": ([[1], [1, 2]] * 20, "list"),
    "dict": ({"y": Y}, "dict"),
    "iterator": (iter(()), "iterator"),
    "set": ({1, 2}, "set"),
    "sets": (IntervalSet.from_bounds(PREDS, Y), "lower, upper"),
    "complex": (np.ones(40, complex), "real"),
    "nested": (torch.nested.nested_tensor([Y, Y[:3]], layout=torch.jagged), "Pad it"),
}


@pytest.mark.parametrize("form", NOT_NUMBERS)
def test_what_is_not_numbers_is_rejected_by_name(form):
    value, message = NOT_NUMBERS[form]
    calls = {
        "preds": lambda: ConformalRegressor().calibrate(value, Y),
        "target": lambda: ConformalClassifier().calibrate(LOGITS, value),
        "strata": lambda: regressor(strata=value),
        "mask": lambda: regressor(mask=value),
        "y": lambda: regressor().p_values(PREDS, value),
        "u": lambda: regressor(2)([Y, Y], u=value),
        "weights": lambda: ConformalRegressor(weights=value),
    }
    for name, call in calls.items():
        with pytest.raises(TypeError, match=f"Expected {name} .*{message}"):
            call()


def test_a_frame_of_mixed_columns():
    frame = pd.DataFrame({"a": Y.long().numpy(), "b": BITS.bool().numpy(), "c": pd.array(PREDS.tolist())})
    found = ConformalRegressor().calibrate(torch.zeros(40, 3), frame)
    assert found.scores.tolist() == torch.stack([Y, BITS, PREDS], 1).sort(dim=0).values.tolist()


def test_hashes_serve_as_strata_and_large_whole_numbers_are_not_rounded():
    hashes = np.uint64(2**64 - 2) + BITS.numpy().astype(np.uint64)
    assert torch.equal(regressor(strata=hashes)(Y, strata=hashes).upper, regressor(strata=BITS)(Y, strata=BITS).upper)
    assert IntervalSet.from_bounds([2**40], [2**40 + 3]).length.item() == 3


def test_pandas_objects_in_different_orders():
    frame = pd.DataFrame({"a": Y.numpy(), "b": PREDS.numpy()})
    with pytest.warns(InputWarning, match=r"target have the same index .*reindex\(index"):
        ConformalRegressor().calibrate(frame["a"], frame["b"].sort_values())
    with pytest.warns(InputWarning, match="another member have the same columns"):
        ConformalRegressor().calibrate([frame, frame[["b", "a"]]], frame.to_numpy())
    ConformalRegressor().calibrate(frame["a"], frame["b"].set_axis(range(100, 140)))


@pytest.mark.parametrize("wrap", [np.array, lambda v: np.array(v)[()], lambda v: torch.tensor(v)])
def test_options_from_numpy_and_torch_are_stored_as_plain_ones(wrap):
    def modules(f):
        return [
            ConformalRegressor(f(0.25), weights="tuned", blend=f(True), tune_fraction=f(0.5), joint=f(True)),
            ConformalRegressor(weights=f([1, 3]), randomized=f(False), score=scores.NormalizedResidual(f(0.5))),
            ConformalClassifier(score=scores.RAPS(f(0.5), f(2), randomized=f(True)), class_conditional=f(True)),
            ConformalClassifier(score=scores.SAPS(f(0.5)), inputs=np.str_("logits"), merge=np.str_("mean")),
            MajorityVote(randomized=f(True)),
        ]

    for found, plain in zip(modules(wrap), modules(lambda v: v), strict=True):
        assert torch.equal(found.header, plain.header)
    assert M.Coverage(num_outputs=np.int64(2))(torch.ones(3, 2, 2, dtype=torch.bool), torch.ones(3, 2)).shape == (2,)
    assert M.StratifiedCoverage(size_bins=wrap([1, 3])).num_strata == M.StratifiedCoverage(wrap(3)).num_strata


@pytest.mark.parametrize("value", [np.array([0.1, 0.2]), pd.Series([0.1, 0.2]), "False", {}], ids=type)
def test_an_option_of_the_wrong_kind_is_named(value):
    takers = dict.fromkeys(["alpha", "calibrator", "merge", "blend", "tune_fraction", "randomized"], ConformalRegressor)
    takers |= dict.fromkeys(["joint", "inputs", "class_conditional"], ConformalClassifier)
    takers |= {"variant": CrossPValue, "eps": scores.NormalizedResidual, "k_reg": scores.RAPS, "weight": scores.SAPS}
    for name, taker in (takers | {"num_strata": M.StratifiedCoverage}).items():
        with pytest.raises((TypeError, ValueError), match=f"Expected {name}"):
            taker(**{name: value})


@pytest.mark.parametrize("generator", [np.random.default_rng(0), 7], ids=type)
def test_a_generator_that_is_not_torchs(generator):
    for call in (lambda: regressor(generator=generator), lambda: regressor(2)([Y, Y], generator=generator)):
        with pytest.raises(TypeError, match=r"torch\.Generator"):
            call()


def test_sets_are_indexed_by_arrays_as_by_tensors():
    sets = IntervalSet.from_bounds(torch.zeros(40, 2), torch.stack([Y, PREDS], 1))
    assert sets[np.int64(3)].shape == sets[torch.tensor(3)].shape == sets[3].shape == (1, 2)
    assert torch.equal(sets[pd.Series(Y.numpy()) > 5].upper, sets[Y > 5].upper)


@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
def test_an_ensemble_takes_arrays_as_inputs(form):
    model, x = nn.Linear(3, 1), form(LOGITS.double().numpy())
    found = ConformalEnsemble(model).calibrate([(x, Y)])(x)
    assert torch.equal(found.upper, ConformalEnsemble(model).calibrate([(LOGITS, Y)])(LOGITS).upper)


def test_groups_and_seeds_from_pandas():
    def upper(groups, seed):
        torch.manual_seed(0)
        callback = CrossConformal(np.int64(2), groups=groups, seed=seed)
        project.trainer(callback).fit(project.Net(), project.loader(60))
        return callback.predictor(torch.zeros(1, 3), u=0.9).upper

    names = pd.Series(list("abcdef") * 10)
    assert upper(names.astype("category").to_frame(), np.int64(1)) == upper(np.arange(60) % 6, 1)
    with pytest.raises(TypeError, match=r"groups .* missing"):
        upper(names.mask(names == "a"), 0)


class Frame:
    """Of a library that offers no more than names and values."""

    def __init__(self, columns):
        self.columns, self._values = list(columns), np.array(list(columns.values()), dtype=float).T

    def to_numpy(self):
        return self._values


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, pa.table, Frame], ids=["pandas", "polars", "arrow", "own"]
)
def test_data_frames_of_any_library(frame):
    preds, y = torch.randn(2, 30, 2, dtype=torch.float64), torch.randn(30, 2, dtype=torch.float64)
    y[3, 1] = torch.nan

    def framed(values, names="ab"):
        columns = ([None if np.isnan(value) else value for value in own] for own in values.T.tolist())
        return frame(dict(zip(names, columns, strict=True)))

    cp = ConformalRegressor(nan_policy="omit").calibrate(list(map(framed, preds)), framed(y))
    plain = ConformalRegressor(nan_policy="omit").calibrate(list(preds), y)
    assert torch.equal(cp(list(map(framed, preds)), u=0.5).upper, plain(list(preds), u=0.5).upper)
    ensemble = ConformalEnsemble(nn.Linear(2, 1)).calibrate([(framed(preds[0]), y[:, 0])])
    torch.testing.assert_close(ensemble(framed(preds[1])).upper, ensemble(preds[1].float()).upper)
    swapped = framed(y.flip(1), "ba")
    for use in (cp.p_values, AdaptiveConformal(cp).update, cp.calibrate):
        with pytest.warns(InputWarning, match="same columns labels in another order"):
            use(list(map(framed, preds)), swapped)


@pytest.mark.parametrize("series", [pd.Series, pl.Series, pa.array])
def test_a_list_of_series_is_a_list_of_members(series):
    preds, y = torch.randn(2, 30), torch.randn(30)
    cp = ConformalRegressor().calibrate([series(own.numpy()) for own in preds], series(y.numpy()))
    assert torch.equal(cp.scores, ConformalRegressor().calibrate(list(preds), y).scores)
