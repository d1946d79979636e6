"""What `evaluate` returns."""

import importlib
from dataclasses import asdict, dataclass, replace
from html import escape
from textwrap import shorten, wrap
from typing import TYPE_CHECKING, Any

from scipy.stats import beta

from .._check_record import Checks
from .._core.slices import Slice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CONFIDENCE = 0.95
#: A report prints this many classes or strata, and draws this many: those with the lowest coverage.
PRINTED_GROUPS = 4
DRAWN_GROUPS = 12
WIDTH = 110
LABEL_WIDTH = 22
SIZE_METRICS = {
    "length": "mean length",
    "set_size": "mean set size",
    "mask_size": "mean mask size",
    "picks": "selected",
}


@dataclass(frozen=True)
class GroupCoverage:
    """The `coverage` of a class or a stratum, on this many `samples`, with its 95% confidence `interval`."""

    coverage: float
    samples: int
    interval: tuple[float, float]

    @staticmethod
    def of(coverage: float, samples: float) -> "GroupCoverage":
        """Clopper and Pearson's interval. It is a little wide for misses between 0 and 1."""
        hits = coverage * samples
        tail = (1 - CONFIDENCE) / 2
        low = float(beta.ppf(tail, hits, samples - hits + 1)) if hits > 0 else 0.0
        high = float(beta.ppf(1 - tail, hits + 1, samples - hits)) if hits < samples else 1.0
        return GroupCoverage(coverage, round(samples), (low, high))


@dataclass(frozen=True, repr=False)
class Report:
    """The results of a predictor on test samples. It prints on one screen, and shows as a table in a notebook.

    Attributes:
        samples: The number of samples that were evaluated.
        metric: What the method guarantees: "coverage", or a miss such as "risk", which is printed as it is.
        coverage: The measured coverage, or 1 minus that miss. With `joint`, it is that of whole samples.
        promised: The least that `coverage` should be on average, which is 1 - alpha.
        interval: A 95% confidence interval for `coverage`, if the samples are independent.
        size: The mean length, the mean number of labels, the mean size of a mask, or the number selected.
        size_ignoring_inputs: For sets, the size of one set for all samples that covers as often.
        by_class, by_stratum: A `GroupCoverage` for each one that has samples.
        worst_slice: A `Slice`, or None if there are too few samples or nothing to slice by.
        advice: What helps, if that slice is significantly under-covered.
        metrics: All that `trainer.test` would log, by name.
        checks: Those of the calibration, and as "test" the audit of these samples.
    """

    samples: int
    metric: str
    coverage: float
    promised: float
    interval: tuple[float, float]
    size: float | None
    size_ignoring_inputs: float | None
    by_class: dict[Any, GroupCoverage]
    by_stratum: dict[int, GroupCoverage]
    worst_slice: Slice | None
    advice: str | None
    metrics: dict[str, float]
    checks: Checks

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values, which JSON can hold."""
        plain = asdict(replace(self, checks=Checks()))
        return plain | {"checks": {name: asdict(check) for name, check in self.checks.items()}}

    def _shown(self, coverage: float) -> float:
        return coverage if self.metric.endswith("coverage") else 1 - coverage

    def _rows(self) -> list[tuple[str, str]]:
        low, high = sorted(map(self._shown, self.interval))
        bound = "at least" if self.metric.endswith("coverage") else "at most"
        measured = f"{self._shown(self.coverage):.3f} (95% interval {low:.3f} to {high:.3f})"
        rows = [(self.metric.replace("_", " "), f"{measured}; {bound} {self._shown(self.promised):.4g} is promised")]
        for name in SIZE_METRICS.keys() & self.metrics.keys():
            size = f"{self.size:.4g}"
            if self.size_ignoring_inputs is not None:
                size += f", against {self.size_ignoring_inputs:.4g} for sets that ignore the inputs"
            rows.append((SIZE_METRICS[name], size))
        for name, value in self.metrics.items():
            if name != self.metric and name not in SIZE_METRICS:
                rows.append((name.replace("_", " "), f"{value:.3g}"))
        for label, groups in (("by class", self.by_class), ("by stratum", self.by_stratum)):
            if groups:
                rows.append((label, self._summary_of(groups)))
        rows.append(("worst slice", self._described_slice()))
        if self.advice is not None:
            rows.append(("advice", self.advice))
        return rows + self._rows_of_checks()

    def _summary_of(self, groups: dict[Any, GroupCoverage]) -> str:
        worst = _lowest(groups, PRINTED_GROUPS)
        text = ", ".join(
            f"{_short(name)}: {self._shown(group.coverage):.2f} of {group.samples}" for name, group in worst
        )
        return text if len(groups) == len(worst) else f"{text} (the worst of {len(groups)})"

    def _described_slice(self) -> str:
        found = self.worst_slice
        if found is None:
            return "skipped: it needs over 20 samples, and a prediction, a set size or a table of inputs that varies"
        return (
            f"{self._shown(found.coverage):.3f} on {found.samples} samples with {found.description} "
            f"(p = {found.p_value:.3g}). It is the worst of many, so it looks a little worse than it is."
        )

    def _rows_of_checks(self) -> list[tuple[str, str]]:
        rows = []
        for status in ("passed", "skipped"):
            if names := [name for name, check in self.checks.items() if check.status == status]:
                rows.append((f"checks {status}", ", ".join(names)))
        for name, check in self.checks.items():
            if check.status == "failed":
                rows.append(("check FAILED", shorten(f"{name}: {check.detail}", 2 * (WIDTH - LABEL_WIDTH) - 20)))
        return rows

    def __repr__(self) -> str:
        lines = [f"Evaluation on {self.samples} samples"]
        for label, text in self._rows():
            start = f"  {label:{LABEL_WIDTH - 1}} "
            lines += wrap(text, WIDTH, initial_indent=start, subsequent_indent=" " * len(start))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        style = 'style="text-align: left"'
        rows = [
            f"<tr><th {style}>{escape(label)}</th><td {style}>{escape(text)}</td></tr>" for label, text in self._rows()
        ]
        return f"<table><caption>Evaluation on {self.samples} samples</caption>{''.join(rows)}</table>"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The result for all samples, the worst slice, and the worst classes and strata, each with its 95% interval.

        It draws on `ax` or on new axes, and returns them. It needs the `plot` extra.
        """
        groups = [("all samples", GroupCoverage(self.coverage, self.samples, self.interval))]
        if (found := self.worst_slice) is not None:
            label = f"worst slice, p = {found.p_value:.2g}\n{_short(found.description, 44)}"
            groups.append((label, GroupCoverage.of(found.coverage, found.samples)))
        for kind, by_name in (("class", self.by_class), ("stratum", self.by_stratum)):
            groups += [(f"{kind} {_short(name)}", group) for name, group in _lowest(by_name, DRAWN_GROUPS)]
        points = [(label, *map(self._shown, (group.coverage, *group.interval))) for label, group in groups]
        is_poor = [group.interval[1] < self.promised for _, group in groups]
        draw = importlib.import_module("torch_p2e.plot").draw_report  # matplotlib is an extra
        axes: Axes = draw(points, is_poor, self.metric.replace("_", " "), self._shown(self.promised), ax)
        return axes


def _lowest(groups: dict[Any, GroupCoverage], most: int) -> list[tuple[Any, GroupCoverage]]:
    return sorted(groups.items(), key=lambda group: group[1].coverage)[:most]


def _short(name: object, most: int = 24) -> str:
    text = str(name)
    return text if len(text) <= most else f"{text[: most - 3]}..."
