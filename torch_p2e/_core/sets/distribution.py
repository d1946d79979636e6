"""A batch of predictive distributions, with intervals that have a guarantee."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple, NoReturn, overload

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.utils import _pytree

from ..._warnings import InputWarning, warn
from ..arrays import Array, as_tensor
from ..device import ONE, can_inspect, can_leave_torch, move
from ..frames import frame_of
from ..inputs import Shape, fits_shape, places_at, require_generator
from ..options import exact_alpha
from .interval_set import IntervalSet, intervals_around
from .mixture import Mixture, Residuals

#: A level's denominator times a number of samples must fit in an int64. Finer levels are rounded down.
FINEST_LEVEL = 1 << 30
FEWEST_GRID_POINTS = 5
GRID_AS_TARGETS = (
    "These values look like a grid, but there are as many as the batch has samples, so they are read as one target "
    "per sample. For the whole grid at every sample, pass values.expand(-1, len(distribution)). If they are "
    "targets, pass values.squeeze(-1)."
)


class Promise(NamedTuple):
    """What `interval` gives by default."""

    alpha: float
    parts: int  # alpha is shared among this many outputs


class PredictiveDistribution(Distribution):
    """What a `ConformalDistribution` returns: for each sample, the equal mixture of its members' atoms.

    **`interval`, `lower_bound` and `upper_bound` have the guarantee.** All other results describe the mixture, and have
    no guarantee for several members: see docs/distributions.md. Its `batch_shape` is (B,), or (B, ...) with several
    outputs, and arguments broadcast against that as in `torch.distributions`. It can be indexed like a tensor of that
    shape. A sample whose prediction is not finite has NaN throughout. So does one in an unseen stratum, except that its
    sets are unbounded.

    >>> from torch_p2e import ConformalDistribution
    >>> cp = ConformalDistribution(0.4).calibrate(torch.zeros(4), torch.tensor([-1.0, 0, 2, 7]))
    >>> found = cp(torch.tensor([10.0]))
    >>> found.cdf(12.0), found.icdf(0.5), found.mean
    (tensor([0.7500]), tensor([10.]), tensor([12.]))
    >>> found.interval(0.4).upper
    tensor([17.0000])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, mixture: Mixture, shape: Shape, promise: Promise) -> None:
        super().__init__(torch.Size(shape), validate_args=False)
        self._mixture = mixture
        self._promise = promise

    @overload
    def interval(self, alpha: float | None = None) -> IntervalSet: ...

    @overload
    def interval(self, alpha: Sequence[float]) -> list[IntervalSet]: ...

    def interval(self, alpha: float | Sequence[float] | Tensor | None = None) -> IntervalSet | list[IntervalSet]:
        """Intervals that hold the target with probability at least 1 - alpha: each end misses at most alpha / 2.

        `alpha` is the module's by default. Several levels give a list. All intervals and bounds of one distribution
        nest, and none is empty or in pieces. Their `prediction` is the mean of the members' point predictions.
        """
        lower, upper = (self._bounds(alpha, sides=2, upper=side) for side in (False, True))
        prediction = self._mixture.centers.mean(dim=0).view(self.batch_shape)
        if _is_several(alpha):
            return [intervals_around(prediction, *ends) for ends in zip(lower, upper, strict=True)]
        return intervals_around(prediction, lower, upper)

    def lower_bound(self, alpha: float | Sequence[float] | None = None) -> Tensor:
        """The target is at least this with probability at least 1 - alpha. Several levels add a first axis."""
        return self._bounds(alpha, sides=1, upper=False)

    def upper_bound(self, alpha: float | Sequence[float] | None = None) -> Tensor:
        """The target is at most this with probability at least 1 - alpha. Several levels add a first axis."""
        return self._bounds(alpha, sides=1, upper=True)

    def _bounds(self, alpha: Any, *, sides: int, upper: bool) -> Tensor:
        levels = _listed(alpha) if _is_several(alpha) else [self._promise.alpha if alpha is None else alpha]
        tails = [_not_too_fine(exact_alpha(level) / (sides * self._promise.parts)) for level in levels]
        found = self._mixture.bounds(tails, upper=upper).reshape(len(levels), *self.batch_shape)
        return found if _is_several(alpha) else found[0]

    def cdf(self, value: Array, *, strictly: bool = False) -> Tensor:
        """The probability that the target is at most `value`, or with `strictly`, under it.

        Here and in `crps`, a target of shape (B, 1) is read as one per sample, and not broadcast. So pass a grid
        of G values as `grid[:, None].expand(-1, B)`, which gives (G, B) even if G equals B.
        """
        return self._for_each(self._as_targets(value), lambda y: self._mixture.cdf(y, strictly=strictly))

    def icdf(self, value: Array) -> Tensor:
        """The quantiles at these levels: the smallest atoms at which `cdf` reaches them. (Q, 1) levels give (Q, B)."""
        levels = as_tensor(value, "the levels")
        if can_inspect(levels) and not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"Expected levels from 0 to 1, but got some from {levels.min()} to {levels.max()}.")
        return self._for_each(levels, self._mixture.icdf)

    def crps(self, value: Array, *, exact: bool = True) -> Tensor:
        """The continuous ranked probability score of these targets, in their units. Lower is better.

        With several members or a `support`, its time grows with the calibration. With `exact=False` it does not,
        and the mean over samples is within 0.1% of the exact one.
        """
        return self._for_each(self._as_targets(value), lambda y: self._mixture.crps(y, exact=exact))

    def log_prob(self, value: Array) -> NoReturn:
        """It raises an error, since atoms have no density."""
        raise NotImplementedError("A predictive distribution consists of atoms, so it has no density. Use crps or cdf.")

    def to_frame(self) -> Any:
        """A pandas frame of the intervals at the module's alpha, with the columns `mean` and `median` too."""
        return self.interval().to_frame().join(frame_of({"mean": self.mean, "median": self.icdf(0.5)}))

    def sample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Draws of shape `sample_shape + batch_shape`. A sample's outputs are drawn independently."""
        require_generator(generator)
        size = (2, math.prod(sample_shape), self._mixture.centers.shape[1])
        draws = torch.randint(ONE, size, generator=generator, device=generator.device if generator else self.device)
        return self._mixture.sample(draws.to(self.device)).view((*sample_shape, *self.batch_shape))

    @property
    def mean(self) -> Tensor:
        """The mean of the mixture. It includes the mean calibration residual, so it corrects a model's bias."""
        return self._mixture.mean().view(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        """The variance of the mixture, which includes the members' disagreement."""
        return self._mixture.variance().view(self.batch_shape)

    @property
    def support(self) -> constraints.Constraint:
        """The module's `support`, or the real line."""
        return constraints.real if self._mixture.support is None else constraints.interval(*self._mixture.support)

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self._mixture.centers.device

    def _as_targets(self, value: Array) -> Tensor:
        y = as_tensor(value, "the targets")
        shape = self.batch_shape
        if not fits_shape(y.shape, shape):
            return y
        if y.ndim > len(shape) and _is_evenly_spaced(y.flatten()):
            warn(GRID_AS_TARGETS, InputWarning)
        return y.reshape(shape)

    def _for_each(self, values: Tensor, work: Callable[[Tensor], Tensor]) -> Tensor:
        known_shape = self.batch_shape
        values = move(values, self.device, self._mixture.centers.dtype)
        try:
            shape = known_shape if values.shape == known_shape else torch.broadcast_shapes(values.shape, known_shape)
        except RuntimeError:
            shape = torch.Size()
        if shape[len(shape) - len(known_shape) :] != known_shape:
            new_axes = ", ".join(["None"] * len(known_shape))
            raise ValueError(
                f"Expected values that broadcast against {tuple(known_shape)}, but got shape {tuple(values.shape)}. "
                f"For the same values in every sample, put them on a first axis: values[:, {new_axes}]."
            )
        count = math.prod(shape[: -len(known_shape)])
        if math.prod(values.shape[-len(known_shape) :]) == 1:  # all samples share them
            return work(values.reshape(count, 1)).reshape(shape)
        return work(values.expand(shape).reshape(count, math.prod(known_shape))).reshape(shape)

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "PredictiveDistribution":
        """The same distributions on another device."""
        if isinstance(device, torch.dtype):
            raise TypeError(f"Expected a device, but got {device}: casting would move the bounds.")
        tensors, context = _flatten(self)
        return _unflatten([tensor.to(device, non_blocking=non_blocking) for tensor in tensors], context)

    def cpu(self) -> "PredictiveDistribution":
        """The same distributions on the CPU."""
        return self.to("cpu")

    def __len__(self) -> int:
        return self.batch_shape[0]

    def __getitem__(self, index: Any) -> "PredictiveDistribution":
        """Index the distributions like a tensor of the batch's shape. An integer gives a batch of one sample."""
        chosen = places_at(index, self.batch_shape, self.device)
        return PredictiveDistribution(self._mixture.rows(chosen.flatten()), tuple(chosen.shape), self._promise)

    @staticmethod
    def cat(batches: Iterable["PredictiveDistribution"]) -> "PredictiveDistribution":
        """Join batches of one calibration along their first axis, such as those of `trainer.predict`."""
        parts = list(batches)
        if not parts or not all(isinstance(part, PredictiveDistribution) for part in parts):
            raise TypeError(f"Expected one or more distributions, but got {[type(part).__name__ for part in parts]}.")
        first = parts[0]
        mixtures = [part._mixture for part in parts]
        if not all(map(first._is_calibrated_like, parts)):
            raise ValueError("Expected distributions of one calibration and with the same outputs, but they differ.")
        joined = first._mixture._replace(
            centers=torch.cat([mixture.centers for mixture in mixtures], dim=1),
            scales=torch.cat([mixture.scales for mixture in mixtures], dim=1),
            votes=torch.cat([mixture.votes for mixture in mixtures]),
        )
        if joined.residuals.starts.shape[1] > 1:
            joined = joined._replace(cell=torch.cat([mixture.cell for mixture in mixtures]))
        return PredictiveDistribution(joined, (sum(map(len, parts)), *first.batch_shape[1:]), first._promise)

    def _is_calibrated_like(self, other: "PredictiveDistribution") -> bool:
        mine, theirs = ((one.batch_shape[1:], one._promise, one._mixture.support) for one in (self, other))
        tables = zip(self._mixture.residuals, other._mixture.residuals, strict=True)
        return mine == theirs and all(a is b or torch.equal(a, b) for a, b in tables)

    def __repr__(self) -> str:
        return f"PredictiveDistribution(batch_shape={tuple(self.batch_shape)}, members={len(self._mixture.centers)})"


def as_sets(result: object) -> Any:
    """A distribution stands for its intervals at the module's alpha, wherever sets are measured."""
    return result.interval() if isinstance(result, PredictiveDistribution) else result


def _is_evenly_spaced(values: Tensor) -> bool:
    if not can_leave_torch(values) or len(values) < FEWEST_GRID_POINTS:
        return False
    steps = values.double().diff()
    return bool(((steps - steps[0]).abs() < steps[0].abs() / 100).all())


def _not_too_fine(tail: Fraction) -> Fraction:
    return tail if tail.denominator <= FINEST_LEVEL else Fraction(math.floor(tail * FINEST_LEVEL), FINEST_LEVEL)


def _is_several(alpha: object) -> bool:
    return isinstance(alpha, Sequence) or getattr(alpha, "ndim", 0) > 0


def _listed(levels: Any) -> list[float]:
    if isinstance(levels, str) or not len(levels):
        raise ValueError(f"Expected alpha to be a level or one or more levels, but got {levels!r}.")
    return list(levels.tolist() if hasattr(levels, "tolist") else levels)


def _flatten(found: PredictiveDistribution) -> tuple[list[Tensor], str]:
    """The votes carry the batch's shape, whose first size may be free in a traced graph."""
    centers, scales, votes, cell, residuals, longest, support = found._mixture
    tensors = [centers, scales, votes.view(found.batch_shape), cell, *residuals]
    return tensors, json.dumps([longest, support, found._promise])


def _flatten_with_keys(batch: PredictiveDistribution) -> tuple[list[tuple[_pytree.KeyEntry, Tensor]], str]:
    tensors, context = _flatten(batch)
    return [(_pytree.SequenceKey(place), tensor) for place, tensor in enumerate(tensors)], context


def _unflatten(tensors: Iterable[Any], context: str) -> PredictiveDistribution:
    centers, scales, votes, cell, *residuals = tensors
    longest, support, promise = json.loads(context)
    mixture = Mixture(
        centers, scales, votes.flatten(), cell, Residuals(*residuals), longest, support and tuple(support)
    )
    return PredictiveDistribution(mixture, tuple(votes.shape), Promise(*promise))


# This lets an exported program return distributions.
_pytree.register_pytree_node(
    PredictiveDistribution,
    _flatten,
    _unflatten,
    serialized_type_name="torch_p2e.PredictiveDistribution",
    flatten_with_keys_fn=_flatten_with_keys,
)
