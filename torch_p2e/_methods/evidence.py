"""What a method promises, and what samples say about that promise, in the form that the audit tests."""

from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.calibration.config import SetConfig
from .._core.calibration.tables import Ranks, Tables
from .._core.tensors import host_doubles


class AuditedPromise(NamedTuple):
    """The mean of the `metric` should be at least 1 - `alpha`."""

    metric: str
    alpha: Fraction
    sizes: Tensor  # (members, runs): how many samples have calibrated each
    weights: Tensor  # (members, 1)
    runs_per_sample: int = 1
    classes: int = 0  # if the promise is for the mean over so many classes

    @staticmethod
    def of_equal_members(metric: str, alpha: Fraction, sizes: list[int]) -> "AuditedPromise":
        column = torch.tensor(sizes, dtype=torch.float64, device="cpu")[:, None]
        return AuditedPromise(metric, alpha, column, torch.ones_like(column) / len(sizes))


class Evidence(NamedTuple):
    """Sums over samples, on the device. Those of batches, and of ranks, add up."""

    totals: Tensor  # samples, their weight, and weighted: hits, members' misses, expected misses, p-values' shortfall
    runs: Tensor  # the weight in each stratum, class or output. For a mean over classes, their misses follow

    def averaged_over_classes(self, classes: int, alpha: Fraction) -> "Evidence":
        """On the host. A class that has no sample here counts as covered.

        All misses could be in the class with the fewest samples, so the mean varies as if each class had so few.
        """
        samples, misses = self.runs.chunk(2)
        rates = (misses / samples)[samples > 0]
        trials = classes * samples[samples > 0].min()
        means: list[Tensor | float] = [1, 1 - rates.mean(), rates.sum() / classes, float(alpha), 0]
        return Evidence(torch.stack([self.totals[0], *(trials * mean for mean in means)]), trials[None])

    @staticmethod
    def of_samples(terms: Tensor) -> "Evidence":
        """From (3, n): each sample's miss from 0 to 1, its expected miss, and how far its p-value is under its mean.

        All three are NaN for a sample to which the promise does not apply.
        """
        count = (~terms[0].isnan()).sum().float()[None]
        misses, expected, shortfall = terms.float().nansum(dim=1).split(1)
        return Evidence(torch.cat([count, count, count - misses, misses, expected, shortfall]), count)


def promise_of_sets(config: SetConfig, tables: Tables) -> AuditedPromise:
    if config.task.is_macro:
        counts = torch.tensor(tables.counts, dtype=torch.float64, device="cpu")[tables.active_members]
        fewest = counts.masked_fill(counts == 0, torch.inf).amin(dim=1, keepdim=True)
        sizes = fewest * counts.count_nonzero(dim=1)[:, None]
        classes = int(counts.any(dim=0).sum())
        return AuditedPromise("macro coverage", config.alpha, sizes, host_doubles(tables.active_weights), 1, classes)
    sizes = (tables.sizes[tables.active].cpu() // tables.resolution).double()
    return AuditedPromise(
        "coverage", config.alpha, sizes, host_doubles(tables.active_weights), _runs_per_sample(tables)
    )


def evidence_of_sets(config: SetConfig, tables: Tables, ranks: Ranks, covered: Tensor) -> Evidence:
    """From the targets' ranks, and whether each is `covered`, (n, D). Missing targets and NaN outputs are left out."""
    rows = len(covered)
    active = tables.active
    run = ranks.run.expand(ranks.rank.shape[1:]).reshape(rows, -1)
    rank = ranks.rank[active].reshape(len(active), rows, -1)
    size = tables.sizes[active][:, run] + 1
    known = ~ranks.unknown[active].reshape(len(active), rows, -1).any(dim=0)
    if config.joint:
        covered = (covered | ~known).all(dim=1, keepdim=True)
    if config.joint == "max":  # the calibration holds each sample's largest score
        rank = torch.where(known, rank, size).amin(dim=2, keepdim=True)
        known = known.any(dim=1, keepdim=True)
        size = size[..., :1]
        run = run[:, :1]
    # A sample's weight of 1 is split evenly among the runs that it may touch, and in each among its known targets.
    touched = _runs_per_sample(tables)
    together = torch.zeros(rows, touched, device=run.device).scatter_add(1, run % touched, known.float())
    weight = known / (touched * together.gather(1, run % touched).clamp(min=1))
    level = config.alpha.limit_denominator(10**6)
    rejected = size * level.numerator // level.denominator
    terms = torch.stack([(rank <= rejected).float(), rejected / size, ((size + 1) / 2 - rank) / size]).float()
    counts = torch.stack([known.any(dim=1).sum().float(), weight.sum(), (covered * weight).sum()])
    totals = torch.cat([counts, (terms * tables.active_weights.float()[..., None] * weight).sum(dim=(1, 2, 3))])
    by_run = [weight, weight * ~covered] if config.task.is_macro else [weight]
    zeros = weight.new_zeros(tables.sizes.shape[1])
    sums = [zeros.index_add(0, run.flatten(), values.flatten()) for values in by_run]
    return Evidence(totals, torch.cat(sums))


def _runs_per_sample(tables: Tables) -> int:
    if tables.by_class and tables.task.pooled:
        return tables.layout.classes
    if tables.sized_by_output:
        return tables.columns
    return 1
