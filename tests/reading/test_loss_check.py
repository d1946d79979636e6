"""Readings against the module's own training step: wrong ones are mended or named, and right ones pass in silence."""

import re
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.distributions import Normal, Poisson
from torch.nn import functional as F

from torch_p2e import ConformalClassifier, ConformalEnsemble, ConformalRegressor, ConformalWarning
from torch_p2e.scores import NormalizedResidual

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(80, 4, generator=GENERATOR)
Y = X[:, 0] + 0.3 * torch.randn(80, generator=GENERATOR)
PRICES, LABELS = (3 + Y / 2).exp(), torch.bucketize(Y, torch.tensor([-0.5, 0.5]))
COUNTS, PIXELS = torch.poisson((1 + Y).exp(), generator=GENERATOR), 40 * X + 128


def module(loss, outputs=1, forward=None, **members):
    """`loss` is (self, x, y) -> the loss."""

    class Module(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, outputs))
            self.register_buffer("mean", torch.full((4,), 128.0))

        def forward(self, x):
            return self.net(x).squeeze(-1) if forward is None else forward(self, x)

        def training_step(self, batch):
            return loss(self, *(batch.values() if isinstance(batch, dict) else batch))

    return type("Module", (Module,), members)()


def trained(model, batch):
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(150):
        optimizer.zero_grad()
        model.training_step([part.clone() for part in batch]).backward()
        optimizer.step()
    return model


def complaints(model, batch, **options):
    """An untrained model may rightly get a warning about its sets too."""
    with warnings.catch_warnings(record=True, action="always", category=ConformalWarning) as caught:
        ConformalEnsemble(model, **options).calibrate([batch])
    return [str(w.message) for w in caught if re.search("training step|class numbers", str(w.message))]


def pinball(preds, y, levels):
    errors = y[:, None] - preds
    return torch.maximum(levels * errors, (levels - 1) * errors).mean()


def weight_decay(model):
    return sum(weight.square().sum() for weight in model.parameters())


def mixup(m, x, y):
    share, order = torch.rand(()), torch.randperm(len(x))
    return F.mse_loss(m(share * x + (1 - share) * x[order]), share * y + (1 - share) * y[order])


def gaussian(m, x):
    return {"loc": m.net(x)[:, 0], "scale": F.softplus(m.net(x)[:, 1])}


