"""Estimators of scikit-learn and skorch, and any object with `predict`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from skorch import NeuralNetClassifier, NeuralNetRegressor
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, InputWarning, cross_conformal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(900, 3))
Y = X.sum(axis=1) + 0.3 * RNG.normal(size=900)
LABELS = np.digitize(Y, [-0.7, 0.7])
CV = KFold(3, shuffle=True, random_state=0)


@pytest.mark.parametrize("how", ["estimator", "two arguments", "function", "dataset", "executor"])
def test_folds_of_an_estimator_are_those_fitted_by_hand(how):
    x, y, estimator = X[:300], Y[:300], Ridge()
    models = [Ridge().fit(x[train], y[train]) for train, _ in CV.split(x)]
    held_out = [rows for _, rows in CV.split(x)]
    preds = [model.predict(x[rows]) for model, rows in zip(models, held_out, strict=True)]
    expected = ConformalRegressor().calibrate(preds, [y[rows] for rows in held_out])(
        [m.predict(X) for m in models], 0.5
    )
    arguments = {
        "two arguments": (estimator, x, y),
        "function": (lambda rows: Ridge().fit(x[rows.indices], y[rows.indices]), (x, y)),
        "dataset": (estimator, TensorDataset(torch.tensor(x), torch.tensor(y))),
    }.get(how, (estimator, (x, y)))
    with ThreadPoolExecutor(1) as pool:
        predictor = cross_conformal(*arguments, cv=CV, executor=pool if how == "executor" else None, progress=False)
    torch.testing.assert_close(predictor.predict(X, 0.5).upper, expected.upper)
    assert not hasattr(estimator, "coef_")


def test_a_pipeline_over_a_frame_with_text_columns():
    names = np.array(["low", "middle", "high"])
    noisy = np.where(RNG.random(900) < 0.6, LABELS, RNG.integers(3, size=900))
    frame = pd.DataFrame({"note": [f"it seems {name}" for name in names[noisy]], "kind": names[noisy], "x": X[:, 0]})
    columns = make_column_transformer((TfidfVectorizer(), "note"), (OneHotEncoder(), ["kind"]), remainder="passthrough")
    y = pd.Series(names[LABELS])
    pipeline = make_pipeline(columns, LogisticRegression())
    predictor = cross_conformal(pipeline, (frame[:400], y[:400]), 3, validation=(frame[400:], y[400:]), progress=False)
    predictor = pickle.loads(pickle.dumps(predictor))
    sets = predictor.predict(frame[400:][["x", "kind", "note"]].assign(y=y)).to_frame()
    assert list(sets) == ["high", "low", "middle"]
    assert 0.85 < np.mean([sets[label][row] for row, label in enumerate(y[400:])]) < 0.95
    report = predictor.evaluate(frame[400:], y[400:])
    assert report.size < report.size_ignoring_inputs - 0.5
    assert predictor.audit["validation"].passed


def test_a_list_of_texts():
    texts = [f"{'good' if value > 0 else 'bad'} word{row % 7}" for row, value in enumerate(X[:, 0])]
    pipeline = make_pipeline(TfidfVectorizer(), LogisticRegression())
    predictor = cross_conformal(pipeline, (texts[:400], Y[:400] > 0), 2, progress=False)
    assert 0.84 < predictor.evaluate(texts[400:], Y[400:] > 0).coverage < 0.96
    assert predictor(["good word1"]).shape == predictor.predict(["good word1"]).shape == (1, 2)


@pytest.mark.parametrize("names", [[0, 1, 2, 3], [5, -1, 2, 0], ["b", "c", "d", "a"]])
@pytest.mark.parametrize("how", ["clone", "on what train gets", "no probabilities"])
def test_a_class_that_a_fold_has_not_seen_keeps_the_others_in_their_places(names, how):
    y = np.array(names)[LABELS]
    y[0] = names[3]
    trains = {"clone": LogisticRegression(), "no probabilities": RidgeClassifier()}
    train = trains.get(how, lambda rows: LogisticRegression().fit(*rows[:]))
    predictor = cross_conformal(train, (X[:450], y[:450]), 3, progress=False)
    assert predictor.classes == sorted(names)
    report = predictor.evaluate(X[450:], y[450:])
    assert 0.85 < report.coverage < 0.96
    assert report.size < 1.8


def test_fitted_estimators_in_an_ensemble_beside_a_network():
    fitted = LogisticRegression().fit(X[:300], LABELS[:300] + 1)
    expected = ConformalClassifier(inputs="probabilities").calibrate(fitted.predict_proba(X[300:]), LABELS[300:])
    predictor = ConformalEnsemble(fitted).calibrate(X[300:], LABELS[300:] + 1)
    assert torch.equal(predictor.predict(X), expected(fitted.predict_proba(X)))
    assert predictor.classes == [1, 2, 3]

    class Sums:
        def predict(self, x):
            return x.sum(axis=1)

    network = nn.Sequential(nn.Linear(3, 1, bias=False), nn.Flatten(0))
    nn.init.ones_(network[0].weight)
    mixed = ConformalEnsemble([Sums(), network]).calibrate(X[:400], Y[:400])
    assert 0.85 < mixed.evaluate(X[400:], Y[400:]).coverage < 0.95


@pytest.mark.parametrize("classifies", [True, False])
def test_skorch(classifies):
    options = {"max_epochs": 10, "lr": 0.1, "train_split": None, "verbose": 0, "batch_size": 64}
    x, y = X.astype(np.float32), LABELS if classifies else Y.astype(np.float32)[:, None]
    net = NeuralNetRegressor(nn.Linear(3, 1), **options)
    if classifies:
        net = NeuralNetClassifier(nn.Linear(3, 3), criterion=nn.CrossEntropyLoss, **options)
    report = cross_conformal(net, (x[:450], y[:450]), 3, progress=False).evaluate(x[450:], y[450:])
    assert 0.85 < report.coverage < 0.96
    assert report.size < 0.6 * report.size_ignoring_inputs
    assert bool(report.by_class) == classifies


def test_slips_with_estimators_are_named():
    shared, fitted = Ridge(), LogisticRegression().fit(X, LABELS)
    with pytest.raises(ValueError, match="its own copy"):
        cross_conformal(lambda rows: shared.fit(*rows[:]), (X[:60], Y[:60]), 2, progress=False)
    with pytest.raises(ValueError, match="keeps its fit"):
        cross_conformal(FrozenEstimator(fitted), (X, LABELS))
    with pytest.raises(TypeError, match=r"Pass Ridge\(\)"):
        cross_conformal(Ridge, (X, Y))
    with pytest.raises(InputWarning, match="predict_proba"):
        ConformalEnsemble(nn.Identity(), predict_fn=lambda _, batch: fitted.predict(batch[0])).calibrate(X, LABELS)


def test_a_pair_may_hold_plain_lists():
    x = torch.randn(100, 3).double().numpy()
    y = x.sum(axis=1) + torch.randn(100).numpy()
    pairs = [(x, y), (x, y.tolist()), (x.tolist(), y.tolist())]
    scores = [cross_conformal(Ridge(), pair, progress=False).conformal.scores.tolist() for pair in pairs]
    assert scores[0] == scores[1] == scores[2]
