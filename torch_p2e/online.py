"""Thresholds that follow a stream."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ._arrays import Array, as_tensor
from ._calibration.state import under_prefix
from ._device import keeping_dtype, on_host
from ._ensembles.ensemble import ConformalEnsemble
from ._modules.predictor import ConformalPredictor, batch_of, calibration_of, method_of, tables_of
from ._rules.ranks import last_rejected_rank
from ._rules.steps import Steps
from ._sets.interval_set import IntervalSet, covers
from ._storage.versions import FORMAT_VERSION, require_known_format
from ._tasks.task import Batch
from .scores import AbsoluteResidual, UpperBound

__all__ = ["AdaptiveConformal"]

#: How far each tracker moves its threshold at a miss, in units of the calibration's scale.
RATES = (0.002, 0.007, 0.025, 0.08, 0.3, 1.0)
#: A tracker's loss keeps this share with each row; and how sharply the best is preferred.
MEMORY, SHARPNESS = 0.99, 0.3
#: The offset's step per excess miss. It is lowered for updates of more rows than this, which would overshoot.
STEP, STEADY_ROWS = 0.02, 50
LARGEST = 1e30


class AdaptiveConformal(nn.Module):
    """Sets whose long-run miss rate is alpha on any sequence, exchangeable or not. docs/drift.md gives the bound.

    That is a statement about the average over time. Unlike the wrapped module's guarantee, it says nothing of the
    next row. Several members are averaged into one, and each output, stratum or class that was calibrated apart
    gets a threshold of its own. Under the default score the two ends move apart, so a set also follows a bias, and its
    `prediction` is its middle.

    Args:
        conformal: A calibrated module, which is copied; or a callback's predictor, and then `preds` are its inputs.

    >>> from torch_p2e import ConformalRegressor
    >>> online = AdaptiveConformal(ConformalRegressor(0.1).calibrate(torch.zeros(19), torch.arange(1.0, 20.0)))
    >>> online(torch.zeros(1)).upper
    tensor([18.0000])
    >>> online.update(torch.zeros(1), torch.tensor([50.0]))
    >>> bool(online(torch.zeros(1)).upper > 20)
    True
    """

    scale: Tensor  # (cells,)
    rates: Tensor  # (rates, 1)
    trackers: Tensor  # (sides, rates, cells): each one's threshold; with two sides, on the residual and on its negative
    losses: Tensor  # likewise
    excess: Tensor  # (cells,): misses so far, less alpha times the rows
    most_rows: Tensor  # (cells,): in one update

    def __init__(self, conformal: ConformalPredictor | ConformalEnsemble) -> None:
        super().__init__()
        if not isinstance(conformal, ConformalPredictor | ConformalEnsemble):
            raise TypeError(f"Expected conformal to be a calibrated module or a predictor, but got {conformal!r}.")
        self._predictions = [conformal.predictions] if isinstance(conformal, ConformalEnsemble) else []
        module = conformal.conformal if isinstance(conformal, ConformalEnsemble) else conformal
        if not isinstance(module, ConformalPredictor):
            raise TypeError(f"Expected a predictor that gives sets, but got one around {type(module).__name__}.")
        tables = tables_of(module)
        self._alpha, score = method_of(module).level(tables.layout), tables.task.score
        self._level = float(self._alpha)
        # Under a threshold of 0, these scores' bounds would cross.
        self._lowest = -LARGEST if getattr(score, "can_be_empty", True) or isinstance(score, UpperBound) else 0.0
        self._sides = 2 if type(score) is AbsoluteResidual and not tables.joint else 1
        with on_host():
            self.conformal = copy.deepcopy(module)
            start, scale = self._calibrated_thresholds()
            trackers, zeros = start.repeat(self._sides, len(RATES), 1), torch.zeros_like(start)
            state = {
                "scale": scale,
                "trackers": trackers,
                "losses": 0 * trackers,
                "excess": zeros,
                "most_rows": zeros.clone(),
            }
            for name, value in (state | {"format_version": torch.tensor(FORMAT_VERSION)}).items():
                self.register_buffer(name, value.to(module.scores.device))
            self.register_buffer("rates", scale.new_tensor(RATES)[:, None].to(module.scores.device), persistent=False)

    def _calibrated_thresholds(self) -> tuple[Tensor, Tensor]:
        """Per cell, the members' mean split-conformal threshold, and a scale. One with no scores gets the largest."""
        calibration = calibration_of(self.conformal)
        assert calibration is not None
        runs, weights = calibration.runs, calibration.runs.keys.new_tensor(calibration.weights)[:, None, None]
        keys, columns = runs.keys.clamp(-LARGEST, LARGEST), torch.arange(runs.keys.shape[1], device="cpu")
        sizes, starts = torch.from_numpy(runs.sizes()), torch.from_numpy(runs.starts())[..., None]
        rejected = sizes.clone().apply_(lambda n: max(1, last_rejected_rank(n, self._alpha)))
        weights = weights * (sizes > 0)

        def mean_at(places: Tensor) -> Tensor:
            found = keys[(starts + places).clamp(0, len(keys) - 1), columns]
            mean = (found * weights).sum(dim=0) / weights.sum(dim=0)
            return torch.where(mean.isnan(), mean.nan_to_num(-LARGEST).max(), mean).flatten()

        start = mean_at(sizes - rejected)
        scale = torch.maximum(start.abs(), start - mean_at(sizes // 10))
        return start, torch.where((scale > 1e-30) & (scale < LARGEST / 100), scale, 1)

    def _present(self) -> tuple[Tensor, Tensor]:
        """Per cell: the threshold, and how far the sets' middle is from the prediction."""
        best = self.losses.amin(dim=1, keepdim=True)
        shares = (-SHARPNESS * (self.losses - best) / (best * (1 - MEMORY) + 1e-30)).softmax(dim=1)
        sides = (shares * self.trackers).sum(dim=1)
        mixed = sides.mean(dim=0).clamp(min=self._lowest)
        offset = self.excess * STEP / (self.most_rows / STEADY_ROWS).clamp(min=1)
        threshold = self.scale * ((mixed / self.scale).asinh() + offset).sinh()
        return threshold.clamp(self._lowest, LARGEST), (sides[0] - sides[-1]) / 2

    def _batch(self, preds: Array) -> Batch:
        tables, batch = batch_of(self.conformal, self._predictions[0](preds) if self._predictions else preds)
        weights = tables.active_weights.T

        def mean(outputs: Tensor) -> Tensor:
            active = tables.active_outputs(outputs)
            return active if active.shape[0] == 1 else tables.task.blended(active, weights)

        return batch._replace(select=mean, weights=torch.ones_like(weights[:, :1]), closed_form=True)

    def _sets(self, batch: Batch, cell: Tensor | None, thresholds: Tensor, shift: Tensor) -> IntervalSet | Tensor:
        tables, select = tables_of(self.conformal), batch.select
        if self._sides == 2:
            batch = batch._replace(select=lambda outputs: select(outputs) + (shift if cell is None else shift[cell]))
        if tables.layout.classes:  # so that a class with no chance at all can be reached
            thresholds = thresholds.masked_fill(thresholds == LARGEST, torch.inf)
        thresholds, ones = thresholds[None, None], torch.ones_like(thresholds, dtype=torch.int64)[None, None]
        steps = Steps(ones.new_zeros(1, 1), cell, thresholds, tables.task.outer_thresholds(thresholds), ones)
        return tables.task.sets(batch, steps, tables.noise(batch, None))

    def forward(self, preds: Array, *, strata: Array | None = None) -> IntervalSet | Tensor:
        """Sets at the present thresholds. It changes nothing."""
        batch = self._batch(preds)
        return self._sets(batch, tables_of(self.conformal).cells(batch, strata), *self._present())

    @torch.no_grad()
    def update(
        self, preds: Array, target: Array, sets: IntervalSet | Tensor | None = None, *, strata: Array | None = None
    ) -> None:
        """Learn from these rows. A target that is NaN or `ignore_index` is skipped, and may be given later.

        If there has been an update since their `sets` were given out, or the score is randomised, pass those: the
        guarantee is about the misses that it is told of.
        """
        tables, batch, (thresholds, shift) = tables_of(self.conformal), self._batch(preds), self._present()
        task, cell, rows = tables.task, tables.cells(batch, strata), batch.members[0].shape[0]
        given = task.read_target(as_tensor(target, "target"), batch.members[0])
        missing = task.missing(given)
        y = task.read_candidates(given, batch.layout, batch.dtype, "target").to(thresholds.device).reshape(-1, 1)
        sets = self._sets(batch, cell, thresholds, shift) if sets is None else sets
        shape = (rows, *batch.layout.shape)
        if tuple(sets.shape) != (*shape, *[batch.layout.classes] * bool(batch.layout.classes)):
            raise ValueError(
                f"Expected sets for these {rows} rows, as the call gave them, but got shape {tuple(sets.shape)}."
            )
        missed = ~covers(sets, given.reshape(shape), missing.reshape(shape)).reshape(given.shape).to(y.device)
        outputs = batch.select(task.stack(batch.members, batch.layout, batch.dtype))
        scores = y.T - outputs if self._sides == 2 else task.score_candidates(outputs, y, tables.noise(batch, None))
        scores = scores.reshape(given.shape)
        known = ~(missing.to(y.device) | scores.isnan())
        cell = y.new_zeros((), dtype=torch.int64).expand(y.shape[0]) if cell is None else cell
        cell = (cell.expand(y.shape[0], -1).gather(1, y) if tables.by_class else cell).reshape(given.shape)
        scores, missed = scores.clamp(-LARGEST, LARGEST).masked_fill(~known, -LARGEST * tables.joint), missed & known
        if tables.joint:  # a row has one score, its worst
            scores, cell = scores.amax(dim=1, keepdim=True), cell[:, :1]
            known, missed = known.any(dim=1, keepdim=True), missed.any(dim=1, keepdim=True)
        weight = known / known.sum(dim=1, keepdim=True).clamp(min=1) if task.pooled else known
        scores, missed, weight = (values.flatten().to(thresholds.dtype) for values in (scores, missed, weight))
        self._learn(scores, missed, weight, cell.flatten(), thresholds)

    def _learn(self, scores: Tensor, missed: Tensor, weight: Tensor, cell: Tensor, thresholds: Tensor) -> None:
        def by_cell(values: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:-1], len(thresholds)).index_add_(-1, cell, values * weight)

        rows, scores = by_cell(torch.ones_like(weight)), torch.stack([scores, -scores][: self._sides])[:, None]
        gaps = ((scores - self.trackers[..., cell]) / self.scale[cell]).clamp(-1e15, 1e15)
        slopes = (gaps > 0).to(gaps.dtype) - self._level / self._sides
        self.losses.mul_(MEMORY**rows).add_(by_cell(gaps * slopes))
        # Many rows at once take a shorter step each, as they would have one after another.
        damping = 1 + 0.3 * self.rates * (rows - 1).clamp(min=0)
        self.trackers.add_(self.rates * self.scale * by_cell(slopes) / damping).clamp_(-LARGEST, LARGEST)
        change = by_cell(missed - self._level)
        self.excess.add_(torch.where(thresholds > self._lowest, change, change.clamp(min=0)))
        torch.maximum(self.most_rows, rows, out=self.most_rows)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with torch.inference_mode(False):
            self.conformal._apply(fn)
            super()._apply(lambda tensor: keeping_dtype(fn, tensor), False)  # type: ignore[no-untyped-call]
        return self

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *further: Any) -> None:
        """This runs before the wrapped module loads, so it can refuse while nothing has changed yet."""
        if state := under_prefix(state_dict, prefix):
            require_known_format(state.get("format_version"), "the online state")
            with on_host():
                method_of(self.conformal).read(under_prefix(state, "conformal."))
            own = {name: tuple(value.shape) for name, value in self.state_dict().items() if "." not in name}
            if (found := {name: tuple(getattr(state.get(name), "shape", [None])) for name in own}) != own:
                raise ValueError(
                    f"Expected an online state with the shapes {own}, but got {found}. Nothing was loaded."
                )
        super()._load_from_state_dict(state_dict, prefix, *further)
