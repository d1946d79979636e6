"""From test samples to a report."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from .._check_record import Check
from .._checks.audit import LEVEL, Audits, Design, conclude, loader_name, report
from .._checks.breakdown import Breakdown
from .._checks.evaluation import Evaluation
from .._checks.report import SIZE_METRICS, GroupCoverage, Report
from .._checks.validation import NOTHING_COUNTS
from .._core.arrays import column_names
from .._core.options import exact_alpha
from .._data.parts import fetch
from .._methods.adapter import as_method
from .._methods.base import ConformalMethod
from .._methods.evidence import Evidence
from .._models.predictor import Predictor, runner_of, scored_batch, stored_audit, update_conditions
from .._models.processes import Processes
from .._models.runner import Conditions, Runner
from .._random_state import isolated_rng
from .finish import why_no_audit

SHIFTED = "With weight_fn, test samples come from a shifted population, whose ranks are not uniform."


def evaluate(predictor: Predictor, batches: Iterable[Any], audit: Audits, seed: int, *, are_pairs: bool) -> Report:
    """`are_pairs` says that each batch is (X, y), which gives labels to a method that has calibrated without any."""
    method = predictor.conformal
    if not as_method(method).can_be_audited:
        raise TypeError(
            f"Expected a method whose guarantee is known, but got {type(method).__name__}. Subclass "
            "torch_p2e.ConformalMethod and define misses, or measure the results of predict yourself."
        )
    method.require_calibrated()
    runner = runner_of(predictor)
    has_target = runner.reader.batch_format.has_target
    evaluation = Evaluation(method, Processes(), seed, 0, has_target=has_target or are_pairs)
    breakdown = Breakdown(method, seed)
    uniforms = np.random.default_rng([seed, 0, 2])  # as in trainer.test
    count = 0
    with isolated_rng(seed):
        for raw in batches:
            if are_pairs and not has_target:
                scored = scored_batch(predictor, raw[0], raw[1])
            else:
                scored = scored_batch(predictor, raw)
            count += len(scored.target)
            results = evaluation.update(scored, torch.from_numpy(1 - uniforms.random(len(scored.target))))
            if not method.selects:
                breakdown.update(scored, results, _inputs_in(raw, runner))
    if not count:
        raise ValueError("Expected data with at least one sample, but got none.")
    values, evidence = evaluation.results()
    metrics = {name: float(value) for name, value in values.items()}
    metric, overall = _promised_metric(method, metrics, breakdown)
    worst = breakdown.worst_slice()
    audit = _with_test_audits(audit, predictor, [evidence])
    report(audit, only="test")
    return Report(
        samples=count,
        metric=metric,
        coverage=overall.coverage,
        promised=float(1 - exact_alpha(method.alpha)),
        interval=overall.interval,
        size=next((metrics[name] for name in SIZE_METRICS if name in metrics), None),
        size_ignoring_inputs=breakdown.size_ignoring_inputs(),
        by_class=breakdown.by_class(runner.table.classes if runner.table else ()),
        by_stratum=breakdown.by_stratum(),
        worst_slice=worst,
        advice=breakdown.advice_for(worst),
        metrics=metrics,
        checks=audit.checks,
    )


def _inputs_in(raw: Any, runner: Runner) -> Any:
    """A frame has only the columns that the models get."""
    inputs = raw
    if isinstance(raw, list | tuple):
        inputs = raw[0]
    elif isinstance(raw, Mapping):
        call = runner.reader.batch_format.call
        inputs = fetch(raw, call.inputs[0]) if call is not None and len(call.inputs) == 1 else None
    if runner.table is not None and column_names(inputs) is not None:
        return runner.table.applied(inputs, None)
    return inputs


def _promised_metric(
    method: ConformalMethod, metrics: dict[str, float], breakdown: Breakdown
) -> tuple[str, GroupCoverage]:
    if method.selects:  # without labels it is unknown
        missed = metrics.get(method.bounded_metric, math.nan)
        return method.bounded_metric, GroupCoverage.of(1 - missed, metrics["picks"])
    overall = breakdown.overall()
    if method.sets_config is None:
        return method.bounded_metric, overall
    if method.sets_config.task.is_macro:
        counts = [group.samples for group in breakdown.by_class(()).values()]
        as_many = len(counts) ** 2 / sum(1 / count for count in counts) if counts else 0  # would vary as much
        return "macro_coverage", GroupCoverage.of(metrics["macro_coverage"], as_many)
    name = "joint_coverage" if method.sets_config.joint else "coverage"
    return name, GroupCoverage.of(metrics[name], overall.samples)


def _with_test_audits(earlier: Audits, predictor: Predictor, by_loader: list[list[Evidence]]) -> Audits:
    """In place of those of any earlier test."""
    runner = runner_of(predictor)
    design = Design(*(runner.conditions or Conditions()).design)
    reason = why_no_audit(as_method(predictor.conformal), runner.reader) or NOTHING_COUNTS
    if runner.reader.weight_fn is not None:
        reason = SHIFTED
    audits = {name: audit for name, audit in earlier.items() if not name.startswith("test")}
    checks = {name: check for name, check in earlier.checks.items() if not name.startswith("test")}
    for index, evidence in enumerate(by_loader):
        name = loader_name("test", index, len(by_loader))
        if audit := conclude(predictor.conformal, evidence, design, LEVEL / len(by_loader)):
            audits[name] = audit
        else:
            checks[name] = Check("skipped", reason)
    return Audits(audits, earlier.usefulness, checks)


def store_test_audits(predictor: Predictor, by_loader: list[list[Evidence]]) -> None:
    """For `trainer.test`, whose audit stays with the predictor."""
    audits = _with_test_audits(Audits.of(stored_audit(predictor)), predictor, by_loader)
    update_conditions(predictor, audit=audits.stored())
    report(audits, only="test")
