"""Modules with loaded weights: those are kept once, and are never drawn again."""

import copy
import logging
import os

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from torch_p2e import ConformalWarning, GuaranteeWarning
from torch_p2e._folds.splitting import split_into_folds
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from ..backbones import BACKBONE_BYTES, WIDTH, backbone, backbones_in, bounds, passes, separate
from .project import FITS, Net, loader, rows, trainer

pytestmark = pytest.mark.filterwarnings("ignore:Attribute 'body'")
X = rows(9, seed=99).tensors[0]


class Frozen(Net):
    def __init__(self, body=None):
        super().__init__(lr=0.01)
        self.hparams.pop("body", None)
        self.net = nn.Sequential(body or backbone(), nn.Linear(WIDTH, 1))


class LowRank(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.down, self.up = base, nn.Linear(WIDTH, 2, bias=False), nn.Linear(2, WIDTH, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))


def with_adapter():
    body = backbone()
    body.layers[-1] = LowRank(body.layers[-1])
    return Frozen(body)


def with_batch_norm():
    return Frozen(backbone(nn.BatchNorm1d(WIDTH)))


class UnfreezesLate(Frozen):
    def on_train_epoch_start(self):
        if self.current_epoch == 1:
            first = self.net[0].layers[0].requires_grad_()
            self.optimizers().optimizer.add_param_group({"params": list(first.parameters())})


def tensors_in(path):
    return [leaf for leaf in tree_leaves(torch.load(path, weights_only=True)) if isinstance(leaf, torch.Tensor)]


@pytest.mark.parametrize("batched", [False, "auto"])
@pytest.mark.parametrize("factory", [None, Frozen], ids=["copies", "factory"])
def test_a_frozen_backbone_is_held_stored_and_run_once(factory, batched):
    def new_callback():
        return CrossConformal(3, models_per_fold=2, model_factory=factory, batched=batched, dirpath="out")

    trainer(callback := new_callback()).fit(model := Frozen(), loader(120))
    expected = bounds(separate(callback.predictor), X)
    assert os.path.getsize(callback.checkpoint_path) < 1.4 * BACKBONE_BYTES
    trainer(resumed := new_callback()).test(Frozen(), loader(20, 1), callback.checkpoint_path, verbose=False)
    served = [load_predictor(callback.checkpoint_path, blank) for blank in (Frozen, model)]
    for weight in model.parameters():
        weight.data.zero_()
    for predictor in (callback.predictor, resumed.predictor, *served):
        predictor.cpu()
        assert (bounds(predictor, X), backbones_in(predictor), passes(lambda own=predictor: own(X))) == (expected, 1, 1)


@pytest.mark.parametrize("build", [with_adapter, with_batch_norm, UnfreezesLate])
def test_members_are_what_plain_fits_of_their_samples_give(build):
    start = build()
    trainer(callback := CrossConformal(3, dirpath="out")).fit(copy.deepcopy(start), loader(96))
    served = load_predictor(callback.checkpoint_path, build)
    for number, fold in enumerate(split_into_folds(96, 3, 0, None, equal=False)):
        part = torch.utils.data.Subset(rows(96), fold.training.tolist())
        trainer().fit(plain := copy.deepcopy(start), torch.utils.data.DataLoader(part, 16))
        for predictor in (callback.predictor, served):
            torch.testing.assert_close(predictor.models[number].state_dict(), plain.state_dict(), atol=1e-4, rtol=0)
            torch.testing.assert_close(predictor.predictions(X)[number], plain.eval()(X), atol=1e-3, rtol=0)
    assert backbones_in(callback.predictor) == backbones_in(served) == 1


@pytest.mark.parametrize("others", [0, 2])
def test_an_aggregation_holds_and_stores_a_backbone_once(others):
    models = [Frozen() for _ in range(others)]
    for model in models:
        trainer().fit(model, loader(60))
    callback = ConformalAggregation(loader(100, 1), models, dirpath="out")
    trainer(callback).fit(main := Frozen(), loader(60))
    predictor = callback.predictor.cpu()
    expected = bounds(predictor, X)
    for weight in nn.ModuleList([main, *models]).parameters():
        weight.data.zero_()
    assert (bounds(predictor, X), backbones_in(predictor), passes(lambda: predictor(X))) == (expected, 1, 1)
    assert bounds(load_predictor(callback.checkpoint_path, Frozen), X) == expected
    assert os.path.getsize(callback.checkpoint_path) < 1.3 * BACKBONE_BYTES


def test_a_checkpoint_holds_no_weight_twice():
    split = ConformalAggregation(loader(100, 1), prefix="split", dirpath="out")
    (run := trainer(CrossConformal(3, dirpath="out"), split)).fit(Frozen(), loader(96))
    run.save_checkpoint("both.ckpt")
    weights = {tensor.data_ptr(): tensor for tensor in tensors_in("both.ckpt") if tensor.numel() >= WIDTH}.values()
    values = [tensor.numpy().tobytes() for tensor in weights if tensor.is_floating_point()]
    assert len(set(values)) == len(values) > 5


