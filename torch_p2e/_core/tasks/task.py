"""What regression and classification each define: how outputs are read, scored and turned into sets.

A *member* tensor is as the user gave it. By *position* it is (n, D, ...), with a class or parameter axis last. Outputs
are *stacked* as (K, R, ...), where R = rows * outputs per row, and each of the R gets one set.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ...scores import Score
from ..extremes import finite_sizes, largest_usual, usual_size
from ..inputs import Shape, drop_unit_axes
from ..options import as_choice, as_flag
from ..rules.steps import Steps
from ..sets.interval_set import IntervalSet
from ..sets.quorum import Quorum
from ..targets import missing_targets

#: A randomized score's noise, (R,), or where to draw it from.
Noise: TypeAlias = Tensor | torch.Generator | None


class Layout(NamedTuple):
    """The shape of one sample's outputs, and the number of classes (0 in regression)."""

    shape: Shape
    classes: int

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)


class Batch(NamedTuple):
    """The members' outputs on some samples, as the calibration reads them."""

    members: list[Tensor]
    layout: Layout
    dtype: torch.dtype
    select: Callable[[Tensor], Tensor]  # all members' outputs -> those of the active members and blends
    weights: Tensor  # theirs, (K, 1)
    closed_form: bool  # there is one of them, with one threshold
    bounded: bool  # no set can be the whole space
    quorum: Quorum | None
    drawn: Tensor | None = None  # (R,): the one active member that decides each set. The fields above are for it alone


