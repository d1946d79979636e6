"""Missing targets, tokens and pixels, through real Trainers."""

import logging

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, GuaranteeWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from .project import Net, trainer


class Tasks(Net):
    def loss(self, batch):
        return (self(batch[0]) - batch[1])[~batch[1].isnan()].square().mean()


def tasks(rows, missing=0.6, noise=0.5):
    x = torch.randn(rows, 3)
    y = x + noise * torch.randn(rows, 3) * torch.tensor([1, 2, 4])
    return DataLoader(TensorDataset(x, y.masked_fill(torch.rand(rows, 3) < missing, torch.nan)), 64)


class Tagger(Net):
    def loss(self, batch):
        return nn.functional.cross_entropy(self(batch[0]).transpose(1, 2), batch[1])


def pad(batch):
    x, y = zip(*batch, strict=True)
    return pad_sequence(x, True), pad_sequence(y, True, -100)


def sentences(rows, noise=0.7):
    words = [torch.randn(int(length), 3) for length in torch.randint(1, 15, (rows,))]
    return DataLoader([(x, (x + noise * torch.randn(3)).argmax(dim=1)) for x in words], 16, collate_fn=pad)


def callback_for(cross, calibration, **options):
    return CrossConformal(2, **options) if cross else ConformalAggregation(calibration, **options)


@pytest.mark.parametrize("cross", [True, False])
def test_a_callback_leaves_missing_targets_out_and_says_how_many(cross, caplog):
    data, model = tasks(900), Tasks(outputs=3)
    held_out = data if cross else tasks(900)
    run = trainer(callback := callback_for(cross, held_out, dirpath="run"))
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        run.fit(model, data, tasks(300))
    assert f"left out {held_out.dataset.tensors[1].isnan().sum()} missing targets of 2700" in caplog.text
    (figures,) = run.test(model, tasks(2000), verbose=False)
    assert 0.87 < figures["conformal/coverage"] < 0.93
    assert callback.audit["test"].coverage == pytest.approx(figures["conformal/coverage"])
    assert callback.audit["validation"].passed
    x, served = torch.randn(4, 3), load_predictor(callback.checkpoint_path, model)
    assert torch.equal(served(x, u=0.5).length, callback.predictor(x, u=0.5).length)
    with pytest.warns(GuaranteeWarning, match="audit"):
        run.test(model, tasks(200, noise=1.5), verbose=False)


@pytest.mark.parametrize(("missing", "message"), [(0.97, "with a known target"), (1, "all are NaN")])
@pytest.mark.parametrize("cross", [True, False])
def test_too_few_known_targets_are_rejected_before_the_fit(cross, missing, message):
    run = trainer(callback_for(cross, tasks(100, missing)))
    with pytest.raises(ValueError, match=message):
        run.fit(Tasks(outputs=3), tasks(100, missing))
    assert run.global_step == 0


@pytest.mark.parametrize("options", [{}, {"joint": "max"}, {"class_conditional": True}], ids=str)
@pytest.mark.parametrize("cross", [True, False])
def test_sentences_padded_to_their_own_batchs_length(cross, options):
    conformal, model = ConformalClassifier(pool_outputs=True, **options), Tagger(outputs=3)
    run = trainer(callback := callback_for(cross, sentences(500), conformal=conformal, dirpath="run"))
    run.fit(model, sentences(500), sentences(100))
    (figures,) = run.test(model, sentences(600), verbose=False)
    assert 0.86 < figures[f"conformal/{'joint_' * ('joint' in options)}coverage"] < 0.94
    assert [audit.rows for audit in callback.audit.values()] == [100, 600]
    assert load_predictor(callback.checkpoint_path, model)(torch.randn(2, 40, 3)).shape == (2, 40, 3)
    with pytest.warns(GuaranteeWarning, match="audit"):
        run.test(model, sentences(200, noise=4), verbose=False)


def test_a_support_is_stored_and_checked_before_the_fit():
    callback = ConformalAggregation(tasks(100, 0), conformal=ConformalRegressor(support=(-20, None)), dirpath="run")
    trainer(callback).fit(model := Tasks(outputs=3), tasks(100))
    assert load_predictor(callback.checkpoint_path, model)(1e3 * torch.randn(50, 3)).lower.min() == -20
    run = trainer(CrossConformal(2, conformal=ConformalRegressor(support=(0, None))))
    with pytest.raises(ValueError, match="support="):
        run.fit(Tasks(outputs=3), tasks(100, 0))
    assert run.global_step == 0
