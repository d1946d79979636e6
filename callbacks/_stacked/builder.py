"""Making the modules and stacks of one fit, for training and for its checks alike."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import lightning.pytorch as L

from torch_p2e._folds.plan import FoldSettings
from torch_p2e._random_state import isolated_rng

from .._isolation.working_copies import working_copy
from .._lightning.internals import hooking_datamodule, package
from .._training.context import FoldContext
from .bare_steps import BareModule
from .progress import Progress
from .stack import Stack


class Builder:
    def __init__(self, context: FoldContext, settings: FoldSettings) -> None:
        self.trainers = context.trainers
        self.outer = context.trainers.outer
        self.device = self.outer.strategy.root_device
        self._start = context.start
        self._settings = settings
        #: Empty lists, zeros and their like, for attributes that a skipped hook would have made before the first step.
        self.blanks: Mapping[str, Any] = {}

    def model(self, fold: int = 0, network: int = 0) -> L.LightningModule:
        """A stack takes over its members' tensors, so none of them may be the user's."""
        with isolated_rng(self._settings.seed_of(fold, network)):
            model: Any = self.outer.precision_plugin.convert_module(self._start.separate_model(network))
        for name, blank in self.blanks.items():
            if getattr(model, name, None) is None:
                setattr(model, name, copy.copy(blank))
        built: L.LightningModule = model.to(self.device)
        return built

    def early_stopping(self, model: L.LightningModule) -> list[Any]:
        kind = package(self.outer).callbacks.EarlyStopping
        return [callback for callback in self.trainers.callbacks_for(model) if type(callback) is kind]

    def bare(
        self, model: L.LightningModule, progress: Progress, datamodule: L.LightningDataModule | None = None
    ) -> BareModule:
        monitored = [callback.monitor for callback in self.early_stopping(model)]
        return BareModule(model, self.outer, datamodule or self._datamodule(), progress, monitored)

    def stack(self, members: Sequence[L.LightningModule], progress: Progress) -> Stack:
        datamodule = self._datamodule()
        return Stack(self.bare(self.model(), progress, datamodule), datamodule, members, self.trainers.settings)

    def _datamodule(self) -> Any:
        return working_copy(hooking_datamodule(self.outer))
