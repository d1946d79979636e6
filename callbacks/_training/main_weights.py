"""Seeing that the folds take nothing from the fitted module's weights, and leave them alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

from torch import Tensor, nn

from torch_p2e._checks.leaks import DependenceError, address_of, same_values
from torch_p2e._folds.plan import FoldPlan
from torch_p2e._models.common_weights import KnownTensors
from torch_p2e._models.weights import digest_of, is_plain, trainable_weights
from torch_p2e._warnings import GuaranteeWarning, warn


@contextmanager
def keeping_weights(module: nn.Module, known: KnownTensors) -> Iterator[None]:
    """Put back the module's weights if anything changes them, and then refuse to go on. `known` ones need no copy."""
    tensors = dict(chain(module.named_parameters(), module.named_buffers()))
    kept = {name: _kept(tensor, known) for name, tensor in tensors.items() if address_of(tensor)}
    try:
        yield
    finally:
        changed = [name for name, before in kept.items() if not same_values(before, tensors[name])]
        for name in changed:
            tensors[name].data = kept[name].to(tensors[name].device, copy=True)
    if changed:
        raise DependenceError(
            f"Expected the folds to leave the fitted module alone, but they changed {changed[:3]}, which is now put "
            "back. A hook refers to that one module: use the module that it is given, or check is_fold(trainer)."
        )


def _kept(tensor: Tensor, known: KnownTensors) -> Tensor:
    equal = next(known.equal_to(tensor), None) if is_plain(tensor) else None
    return tensor.detach().to("cpu", copy=True) if equal is None else equal.detach()


class FirstFoldStart:
    """The first fold has the seed of its rehearsal, which came before the main fit. But for a leak, it starts alike."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._rehearsed: dict[str, Tensor] = {}

    def see(self, model: nn.Module, *, rehearsal: bool) -> None:
        """The model as its first step finds it, after all hooks."""
        weights = {name: w.detach().cpu() for name, w in trainable_weights(model).items() if address_of(w)}
        if rehearsal:
            self._rehearsed = {name: weight.clone() for name, weight in weights.items()}
            return
        fitted = dict(self._module.named_parameters())
        for name, before in self._rehearsed.items():
            if name in weights and name in fitted and weights[name].shape == fitted[name].shape == before.shape:
                distance, earlier = ((w.double() - fitted[name].detach().cpu()).norm() for w in (weights[name], before))
                # A few weights that are drawn afresh may come closer by chance.
                if distance < earlier / 2 and (before.numel() >= 32 or not distance):
                    warn(
                        f"The first fold starts with weights {name!r} close to the fitted module's, as its rehearsal "
                        "did not. A hook or a factory hands it what the main fit has learned from all rows, so the "
                        "guarantee is lost. Skip such code when torch_p2e.callbacks.is_fold(trainer).",
                        GuaranteeWarning,
                    )
                    break
        self._rehearsed = {}


class TrainedWeights:
    """Models that trained on different rows end with different weights."""

    def __init__(self, fitted: nn.Module, plan: FoldPlan) -> None:
        self._plan, self._names = plan, trainable_weights(fitted).keys()
        self._owners: dict[str, int | None] = {self._digest(fitted): None}
        self._warned = False

    def _trained(self, model: nn.Module) -> dict[str, Tensor]:
        """Weights that members have alike are frozen by now, so the fitted module says which those were."""
        return {name: w for name, w in model.named_parameters() if w.requires_grad or name in self._names}

    def _digest(self, model: nn.Module) -> str:
        return digest_of(dict(enumerate(self._trained(model).values())))

    def add(self, fold: int, model: nn.Module, changes: Tensor) -> None:
        """`changes` are how far its weights have moved in training."""
        owner = self._owners.setdefault(self._digest(model), fold)
        has_seen_its_rows = owner is None or self._plan.trains_on_held_out(owner, fold)
        if has_seen_its_rows and not self._warned and self._trained(model) and not _moved_blindly(changes):
            self._warned = True
            other = "the fitted module" if owner is None else self._plan.name_of(owner)
            warn(
                f"The model of {self._plan.name_of(fold)} has ended with the very weights of {other}, "
                "which has trained on its held-out "
                "rows, so the guarantee is lost. A hook may be loading weights, or the module may be reading its "
                "rows from elsewhere than its batches. Skip such code when torch_p2e.callbacks.is_fold(trainer).",
                GuaranteeWarning,
            )


def _moved_blindly(changes: Tensor) -> bool:
    """Whether every weight moved by one amount, or not at all. Adam's first step does that on any rows."""
    return not len(changes) or bool(((changes == 0) | (changes > 0.99 * changes.max())).all())
