"""A lack of memory, or a bug of ours, is never reported as a problem with the user's model or data."""

import pytest
import torch
from torch import nn

import torch_p2e
from torch_p2e import ConformalEnsemble, SkippedCheckWarning, cross_conformal
from torch_p2e._checks import calibration_data
from torch_p2e._data import batches
from torch_p2e.callbacks import ConformalAggregation

from .callbacks.project import Net, loader, trainer
from .folds.project import least_squares, rows


def exhaust_the_cpu():
    torch.empty(1 << 60, dtype=torch.uint8)


def exhaust_python():
    bytearray(1 << 60)


def exhaust_an_accelerator():
    raise torch.OutOfMemoryError


LACKS = {exhaust_the_cpu: RuntimeError, exhaust_python: MemoryError, exhaust_an_accelerator: torch.OutOfMemoryError}
out_of_memory = pytest.mark.parametrize("exhaust", LACKS)


class Failing(nn.Linear):
    def __init__(self, fail):
        super().__init__(3, 1)
        self.fail = fail

    def forward(self, x):
        self.fail()


@out_of_memory
def test_a_model_that_runs_out_of_memory_is_not_said_to_need_a_predict_fn(exhaust):
    with pytest.raises(LACKS[exhaust]) as caught:
        ConformalEnsemble(Failing(exhaust)).calibrate(rows(40))
    assert "predict_fn" not in str(caught.value)


def test_a_model_that_fails_otherwise_is():
    with pytest.raises(torch_p2e.NoPredictionError, match="predict_fn"):
        ConformalEnsemble(Failing(lambda: 1 / 0)).calibrate(rows(40))


@out_of_memory
def test_the_audit_says_that_memory_ran_out(exhaust):
    def predict(model, batch):
        if len(batch[0]) == 37:
            exhaust()
        return model(batch[0])

    with pytest.warns(SkippedCheckWarning, match=r"data\. There was not enough memory"):
        cross_conformal(least_squares, rows(100), validation=rows(37, 1), predict_fn=predict, progress=False)


@out_of_memory
def test_so_does_the_loss_check(exhaust):
    class Hungry(nn.Linear):
        def training_step(self, batch):
            exhaust()

    predictor = ConformalEnsemble(Hungry(3, 1)).calibrate(rows(40))
    assert predictor.audit.checks["loss"] == torch_p2e.Check("skipped", "There was not enough memory.")


@out_of_memory
def test_batch_hooks_that_run_out_of_memory_are_not_said_to_need_another_batch(exhaust):
    is_full = []

    class Hooked(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            if is_full:
                exhaust()
            return batch

    callback = ConformalAggregation(loader(40, seed=1))
    trainer(callback).fit(Hooked(), loader(40))
    is_full.append(True)
    with pytest.raises(LACKS[exhaust]):
        callback.predictor(next(iter(loader(8))))


class Unloadable:
    def __reduce__(self):
        return bytearray, (1 << 60,)


def test_a_file_that_does_not_fit_in_memory_is_not_called_damaged():
    torch.save(Unloadable(), "large.pt")
    with pytest.raises(MemoryError):
        torch_p2e.load_predictor("large.pt", nn.Identity)


def test_a_bug_in_a_check_is_named_as_ours(monkeypatch):
    monkeypatch.setattr(calibration_data, "alike", None)
    check = cross_conformal(least_squares, rows(100), progress=False).audit.checks["calibration data"]
    assert check.status == "skipped"
    assert check.detail.startswith("torch_p2e failed in _mixes_targets.")


def test_a_bug_in_scoring_does_not_make_a_saved_fold_train_again(monkeypatch):
    calls = []

    def train(subset):
        calls.append(subset)
        return least_squares(subset)

    cross_conformal(train, rows(100), 2, dirpath="folds", progress=False)
    monkeypatch.setattr(batches, "append_merging", None)
    with pytest.raises(TypeError, match="not callable"):
        cross_conformal(train, rows(100), 2, dirpath="folds", progress=False)
    assert len(calls) == 2
