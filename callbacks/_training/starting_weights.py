"""Where a fold's model comes from: the user's module as it was before training, or their factory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import lightning.pytorch as L
import torch
from torch import nn

from torch_p2e import GuaranteeWarning
from torch_p2e._check_record import checking, record
from torch_p2e._core.tensors import is_plain, same_values
from torch_p2e._folds.cross_fit import TrainedFold
from torch_p2e._folds.traces import Trace, WeightSnapshot, snapshot_of
from torch_p2e._models.common_weights import CommonWeights
from torch_p2e._models.weights import MOST_INITIAL_WRITES, trainable_weights
from torch_p2e._warnings import warn

from .._isolation.memory import memory_of
from .._lightning.copies import copy_to_train
from .._lightning.internals import package, resumed_steps, runs_in_child_processes
from .redrawing import Bounds, freshly_drawn, redraw, writes_to

ADVICE = "Pass model_factory=, a function that builds a new untrained module."
SEEMS_TRAINED = (
    "The module seems to be trained already, and the folds will start from its weights. If it has seen these "
    f"training samples, the guarantee is lost. {ADVICE}"
)


@dataclass
class Untrained:
    template: L.LightningModule
    writes: Mapping[str, int]  # to the live module's weights, when it was copied
    suspect: bool = False  # it may have been trained before we first saw it
    outdated: bool = False  # the live module has since been trained or loaded


def remember(trainer: L.Trainer, module: L.LightningModule, *, for_fit: bool) -> None:
    """Copy the module as it is now, unless it has been trained or loaded since the last copy.

    Other stages than `fit` copy it too, since they may load trained weights that a later `fit` would start from.
    """
    known = memory_of(module).get("untrained")
    if known is None or not known.outdated:
        suspect = _looks_trained(trainer, module) if known is None else known.suspect
        try:
            memory_of(module)["untrained"] = Untrained(copy_to_train(module, ADVICE), writes_to(module), suspect)
        except TypeError:
            if for_fit:
                raise


def _looks_trained(trainer: L.Trainer, module: nn.Module) -> bool:
    """Before the audit, these are all that there is to go by."""
    best_path: str = getattr(trainer.checkpoint_callback, "best_model_path", "")
    if best_path and runs_in_child_processes(trainer):
        return True  # the only trace that an earlier spawned fit leaves
    return any(w.grad is not None or w._version > MOST_INITIAL_WRITES for w in trainable_weights(module).values())


def adopt(module: L.LightningModule, template: L.LightningModule) -> None:
    """Take over what an earlier process remembered, if it is of this kind of module."""
    shapes = _shapes_of(module)
    expected = _shapes_of(template)
    if type(template) is type(module) and expected.items() <= shapes.items():
        memory_of(module).setdefault("untrained", Untrained(template, {}, outdated=True))


def _shapes_of(module: nn.Module) -> dict[str, torch.Size]:
    return {name: weight.shape for name, weight in module.named_parameters() if not nn.parameter.is_lazy(weight)}


def mark_trained(module: nn.Module) -> None:
    if known := memory_of(module).get("untrained"):
        known.outdated = True


class StartingPoint:
    """Made as a fit starts. `initial` are the starting weights of the run that it resumes, if they are known."""

    def __init__(
        self, trainer: L.Trainer, factory: Callable[..., Any] | None, initial: Mapping[str, Any] | None
    ) -> None:
        self._trainer = trainer
        self._factory = factory
        module = trainer.lightning_module
        self.template: L.LightningModule | None = None
        self.dry_run_start: WeightSnapshot = {}
        #: The weights in which a fold's further networks differ from its first. A factory's are never drawn again.
        self.drawn: Bounds = {}
        self.factory_varies = False
        self._at_first_step: dict[tuple[int, int], WeightSnapshot] = {}
        if factory is None:
            known: Untrained = memory_of(module)["untrained"]
            self.template = _with_current_settings(known.template, module)
            # A new process may start elsewhere: it is unseeded, or has loaded the module from the very checkpoint.
            shapes = {name: value.shape for name, value in self.weights().items() if isinstance(value, torch.Tensor)}
            initial = {k: v for k, v in (initial or {}).items() if k in shapes and shapes[k] == v.shape}
            if initial:
                self.template.load_state_dict(initial, strict=False)
            _use_memory_of(known.template, self.template)
            self.common = CommonWeights(self.template)
            self.drawn = freshly_drawn(self.template, known.writes)
            if initial and not self.drawn:  # the live module's history is not theirs
                self.drawn = freshly_drawn(self.template, {})
            self.suspect = known.suspect and not trainable_weights(self.template).keys() <= initial.keys()
        else:
            self.common = CommonWeights()
            self._try_factory(module)
            self.suspect = False
        if resumed_steps(trainer):
            self.suspect |= _has_weights_of(self.template or self.new_model(), module)

    def warn_if_trained(self) -> None:
        with checking("starting weights"):
            if self.suspect:
                warn(SEEMS_TRAINED, GuaranteeWarning)
            elif self.template is None:
                record("skipped", "Only the audit can show whether model_factory's weights have seen these samples.")

    def weights(self) -> dict[str, Any]:
        state = {} if self.template is None else self.template.state_dict()
        return {name: value for name, value in state.items() if not nn.parameter.is_lazy(value)}

    def new_model(self, network: int = 0) -> L.LightningModule:
        """A fold's first network starts as the user's did, and its others elsewhere."""
        model = self._built()
        if network:
            redraw(model, self.drawn)
        return model

    def separate_model(self, network: int = 0) -> L.LightningModule:
        """One that shares no layer with the user's, even a frozen one."""
        model = self.new_model(network)
        self.common.separate(model)
        return model

    def keep(self, model: nn.Module) -> None:
        """A member's network, once it is trained or loaded. It then holds no weight that another has too."""
        if self.template is None:
            self.common.take(model)
        else:
            self.common.share(model)

    def see_first_step(self, model: nn.Module, fold: int, network: int, *, is_dry_run: bool) -> None:
        """The model as its first step finds it, after all hooks."""
        snapshot = snapshot_of(model.named_parameters())
        if not is_dry_run:
            self._at_first_step[fold, network] = snapshot
        elif fold == network == 0:
            self.dry_run_start = snapshot

    def trained(self, fold: int, models: Sequence[nn.Module]) -> TrainedFold:
        traces = []
        for network, model in enumerate(models):
            traces.append(Trace(self._at_first_step.get((fold, network), {}), snapshot_of(model.named_parameters())))
        return TrainedFold(fold, list(models), traces)

    def _built(self) -> L.LightningModule:
        if self.template is not None:
            return copy_to_train(self.template, ADVICE)
        assert self._factory is not None
        model: L.LightningModule = self._factory()
        lightning = package(self._trainer)
        if not issubclass(type(model), lightning.LightningModule):
            raise TypeError(
                f"Expected model_factory to return a {lightning.__name__}.LightningModule, but got {type(model)}."
            )
        return model

    def _try_factory(self, module: L.LightningModule) -> None:
        """Whatever the factory takes from the module, or from its own last result, comes out marked."""
        first = self.new_model()
        with _marked(module), _marked(first):
            second = self.new_model()
            taken = any(weight.numel() and weight.isnan().all() for weight in trainable_weights(second).values())
        if taken or second is first or second is module:
            raise ValueError(
                "Expected model_factory to build a new module each time, with untrained weights, but it shares or "
                "copies those of its other modules or of the one being fitted, which see every fold's samples. Copy "
                "the module once before fitting, and copy that."
            )
        self.common.find_users_layers(first, second)
        self.factory_varies = not _has_weights_of(first, second)


