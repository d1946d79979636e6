"""A loaded predictor either predicts as the saved one did, or says what it lacks."""

import copy
import json
import pickle
from dataclasses import dataclass

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalEnsemble, GuaranteeWarning, cross_conformal
from torch_p2e.callbacks import CrossConformal, load_predictor

from ..callbacks.project import Net, loader, trainer
from ..folds.project import bounds, least_squares, rows

pytestmark = pytest.mark.filterwarnings("ignore:.*sets that ignore the inputs")
X = rows(8, 99).tensors[0]


def line():
    return nn.Linear(3, 1, bias=False)


def in_other_units(model, batch):
    return 17 * model(batch[0]) + 36


def saved_with(predict_fn, train=least_squares):
    x, y = rows(90).tensors
    options = {"scoring_dataset": TensorDataset(x, 17 * y + 36)} if predict_fn is in_other_units else {}
    return cross_conformal(train, rows(90), 3, predict_fn=predict_fn, progress=False, **options)


def test_a_missing_predict_fn_is_named():
    saved = saved_with(in_other_units)
    loaded = ConformalEnsemble([line() for _ in range(3)])
    with pytest.warns(GuaranteeWarning, match="Pass the same predict_fn"):
        loaded.load_state_dict(saved.state_dict())
    for own in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        with pytest.raises(ValueError, match="Pass the same predict_fn"):
            own(X)
    loaded = ConformalEnsemble([line() for _ in range(3)], predict_fn=in_other_units)
    loaded.load_state_dict(saved.state_dict())
    assert bounds(loaded) == bounds(saved)


def test_a_predict_fn_that_only_calls_the_model_need_not_be_given_again():
    saved = saved_with(lambda model, batch: model(batch[0])[:, 0])
    loaded = ConformalEnsemble([line() for _ in range(3)])
    loaded.load_state_dict(saved.state_dict())
    assert torch.equal(loaded(X, u=0.5).upper.flatten(), saved(X, u=0.5).upper)


def test_a_missing_predict_fn_is_named_for_a_model_that_takes_no_made_up_input():
    def only_real_samples(model, batch):
        assert (batch[0] < 0).any()
        return model(batch[0])

    saved = saved_with(only_real_samples)
    with pytest.warns(GuaranteeWarning, match="may give other outputs.*predict_fn"):
        ConformalEnsemble([line() for _ in range(3)]).load_state_dict(saved.state_dict())


@pytest.mark.parametrize("repeated", ["model", "shallow copy", "layer"])
def test_one_object_for_several_members_is_named_before_anything_is_loaded(repeated):
    saved = saved_with(None, lambda subset: nn.Sequential(least_squares(subset)))
    model = nn.Sequential(line())
    again = {"model": lambda: model, "shallow copy": lambda: copy.copy(model), "layer": lambda: nn.Sequential(*model)}
    loaded = ConformalEnsemble([again[repeated]() for _ in range(3)])
    before = model[0].weight.clone()
    with pytest.raises(ValueError, match=r"separate model for each member.*\[model\] \* n"):
        loaded.load_state_dict(saved.state_dict())
    assert torch.equal(model[0].weight, before)
    assert not loaded.conformal.is_calibrated


class Shifts(nn.Module):
    def __init__(self, subset=None):
        super().__init__()
        self.line = line() if subset is None else least_squares(subset)
        self.shift = 0.0 if subset is None else 0.3

    def forward(self, x):
        return self.line(x) + self.shift


def test_state_outside_the_state_dict_is_named_until_it_is_supplied():
    saved = cross_conformal(Shifts, rows(90), 3, validation=rows(50, 1), progress=False)
    loaded = ConformalEnsemble([Shifts() for _ in range(3)])
    with pytest.warns(GuaranteeWarning, match="not in the state_dict"):
        loaded.load_state_dict(saved.state_dict())
    assert loaded.audit == {}
    for model in loaded.models:
        with pytest.raises(ValueError, match="not in the state_dict"):
            loaded(X)
        model.shift = 0.3
    assert bounds(loaded) == bounds(saved)
    assert loaded.audit["validation"] == saved.audit["validation"]


def test_a_model_that_cannot_run_without_its_other_state_is_named_at_loading():
    saved = ConformalEnsemble(Shifts(rows(40))).calibrate(loader(40, 1))
    model = Shifts()
    model.shift = None
    with pytest.warns(GuaranteeWarning, match="may give other outputs.*not in the state_dict"):
        ConformalEnsemble(model).load_state_dict(saved.state_dict())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_scripted_models_load():
    saved = saved_with(None, lambda subset: torch.jit.script(nn.Sequential(least_squares(subset))))
    loaded = ConformalEnsemble([torch.jit.script(nn.Sequential(line())) for _ in range(3)])
    loaded.load_state_dict(saved.state_dict())
    assert bounds(loaded) == bounds(saved)


def test_a_predictor_inside_another_module_is_checked_at_its_first_call():
    saved = nn.Sequential(ConformalEnsemble(Shifts(rows(40))).calibrate(loader(40, 1)))
    loaded = nn.Sequential(ConformalEnsemble(Shifts()))
    loaded.load_state_dict(saved.state_dict())
    with pytest.raises(ValueError, match="not in the state_dict"):
        loaded(X)


