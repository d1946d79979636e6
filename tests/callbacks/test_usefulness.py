"""Sets that cover and are of no use are named; those of weak but honest models are not."""

import math

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, UninformativeWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, is_fold, load_predictor

from .project import Net, loader, rows, trainer


def length_that_covers(residuals):
    return 2 * residuals.abs().sort().values[math.ceil(0.9 * len(residuals)) - 1].item()


def test_the_metrics_are_the_literal_ones_and_come_back_from_the_checkpoint():
    callback, model, start = CrossConformal(2, dirpath="out", batched=False), Net(), []
    note = LambdaCallback(on_train_start=lambda t, m: start.append(nn.utils.parameters_to_vector(m.parameters())))
    trainer(callback, note, max_epochs=4).fit(model, loader(200), loader(100, 1))
    found, folds, (x, y) = callback.audit.usefulness, callback.predictor.models, rows(100, 1).tensors
    scores = callback.predictor.conformal.scores.split(100)
    assert found.size == pytest.approx(sum(map(length_that_covers, (own[:, 0] for own in scores))) / 2)
    assert found.size_ignoring_inputs == pytest.approx(length_that_covers(rows(200).tensors[1]), rel=0.1)
    main, *others = (length_that_covers(m.cpu()(x)[:, 0] - y) for m in (model, *folds))
    assert found.size_against_main == pytest.approx(sum(others) / 2 / main, rel=1e-4)
    main, *others = ((nn.utils.parameters_to_vector(m.parameters()) - start[0].cpu()).norm() for m in (model, *folds))
    assert found.movement == pytest.approx((min(others) / main).item(), rel=1e-4)
    assert found.passed
    trainer(loaded := CrossConformal(2)).test(model, loader(20, 2), ckpt_path=callback.checkpoint_path, verbose=False)
    assert loaded.audit.usefulness == found


class Skips(Net):
    def training_step(self, batch):
        return None if is_fold(self.trainer) else self.loss(batch)


class Elsewhere(Net):
    def configure_optimizers(self):
        return (
            torch.optim.SGD(nn.Linear(1, 1).parameters()) if is_fold(self.trainer) else super().configure_optimizers()
        )


@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Skips, {}, "ended on its starting weights"),
        (Elsewhere, {}, "ended on its starting weights"),
        (Net, {"model_factory": lambda: Net(lr=1e-5)}, r"moved its weights 0\.00\d+ times as far"),
    ],
)
def test_folds_that_do_not_train_are_named_without_validation_samples_and_again_when_served(model, options, message):
    callback = CrossConformal(2, dirpath="out", batched=False, **options)
    with pytest.warns(UninformativeWarning, match=message):
        trainer(callback).fit(model(), loader(100))
    assert not callback.audit.usefulness.passed
    with pytest.warns(UninformativeWarning, match=message):
        load_predictor(callback.checkpoint_path, Net)


@pytest.mark.parametrize("classes", [False, True])
def test_folds_that_train_far_worse_than_the_main_fit_are_named(classes):
    class Shuffles(Net):
        def loss(self, batch):
            target = batch[1].roll(1) if is_fold(self.trainer) and self.current_epoch else batch[1]
            if classes:
                return nn.functional.cross_entropy(self(batch[0]), target)
            return super().loss([batch[0], target])

    def data(n, seed):
        x, y = rows(n, seed).tensors
        return DataLoader(TensorDataset(x, (x.sum(1) > 0).long() + (x.sum(1) > 1) if classes else y), 16, shuffle=True)

    run = trainer(callback := CrossConformal(2, batched=False), max_epochs=8)
    with pytest.warns(UninformativeWarning, match="trained far worse than the main fit"):
        run.fit(Shuffles(outputs=3 if classes else 1), data(300, 0), data(100, 1))
    assert callback.audit["validation"].passed
    assert callback.audit.usefulness.size_against_main > 1.5


def test_one_output_in_other_units_among_several_is_named():
    y = rows(100).tensors[1]
    target = torch.stack([100 * y, y], dim=1)
    with pytest.warns(UninformativeWarning, match=r"other units.*sets that ignore the inputs would have [4-7]\.\d"):
        ConformalEnsemble(nn.Identity()).calibrate([(target + torch.tensor([0, 30]), target)])


def test_labels_that_the_model_numbers_otherwise_are_named():
    labels = (torch.arange(200) % 4 == 0).long()
    logits = torch.randn(200, 10) + 5 * torch.eye(10)[labels + 5]
    with pytest.warns(UninformativeWarning, match=r"numbered differently.*would have 2\."):
        ConformalEnsemble(nn.Identity()).calibrate([(logits, labels)])


NOISE = {
    "no signal": lambda n: torch.randn(n),
    "heavy tails": lambda n: torch.randn(n) / torch.randn(n).abs().sqrt(),
    "mostly zeros": lambda n: torch.randn(n).exp() * (torch.rand(n) < 0.08),
    "rare classes": lambda n: torch.multinomial(0.3 ** torch.arange(6.0), n, replacement=True),
    "many classes": lambda n: torch.randint(60, (n,)),
}


@pytest.mark.parametrize("name", NOISE)
@pytest.mark.parametrize("cross", [True, False])
def test_a_weak_model_on_noise_passes_in_silence(name, cross):
    class Weak(Net):
        def loss(self, batch):
            is_real = batch[1].is_floating_point()
            return super().loss(batch) if is_real else nn.functional.cross_entropy(self(batch[0]), batch[1])

    for seed in range(3):
        torch.manual_seed(seed)
        data = [DataLoader(TensorDataset(torch.randn(n, 3), NOISE[name](n)), 16) for n in (120, 40, 40)]
        callback = CrossConformal(3) if cross else ConformalAggregation(data[2])
        trainer(callback, max_epochs=4).fit(
            Weak(outputs={"rare classes": 6, "many classes": 60}.get(name, 1)), *data[:2]
        )
        assert callback.audit.usefulness.passed
