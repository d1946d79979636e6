"""Choosing weights on samples that the final calibration never sees."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..rules.merges import Intersection, Limit, Penalty, PenaltyTable, fixed_point, vote
from ..rules.ranks import samples_for_level
from ..rules.steps import pack, past_ranks
from ..tasks.task import Task
from .blends import blended_samples, fit_blends
from .runs import Groups, sorted_runs
from .samples import CalibrationSamples

#: Mean size is measured on no more sets than this, nor than fit in the budget of elements.
MOST_SETS = 2000
MOST_ELEMENTS = 1 << 22
SEARCH_SCALE = 1 << 20
RANDOM_CANDIDATES = 32
#: Other weights must beat the fitted blend by this fraction over the root of the number of tuning samples.
NOISE = 1.5
#: COLA divides alpha into this many equal parts, and among at most this many members.
COLA_PARTS = Intersection.PARTS
COLA_MEMBERS = 8


class Pool(NamedTuple):
    """All members' calibration samples. Tuning needs them to be the same samples."""

    task: Task
    members: list[CalibrationSamples]
    joint: bool
    generator: torch.Generator
    given_for_tuning: int = 0  # the first samples, which then tune alone, and never calibrate

    def split(self, fraction: float) -> tuple[Tensor, Tensor]:
        """Masks of the two halves of a random `fraction` of the samples: one split for every member."""
        n = len(self.members[0].target)
        given = self.given_for_tuning
        place = torch.randperm(given or n, generator=self.generator, device=self.generator.device).cpu()
        place = torch.nn.functional.pad(place, (0, n - len(place)), value=n)
        tuning = given or int(fraction * n)
        return place < tuning // 2, (place >= tuning // 2) & (place < tuning)

    def with_all_samples(self, weights: list[float]) -> "Choice":
        if self.given_for_tuning:
            rest = torch.arange(len(self.members[0].target), device="cpu") >= self.given_for_tuning
            return _choice(self.members, dict(enumerate(weights)), [], rest)
        return Choice(weights, [], [member.take(member.usable) for member in self.members])


class Choice(NamedTuple):
    """Weights, blends, and for the members and then the blends, the samples that are left to calibrate on."""

    weights: list[float]
    blends: list[list[float]]
    samples: list[CalibrationSamples]


def _within(member: CalibrationSamples, part: Tensor) -> Tensor:
    return part if member.usable is None else part & member.usable


def _eligible(members: list[CalibrationSamples], parts: list[Tensor], alpha: Fraction) -> list[int]:
    """Members with enough samples in both parts. Only the first part's targets count, since the second calibrates."""

    def rows_in(member: CalibrationSamples) -> int:
        first, second = (_within(member, part) for part in parts)
        known = first.sum() if member.missing is None else (~member.missing[first]).sum(dim=0).max()
        return int(min(known, second.sum()))

    return [k for k, member in enumerate(members) if rows_in(member) >= samples_for_level(alpha)]


def _choice(
    members: list[CalibrationSamples], weights: dict[int, float], blends: list[list[float]], inference: Tensor
) -> Choice:
    samples = [member.take(_within(member, inference)) for member in members]
    return Choice([weights.get(k, 0.0) for k in range(len(members))], blends, samples)


