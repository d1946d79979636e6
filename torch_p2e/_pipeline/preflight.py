"""Scoring and calibrating with the first model at hand, so that what would fail after all training fails now."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import nn

from .._checks.calibration_data import survey
from .._checks.leaks import DependenceError, watching
from .._core.tasks.task import Layout, Task
from .._data.batches import Scored
from .._data.formats.discovery import NoPredictionError
from .._methods.adapter import as_method
from .._methods.interface import MethodInterface
from .._models.scorer import Scorer
from .._warnings import silently


class DryRun(NamedTuple):
    layout: Layout | None = None  # of the outputs, if the method gives sets
    known_rows: int | None = None  # with a known target, if any were surveyed. An item, such as a graph, may be many


def dry_run(
    scorer: Scorer,
    models: Sequence[nn.Module],
    originals: Sequence[nn.Module],
    first: Any,
    share: Iterable[Any],
    members: int,
    advice: str,
) -> DryRun:
    """Score and calibrate on the `first` batch, and survey this process's `share` of all of them.

    `advice` is the way out if a model depends on the `originals`.
    """

    def in_this_process() -> DryRun:
        with scorer.using(models):
            scored = _score_first(scorer, models, originals, first, advice)
            if (method := scorer.method.sets_config) is None:
                scorer.method.require_sound(scored.outputs[0].nan_to_num(), scored.target, "preds")
                return DryRun(None, sum(len(scorer.target(raw)) for raw in share) or None)
            method.task.read_target(scored.target, scored.outputs[0])
            found = DryRun(
                method.task.common_layout(scored.outputs), survey(scorer, method.task, models[0], scored, share)
            )
        _calibrate(scorer.method, method.task, scored, members)
        return found

    found = scorer.processes.on_all(in_this_process)
    counts = [own.known_rows for own in found if own.known_rows is not None]
    if counts and not sum(counts):
        raise ValueError("Expected known targets in the rows that calibrate, but all are NaN or ignore_index.")
    return DryRun(found[0].layout, sum(counts) if counts else None)


def require_rows(method: MethodInterface, needed: int, fewest: int, advice: str) -> None:
    """`fewest` is how many rows with a known target any member will calibrate on."""
    if fewest < needed:
        level = "" if method.sets_config is None else f" for alpha={float(method.sets_config.alpha)}"
        raise ValueError(
            f"Expected at least {needed} calibration rows per member{level}, but got {fewest} with a known target, "
            "with which the results would say nothing, as sets of the whole space do. "
            f"{advice}"
        )


def _score_first(
    scorer: Scorer, models: Sequence[nn.Module], originals: Sequence[nn.Module], first: Any, advice: str
) -> Scored:
    scorer.target(first)
    try:
        with watching(models, originals, advice):
            return scorer.score_batch(models, first)
    except (ValueError, DependenceError):
        raise
    except Exception as error:
        raise NoPredictionError(
            f"Expected to get predictions from a batch, but got {type(error).__name__}: {error} "
            "Pass a predict_fn=(model, batch) -> preds that suits every member."
        ) from error


def _calibrate(method: MethodInterface, task: Task, scored: Scored, members: int) -> None:
    # A model that has hardly trained may overflow, and the rows are too few: neither says anything of the real run.
    weights = method.stored_config().get("weights", "uniform")
    if not isinstance(weights, str):
        members = len(weights)
    has_weight = scored.weights is None or bool(scored.weights.any())
    if has_weight and not task.missing(scored.target).all() and scored.outputs[0].isfinite().all():
        with silently():
            as_method(copy.deepcopy(method.conformal_module)).calibrate_members(
                scored.outputs[:1] * members, scored.target, strata=scored.strata, row_weights=scored.weights
            )
