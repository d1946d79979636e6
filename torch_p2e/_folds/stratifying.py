"""The labels by which folds are stratified. They are read before any model has shown the batch format."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import as_tensor
from .._data.formats.batch_format import BatchFn, is_one_hot
from .._data.formats.conventions import TARGET_NAMES, named
from .._data.loaders import Indices, LoaderSamples
from .._data.parts import is_array, parts_of

CHECKED_SAMPLES = 512
NO_LABELS = "the labels cannot be found before training. Pass target_fn=(batch) -> labels."


class FoldLabels:
    """Reading them takes a pass over the data, so it happens only for folds that need them."""

    def __init__(self, samples: LoaderSamples, target_fn: BatchFn | None) -> None:
        self._samples = samples
        self._target_fn = target_fn
        self._labels: Indices | None = None
        self._are_wanted = False

    def read(self) -> Indices | None:
        """A number for each sample's class. None unless each sample has one label, where convention puts it."""
        self._are_wanted = True
        parts = []
        for raw in self._samples.for_scoring(self._samples.rows):
            found = _labels_in(raw, self._target_fn)
            if found is None:
                return None
            parts.append(found.cpu().double().flatten())
        labels = torch.cat(parts).numpy()
        if len(labels) == len(self._samples.rows):
            self._labels = np.unique(labels, return_inverse=True)[1]
        return self._labels

    def check(self, target_of: Callable[[Any], Tensor], say: Callable[[str], None]) -> None:
        """The guarantee holds given the targets, so the folds may depend on nothing else."""
        if self._labels is None:
            if self._are_wanted:
                say(f"The folds are not stratified, which can make sets larger, since {NO_LABELS}")
            return
        places = np.random.default_rng(0).permutation(len(self._labels))[:CHECKED_SAMPLES]
        batches = self._samples.for_scoring(self._samples.rows[places])
        target = torch.cat([target_of(raw).cpu().double().flatten() for raw in batches])
        classes = np.unique(target.numpy(), return_inverse=True)[1]
        has_one_each = len(classes) == len(places)
        if not has_one_each or np.unique([classes, self._labels[places]], axis=1).shape[1] > classes.max() + 1:
            raise ValueError(
                "Expected the folds to be stratified by the targets, but what was taken for the labels is something "
                "else. Pass target_fn=(batch) -> labels, or plain folds, such as cv=KFold(5, shuffle=True)."
            )


def _labels_in(raw: Any, target_fn: BatchFn | None) -> Tensor | None:
    if target_fn is not None:
        try:
            found = target_fn(raw)
        except (LookupError, AttributeError, TypeError):  # it needs the batch hooks
            return None
    elif by_name := named(parts_of(raw), TARGET_NAMES):
        found = by_name[0].value
    else:
        found = raw[1] if isinstance(raw, list | tuple) and len(raw) > 1 else None
    if not is_array(found):
        return None
    labels = as_tensor(found, "the labels")
    return labels.long().argmax(dim=1) if labels.ndim == 2 and is_one_hot(labels.repeat(2, 1)) else labels