LEVELS = torch.tensor([0.05, 0.5, 0.95])
#: name -> the module, its batch, and the arguments of the ensemble
HONEST = {
    "mse": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y)), (X, Y)),
    "absolute, by hand": (lambda: module(lambda m, x, y: (m(x) - y).abs().mean()), (X, PRICES)),
    "log cosh": (lambda: module(lambda m, x, y: (m(x) - y).cosh().log().sum()), (X, Y)),
    "relative": (lambda: module(lambda m, x, y: ((m(x) - y) / y).abs().mean()), (X, PRICES)),
    "both in logs": (lambda: module(lambda m, x, y: F.mse_loss(m(x).abs().log1p(), y.log1p())), (X, PRICES)),
    "both scaled": (lambda: module(lambda m, x, y: F.mse_loss((m(x) - 20) / 9, (y - 20) / 9)), (X, PRICES)),
    "forward undoes the log": (
        lambda: module(lambda m, x, y: F.mse_loss(m.net(x)[:, 0], y.log()), 1, lambda m, x: m.net(x)[:, 0].exp()),
        (X, PRICES),
    ),
    "forward undoes a mild link": (
        lambda: module(
            lambda m, x, y: F.mse_loss(m.net(x)[:, 0] / 1e4, y.asinh()), 1, lambda m, x: (m.net(x)[:, 0] / 1e4).sinh()
        ),
        (X, PRICES),
    ),
    "poisson rates": (
        lambda: module(lambda m, x, y: -Poisson(m(x)).log_prob(y).mean(), 1, lambda m, x: m.net(x)[:, 0].exp()),
        (X, COUNTS),
    ),
    "weight decay": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y) + 9 * weight_decay(m)), (X, Y)),
    "shrunk outputs": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y) + m(x).square().mean()), (X, COUNTS)),
    "weighted by the target": (lambda: module(lambda m, x, y: (y.sqrt() * (m(x) - y) ** 2).mean()), (X, PRICES)),
    "correlation": (
        lambda: module(lambda m, x, y: -torch.stack([m(x), (y - y.mean()) / y.std()]).corrcoef()[0, 1]),
        (X, PRICES),
    ),
    "outliers clipped": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y.clamp(max=40))), (X, PRICES)),
    "noisy targets": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y + torch.randn_like(y))), (X, Y)),
    "noisy inputs": (lambda: module(lambda m, x, y: F.mse_loss(m(x + torch.randn_like(x)), y)), (X, Y)),
    "masked inputs": (lambda: module(lambda m, x, y: F.mse_loss(m(x * (torch.rand_like(x) > 0.4)), y)), (X, Y)),
    "sorted rows": (lambda: module(lambda m, x, y: F.mse_loss(m(x[y.argsort()]), y.sort().values)), (X, Y)),
    "some rows": (lambda: module(lambda m, x, y: F.mse_loss(m(x[y > 0]), y[y > 0])), (X, Y)),
    "mixup": (lambda: module(mixup), (X, Y)),
    "consistency": (lambda: module(lambda m, x, y: F.mse_loss(m(2 * x), y) + F.mse_loss(m(x), y)), (X, Y)),
    "two tasks": (
        lambda: module(
            lambda m, x, y: F.mse_loss(m(x), y) + F.binary_cross_entropy_with_logits(m.net(x)[:, 1], (y > 20).float()),
            2,
            lambda m, x: m.net(x)[:, 0],
        ),
        (X, PRICES),
    ),
    "heads averaged": (
        lambda: module(lambda m, x, y: (m.net(x) - y[:, None]).square().mean(), 5, lambda m, x: m.net(x).mean(1)),
        (X, Y),
    ),
    "quantiles": (lambda: module(lambda m, x, y: pinball(m(x), y, LEVELS), 3, quantiles=LEVELS), (X, PRICES)),
    "gaussian": (lambda: module(lambda m, x, y: -Normal(**m(x)).log_prob(y).mean(), 2, gaussian), (X, PRICES)),
    "gaussian pair": (
        lambda: module(
            lambda m, x, y: F.gaussian_nll_loss(m(x)[:, 0], y, m(x)[:, 1] ** 2),
            2,
            lambda m, x: torch.stack(list(gaussian(m, x).values()), -1),
        ),
        (X, PRICES),
        {"conformal": ConformalRegressor(score=NormalizedResidual())},
    ),
    "smoothed labels": (lambda: module(lambda m, x, y: F.cross_entropy(m(x), y, label_smoothing=0.3), 3), (X, LABELS)),
    "tempered": (
        lambda: module(lambda m, x, y: -(m(x) / 4).log_softmax(1).gather(1, y[:, None]).sum(), 3),
        (X, LABELS),
    ),
    "coarse labels too": (
        lambda: module(lambda m, x, y: F.cross_entropy(m(x), y) + 0.3 * F.cross_entropy(m(x), y // 2), 3),
        (X, LABELS),
    ),
    "a proxy": (
        lambda: module(lambda m, x, y, proxy: F.mse_loss(m(x), proxy)),
        ({"x": X, "y": Y, "proxy": Y + X[:, 1]}),
    ),
}


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_step_says_nothing(name):
    build, batch, *options = HONEST[name]
    for seed in range(3):
        torch.manual_seed(seed)
        assert complaints(build(), batch, **dict(*options)) == []


def in_place(m, x, y):
    return F.mse_loss(m(x), y.log_())


#: name -> the module, its batch, and the largest mean length or size that the mended sets may have
WRONG = {
    "log": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y.log())), (X, PRICES), 15),
    "log, in place": (lambda: module(in_place), (X, PRICES), 15),
    "log10, by hand": (lambda: module(lambda m, x, y: (m(x) - y.log10()).abs().mean()), (X, PRICES), 15),
    "log1p, regularized": (
        lambda: module(lambda m, x, y: F.huber_loss(m(x), y.log1p()) + 1e-4 * weight_decay(m)),
        (X, PRICES),
        15,
    ),
    "standardised": (lambda: module(lambda m, x, y: F.mse_loss(m(x), (y - 500) / 100)), (X, 500 + 100 * Y), 120),
    "root": (lambda: module(lambda m, x, y: F.mse_loss(m(x), y.sqrt())), (X, PRICES), 15),
    "poisson": (lambda: module(lambda m, x, y: F.poisson_nll_loss(m(x), y)), (X, COUNTS), 9),
    "poisson, by hand": (lambda: module(lambda m, x, y: (m(x).exp() - y * m(x)).mean()), (X, COUNTS), 9),
    "shares": (lambda: module(lambda m, x, y: F.binary_cross_entropy_with_logits(m(x), y)), (X, Y.sigmoid()), 0.3),
    "quantiles of logs": (
        lambda: module(lambda m, x, y: pinball(m(x), y.log(), LEVELS), 3, quantiles=LEVELS),
        (X, PRICES),
        15,
    ),
    "inputs": (lambda: module(lambda m, x, y: F.cross_entropy(m((x - m.mean) / 40), y), 3), (PIXELS, LABELS), 1.2),
    "inputs, with noise": (
        lambda: module(lambda m, x, y: F.mse_loss(m(x.view(len(x), -1).sub(128).div(40) + 0.1 * torch.randn(4)), y)),
        (PIXELS, Y),
        1.5,
    ),
    "argmax": (
        lambda: module(lambda m, x, y: F.cross_entropy(m.net(x), y), 3, lambda m, x: m.net(x).argmax(1)),
        (X, LABELS),
        1.2,
    ),
    "labels turned round": (lambda: module(lambda m, x, y: F.cross_entropy(m(x), 2 - y), 3), (X, LABELS), 1.2),
}


