"""The callbacks on modules and batches that are not (x, y) and `model(x)`."""

import copy
import logging

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalClassifier, InputWarning, IntervalSet
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, is_fold, load_predictor

from .project import Net, loader, rows, trainer

BOTH = pytest.mark.parametrize("cross", [True, False])


def callback_for(cross, calibration, **options):
    return CrossConformal(2, **options) if cross else ConformalAggregation(calibration, **options)


def coverage(run, model, data):
    return run.test(model, data, verbose=False)[0]["conformal/coverage"]


@BOTH
def test_a_dict_of_class_labels_needs_no_option(cross, caplog):
    class Classifier(Net):
        def forward(self, image):
            return {"logits": self.net(image), "embedding": image}

        def loss(self, batch):
            return nn.functional.cross_entropy(self(batch["image"])["logits"], batch["label"])

    def records(n, seed):
        return DataLoader([{"image": x, "label": int(y > 0) + int(y > 1), "path": "a"} for x, y in rows(n, seed)], 50)

    def new_callback():
        return callback_for(cross, records(300, 1), dirpath="out")

    run, model = trainer(callback := new_callback()), Classifier(outputs=3)
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        run.fit(model, records(300, 0), records(100, 2))
        assert 0.84 < coverage(run, model, records(600, 3)) < 0.96
    assert caplog.text.count("from model(image=batch['image'])['logits'] and the target from batch['label']") == 1
    assert isinstance(callback.predictor.conformal, ConformalClassifier)
    x = torch.randn(5, 3)
    again = trainer(loaded := new_callback())
    (sets,) = again.predict(model, DataLoader([{"image": row} for row in x], 5), ckpt_path=callback.checkpoint_path)
    assert sets.shape == (5, 3)
    for predictor in (loaded.predictor, load_predictor(callback.checkpoint_path, model)):
        assert torch.equal(predictor(x, u=0.5), callback.predictor({"image": x}, u=0.5))


@pytest.mark.parametrize("place", [1, 2, 3])
@BOTH
def test_the_training_loss_tells_the_target_from_weights_and_extras(cross, place):
    class Weighted(Net):
        def loss(self, batch):
            return (batch[1 + place % 3] * (self(batch[0])[:, 0] - batch[place]).square()).mean()

    def data(seed):
        x, y = rows(100, seed).tensors
        parts = {place: y, 1 + place % 3: torch.rand(100)}
        return DataLoader(TensorDataset(x, *(parts.get(k, 9 * y) for k in (1, 2, 3))), 20)

    trainer(callback := callback_for(cross, data(1))).fit(Weighted(), data(0))
    x, y = rows(300, 2).tensors
    assert (sets := callback.predictor(x)).contains(y).float().mean() > 0.8
    assert sets.length.mean() < 8


@BOTH
def test_two_targets_are_rejected_before_the_fit(cross):
    class Both(Net):
        def loss(self, batch):
            return sum((self(batch[0])[:, 0] - y).square().mean() for y in batch[1:])

    data = [DataLoader(TensorDataset(*rows(60, seed).tensors, torch.randn(60)), 20) for seed in range(2)]
    run = trainer(callback_for(cross, data[1]))
    with pytest.raises(ValueError, match=r"target_fn=lambda batch: batch\[1\]\n.*target_fn=lambda batch: batch\[2\]"):
        run.fit(Both(), data[0])
    assert run.global_step == 0


class Unscaling(Net):
    """It trains on standardised targets, and predicts raw ones."""

    def forward(self, x):
        return self.net(x) if self.training else 1 + 1.5 * self.net(x)


class ValidatesScaled(Unscaling):
    def on_validation_model_eval(self):
        self.train()


def raw(n, seed):
    x, y = rows(n, seed).tensors
    return TensorDataset(x, 1 + 1.5 * y)


