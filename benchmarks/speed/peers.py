"""Races against MAPIE and crepes."""

from collections.abc import Iterator

import crepes
import numpy as np
import torch
from mapie.classification import SplitConformalClassifier
from mapie.regression import CrossConformalRegressor, SplitConformalRegressor
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, conformal_p_values

from .measuring import Race, read, require


def linear_data(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 10), dtype=np.float32)
    return x, x.sum(axis=1) + rng.standard_normal(rows, dtype=np.float32)


def as_layer(model: LinearRegression) -> torch.nn.Linear:
    layer = torch.nn.Linear(10, 1)
    layer.load_state_dict({"weight": torch.tensor(model.coef_)[None], "bias": torch.tensor([model.intercept_])})
    return layer


def against_cv_plus(rows: int, test_rows: int) -> Race:
    (x, y), (test, truth), folds = linear_data(rows, 0), linear_data(test_rows, 1), KFold(10)
    mapie = CrossConformalRegressor(LinearRegression(), 0.9, method="plus", cv=folds).fit_conformalize(x, y)
    layers = [as_layer(LinearRegression().fit(x[train], y[train])) for train, _ in folds.split(x)]
    ours = ConformalEnsemble(layers).eval()
    ours.calibrate([[(torch.from_numpy(x[held]), y[held])] for _, held in folds.split(x)])
    inputs = torch.from_numpy(test)
    sets, (low, high) = ours(inputs), mapie.predict_interval(test)[1][..., 0].T
    coverage = sets.contains(truth).float().mean(), np.mean((low <= truth) & (truth <= high))
    note = "different methods; coverage {:.3f} and {:.3f}".format(*coverage)
    title = f"ECCP from inputs: K = 10, n = {rows:,}, {test_rows:,} samples"
    return Race(title, lambda: read(ours(inputs)), "MAPIE CV+", lambda: mapie.predict_interval(test), note)


def cross_conformal(shrink: int) -> Iterator[Race]:
    yield against_cv_plus(10_000 // shrink, 5000 // shrink)
    yield against_cv_plus(1000, 5000 // shrink)


def split_conformal(shrink: int) -> Iterator[Race]:
    rows = 1_000_000 // shrink
    (x, y), (test, _), model = linear_data(10_000, 0), linear_data(rows, 1), LinearRegression().fit(*linear_data(99, 2))
    cp, mu = ConformalRegressor(0.1).calibrate(model.predict(x), y), torch.from_numpy(model.predict(test))
    theirs = (
        SplitConformalRegressor(model, 0.9).conformalize(x, y.astype(float)).predict_interval(test[:1000])[1][..., 0]
    )
    others = crepes.ConformalRegressor().fit(y - model.predict(x)).predict_int(mu[:1000].numpy(), confidence=0.9)
    found = torch.stack(read(cp(mu[:1000]))[:2], dim=1).numpy()
    require(np.allclose(found, theirs, atol=1e-5) and np.allclose(found, others, atol=1e-5), "split intervals")
    q = float(cp(torch.zeros(1)).upper)
    yield Race(
        f"One member, {rows:,} samples",
        lambda: read(cp(mu)),
        "`(mu - q, mu + q)`",
        lambda: (mu - q, mu + q),
        "equal to MAPIE's and crepes'",
    )


def p_values(shrink: int) -> Iterator[Race]:
    scores, queries = torch.randn(10_000).abs(), torch.randn(200_000 // shrink).abs()
    peer, ordered, zero = (
        crepes.ConformalRegressor().fit(scores.numpy()),
        scores.sort().values,
        torch.zeros_like(queries),
    )
    cp = ConformalRegressor().calibrate(torch.zeros_like(scores), scores)

    def theirs() -> np.ndarray:
        return peer.predict_p(zero.numpy(), queries.numpy(), smoothing=False)

    def bare() -> torch.Tensor:
        return torch.searchsorted(ordered, queries)

    def ours() -> torch.Tensor:
        return conformal_p_values(scores, queries)

    require(np.allclose(ours(), theirs(), atol=1e-7) and torch.equal(ours(), cp.p_values(zero, queries)), "p-values")
    title = f"`conformal_p_values`: n = 10,000, {len(queries):,} queries"
    yield Race(title, ours, "crepes `predict_p`", theirs, "equal")
    yield Race(title, ours, "`searchsorted`", bare)
    yield Race("The same by `cp.p_values`", lambda: cp.p_values(zero, queries), "`searchsorted`", bare)


class Given(ClassifierMixin, BaseEstimator):
    """A classifier whose inputs are its probabilities, so that MAPIE is timed without a model."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Given":
        self.classes_, self.n_features_in_ = np.arange(x.shape[1]), x.shape[1]
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return x

    def predict(self, x: np.ndarray) -> np.ndarray:
        return x.argmax(axis=1)


def label_sets(shrink: int) -> Iterator[Race]:
    classes, rows = 1000, 50_000 // shrink
    labels = torch.arange(2000) % classes
    logits = torch.randn(5, 2000, classes) + 5 * torch.nn.functional.one_hot(labels)
    known, test = logits[0].softmax(-1), (2 * torch.randn(rows, classes)).softmax(-1)
    one = ConformalClassifier(0.1, inputs="probabilities").calibrate(known, labels)
    mapie = SplitConformalClassifier(Given().fit(known.numpy(), labels.numpy()), 0.9)
    mapie.conformalize(known.numpy(), labels.numpy())
    peer, few = crepes.ConformalClassifier().fit(1 - known[range(2000), labels].numpy()), test[: rows // 250].numpy()

    def by_crepes() -> np.ndarray:
        return peer.predict_set(1 - few, confidence=0.9, smoothing=False)

    require(np.array_equal(one(few), by_crepes()), "crepes' label sets")
    differing = np.mean(one(test).numpy() != mapie.predict_set(test.numpy())[1][..., 0])
    require(differing < 1e-3, "MAPIE's label sets")
    title = f"LAC sets: one member, {rows:,} samples, 1,000 classes"
    note = f"{differing:.4%} of entries differ" if differing else "equal"
    yield Race(title, lambda: one(test), "MAPIE", lambda: mapie.predict_set(test.numpy()), note)
    yield Race(title, lambda: one(test), "crepes (1 sample in 250, scaled)", by_crepes, "equal", rows / len(few))
    five, members = ConformalClassifier(0.1).calibrate(list(logits), labels), list(torch.randn(5, rows // 5, classes))
    title = f"LAC sets: K = 5, {rows // 5:,} samples, from logits"
    yield Race(title, lambda: five(members), "five softmaxes", lambda: [m.softmax(-1) for m in members])
