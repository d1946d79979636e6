"""The arithmetic of predictive distributions. A member's atoms are its center plus its scale times each residual.

Values that are asked about have the shape (G, R) or (G, 1): G for each of R distributions. What needs all atoms of a
row, in order, goes through the rows in slices.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from ..device import ONE, fixed_point_product, is_exported, is_traced, row_chunks
from ..rules.ranks import count_below
from .selecting import select_by_weight

#: A member's whole weight, in fixed point. Integer sums are exact, and the same on every device.
WEIGHT = 1 << 40
#: A float32 level such as 0.1 is a little off, so levels are lowered by this fraction before they pick an atom.
LEVEL_SLACK = 2.0**-22
#: An atom is known to this many float steps of its terms.
ROUNDING_STEPS = 4
#: As a fraction of the residuals' spread, the most by which the CDF allows for a model's rounding.
LARGEST_SLACK = 1e-3
#: An approximate CRPS takes a member's atoms together in this many blocks.
BLOCKS = 128
#: A step of the search for quantiles takes as long as sorting this many atoms, however few values it has.
SEARCH_STEP_OVERHEAD = 3000


class Residuals(NamedTuple):
    """Every member's signed scores. Those of one cell are a run, in rising order."""

    values: Tensor  # (total,)
    running_means: Tensor  # (total,): the sum of its run up to each, over the run's length
    starts: Tensor  # (K, cells)
    sizes: Tensor  # (K, cells)
    half_gaps: Tensor  # (K, cells): half of the mean distance between two of a run's values
    tie_margins: Tensor  # (cells,): what bounds are widened by, so that ties survive a model's rounding


