"""A predictor that draws a member runs each sample through that member alone, and gives what all members would."""

import copy
import io

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, ConformalRegressor, cross_conformal, export_onnx, load_predictor
from torch_p2e._data.formats.batch_format import BatchReader
from torch_p2e._data.input_digests import input_digests
from torch_p2e._models.predictor import runner_of
from torch_p2e.callbacks import CrossConformal
from torch_p2e.risk import RiskControl

from .. import strict_device
from ..callbacks.project import Net, loader, trainer
from ..tracing import traces

#: The number of samples in each call of a model.
CALLS = []


class Line(nn.Module):
    def __init__(self, finish=lambda y: y):
        super().__init__()
        self.layer = nn.Linear(3, 1)
        self.finish = [finish]

    def forward(self, x):
        if not torch.compiler.is_compiling():
            CALLS.append(len(x))
        return self.finish[0](self.layer(x)[:, 0])


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(50, 1)

    def forward(self, input_ids, attention_mask):
        if not torch.compiler.is_compiling():
            CALLS.append(len(input_ids))
        return (self.embedding(input_ids)[..., 0] * attention_mask).sum(dim=1) / 10


def padded(texts, left=False):
    """The padding token is 1."""
    side = "left" if left else "right"
    ids = nn.utils.rnn.pad_sequence([text for text, _ in texts], True, 1, side)
    return {"input_ids": ids, "attention_mask": (ids != 1).long(), "labels": torch.tensor([y for _, y in texts])}


def texts(count):
    return [(torch.randint(2, 50, (3 + k % 7,)), float(torch.randn(()))) for k in range(count)]


def data(count=120):
    x = torch.randn(count, 3)
    return x, x.sum(dim=1) + torch.randn(count)


def drawing(models=None, method=None, **options):
    models = models or [Line() for _ in range(4)]
    return ConformalEnsemble(models, method or ConformalRegressor(merge="draw"), **options).calibrate(*data())


def of_texts(**options):
    predictor = ConformalEnsemble([Text() for _ in range(4)], ConformalRegressor(merge="draw"), **options)
    return predictor.calibrate(DataLoader(texts(90), 16, collate_fn=padded))


def bounds(sets):
    return sets if isinstance(sets, torch.Tensor) else torch.stack([sets.lower, sets.upper, sets.prediction], dim=1)


def assert_runs_once(predictor, batch, samples, passes=1):
    """With the same draws it gives what the module makes of all members' outputs."""
    CALLS.clear()
    torch.manual_seed(1)
    found = predictor(batch)
    assert sum(CALLS) == passes * samples
    assert len(CALLS) > passes
    torch.manual_seed(1)
    torch.testing.assert_close(bounds(found), bounds(predictor.conformal(predictor.predictions(batch))))


@pytest.mark.parametrize("offload", [False, True])
def test_tensors_on_any_device(offload, device):
    assert_runs_once(drawing(offload=offload).to(device), torch.randn(50, 3).to(device), 50)


def test_a_call_does_not_wait_for_the_device(device):
    if str(device).partition(":")[0] != strict_device.NAME:
        pytest.skip("Only the strict device counts reads.")
    predictor, x = drawing().to(device), torch.randn(50, 3).to(device)
    before = strict_device.host_reads()
    predictor(x)
    assert strict_device.host_reads() == before


def test_padded_text_in_a_dict():
    assert_runs_once(of_texts(), padded(texts(40)), 40)


def test_a_member_of_weight_0_never_runs():
    models = [Line(), Line(), Line()]
    predictor = drawing(models, ConformalRegressor(merge="draw", weights=[1, 0, 3]))
    assert_runs_once(predictor, torch.randn(50, 3), 50)
    models[1].layer = None
    assert predictor(torch.randn(50, 3)).length.isfinite().all()


def test_risk_control():
    x, y = data()
    assert_runs_once(ConformalEnsemble([Line(), Line(), Line()], RiskControl(0.2)).calibrate(x, y > 0), x, 120)


def test_several_networks_per_fold_run_their_frozen_part_once():
    backbone = nn.Sequential(Line(), nn.Unflatten(0, (-1, 1))).requires_grad_(False)

    def train(rows):
        return rows[0] and nn.Sequential(copy.deepcopy(backbone), nn.Linear(1, 1), nn.Flatten(0))

    predictor = cross_conformal(train, data(), 3, models_per_fold=2, progress=False).with_merge("draw")
    assert_runs_once(predictor, torch.randn(50, 3), 50)


