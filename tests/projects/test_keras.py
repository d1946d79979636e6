"""Keras 3 on its torch backend."""

import os

import numpy as np
import pytest
import torch

from torch_p2e import cross_conformal, load_predictor

os.environ["KERAS_BACKEND"] = "torch"
keras = pytest.importorskip("keras")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("classes", [0, 3])
def test_folds_are_evaluated_saved_and_loaded(classes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 4))
    y = x.sum(axis=1) + 0.3 * rng.normal(size=900)
    y = np.eye(3)[np.digitize(y, [-1, 1])] if classes else y

    def build():
        layers = [keras.layers.Dropout(0.01), *(keras.layers.Dense(8) for _ in range(2))]
        last = keras.layers.Dense(classes or 1, activation="softmax" if classes else None)
        return keras.Sequential([keras.Input((4,)), *layers, last])

    def train(rows):
        model = build()
        model.compile(keras.optimizers.Adam(0.02), "categorical_crossentropy" if classes else "mse")
        model.fit(*rows[:], epochs=8, verbose=0)
        return model

    predictor = cross_conformal(train, (x[:400], y[:400]), 3, progress=False)
    report = predictor.evaluate(x[400:], y[400:])
    assert 0.85 < report.coverage < 0.96
    assert report.size < 0.6 * report.size_ignoring_inputs
    predictor.save("predictor.pt")
    loaded = load_predictor("predictor.pt", build)
    assert loaded.audit.checks["loading"].status == "passed"
    torch.testing.assert_close(loaded.predictions(x), predictor.predictions(x))
