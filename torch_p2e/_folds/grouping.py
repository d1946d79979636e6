"""Keeping a method's stated bound true where the samples of one group depend on each other."""

import numpy as np
import torch

from .._data.batches import Scored, map_tensors
from .._data.reduced_masks import entries_per_sample
from .._random_state import Stream, derived_seed
from .._warnings import GuaranteeWarning, warn
from .plan import FoldPlan

SEVERAL_SAMPLES_PER_ITEM = (
    "This method needs one calibration sample per group, but an item of the dataset holds several samples, and it is "
    "not known which group they are in. All of them are used for calibration, so the stated bound is not guaranteed."
)


def group_sizes(plan: FoldPlan) -> list[list[int]] | None:
    """For each fold, the number of held-out samples in each group. None if no group has several."""
    if plan.groups is None:
        return None
    sizes = [np.unique(plan.groups[fold.held_out], return_counts=True)[1].tolist() for fold in plan.folds]
    return sizes if max(map(max, sizes)) > 1 else None


def one_per_group(plan: FoldPlan, fold: int, scored: Scored) -> Scored:
    """One random sample of each group is exchangeable with a sample of a new group, whatever their sizes."""
    assert plan.groups is not None
    labels = plan.groups[plan.folds[fold].held_out]
    entries = np.ones(len(scored.target), np.int64) if scored.sample is None else entries_per_sample(scored.target)
    if len(labels) != len(entries):
        warn(SEVERAL_SAMPLES_PER_ITEM, GuaranteeWarning)
        return scored
    order = np.random.default_rng(derived_seed(plan.settings.seed, fold, Stream.GROUPS)).permutation(len(labels))
    is_chosen = np.zeros(len(labels), bool)
    is_chosen[order[np.unique(labels[order], return_index=True)[1]]] = True
    kept = torch.from_numpy(is_chosen.repeat(entries))
    thinned: Scored = map_tensors(scored._replace(sample=None), lambda values: values[kept])
    return thinned._replace(sample=scored.sample)
