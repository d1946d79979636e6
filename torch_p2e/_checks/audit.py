"""Testing a finished calibration on samples that had no part in it. A leak or a shift shows, whatever its cause.

On such samples a member's p-values are uniform. Two statistics look for a departure: the count of p-values up to alpha,
which is beta-binomial, and their mean, which is Mann and Whitney's rank sum. A sample counts once: its terms are
averaged over members and outputs, and an average varies no more than one term does, however they depend on each other.

A selection is tested in the same way on its null samples. A loss from 0 to 1 is counted as that part of a miss.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from scipy.stats import betabinom

from .._check_record import Check, Checks
from .._methods.base import ConformalMethod
from .._methods.evidence import Evidence
from .._warnings import GuaranteeWarning, UninformativeWarning, warn
from .usefulness import Usefulness

#: The probability of a false alarm in one audit. A run has up to two.
LEVEL = 5e-4
#: With very many samples any difference is significant. Misses must exceed alpha by this factor to be worth a warning.
SLACK = 1.1
#: One fold's held-out samples train the others, so the folds' scores say less than independent ones would.
FOLD_DEPENDENCE = 2
NO_VALIDATION = "No validation data was audited, so a leak or a shift would not show. Pass held-out samples."


@dataclass(frozen=True)
class Audit:
    """The result of testing the guarantee on samples that were used neither for training nor for calibration.

    `coverage` is the measured value of the `metric`, and `promised` is the guaranteed lower bound on its mean.
    """

    rows: int
    coverage: float
    promised: float  # 1 - alpha
    p_value: float  # how often an honest calibration would look as bad as this, at most
    passed: bool
    metric: str = "coverage"

    def __str__(self) -> str:
        return f"The {self.metric} is {self.coverage:.3f} on {self.rows} samples, where {self.promised:g} is promised."


class Audits(dict[str, Audit]):
    """The audit of each kind of data by its name, the members' `usefulness`, and the status of all `checks`."""

    _recorded: Mapping[str, Check] = MappingProxyType({})  # a pickle of format 3 has none

    def __init__(
        self,
        audits: Mapping[str, Audit] | None = None,
        usefulness: Usefulness | None = None,
        checks: Mapping[str, Check] | None = None,
    ) -> None:
        super().__init__(audits or {})
        self.usefulness = usefulness or Usefulness()
        self._recorded = checks or {}

    @property
    def checks(self) -> Checks:
        """Each `Check` by its name. One that did not run is there as skipped, with the reason."""
        checks = Checks(self._recorded)
        checks["usefulness"] = self.usefulness.as_check()
        for name, audit in self.items():
            checks[name] = Check("passed" if audit.passed else "failed", str(audit))
        if not any(name.startswith("validation") for name in checks):
            checks["validation"] = Check("skipped", NO_VALIDATION)
        return checks

    def with_checks(self, checks: Mapping[str, Check]) -> "Audits":
        return Audits(self, self.usefulness, {**self.checks, **checks})

    def stored(self) -> dict[str, Any]:
        audits = {name: asdict(audit) for name, audit in self.items()}
        checks = {name: [check.status, check.detail] for name, check in self._recorded.items()}
        return {"audits": audits, "usefulness": asdict(self.usefulness), "checks": checks}

    @staticmethod
    def of(state: Mapping[str, Any]) -> "Audits":
        audits = {name: Audit(**values) for name, values in state.get("audits", {}).items()}
        checks = {name: Check(*fields) for name, fields in state.get("checks", {}).items()}
        return Audits(audits, Usefulness(**state.get("usefulness", {})), checks)

    def __repr__(self) -> str:
        return repr(self.checks)


class Design(NamedTuple):
    """What the audit must know of the calibration samples."""

    disjoint: bool = False  # each member has samples of its own, as folds have
    samples_per_group: float = 1.0
    is_weighted: bool = False  # the ranks are those without the weights, and the sets are the real ones


def summed(parts: Iterable[Evidence]) -> list[Evidence]:
    """The sum on the host, as a list that is empty if there were no parts."""
    columns = [torch.stack(column).cpu().double().sum(dim=0) for column in zip(*parts, strict=True)]
    return [Evidence(*columns)] if columns else []


def conclude(method: ConformalMethod, parts: Sequence[Evidence], design: Design, level: float) -> Audit | None:
    if not parts or not (found := summed(parts)[0]).totals[0]:
        return None
    metric, alpha, sizes, weights, runs_per_sample, classes = method.audited_promise()
    if classes:
        found = found.averaged_over_classes(classes, alpha)
    counted, rows, covered, misses, expected, shortfall = found.totals.tolist()
    # The calibration varies as one member's would with `scores` scores. A group with none has p-values of 1.
    variances = weights * (sizes > 0) / (sizes + 1)
    spread = variances.sum(dim=0)
    if design.disjoint:
        spread = torch.minimum(spread, FOLD_DEPENDENCE * (weights * variances).sum(dim=0))
    # Runs that share samples may vary together.
    deviations = (found.runs / rows * spread.sqrt()).view(-1, runs_per_sample).sum(dim=1)
    scores = 1 / max(float((deviations**2).sum()) * design.samples_per_group, 1e-12)
    trials = math.ceil(rows / design.samples_per_group)
    by_misses = _p_of_misses(misses / design.samples_per_group, trials, expected / rows, scores)
    by_ranks = math.erfc(shortfall / rows / math.sqrt((1 / trials + 1 / scores) / 6)) / 2
    p_value = min(1.0, 2 * by_misses, 2 * by_ranks)
    coverage = covered / rows
    if design.is_weighted:
        # Samples like those that calibrate have uniform ranks, and those of the shifted population are covered.
        p_value = max(p_value, _p_of_misses((rows - covered) / design.samples_per_group, trials, float(alpha), scores))
    passed = p_value >= level or 1 - coverage <= SLACK * alpha
    return Audit(round(counted), coverage, float(1 - alpha), p_value, passed, metric)


def _p_of_misses(misses: float, trials: int, rate: float, scores: float) -> float:
    """The probability of at least this many, where the `rate` itself varies as it does with so many scores."""
    if not rate:
        return 1.0
    return float(betabinom.sf(math.floor(misses + 1e-3) - 1, trials, rate * scores, (1 - rate) * scores))


def report(audits: Audits, only: str = "") -> None:
    """Warn of all that has failed, or `only` of the audits of one stage."""
    if not only and (problem := audits.usefulness.problem) is not None:
        warn(f"{problem} audit.usefulness has the details.", UninformativeWarning)
    for name, audit in audits.items():
        if not audit.passed and name.startswith(only):
            stage, _, loader = name.partition("/")
            warn(
                f"The audit measured the {audit.metric} as {audit.coverage:.3f} on {audit.rows} {stage} "
                f"samples{f' ({loader})' if loader else ''}, where {audit.promised:g} is promised. Random variation "
                "cannot explain that, so the guarantee does not hold for samples like these. Check first for a leak, "
                "by which the models saw their calibration samples: weights that were trained or loaded earlier, a "
                "hook that reads all training samples, a split that was drawn again, or several samples per subject. "
                "Then check whether these samples come from another time or source, or are augmented or scaled "
                "differently from the calibration samples. The audit has the details.",
                GuaranteeWarning,
            )


def loader_name(stage: str, index: int, loaders: int) -> str:
    return f"{stage}/dataloader_idx_{index}" if loaders > 1 else stage
