"""Judging members by their results. Sets can keep their coverage and be of no use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import TypeAlias

import torch
from torch import Tensor, nn

from .._calibration.sizes import Sizes

#: Of each weight, about this many values are followed through training.
FOLLOWED_VALUES = 1024
#: A fold that has moved its weights by less than this share of the main fit's way has hardly trained.
LEAST_MOVEMENT = 0.02

WeightSample: TypeAlias = dict[str, Tensor]


@dataclass(frozen=True)
class Usefulness:
    """What the members' sets are worth. A size is a mean length, or a mean number of labels; None if not measured."""

    size: float | None = None  # on the rows that calibrate
    size_ignoring_inputs: float | None = None  # on those rows, of the same set for all
    size_against_main: float | None = None  # on validation rows, the folds' over that of the fitted module
    movement: float | None = None  # how far the least trained fold's weights have moved, over how far the main fit's
    problem: str | None = None

    @property
    def passed(self) -> bool:
        return self.problem is None


def sample_weights(model: nn.Module) -> WeightSample:
    weights = {name: w for name, w in model.named_parameters() if type(w) is nn.Parameter and w.layout == torch.strided}
    return {
        name: weight.detach().flatten()[:: max(1, weight.numel() // FOLLOWED_VALUES)].to("cpu", copy=True).double()
        for name, weight in weights.items()
        if weight.is_floating_point()
    }


def changes_since(start: WeightSample, model: nn.Module) -> Tensor:
    """How far each followed value has moved. It is empty if the model has none of those weights any more."""
    now = sample_weights(model)
    steps = [now[name] - before for name, before in start.items() if name in now and now[name].shape == before.shape]
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *steps]).abs()


def with_movement(found: Usefulness, folds: Iterable[Tensor], main: Tensor) -> Usefulness:
    """From the `changes_since` their first steps."""
    distances = [float(changes.norm()) for changes in folds if len(changes)]
    if not distances or not main.norm() > 0:
        return found
    movement, problem = min(distances) / float(main.norm()), found.problem
    if movement < LEAST_MOVEMENT:
        how = (
            f"has moved its weights {movement:.2g} times as far as the main fit has"
            if movement
            else "has ended on its starting weights"
        )
        problem = (
            f"A fold {how}, so its sets are those of an untrained model. Its optimiser may hold other weights than its "
            "own, a hook may skip or stop its training, or a factory may give it other settings."
        )
    return replace(found, movement=movement, problem=problem)


def with_main_model(found: Usefulness, folds: Sequence[Sizes], main: Sequence[Sizes]) -> Usefulness:
    """From the sizes of all folds and outputs, and of the fitted module's outputs, on the same validation rows."""
    if not folds or not main or not (best := fmean(own.of_model for own in main)) > 0:
        return found
    size, no_skill = fmean(own.of_model for own in folds), fmean(own.ignoring_inputs for own in main)
    # Folds take fewer steps. Where training is short, that leaves them part of the way behind, but never this far.
    has_gained_little = size > 1.5 * best and no_skill - size < (no_skill - best) / 4 and best < no_skill / 1.5
    is_far_behind = size > 5 * best and size > no_skill / 3
    problem = found.problem
    if problem is None and (has_gained_little or is_far_behind):
        problem = (
            f"On the validation rows the folds' sets have a size of {size:.3g}, where the fitted module's would have "
            f"{best:.3g}, and sets that ignore the inputs {no_skill:.3g}. So the folds have trained far worse than the "
            "main fit. They may lack a callback, a setting or a state that it had; or they need more steps, which "
            "more folds or epochs give them."
        )
    return replace(found, size_against_main=size / best, problem=problem)
