"""Dividing the training samples into folds."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .._data.loaders import Indices


class Fold(NamedTuple):
    """Places among the training samples."""

    training: Indices
    held_out: Indices


def split_into_folds(rows: int, count: int, seed: int, groups: NDArray[Any] | None, *, equal: bool) -> list[Fold]:
    """Random folds that keep each group together.

    With `equal` the folds are exchangeable: each has as many groups and scores as many samples as the others, and
    the spare groups train every model and calibrate none.
    """
    rng = np.random.default_rng(seed)
    group = np.arange(rows) if groups is None else np.unique(groups, return_inverse=True)[1]
    units = int(group.max(initial=-1)) + 1
    _require_enough(units, count, "samples" if groups is None else "groups")
    place = rng.permutation(units)[group]
    fold_of = np.where(equal & (place >= units - units % count), -1, place % count)
    folds = _folds_of(fold_of, count)
    return thinned(folds, min(len(fold.held_out) for fold in folds), seed) if equal else folds


def stratified_folds(labels: Indices, count: int, seed: int) -> list[Fold]:
    """The samples are dealt out in random order, class after class."""
    _require_enough(len(labels), count, "samples")
    order = np.random.default_rng(seed).permutation(len(labels))
    fold_of = order[labels[order].argsort(kind="stable")].argsort() % count
    return _folds_of(fold_of, count)


def _folds_of(fold_of: Indices, count: int) -> list[Fold]:
    return [Fold(np.flatnonzero(fold_of != k), np.flatnonzero(fold_of == k)) for k in range(count)]


def _require_enough(units: int, count: int, kind: str) -> None:
    if units < count:
        raise ValueError(f"Expected at least n_folds={count} training {kind}, but got {units}. Lower n_folds.")


def thinned(folds: list[Fold], most: int, seed: int) -> list[Fold]:
    """Score a random `most` samples of each fold."""
    rng = np.random.default_rng([seed, 1])
    return [fold._replace(held_out=np.sort(rng.permutation(fold.held_out)[:most])) for fold in folds]


def group_labels(groups: object) -> NDArray[Any]:
    """The user's `groups` as one label per sample that can be sorted."""
    labels = np.asarray(groups.cpu() if isinstance(groups, torch.Tensor) else groups)
    if labels.shape[1:] == (1,):
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"Expected groups to hold one label per sample, but got shape {labels.shape}.")
    if labels.dtype == object and all(isinstance(label, Real) for label in labels) and (labels != labels).any():
        labels = labels.astype(np.float64)  # among objects, NaN breaks the sorting by which groups are found
    try:
        np.unique(labels)
    except TypeError as error:
        raise TypeError(
            "Expected groups to be all numbers or all strings, but some are missing or of another type. Give every "
            "sample a label. If a sample shares its subject with no other, give it a new label."
        ) from error
    return labels