class Mixture(NamedTuple):
    """R distributions, each the equal mixture of those of its members that have atoms."""

    centers: Tensor  # (K, R); NaN in all of them if a member's output is not finite
    scales: Tensor  # (K, R)
    votes: Tensor  # (R,): the place, from 0, of the member's bound that counts
    cell: Tensor  # (R,), or (1,) if there is only one
    residuals: Residuals
    longest: int  # of the runs
    support: tuple[float, float] | None

    def rows(self, index: slice | Tensor) -> "Mixture":
        cell = self.cell if self.residuals.starts.shape[1] == 1 else self.cell[index]
        return self._replace(
            centers=self.centers[:, index], scales=self.scales[:, index], votes=self.votes[index], cell=cell
        )

    def _runs(self) -> tuple[Tensor, Tensor]:
        """Starts and sizes, (K, R or 1)."""
        if self.residuals.starts.shape[1] == 1:
            return self.residuals.starts, self.residuals.sizes
        return self.residuals.starts[:, self.cell], self.residuals.sizes[:, self.cell]

    def _at(self, table: Tensor, places: Tensor) -> Tensor:
        return table[places.clamp(0, table.shape[0] - 1)].to(self.centers.dtype)

    def _in_support(self, values: Tensor) -> Tensor:
        return values if self.support is None else values.clamp(*self.support)

    def _is_one_shifted_run(self) -> bool:
        """Then the residuals' own sums and order serve every row."""
        return self.centers.shape[0] == 1 and self.support is None

    def _where_defined(self, values: Tensor) -> Tensor:
        """NaN where a prediction is not finite, or no member has an atom."""
        return values.masked_fill(self.centers[0].isnan() | (self._runs()[1].sum(dim=0) == 0), torch.nan)

    def _mean_over_members(self, values: Tensor) -> Tensor:
        """(K, G, R) -> (G, R)."""
        has_atoms = (self._runs()[1] > 0)[:, None]
        return self._where_defined(values.masked_fill(~has_atoms, 0).sum(dim=0) / has_atoms.sum(dim=0))

    # Bounds with a guarantee.

    def bounds(self, tails: list[Fraction], *, upper: bool) -> Tensor:
        """(tails, R): the target is beyond each with probability at most its tail."""
        starts, sizes = self._runs()
        outwards = 1 if upper else -1
        beyond = torch.stack([(sizes + 1) * tail.numerator // tail.denominator for tail in tails])
        residuals = self._at(self.residuals.values, starts + (sizes - beyond if upper else beyond - 1))
        residuals = residuals + outwards * (self.residuals.tie_margins[self.cell] + _rounding_of(residuals))
        residuals = residuals.masked_fill(beyond == 0, outwards * torch.inf)
        ends = torch.addcmul(self.centers + outwards * _rounding_of(self.centers), self.scales, residuals)
        if ends.shape[1] > 1:
            ends = ends.sort(dim=1).values.gather(1, self.votes.expand(len(tails), 1, -1))
        return self._in_support(ends[:, 0])

    # The mixture.

    def _count_below(self, scores: Tensor) -> Tensor:
        """For scores (K, G, R): how many of the member's residuals are under each."""
        starts, sizes = self._runs()
        values = self.residuals.values
        if self.residuals.starts.numel() == 1 and not is_exported():
            return torch.searchsorted(values[: self.longest].to(scores.dtype), scores.contiguous())
        return count_below(values, scores, starts[:, None], sizes[:, None], 1, self.longest)

    def cdf(self, y: Tensor, *, strictly: bool) -> Tensor:
        """An atom that is within rounding of y counts as equal to it."""
        centers = self.centers[:, None]
        scales = self.scales[:, None]
        sizes = self._runs()[1][:, None]
        slack = self._slack_around(y, centers, scales)
        scores = (y - centers).add_(slack, alpha=-1 if strictly else 1).div_(scales)
        each = self._count_below(scores).to(y.dtype).div_(sizes).masked_fill_(scores.isnan(), torch.nan)
        fractions = each[0] if each.shape[0] == 1 else self._mean_over_members(each)
        if self.support is None:
            return fractions
        low, high = self.support
        is_under, is_over = (y <= low, y > high) if strictly else (y < low, y >= high)
        return (fractions * ~is_under).maximum(is_over.to(fractions.dtype))

    def _slack_around(self, y: Tensor, centers: Tensor, scales: Tensor) -> Tensor:
        """Room for the model's rounding, unless targets are so large beside their errors that it would show."""
        limits = torch.finfo(y.dtype)
        spreads = self.residuals.half_gaps[:, self.cell][:, None] * scales
        of_model = _rounding_of(centers.abs() + y.abs()).minimum(LARGEST_SLACK * spreads.to(y.dtype))
        half_a_step = (y.abs().nextafter(y.new_full((), torch.inf)) - y.abs()).nan_to_num(0) / 2
        return of_model.maximum(half_a_step + _rounding_of(y - centers)).clamp_(limits.tiny**0.5, limits.max)

    def icdf(self, levels: Tensor) -> Tensor:
        """The smallest atom at which the CDF reaches each level."""
        if self.centers.shape[0] > 1:
            found = self._searched(levels) if self._search_pays(levels) else self._in_slices(_quantiles, levels)
        else:
            starts, sizes = self._runs()
            places = (levels.nan_to_num() * (1 - LEVEL_SLACK) * sizes).ceil().long().clamp(min=1).minimum(sizes) - 1
            residuals = self._at(self.residuals.values, starts + places)
            # NaN is put into the small factors, since the product may be large.
            residuals = residuals + _nan_outside_unit(levels)
            centers = self._where_defined(self.centers)
            return self._in_support(torch.addcmul(centers, self.scales, residuals))
        return self._where_defined(found) + _nan_outside_unit(levels)

    def _search_pays(self, levels: Tensor) -> bool:
        """In units of the time that sorting takes per atom. A traced search would be a very long graph."""
        if is_traced():
            return False
        members, rows = self.centers.shape
        each_step = SEARCH_STEP_OVERHEAD + members * len(levels) * rows
        return self.longest.bit_length() * each_step < self.longest * rows

    def _searched(self, levels: Tensor) -> Tensor:
        members, rows = self.centers.shape
        levels = levels.expand(-1, rows)
        slices = row_chunks(rows, 8 * members * len(levels), levels.device) or [slice(None)]
        return torch.cat([self.rows(part)._search(levels[:, part]) for part in slices], dim=1)

    def _search(self, levels: Tensor) -> Tensor:
        starts, sizes = (part[:, None] for part in self._runs())
        weights = _weight_per_atom(sizes)

        def atoms_at(places: Tensor) -> Tensor:
            residuals = self._at(self.residuals.values, starts + places)
            return self._in_support(torch.addcmul(self.centers[:, None], self.scales[:, None], residuals))

        wanted = _weight_to_reach(levels, (weights * sizes).sum(dim=0))
        return select_by_weight(atoms_at, sizes, weights, wanted, self.longest)

    def crps(self, y: Tensor, *, exact: bool) -> Tensor:
        """E|X - y| - E|X - X'| / 2."""
        if not self._is_one_shifted_run():
            return self._where_defined(self._in_slices(_crps, y, in_blocks=not exact and self.longest > BLOCKS))
        starts, sizes = self._runs()
        scores = (y - self.centers) / self.scales
        counts = self._count_below(scores[None])[0]
        below = self._at(self.residuals.running_means, starts + counts - 1) * (counts > 0)
        distance = scores * (2 * counts - sizes) / sizes + self._mean_residuals() - 2 * below
        return self._where_defined(self.scales * (distance - self.residuals.half_gaps[:, self.cell]).clamp(min=0))

    def _mean_residuals(self) -> Tensor:
        starts, sizes = self._runs()
        return self._at(self.residuals.running_means, starts + sizes - 1)

    def mean(self) -> Tensor:
        if self.support is None:
            return self._mean_over_members((self.centers + self.scales * self._mean_residuals())[:, None])[0]
        return self._where_defined(self._in_slices(_mean, self.centers[:1]))[0]

    def variance(self) -> Tensor:
        return self._where_defined(self._in_slices(_second_moment, self.mean()[None]))[0]

    def sample(self, draws: Tensor) -> Tensor:
        """From uniform integers (2, G, R) below ONE: one picks the member, and the other its atom."""
        starts, sizes = (part.expand_as(self.centers) for part in self._runs())
        seen = (sizes > 0).cumsum(dim=0)
        member = (seen[:, None] <= fixed_point_product(draws[0], seen[-1])).sum(dim=0).clamp(max=len(sizes) - 1)
        start, size, center, scale = (values.gather(0, member) for values in (starts, sizes, self.centers, self.scales))
        residual = self._at(self.residuals.values, start + fixed_point_product(draws[1], size))
        return self._where_defined(self._in_support(torch.addcmul(center, scale, residual)))

    def _in_slices(
        self, work: Callable[[Tensor, Tensor, Tensor], Tensor], values: Tensor, *, in_blocks: bool = False
    ) -> Tensor:
        """`work` takes a slice's atoms and their integer weights, (r, N), and its values (r, G)."""
        members, rows = self.centers.shape
        values = values.expand(-1, rows).T
        atoms = members * (BLOCKS if in_blocks else self.longest)
        slices = row_chunks(rows, atoms + values.shape[1], values.device) or [slice(None)]
        return torch.cat([work(*self.rows(part)._atoms(in_blocks), values[part].contiguous()) for part in slices]).T

    def _atoms(self, in_blocks: bool) -> tuple[Tensor, Tensor]:
        """A short run is filled up with its last atom, at a weight of 0."""
        starts, sizes = (part.T[..., None] for part in self._runs())
        if in_blocks:
            residuals, counts = self._blocks(starts, sizes)
        else:
            places = torch.arange(self.longest, device=starts.device)
            residuals = self._at(self.residuals.values, starts + places.minimum(sizes - 1))
            counts = places < sizes
        atoms = self._in_support(torch.addcmul(self.centers.T[..., None], self.scales.T[..., None], residuals))
        weights = counts * _weight_per_atom(sizes)
        return atoms.flatten(1), weights.flatten(1).expand(atoms.shape[0], -1)

    def _blocks(self, starts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the number of the residuals in each block. Blocks are smallest in the tails, which are wide."""
        angles = torch.linspace(0, torch.pi / 2, BLOCKS + 1, dtype=torch.float32, device=starts.device)
        edges = (angles.sin().square() * sizes).round().long().minimum(sizes)
        counts = edges.diff()
        running = self._at(self.residuals.running_means, starts + edges - 1) * (edges > 0)
        means = running.diff() * sizes / counts.clamp(min=1)
        first = self._at(self.residuals.values, starts + edges[..., :-1].minimum(sizes - 1))
        last = self._at(self.residuals.values, starts + (edges[..., 1:] - 1).clamp(min=0))
        return means.clamp(first, last), counts  # the difference of two sums is not precise


def _weight_per_atom(sizes: Tensor) -> Tensor:
    return torch.full_like(sizes, WEIGHT) // sizes.clamp(min=1)


def _weight_to_reach(levels: Tensor, total: Tensor) -> Tensor:
    return (levels.nan_to_num().clamp(0, 1) * (1 - LEVEL_SLACK) * total).long().clamp(min=1)


def vote_of(u: Tensor, members: int) -> Tensor:
    """ceil(U K) - 1, for U in fixed point."""
    return fixed_point_product((u - 1).clamp(0, ONE - 1), torch.full_like(u, members))


def _rounding_of(values: Tensor) -> Tensor:
    return values.abs() * (ROUNDING_STEPS * torch.finfo(values.dtype).eps)


def _nan_outside_unit(levels: Tensor) -> Tensor:
    return torch.zeros_like(levels).masked_fill(~((levels >= 0) & (levels <= 1)), torch.nan)


def _fractions(weights: Tensor, like: Tensor) -> Tensor:
    return weights.to(like.dtype) / weights.sum(dim=1, keepdim=True).to(like.dtype)


def _mean(atoms: Tensor, weights: Tensor, _: Tensor) -> Tensor:
    return (atoms * _fractions(weights, atoms)).sum(dim=1, keepdim=True)


def _second_moment(atoms: Tensor, weights: Tensor, about: Tensor) -> Tensor:
    return _mean((atoms - about).square(), weights, about)


def _in_order(atoms: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted atoms, and the weight up to each."""
    atoms, order = atoms.sort(dim=1)
    return atoms, weights.gather(1, order).cumsum(dim=1)


def _quantiles(atoms: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    atoms, reached = _in_order(atoms, weights)
    wanted = _weight_to_reach(levels, reached[:, -1:])
    return atoms.gather(1, torch.searchsorted(reached, wanted).clamp(max=atoms.shape[1] - 1))


def _crps(atoms: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    """The integral of F^2 up to y and of (1 - F)^2 from there on. All its terms are positive, so none cancel."""
    atoms, reached = _in_order(atoms, weights)
    cdf = reached[:, :-1].to(atoms.dtype) / reached[:, -1:].to(atoms.dtype)
    starts = atoms[:, :-1]
    ends = atoms[:, 1:]
    scores = []
    for column in y.split(1, dim=1):
        split = column.maximum(starts).minimum(ends)
        between = (cdf.square() * (split - starts) + (1 - cdf).square() * (ends - split)).sum(dim=1, keepdim=True)
        scores.append(between + (atoms[:, :1] - column).clamp(min=0) + (column - atoms[:, -1:]).clamp(min=0))
    return torch.cat(scores, dim=1)
