"""The preflight of folds: that of any calibration, and the checks of how the samples are split and scored."""

from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from .._check_record import checking, record, recording, skipping_on_error
from .._checks.overlap import holds_sliding_windows
from .._checks.scales import Scales, rise_together, sampled_targets, warn_of_training_units
from .._checks.validation import Validation
from .._core.tasks.task import Layout
from .._data.digests import item_digests
from .._data.loaders import Indices, LoaderSamples
from .._data.similarity import alike
from .._models.scorer import Scorer, Watch
from .._pipeline.preflight import Findings, preflight
from .._pipeline.request import Request
from .given_splits import require_split_independent_of_targets
from .member_scales import require_point_predictions
from .plan import FoldPlan

UNSCALED_SAMPLES = "As scoring_dataset=, pass the training samples with unscaled inputs and targets."
UNKNOWN_ORDER = (
    "The targets of the two datasets cannot be compared, since they cannot be read or are random. Make sure that "
    "both have the same samples in the same order."
)
SLIDING_WINDOWS = (
    "The training samples are overlapping windows, so each fold trains on parts of the samples that it scores, and "
    "the guarantee holds only if the model does not memorize them. Pass groups= with each window's series. The "
    "guarantee is then for new series, and not for later times."
)


def preflight_of_folds(
    scorer: Scorer,
    request: Request,
    model: nn.Module,
    plan: FoldPlan,
    validation: Validation,
    watch: Watch = nullcontext,
) -> Findings:
    batches = (raw for fold in range(len(plan.folds)) for raw in plan.scoring_loader(fold, scorer))
    findings = preflight(scorer, request, [model], plan.samples._replace(batches=batches), validation, watch)
    if plan.settings.adaptive:
        require_point_predictions(scorer.method)
    plan.require_samples(scorer.method, findings.layout, (findings.known_samples or 0) / plan.held_out_items)
    scales = None
    with scorer.using([]):
        if plan.plain is not plan.source:
            with checking("scoring dataset"):
                scales = _require_same_samples(scorer, plan)
        _require_pairs_independent_of_targets(scorer, plan, findings.layout)
        plan.labels.check(scorer.target, scorer.processes.say)
        if plan.groups is None and holds_sliding_windows(plan.first_batch, scorer.target(plan.first_batch)):
            scorer.processes.say(SLIDING_WINDOWS)
            record("failed", SLIDING_WINDOWS, "overlap")
    if scales is None and scorer.reader.target_fn is None:
        warn_of_training_units(scorer, model, plan.first_batch, UNSCALED_SAMPLES, known=True)
    return findings._replace(samples=plan.samples, scales=scales)


def _require_pairs_independent_of_targets(scorer: Scorer, plan: FoldPlan, layout: Layout | None) -> None:
    """A splitter has been given no targets. Whole groups differ from each other, whoever has split them."""
    if not isinstance(plan.settings.cv, list) or plan.groups is not None:
        return
    if scorer.target(plan.first_batch)[:1].numel() != 1:
        record("skipped", "Whether the pairs of cv follow the targets is tested only for a single target.", "splits")
        return

    def targets_at(places: Indices) -> Tensor:
        loader = plan.plain.for_scoring(plan.plain.rows[places])
        return torch.cat([scorer.target(raw).cpu().flatten() for raw in loader])

    parts = []
    taken = np.zeros(0, dtype=np.int64)
    for fold in plan.folds:  # those that overlap an earlier one are left out
        if not np.isin(fold.held_out, taken).any():
            taken = np.concatenate([taken, fold.held_out])
            parts.append(fold.held_out)
    all_overlap = len(parts) == 1 and len(plan.folds) > 1
    if all_overlap:  # a stratified part also mirrors the samples that it trains on
        parts.append(plan.folds[0].training)
    are_labels = layout is not None and layout.classes > 0
    with checking("splits"):
        require_split_independent_of_targets(
            list(map(targets_at, parts)),
            are_labels=are_labels,
            may_differ=all_overlap,
            may_be_stratified=scorer.method.allows_stratified_folds,
        )


def _require_same_samples(scorer: Scorer, plan: FoldPlan) -> Scales | None:
    """A scoring dataset in another order would have folds score samples that they trained on."""
    # The collate function may be what the scoring dataset is there to avoid, so the latter's is tried first.
    source = plan.source.reading(plan.source.dataset, plan.source.rows, plan.plain.loader.collate_fn)
    trained = _deterministic_targets(scorer, source)
    if trained is None:
        trained = _deterministic_targets(scorer, plan.source)
    scored = _deterministic_targets(scorer, plan.plain)
    if trained is None or scored is None:
        record("skipped", UNKNOWN_ORDER)
        return None
    if item_digests(trained) == item_digests(scored.to(trained.dtype)):
        return None
    has_labels = scorer.method.prediction_task is not None and scorer.method.prediction_task.ignore_index is not None
    if not has_labels and rise_together(trained, scored):
        return None if alike(trained, scored) else Scales(trained, scored)
    raise ValueError(
        "Expected scoring_dataset to hold the training samples in the same order, but its targets differ, and not by "
        "their scale alone."
    )


def _deterministic_targets(scorer: Scorer, source: LoaderSamples) -> Tensor | None:
    """Those of a few samples. None if they cannot be read, or differ each time."""
    with recording(None), skipping_on_error(UNKNOWN_ORDER):
        first, *others = (sampled_targets(scorer, source, seed) for seed in range(4))
        return first if all(alike(first, other) for other in others) else None
    return None
