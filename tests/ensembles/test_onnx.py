"""Exported files, run in onnxruntime."""

import os
from collections import UserDict

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, cross_conformal, export_onnx
from torch_p2e.baselines import CrossPValue
from torch_p2e.callbacks import CrossConformal
from torch_p2e.scores import APS, RAPS, LogResidual, QuantileResidual

from ..backbones import BACKBONE_BYTES
from ..callbacks import project
from ..processes import run_python
from ..tracing import traces
from .test_common_weights import train

pytestmark = traces
NAMES = ("lower", "upper", "length", "is_empty", "prediction")

#: name -> the module, the number of members, a member's shape per row, the target's, and whether there are strata
CASES = {
    "split": (lambda: ConformalRegressor(score=LogResidual(1), support=(0, 3)), 1, (), (), False),
    "eccp": (lambda: ConformalRegressor(0.3), 3, (2,), (2,), True),
    "exchangeable": (
        lambda: ConformalRegressor(0.3, score=QuantileResidual(), merge="exchangeable"),
        2,
        (2,),
        (),
        False,
    ),
    "repeatable": (lambda: ConformalRegressor(0.3, weights="tuned", blend=True, repeatable=True), 2, (), (), False),
    "lac": (lambda: ConformalClassifier(0.4, allow_empty=False, weights="tuned", blend=True), 2, (4,), (), False),
    "raps": (lambda: ConformalClassifier(0.4, score=RAPS(), class_conditional=True), 2, (4,), (), False),
    "many steps": (lambda: CrossPValue(0.4, "u-mod", score=APS(randomized=True), repeatable=True), 2, (4,), (), False),
}


def run(path, **inputs):
    session = onnxruntime.InferenceSession(path)
    return [torch.from_numpy(part) for part in session.run(None, {k: np.asarray(v) for k, v in inputs.items()})]


def assert_same(found, sets):
    expected = [sets] if isinstance(sets, torch.Tensor) else [getattr(sets, name) for name in NAMES]
    torch.testing.assert_close(found, expected, equal_nan=True, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:.*randomized=True")
def test_modules(name):
    """Predictions are quarters, so that ends touch and classes tie."""
    build, members, shape, target, stratified = CASES[name]

    def batch(rows):
        preds = [torch.randint(13, (rows, *shape)) / 4 for _ in range(members)]
        return preds, {"strata": torch.randint(2, (rows,))} if stratified else {}

    preds, strata = batch(200)
    cp = build().calibrate(preds, torch.randint(4, (200, *target)), **strata)
    export_onnx(cp, preds, "cp.onnx", **strata)
    takes_u = "u" in [value.name for value in onnxruntime.InferenceSession("cp.onnx").get_inputs()]
    assert takes_u == (name in ("eccp", "exchangeable", "lac", "raps"))
    for rows in (1, 300):
        preds, options = batch(rows)
        options |= {"u": 1 - torch.rand(rows)} if takes_u else {}
        for member in preds:
            member[7:8], member[8:9] = torch.nan, torch.inf
        named = {"x": preds[0]} if members == 1 else {f"x_{k}": member for k, member in enumerate(preds)}
        assert_same(run("cp.onnx", **named, **options), cp(preds, **options))


def test_a_callbacks_predictor_runs_without_torch():
    class Scaling(project.Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] / 2, batch[1]]

    callback = CrossConformal(3)
    project.trainer(callback).fit(Scaling(), project.loader(150))
    export_onnx(callback.predictor, np.ones((2, 3)), "served.onnx")
    script = """
import sys, numpy, onnxruntime
inputs = {"x": numpy.eye(3, dtype="float32"), "u": numpy.float32([0.1, 0.5, 0.9])}
print(*onnxruntime.InferenceSession("served.onnx").run(["upper"], inputs)[0], "torch" in sys.modules)
"""
    *upper, needs_torch = run_python("-c", script).splitlines()[-1].split()
    assert needs_torch == "False"
    expected = callback.predictor(torch.eye(3), u=[0.1, 0.5, 0.9]).upper
    assert list(map(float, upper)) == pytest.approx(expected.tolist(), abs=1e-4)


