"""The training samples, checked and laid out as folds."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from .._checks.audit import Design
from .._checks.overlap import repeated_samples, require_same_or_disjoint_samples
from .._core.options import as_flag
from .._core.tasks.task import Layout
from .._data.digests import SampleDigests
from .._data.formats.batch_format import BatchFn
from .._data.loaders import Indices, LoaderSamples, through_subsets
from .._data.parts import arrays_in
from .._methods.interface import MethodInterface
from .._models.processes import Processes
from .._models.scorer import Scorer
from .._pipeline.preflight import DEV_RUN_SAMPLES, Samples, require_samples
from .._random_state import Stream, as_seed, derived_seed
from .given_splits import WHY_INDEPENDENT, are_disjoint, given_folds, read_cv, require_partition
from .member_scales import require_point_predictions
from .splitting import Fold, group_labels, split_into_folds, stratified_folds, thinned
from .stratifying import NO_LABELS, FoldLabels

DEFAULT_FOLDS = 5


class FoldSettings:
    """The arguments that the function and the callback share."""

    def __init__(
        self, n_folds: int, cv: Any, models_per_fold: int, seed: int, method: MethodInterface, adaptive: bool
    ) -> None:
        if not hasattr(n_folds, "__index__") or n_folds < 2:
            raise ValueError(
                f"Expected n_folds to be an integer of 2 or more, but got {n_folds!r}. For a single split, use "
                "ConformalEnsemble or ConformalAggregation; a splitter goes in cv=."
            )
        if not hasattr(models_per_fold, "__index__") or models_per_fold < 1:
            raise ValueError(f"Expected models_per_fold to be an integer of 1 or more, but got {models_per_fold!r}.")
        self.n_folds = int(n_folds)
        self.cv = read_cv(cv)
        self.networks = int(models_per_fold)
        self.seed = as_seed(seed)
        self.adaptive = as_flag(adaptive, "adaptive")
        if self.adaptive:
            require_point_predictions(method)
        if method.tunes_weights(n_folds):
            raise ValueError(
                "Expected fixed weights, but got a module that tunes them. Each fold's samples train the other "
                "folds' models, so no samples are left to tune on. Use uniform weights, or ConformalAggregation."
            )
        if cv is None:
            method.check_members(n_folds, shared_samples=False)

    @property
    def has_fold_ensembles(self) -> bool:
        """Whether a member's output is made of its networks' outputs, and is not the one network's own."""
        return self.networks > 1 or self.adaptive

    def split(
        self, source: LoaderSamples, groups: NDArray[Any] | None, method: MethodInterface, labels: FoldLabels
    ) -> list[Fold]:
        equal = method.needs_exchangeable_members
        if self.cv is None:
            task = method.prediction_task
            if task is not None and task.is_macro and groups is None and (found := labels.read()) is not None:
                return stratified_folds(found, self.n_folds, self.seed)
            return split_into_folds(len(source.rows), self.n_folds, self.seed, groups, equal=equal)

        def for_splitter() -> Indices:
            if not method.allows_stratified_folds:
                raise ValueError(
                    f"Expected a cv that does not look at the targets, but {self.cv!r} needs them. {WHY_INDEPENDENT}"
                )
            if (found := labels.read()) is None:
                raise ValueError(f"Expected one label per sample for cv={self.cv!r}, but {NO_LABELS}")
            return found

        folds = given_folds(self.cv, source.rows, len(source.dataset), self.seed, groups, for_splitter)
        if self.n_folds not in (DEFAULT_FOLDS, len(folds)):
            raise ValueError(f"Expected n_folds or cv, but got n_folds={self.n_folds} and {len(folds)} splits.")
        method.check_members(len(folds), shared_samples=False)
        if method.needs_a_partition:
            require_partition(folds, equal=equal)
        return folds

    def seed_of(self, fold: int, network: int) -> int:
        if network:
            return derived_seed(self.seed, fold, Stream.TRAINING, network)
        return derived_seed(self.seed, fold, Stream.TRAINING)