#: name -> the predictions that agree with the step, if the example in the warning does not give them
CORRECTED = {
    "log10, by hand": lambda m, x: 10 ** m(x),
    "log1p, regularized": lambda m, x: m(x).expm1(),
    "standardised": lambda m, x: 500 + 100 * m(x),
    "root": lambda m, x: m(x).square(),
    "shares": lambda m, x: m(x).sigmoid(),
    "inputs": lambda m, x: m((x - 128) / 40),
    "inputs, with noise": lambda m, x: m((x - 128) / 40),
    "labels turned round": lambda m, x: m(x).flip(1),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_format_is_named_before_training_and_the_advice_corrects_it(name):
    build, batch, most = WRONG[name]
    (message,) = complaints(model := build(), batch)
    functions = eval(f"dict({re.search(r'predict_fn=lambda.*', message)[0]})")
    if name in CORRECTED:
        functions["predict_fn"] = lambda model, batch: CORRECTED[name](model, batch[0])
    sets = ConformalEnsemble(trained(model, batch), **functions).calibrate([batch])(batch[0])
    assert (sets.sum(1).float() if isinstance(sets, torch.Tensor) else sets.length).mean() < most


def test_rounded_counts_are_not_taken_for_class_numbers():
    model = module(lambda m, x, y: F.mse_loss(m.net(x)[:, 0], y), 1, lambda m, x: m.net(x)[:, 0].round())
    assert complaints(model, (X, COUNTS)) == []


@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.parametrize("name", ["log", "poisson", "standardised", "inputs"])
def test_a_predict_step_that_fixes_it_is_taken(name, as_dict):
    build, (x, y), _ = WRONG[name]
    mends = {"inputs": lambda m, x: m((x - 128) / 40), "standardised": lambda m, x: 500 + 100 * m(x)}
    mend, model = mends.get(name, lambda m, x: m(x).exp()), trained(build(), (x, y))
    type(model).predict_step = lambda self, batch: mend(self, batch["x" if as_dict else 0])
    ensemble = ConformalEnsemble(model).calibrate([{"x": x, "y": y} if as_dict else (x, y)])
    torch.testing.assert_close(ensemble.predictions({"x": x} if as_dict else x), [mend(model, x).detach()])


def test_a_predict_step_in_yet_other_units_is_not_taken():
    model = WRONG["log"][0]()
    type(model).predict_step = lambda self, batch: -self(batch[0])
    (message,) = complaints(model, (X, PRICES))
    assert message.endswith("model(batch[0]).exp()")


@pytest.mark.parametrize("names", [("loc", "scale"), ("a", "b")])
def test_of_two_outputs_the_one_that_is_trained_on_the_target_is_taken(names):
    def forward(m, x):
        return dict(zip(names, gaussian(m, x).values(), strict=True))

    model = module(lambda m, x, y: -Normal(*m(x).values()).log_prob(y).mean(), 2, forward)
    torch.testing.assert_close(ConformalEnsemble(model).calibrate([(X, Y)]).predictions(X), [model.net(X)[:, 0]])


class Language(nn.Module):
    """Computes its own loss from unshifted labels, as the models of transformers do."""

    def __init__(self, shifts):
        super().__init__()
        self.table, self.shifts = nn.Embedding(6, 6), shifts
        self.table.weight.data += 6 * torch.eye(6).roll(int(shifts != "no"), 1)

    def forward(self, input_ids, labels=None):
        logits, loss = self.table(input_ids), None
        if labels is not None and self.shifts == "by cutting":
            loss = F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())
        elif labels is not None:
            labels = F.pad(labels[:, 1:], (0, 1), value=-100) if self.shifts == "by padding" else labels
            loss = F.cross_entropy(logits.mT, labels)
        return SimpleNamespace(loss=loss, logits=logits)


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("shifts", ["by cutting", "by padding"])
def test_sets_of_a_causal_model_are_for_the_next_token(shifts, padded):
    ids = (torch.rand(200, 7) < 0.8).long().cumsum(1).add(torch.randint(6, (200, 1))) % 6
    labels = ids.masked_fill((torch.rand(200, 1) < 0.5 * padded) & (torch.arange(7) > 4), -100)
    model = Language(shifts)
    ensemble, loaded = (
        ConformalEnsemble(model).calibrate([{"input_ids": ids, "labels": labels}]),
        ConformalEnsemble(model),
    )
    loaded.load_state_dict(ensemble.state_dict())
    by_hand = ConformalClassifier(pool_outputs=True).calibrate(model(ids).logits[:, :-1], labels[:, 1:])
    torch.testing.assert_close(loaded.conformal.scores, by_hand.scores)
    assert loaded({"input_ids": ids})[:, :-1].gather(2, ids[:, 1:, None]).float().mean() > 0.85