def test_estimators_on_a_frame_with_text():
    x, y = data()
    frame = pd.DataFrame({"size": x[:, 0], "color": np.where(x[:, 1] > 0, "red", "blue")})
    model = make_pipeline(make_column_transformer((OneHotEncoder(), ["color"]), remainder="passthrough"), Ridge())
    predictor = cross_conformal(model, (frame, y), progress=False).with_merge("draw")
    u = torch.rand(120)
    expected = predictor.conformal(predictor.predictions(frame), u)
    torch.testing.assert_close(bounds(predictor.predict(frame, u, batch_size=50)), bounds(expected))
    assert runner_of(predictor).can_split


def test_predict_takes_a_u_for_each_sample():
    predictor, x, u = drawing(), torch.randn(70, 3), torch.rand(70)
    CALLS.clear()
    found = predictor.predict(x, u, batch_size=32)
    assert sum(CALLS) == 70
    torch.testing.assert_close(bounds(found), bounds(predictor.conformal(predictor.predictions(x), u)))


def test_switching_keeps_the_original_and_the_audit():
    vote = ConformalEnsemble([Line(), Line()]).calibrate(*data(), validation=data())
    drawn, x, u = vote.with_merge("draw"), torch.randn(30, 3), torch.rand(30)
    assert_runs_once(drawn, x, 30)
    assert drawn.audit.checks == vote.audit.checks
    assert torch.equal(bounds(drawn.with_merge("mean")(x, u)), bounds(vote(x, u)))
    assert not torch.equal(bounds(drawn(x, u)), bounds(vote(x, u)))
    assert_runs_once(drawn.calibrate(*data()), x, 30)


def test_stored_forms_still_run_once():
    predictor, x = drawing([Line(torch.abs) for _ in range(3)]), torch.randn(30, 3)
    predictor.save("predictor.pt")
    torch.save(predictor, file := io.BytesIO())
    unpickled = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for loaded in (load_predictor("predictor.pt", lambda: Line(torch.abs)), unpickled):
        assert_runs_once(loaded, x, 30)


@pytest.mark.parametrize("is_known", [True, False])
def test_outputs_that_depend_on_the_batch_take_one_member_per_call(is_known):
    predictor, x = drawing([Line(lambda y: y - y.mean()) for _ in range(3)]), torch.randn(30, 3)
    if not is_known:  # as after loading a state of format 3
        runner_of(predictor).can_split = None
        predictor(x)
    outputs, members = predictor.predictions(x), []
    for _ in range(60):
        CALLS.clear()
        prediction = predictor(x).prediction
        assert CALLS == [30]
        members += [k for k, output in enumerate(outputs) if torch.equal(output, prediction)]
    assert len(members) == 60
    assert torch.tensor(members).bincount().min() > 8
    u = torch.rand(30)
    torch.testing.assert_close(bounds(predictor(x, u)), bounds(predictor.conformal(outputs, u)))


def graph(nodes):
    return {"x": torch.randn(nodes, 3), "data": torch.randint(nodes, (2, 5 * nodes)), "y": torch.randn(nodes)}


def on_graphs(**options):
    def predict(model, batch):
        values = model(batch["x"])
        return values.index_add(0, batch["data"][0], values[batch["data"][1]], alpha=0.1)

    method = ConformalRegressor(merge="draw", **options)
    return ConformalEnsemble([Line(), Line()], method, predict_fn=predict).calibrate([graph(60)])


def test_a_graph_takes_one_member_per_call():
    predictor = on_graphs()
    CALLS.clear()
    assert len(predictor(graph(20))) == 20
    assert CALLS == [20]


def test_a_model_that_cannot_take_one_sample_gives_the_same_sets(caplog):
    predictor = drawing([Line(lambda y: y.squeeze()[:]) for _ in range(3)])
    caplog.set_level("DEBUG", "torch_p2e")
    x, u = torch.randn(3, 3), torch.tensor([0.1, 0.2, 0.9])
    torch.testing.assert_close(bounds(predictor(x, u)), bounds(predictor.conformal(predictor.predictions(x), u)))
    assert "Skipped running one member per sample" in caplog.text


def test_repeatable_sets_are_the_same_in_any_batch_and_container(device):
    predictor, (x, y) = drawing(repeatable=True), data(60)
    CALLS.clear()
    expected = bounds(predictor(x))
    assert (sum(CALLS), len(CALLS)) == (60, 4)
    torch.testing.assert_close(bounds(predictor.predict(x.double().numpy(), batch_size=7)), expected)
    torch.testing.assert_close(bounds(predictor([x.flip(0), y])).flip(0), expected)
    assert predictor.evaluate(x, y).coverage == pytest.approx(float(predictor(x).contains(y).float().mean()))
    torch.testing.assert_close(bounds(predictor.to(device)(x[:1].to(device))).cpu(), expected[:1])