@pytest.mark.parametrize("batched", [False, "auto"])
def test_a_backbone_that_a_factory_shares_keeps_its_mode(batched):
    own, modes = backbone(nn.Dropout(0.1)), []

    class Sharing(Frozen):
        def on_train_start(self):
            modes.append(self.net[0].training)

    callback = CrossConformal(3, model_factory=lambda: Sharing(own), batched=batched)
    trainer(callback).fit(Frozen(backbone(nn.Dropout(0.1))), loader(96))
    expected = bounds(callback.predictor, X)
    assert set(modes) == {own.training} == {True}
    own.layers[0].weight.data.zero_()
    assert bounds(callback.predictor, X) == expected


def loaded(layer, *, steps=1):
    """The layer as it comes from a file, after the least of training."""
    source = copy.deepcopy(layer)
    optimizer = torch.optim.SGD(source.parameters(), lr=1e-3)
    for _ in range(steps):
        source(torch.randn(8, layer.in_features)).square().mean().backward()
        optimizer.step()
    layer.load_state_dict(source.state_dict())
    return layer


def assigned(layer):
    layer.weight.data, layer.bias.data = (weight.data for weight in loaded(copy.deepcopy(layer)).parameters())
    return layer


def initialized(layer, initialize):
    initialize(layer.weight)
    return layer


class Layered(Net):
    def __init__(self, middle=lambda layer: layer):
        super().__init__()
        self.hparams.pop("middle", None)
        self.net = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), middle(nn.Linear(8, 8)), nn.Tanh(), nn.Linear(8, 1))


def starts_of_the_middle_layer():
    first = sum(weight.numel() for weight in nn.Linear(3, 8).parameters())
    return {tuple(fit["weights"][first : first + 64]) for fit in FITS}


@pytest.mark.parametrize(
    ("middle", "is_drawn"),
    [
        (lambda layer: layer, True),
        (lambda layer: initialized(layer, nn.init.xavier_uniform_), True),
        (loaded, False),
        (assigned, False),
        (lambda layer: loaded(layer, steps=0), False),
        (lambda layer: layer.requires_grad_(False), False),
        (lambda layer: initialized(layer, nn.init.orthogonal_), False),
    ],
    ids=["new", "xavier", "loaded", "assigned", "loaded untrained", "frozen", "orthogonal"],
)
def test_only_layers_that_are_known_to_be_fresh_are_drawn_again(middle, is_drawn, caplog):
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        trainer(CrossConformal(2, models_per_fold=2, batched=False), max_epochs=1).fit(Layered(middle), loader(64))
    assert len(starts_of_the_middle_layer()) == (3 if is_drawn else 1)
    assert len({tuple(fit["weights"]) for fit in FITS}) == 3
    assert (
        caplog.text.count(f"new random weights in {'net.0, net.2 and net.4' if is_drawn else 'net.0 and net.4'}.") == 1
    )


def all_loaded():
    model = Layered()
    for layer in model.net[::2]:
        loaded(layer)
    return model


def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(3)
        return Layered()


@pytest.mark.parametrize(("build", "factory"), [(all_loaded, None), (seeded, seeded)], ids=["loaded", "factory"])
def test_networks_that_would_be_the_same_are_announced_before_any_training(build, factory, caplog):
    def fit(**options):
        callback = CrossConformal(2, models_per_fold=2, model_factory=factory, batched=False)
        trainer(callback, max_epochs=1).fit(build(), loader(64, **options))

    with pytest.raises(ConformalWarning, match="2 networks will all be the same"):
        fit()
    assert FITS == []
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        fit(shuffle=True)
    assert "differ only by the randomness of training" in caplog.text
    assert len({tuple(fit["weights"]) for fit in FITS}) == 1


def test_a_new_head_on_a_frozen_part_that_has_seen_the_samples_is_found():
    def noise(count):
        return torch.utils.data.DataLoader(
            torch.utils.data.TensorDataset(torch.randn(count, 30), torch.randn(count)), 50
        )

    def fit(body):
        callback = CrossConformal(2, batched=False)
        trainer(callback, max_epochs=20).fit(Frozen(body.requires_grad_(False)), training, validation)

    def pretrained_on(data):
        net = nn.Sequential(nn.Sequential(nn.Linear(30, WIDTH), nn.ReLU()), nn.Linear(WIDTH, 1))
        optimizer, (x, y) = torch.optim.Adam(net.parameters(), lr=0.01), data.dataset.tensors
        for _ in range(300):
            optimizer.zero_grad()
            nn.functional.mse_loss(net(x)[:, 0], y).backward()
            optimizer.step()
        return net[0]

    training, validation = noise(250), noise(250)
    with pytest.raises(GuaranteeWarning, match="The audit measured"):
        fit(pretrained_on(training))
    fit(pretrained_on(noise(250)))
