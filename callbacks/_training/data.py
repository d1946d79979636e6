"""A Trainer's loaders, as the folds' plan and as a loader for each fold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightning.pytorch as L
import numpy as np
from torch import nn
from torch.utils.data import DataLoader

from torch_p2e._checks.overlap import shared_samples
from torch_p2e._data.loaders import LoaderSamples, OpaqueLoaderError, read_loader, require_indexed
from torch_p2e._folds.plan import FoldPlan, FoldSettings, plan_folds
from torch_p2e._methods.interface import MethodInterface

from .._lightning.internals import flatten_loaders, is_fast_dev_run, monitors_a_metric, named_attribute
from .._lightning.ranks import TrainerRanks
from .view import fold_view


@dataclass
class FoldData:
    plan: FoldPlan
    validation: Any  # as the Trainer was given it
    loader_factory: Callable[..., Any] | None
    batch_norm_ranks: int  # over how many ranks a batch norm's batches are spread; 0 without batch norm

    def training_loader(self, fold: int, *, workers: bool = True) -> DataLoader[Any]:
        source = self.plan.source
        rows = self.plan.training_indices(fold)
        subset = fold_view(source.dataset, rows)
        if self.loader_factory is not None:
            loader: DataLoader[Any] = self.loader_factory(subset)
            return loader
        # Batch norm cannot train on the single sample that a fold's last batch may happen to have.
        ends_with_one_sample = (
            self.batch_norm_ranks > 0 and math.ceil(len(rows) / self.batch_norm_ranks) % source.batch_size == 1
        )
        return source.for_training(subset, rows, drop_last=source.drop_last or ends_with_one_sample, workers=workers)


def fold_data(
    trainer: L.Trainer,
    settings: FoldSettings,
    method: MethodInterface,
    training: Any,
    validation: Any,
    *,
    groups: Any,
    scoring_dataset: Any,
    loader_factory: Callable[..., Any] | None,
    target_fn: Callable[..., Any] | None,
) -> FoldData:
    """`groups` and `scoring_dataset` may name attributes of the datamodule or module."""
    source = _training_samples(training, loader_factory)
    _reject_monitoring_of_training_samples(trainer, source, validation)
    plan = plan_folds(
        source,
        settings,
        method,
        TrainerRanks(trainer),
        groups=named_attribute(trainer, groups, "groups"),
        scoring_dataset=named_attribute(trainer, scoring_dataset, "scoring_dataset"),
        target_fn=target_fn,
        is_dev_run=is_fast_dev_run(trainer),
    )
    has_batch_norm = any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in trainer.lightning_module.modules())
    data = FoldData(plan, validation, loader_factory, trainer.world_size if has_batch_norm else 0)
    _require_batches(data, trainer.world_size)
    return data


def _training_samples(loader: Any, loader_factory: Callable[..., Any] | None) -> LoaderSamples:
    try:
        require_indexed(loader)
    except OpaqueLoaderError as error:
        raise ValueError(
            f"Expected a training loader that can be split into folds, but {error}. "
            "Use one DataLoader over a map-style Dataset, or ConformalAggregation with held-out data."
        ) from None
    try:
        return read_loader(loader)
    except OpaqueLoaderError as error:
        if loader_factory is None:
            raise ValueError(
                f"Expected a training loader that can be rebuilt for a fold, but {error}. Pass "
                "loader_factory=(subset) -> DataLoader; every sample of the dataset then counts as a training sample."
            ) from None
    batch_size = loader.batch_size or len(next(iter(loader.batch_sampler)))
    return LoaderSamples(loader, np.arange(len(loader.dataset)), batch_size)


def _require_batches(data: FoldData, ranks: int) -> None:
    smallest = min(range(len(data.plan.folds)), key=lambda fold: len(data.plan.folds[fold].training))
    rows = len(data.plan.folds[smallest].training)
    loader = data.training_loader(smallest)
    if data.loader_factory is not None:
        if not isinstance(loader, DataLoader) or len(loader.dataset) > rows:  # type: ignore[arg-type]
            raise ValueError("Expected loader_factory to return a DataLoader over the Subset that it is given.")
    elif data.plan.source.drop_last and math.ceil(rows / ranks) < data.plan.source.batch_size:
        raise ValueError(
            f"Expected a fold's {rows} training samples to fill a batch of {data.plan.source.batch_size} on each "
            "rank, but drop_last=True leaves none. Use smaller batches or more folds."
        )


def _reject_monitoring_of_training_samples(trainer: L.Trainer, source: LoaderSamples, validation: Any) -> None:
    if not monitors_a_metric(trainer):
        return
    if any(shared_samples(loader, source.loader) for loader in flatten_loaders(trainer, validation)):
        raise ValueError(
            "Expected validation samples that are separate from the training samples, but they overlap. Early "
            "stopping or the scheduler would then fit each fold's model to its held-out samples. Use a separate "
            "validation set."
        )