@dataclass
class FoldPlan:
    settings: FoldSettings
    source: LoaderSamples
    plain: LoaderSamples  # the same samples, as they are scored
    sample: SampleDigests
    folds: list[Fold]
    groups: NDArray[Any] | None  # a label per training sample
    first_batch: Any
    labels: FoldLabels
    is_dev_run: bool

    def name_of(self, fold: int) -> str:
        return f"fold {fold + 1} of {len(self.folds)}"

    @property
    def design(self) -> Design:
        samples_per_group = 1.0
        if self.groups is not None:  # as a sample finds it, on average
            samples_per_group = float((np.unique(self.groups, return_counts=True)[1] ** 2).sum() / len(self.groups))
        return Design(are_disjoint(self.folds), samples_per_group)

    @property
    def samples(self) -> Samples:
        are_as_in_training = self.plain is self.source
        return Samples(self.first_batch, self.plain, len(self.folds), None, True, are_as_in_training)

    @property
    def held_out_items(self) -> int:
        return sum(len(fold.held_out) for fold in self.folds)

    def training_indices(self, fold: int) -> Indices:
        """Their indices in the dataset."""
        rows: Indices = self.source.rows[self.folds[fold].training]
        return rows

    def trains_on_held_out(self, fold: int, other: int) -> bool:
        return bool(np.isin(self.folds[fold].training, self.folds[other].held_out).any())

    def scoring_loader(self, fold: int, scorer: Scorer) -> Iterable[Any]:
        return self.plain.for_scoring(scorer.share(self.plain.rows[self.folds[fold].held_out]))

    def digest(self) -> str:
        _, rows = through_subsets(self.source.dataset, self.source.rows)
        parts = [rows[part].astype("<i8").tobytes() for fold in self.folds for part in fold]
        return hashlib.sha256(b"|".join(parts)).hexdigest()

    def require_samples(self, method: MethodInterface, layout: Layout | None, samples_per_item: float) -> None:
        """An item of the dataset may be several samples, or have no known target."""
        needed = method.rows_needed(len(self.folds), layout)
        fewest = round(samples_per_item * min(len(fold.held_out) for fold in self.folds))
        if fewest < needed:
            items = math.ceil(needed / (samples_per_item or 1))
            require_samples(method, needed, fewest, self._larger_folds(method, items))

    def require_items(self, method: MethodInterface) -> None:
        """Before it is known where the target is. An item is one sample at most, unless a part of a batch has more."""
        items = min(self.plain.batch_size, len(self.plain.rows))
        arrays = [part.value for part in arrays_in(self.first_batch) if part.value.shape]
        if arrays and all(array.shape[0] <= items for array in arrays):
            self.require_samples(method, None, 1.0)

    def _larger_folds(self, method: MethodInterface, items: int) -> str:
        """Held-out samples may overlap, so each fold can have as many as it needs."""
        advice = "Use fewer folds, more samples or a larger alpha."
        splitter = "ShuffleSplit"
        sizes = None
        if self.groups is not None:
            splitter = "GroupShuffleSplit"
            sizes = np.sort(np.unique(self.groups, return_counts=True)[1])
            items = 1 + int(np.searchsorted(sizes.cumsum(), items))
        if items >= len(self.source.rows if sizes is None else sizes):
            return advice
        rule = " under the mean rule" if method.needs_a_partition else ""
        cv = f"cv={splitter}({len(self.folds)}, test_size={items})"
        return f"{advice} Or let held-out samples overlap{rule}, with scikit-learn's {cv}"


def plan_folds(
    source: LoaderSamples,
    settings: FoldSettings,
    method: MethodInterface,
    processes: Processes,
    *,
    groups: Any,
    scoring_dataset: Any,
    target_fn: BatchFn | None,
    is_dev_run: bool = False,
) -> FoldPlan:
    if groups is not None:
        labels = group_labels(groups)
        groups = labels[_aligned_indices(source, len(labels), "groups")]
    elif repeats := repeated_samples(source):
        raise ValueError(
            f"Expected each training sample once, but {repeats} are repeats, which would be on both sides of a fold. "
            "Oversample with a WeightedRandomSampler, or pass groups= with one label for all copies of a sample."
        )
    plain = source if scoring_dataset is None else _plain_samples(source, scoring_dataset)
    fold_labels = FoldLabels(plain, target_fn)
    folds = settings.split(source, groups, method, fold_labels)
    if is_dev_run:
        folds = thinned(folds, max(DEV_RUN_SAMPLES, method.rows_needed(len(folds))), settings.seed)
    require_same_or_disjoint_samples(processes, plain, None)
    first_batch = plain.first_batch()
    digests = SampleDigests.of(source)
    return FoldPlan(settings, source, plain, digests, folds, groups, first_batch, fold_labels, is_dev_run)


def require_samples_in_place(source: LoaderSamples, before: SampleDigests) -> None:
    if before.holds_other_samples(SampleDigests.of(source, reads=1)):
        raise ValueError(
            "Expected each index of the training dataset to keep its sample, but training has moved them, so that a "
            "fold would train on its held-out samples. Leave shuffling and resampling to the loader's sampler."
        )


def _plain_samples(source: LoaderSamples, given: Any) -> LoaderSamples:
    loader = given if isinstance(given, DataLoader) else source.loader
    dataset: Any = given.dataset if loader is given else given
    return source.reading(dataset, _aligned_indices(source, len(dataset), "scoring_dataset"), loader.collate_fn)


def _aligned_indices(source: LoaderSamples, length: int, name: str) -> Indices:
    """The training samples in something that lines up with the loader's dataset, or with the one under its Subsets."""
    whole, rows = through_subsets(source.dataset, source.rows)
    if length == len(source.dataset):
        return source.rows
    if length == len(whole):
        return rows
    raise ValueError(f"Expected {name} to have the training dataset's {len(source.dataset)} samples, but got {length}.")