def test_pooled_pixels_of_any_size():
    batches = [(torch.randn(30, 2, 5, 6), torch.randint(3, (30, 5, 6)))]
    models = [nn.Sequential(nn.Conv2d(2, 3, 1), nn.Dropout()) for _ in range(2)]
    ensemble = ConformalEnsemble(models, ConformalClassifier(0.3, class_dim=1, pool_outputs=True)).calibrate(batches)
    export_onnx(ensemble, batches[0][0], "pixels.onnx")
    x, u = torch.randn(3, 2, 9, 4), torch.rand(3)
    assert_same(run("pixels.onnx", x=x, u=u), ensemble(x, u))
    assert all(model.training for model in models)


def test_texts_of_any_length_from_a_mapping():
    class Bag(nn.Module):
        def __init__(self):
            super().__init__()
            self.words = nn.Embedding(20, 3)

        def forward(self, tokens):
            return (self.words(tokens["ids"]) * tokens["mask"][..., None]).mean(dim=1)

    def texts(rows, length):
        return UserDict(ids=torch.randint(20, (rows, length)), mask=torch.randint(2, (rows, length)))

    ensemble = ConformalEnsemble(Bag(), ConformalClassifier(0.3)).calibrate([(texts(60, 6), torch.randint(3, (60,)))])
    export_onnx(ensemble, texts(4, 6), "texts.onnx")
    longer = texts(7, 11)
    assert_same(run("texts.onnx", x_ids=longer["ids"], x_mask=longer["mask"]), ensemble(longer))


def test_a_common_backbone_is_in_the_file_once():
    predictor, x = cross_conformal(train, project.rows(120), 3, repeatable=True, progress=False), torch.randn(5, 3)
    export_onnx(predictor, x, "heads.onnx")
    assert sum(map(os.path.getsize, os.listdir())) < 2.5 * BACKBONE_BYTES
    assert_same(run("heads.onnx", x=x), predictor(x))


@pytest.mark.parametrize("dynamo", [True, False])
@pytest.mark.filterwarnings("ignore")
def test_torchs_own_exporters(dynamo):
    class Served(nn.Module):
        def __init__(self):
            super().__init__()
            self.ensemble = ConformalEnsemble([nn.Linear(3, 1), nn.Linear(3, 1)]).calibrate(project.loader(200))

        def forward(self, x, u):
            sets = self.ensemble(x, u)
            return sets.lower, sets.upper, sets.length, sets.contains(x[:, 0])

    served, (example, other) = Served().eval(), [(torch.randn(40, 3), torch.rand(40)) for _ in range(2)]
    options = {} if dynamo else {"dynamic_axes": {"x": [0], "u": [0]}}
    other = other if dynamo else [part[:7] for part in other]
    torch.onnx.export(served, example, "own.onnx", input_names=["x", "u"], dynamo=dynamo, verbose=False, **options)
    torch.testing.assert_close(run("own.onnx", x=other[0], u=other[1]), list(served(*other)))


def test_a_file_that_would_give_other_sets_is_not_written(tmp_path):
    class Jitter(nn.Module):
        def forward(self, x):
            return x + torch.rand_like(x)

    ensemble = ConformalEnsemble(Jitter()).calibrate([(torch.zeros(30), torch.randn(30))])
    with pytest.raises(ValueError, match=r"values of 'lower' differ.*Nothing was written"):
        export_onnx(ensemble, torch.zeros(9), "jitter.onnx")
    with pytest.raises(ValueError, match="two or more samples"):
        export_onnx(ensemble, torch.zeros(1), "jitter.onnx")
    with pytest.raises(ValueError, match="calibrate"):
        export_onnx(ConformalRegressor(), torch.zeros(9), "jitter.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("forward", [lambda x: x.reshape(len(x), -1).sum(dim=1), lambda x: x.sum(dim=1)[: len(x)]])
def test_a_file_that_would_take_one_number_of_samples_is_not_written(forward, tmp_path):
    class Counting(nn.Module):
        def forward(self, x):
            return forward(x)

    ensemble = ConformalEnsemble(Counting()).calibrate(project.loader(50))
    with pytest.raises(ValueError, match=r"(?s)Nothing was written.*x\.shape\[0\]"):
        export_onnx(ensemble, torch.randn(4, 3), "fixed.onnx")
    assert not list(tmp_path.iterdir())


def test_a_predictors_weight_fn_is_in_the_file():
    ensemble = ConformalEnsemble(nn.Linear(3, 1), weight_fn=lambda batch: batch[0][:, 0].exp())
    export_onnx(ensemble.calibrate(project.loader(200)), torch.randn(4, 3), "weighted.onnx")
    x = 2 * torch.randn(30, 3)
    assert_same(run("weighted.onnx", x=x), ensemble(x))