@contextmanager
def _marked(module: nn.Module) -> Iterator[None]:
    """Have the trainable weights read as NaN. Their memory is set aside, and not touched.

    Comparing values would not do: a seeded factory rightly gives the module's very weights, and may reset a copy.
    """
    real = [(weight, weight.data) for weight in trainable_weights(module).values() if type(weight) is nn.Parameter]
    try:
        for weight, data in real:
            weight.data = data.new_full((), torch.nan).expand_as(data)
        yield
    finally:
        for weight, data in real:
            weight.data = data


def _has_weights_of(start: nn.Module, resumed: nn.Module) -> bool:
    """Whether the folds would start from the checkpoint. Buffers count, for a model that learns only in those."""
    start_state = start.state_dict()
    other = resumed.state_dict()
    names = [name for name in start_state if is_plain(start_state[name]) and name in other]
    is_same = (same_values(start_state[name].to(other[name]), other[name]) for name in names)
    return bool(trainable_weights(start)) and all(is_same)


def _use_memory_of(source: nn.Module, duplicate: nn.Module) -> None:
    """Where the two are equal. Neither is ever written again."""
    for copied, theirs in zip(duplicate.parameters(), source.parameters(), strict=False):
        if is_plain(copied) and is_plain(theirs) and same_values(copied, theirs):
            copied.data = theirs.data


def _with_current_settings(untrained: L.LightningModule, module: L.LightningModule) -> L.LightningModule:
    """A copy of the untrained module, with settings that a Tuner or the user has changed since."""
    template = copy_to_train(untrained, ADVICE)
    plain = (int, float, str)
    template.hparams.update({k: v for k, v in module.hparams.items() if isinstance(v, plain)})
    for name in ("lr", "learning_rate"):
        if isinstance(vars(module).get(name), plain):
            setattr(template, name, getattr(module, name))
    return template