class Task(ABC):
    score: Score
    class_conditional = False
    #: Whether the guarantee is for the mean over classes. It is `class_conditional` then too: each has a threshold.
    is_macro = False
    ignore_index: int | None = None
    #: Whether a blend's coefficients must sum to 1.
    convex_blends = False
    #: Whether a score is far off when it is very low, too.
    signed = False
    #: The arithmetic of the scores. From 2 on, candidates are ranked by keys that stand for their scores.
    score_version = 1

    def __init__(self, nan_policy: str, pool_outputs: bool) -> None:
        self.nan_policy = as_choice(nan_policy, ("raise", "omit"), "nan_policy")
        self.pooled = as_flag(pool_outputs, "pool_outputs")

    def settings(self) -> dict[str, Any]:
        return {"nan_policy": self.nan_policy, "pool_outputs": self.pooled}

    @property
    def averaging(self) -> bool | str:
        """The `per_row` with which `Coverage` measures what is guaranteed."""
        return "class" if self.pooled and self.class_conditional else self.pooled

    def at_score_version(self, version: int) -> "Task":
        """This task with the arithmetic of a stored calibration."""
        return self

    # Shapes.

    @abstractmethod
    def layout(self, member: Tensor) -> Layout: ...

    @abstractmethod
    def shape_advice(self, member: Tensor, target: Tensor | None) -> str: ...

    @abstractmethod
    def by_position(self, member: Tensor) -> Tensor: ...

    def as_member(self, positions: Tensor, ndim: int) -> Tensor:
        """Outputs by position, in the convention of the user's members, which have `ndim` axes."""
        return positions

    def values_per_position(self, layout: Layout) -> int:
        return max(1, layout.classes)

    def output_shape(self, axes: Shape) -> Shape:
        return tuple(axes) if self.pooled or drop_unit_axes(axes) else ()

    def stored_layout(self, layout: Layout) -> Layout:
        """What must stay the same from one batch to the next."""
        return Layout((), layout.classes) if self.pooled else layout

    def common_layout(self, members: list[Tensor], *, same_samples: bool = True) -> Layout:
        first = members[0]
        layout = self.layout(first)
        shape = first.shape
        for other in members[1:]:
            if other.shape != shape and not self._fits(other, first, same_samples):
                raise ValueError(
                    f"Expected all members' preds to have one shape, but got {[tuple(m.shape) for m in members]}. "
                    "Members that calibrate on different samples need a list of targets, one each."
                )
        return layout

    def _fits(self, one: Tensor, other: Tensor, same_samples: bool) -> bool:
        layouts = [self.layout(one), self.layout(other)]
        if same_samples:
            return layouts[0] == layouts[1] and one.shape[0] == other.shape[0]
        return self.stored_layout(layouts[0]) == self.stored_layout(layouts[1])

    def read_target(self, target: Tensor, member: Tensor) -> Tensor:
        """The target as (n, D), after checking its shape against one member's output."""
        layout = self.layout(member)
        if target.shape[0] != member.shape[0]:
            raise ValueError(
                f"Expected preds and target with the same number of samples, but got {member.shape[0]} and "
                f"{target.shape[0]}."
            )
        if drop_unit_axes(target.shape[1:]) != drop_unit_axes(layout.shape):
            raise ValueError(
                f"Expected target of shape {(member.shape[0], *layout.shape)} for preds of shape "
                f"{tuple(member.shape)}, but got {tuple(target.shape)}. {self.shape_advice(member, target)}"
            )
        return target.reshape(target.shape[0], layout.outputs)

    @abstractmethod
    def stack(self, members: list[Tensor], layout: Layout, dtype: torch.dtype) -> Tensor:
        """The members' outputs as (K, R, ...), in the form that the score takes."""

    def active_outputs(self, batch: Batch) -> Tensor:
        """The stacked outputs that decide the sets."""
        outputs = batch.select(self.stack(batch.members, batch.layout, batch.dtype))
        return outputs if batch.drawn is None else of_drawn_members(outputs, batch.drawn)

    # Values.

    def missing(self, target: Tensor) -> Tensor:
        return missing_targets(target, self.ignore_index)

    def finite_if_scorable(self, member: Tensor) -> Tensor:
        """(n, D, any): values that are all finite where an output can be scored."""
        positions = self.by_position(member)
        return positions if positions.ndim > 2 else positions[..., None]

    @abstractmethod
    def require_possible_targets(self, target: Tensor, layout: Layout, skipped: Tensor | None) -> None:
        """Reject finite calibration targets (n, D) that no set can hold, except where `skipped`."""

    def require_possible_outputs(self, member: Tensor, skipped: Tensor | None) -> None:
        return

    @abstractmethod
    def read_candidates(self, y: Tensor, layout: Layout, dtype: torch.dtype, name: str) -> Tensor:
        """`y` as it can be scored, even where it is missing."""

    def inspect_axes(self, member: Tensor, target: Tensor) -> None:
        """Warn if the outputs seem to be laid out otherwise than they are read."""
        return

    @abstractmethod
    def inspect_outputs(self, positions: Tensor, target: Tensor) -> None:
        """Warn of outputs (N, 1, ...), with known targets (N,), that seem not to be what they are read as."""

    def samples_to_judge(self, positions: Tensor) -> int:
        """How many such outputs it takes before that is no longer by chance."""
        return 1

    @abstractmethod
    def inspect_score(self, positions: Tensor, target: Tensor, alpha: Fraction) -> None:
        """Reject, or warn of, a score that does not suit them."""

    def magnitudes(self, outputs: Tensor, target: Tensor) -> Tensor:
        """What the rounding of outputs (n, D, ...) is relative to. One near 0 is a difference of larger numbers."""
        by_output = outputs.movedim(1, -1).reshape(-1, outputs.shape[1])
        if target.is_floating_point():
            by_output = torch.cat([by_output, target])
        largest = largest_usual(by_output).view(-1, *[1] * (outputs.ndim - 2))
        return finite_sizes(outputs) + usual_size(outputs, largest)

    # Scores and sets.

    @abstractmethod
    def score_candidates(self, outputs: Tensor, y: Tensor, noise: Noise) -> Tensor:
        """Scores (K, R, G) of candidates (R, G), or the keys that stand for them."""

    def scores_of(self, keys: Tensor) -> Tensor:
        """The scores that the results of `score_candidates` stand for."""
        return keys

    def blended(self, outputs: Tensor, blends: Tensor) -> Tensor:
        """Outputs (K, R, ...) and coefficients (blends, K) give (blends, R, ...)."""
        return weighted_sums(outputs, blends)

    @abstractmethod
    def signature(self, outputs: Tensor) -> Tensor:
        """(K, R): a number that moves smoothly with each output, and does not saturate."""

    def whole_outputs(self, member: int, outputs: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Of a member's outputs (n, D, ...), the `wanted` ones that are whole, stacked; and which those are."""
        return outputs[wanted].flatten(0, 1), wanted

    @abstractmethod
    def probe(self, outputs: Tensor, steps: Steps, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Cut each sample's candidates into G parts on which no penalty changes: scores (K, R, G), sizes (R, G)."""

    @abstractmethod
    def least_squares_problem(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Regressors (points, K) and responses (points,) on which to fit a blend."""

    @abstractmethod
    def sample_scores(self, layout: Layout) -> Tensor:
        """The scores of fixed inputs, by which a score of the user's own is recognized."""

    @abstractmethod
    def sets(self, batch: Batch, steps: Steps, noise: Noise) -> IntervalSet | Tensor: ...

    def outer_thresholds(self, thresholds: Tensor) -> Tensor:
        return thresholds


def of_drawn_members(values: Tensor, drawn: Tensor) -> Tensor:
    """From values (K, R, ...) and each set's member (R,), the values (1, R, ...)."""
    places = drawn.view(1, -1, *[1] * (values.ndim - 2))
    return values.gather(0, places.expand(1, *values.shape[1:]))


def weighted_sums(outputs: Tensor, coefficients: Tensor) -> Tensor:
    # Terms are added one by one: `sum` and `matmul` round differently at different batch sizes, which would break
    # ties between calibration and test samples.
    coefficients = coefficients.view(*coefficients.shape, *[1] * (outputs.ndim - 1))
    total = coefficients[:, 0] * outputs[0]
    for k in range(1, outputs.shape[0]):
        total = total + coefficients[:, k] * outputs[k]
    return total


def stacked(members: list[Tensor], shape: Shape, dtype: torch.dtype) -> Tensor:
    if len(members) == 1:
        return members[0].reshape(1, *shape).to(dtype)
    kinds = [(member.ndim, member.dtype) for member in members]
    if kinds.count(kinds[0]) < len(kinds):
        members = [member.reshape(shape).to(dtype) for member in members]
    outputs = torch.stack(members)
    if outputs.dtype != dtype:
        outputs = outputs.to(dtype)
    return outputs if members[0].ndim == 1 == len(shape) else outputs.reshape(len(members), *shape)
