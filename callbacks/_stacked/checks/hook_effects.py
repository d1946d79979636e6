"""Seeing whether a hook that stacked folds skip does anything to training, each time that a real fit calls it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import lightning.pytorch as L
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_p2e._core.tensors import same_values
from torch_p2e._models.stacking import slots_of

from ..._lightning.internals import hooking_datamodule
from ..attributes import Attributes
from ..optimizer import settings_of

#: After so many changes of one attribute, only those at each power of two are followed up.
FIRST_CHANGES = 4
_BLANK_TYPES = (int, float, bool, str, list, dict, set, tuple)


class Before(NamedTuple):
    state: dict[str, Any]  # by what a hook is said to do if it changes that part
    given: Sequence[Tensor]


class HookEffects:
    """A change to anything that training certainly uses rules out stacking. A changed attribute may be harmless."""

    def __init__(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self._trainer = trainer
        self._module = module
        self.attributes = Attributes({"": module})
        self._data = Attributes({}, of_data=True)
        self._counts = Counter[str]()
        self.batch: Any = None
        #: For each attribute that a hook has changed, the last such hook. The latest change comes last.
        self.changed_by: dict[str, str] = {}
        #: Whether the next step should be recorded, to see if such a change matters.
        self.has_new_effect = False
        self.blanks: dict[str, Any] = {}

    def follow_data(self) -> None:
        """Once training begins."""
        loader = self._trainer.train_dataloader
        self.attributes = Attributes({"": self._module, "datamodule": hooking_datamodule(self._trainer)})
        parts = {name: getattr(loader, name, None) for name in ("dataset", "sampler", "batch_sampler", "collate_fn")}
        self._data = Attributes(parts, of_data=True)

    def before(self, given: Sequence[Any] = ()) -> Before:
        self.attributes.changes()
        self._data.changes()
        tensors = [value for value in given if isinstance(value, Tensor)]
        return Before(self._state(tensors), tensors)

    def after(self, before: Before, hook: str, *, prepares: bool = False) -> str | None:
        """What the hook has done to training, if anything. One that `prepares` comes before the steps."""
        for effect, state in self._state(before.given).items():
            if state != before.state[effect]:
                return effect
        if names := self._data.changes():
            return f"changes `{names[0]}` of the training loader"
        for name in self.attributes.changes():
            self.changed_by.pop(name, None)
            self.changed_by[name] = hook
            count = self._counts[name] = self._counts[name] + 1
            self.has_new_effect |= count <= FIRST_CHANGES or count.bit_count() == 1
            if prepares and type(value := vars(self._module).get(name)) in _BLANK_TYPES:
                self.blanks.setdefault(name, type(value)())
        return None

    def _state(self, given: Sequence[Tensor]) -> dict[str, Any]:
        trainer = self._trainer
        optimizers = self._trainer.optimizers
        weights = [holder[name] for holder, name in slots_of(self._module)]
        gradients = [*(weight.grad for weight in weights if weight.grad is not None), *given]
        states = [state for optimizer in optimizers for state in optimizer.state.values()]
        moments = [value for state in states for value in state.values()]
        limits = (
            trainer.max_epochs,
            trainer.max_steps,
            trainer.min_epochs,
            trainer.min_steps,
            trainer.limit_train_batches,
        )
        return {
            "writes to the weights or buffers": (_marks(weights), _Values(weights)),
            "freezes or unfreezes weights": [weight.requires_grad for weight in weights],
            "changes the gradients": (_marks(gradients), _Values(gradients)),
            "changes the optimizer's settings": [settings_of(optimizer) for optimizer in optimizers],
            "changes the optimizer's state": (_marks(moments), list(map(id, optimizers))),
            "changes the schedulers": [id(config.scheduler) for config in trainer.lr_scheduler_configs],
            "changes the batch": _marks(_parts_of(self.batch)),
            "stops the training": trainer.should_stop,
            "changes the Trainer's limits": (limits, trainer.accumulate_grad_batches, trainer.gradient_clip_val),
        }


def _parts_of(batch: Any) -> Iterable[Any]:
    is_flat = type(batch) in (list, tuple) and all(isinstance(part, Tensor) for part in batch)
    return batch if is_flat else tree_leaves(batch)


def _marks(values: Iterable[Any]) -> list[tuple[int, int]]:
    """These show a write even if it leaves the values as they were, which in a fold it might not."""
    return [(v.data_ptr(), v._version) for v in values if isinstance(v, Tensor) and not v.is_inference()]


class _Values:
    """These show a write through `data`, which leaves no mark. The copy stays on the tensors' device."""

    def __init__(self, tensors: list[Tensor]) -> None:
        by_device: dict[torch.device, list[Tensor]] = {}
        for tensor in tensors:
            by_device.setdefault(tensor.device, []).append(tensor)
        with torch.no_grad():
            self._copies = [torch._utils._flatten_dense_tensors(tensors).clone() for tensors in by_device.values()]

    def __eq__(self, other: Any) -> bool:
        return len(self._copies) == len(other._copies) and all(map(same_values, self._copies, other._copies))


def torch_hook_tables(trainer: L.Trainer, module: L.LightningModule) -> Iterator[tuple[dict[int, Any], bool]]:
    """Where torch keeps the hooks of optimizers and of gradients, and whether it uses what those return."""
    for optimizer in trainer.optimizers:
        yield getattr(optimizer, "_optimizer_step_pre_hooks", {}), True
        yield getattr(optimizer, "_optimizer_step_post_hooks", {}), False
    for weight in module.parameters():
        yield weight._backward_hooks or {}, True
        yield weight._post_accumulate_grad_hooks or {}, False