def _penalties_on_sets(
    pool: Pool,
    members: dict[int, CalibrationSamples],
    scoring: Tensor,
    measuring: Tensor,
    penalty: Callable[[int], Penalty],
) -> tuple[Tensor, Tensor]:
    """Each member's penalty (points, K) on parts of the measuring samples' candidates, and the parts' sizes."""
    samples = [member.take(_within(member, scoring)) for member in members.values()]
    runs = sorted_runs(pool.task, samples, Groups(1, [None] * len(samples)), pool.joint, pool.generator, rounding=0)
    distinct, table_of = runs.distinct_sizes()
    hidden = runs.resolution - 1
    penalty_tables = []
    for member_sizes in distinct.tolist():
        table = PenaltyTable([penalty(n + hidden) for n in member_sizes], [Limit(0)])
        penalty_tables.append(past_ranks(table, hidden))
    steps, _ = pack(runs.keys, runs.starts(), penalty_tables, table_of)
    count, depth, cells = steps.gains.shape
    whole = [pool.task.whole_outputs(k, member.outputs, measuring) for k, member in members.items()]
    outputs = torch.stack([part for part, _ in whole])
    measuring = whole[0][1]
    per_set = count * max(2 * count * depth, outputs.shape[2:].numel())
    affordable = max(16, min(MOST_SETS, MOST_ELEMENTS // per_set))
    chosen = torch.randperm(outputs.shape[1], generator=pool.generator, device=pool.generator.device).cpu()
    if (missing := pool.members[0].missing) is not None:
        chosen = chosen[~missing[measuring].flatten()[chosen]]
    chosen = chosen[:affordable]
    steps = steps._replace(cell=chosen % cells if cells > 1 else None)
    probes, sizes = pool.task.probe(outputs[:, chosen], steps, pool.generator)
    largest = np.array([[by_rank[0] for by_rank in table.penalties] for table in penalty_tables])
    tops = torch.from_numpy(largest[table_of[0]])
    penalties = tops[chosen % len(tops)].T[..., None] - steps.by_candidate().collected(probes).sum(dim=1)
    return penalties.flatten(1).T, sizes.flatten().float()


def _candidate_weights(count: int, generator: torch.Generator) -> Tensor:
    """The uniform point, which wins ties; the vertices; points on the way between; and random ones."""
    vertices = np.eye(count)
    uniform = np.full((1, count), 1 / count)
    shaded = [(1 - fraction) * vertices + fraction * uniform for fraction in (0.01, 0.1, 0.5)]
    seed = int(torch.randint(1 << 31, (), generator=generator, device=generator.device))
    sampled = np.random.default_rng(seed).dirichlet(np.ones(count), RANDOM_CANDIDATES)
    return torch.from_numpy(np.concatenate([uniform, vertices, *shaded, sampled]))


def tune_weights(
    pool: Pool,
    e_values: Callable[[int], NDArray[np.float64]],
    alpha: Fraction,
    *,
    fraction: float,
    blend: bool,
    randomized: bool,
) -> Choice | None:
    """The weights that give the smallest sets on the tuning samples, or None if the samples are too few to split."""
    scoring, measuring = pool.split(fraction)
    tuning = scoring | measuring
    members = pool.members
    blends = []
    if blend:
        blends = fit_blends(pool.task, members, tuning, shrinks=bool(pool.given_for_tuning))
        members = members + blended_samples(pool.task, members, blends)
    eligible = _eligible(members, [scoring, ~tuning], alpha)
    if not eligible:
        return None
    if blend:
        # Measuring reads no targets, so all tuning samples can do both jobs; the choice is then less noisy.
        scoring = measuring = tuning
    penalty = cache(lambda n: fixed_point(e_values(n), alpha, SEARCH_SCALE, SEARCH_SCALE << 10))
    penalties, sizes = _penalties_on_sets(pool, {k: members[k] for k in eligible}, scoring, measuring, penalty)
    candidates = _candidate_weights(len(eligible), pool.generator)
    levels = penalties.float() / SEARCH_SCALE
    weights = candidates.float()
    totals = sizes.new_zeros(len(weights))
    for level, size in zip(levels.split(4096), sizes.split(4096), strict=True):
        room = (weights @ level.T).neg_().add_(1)
        # Over U, a candidate is kept with probability 1 - alpha E. The margin absorbs float error at E = 1 / alpha.
        totals += (room.clamp_(min=0) if randomized else room.gt_(1e-6)) @ size
    if blend and pool.given_for_tuning and eligible[-1] == len(members) - 1:
        # Sizes measured on few samples are noisy, and the shrunk blend is rarely far from the best.
        totals[len(eligible)] *= 1 - min(0.5, NOISE / math.sqrt(pool.given_for_tuning))
    best = candidates[int((totals <= totals.min() * (1 + 1e-6)).nonzero()[0])]
    return _choice(members, dict(zip(eligible, best.tolist(), strict=True)), blends, ~tuning)


def allocate_levels(pool: Pool, alpha: Fraction) -> Choice | None:
    """COLA-s: the fractions of alpha that make the members' intersection smallest on half of the samples."""
    first, second = pool.split(0.5)
    tuning = first | second
    eligible = _eligible(pool.members, [tuning, ~tuning], alpha)
    if not eligible:
        return None

    def rejections(n: int) -> Penalty:
        levels = (alpha * Fraction(parts, COLA_PARTS) for parts in range(1, COLA_PARTS + 1))
        return reduce(np.add, (vote(n, level) for level in levels))

    penalties, sizes = _penalties_on_sets(pool, {k: pool.members[k] for k in eligible}, tuning, tuning, rejections)
    finalists = (sizes @ (penalties == 0).float()).argsort(stable=True)[:COLA_MEMBERS].sort().values
    best = _best_allocation(COLA_PARTS - penalties[:, finalists], sizes)
    fractions = {eligible[k]: parts / COLA_PARTS for k, parts in zip(finalists.tolist(), best, strict=True)}
    return _choice(pool.members, fractions, [], ~tuning)


def _best_allocation(allowed: Tensor, sizes: Tensor) -> tuple[int, ...]:
    """Try every way to divide the parts. A point survives member k if k gets at most `allowed[point, k]`."""

    def remaining_by_members(columns: Tensor) -> dict[tuple[int, ...], Tensor]:
        masks: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(sizes, dtype=torch.bool)}
        for column in columns.T:
            passes = [column >= parts for parts in range(COLA_PARTS + 1)]
            masks = {(*a, n): mask & passes[n] for a, mask in masks.items() for n in range(COLA_PARTS + 1 - sum(a))}
        return masks

    # Enumerating each half of the members apart turns the search into a few matrix products.
    halves = [remaining_by_members(columns) for columns in allowed.tensor_split(2, dim=1)]
    found = []
    for parts in range(COLA_PARTS + 1):
        left = [a for a in halves[0] if sum(a) == parts]
        right = [a for a in halves[1] if sum(a) == COLA_PARTS - parts]
        if right:
            first = torch.stack([halves[0][a] for a in left])
            second = torch.stack([halves[1][a] for a in right])
            totals = (first * sizes) @ second.T.float()
            row, column = divmod(int(totals.argmin()), len(right))
            found.append((float(totals[row, column]), left[row] + right[column]))
    return min(found)[1]
