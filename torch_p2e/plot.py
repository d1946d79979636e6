"""Pictures of sets, levels and e-values. Each function draws on `ax`, or on a new one, and returns it."""

import math
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._core.arrays import Array, as_tensor
from ._core.inputs import as_members, one_per_sample
from ._core.options import exact_alpha
from ._core.rules.calibrators import CLASSICAL, P2ECalibrator
from ._core.rules.merges import EValueRule
from ._core.sets.distribution import PredictiveDistribution, as_sets
from ._core.sets.interval_set import IntervalSet
from ._methods.e_values import ConformalRegressor
from ._methods.sets import ConformalPredictor, ranks_of, tables_of
from ._random_state import seeded_generator
from .metrics import Coverage, IntervalLength, QuantileCalibration, SetSize

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("torch_p2e.plot needs matplotlib: install it, or this project with its [plot] extra.") from error

__all__ = ["plot_calibration", "plot_calibrator", "plot_e_values", "plot_fan", "plot_levels", "plot_sets"]

# From the Okabe-Ito palette, which color-blind readers can tell apart.
BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
RED = "#D55E00"
GREY = "#555555"


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(figsize=(7, 4), layout="constrained")[1]


def _panel_below(ax: Axes) -> Axes:
    """Halve the axes, and give the lower half to new ones."""
    if (place := ax.get_subplotspec()) is not None:
        halves = place.subgridspec(2, 1, hspace=0.08)
        ax.set_subplotspec(halves[0])
        return ax.figure.add_subplot(halves[1], sharex=ax)
    left, bottom, width, height = ax.get_position().bounds
    ax.set_position((left, bottom + 0.52 * height, width, 0.48 * height))
    return ax.figure.add_axes((left, bottom, width, 0.48 * height), sharex=ax)


def _legend_above(ax: Axes, columns: int) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)


def _range_around(values: Iterable[float], margin: float) -> tuple[float, float]:
    """That of the finite ones, widened on both sides by this fraction of it."""
    finite = [value for value in values if math.isfinite(value)] or [0]
    low = min(finite)
    high = max(finite)
    room = margin * (high - low) or 1
    return low - room, high + room


def plot_sets(sets: IntervalSet, target: Array, *, ax: Axes | None = None) -> Axes:
    """Each sample's set against its target, in order of prediction. Unbounded sets run to the edge of the picture.

    Samples whose target is missing are left out.
    """
    if not isinstance(sets := as_sets(sets), IntervalSet) or len(sets.shape) != 1:
        raise TypeError("Expected an IntervalSet with one output per sample. Choose an output with sets[:, d].")
    sets = sets.cpu()
    y = one_per_sample(as_tensor(target, "target").cpu(), len(sets), "target")
    order = sets.prediction.argsort()
    order = order[~y[order].isnan()]
    sets = sets[order]
    y = y[order]
    covered = sets.contains(y).numpy()
    empty = sets.is_empty.numpy()
    pieces = sets.pieces()
    values = y.double().numpy()
    centers = sets.prediction.numpy()
    place = np.arange(len(y))
    all_ends = [end for row in pieces for piece in row for end in piece]
    bottom, top = _range_around([*values, *centers, *all_ends], 0.05)

    ax = _axes(ax)
    width = min(6, 260 / max(1, len(y)))
    for several, color, label in ((False, SKY, "set"), (True, ORANGE, "set in pieces")):
        bars = [(i, *p) for i, row in enumerate(pieces) if (len(row) > 1) == several for p in row]
        if bars:
            rows, low, high = np.array(bars).T
            ax.vlines(rows, low.clip(bottom), high.clip(max=top), color, linewidth=width, label=label)
    ax.plot(place[covered], values[covered], "o", color="black", markersize=3, label=f"covered ({covered.sum()})")
    ax.plot(place[~covered], values[~covered], "X", color=RED, markersize=7, label=f"missed ({(~covered).sum()})")
    if empty.any():
        ax.plot(place[empty], centers[empty], "o", color=GREY, fillstyle="none", label="empty set")
    ax.set(xlabel="samples, in order of prediction", ylabel="target", ylim=(bottom, top))
    _legend_above(ax, 5)
    return ax


