"""Whatever a stacked fit would not reproduce trains one by one, and the reason names the user's line or hook."""

import logging
import re
import warnings
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import default_collate

from torch_p2e import ConformalWarning
from torch_p2e.callbacks import CrossConformal, is_fold

from .project import loader, skip_on_the_strict_device, trainer
from .stacking import Small, configuring, fit, fit_and_reasons, stepping, variant, weights

HOOK = r"Variant\.{} \(line \d+ of \w+\.py\)".format
LINE = r"line \d+ of test_evidence\.py \(`.*{}.*`\)".format


def in_epoch(epoch, act):
    """A hook of the module's."""
    return lambda self, *args: act(self) if self.current_epoch == epoch else None


def at_step(step, act):
    return lambda self, *args: act(self) if self.global_step == step else None


def stop(module):
    module.trainer.should_stop = True


def halve_a_layer(module):
    module.net[0].weight.data.mul_(0.5)


def halve_the_rate(module):
    module.trainer.optimizers[0].param_groups[0]["lr"] /= 2


def flip_the_targets(module, batch, batch_idx):
    if module.global_step == 5:
        batch[1].neg_()


def stop_in_a_step(self, loss, *_):
    if self.global_step == 6:
        stop(self)
    return loss


def penalty(module):
    return module.net[0].weight.square().sum()


class Annealed(Small):
    def __init__(self, strength=1.0):
        super().__init__()
        self.save_hyperparameters()

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx)["loss"] + self.hparams.strength * penalty(self)


def anneal(module):
    module.hparams.strength *= 0.1


class Cooled(Annealed):
    def forward(self, x):
        return super().forward(x) / self.hparams.strength

    def training_step(self, batch, batch_idx):
        self.hparams.strength = 1 + 0.9**self.global_step
        return Small.training_step(self, batch, batch_idx)


class Buffered(Small):
    def __init__(self):
        super().__init__()
        self.register_buffer("strength", torch.tensor(1.0))

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx)["loss"] + self.strength * penalty(self)

    def on_validation_epoch_end(self):
        self.strength = self.strength * 0.1


class Cached(Small):
    def __init__(self):
        super().__init__()
        self.penalised = [self.net[0].weight]

    def training_step(self, batch, batch_idx):
        strength = 3e-4 * (self.current_epoch > 1)
        return super().training_step(batch, batch_idx)["loss"] + strength * self.penalised[0].abs().sum()


def counts(self, loss, *_):
    self.seen = getattr(self, "seen", 0) + 1
    return loss * min(1, self.seen / 8)


def late_metric(self, loss, preds, y):
    return loss + (self.current_epoch == 3) * self.error(preds, y)


def rescales(self, loss, *_):
    return loss / loss.item() if self.global_step == 7 else loss


def damps(self, loss, *_):
    return loss / 10 if loss.item() < 1.0 else loss


def masks(self, loss, preds, y):
    return (preds - y)[y > -1].square().mean()


def writes_by_a_mask(self, loss, preds, y):
    errors = preds - y
    errors[y > 1] = errors[y > 1] / 2
    return errors.square().mean()


def prunes(self, loss, preds, y):
    weight = self.net[4].weight.detach()
    weight[weight.abs() < 0.1] = weight[weight.abs() < 0.1] / 2
    return nn.functional.mse_loss(self(torch.ones_like(y)[:, None].cumsum(0).expand(-1, 3)), y)


def centerd(items):
    x, y = default_collate(items)
    return x - x.mean(dim=0), y


def by_a_closure():
    """State that is kept outside the module, where only the replay can show it."""
    shared = SimpleNamespace(strength=0.0)

    def set_strength(self):
        shared.strength = float(self.current_epoch == 2)

    return stepping(lambda self, loss, *_: loss + shared.strength * penalty(self), on_train_epoch_start=set_strength)()


def with_layer(layer):
    model = Small()
    model.net.insert(0, layer)
    return model


class Sparse(nn.Embedding):
    def forward(self, x):
        return super().forward((x[:, 0] > 0).long()) + x