def test_labels_of_the_same_position_are_not_shifted():
    ids = torch.randint(6, (100, 7))
    batch = {"input_ids": ids, "labels": ids.masked_fill(torch.rand(100, 7) < 0.2, -100)}
    sets = ConformalEnsemble(Language("no")).calibrate([batch])({"input_ids": ids})
    assert sets.gather(2, ids[..., None]).float().mean() > 0.85


def test_a_forecaster_that_is_trained_on_the_next_step_gets_both_functions():
    model = module(lambda m, x, y: F.mse_loss(m(x)[:, :-1], y[:, 1:]))
    (message,) = complaints(model, (X.view(20, 4, 4), Y.view(20, 4)))
    assert message.endswith("model(batch[0])[:, :-1], target_fn=lambda batch: batch[1][:, 1:]")


@pytest.mark.parametrize("shape", [(80,), (20, 4), (20, 1, 2, 2)])
def test_logits_of_binary_targets_get_a_classifier(shape):
    model = module(
        lambda m, x, y: F.binary_cross_entropy_with_logits(m(x), y), 1, lambda m, x: m.net(x).view(-1, *shape[1:])
    )
    batch = {"image": X.view(shape[0], -1, 4), "mask": (Y > 0).float().view(shape)}
    ensemble = ConformalEnsemble(trained(model, list(batch.values()))).calibrate([batch])
    assert ensemble(batch).shape == (*shape, 2)
    assert ensemble(batch).gather(-1, batch["mask"].long()[..., None]).float().mean() > 0.85


def test_the_users_model_batch_and_generator_are_left_as_they_were():
    def counting(m, x, y):
        m.mean += 1
        return F.mse_loss(m(x.mul_(1)), y.add_(0 * torch.rand(())))

    model, batch, before = module(counting), (X.clone(), Y.clone()), torch.get_rng_state()
    ConformalEnsemble(model).calibrate([batch])
    assert (model.mean.tolist(), batch[0]._version, batch[1]._version) == ([128] * 4, 0, 0)
    assert torch.equal(before, torch.get_rng_state())