def test_scaled_training_targets_get_a_warning_before_the_fit_and_one_option_fixes_it():
    run = trainer(CrossConformal(2))
    with pytest.raises(InputWarning, match=r"other units in eval mode.*scoring_dataset="):
        run.fit(Unscaling(), loader(400))
    assert run.global_step == 0
    for model, validation, audited in ((ValidatesScaled(), rows, False), (Unscaling(), raw, True)):
        run = trainer(callback := CrossConformal(2, scoring_dataset=raw(400, 0)))
        run.fit(model, loader(400), DataLoader(validation(300, 1), 50))
        assert ("validation" in callback.audit) == audited
        assert 0.85 < coverage(run, model, DataLoader(raw(1000, 2), 100)) < 0.95


def test_an_aggregation_on_scaled_and_on_raw_samples():
    with pytest.warns(InputWarning, match="Give calibration_loader unscaled samples"):
        trainer(ConformalAggregation(loader(200, 1, 50))).fit(Unscaling(), loader(200))
    run = trainer(callback := ConformalAggregation(DataLoader(raw(200, 1), 50)))
    run.fit(ValidatesScaled(), loader(200), loader(300, 2))
    assert not callback.audit


def test_a_predict_step_in_other_units_and_the_way_out():
    class Own(Net):
        def predict_step(self, batch, batch_idx):
            return 500 + 100 * self(batch[0])

    with pytest.warns(InputWarning, match=r"model\.predict_step\(batch, 0\)"):
        trainer(CrossConformal(2)).fit(Own(), loader(100))
    functions = {"predict_fn": lambda m, batch: m.predict_step(batch, 0), "target_fn": lambda b: 500 + 100 * b[1]}
    (run := trainer(CrossConformal(2, **functions))).fit(model := Own(), loader(100))
    assert 300 < run.predict(model, loader(50, 1, 50))[0].prediction.mean() < 700


def test_binary_labels_under_the_default_get_a_warning_before_the_fit():
    x, y = rows(100).tensors
    run = trainer(CrossConformal(2))
    with pytest.raises(InputWarning, match="0 or 1"):
        run.fit(Net(), DataLoader(TensorDataset(x, (y > 0).float()), 20))
    assert run.global_step == 0


class Nodes(Net):
    def loss(self, graph):
        return (self(graph["x"])[:, 0] - graph["y"])[graph["train"]].square().mean()


@pytest.mark.parametrize("as_list", [True, False])
def test_one_graph_with_masks(as_list):
    x, y = rows(300).tensors
    graph = {"x": x, "y": y, "train": torch.arange(300) < 100, "cal": torch.arange(300) >= 100}
    whole = DataLoader([graph], collate_fn=lambda items: items[0])

    def fit(mask):
        functions = {"predict_fn": lambda m, g: m(g["x"])[mask], "target_fn": lambda g: g["y"][mask]}
        callback = ConformalAggregation([graph] if as_list else whole, **({} if mask is None else functions))
        trainer(callback).fit(Nodes(), whole, whole)
        return callback.predictor.conformal.calibration_sizes

    assert fit(graph["cal"]) == [200]
    for mask, message in ((None, "shares samples"), (slice(90, 300), "shares samples"), (slice(295, 300), "but got 5")):
        with pytest.raises(ValueError, match=message):
            fit(mask)


def test_a_framework_keeps_its_predictions():
    mine = CrossConformal(2, predict_sets=False)
    copies, model, x = copy.deepcopy([mine]), Net(), DataLoader(torch.randn(9, 3), 4)
    assert torch.vstack(trainer(*copies).predict(model, x)).shape == (9, 1)
    trainer(*copies).fit(model, loader(60))
    assert torch.vstack(trainer(*copies).predict(model, x)).shape == (9, 1)
    assert coverage(trainer(*copies), model, loader(99, 1)) > 0.7
    assert isinstance(
        trainer(*copies, ConformalAggregation(loader(40, 1), prefix="b")).predict(model, x)[0], IntervalSet
    )
    with pytest.raises(ValueError, match="copies its callbacks"):
        _ = mine.predictor


