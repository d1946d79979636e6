"""How a callback's predictor runs its models: it treats a batch as the calibration did."""

import copy
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e import ConformalEnsemble
from torch_p2e._data.formats.batch_format import BatchReader
from torch_p2e._data.parts import nesting
from torch_p2e._errors import is_users_error
from torch_p2e._models.drawing import Members
from torch_p2e._models.predictor import replace_runner, runner_of
from torch_p2e._models.runner import Runner
from torch_p2e._models.stacking import StackedModels
from torch_p2e._storage.old_names import upgraded_hook_runner
from torch_p2e._storage.pickling import PickledByPublicName, with_picklable_functions

from ..stand_in import TrainerStandIn, overridden_hooks
from .handling import BatchHandling, has_hooks, prepare, with_placeholders

WITHOUT_DATAMODULE = (
    "Expected the datamodule, since the calibration went through its batch hooks or read it, but it is not there. "
    "Pass it, set up as it was in training, as load_predictor(..., datamodule=)."
)


class BatchHookRunner(PickledByPublicName, Runner):
    """The part of a callback's predictor that runs Lightning's batch hooks. It is public because pickles name it."""

    _PUBLIC_MODULE = "torch_p2e.callbacks"

    def __init__(
        self,
        models: nn.ModuleList,
        reader: BatchReader,
        offload: bool,
        handling: BatchHandling,
        datamodule: L.LightningDataModule | None,
        trainer: L.Trainer | None,
        runs_hooks: bool = True,
    ) -> None:
        super().__init__(reader, offload)
        self.handling = handling
        self._models = models
        self._stand_in = TrainerStandIn(handling.trainer, datamodule if handling.needs_datamodule else None, trainer)
        self.attach()
        self.runs_hooks = runs_hooks and bool(handling.datamodule_hooks or overridden_hooks(models[0]))

    def stored_handling(self) -> dict[str, str]:
        return {"treatment": self.handling.stored()}

    def attach(self) -> None:
        self._stand_in.serve(self._models)

    @staticmethod
    def of(predictor: ConformalEnsemble) -> "BatchHookRunner":
        runner = runner_of(predictor)
        assert isinstance(runner, BatchHookRunner)
        return runner

    @property
    def datamodule(self) -> Any:
        return self._stand_in.held_datamodule

    def __getstate__(self) -> dict[str, Any]:
        datamodule = copy.copy(self.datamodule)
        if datamodule is not None:
            datamodule.trainer = None
        return {
            "models": self._models,
            "functions": with_picklable_functions(self.reader.functions),
            "offload": self.offload,
            "handling": asdict(self.handling),
            "datamodule": datamodule,
            "runs_hooks": self.runs_hooks,
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "_stand_in" in pickled:
            pickled = upgraded_hook_runner(pickled)
        reader = BatchReader(**pickled["functions"])
        handling = BatchHandling(**pickled["handling"])
        BatchHookRunner.__init__(
            self,
            pickled["models"],
            reader,
            pickled["offload"],
            handling,
            pickled["datamodule"],
            None,
            pickled["runs_hooks"],
        )
        self.stacked = StackedModels() if pickled.get("stacks") else None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = super().__deepcopy__(memo)
        duplicate.attach()  # a LightningModule drops its Trainer when it is copied
        return duplicate

    def read(self, batch: Any, device: torch.device) -> Members:
        """A batch that has been through the hooks, as a Trainer's loop hands it over."""
        bare = super().is_bare_input(batch)
        if bare and self.reader.strata_fn is not None:
            raise ValueError("Expected whole batches, from which strata_fn can read the strata, but got x alone.")
        batches = [(batch,) if bare else batch] * len(self._models)
        return Members(self, list(self._models), batches, device)

    def read_raw(self, raw: Any, datamodule: L.LightningDataModule | None, device: torch.device, index: int) -> Members:
        """The same for a batch as loader `index` gave it, in a Trainer that uses this datamodule's hooks."""
        batch = (raw,) if self.is_bare_input(raw) else raw
        models = list(self._models)
        if not self.reader.strata_fn:
            batch = self.completed(batch)
        batches = self._hooked(models, batch, datamodule, device, index)
        return Members(self, list(self._models), batches, device)

    def is_bare_input(self, batch: Any) -> bool:
        if not self.runs_hooks or self.handling.container is None:
            return super().is_bare_input(batch)
        return self.handling.container != "other" and nesting(batch) < self.handling.nesting

    def completed(self, batch: Any) -> Any:
        if not self.runs_hooks or type(batch) not in (list, tuple):
            return batch
        if len(batch) == 1 and self.handling.needs_whole_batch:
            raise ValueError(
                "Expected a whole batch, as the loader gives it, but got x alone. With the batch hooks that "
                "the calibration used, the predictions depend on the batch's other items."
            )
        if len(batch) == 1 and self.handling.placeholders and isinstance(batch[0], Tensor):
            batch = with_placeholders(batch, self.handling.placeholders)
        return tuple(batch) if self.handling.container == "tuple" else list(batch)

    def for_each(self, models: Sequence[nn.Module], batch: Any, device: torch.device) -> list[Any]:
        if not self.runs_hooks:
            return super().for_each(models, batch, device)
        if self.handling.needs_datamodule and self.datamodule is None:
            raise ValueError(WITHOUT_DATAMODULE)
        datamodule = self.datamodule if self.handling.datamodule_hooks else None
        try:
            return self.lock.run(lambda: self._hooked(models, batch, datamodule, device, 0))
        except Exception as error:
            if not is_users_error(error):
                raise
            raise ValueError(
                "Expected a batch that the batch hooks can take, as they did at calibration, but they raised "
                f"{type(error).__name__}: {error}. Pass a whole batch, as the loader gives it. Its target may have "
                "any values."
            ) from error

    def _hooked(
        self,
        models: Sequence[nn.Module],
        raw: Any,
        datamodule: L.LightningDataModule | None,
        device: torch.device,
        index: int,
    ) -> list[Any]:
        precision = self.handling.trainer.get("precision")

        def by(owner: nn.Module) -> Any:
            return prepare(
                raw, owner, datamodule, device, precision=precision, offload=self.offload, dataloader_idx=index
            )

        if self.handling.per_member and has_hooks(models[0], None):
            return [by(model) for model in models]
        return [by(self._models[0])] * len(models)


def give_batch_hooks(
    predictor: ConformalEnsemble,
    handling: BatchHandling,
    datamodule: L.LightningDataModule | None,
    trainer: L.Trainer | None,
    hooks: bool = True,
) -> None:
    """Have the predictor take batches as a loader gives them."""
    plain = runner_of(predictor)
    runner = BatchHookRunner(predictor.models, plain.reader, plain.offload, handling, datamodule, trainer, hooks)
    replace_runner(predictor, runner)
