"""Arrays, frames, named classes and one-hot targets; and the verbs that all predictors share."""

import copy
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import (
    ConformalClassifier,
    ConformalDistribution,
    ConformalEnsemble,
    ConformalRegressor,
    InputWarning,
    cross_conformal,
    load_predictor,
)
from torch_p2e._data import sources
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector

from ..folds.project import least_squares, rows

X, Y = rows(200).tensors
NEW = rows(150, 1).tensors[0]
FORMS = {
    "tensors": lambda values: values,
    "arrays": lambda values: values.double().numpy(),
    "lists": lambda values: values.tolist(),
    "pandas": lambda values: pd.DataFrame(values, columns=list("abc")) if values.ndim > 1 else pd.Series(values),
    "polars": lambda values: (
        pl.DataFrame(values.numpy(), list("abc")) if values.ndim > 1 else pl.Series(values.numpy())
    ),
}


def bounds(sets):
    return torch.stack([sets.lower, sets.upper]).float().cpu()


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_container_gives_the_sets_of_a_loader(form, device):
    model = least_squares(rows(50, 2)).to(device)
    expected = ConformalEnsemble(model).calibrate(DataLoader(TensorDataset(X, Y), 50))(NEW.to(device))
    predictor = ConformalEnsemble(model).calibrate(form(X), form(Y))
    new = NEW if form is FORMS["lists"] else form(NEW)
    torch.testing.assert_close(bounds(predictor.predict(new)), bounds(expected), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["tensors", "arrays", "pandas", "polars"])
def test_a_pair_gives_the_folds_of_a_dataset(name):
    def by_loader(subset):
        return least_squares(TensorDataset(*next(iter(DataLoader(subset, len(subset))))))

    form, expected = FORMS[name], cross_conformal(least_squares, TensorDataset(X, Y), progress=False)(NEW, u=0.5)
    for train in (least_squares, by_loader):
        validation = tuple(map(form, rows(60, 3).tensors))
        predictor = cross_conformal(train, (form(X), form(Y)), validation=validation, progress=False)
        torch.testing.assert_close(bounds(predictor(form(NEW), u=0.5)), bounds(expected), atol=1e-4, rtol=0)
        assert predictor.audit["validation"].rows == 60
    with pytest.raises(ValueError, match="are in both"):
        cross_conformal(least_squares, (form(X), form(Y)), validation=(form(X[:50]), form(Y[:50])))


@pytest.mark.parametrize("name", ["pandas", "polars"])
def test_columns_are_matched_by_name_also_after_loading(name):
    model = nn.Linear(3, 1, bias=False)
    model.weight.data = torch.tensor([[1.0, 1.2, 0.8]])
    frame = FORMS[name]
    (predictor := ConformalEnsemble(model).calibrate(frame(X), Y)).save("predictor.pt")
    loaded = load_predictor("predictor.pt", model)
    assert loaded.audit.checks["loading"].status == "passed"
    for own in (predictor, loaded):
        for call in (own, own.predict):
            torch.testing.assert_close(bounds(call(frame(NEW)[["c", "a", "b"]])), bounds(predictor(NEW)))
            with pytest.raises(ValueError, match="lacks b"):
                call(frame(NEW)[["a", "c"]])
        assert own.evaluate(frame(X)[["c", "a", "b"]], Y).coverage == predictor.evaluate(X, Y).coverage


def test_slips_with_tables_raise_clear_errors():
    frame, predictor = FORMS["pandas"](X), ConformalEnsemble(least_squares(rows(50, 2)))
    with pytest.raises(ValueError, match="same number of samples, but got 200 and 199"):
        predictor.calibrate(X, Y[1:])
    with pytest.raises(TypeError, match="network needs numbers"):
        predictor.calibrate(frame.assign(a="text"), Y)
    with pytest.raises(InputWarning, match="another order"):
        predictor.calibrate(frame, pd.Series(Y)[::-1])
    with pytest.raises(TypeError, match=r"frame\.drop"):
        cross_conformal(least_squares, frame)


LABELS = torch.arange(300) % 3
LOGITS = 2.5 * torch.eye(3)[LABELS] + torch.randn(300, 3, generator=torch.Generator().manual_seed(0))
SETS = ConformalClassifier().calibrate(LOGITS, LABELS)(LOGITS)


@pytest.mark.parametrize("how", ["sorted", "categorical", "given", "in a loader", "numbers"])
def test_named_classes_come_back_by_name(how):
    names = {"sorted": ["a", "b", "c"], "numbers": [7, -1, 3]}.get(how, ["z", "x", "y"])
    y = np.array(names)[LABELS]
    data = (LOGITS, pd.Series(pd.Categorical(y, names)) if how == "categorical" else y)
    if how == "in a loader":
        data = (DataLoader(list(zip(LOGITS, y.tolist(), strict=True)), 50),)
    given = None if how in ("sorted", "categorical") else names
    ConformalEnsemble(nn.Identity(), classes=given).calibrate(*data).save("predictor.pt")
    predictor = load_predictor("predictor.pt", nn.Identity)
    sets = predictor.predict(LOGITS)
    assert (predictor.classes, list(sets.to_frame()), torch.equal(sets, SETS)) == (names, names, True)
    assert list(predictor.evaluate(*data).by_class) == names
    assert (
        repr(sets).splitlines()[1]
        == "  {" + ", ".join(str(n) for n, kept in zip(names, SETS[0], strict=True) if kept) + "}"
    )


def test_labels_that_do_not_match_the_outputs_raise_an_error():
    with pytest.raises(ValueError, match=r"each of the 2 classes .* has 3"):
        ConformalEnsemble(nn.Identity()).calibrate(LOGITS, ["a", "b"] * 150)
    with pytest.raises(ValueError, match="got the label 'd'"):
        ConformalEnsemble(nn.Identity(), classes=list("abc")).calibrate(LOGITS, ["a", "d"] * 150)


