"""Remembering each module as it was before training, for the folds to start from."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import lightning.pytorch as L
from torch import nn

from torch_p2e._alerts import warn

from .._copies import copy_module
from .._lightning.internals import runs_in_child_processes

ADVICE = "Pass model_factory=, a function that builds a new untrained module."
#: Initialisers change a parameter in place a few times; an optimiser does so at every step.
MOST_INITIAL_WRITES = 12


@dataclass
class Untrained:
    template: L.LightningModule
    suspect: bool = False  # it may have been trained before we first saw it
    outdated: bool = False  # the live module has since been trained or loaded


# By module and not by callback, since `configure_callbacks` makes a new callback for every fit.
_KNOWN: WeakKeyDictionary[nn.Module, Untrained] = WeakKeyDictionary()


def remember(trainer: L.Trainer, module: L.LightningModule, *, for_fit: bool) -> None:
    """Copy the module as it is now, unless it has been trained or loaded since the last copy.

    Other stages than `fit` copy it too, since they may load trained weights that a later `fit` would start from.
    """
    known = _KNOWN.get(module)
    if known is None or not known.outdated:
        suspect = _looks_trained(trainer, module) if known is None else known.suspect
        try:
            known = _KNOWN[module] = Untrained(copy_module(module, ADVICE), suspect)
        except TypeError:
            if for_fit:
                raise
            return
    if for_fit and known.suspect:
        warn(
            "The module seems to be trained already, and the folds will start from its weights. If it has seen "
            f"these training rows, the guarantee is lost. {ADVICE}"
        )


def _looks_trained(trainer: L.Trainer, module: nn.Module) -> bool:
    best_path: str = getattr(trainer.checkpoint_callback, "best_model_path", "")
    if best_path and runs_in_child_processes(trainer):
        return True  # the only trace that an earlier spawned fit leaves
    weights = [weight for weight in module.parameters() if weight.requires_grad and not nn.parameter.is_lazy(weight)]
    return any(weight.grad is not None or weight._version > MOST_INITIAL_WRITES for weight in weights)


def adopt(module: L.LightningModule, template: L.LightningModule) -> None:
    """Take over what an earlier process remembered, if it is of this kind of module."""
    shapes, expected = (
        {k: v.shape for k, v in m.named_parameters() if not nn.parameter.is_lazy(v)} for m in (module, template)
    )
    if type(template) is type(module) and expected.items() <= shapes.items():
        _KNOWN.setdefault(module, Untrained(template, outdated=True))


def mark_trained(module: nn.Module) -> None:
    if module in _KNOWN:
        _KNOWN[module].outdated = True


def template_for(module: L.LightningModule) -> L.LightningModule:
    """A copy of the untrained module, with settings that a Tuner or the user has changed since."""
    template = copy_module(_KNOWN[module].template, ADVICE)
    plain = (int, float, str)
    template.hparams.update({k: v for k, v in module.hparams.items() if isinstance(v, plain)})
    for name in ("lr", "learning_rate"):
        if isinstance(vars(module).get(name), plain):
            setattr(template, name, getattr(module, name))
    return template