@dataclass
class Pair:
    x: torch.Tensor
    y: torch.Tensor


def with_a_missing_value(x):
    return x.index_fill(0, torch.tensor([0]), torch.nan)


#: name -> a batch made of x and y, and what gives x back as floats
FORMS = {
    "dict": (lambda x, y: {"x": x, "y": y}, lambda batch: batch["x"]),
    "object": (Pair, lambda batch: batch.x),
    "arrays": (lambda x, y: (x.double().numpy(), y), lambda batch: torch.tensor(batch[0]).float()),
    "indices": (lambda x, y: (1 + (x > 0).long(), y), lambda batch: torch.tensor([0.0, -1.0, 1.0])[batch[0]]),
    "one index": (lambda x, y: (0 * x.long(), y), lambda batch: torch.ones(1)[batch[0]]),
    "text": (lambda x, y: ([f"{v:.2f}" for v in y], y), lambda b: torch.tensor([[len(t) / 9] * 3 for t in b[0]])),
    "graph": (lambda x, y: ((x, torch.tensor([[0, 1, 2], [1, 2, 0]])), y), lambda b: b[0][0] + b[0][0][b[0][1]].mean()),
    "missing values": (lambda x, y: (with_a_missing_value(x), y), lambda batch: batch[0].nan_to_num()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_batch_of_any_form_is_made_up_and_none_of_its_values_is_stored(form):
    make, read = FORMS[form]

    def ensemble(model):
        def target_fn(batch):
            return batch.y if isinstance(batch, Pair) else batch["y" if isinstance(batch, dict) else 1]

        return ConformalEnsemble(model, predict_fn=lambda model, batch: model(read(batch)), target_fn=target_fn)

    model = Shifts(rows(40))
    states = [ensemble(model).calibrate([make(*rows(40, seed).tensors)]).state_dict() for seed in (1, 2)]
    stored = [json.loads(state["conditions"].numpy().tobytes()) for state in states]
    assert stored[0]["batch"] == stored[1]["batch"]
    assert stored[0]["probe"]["outputs"] == stored[1]["probe"]["outputs"]
    ensemble(Shifts(rows(40))).load_state_dict(states[0])
    with pytest.warns(GuaranteeWarning, match="not in the state_dict"):
        ensemble(Shifts()).load_state_dict(states[0])


def test_a_value_that_only_fills_missing_inputs_is_noticed():
    class Fills(Shifts):
        def forward(self, x):
            return self.line(x.nan_to_num(self.shift))

    x, y = rows(40, 1).tensors
    saved = ConformalEnsemble(Fills(rows(40))).calibrate([(with_a_missing_value(x), y)])
    with pytest.warns(GuaranteeWarning, match="not in the state_dict"):
        ConformalEnsemble(Fills()).load_state_dict(saved.state_dict())


@pytest.mark.parametrize("saved_as", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("loaded_as", [torch.float32, torch.bfloat16, torch.float64])
def test_another_precision_is_no_other_predictor(saved_as, loaded_as):
    saved = saved_with(None)
    expected = saved(X, u=0.5).upper
    loaded = ConformalEnsemble([line().to(loaded_as) for _ in range(3)])
    loaded.load_state_dict(saved.to(saved_as).state_dict())
    torch.testing.assert_close(loaded(X, u=0.5).upper.float(), expected, atol=0.05, rtol=0)


def test_a_model_that_learns_in_eval_mode_never_gets_a_made_up_input():
    class Observes(Shifts):
        def __init__(self):
            super().__init__(rows(40))
            self.register_buffer("largest", torch.tensor(-torch.inf))

        def forward(self, x):
            self.largest.copy_(torch.maximum(self.largest, x.max()))
            return super().forward(x)

    x, y = rows(40).tensors
    saved = ConformalEnsemble(Observes()).calibrate([(x - 9, y - 27)])
    loaded = ConformalEnsemble(Observes())
    loaded.load_state_dict(saved.state_dict())
    assert saved.models[0].largest == loaded.models[0].largest == (x - 9).max()


class Scales(L.LightningDataModule):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def train_dataloader(self):
        return loader(96)

    test_dataloader = train_dataloader

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [self.factor * batch[0], batch[1]]


def test_a_callbacks_predictor_is_checked_with_its_batch_hooks():
    callback = CrossConformal(2, dirpath="out")
    trainer(callback).fit(Net(), Scales(2.0))
    path = callback.checkpoint_path
    assert bounds(load_predictor(path, Net, datamodule=Scales(2.0))) == bounds(callback.predictor)
    unhooked = load_predictor(path, Net, batch_hooks=False)
    assert torch.equal(unhooked(2 * X, u=0.5).upper, callback.predictor(X, u=0.5).upper)
    with pytest.warns(GuaranteeWarning, match="a batch hook uses something"):
        load_predictor(path, Net, datamodule=Scales(1.0))
    with pytest.warns(GuaranteeWarning, match="a batch hook"), pytest.raises(ValueError, match="a batch hook"):
        trainer(CrossConformal(2)).test(Net(), datamodule=Scales(1.0), ckpt_path=path)
    model = Net()
    with pytest.raises(ValueError, match="separate model for each member"):
        load_predictor(path, lambda: model, datamodule=Scales(2.0))
