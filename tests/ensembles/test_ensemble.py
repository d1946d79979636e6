import contextlib
import copy
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalEnsemble, ConformalRegressor


def networks(device="cpu"):
    return [
        nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1)).to(device) for _ in range(2)
    ]


@pytest.mark.parametrize("own_loaders", [False, True])
@pytest.mark.parametrize("offload", [False, True])
def test_it_equals_calibrating_by_hand(device, own_loaders, offload):
    models, x, y = networks(), torch.randn(50, 3), torch.randn(50)
    models[0][1].eval()
    modes = [m.training for model in models for m in model.modules()]
    parts = [slice(20), slice(20, 50)] if own_loaders else [slice(50)] * 2
    loaders = [DataLoader(TensorDataset(x[part], y[part]), 7) for part in parts]
    ensemble = ConformalEnsemble(models, offload=offload).to(device).calibrate(loaders if own_loaders else loaders[0])
    sets = ensemble(x.to(device), u=0.5)
    assert [m.training for model in models for m in model.modules()] == modes
    preds = [model.cpu().eval()(x) for model in models]
    cp = ConformalRegressor().calibrate([p[part] for p, part in zip(preds, parts, strict=True)], [y[p] for p in parts])
    torch.testing.assert_close(sets.upper.cpu(), cp(preds, u=0.5).upper)


def test_models_keep_the_autocast_of_their_calibration():
    batches, x = [(torch.randn(30, 3), torch.randn(30))], torch.randn(5, 3)
    plain, mixed = ConformalEnsemble(networks()).calibrate(batches), ConformalEnsemble(networks())
    with torch.autocast("cpu", torch.bfloat16):
        mixed.calibrate(batches)
        assert plain.predictions(x)[0].dtype == torch.float32
    assert mixed.predictions(x)[0].dtype == torch.bfloat16


def test_strata_as_a_third_item_or_an_argument():
    y, strata = torch.tensor([1.0, 1.0, 5.0, 5.0]), torch.tensor([0, 0, 1, 1])
    ensemble = ConformalEnsemble(nn.Identity(), ConformalRegressor(0.5), strata_fn=lambda batch: batch[-1])
    ensemble.calibrate([(y * 0, y, strata)])
    assert (
        ensemble((y * 0, strata)).upper.tolist()
        == ensemble(y * 0, strata=strata).upper.tolist()
        == pytest.approx(y.tolist())
    )
    with pytest.raises(ValueError, match="strata="):
        ensemble(y * 0)


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        ([], "none"),
        (torch.zeros(30, 3), "loader of"),
        ([{"x": torch.zeros(30, 3)}], "target_fn"),
        ([(torch.zeros(30, 3),) * 3], "target_fn"),
        ([(torch.zeros(30, 3), torch.zeros(29))], "one output per sample"),
        ([DataLoader([1])] * 3, "each of 2"),
    ],
)
def test_bad_loaders_are_rejected(loader, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ConformalEnsemble(networks()).calibrate(loader)


def test_numpy_inputs():
    ensemble, x = ConformalEnsemble(networks()).calibrate([(torch.randn(30, 3), torch.randn(30))]), torch.randn(5, 3)
    assert ensemble(x.double().numpy(), u=0.5).pieces() == ensemble(x, u=0.5).pieces()


class Pause(nn.Module):
    """Lets other threads in, and keeps a value on itself meanwhile, as instance normalisation layers do."""

    def __init__(self, keeps):
        super().__init__()
        self.keeps = keeps

    def forward(self, x):
        self.kept = x
        time.sleep(0.001)
        return self.kept if self.keeps else x


@pytest.mark.parametrize(("training", "ensembles"), [(True, 1), (True, 2), (False, 1)])
def test_threads_get_the_answers_of_one_thread_and_change_nothing(training, ensembles):
    model = nn.Sequential(Pause(keeps=ensembles == 1), *networks()[0]).train(training)
    shared = [ConformalEnsemble(model).calibrate([(torch.randn(30, 3), torch.randn(30))]) for _ in range(ensembles)]
    inputs = torch.randn(40, 5, 3)

    def call(k):
        return shared[k % ensembles](inputs[k]).upper.tolist()

    expected = list(map(call, range(40)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(40))) == expected
    assert model[2].num_batches_tracked == 0
    assert {module.training for module in model.modules()} == {training}


def test_a_layer_that_overrides_train_is_switched_back():
    class Adapter(nn.Identity):
        def train(self, mode=True):
            self.merged = not mode
            return super().train(mode)

    model = nn.Sequential(Adapter(), Adapter()).train()
    model[1].eval()
    ConformalEnsemble(model).calibrate([(torch.randn(30), torch.randn(30))])(torch.zeros(2))
    assert [(layer.training, layer.merged) for layer in model] == [(True, False), (False, True)]


def test_a_calibration_under_float16_serves_on_a_cpu_that_lacks_it():
    class Recurrent(nn.LSTM):
        def forward(self, x):
            return super().forward(x)[0][:, -1, 0]

    with torch.autocast("cpu", torch.float16):
        ensemble = ConformalEnsemble(model := Recurrent(2, 3, batch_first=True))
        ensemble.calibrate([(torch.randn(30, 4, 2), torch.randn(30))])
    x = torch.randn(5, 4, 2)
    torch.testing.assert_close(ensemble(x).prediction, model(x), atol=0.01, rtol=0)


@pytest.mark.parametrize("by", ["loaders", "mask"])
@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("one model", "models 0 and 1 share the trainable weight"),
        ("one layer", r"share the trainable weight '0\.bias'"),
        ("copies", "models 0 and 1 are identical"),
        ("frozen copies", "are identical"),
        ("one frozen layer", None),
    ],
)
def test_members_with_samples_of_their_own_must_be_separate_models(how, message, by):
    first = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1)).requires_grad_("frozen" not in how)
    second = {"one model": first, "copies": copy.deepcopy(first), "frozen copies": copy.deepcopy(first)}.get(how)
    ensemble = ConformalEnsemble([first, second or nn.Sequential(first[0], nn.Linear(2, 1))])
    batches = [(torch.randn(30, 2), torch.randn(30)) for _ in range(2)]
    mask = [torch.arange(60) % 2 == k for k in range(2)]
    with pytest.raises(ValueError, match=message) if message else contextlib.nullcontext():
        ensemble.calibrate(batches, mask=mask) if by == "mask" else ensemble.calibrate([[batch] for batch in batches])
    assert ensemble.conformal.is_calibrated == (message is None)
    assert ensemble.calibrate(batches).conformal.calibration_sizes == [60, 60]