class Trained(nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.scale, self.loss = nn.Parameter(torch.ones(())), loss

    def forward(self, x):
        return self.scale * x

    def training_step(self, batch):
        return self.loss(self(batch[0]), batch[1])


@pytest.mark.parametrize("conformal", [None, ConformalClassifier()])
@pytest.mark.parametrize("model", [nn.Identity(), Trained(F.cross_entropy)])
def test_one_hot_targets_are_classes(model, conformal):
    one_hot = torch.eye(3)[LABELS]
    predictor = ConformalEnsemble(model, conformal).calibrate(LOGITS, one_hot)
    assert torch.equal(predictor(LOGITS), SETS)
    assert predictor.evaluate(LOGITS, one_hot).coverage == pytest.approx(SETS[range(300), LABELS].float().mean().item())
    one_hot[-1] = 1
    with pytest.raises(ValueError, match="multilabel=True"):
        predictor.calibrate(LOGITS, one_hot)


def test_but_not_under_a_loss_for_several_labels():
    predictor = ConformalEnsemble(Trained(F.binary_cross_entropy_with_logits)).calibrate(LOGITS, torch.eye(3)[LABELS])
    assert predictor(LOGITS).shape == (300, 3, 2)


@pytest.mark.parametrize("build", [ConformalRegressor, ConformalDistribution, lambda: ConformalSelector(above=0)])
def test_predict_gives_what_one_call_does(build, device):
    models = [least_squares(rows(20, seed)).to(device) for seed in (2, 3)]
    predictor = ConformalEnsemble(models, build()).calibrate(X, Y)
    u = 0.5 if predictor.conformal.selects else 1 - torch.rand(150)
    whole = predictor(NEW.to(device), u)
    for data in (NEW, TensorDataset(NEW), DataLoader(TensorDataset(NEW, NEW[:, 0]), 40), (NEW, NEW[:, 0])):
        found = predictor.predict(data, u, batch_size=32)
        if isinstance(whole, torch.Tensor):
            assert found.to_frame()["selected"].tolist() == whole.tolist()
        else:
            pd.testing.assert_frame_equal(found.to_frame(), whole.to_frame(), atol=1e-5)
            assert {"lower", "upper"} <= set(found.to_frame())
        assert len(repr(found).splitlines()) < 10


def test_sets_of_sequences_are_padded_and_frames_have_a_row_per_output():
    batches = [(torch.randn(40, steps, 3), torch.randint(3, (40, steps))) for steps in (2, 4)]
    predictor = ConformalEnsemble(nn.Identity(), ConformalClassifier(pool_outputs=True, class_dim=-1))
    sets = predictor.calibrate(batches).predict(batches)
    assert torch.equal(sets[:40, :2], predictor(batches[0][0]))
    assert (sets.shape, sets[:40, 2:].any(), sets.to_frame().index[5]) == ((80, 4, 3), False, (1, 1))
    torch.save(sets, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=True), copy.deepcopy(sets))


def test_a_frame_of_sets_leads_to_to_frame():
    with pytest.raises(TypeError, match=r"to_frame\(\)"):
        pd.DataFrame(ConformalRegressor().calibrate(Y, 2 * Y)(Y))


@pytest.mark.parametrize("build", [ConformalRegressor, lambda alpha: ConformalSelector(alpha, above=0)])
def test_with_alpha_gives_what_a_new_calibration_does(build):
    model = least_squares(rows(50, 2))
    first = ConformalEnsemble(model, build(0.1)).calibrate(X, Y, validation=rows(50, 3))
    before, other = first.predict(NEW, 0.5).to_frame(), first.with_alpha(0.3)
    anew = ConformalEnsemble(model, build(0.3)).calibrate(X, Y)
    assert other.predict(NEW, 0.5).to_frame().equals(anew.predict(NEW, 0.5).to_frame())
    assert first.predict(NEW, 0.5).to_frame().equals(before)
    assert (first.alpha, other.alpha, other.models[0] is model) == (0.1, 0.3, True)
    assert [own.audit.checks["validation"].status for own in (first, other)] == ["passed", "skipped"]


def test_alpha_and_repeatable_are_arguments_of_an_ensemble():
    models = [least_squares(rows(20, seed)) for seed in (2, 3)]
    predictor = copy.deepcopy(ConformalEnsemble(models, alpha=0.2, repeatable=True)).calibrate(X, Y)
    assert (predictor.alpha, torch.equal(bounds(predictor(NEW)), bounds(predictor(NEW)))) == (0.2, True)
    assert predictor.with_alpha(0.3).calibrate(X, Y).alpha == 0.3
    with pytest.raises(ValueError, match="alpha or conformal"):
        ConformalEnsemble(models, ConformalRegressor(0.1), alpha=0.2)
    with pytest.raises(ValueError, match="Calibrate a new one with alpha"):
        ConformalEnsemble(models, RiskControl()).calibrate(X, Y > 0).with_alpha(0.2)


@pytest.mark.parametrize("is_long", [True, False])
def test_only_long_work_shows_a_bar(is_long, monkeypatch, capsys):
    monkeypatch.setattr(sources, "PROGRESS_DELAY", 0 if is_long else 1e9)
    predictor = ConformalEnsemble(least_squares(rows(50, 2)))
    predictor.calibrate(X, Y, progress=False).predict(X, progress=False)
    assert capsys.readouterr().err == ""
    predictor.calibrate(X, Y).predict(X)
    shown = capsys.readouterr().err
    assert ("calibrating" in shown, "predicting" in shown, "/4" in shown) == (is_long,) * 3