REASONS = {
    "should_stop in a hook": (
        {"build": variant(on_validation_epoch_end=in_epoch(2, stop)), "max_epochs": -1},
        HOOK("on_validation_epoch_end") + " stops the training in epoch 2",
    ),
    "should_stop in a step": ({"build": stepping(stop_in_a_step), "max_epochs": -1}, HOOK("training_step") + " stops"),
    "hparams in a hook": (
        {"build": variant(Annealed, on_validation_epoch_end=anneal)},
        r"`hparams\.strength` by " + HOOK("on_validation_epoch_end"),
    ),
    "hparams in one late epoch": (
        {"build": variant(Annealed, on_train_epoch_start=in_epoch(3, anneal))},
        r"`hparams\.strength` by " + HOOK("on_train_epoch_start"),
    ),
    "hparams in a step": ({"build": Cooled}, r"other predictions without what Cooled\.training_step"),
    "a reassigned buffer": ({"build": Buffered}, r"Buffered\.on_validation_epoch_end .* writes to the weights or buf"),
    "a gradient hook": (
        {"build": configuring(lambda self, _: self.net[0].weight.register_hook(lambda grad: grad * (grad > 0)))},
        r"the hook <lambda> \(line \d+ of test_evidence\.py\) replaces",
    ),
    "an optimizer hook": (
        {"build": configuring(lambda self, own: own.register_step_post_hook(lambda *_: halve_a_layer(self)))},
        r"the hook <lambda> \(line \d+ of test_evidence\.py\) writes to the weights",
    ),
    "a small and late penalty": ({"build": Cached}, r"Cached\.training_step .* gets weights from `penalised`"),
    "a late metric in the loss": (
        {"build": stepping(late_metric)},
        LINE(r"self\.error") + " uses the value of a metric",
    ),
    "weights in one late epoch": (
        {"build": variant(on_train_epoch_end=in_epoch(2, halve_a_layer))},
        HOOK("on_train_epoch_end") + " writes to the weights or buffers in epoch 2",
    ),
    "weights after the last step": ({"build": variant(on_train_end=halve_a_layer)}, HOOK("on_train_end") + " writes"),
    "the rate at one step": (
        {"build": variant(on_train_batch_start=at_step(7, halve_the_rate))},
        HOOK("on_train_batch_start") + " changes the optimizer's settings",
    ),
    "gradients at one step": (
        {"build": variant(on_after_backward=at_step(7, lambda self: self.net[0].weight.grad.zero_().sum().item()))},
        HOOK("on_after_backward") + " changes the gradients",
    ),
    "one batch": ({"build": variant(on_train_batch_start=flip_the_targets)}, " changes the batch"),
    "an epoch that is cut short": (
        {"build": variant(on_train_batch_start=lambda self, _, index: -1 if index == 2 else None)},
        "ends after 2 batches, as " + HOOK("on_train_batch_start"),
    ),
    "late freezing by a callback": (
        {
            "callbacks": lambda: [
                LambdaCallback(on_train_epoch_start=lambda run, own: own.net[0].requires_grad_(run.current_epoch < 3))
            ]
        },
        r"LambdaCallback\.on_train_epoch_start \(line \d+ of test_evidence\.py\) freezes",
    ),
    "batch norm set to eval": (
        {"build": variant(on_train_epoch_start=in_epoch(2, lambda self: self.net[1].eval()))},
        r"`net\.1\.training` by " + HOOK("on_train_epoch_start"),
    ),
    "a closure": ({"build": by_a_closure}, "comes out differently without " + HOOK("on_train_epoch_start")),
    "a count in the step": ({"build": stepping(counts)}, "`seen` by " + HOOK("training_step")),
    "a value that scales one step": ({"build": stepping(rescales)}, LINE("loss.item") + " reads a value"),
    "a value that picks a branch": ({"build": stepping(damps)}, LINE("loss.item") + " reads a value"),
    "a mask": ({"build": stepping(masks)}, LINE("y > -1") + " selects entries by a mask"),
    "a write by a mask": ({"build": stepping(writes_by_a_mask)}, LINE("y > 1")),
    "a write to weights by a mask": ({"build": stepping(prunes)}, LINE("weight.abs") + " changes a tensor"),
    "no loss": ({"build": stepping(lambda self, loss, *_: None if self.global_step == 7 else loss)}, "returns no loss"),
    "the Trainer's parts": (
        {"build": stepping(lambda self, loss, *_: loss * self.trainer.strategy.world_size)},
        LINE("strategy") + r" asks for `trainer\.strategy`",
    ),
    "sparse gradients": (
        {"build": lambda: with_layer(Sparse(2, 3, sparse=True)), "sparse": True},
        r"backward pass of Small\.training_step \(line \d+ of stacking\.py\) cannot run",
    ),
    "a collate_fn that mixes rows": (
        {"data": (loader(73, collate_fn=centerd), None)},
        "collate_fn, centerd, does more",
    ),
    "max_time": ({"max_time": {"hours": 1}}, "its own Timer"),
}


