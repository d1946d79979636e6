"""What happens to a batch between its loader and a model, and the record of that which a calibration keeps."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e._core.device import dtype_beside
from torch_p2e._core.tensors import name_of_dtype
from torch_p2e._data.batches import map_tensors
from torch_p2e._data.parts import copy_of_batch
from torch_p2e._models.modes import with_model

from ..stand_in import hooks_of, overridden_hooks, transfer

TRUE_PRECISIONS = {"16-true": torch.float16, "bf16-true": torch.bfloat16, "64-true": torch.float64}


@dataclass(frozen=True)
class BatchHandling:
    """The defaults stand for a state that has no such record."""

    module_hooks: list[str] = field(default_factory=list)
    datamodule_hooks: list[str] = field(default_factory=list)
    reads_datamodule: bool = False  # through `self.trainer.datamodule`
    are_folds: bool = False  # so the models have one architecture
    per_member: bool = False  # the hooks use what a member has learned, so each member runs its own
    container: str | None = None  # what the loader's batches are: "list", "tuple" or "other"
    nesting: int = 1  # of a list or tuple: 2 if its x is one too
    #: The shape per sample and the dtype of each item after x, if zeros can stand in for them.
    placeholders: list[tuple[list[int], str]] | None = None
    needs_whole_batch: bool = False
    trainer: dict[str, Any] = field(default_factory=dict)

    @property
    def needs_datamodule(self) -> bool:
        return bool(self.datamodule_hooks) or self.reads_datamodule

    def stored(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def of(provenance: Mapping[str, str]) -> "BatchHandling":
        return BatchHandling(**json.loads(provenance.get("treatment", "{}")))


def module_hooks(module: nn.Module, datamodule: L.LightningDataModule | None) -> list[str]:
    """The module's hooks that a Trainer would run: the datamodule's take precedence."""
    return [name for name in overridden_hooks(module) if name not in overridden_hooks(datamodule)]


def has_hooks(module: nn.Module, datamodule: L.LightningDataModule | None) -> bool:
    return bool(hooks_of(module, datamodule))


def prepare(
    raw: Any,
    module: nn.Module,
    datamodule: L.LightningDataModule | None,
    device: torch.device,
    *,
    precision: str | None,
    offload: bool,
    dataloader_idx: int = 0,
) -> Any:
    """A loader's batch as the test loop would hand it to this module."""
    hooks = hooks_of(module, datamodule)
    batch = copy_of_batch(raw) if hooks else raw
    if dtype := TRUE_PRECISIONS.get(precision or ""):
        batch = map_tensors(batch, lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)
    work = partial(transfer, batch, hooks, device, dataloader_idx)
    if module_hooks(module, datamodule):
        return with_model(module, work, device, None, offload)
    with torch.no_grad():
        return work()


def with_placeholders(batch: Any, placeholders: list[tuple[list[int], str]], value: int = 0) -> list[Any]:
    """`[x]`, filled up to the length of the loader's batches."""
    x = batch[0]
    return [x, *(x.new_full((x.shape[0], *shape), value, dtype=dtype_beside(x, name)) for shape, name in placeholders)]


def placeholders_for(raw: Any) -> list[tuple[list[int], str]] | None:
    if not isinstance(raw, list | tuple) or not all(isinstance(item, Tensor) for item in raw):
        return None
    return [(list(item.shape[1:]), name_of_dtype(item.dtype)) for item in raw[1:]]
