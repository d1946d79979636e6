"""The user's training data, checked and laid out as folds."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightning.pytorch as L
import numpy as np
from torch import nn
from torch.utils.data import DataLoader

from torch_p2e import ConformalPredictor
from torch_p2e._entry_points import alike, method_of
from torch_p2e._folds.splitting import Fold, group_labels, split_into_folds, thinned
from torch_p2e._models.digests import RowSample, item_digests
from torch_p2e._models.loaders import (
    Indices,
    LoaderRows,
    OpaqueLoaderError,
    read_loader,
    require_indexed,
    through_subsets,
)

from .._checks.overlap import refuse_rows_mixed_across_ranks, repeated_rows, shared_rows
from .._checks.rehearsal import DEV_RUN_ROWS
from .._checks.scales import Scales, rise_together, sampled_targets
from .._lightning.internals import flatten_loaders, is_fast_dev_run
from .._running.scoring import Scorer
from .view import fold_view


@dataclass
class FoldData:
    source: LoaderRows
    plain: LoaderRows  # the same rows, as they are scored
    sample: RowSample
    folds: list[Fold]
    validation: Any
    loader_factory: Callable[..., Any] | None
    batch_norm_ranks: int  # over how many ranks a batch norm's batches are spread; 0 without batch norm
    rows_per_group: float  # as a row finds it, on average
    first_batch: Any

    def training_loader(self, fold: int, *, workers: bool = True) -> DataLoader[Any]:
        source = self.source
        rows = source.rows[self.folds[fold].training]
        subset = fold_view(source.dataset, rows)
        if self.loader_factory is not None:
            loader: DataLoader[Any] = self.loader_factory(subset)
            return loader
        # Batch norm cannot train on the single row that a fold's last batch may happen to have.
        stranded = bool(self.batch_norm_ranks) and -(-len(rows) // self.batch_norm_ranks) % source.batch_size == 1
        return source.for_training(subset, rows, drop_last=source.drop_last or stranded, workers=workers)

    def scoring_loader(self, fold: int, scorer: Scorer) -> DataLoader[Any]:
        return self.plain.for_scoring(scorer.share(self.plain.rows[self.folds[fold].held_out]))

    def digest(self) -> str:
        _, rows = through_subsets(self.source.dataset, self.source.rows)
        parts = [rows[part].astype("<i8").tobytes() for fold in self.folds for part in fold]
        return hashlib.sha256(b"|".join(parts)).hexdigest()

    def require_rows_in_place(self) -> None:
        if self.sample.holds_other_rows(RowSample.of(self.source, reads=1)):
            raise ValueError(
                "Expected each index of the training dataset to keep its row, but training has moved them, so that "
                "a fold would meet its held-out rows. Leave shuffling and resampling to the loader's sampler, or "
                "skip them when torch_p2e.callbacks.is_fold(trainer)."
            )

    def require_same_rows(self, scorer: Scorer) -> Scales | None:
        """A scoring dataset in another order would have folds score rows that they trained on.

        Its targets may be on another scale, and then some of them are returned, beside the training dataset's.
        """
        if self.plain is self.source:
            return None
        # The collate function may be what the scoring dataset is there to avoid, so both sides use the latter's.
        source = self.source.reading(self.source.dataset, self.source.rows, self.plain.loader.collate_fn)
        try:
            trained, scored = (
                [sampled_targets(scorer, rows, seed) for seed in range(4)] for rows in (source, self.plain)
            )
        except Exception:  # the training rows do not suit that collate function
            return None
        steady = all(alike(reads[0], other) for reads in (trained, scored) for other in reads[1:])
        if not steady or item_digests(trained[0]) == item_digests(scored[0].to(trained[0].dtype)):
            return None
        if scorer.method.task.ignore_index is None and rise_together(trained[0], scored[0]):
            return None if alike(trained[0], scored[0]) else Scales(trained[0], scored[0])
        raise ValueError(
            "Expected scoring_dataset to hold the training rows in the same order, but its targets differ, and not "
            "by their scale alone."
        )


def plan_folds(
    trainer: L.Trainer,
    conformal: ConformalPredictor,
    training: Any,
    validation: Any,
    *,
    count: int,
    seed: int,
    groups: Any,
    scoring_dataset: Any,
    loader_factory: Callable[..., Any] | None,
) -> FoldData:
    source = _training_rows(training, loader_factory)
    _refuse_steering_by_training_rows(trainer, source, validation)
    rows_per_group = 1.0
    if groups is not None:
        labels = group_labels(groups)
        groups = labels[_aligned_rows(source, len(labels), "groups")]
        rows_per_group = float((np.unique(groups, return_counts=True)[1] ** 2).sum() / max(1, len(groups)))
    elif repeats := repeated_rows(source):
        raise ValueError(
            f"Expected each training row once, but {repeats} are repeats, which would land on both sides of a "
            "fold. Oversample with a WeightedRandomSampler, or pass groups= with one label for all copies of a row."
        )
    folds = split_into_folds(
        len(source.rows), count, seed, groups, equal=method_of(conformal).rule.needs_exchangeable_members
    )
    if is_fast_dev_run(trainer):
        folds = thinned(folds, max(DEV_RUN_ROWS, method_of(conformal).rows_needed(count)), seed)
    plain = source if scoring_dataset is None else _plain_rows(source, scoring_dataset)
    refuse_rows_mixed_across_ranks(trainer, plain, None)
    has_batch_norm = any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in trainer.lightning_module.modules())
    data = FoldData(
        source=source,
        plain=plain,
        sample=RowSample.of(source),
        folds=folds,
        validation=validation,
        loader_factory=loader_factory,
        batch_norm_ranks=trainer.world_size * has_batch_norm,
        rows_per_group=rows_per_group,
        first_batch=next(iter(plain.for_scoring(plain.rows, workers=False))),
    )
    _require_batches(data, trainer.world_size)
    return data


def _plain_rows(source: LoaderRows, given: Any) -> LoaderRows:
    loader = given if isinstance(given, DataLoader) else source.loader
    dataset: Any = given.dataset if loader is given else given
    return source.reading(dataset, _aligned_rows(source, len(dataset), "scoring_dataset"), loader.collate_fn)


def _training_rows(loader: Any, loader_factory: Callable[..., Any] | None) -> LoaderRows:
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
                "loader_factory=(subset) -> DataLoader; every row of the dataset then counts as a training row."
            ) from None
    batch_size = loader.batch_size or len(next(iter(loader.batch_sampler)))
    return LoaderRows(loader, np.arange(len(loader.dataset)), batch_size)


def _aligned_rows(source: LoaderRows, length: int, name: str) -> Indices:
    """The training rows in something that lines up with the loader's dataset, or with the one under its Subsets."""
    whole, rows = through_subsets(source.dataset, source.rows)
    if length == len(source.dataset):
        return source.rows
    if length == len(whole):
        return rows
    raise ValueError(f"Expected {name} to have the training dataset's {len(source.dataset)} rows, but got {length}.")


