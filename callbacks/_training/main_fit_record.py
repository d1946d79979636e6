"""What the main fit has shown of its samples and its weights."""

from contextlib import suppress
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e import GuaranteeWarning
from torch_p2e._data.loaders import try_read_loader
from torch_p2e._folds.plan import FoldPlan
from torch_p2e._folds.traces import Trace, WeightSnapshot, snapshot_of
from torch_p2e._warnings import warn

from .._lightning.internals import reloads_loaders, users_loaders
from .data import FoldData


class MainFitRecord:
    def __init__(self) -> None:
        self._epoch_lengths: set[int] = set()
        self._start: WeightSnapshot | None = None

    def see_epoch(self, loader: Any) -> None:
        with suppress(TypeError):  # a sampler need not have a length
            self._epoch_lengths.add(len(getattr(loader.batch_sampler, "sampler", loader.dataset)))

    def see_batch(self, module: nn.Module) -> None:
        if self._start is None:
            self._start = snapshot_of(module.named_parameters())

    def last_loaders(self, trainer: L.Trainer, planned: FoldData) -> tuple[Any, Any]:
        """The loaders that the fit has ended with. They are not asked for again, which might draw a new split."""
        if len(self._epoch_lengths) <= 1 and not reloads_loaders(trainer):
            return planned.plan.source.loader, planned.validation
        readable = planned.loader_factory is not None or try_read_loader(trainer.train_dataloader) is not None
        training = trainer.train_dataloader if readable else users_loaders(trainer, "train")
        return training, planned.validation if trainer.val_dataloaders is None else trainer.val_dataloaders

    def warn_of_other_samples(self, first: FoldPlan, last: FoldPlan) -> None:
        if len(self._epoch_lengths) > 1 or first.sample.holds_other_samples(last.sample):
            warn(
                "The training samples changed during the fit, as under a curriculum. The folds are made from those "
                "of the last epoch, so the guarantee holds only for new samples like them. If they are not typical, "
                "end on all samples, or use ConformalAggregation with held-out samples.",
                GuaranteeWarning,
            )

    def trace_of(self, module: nn.Module) -> Trace:
        return Trace(self._start or {}, snapshot_of(module.named_parameters()))