@pytest.mark.parametrize("use", [torch.cat, np.concatenate, lambda sets: sets[0].detach(), lambda sets: sets[0]["y"]])
def test_a_framework_that_takes_sets_for_its_outputs_is_told_the_way_out(use):
    (run := trainer(CrossConformal(2))).fit(model := Net(), loader(40))
    with pytest.raises((TypeError, AttributeError), match="predict_sets=False"):
        use(run.predict(model, loader(9)))


def test_so_is_one_with_a_predict_step_or_a_hook_of_its_own(caplog):
    class Framework(Net):
        def predict_step(self, batch):
            return self(batch[0]), batch[1]

        def on_predict_batch_end(self, outputs, *args):
            _, _ = outputs

    (run := trainer(CrossConformal(2))).fit(model := Framework(), loader(40))
    with caplog.at_level(logging.INFO, "lightning.pytorch"), pytest.raises(ValueError, match="predict_sets=False"):
        run.predict(model, loader(9))
    assert "predict_sets=False" in caplog.text


WINDOWS = torch.randn(300, generator=torch.Generator().manual_seed(0)).unfold(0, 7, 1)


@pytest.mark.parametrize(
    ("windows", "horizon", "groups", "overlap"),
    [
        (WINDOWS, 2, None, True),
        (WINDOWS.flip(0), 2, None, True),
        (WINDOWS[::2], 3, None, True),
        (WINDOWS, 1, None, True),
        (WINDOWS, 2, torch.arange(294) // 8, False),
        (WINDOWS[::7], 2, None, False),
    ],
)
def test_overlapping_windows_are_pointed_out(windows, horizon, groups, overlap, caplog):
    class Forecaster(Net):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(7 - horizon, horizon)

        def loss(self, batch):
            return nn.functional.mse_loss(self(batch[0]), batch[1])

    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        data = DataLoader(TensorDataset(windows[:, :-horizon], windows[:, -horizon:]), 16, shuffle=True)
        trainer(CrossConformal(2, groups=groups)).fit(Forecaster(), data)
    assert ("overlapping windows" in caplog.text) == overlap


@BOTH
@pytest.mark.parametrize("manual", [False, True])
def test_a_step_in_other_units_gets_its_warning_before_the_fit(cross, manual):
    class Logs(Net):
        def training_step(self, batch):
            optimizer, rate = self.optimizers(), self.trainer.optimizers[0].param_groups[0]["lr"]
            loss = nn.functional.mse_loss(self(batch[0])[:, 0], batch[1].log())
            self.log("rate", rate)
            if not manual:
                return loss
            optimizer.zero_grad()
            self.manual_backward(loss)
            return optimizer.step()

    x, y = rows(200).tensors
    data = [DataLoader(TensorDataset(x[part], (3 + y[part] / 3).exp()), 20) for part in (slice(100), slice(100, 200))]
    model, run = Logs(), trainer(callback_for(cross, data[1]))
    model.automatic_optimization = not manual
    with pytest.raises(InputWarning, match=r"predict_fn=lambda model, batch: model\(batch\[0\]\)\.exp\(\)$"):
        run.fit(model, data[0])
    assert run.global_step == 0


def test_a_forward_that_scales_what_the_step_does_not_is_named():
    class Deployed(Net):
        def forward(self, x):
            return self.net(x / 255)

        def loss(self, batch):
            return nn.functional.mse_loss(self.net(batch[0])[:, 0], batch[1])

    with pytest.raises(InputWarning, match=r"other inputs.*prepares the inputs"):
        trainer(CrossConformal(2)).fit(Deployed(), loader(60))
    # Held-out rows may well be raw where the training rows come scaled.
    x, y = rows(100, 1).tensors
    trainer(callback := ConformalAggregation(DataLoader(TensorDataset(255 * x, y), 20))).fit(Deployed(), loader(200))
    assert callback.predictor(255 * x).length.mean() < 3


def test_a_step_that_a_check_runs_is_told_so_by_is_fold():
    seen = []

    class Counts(Net):
        def training_step(self, batch):
            seen.append(is_fold(self.trainer))
            return self.loss(batch)

    trainer(ConformalAggregation(loader(30, 1))).fit(Counts(), loader(48))
    assert (seen[0], seen.count(False)) == (True, 6)
