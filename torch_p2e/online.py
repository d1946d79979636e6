"""Thresholds that follow a stream."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ._core.arrays import Array, as_tensor
from ._core.calibration.state import under_prefix
from ._core.device import keeping_dtype, move, on_host
from ._core.inputs import as_integers, warn_of_other_orders
from ._core.rules.steps import Steps
from ._core.sets.interval_set import IntervalSet, covers
from ._core.tasks.task import Batch
from ._methods.sets import ConformalPredictor, batch_of, calibration_of, require_no_macro, tables_of
from ._metrics.base import read_sets
from ._models.predictor import strata_of
from ._pipeline.ensemble import ConformalEnsemble
from ._storage.versions import FORMAT_VERSION, require_known_format
from ._streams.checking import StreamChecks
from ._streams.thresholds import LARGEST, RATES, Outcomes, Thresholds
from .scores import AbsoluteResidual, UpperBound

__all__ = ["AdaptiveConformal"]


class AdaptiveConformal(nn.Module):
    """Adaptive conformal inference: sets whose long-run miss rate is alpha on any sequence. See docs/drift.md.

    That is a statement about the average over time. Unlike the wrapped module's guarantee, it says nothing of the next
    sample. Several members are averaged into one, and each output, stratum or class that was calibrated separately gets
    its own threshold. So does a stratum that first appears in `update`. Under the default score the two ends move
    independently, so a set also follows a bias, and its `prediction` is its middle.

    Args:
        conformal: A calibrated module, which is copied; or a predictor, and then `preds` are its inputs. A predictor
            is held, not copied, and moves to another device with this module.

    >>> from torch_p2e import ConformalRegressor
    >>> online = AdaptiveConformal(ConformalRegressor(0.1).calibrate(torch.zeros(19), torch.arange(1.0, 20.0)))
    >>> online(torch.zeros(1)).upper
    tensor([18.0000])
    >>> online.update(torch.zeros(1), torch.tensor([50.0]))
    >>> bool(online(torch.zeros(1)).upper > 20)
    True
    """

    scale: Tensor  # its other buffers are those of `Thresholds` too
    rates: Tensor  # (rates, 1)
    new_strata: Tensor  # those that calibration did not see, in the order of their cells

    def __init__(self, conformal: ConformalPredictor | ConformalEnsemble) -> None:
        super().__init__()
        if not isinstance(conformal, ConformalPredictor | ConformalEnsemble):
            raise TypeError(f"Expected conformal to be a calibrated module or a predictor, but got {conformal!r}.")
        # In a list, so that its models are no part of the state.
        self._predictors = [conformal] if isinstance(conformal, ConformalEnsemble) else []
        module = conformal.conformal if isinstance(conformal, ConformalEnsemble) else conformal
        if not isinstance(module, ConformalPredictor):
            raise TypeError(f"Expected a predictor that gives sets, but got one around {type(module).__name__}.")
        tables = tables_of(module)
        device = module.scores.device
        require_no_macro(module, "AdaptiveConformal")
        if tables.task.signed:
            raise ValueError("Expected a module that gives sets, but got a distribution. Use ConformalRegressor.")
        if tables.row_weights is not None:
            raise ValueError(
                "Expected a calibration without row_weights or weight_fn, since online thresholds cannot use them. "
                "They adapt to a shift from new labels instead, so calibrate without weights."
            )
        alpha = module.sets_config.level(tables.layout)
        score = tables.task.score
        self._level = float(alpha)
        self._checks = StreamChecks()
        # Under a threshold of 0, these scores' bounds would cross.
        self._lowest = -LARGEST if getattr(score, "can_be_empty", True) or isinstance(score, UpperBound) else 0.0
        self._sides = 2 if type(score) is AbsoluteResidual and not tables.joint else 1
        with on_host():
            self.conformal = copy.deepcopy(module)
            calibration = calibration_of(module)
            assert calibration is not None
            for name, values in Thresholds.calibrated(calibration, alpha, self._sides)._asdict().items():
                self.register_buffer(name, values.to(device))
            self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device=device))
            self.register_buffer("new_strata", torch.zeros(0, dtype=torch.int64, device=device))
            self.register_buffer("rates", self.scale.new_tensor(RATES)[:, None], persistent=False)

    def forward(self, preds: Array, *, strata: Array | None = None) -> IntervalSet | Tensor:
        """Sets at the present thresholds. It changes nothing."""
        batch, strata = self._read(preds, strata)
        return self._sets(batch, self._cells(batch, strata))

    @torch.no_grad()
    def update(self, preds: Array, target: Array, sets: Array | None = None, *, strata: Array | None = None) -> None:
        """Learn from these samples. A target that is NaN or `ignore_index` is skipped, and may be given later.

        If there has been an update since their `sets` were returned, or the score is randomized, pass those: the
        guarantee is about the misses that it sees. They may also be bounds of shape (B, ..., 2).
        """
        warn_of_other_orders(preds, target=target, strata=strata)
        batch, strata = self._read(preds, strata)
        task = tables_of(self.conformal).task
        y = task.read_target(as_tensor(target, "target"), batch.members[0])
        self._checks.check(task, batch.members, y)
        cell = self._cells(batch, strata)
        given = self._sets(batch, cell) if sets is None else _read_given(sets, batch)
        if strata is not None and self._add_cells_for(strata):
            cell = self._cells(batch, strata)
        thresholds = self._thresholds().present(self._lowest)[0]
        outcomes = self._outcomes(batch, y, given, cell, thresholds)
        self._thresholds().learn(outcomes, self._level, self.rates, can_fall=thresholds > self._lowest)

    def _thresholds(self) -> Thresholds:
        return Thresholds(*map(self.get_buffer, Thresholds._fields))

    def _read(self, preds: Array, strata: Array | None) -> tuple[Batch, Tensor | None]:
        """The batch has one member, the mean of the calibration's."""
        for predictor in self._predictors:
            if strata is None:
                strata = strata_of(predictor, preds)
            preds = predictor.predictions(preds)
        tables, batch = batch_of(self.conformal, preds)
        weights = tables.active_weights.T

        def mean(outputs: Tensor) -> Tensor:
            active = tables.active_outputs(outputs)
            return active if active.shape[0] == 1 else tables.task.blended(active, weights)

        batch = batch._replace(select=mean, weights=torch.ones_like(weights[:, :1]), closed_form=True)
        return batch, None if strata is None else as_integers(strata, "strata")

    # The calibration's cells end with those of an unseen stratum. Each new stratum has a copy of them, further on.

    def _unseen_cells(self) -> slice:
        tables = tables_of(self.conformal)
        width = tables.layout.classes if tables.by_class else tables.columns
        seen = len(tables.strata)
        return slice(seen * width, (seen + 1) * width)

    def _cells(self, batch: Batch, strata: Tensor | None) -> Tensor | None:
        cell = tables_of(self.conformal).cells(batch, strata)
        if cell is None or strata is None or not len(self.new_strata):
            return cell
        known, order = self.new_strata.sort()
        unseen = self._unseen_cells()
        by_output = strata.to(known.device).reshape(-1, 1).expand(-1, batch.layout.outputs).flatten().contiguous()
        place = torch.searchsorted(known, by_output).clamp(max=len(known) - 1)
        further = torch.where(known[place] == by_output, order[place] + 1, 0) * (unseen.stop - unseen.start)
        return torch.add(cell, further.view(-1, *[1] * (cell.ndim - 1)))

    def _add_cells_for(self, strata: Tensor) -> bool:
        """Whether there were new ones. On an accelerator, this waits for it."""
        if self.scale.is_meta:
            return False
        known = torch.cat([tables_of(self.conformal).strata, self.new_strata])
        given = strata.to(self.scale.device)
        if (is_known := torch.isin(given, known)).all():
            return False
        with torch.inference_mode(False):
            new = given[~is_known].unique()
            for name, values in self._thresholds().with_copies_of(self._unseen_cells(), len(new))._asdict().items():
                setattr(self, name, values)
            self.new_strata = torch.cat([self.new_strata, new])
        return True

    def _sets(self, batch: Batch, cell: Tensor | None) -> IntervalSet | Tensor:
        tables = tables_of(self.conformal)
        select = batch.select
        thresholds, shift = self._thresholds().present(self._lowest)
        if self._sides == 2:
            batch = batch._replace(select=lambda outputs: select(outputs) + (shift if cell is None else shift[cell]))
        if tables.layout.classes:  # so that a class with a probability of 0 can be reached
            thresholds = thresholds.masked_fill(thresholds == LARGEST, torch.inf)
        thresholds = thresholds[None, None]
        ones = torch.ones_like(thresholds, dtype=torch.int64)
        deficit = ones.new_zeros((1, 1, 1) if tables.by_class else (1, 1))
        steps = Steps(deficit, cell, thresholds, tables.task.outer_thresholds(thresholds), ones)
        return tables.task.sets(batch, steps, tables.noise(batch, None))

    def _outcomes(
        self, batch: Batch, target: Tensor, sets: IntervalSet | Tensor, cell: Tensor | None, thresholds: Tensor
    ) -> Outcomes:
        """`target` is (n, D), and so is all that is made of it until the end."""
        tables = tables_of(self.conformal)
        device = thresholds.device
        task = tables.task
        shape = (len(target), *batch.layout.shape)
        missing = tables.task.missing(target)
        missed = ~covers(sets, target.reshape(shape), missing.reshape(shape)).reshape(target.shape).to(device)
        y = task.read_candidates(target, batch.layout, batch.dtype, "target").to(device).reshape(-1, 1)
        outputs = task.active_outputs(batch)
        scores = y.T - outputs if self._sides == 2 else task.score_candidates(outputs, y, tables.noise(batch, None))
        scores = scores.reshape(target.shape)
        known = ~(missing.to(device) | scores.isnan())
        if cell is None:
            cell = y.new_zeros((), dtype=torch.int64).expand(len(y))
        cell = (cell.expand(len(y), -1).gather(1, y) if tables.by_class else cell).reshape(target.shape)
        scores = scores.clamp(-LARGEST, LARGEST).masked_fill(~known, -LARGEST * tables.joint)
        missed = missed & known
        alpha_fraction = torch.ones_like(scores)
        if tables.joint:
            # A sample has one score, its worst. Each part of a sample that comes by itself may be a miss.
            alpha_fraction = known.sum(dim=1, keepdim=True) / self._positions_of_samples(batch, target).clamp(min=1)
            scores = scores.amax(dim=1, keepdim=True)
            cell = cell[:, :1]
            known = known.any(dim=1, keepdim=True)
            missed = missed.any(dim=1, keepdim=True)
        if not getattr(task, "allow_empty", True):  # a hit that the likeliest class has saved is not the threshold's
            alpha_fraction = alpha_fraction * (missed | (scores <= thresholds[cell]))
        weight = known / known.sum(dim=1, keepdim=True).clamp(min=1) if task.pooled else known
        by_set = (scores, missed, weight, alpha_fraction)
        columns = [move(values.flatten(), device, thresholds.dtype) for values in by_set]
        return Outcomes(cell.flatten(), *columns)

    def _positions_of_samples(self, batch: Batch, target: Tensor) -> Tensor:
        """(n, 1). Padding, which has NaN preds or `ignore_index`, is no part of a pooled sample."""
        task = tables_of(self.conformal).task
        is_real = task.finite_if_scorable(batch.members[0]).isfinite().all(dim=-1)
        if not task.pooled:
            return torch.ones_like(is_real).sum(dim=1, keepdim=True)
        is_ignored = task.missing(target) & ~target.isnan()
        return (is_real & ~is_ignored.to(is_real.device)).sum(dim=1, keepdim=True)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with torch.inference_mode(False):
            self.conformal._apply(fn)
            super()._apply(lambda tensor: keeping_dtype(fn, tensor), False)  # type: ignore[no-untyped-call]
        for predictor in self._predictors:
            predictor.to(self.scale.device)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *further: object) -> None:
        """This runs before the wrapped module loads, so it can raise an error while nothing has changed yet."""
        if state := under_prefix(state_dict, prefix):
            require_known_format(state.get("format_version"), "the online state")
            new_strata = state_dict.setdefault(f"{prefix}new_strata", self.new_strata[:0])  # format 2 has none
            with on_host():
                self.conformal.sets_config.read(under_prefix(state, "conformal."))
                unseen = self._unseen_cells()
                calibrated = Thresholds(*(values[..., : unseen.stop] for values in self._thresholds()))
                room = calibrated.with_copies_of(unseen, len(new_strata))._asdict()
                _require_shapes(state, room)
                for name, values in (room | {"new_strata": self.new_strata.new_empty(len(new_strata))}).items():
                    setattr(self, name, values)
        super()._load_from_state_dict(state_dict, prefix, *further)

    def __getstate__(self) -> dict[str, Any]:
        attributes: dict[str, Any] = nn.Module.__getstate__(self)
        del attributes["_checks"]
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes | {"_checks": StreamChecks()})  # type: ignore[no-untyped-call]
        if "_predictions" in attributes:  # format 2 held the predictor's method
            self._predictors = [method.__self__ for method in vars(self).pop("_predictions")]
            self.register_buffer("new_strata", self.scale.new_zeros(0, dtype=torch.int64))


def _read_given(sets: Array, batch: Batch) -> IntervalSet | Tensor:
    given = read_sets(sets)
    outputs, classes = batch.layout
    rows = len(batch.members[0])
    expected = (rows, *outputs, classes) if classes else (rows, *outputs)
    if tuple(given.shape) != expected or isinstance(given, Tensor) != bool(classes):
        raise ValueError(
            f"Expected sets for these {rows} samples, as the call gave them, but got shape {tuple(given.shape)}."
        )
    return given


def _require_shapes(state: Mapping[str, Any], current: Mapping[str, Tensor]) -> None:
    wanted = {name: tuple(values.shape) for name, values in current.items()}
    if (found := {name: tuple(getattr(state.get(name), "shape", [None])) for name in current}) != wanted:
        raise ValueError(f"Expected an online state with the shapes {wanted}, but got {found}. Nothing was loaded.")