def plot_fan(
    distributions: PredictiveDistribution,
    target: Array | None = None,
    alphas: Sequence[float] = (0.05, 0.2, 0.5),
    *,
    x: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The nested intervals at these levels, the median and the targets: against `x`, or in order of the median.

    Unbounded intervals run to the edge of the picture.
    """
    if not isinstance(distributions, PredictiveDistribution) or len(distributions.batch_shape) != 1:
        raise TypeError("Expected distributions with one output per sample. Choose an output with distributions[:, d].")
    found = distributions.cpu()
    levels = sorted(float(exact_alpha(alpha)) for alpha in alphas)
    median = found.icdf(0.5)
    intervals = found.interval(levels)
    place = median.argsort().argsort() if x is None else one_per_sample(as_tensor(x, "x").cpu(), len(found), "x")
    y = None if target is None else one_per_sample(as_tensor(target, "target").cpu(), len(found), "target").double()
    ends = [end for interval in intervals for end in (interval.lower, interval.upper)]
    shown = torch.cat([median, *ends] if y is None else [median, *ends, y])
    bottom, top = _range_around(shown.tolist(), 0.05)
    order = place.argsort()

    ax = _axes(ax)
    shades = plt.get_cmap("Blues")(np.linspace(0.2, 0.6, len(levels)))
    for alpha, interval, shade in zip(levels, intervals, shades, strict=True):
        low = interval.lower[order].clamp(min=bottom)
        high = interval.upper[order].clamp(max=top)
        ax.fill_between(place[order], low, high, step="mid", color=shade, linewidth=0, label=f"{100 * (1 - alpha):g}%")
    ax.plot(place[order], median[order], color="#003A5C", linewidth=1.2, label="median")
    if y is not None:
        ax.plot(place, y, "o", color=RED, markersize=2.5, label="target")
    ax.set(xlabel="samples, in order of their median" if x is None else "x", ylabel="target", ylim=(bottom, top))
    _legend_above(ax, 6)
    return ax


def plot_calibration(distributions: PredictiveDistribution, target: Array, *, ax: Axes | None = None) -> Axes:
    """A calibration plot: the fraction of targets under each quantile, and in each central interval.

    Both should follow the diagonal. The intervals are guaranteed not to be under it, except for random variation.
    """
    levels = [step / 20 for step in range(1, 20)]
    found = distributions.cpu() if isinstance(distributions, PredictiveDistribution) else distributions
    under = QuantileCalibration(levels, per_level=True)(found, target)
    within = [float(Coverage()(interval, target)) for interval in found.interval([1 - level for level in levels])]
    ax = ax or plt.subplots(figsize=(4.6, 4.6), layout="constrained")[1]
    ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
    ax.plot(levels, under, "o-", color=BLUE, markersize=4, label="under the quantile")
    ax.plot(levels, within, "s-", color=ORANGE, markersize=4, label="in the interval")
    ax.set(xlabel="level", ylabel="fraction of targets", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    _legend_above(ax, 2)
    return ax


def plot_levels(
    conformal: ConformalPredictor,
    preds: Array,
    target: Array,
    alphas: Sequence[float] = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5),
    *,
    strata: Array | None = None,
    row_weights: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two panels against alpha: the coverage of test samples, on `ax`, and below it their mean length or set size.

    Coverage is the one that is guaranteed, such as that of whole samples under `joint`. The second panel takes a part
    of the space of `ax`.
    """
    task = conformal.sets_config.task
    coverage = []
    size = []
    promised: dict[str, Any] = {"joint": True} if conformal.sets_config.joint else {"per_row": task.averaging}
    levels = sorted(float(exact_alpha(alpha)) for alpha in alphas)
    if not levels:
        raise ValueError("Expected at least one level in alphas, but got none.")
    for alpha in levels:
        # The same U at every level makes the curves smooth.
        draws = seeded_generator(0)
        sets = conformal.with_alpha(alpha)(preds, generator=draws, strata=strata, row_weights=row_weights).cpu()
        coverage.append(float(Coverage(**promised, ignore_index=task.ignore_index)(sets, target)))
        kind = SetSize if isinstance(sets, Tensor) else IntervalLength
        size.append(float(kind(known_only=True, ignore_index=task.ignore_index)(sets, target)))
    name = "mean set size" if isinstance(sets, Tensor) else "mean length"
    ax = _axes(ax)
    ax.plot(levels, coverage, "o-", color=BLUE, label="coverage")
    ax.plot(levels, [1 - alpha for alpha in levels], "--", color=GREY, label="1 - alpha")
    ax.set(ylabel="coverage")
    ax.tick_params(labelbottom=False)
    _legend_above(ax, 2)
    below = _panel_below(ax)
    below.plot(levels, size, "s-", color=ORANGE)
    below.margins(y=0.15)
    below.set(xlabel="alpha", ylabel=f"{name},\nwhere finite" if math.inf in size else name, ylim=(0, None))
    return ax


def plot_e_values(
    conformal: ConformalRegressor,
    preds: Array,
    row: int = 0,
    *,
    u: float = 1.0,
    strata: Array | None = None,
    row_weights: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One sample's merged e-value as a function of the candidate, with the threshold u / alpha and the set below it."""
    rule = conformal.sets_config.rule if isinstance(conformal, ConformalRegressor) else None
    if not isinstance(rule, EValueRule):
        raise TypeError(f"Expected a ConformalRegressor, but got {type(conformal).__name__}.")
    tables = tables_of(conformal)
    if tables.layout.shape:
        raise ValueError(f"Expected one output per sample, but got outputs of shape {tables.layout.shape}.")
    members = [member[row][None] for member in as_members(preds, "preds")]
    stratum = None if strata is None else as_tensor(strata, "strata")[row][None]
    weight = None if row_weights is None else as_tensor(row_weights, "row_weights")[row][None]
    if not tables.randomized:
        u = 1.0
    sets = conformal(members, u=u, strata=stratum, row_weights=weight)
    ends = conformal(members, u=1.0, strata=stratum, row_weights=weight).pieces()[0]
    center = float(sets.prediction)
    reach = float(conformal.scores.abs().max()) or 1
    finite = [end for piece in ends for end in piece if math.isfinite(end)] or [center - reach, center + reach]
    y = np.linspace(*_range_around(finite, 0.3), 2000)
    e = tables.active_e_values(ranks_of(conformal, members, y[None], stratum, None, weight))

    ax = _axes(ax)
    for (name, values, level), color in zip(rule.comparisons(e, tables.active_weights, u), cycle((BLUE, ORANGE))):
        ax.plot(y, values[0].cpu(), color=color, label=name)
        level_color = RED if level == u else color
        ax.axhline(level / conformal.alpha, color=level_color, linestyle="--", label=f"{level:.2g} / alpha")
    for index, (low, high) in enumerate(sets.pieces()[0]):
        ax.axvspan(max(low, y[0]), min(high, y[-1]), color=SKY, alpha=0.3, linewidth=0, label=None if index else "set")
    ax.set(xlabel="candidate y", ylabel="e-value", xlim=(y[0], y[-1]))
    _legend_above(ax, 5)
    return ax


def plot_calibrator(calibrator: P2ECalibrator, *, ax: Axes | None = None) -> Axes:
    """The calibrator beside the classical ones. Only it and all-or-nothing reach 1 / alpha at p = alpha."""
    alpha = calibrator.alpha
    p = torch.linspace(1e-4, min(1, 4 * alpha), 2000, dtype=torch.float64, device="cpu")
    ax = _axes(ax)
    ax.plot(p, calibrator(p), color=BLUE, linewidth=2.5, label=f"P2E (n = {calibrator.n})")
    ax.plot(p, (p <= alpha) / alpha, "--", color="black", linewidth=1, label="all-or-nothing")
    styles = {"log": ("-log p", ORANGE), "sqrt": ("$p^{-1/2} - 1$", RED), "linear": ("2 (1 - p)", SKY)}
    for name, (label, color) in styles.items():
        ax.plot(p, CLASSICAL[name](p), color=color, label=label)
    ax.plot([alpha], [1 / alpha], "o", color="black", label="(alpha, 1 / alpha)")
    ax.set(xlabel="p-value", ylabel="e-value", xlim=(0, float(p[-1])), ylim=(0, 1.2 * float(calibrator(p[0]))))
    _legend_above(ax, 3)
    return ax


def draw_report(
    points: Sequence[tuple[str, float, float, float]],
    is_poor: Sequence[bool],
    metric: str,
    promised: float,
    ax: Axes | None,
) -> Axes:
    """For `Report.plot`. A point is a label, a value and the ends of its interval."""
    ax = ax or plt.subplots(figsize=(7, 1.6 + 0.36 * len(points)), layout="constrained")[1]
    for place, (_, value, *ends) in enumerate(points):
        color = RED if is_poor[place] else BLUE
        ax.plot(ends, [place, place], color=color, linewidth=2)
        ax.plot(value, place, "X" if is_poor[place] else "o", color=color, markersize=8)
    ax.axvline(promised, color=GREY, linestyle="--", label=f"promised on average ({promised:.4g})")
    ax.set_yticks(range(len(points)), [point[0] for point in points], parse_math=False)
    ax.set(xlabel=f"{metric}, with 95% interval", ylim=(len(points) - 0.4, -0.6))
    _legend_above(ax, 1)
    return ax
