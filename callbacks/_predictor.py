"""The ensemble that a callback hands out, which treats a batch as the calibration did."""

from typing import Any

import lightning.pytorch as L
import numpy as np
import torch
from torch import Tensor, nn

from torch_p2e import ConformalEnsemble

from ._lightning.stand_in import TrainerStandIn, overridden_hooks
from ._treatment import Treatment, has_hooks, prepare, with_placeholders

WITHOUT_DATAMODULE = (
    "Expected the datamodule, since the calibration went through its batch hooks or read it, but it is not there. "
    "Pass it, set up as it was in training, as load_predictor(..., datamodule=)."
)


class Predictor(ConformalEnsemble):
    """A `ConformalEnsemble` that takes batches as a loader gives them, and runs Lightning's batch hooks on them."""

    treatment = Treatment()
    _stand_in = TrainerStandIn({}, None)
    _runs_hooks = False

    def treat_batches(
        self, treatment: Treatment, datamodule: Any, trainer: L.Trainer | None = None, *, hooks: bool = True
    ) -> None:
        self.treatment = treatment
        self._stand_in = TrainerStandIn(treatment.trainer, datamodule if treatment.needs_datamodule else None, trainer)
        self._stand_in.serve(self.models)
        self._runs_hooks = hooks and bool(treatment.datamodule_hooks or overridden_hooks(self.models[0]))

    @property
    def datamodule(self) -> Any:
        return self._stand_in.held_datamodule

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._stand_in.serve(self.models)  # a LightningModule drops its Trainer when it is copied

    def read(self, batch: Any) -> tuple[list[Tensor], Tensor | None]:
        """The outputs and strata of a batch that has been through the hooks, as a Trainer's loop hands it over."""
        bare = super()._is_bare_input(batch)
        if bare and self._reader.strata_fn is not None:
            raise ValueError("Expected whole batches, from which strata_fn can read the strata, but got x alone.")
        return self._read([(batch,) if bare else batch] * len(self.models))

    def read_raw(self, raw: Any, datamodule: Any, dataloader_idx: int) -> tuple[list[Tensor], Tensor | None]:
        """The same for a batch as its loader gave it, in a Trainer that uses this datamodule's hooks."""
        batch = self._as_batch(raw)
        batch = batch if self._reader.strata_fn else self._completed(batch)
        return self._read(
            self._hooked(list(self.models), batch, datamodule, self.conformal.scores.device, dataloader_idx)
        )

    def _read(self, batches: list[Any]) -> tuple[list[Tensor], Tensor | None]:
        return self._in_turn(lambda: self._outputs(batches)), self._reader.strata(batches[0])

    def _is_bare_input(self, batch: Any) -> bool:
        if not self._runs_hooks or self.treatment.container is None:
            return super()._is_bare_input(batch)
        return self.treatment.container != "other" and isinstance(batch, Tensor | np.ndarray)

    def _completed(self, batch: Any) -> Any:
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

    def _for_each(self, models: list[nn.Module], batch: Any, device: torch.device) -> list[Any]:
        if self.treatment.needs_datamodule and self.datamodule is None and self._runs_hooks:
            raise ValueError(WITHOUT_DATAMODULE)
        if not self._runs_hooks:
            return [batch] * len(models)
        try:
            return self._hooked(models, batch, self.datamodule if self.treatment.datamodule_hooks else None, device, 0)
        except Exception as error:
            raise ValueError(
                f"Expected a batch that the batch hooks can take, as they did at calibration, but they raised "
                f"{type(error).__name__}: {error}. Pass a whole batch, as the loader gives it; any target will do."
            ) from error

    def _hooked(
        self, models: list[nn.Module], raw: Any, datamodule: Any, device: torch.device, index: int
    ) -> list[Any]:
        precision = self.treatment.trainer.get("precision")

        def by(owner: nn.Module) -> Any:
            return prepare(
                raw, owner, datamodule, device, precision=precision, offload=self._offload, dataloader_idx=index
            )

        if self.treatment.per_member and has_hooks(models[0], None):
            return [by(model) for model in models]
        return [by(self.models[0])] * len(models)
