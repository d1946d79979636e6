"""All that one model can show of the rows and of how they are read, before the other folds train."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from .._checks.dry_run import dry_run
from .._checks.overlap import holds_sliding_windows
from .._checks.scales import Scales, rise_together, sampled_targets, warn_of_training_units
from .._checks.survey import warn_of_altered_rows
from .._checks.validation import Validation
from .._models.digests import item_digests
from .._models.scoring import Scorer
from .._reading.trials import alike
from .._tasks.task import Layout
from .given_splits import require_blind_split
from .plan import FoldPlan

PLAIN_ROWS = "Pass scoring_dataset=, the same rows unaltered: a Dataset, or a DataLoader with a plain collate_fn."
UNSCALED_ROWS = "Pass scoring_dataset=, the training rows with unscaled inputs and targets."
SLIDING_WINDOWS = (
    "The training rows are overlapping windows, so each fold trains on parts of the rows that it scores, and the "
    "guarantee holds only as far as the model does not memorise them. Pass groups= with each window's series. "
    "It is then for new series, and not for later times."
)


class FirstLook(NamedTuple):
    layout: Layout | None = None
    rows_per_item: float = 1.0  # with a known target
    scales: Scales | None = None  # if the rows that are scored have their targets on another scale


def take_first_look(
    scorer: Scorer,
    model: nn.Module,
    originals: Sequence[nn.Module],
    plan: FoldPlan,
    validation: Validation,
    advice: str,
) -> FirstLook:
    """`advice` is the way out if the model depends on the `originals`."""
    count = len(plan.folds)
    share = (raw for fold in range(count) for raw in plan.scoring_loader(fold, scorer))
    layout, known = dry_run(scorer, [model], originals, plan.first_batch, share, count, advice)
    rows_per_item = (known or 0) / sum(len(fold.held_out) for fold in plan.folds)
    plan.require_rows(scorer.method, layout, rows_per_item)
    with scorer.using([]):
        scales = _require_same_rows(scorer, plan)
        _require_blind_pairs(scorer, plan, layout)
        if plan.groups is None and holds_sliding_windows(plan.first_batch, scorer.target(plan.first_batch)):
            scorer.processes.say(SLIDING_WINDOWS)
        warn_of_altered_rows(scorer, plan.plain, validation, PLAIN_ROWS)
    return FirstLook(layout, rows_per_item, scales)


def warn_of_scaled_targets(scorer: Scorer, throw_away: nn.Module, plan: FoldPlan, look: FirstLook) -> None:
    if look.scales is None and scorer.reader.target_fn is None:
        warn_of_training_units(scorer, throw_away, plan.first_batch, UNSCALED_ROWS, known=True)


def _require_blind_pairs(scorer: Scorer, plan: FoldPlan, layout: Layout | None) -> None:
    """A splitter has been given no targets. Whole groups differ from each other, whoever has split them."""
    is_given = isinstance(plan.settings.cv, list) and plan.groups is None
    if not is_given or scorer.target(plan.first_batch)[:1].numel() != 1:
        return
    targets, taken = [], np.zeros(0, dtype=np.int64)
    for fold in plan.folds:  # those that overlap an earlier one are left out
        if not np.isin(fold.held_out, taken).any():
            taken = np.concatenate([taken, fold.held_out])
            loader = plan.plain.for_scoring(plan.plain.rows[fold.held_out])
            targets.append(torch.cat([scorer.target(raw).cpu().flatten() for raw in loader]))
    require_blind_split(targets, are_labels=layout is not None and layout.classes > 0)


def _require_same_rows(scorer: Scorer, plan: FoldPlan) -> Scales | None:
    """A scoring dataset in another order would have folds score rows that they trained on."""
    if plan.plain is plan.source:
        return None
    # The collate function may be what the scoring dataset is there to avoid, so both sides use the latter's.
    source = plan.source.reading(plan.source.dataset, plan.source.rows, plan.plain.loader.collate_fn)
    try:
        trained, scored = ([sampled_targets(scorer, rows, seed) for seed in range(4)] for rows in (source, plan.plain))
    except Exception:  # the training rows do not suit that collate function
        return None
    steady = all(alike(reads[0], other) for reads in (trained, scored) for other in reads[1:])
    if not steady or item_digests(trained[0]) == item_digests(scored[0].to(trained[0].dtype)):
        return None
    has_labels = scorer.method.task is not None and scorer.method.task.ignore_index is not None
    if not has_labels and rise_together(trained[0], scored[0]):
        return None if alike(trained[0], scored[0]) else Scales(trained[0], scored[0])
    raise ValueError(
        "Expected scoring_dataset to hold the training rows in the same order, but its targets differ, and not "
        "by their scale alone."
    )