def _require_batches(data: FoldData, ranks: int) -> None:
    smallest = min(range(len(data.folds)), key=lambda fold: len(data.folds[fold].training))
    rows, loader = len(data.folds[smallest].training), data.training_loader(smallest)
    if data.loader_factory is not None:
        if not isinstance(loader, DataLoader) or len(loader.dataset) > rows:  # type: ignore[arg-type]
            raise ValueError("Expected loader_factory to return a DataLoader over the Subset that it is given.")
    elif data.source.drop_last and -(-rows // ranks) < data.source.batch_size:
        raise ValueError(
            f"Expected a fold's {rows} training rows to fill a batch of {data.source.batch_size} on each rank, "
            "but drop_last=True leaves none. Use smaller batches or more folds."
        )


def _refuse_steering_by_training_rows(trainer: L.Trainer, source: LoaderRows, validation: Any) -> None:
    steers = trainer.early_stopping_callbacks or any(c.reduce_on_plateau for c in trainer.lr_scheduler_configs)
    if steers and any(shared_rows(loader, source.loader) for loader in flatten_loaders(trainer, validation)):
        raise ValueError(
            "Expected validation rows apart from the training rows, but they overlap. Early stopping or the "
            "scheduler would then fit each fold's model to its held-out rows. Use a separate validation set."
        )
