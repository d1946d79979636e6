"""With many classes, batches are reduced to scores as they come. The result is that of the whole outputs."""

import weakref
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalClassifier, ConformalEnsemble, InputWarning, cross_conformal
from torch_p2e._core.calibration import streaming
from torch_p2e._data import streaming as sampling
from torch_p2e._data.batches import Scored
from torch_p2e.callbacks import ConformalAggregation, CrossConformal
from torch_p2e.scores import APS, RAPS, SAPS, ClassificationScore

from ..callbacks.project import Net, trainer
from ..processes import run_python

pytestmark = pytest.mark.filterwarnings("ignore::torch_p2e.UninformativeWarning")
CLASSES = 70


@pytest.fixture
def both_ways(monkeypatch):
    """It gives the results of a function with reduced outputs and with whole ones."""

    def run(work):
        reduced = []
        reduce = streaming.Reducer.__call__
        monkeypatch.setattr(streaming.Reducer, "__call__", lambda *args: reduced.append(1) or reduce(*args))
        results = []
        for most in (64, 1000):
            reduced.clear()
            monkeypatch.setattr(streaming, "MOST_CLASSES_KEPT", most)
            torch.manual_seed(0)
            results.append(work())
            assert bool(reduced) == (most == 64)
        return results

    return run


def logits_and_labels(*shape):
    labels = torch.randint(CLASSES, shape)
    return torch.randn(*shape, CLASSES) + 5 * nn.functional.one_hot(labels, CLASSES), labels


class Scaled(nn.Module):
    def __init__(self, factor=1.0, finish=lambda logits: logits):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))
        self.finish = finish

    def forward(self, logits):
        return self.finish(self.factor * logits)


class Hinge(ClassificationScore):
    def __call__(self, probabilities):
        return probabilities.amax(dim=-1, keepdim=True) - probabilities


#: name -> the options, the shape of a sample's labels, what the model does last, and the ensemble's functions
CASES = {
    "default": ({}, (), None, {}),
    **{type(score).__name__: ({"score": score}, (), None, {}) for score in (APS(), RAPS(0.01, 2), SAPS(0.2), Hinge())},
    **{
        f"randomized {kind.__name__} of {inputs}": ({"score": kind(randomized=True), "inputs": inputs}, (), finish, {})
        for kind in (APS, RAPS, SAPS)
        for inputs, finish in (("logits", None), ("probabilities", lambda z: z.softmax(-1)))
    },
    "randomized tokens": ({"score": APS(randomized=True), "pool_outputs": True}, (5,), None, {}),
    "tuned": ({"weights": "tuned"}, (), None, {}),
    "tuned outputs": ({"weights": "tuned", "score": APS(randomized=True)}, (3,), None, {}),
    "probabilities": ({"inputs": "probabilities"}, (), lambda z: z.softmax(-1), {}),
    "float64": ({}, (), lambda z: z.cpu().double(), {}),
    "by class": ({"class_conditional": True}, (), None, {}),
    "repeatable": ({"repeatable": True}, (), None, {}),
    "fixed weights": ({"weights": [0.3, 0.7]}, (), None, {}),
    "strata": ({}, (), None, {"strata_fn": lambda batch: (batch[0][:, 0] > 0).long()}),
    "weights": ({}, (), None, {"weight_fn": lambda batch: batch[0][:, 0].abs()}),
    "outputs": ({"joint": True}, (3,), None, {}),
    "worst output": ({"joint": "max", "class_dim": 1}, (3,), lambda z: z.movedim(-1, 1), {}),
    "tokens": ({"pool_outputs": True, "repeatable": True}, (5,), None, {}),
    "worst token": ({"pool_outputs": True, "joint": "max"}, (5,), None, {}),
    "pixels": ({"pool_outputs": True, "class_dim": 1}, (2, 3), lambda z: z.movedim(-1, 1), {}),
}


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_calibration_is_that_of_the_whole_outputs(name, both_ways, device):
    options, shape, finish, functions = CASES[name]
    device = "cpu" if name == "float64" else device

    def calibrated():
        logits, labels = logits_and_labels(300, *shape)
        labels[torch.rand(labels.shape) < 0.1] = -100
        logits[:, ..., 3][labels != 3] = -torch.inf
        models = [Scaled(factor, *[finish] * bool(finish)) for factor in (1.0, 2.0)]
        reading = {"predict_fn": lambda model, batch: model(batch[0]), "target_fn": lambda batch: batch[1]}
        ensemble = ConformalEnsemble(models, ConformalClassifier(**options), **reading, **functions).to(device)
        return ensemble.calibrate(DataLoader(TensorDataset(logits, labels), 32)).conformal.cpu().state_dict()

    torch.testing.assert_close(*both_ways(calibrated), atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning")
@pytest.mark.parametrize("batch_size", [1, 7, 400])
def test_ties_survive_another_rounding(batch_size):
    logits, labels = (part.repeat_interleave(100, dim=0) for part in logits_and_labels(4))
    predictor = ConformalEnsemble(Scaled()).calibrate(logits, labels, batch_size=batch_size)
    keys = predictor.conformal.order_keys.flatten()
    plain = ConformalClassifier().calibrate(logits, labels).order_keys.flatten()
    assert len(keys.unique()) == 4
    assert ((plain < keys) & (keys < plain + 1e-3)).all()
    assert predictor(logits - 2e-6 * nn.functional.one_hot(labels, CLASSES)).gather(1, labels[:, None]).all()


class Wide(Net):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(CLASSES, CLASSES)

    def forward(self, x):
        return x + self.net(x)

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])


