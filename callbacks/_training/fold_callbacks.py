"""Which of the user's callbacks a fold gets, and fresh copies of them that point to the fold's model and folder."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import lightning.pytorch as L
import torch
from torch import nn

from torch_p2e._core.tensors import named_tensors

from .._isolation.memory import memory_of
from .._isolation.ownership import is_kind
from .._lightning.copies import deep_copy, shared_parts
from .._lightning.internals import callbacks_of, package
from .._lightning.private import CHECKPOINT_PROGRESS
from .._lightning.shadow import do_nothing
from .._lightning.trackers import is_from_a_tracker

#: Callbacks that report, save or search. Any other with a training hook may shape training, so folds get a copy.
LEFT_OUT = {
    "BasePredictionWriter",
    "BatchSizeFinder",
    "Checkpoint",
    "ConformalCallback",
    "DeviceStatsMonitor",
    "LearningRateFinder",
    "ModelSummary",
    "ProgressBar",
    "SaveConfigCallback",
    "ThroughputMonitor",
}
TRAINING_HOOKS = ("setup", "on_fit_start", "on_train_", "on_validation_", "on_before_", "on_after_")
#: How the attributes begin in which a `ModelCheckpoint` reports.
RESULTS = ("best_", "kth_", "last_model", "current_score")
ADVICE = "Pass trainer_factory=, a function that builds a fold's Trainer."


def is_kept(callback: object) -> bool:
    if is_kind(callback, "ModelCheckpoint"):
        return True  # hooks read its paths
    if callback is None or is_kind(callback, *LEFT_OUT) or is_from_a_tracker(callback):
        return False
    if any(is_kind(value, "ConformalCallback") for value in vars(callback).values()):
        return False  # it waits for the calibration, which a fold does not have
    subclasses = [kind for kind in type(callback).__mro__ if kind.__name__ not in ("Callback", "object")]
    hooks = {name for holder in (callback, *subclasses) for name in vars(holder)}
    return any(name.startswith(TRAINING_HOOKS) for name in hooks)


@dataclass
class _Slot:
    """Stands where a callback pointed to the module, to a layer or tensor of it, or to a `ModelCheckpoint`."""

    name: str


def _parts(module: nn.Module, checkpointing: list[Any]) -> dict[str, object]:
    parts = dict(module.named_modules()) | named_tensors(module)
    return {**parts, **{callback.state_key: callback for callback in checkpointing}}


class UnusedCallback:
    """A callback as it was before its first fit."""

    def __init__(self, callback: L.Callback, trainer: L.Trainer) -> None:
        parts = _parts(trainer.lightning_module, [c for c in callbacks_of(trainer) if is_kind(c, "ModelCheckpoint")])
        slots = {id(part): _Slot(name) for name, part in parts.items()}
        logging = {id(vars(callback)[name]): None for name in ("log", "log_dict") if name in vars(callback)}
        memo: dict[int, Any] = shared_parts(callback) | slots | logging | {id(trainer): None}
        try:
            self._callback = deep_copy(callback, memo)
        except Exception as error:
            raise TypeError(
                f"Expected callbacks that can be copied for the folds, but {type(callback).__name__} cannot: "
                f"{error}. {ADVICE}"
            ) from error
        self._slots = list(slots.values())
        if isinstance(self._callback, package(trainer).callbacks.EarlyStopping):  # it may come from an earlier fit
            self._callback.wait_count = self._callback.stopped_epoch = 0
            self._callback.best_score = torch.tensor(torch.inf if self._callback.mode == "min" else -torch.inf)

    def copy_for(self, parts: dict[str, object]) -> Any:
        memo = {id(slot): parts[slot.name] for slot in self._slots if slot.name in parts}
        return deep_copy(self._callback, shared_parts(self._callback) | memo)


class FoldCallbacks:
    """Made at set-up, before the main fit has changed its callbacks."""

    def __init__(self, trainer: L.Trainer, among: list[Any]) -> None:
        self._trainer = trainer
        identities = {id(callback) for callback in among}
        given = [callback for callback in callbacks_of(trainer) if id(callback) in identities]
        self._kept = [self._unused(callback) for callback in given if is_kept(callback)]

    def _unused(self, callback: L.Callback) -> Any:
        if is_kind(callback, "ModelCheckpoint"):
            return callback  # its folder is not known yet
        memory = memory_of(callback)
        if "unused" not in memory:
            memory["unused"] = UnusedCallback(callback, self._trainer)
        return memory["unused"]

    def copies_for(self, model: nn.Module, *, inactive: bool = False) -> list[Any]:
        saving = [callback for callback in self._kept if is_kind(callback, "ModelCheckpoint")]
        plain = {id(callback): plain_checkpointing(self._trainer, callback, inactive) for callback in saving}
        parts = _parts(model, list(plain.values()))
        return [plain.get(id(kept)) or kept.copy_for(parts) for kept in self._kept]


def plain_checkpointing(trainer: L.Trainer, callback: Any, inactive: bool) -> Any:
    """A new `ModelCheckpoint` with this one's settings. A subclass's methods are left out: they may publish files."""
    kind = package(trainer).callbacks.ModelCheckpoint
    plain = (_inactive(kind) if inactive else kind)(mode=callback.mode)
    progress = (*RESULTS, *CHECKPOINT_PROGRESS, "log")
    vars(plain).update({name: value for name, value in vars(callback).items() if not name.startswith(progress)})
    return plain


@cache
def _inactive(kind: Any) -> Any:
    """A `ModelCheckpoint` that saves nothing, and calls its `activate` if anything asks what it has saved."""

    def noticing(self: Any, name: str) -> Any:
        if name.startswith(RESULTS) or name == "dirpath":
            self.activate()
        return kind.__getattribute__(self, name)

    hooks = [name for name in vars(kind) if name.startswith("on_") or name in ("setup", "state_dict")]
    return type(
        kind.__name__, (kind,), dict.fromkeys([*hooks, "activate"], do_nothing) | {"__getattribute__": noticing}
    )