def test_repeatable_sets_ignore_padding_and_labels():
    predictor, some = of_texts(repeatable=True), texts(30)
    expected = bounds(predictor(padded(some)))
    alone = [bounds(predictor(padded([(text, 0.0)]))) for text, _ in some]
    torch.testing.assert_close(torch.cat(alone), expected)
    torch.testing.assert_close(bounds(predictor(padded(some, left=True))), expected)


INPUTS = {
    "normal": lambda: torch.randn(2000, 3),
    "tiny": lambda: 1e-9 * torch.randn(2000, 1),
    "years": lambda: torch.arange(2000.0, 4000.0)[:, None],
    "large integers": lambda: torch.arange(2000) << 26,
    "one-hot": lambda: torch.eye(400).repeat_interleave(5, 0) + torch.eye(400)[torch.randint(400, (2000,))],
    "images": lambda: torch.randint(256, (2000, 3, 20, 20), dtype=torch.uint8),
    "texts": lambda: [f"text {number}" for number in range(2000)],
}


@pytest.mark.parametrize("name", INPUTS)
def test_different_inputs_spread_over_all_draws(name):
    counts = input_digests((INPUTS[name](), None), BatchReader()).histc(10, 0, 1)
    assert ((counts > 145) & (counts < 255)).all()


def test_repeatable_coverage_is_right_on_average():
    hits = []
    for _ in range(60):
        x, y = data(200)
        hits.append(drawing(repeatable=True)(x).contains(y))
    assert abs(torch.cat(hits).float().mean() - 0.9) < 0.012


def test_where_the_inputs_cannot_give_the_draw_that_is_an_error():
    with pytest.raises(ValueError, match=r"differ in length.*merge='mean'"):
        on_graphs(repeatable=True)
    predictor = ConformalEnsemble(
        [Text(), Text()],
        ConformalRegressor(merge="draw", repeatable=True),
        predict_fn=lambda model, batch: model(batch[0], batch[0] != 1),
    )
    batches = DataLoader(texts(90), 16, collate_fn=lambda some: (padded(some)["input_ids"], padded(some)["labels"]))
    with pytest.raises(ValueError, match="padding that is not 0"):
        predictor.calibrate(batches)


class Counted(Net):
    def forward(self, x):
        CALLS.append(len(x))
        return super().forward(x)


def test_a_callback_tests_and_predicts_the_sets_of_its_predictor():
    callback = CrossConformal(3, conformal=ConformalRegressor(merge="draw"), repeatable=True)
    fitted, model = trainer(callback, max_epochs=1), Counted()
    fitted.fit(model, loader(120))
    x, y = loader(90, 1).dataset[:]
    batches, sets = DataLoader(TensorDataset(x, y), 32), callback.predictor(x)
    CALLS.clear()
    predicted = fitted.predict(model, batches)
    assert sum(CALLS) == 90
    torch.testing.assert_close(torch.cat(list(map(bounds, predicted))), bounds(sets))
    (metrics,) = fitted.test(model, batches, verbose=False)
    assert metrics["conformal/length"] == pytest.approx(float(sets.length.mean()))
    assert metrics["conformal/coverage"] == pytest.approx(float(sets.contains(y).float().mean()))


@traces
@pytest.mark.slow
@pytest.mark.parametrize("repeatable", [False, True])
@pytest.mark.parametrize("inputs", ["table", "text"])
def test_compiled_and_exported(inputs, repeatable):
    def batch(count):
        return {key: own for key, own in padded(texts(count)).items() if key != "labels"}

    predictor = (drawing if inputs == "table" else of_texts)(repeatable=repeatable)
    example, x = (torch.randn(count, 3) if inputs == "table" else batch(count) for count in (4, 40))
    options = {} if repeatable else {"u": torch.rand(40)}
    expected = predictor(x, **options)
    compiled = torch.compile(predictor, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(bounds(compiled(x, **options)), bounds(expected))
    export_onnx(predictor, example, "sets.onnx")
    feed = options | ({"x": x} if inputs == "table" else {f"x_{key}": own for key, own in x.items()})
    (upper,) = onnxruntime.InferenceSession("sets.onnx").run(["upper"], {k: own.numpy() for k, own in feed.items()})
    torch.testing.assert_close(torch.from_numpy(upper), expected.upper)