def from_a_callback(callback):
    trainer(callback, max_epochs=1).fit(Wide(), DataLoader(TensorDataset(*logits_and_labels(200)), 50))
    return callback.predictor


def train(rows):
    return Scaled(1 + sum(rows.indices) / 1e5)


ENTRY_POINTS = {
    "function": lambda: cross_conformal(train, logits_and_labels(300), progress=False),
    "folds": lambda: from_a_callback(CrossConformal(2, models_per_fold=2, batched=False)),
    "aggregation": lambda: from_a_callback(ConformalAggregation(DataLoader(TensorDataset(*logits_and_labels(99)), 9))),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_at_every_entry_point(name, both_ways):
    reduced, whole = both_ways(ENTRY_POINTS[name])
    torch.testing.assert_close(reduced.conformal.state_dict(), whole.conformal.state_dict(), atol=0, rtol=0)
    assert reduced.audit.usefulness == whole.audit.usefulness


@pytest.mark.parametrize("most_when_saved", [64, 1000])
def test_folds_resume_whether_their_files_hold_scores_or_whole_outputs(most_when_saved, monkeypatch):
    def trains(data, most):
        calls = []
        monkeypatch.setattr(streaming, "MOST_CLASSES_KEPT", most)
        cross_conformal(lambda rows: calls.append(1) or train(rows), data, 2, dirpath="folds", progress=False)
        return len(calls)

    logits, labels = logits_and_labels(100)
    assert trains((logits, labels), most_when_saved) == 2
    assert torch.load("folds/fold-0.pt")["outputs"].shape == (50, 4 if most_when_saved == 64 else CLASSES)
    assert trains((logits, labels), 64) == 0
    assert trains((2 * logits, labels), 64) == 2


RANKS = """
import lightning as L, torch
from torch.utils.data import DataLoader, TensorDataset
from torch_p2e import ConformalClassifier, ConformalEnsemble
from torch_p2e.callbacks import ConformalAggregation
from torch_p2e.risk import RiskControl

class Same(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.ones(()))
    def forward(self, x):
        return self.factor * x
    def test_step(self, batch, index):
        pass

torch.manual_seed(0)
cases = [
    (ConformalClassifier, {}, torch.randn(51, 70), torch.randint(70, (51,))),
    (ConformalClassifier, {"pool_outputs": True}, torch.randn(51, 4, 70), torch.randint(70, (51, 4))),
    (RiskControl, {}, torch.randn(51, 5000), torch.rand(51, 5000) < 0.001),
]
for kind, options, *data in cases:
    loader = DataLoader(TensorDataset(*data), 8)
    callback = ConformalAggregation(loader, conformal=kind(**options))
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer = L.Trainer(accelerator="cpu", devices=2, strategy="ddp", callbacks=[callback], **quiet)
    trainer.test(Same(), DataLoader(TensorDataset(*(part[:16] for part in data)), 8), verbose=False)
    alone = kind(**options).calibrate(*data).scores
    if trainer.is_global_zero:
        print(torch.allclose(callback.predictor.conformal.scores, alone, rtol=0, atol=1e-4))
"""


@pytest.mark.slow
def test_two_ranks_give_the_calibration_of_all_their_samples():
    Path("script.py").write_text(RANKS)
    assert run_python("script.py").split()[-3:] == ["True"] * 3


def test_no_batch_is_held(monkeypatch):
    copies = []
    of_batch = Scored.of_batch

    def watched(*args):
        scored = of_batch(*args)
        copies.append(weakref.ref(scored.outputs[0]))
        assert sum(copy() is not None for copy in copies) <= 4
        return scored

    monkeypatch.setattr(Scored, "of_batch", watched)
    ConformalEnsemble(Scaled()).calibrate(*logits_and_labels(300), batch_size=10)
    assert len(copies) >= 30


def test_the_sample_for_the_checks_is_bounded_and_evenly_spaced():
    sample = sampling.OutputSample(ConformalClassifier().sets_config.task, 100 * CLASSES)
    for rows in torch.arange(1000).split(37):
        sample.add(Scored([rows[:, None].expand(-1, CLASSES).float()], rows % CLASSES, None), rows[:, None] >= 0)
    whole, places = sample.result()
    assert whole.outputs[0][:, 0].tolist() == places.tolist() == list(range(0, 1000, 16))


def test_tokens_are_not_thinned_for_a_large_vocabulary():
    logits = torch.zeros(1, 8, 100_000)

    def batches():
        for _ in range(40):
            logits[..., 0] = 10 + torch.randn(8)
            yield logits, torch.zeros(1, 8, dtype=torch.int64)

    reading = {"predict_fn": lambda model, batch: batch[0], "target_fn": lambda batch: batch[1]}
    predictor = ConformalEnsemble(nn.Identity(), ConformalClassifier(pool_outputs=True), **reading)
    assert len(predictor.calibrate(batches()).conformal.order_keys.unique()) == 320


def test_bad_input_is_still_named():
    logits, labels = logits_and_labels(200)
    predictor = ConformalEnsemble(Scaled(), ConformalClassifier())
    with pytest.warns(InputWarning, match="probabilities"):
        predictor.calibrate(logits.softmax(-1), labels)
    with pytest.raises(ValueError, match="70"):
        predictor.calibrate(logits, labels.index_fill(0, torch.tensor(150), CLASSES))
    with pytest.raises(ValueError, match="one has 69"):
        predictor.calibrate([(logits, labels), (logits[:, 1:], 0 * labels)])
    logits[150, 5] = torch.nan
    with pytest.raises(ValueError, match=r"finite.*150"):
        predictor.calibrate(logits, labels)
    assert predictor.calibrate(logits, labels, mask=torch.arange(200) != 150).conformal.calibration_sizes == [199]


@pytest.mark.parametrize("weights", ["uniform", "tuned"])
def test_with_masks_and_validation_data(weights, both_ways):
    def calibrated():
        logits, labels = logits_and_labels(300)
        mask = torch.rand(300) < 0.8
        if weights == "uniform":  # tuning reads masked samples too
            labels[~mask] = 1000
        ensemble = ConformalEnsemble([Scaled(), Scaled(3.0)], ConformalClassifier(weights=weights))
        return ensemble.calibrate(logits, labels, mask=mask, validation=logits_and_labels(200)).conformal.state_dict()

    torch.testing.assert_close(*both_ways(calibrated), atol=0, rtol=0)


def test_tuning_finds_the_better_member_from_a_part_of_the_outputs(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_SAMPLED_VALUES", 25 * CLASSES)
    noisy = Scaled(finish=lambda z: z + 3 * (1000 * z).sin())
    for models in ([noisy, Scaled()], [Scaled(), noisy]):
        ensemble = ConformalEnsemble(models, ConformalClassifier(weights="tuned")).calibrate(*logits_and_labels(2000))
        assert ensemble.conformal.member_weights[models.index(noisy)] < 0.1
        assert ensemble.conformal.calibration_sizes == [1000, 1000]


def test_outputs_that_are_no_probabilities_are_named():
    logits, labels = logits_and_labels(200)
    outputs = logits.softmax(-1)
    outputs[150] = logits[150]
    with pytest.raises(ValueError, match=r"sum to 1.*sample 150"):
        ConformalEnsemble(Scaled(), ConformalClassifier(inputs="probabilities")).calibrate(outputs, labels)


def test_a_loader_may_reuse_its_memory(both_ways):
    def calibrated():
        buffers = logits_and_labels(20)
        batches = ([own.copy_(new) for own, new in zip(buffers, logits_and_labels(20), strict=True)] for _ in range(15))
        predictor = ConformalEnsemble(nn.Identity()).calibrate(batches)
        return predictor.conformal.order_keys, predictor.audit.usefulness.size

    reduced, whole = both_ways(calibrated)
    torch.testing.assert_close(reduced, whole, atol=0, rtol=0)
    assert len(reduced[0].unique()) == 300
