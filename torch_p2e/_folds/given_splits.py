"""Folds from `cv=`: a splitter as in scikit-learn, or pairs of indices."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import gamma
from torch import Tensor

from .._data.loaders import Indices
from .._messages import add_remark
from .._random_state import Stream, derived_seed, isolated_rng
from .splitting import Fold

#: A split is rejected if its folds' targets are more alike than those of all but this fraction of random splits.
TOO_EVEN = 1e-5
#: The same, for folds that are less alike.
TOO_UNEVEN = 1e-9
BINS = 10
SHUFFLES = 200
WHY_INDEPENDENT = (
    "A held-out sample must be exchangeable with a new one, given the samples that train its model, and a new "
    "sample's target has no influence on those. Use a split that ignores the targets, such as KFold or ShuffleSplit. "
    "Stratified folds are allowed with class_conditional=True or 'macro', whose guarantees are for the classes."
)


def read_cv(cv: Any) -> Any:
    """A splitter as it is, or a list of pairs. An iterator of those could be read only once."""
    if cv is None or (callable(getattr(cv, "split", None)) and not isinstance(cv, str | Tensor)):
        return cv
    pairs = list(cv) if isinstance(cv, Iterable) and not isinstance(cv, str) else []
    if not pairs or not all(isinstance(pair, Sequence | np.ndarray | Tensor) and len(pair) == 2 for pair in pairs):
        raise TypeError(
            "Expected cv to be a splitter with a split method, or (train, held-out) pairs of indices, but got "
            f"{type(cv).__name__}. For a number of random folds, pass n_folds=."
        )
    return pairs


def given_folds(
    cv: Any, rows: Indices, length: int, seed: int, groups: NDArray[Any] | None, labels: Callable[[], Indices]
) -> list[Fold]:
    """`rows` are the training samples of a dataset of this `length`. Pairs index that, and a splitter splits those.

    `labels` is called only if the splitter needs them.
    """
    if isinstance(cv, list):
        pairs = cv
        place = np.full(length, -1)
        place[rows] = np.arange(len(rows))
    else:
        pairs = _split(cv, len(rows), seed, groups, labels)
        place = np.arange(len(rows))
    if not pairs:
        raise ValueError(f"Expected cv to give at least one split, but {cv!r} gave none.")
    folds = [Fold(*(_places(part, place, number) for part in pair)) for number, pair in enumerate(pairs, 1)]
    for number, fold in enumerate(folds, 1):
        _require_apart(fold, groups, number)
    return folds


def _split(
    splitter: Any, count: int, seed: int, groups: NDArray[Any] | None, labels: Callable[[], Indices]
) -> list[Any]:
    def split(targets: NDArray[Any] | None) -> list[Any]:
        # One with no seed of its own draws from NumPy's generator. Others warn of groups that they do not use.
        with isolated_rng(derived_seed(seed, Stream.SPLITTING)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            return list(copy.deepcopy(splitter).split(np.arange(count)[:, None], targets, groups))

    try:
        return split(None)
    except (TypeError, ValueError) as error:
        try:
            split(np.arange(count) % 2)
        except (TypeError, ValueError):
            add_remark(
                error, f"Raised by cv={splitter!r}, which is given the samples' indices and groups, but no targets."
            )
            raise error from None
    return split(labels())


def _places(part: object, place: Indices, number: int) -> Indices:
    indices = np.asarray(part.cpu() if isinstance(part, Tensor) else part)
    if indices.dtype == bool and indices.shape == place.shape:
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise ValueError(
            f"Expected both parts of split {number} of cv to hold indices, or a bool per sample, but got "
            f"{indices.dtype} of shape {indices.shape}."
        )
    if indices.min() < 0 or indices.max() >= len(place) or (place[indices] < 0).any():
        raise ValueError(
            f"Expected split {number} of cv to hold indices of training samples, from 0 to {len(place) - 1}, but got "
            f"others, from {indices.min()} to {indices.max()}."
        )
    places: Indices = place[indices]
    return places


def _require_apart(fold: Fold, groups: NDArray[Any] | None, number: int) -> None:
    if len(shared := np.intersect1d(*fold)):
        raise ValueError(
            f"Expected split {number} of cv to hold out samples that it does not train on, but {len(shared)} are in "
            "both parts, which breaks the guarantee."
        )
    if len(np.unique(fold.held_out)) < len(fold.held_out):
        raise ValueError(f"Expected split {number} of cv to hold each sample out once, but some are repeated.")
    if groups is not None and len(shared := np.intersect1d(groups[fold.training], groups[fold.held_out])):
        raise ValueError(
            f"Expected split {number} of cv to keep each group on one side, but {len(shared)} are on both. Use a "
            "splitter that takes groups, such as GroupKFold or GroupShuffleSplit."
        )


def are_disjoint(folds: Sequence[Fold]) -> bool:
    held_out = np.concatenate([fold.held_out for fold in folds])
    return bool(np.bincount(held_out).max() == 1)


def require_partition(folds: Sequence[Fold], *, equal: bool) -> None:
    """For a rule whose proof treats all folds alike."""
    used = [np.sort(np.concatenate(fold)) for fold in folds]
    is_even = not equal or len({len(fold.held_out) for fold in folds}) == 1
    if not (are_disjoint(folds) and is_even and all(np.array_equal(used[0], rows) for rows in used)):
        raise ValueError(
            f"Expected cv to hold out separate samples{' in equal numbers' if equal else ''}, and to train on all "
            "others, since this rule's proof needs that. Leave cv out, or use the mean rule, which takes any splits."
        )


def require_split_independent_of_targets(
    targets: Sequence[Tensor], *, are_labels: bool, may_differ: bool = False, may_be_stratified: bool = False
) -> None:
    """Pairs do not say how they were made, but the held-out `targets` show if they are stratified or sorted."""
    y = torch.cat(list(targets)).double().numpy()
    fold = np.repeat(np.arange(len(targets)), [len(fold_targets) for fold_targets in targets])[~np.isnan(y)]
    y = y[~np.isnan(y)]
    if not are_labels and len(np.unique(y)) > BINS:
        y = np.searchsorted(np.quantile(y, np.arange(1, BINS) / BINS), y)
    kinds, kind = np.unique(y, return_inverse=True)
    if len(kinds) < 2 or len(np.unique(fold)) < max(2, len(targets)):
        return
    expected = np.outer(np.bincount(fold), np.bincount(kind)).flatten() / len(y)

    def unevenness(kind: Indices) -> float:
        counts = np.bincount(fold * len(kinds) + kind, minlength=len(expected))
        return float(((counts - expected) ** 2 / expected).sum())

    rng = np.random.default_rng(0)
    permuted = np.array([unevenness(rng.permutation(kind)) for _ in range(SHUFFLES)])
    if permuted.std() < 1e-6:  # every sample has a class of its own
        return
    null_distribution = gamma(permuted.mean() ** 2 / permuted.var(), scale=permuted.var() / permuted.mean())
    # Counts are integers, so that a perfect balance is likelier than the smooth curve says.
    found = unevenness(kind)
    rounding = min(float((1 / 12 / expected).sum()), permuted.std() / 2)
    if not may_be_stratified and null_distribution.cdf(found + rounding) < TOO_EVEN:
        raise ValueError(
            f"Expected a cv that does not look at the targets, but its folds are stratified. {WHY_INDEPENDENT}"
        )
    if not may_differ and null_distribution.sf(found - rounding) < TOO_UNEVEN and found > 3 * permuted.mean():
        raise ValueError(
            "Expected a cv that does not look at the targets, but those of its folds differ by far more than in a "
            f"random split. If it holds out whole subjects, pass groups= too. {WHY_INDEPENDENT}"
        )
