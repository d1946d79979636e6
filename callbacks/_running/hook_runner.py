"""How a callback's predictor runs its models: it treats a batch as the calibration did."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e import ConformalEnsemble
from torch_p2e._ensembles.ensemble import runner_of
from torch_p2e._entry_points import nesting
from torch_p2e._models.running import Runner
from torch_p2e._models.stacking import FEWEST_MODELS, StackedModels

from .._lightning.stand_in import TrainerStandIn, overridden_hooks
from .treatment import Treatment, has_hooks, prepare, with_placeholders

#: The members' outputs, and the rows' strata and weights.
Read: TypeAlias = tuple[list[Tensor], Tensor | None, Tensor | None]

WITHOUT_DATAMODULE = (
    "Expected the datamodule, since the calibration went through its batch hooks or read it, but it is not there. "
    "Pass it, set up as it was in training, as load_predictor(..., datamodule=)."
)


class HookRunner(Runner):
    """Takes batches as a loader gives them, and runs Lightning's batch hooks on them. It installs itself."""

    def __init__(
        self,
        predictor: ConformalEnsemble,
        treatment: Treatment,
        datamodule: Any,
        trainer: L.Trainer | None,
        hooks: bool = True,
    ) -> None:
        super().__init__(runner_of(predictor).reader, runner_of(predictor).offload)
        self.treatment, self._models = treatment, predictor.models
        self._stand_in = TrainerStandIn(treatment.trainer, datamodule if treatment.needs_datamodule else None, trainer)
        self._stand_in.serve(self._models)
        self._runs_hooks = hooks and bool(treatment.datamodule_hooks or overridden_hooks(self._models[0]))
        runner_of(predictor, self)
        if treatment.are_folds and len(self._models) >= FEWEST_MODELS:
            # Stacked arithmetic rounds otherwise than the calibration's did, which matters where scores tie.
            scores = predictor.conformal.scores[:100_000, 0].cpu()
            self.stacked = StackedModels() if len(scores.unique()) > 0.9 * len(scores) else None

    @staticmethod
    def of(predictor: ConformalEnsemble) -> "HookRunner":
        runner = runner_of(predictor)
        assert isinstance(runner, HookRunner)
        return runner

    @property
    def datamodule(self) -> Any:
        return self._stand_in.held_datamodule

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._stand_in.serve(self._models)  # a LightningModule drops its Trainer when it is copied

    def read(self, batch: Any, device: torch.device) -> Read:
        """A batch that has been through the hooks, as a Trainer's loop hands it over."""
        bare = super().is_bare_input(batch)
        if bare and self.reader.strata_fn is not None:
            raise ValueError("Expected whole batches, from which strata_fn can read the strata, but got x alone.")
        batches = [(batch,) if bare else batch] * len(self._models)
        return self._read(batches, device)

    def read_raw(self, raw: Any, datamodule: Any, device: torch.device, index: int) -> Read:
        """The same for a batch as loader `index` gave it, in a Trainer that uses this datamodule's hooks."""
        batch, models = (raw,) if self.is_bare_input(raw) else raw, list(self._models)
        batches = self._hooked(
            models, batch if self.reader.strata_fn else self.completed(batch), datamodule, device, index
        )
        return self._read(batches, device)

    def _read(self, batches: list[Any], device: torch.device) -> Read:
        by_row = self.reader.strata(batches[0]), self.reader.weights(batches[0])
        return self.outputs(list(self._models), batches, device), *by_row

    def is_bare_input(self, batch: Any) -> bool:
        if not self._runs_hooks or self.treatment.container is None:
            return super().is_bare_input(batch)
        return self.treatment.container != "other" and nesting(batch) < self.treatment.nesting

    def completed(self, batch: Any) -> Any:
        if not self._runs_hooks or type(batch) not in (list, tuple):
            return batch
        if len(batch) == 1 and self.treatment.needs_whole_batch:
            raise ValueError(
                "Expected a whole batch, as the loader gives it, but got x alone. With the batch hooks that "
                "the calibration used, the predictions depend on the batch's other items."
            )
        if len(batch) == 1 and self.treatment.placeholders and isinstance(batch[0], Tensor):
            batch = with_placeholders(batch, self.treatment.placeholders)
        return tuple(batch) if self.treatment.container == "tuple" else list(batch)

    def for_each(self, models: Sequence[nn.Module], batch: Any, device: torch.device) -> list[Any]:
        if not self._runs_hooks:
            return super().for_each(models, batch, device)
        if self.treatment.needs_datamodule and self.datamodule is None:
            raise ValueError(WITHOUT_DATAMODULE)
        datamodule = self.datamodule if self.treatment.datamodule_hooks else None
        try:
            return self.turns.take(lambda: self._hooked(models, batch, datamodule, device, 0))
        except Exception as error:
            raise ValueError(
                f"Expected a batch that the batch hooks can take, as they did at calibration, but they raised "
                f"{type(error).__name__}: {error}. Pass a whole batch, as the loader gives it; any target will do."
            ) from error

    def _hooked(
        self, models: Sequence[nn.Module], raw: Any, datamodule: Any, device: torch.device, index: int
    ) -> list[Any]:
        precision = self.treatment.trainer.get("precision")

        def by(owner: nn.Module) -> Any:
            return prepare(
                raw, owner, datamodule, device, precision=precision, offload=self.offload, dataloader_idx=index
            )

        if self.treatment.per_member and has_hooks(models[0], None):
            return [by(model) for model in models]
        return [by(self._models[0])] * len(models)
