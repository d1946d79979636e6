"""What `trainer.test` measures of each kind of result."""

from typing import Any, Protocol

import lightning.pytorch as L
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_p2e import ConformalDistribution, ConformalPredictor
from torch_p2e._checks.audit import Evidence, decision_evidence, evidence, summed
from torch_p2e._data.batches import Scored
from torch_p2e._methods.sets import method_of, tables_of
from torch_p2e._random_state import Stream, derived_seed
from torch_p2e.metrics import CRPS, Coverage, EmptyRate, IntervalLength, QuantileCalibration, SetSize
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from ..ranks import on_all_ranks


class Measures(Protocol):
    def update(self, scored: Scored, u: Tensor, real: int) -> None:
        """`u` has a draw for each row. Rows from `real` on are padding."""

    def results(self) -> tuple[dict[str, Tensor], list[Evidence]]:
        """The figures over all ranks, and this rank's evidence for the audit."""


def measures_for(trainer: L.Trainer, conformal: nn.Module, seed: int, index: int, has_target: bool) -> Measures | None:
    """For test loader `index`. Of the results of a user's own method there is nothing to measure."""
    if isinstance(conformal, ConformalPredictor):
        return _OfSets(trainer, conformal, seed, index)
    if isinstance(conformal, RiskControl):
        return _OfMasks(trainer, conformal)
    if isinstance(conformal, ConformalSelector | OutlierDetector):
        return _OfPicks(trainer, conformal, has_target)
    return None


class _OfSets:
    def __init__(self, trainer: L.Trainer, conformal: ConformalPredictor, seed: int, index: int) -> None:
        self._conformal, method, rank = conformal, method_of(conformal), trainer.global_rank
        self._evidence: list[Evidence] = []
        self._audit_noise = torch.Generator().manual_seed(derived_seed(seed, index, rank, Stream.TEST_AUDIT))
        self._score_noise = torch.Generator().manual_seed(derived_seed(seed, index, rank))
        options: dict[str, Any] = {"ignore_index": method.task.ignore_index}
        self._metrics: dict[str, Metric] = {"coverage": Coverage(per_row=method.task.averaging, **options)}
        if method.joint:
            self._metrics["joint_coverage"] = Coverage(joint=True, **options)
        if tables_of(conformal).layout.classes:
            self._metrics["set_size"] = SetSize(known_only=True, **options)
        else:
            self._metrics["length"] = IntervalLength(known_only=True, **options)
        self._metrics["empty_rate"] = EmptyRate(known_only=True, **options)
        if isinstance(conformal, ConformalDistribution):
            self._metrics |= {"crps": CRPS(), "calibration_error": QuantileCalibration()}
        for metric in self._metrics.values():
            metric.to(trainer.strategy.root_device)

    def update(self, scored: Scored, u: Tensor, real: int) -> None:
        own_u = None if method_of(self._conformal).repeatable else u
        sets = self._conformal(
            scored.outputs, own_u, self._score_noise, strata=scored.strata, row_weights=scored.weights
        )
        counted = sets if real == len(scored.target) else sets[:real]
        for metric in self._metrics.values():
            metric.update(counted, scored.target[:real])
        if real and scored.weights is None:  # weighted p-values are not uniform
            self._evidence.append(evidence(self._conformal, scored, sets, self._audit_noise, real))

    def results(self) -> tuple[dict[str, Tensor], list[Evidence]]:
        return {name: metric.compute() for name, metric in self._metrics.items()}, summed(self._evidence)


class _OfMasks:
    def __init__(self, trainer: L.Trainer, conformal: RiskControl) -> None:
        self._trainer, self._conformal = trainer, conformal
        self._batches: list[Tensor] = []  # each row's loss and size
        self._evidence: list[Evidence] = []

    def update(self, scored: Scored, u: Tensor, real: int) -> None:
        own_u = None if self._conformal.settings["repeatable"] else u
        masks = self._conformal(scored.outputs, own_u)[:real]
        if real:
            terms = self._conformal.audit_terms(scored.outputs, scored.target, own_u, None)
            self._evidence.append(decision_evidence(terms[:, :real]))
            losses, sizes = self._conformal.losses(masks, scored.target[:real]), masks[..., None].flatten(1).sum(dim=1)
            self._batches.append(torch.stack([losses.float(), sizes.float()], dim=1))

    def results(self) -> tuple[dict[str, Tensor], list[Evidence]]:
        shares = on_all_ranks(self._trainer, lambda: [own.cpu() for own in self._batches])
        rows = torch.cat([torch.zeros(0, 2, device="cpu"), *(own for share in shares for own in share)])
        risk, size = rows.nanmean(dim=0).to(self._trainer.strategy.root_device)
        return {"risk": risk, "mask_size": size}, summed(self._evidence)


class _OfPicks:
    """One selection is made of all ranks' samples. A single U would decide too much, so metrics are means over U."""

    def __init__(self, trainer: L.Trainer, conformal: ConformalSelector | OutlierDetector, has_target: bool) -> None:
        self._trainer = trainer
        self._conformal = conformal
        self._has_target = has_target
        self._batches: list[list[Tensor]] = []
        self._evidence: list[Evidence] = []

    def update(self, scored: Scored, u: Tensor, real: int) -> None:
        self._batches.append([values[:real].clone() for values in (*scored.outputs, scored.target)])
        if self._has_target:
            terms = self._conformal.audit_terms(scored.outputs, scored.target, None, None)
            self._evidence.append(decision_evidence(terms[:, :real]))

    def results(self) -> tuple[dict[str, Tensor], list[Evidence]]:
        shares = on_all_ranks(self._trainer, lambda: [[values.cpu() for values in own] for own in self._batches])
        if not (batches := [batch for share in shares for batch in share]):
            return {}, []
        *outputs, target = map(torch.cat, zip(*batches, strict=True))
        device = self._trainer.strategy.root_device
        probabilities = self._conformal.pick_probabilities([own.to(device) for own in outputs]).cpu().double()
        metrics = {"picks": probabilities.sum()}
        if self._has_target:
            is_known = self._conformal.is_known(target)
            metrics |= _means_over_u(probabilities[is_known], self._conformal.is_sought(target)[is_known])
        return {name: value.float().to(device) for name, value in metrics.items()}, summed(self._evidence)


def _means_over_u(probabilities: Tensor, is_sought: Tensor) -> dict[str, Tensor]:
    """The picks are the t likeliest candidates, with the probability by which the t-th is likelier than the next."""
    falling, order = probabilities.sort(descending=True)
    of_exactly = -falling.diff(append=falling.new_zeros(1))
    false_fractions = (~is_sought[order]).cumsum(dim=0) / torch.arange(1, len(order) + 1, device="cpu")
    return {
        "false_discovery_share": (of_exactly * false_fractions).sum(),
        "power": probabilities[is_sought].sum() / is_sought.sum(),
    }