@pytest.mark.parametrize("name", REASONS)
@pytest.mark.filterwarnings("ignore::torch_p2e.ConformalWarning", "ignore:.*returned `None`")
def test_it_ends_with_the_weights_of_training_one_by_one(name, caplog, monkeypatch):
    case, reason = dict(REASONS[name][0]), REASONS[name][1]
    if case.pop("sparse", False):
        skip_on_the_strict_device("sparse tensors")
        monkeypatch.setattr(Small, "configure_optimizers", lambda self: torch.optim.SGD(self.parameters(), 0.05))
    found, (line,) = fit_and_reasons(caplog, **case)
    assert re.fullmatch(f"The folds train one by one, because .*{reason}.*\\.", line), line
    torch.testing.assert_close(found, weights(fit(False, **case)), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("name", "steps"), [("a mask", 0), ("an optimizer hook", 0), ("weights in one late epoch", 20)]
)
def test_batched_true_rejects_as_early_as_it_can_and_never_within_the_main_fit(name, steps):
    model = REASONS[name][0]["build"]()
    with pytest.raises(ValueError, match=f"batched=True, but .*{REASONS[name][1]}"):
        fit(True, lambda: model)
    assert model.trainer.global_step == steps


@pytest.mark.parametrize(("name", "step"), [("a mask", 0), ("weights in one late epoch", 15)])
def test_a_high_cost_is_a_warning_with_its_number_as_soon_as_it_is_known(name, step):
    model, shown = REASONS[name][0]["build"](), []
    with warnings.catch_warnings(action="always", category=ConformalWarning):
        warnings.showwarning = lambda message, *_: shown.append((str(message), model.trainer.global_step))
        fit("auto", lambda: model, options={"models_per_fold": 6})
    # Each of the 18 networks has 3 batches, and the main fit 5.
    assert [when for text, when in shown if "models_per_fold=6 that takes about 11 times" in text] == [step], shown


@pytest.mark.parametrize("options", [{"batched": False, "models_per_fold": 6}, {"models_per_fold": 2}])
def test_a_low_cost_or_one_that_was_asked_for_is_no_warning(options):
    callback = CrossConformal(3, 0.2, **options)
    with warnings.catch_warnings(action="error", category=ConformalWarning):
        trainer(callback, max_epochs=4).fit(stepping(masks)(), loader(73))
    assert len(callback.predictor.models) == 3 * options["models_per_fold"]


@pytest.mark.parametrize("matters", [False, True])
def test_a_resumed_fit_has_not_shown_its_first_epochs_so_one_fold_does(matters, caplog):
    build = variant(on_train_epoch_end=in_epoch(1, halve_a_layer if matters else repr))

    def crash(run, module):
        if run.current_epoch == 3 and not is_fold(run):
            raise MemoryError

    torch.manual_seed(0)
    saving = ModelCheckpoint("out", save_last=True), LambdaCallback(on_train_epoch_start=crash)
    with pytest.raises(MemoryError):
        trainer(CrossConformal(3, 0.2), *saving, max_epochs=4).fit(build(), loader(73), loader(21, 1))
    caplog.clear()
    resumed = trainer(callback := CrossConformal(3, 0.2), ModelCheckpoint("out"), max_epochs=4)
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        resumed.fit(build(), loader(73), loader(21, 1), ckpt_path="out/last.ckpt")
    assert ("one by one" in caplog.text) == matters
    torch.testing.assert_close(weights(callback.predictor), weights(fit(False, build)), atol=2e-4, rtol=1e-3)


def test_a_hook_that_matters_only_after_the_main_fit_has_stopped(caplog):
    class StopsByItsRows(Small):
        def validation_step(self, batch):
            self.log("left", max(0.0, 10.0 - self.global_step))

        on_train_epoch_end = in_epoch(3, halve_a_layer)

    case = {"build": StopsByItsRows, "callbacks": lambda: [EarlyStopping("left", patience=1)], "max_epochs": 9}
    found, (line,) = fit_and_reasons(caplog, **case)
    assert "writes to the weights or buffers in epoch 3" in line
    torch.testing.assert_close(found, weights(fit(False, **case)), atol=0, rtol=0)


def test_a_metric_that_only_a_skipped_hook_logs_is_not_followed_blindly(caplog):
    build = variant(on_train_epoch_end=lambda self: self.log("left", max(0.0, 2.0 - self.current_epoch)))
    case = {"build": build, "callbacks": lambda: [EarlyStopping("left", patience=1)], "max_epochs": 9}
    found, (line,) = fit_and_reasons(caplog, **case)
    assert "'left' is monitored" in line
    torch.testing.assert_close(found, weights(fit(False, **case)), atol=0, rtol=0)
