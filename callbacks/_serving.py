"""Loading a callback's predictor with no Trainer and no data."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import lightning.pytorch as L
from torch import nn

import torch_p2e
from torch_p2e import ConformalEnsemble
from torch_p2e._data.formats.batch_format import BatchFn, PredictFn
from torch_p2e._pipeline.loading import load_state

from ._lightning.batches.handling import BatchHandling
from ._lightning.batches.hook_runner import WITHOUT_DATAMODULE, give_batch_hooks
from ._lightning.copies import copy_module
from ._lightning.stand_in import overridden_hooks


def load_predictor(
    path: str | os.PathLike[str],
    model: nn.Module | Sequence[nn.Module] | Callable[[], nn.Module],
    *,
    prefix: str | None = None,
    conformal: nn.Module | None = None,
    predict_fn: PredictFn | None = None,
    strata_fn: BatchFn | None = None,
    offload: bool = False,
    datamodule: L.LightningDataModule | None = None,
    batch_hooks: bool = True,
    weight_fn: BatchFn | None = None,
    target_fn: BatchFn | None = None,
) -> ConformalEnsemble:
    """`torch_p2e.load_predictor`, with the architecture as `model`. A module may be attached to a Trainer."""

    def blank(current: object) -> Any:
        if isinstance(current, nn.Module):
            return partial(copy_module, current, "Pass a function that builds it.")
        return current

    return torch_p2e.load_predictor(
        path,
        list(map(blank, model)) if isinstance(model, Sequence) else blank(model),
        prefix=prefix,
        conformal=conformal,
        predict_fn=predict_fn,
        target_fn=target_fn,
        strata_fn=strata_fn,
        weight_fn=weight_fn,
        offload=offload,
        datamodule=datamodule,
        batch_hooks=batch_hooks,
    )


def restore_for_serving(
    blank: ConformalEnsemble, state: Mapping[str, Any], datamodule: L.LightningDataModule | None, hooks: bool
) -> None:
    """`torch_p2e.load_predictor` calls this where Lightning is in use."""
    _require_hooks(BatchHandling.of(state["basis"]), blank.models[0], datamodule, hooks)
    restore(blank, state, datamodule, hooks=hooks)


def _require_hooks(
    handling: BatchHandling, model: nn.Module, datamodule: L.LightningDataModule | None, batch_hooks: bool
) -> None:
    if datamodule is None and (handling.reads_datamodule or (handling.datamodule_hooks and batch_hooks)):
        raise ValueError(WITHOUT_DATAMODULE)
    if not batch_hooks:
        return
    owners = {"model": (model, handling.module_hooks), "datamodule": (datamodule, handling.datamodule_hooks)}
    for argument, (owner, hooks) in owners.items():
        if missing := [name for name in hooks if name not in overridden_hooks(owner)]:
            raise ValueError(
                f"Expected a {argument} with the batch hooks that the calibration used, but {type(owner).__name__} "
                f"lacks {' and '.join(missing)}. If you prepare batches yourself, pass batch_hooks=False."
            )


def restore(
    blank: ConformalEnsemble,
    state: Mapping[str, Any],
    datamodule: L.LightningDataModule | None,
    trainer: L.Trainer | None = None,
    *,
    hooks: bool = True,
) -> ConformalEnsemble:
    """Give an ensemble of a run's members the rest of a callback's state."""
    handling = BatchHandling.of(state["basis"])
    if "treatment" not in state["basis"]:  # it was not recorded, so the datamodule that is given is taken on trust
        handling = BatchHandling(datamodule_hooks=overridden_hooks(datamodule))
    give_batch_hooks(blank, handling, datamodule, trainer, hooks)
    load_state(blank, state)
    return blank
