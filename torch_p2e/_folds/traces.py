"""One snapshot of each network's weights at the start and at the end of its training, and all that those show."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from .._checks.usefulness import Usefulness
from .._core.tensors import is_plain, same_values, strided_sample
from .._data.batches import Scored
from .._models.common_weights import KnownTensors
from .._warnings import GuaranteeWarning, warn
from .plan import FoldPlan

#: Of each weight, about this many values are followed through training.
FOLLOWED_VALUES = 1024
#: A fold that has moved its weights by less than this fraction of the main fit's way has hardly trained.
LEAST_MOVEMENT = 0.02
#: Fewer values than this may come close to others by chance.
FEWEST_CLOSE_VALUES = 32
SKIP_IN_FOLDS = "Skip such code when torch_p2e.callbacks.is_fold(trainer)."
UNTRAINED = (
    "A fold {}, so its sets are those of an untrained model. Its optimizer may hold other weights than its own, its "
    "steps may be skipped or stopped, or it may have been given other settings."
)

WeightSnapshot: TypeAlias = dict[str, Tensor]


def snapshot_of(named_weights: Iterable[tuple[str, Tensor]]) -> WeightSnapshot:
    snapshot = {}
    for name, weight in named_weights:
        if is_plain(weight) and weight.is_floating_point():
            snapshot[name] = strided_sample(weight, FOLLOWED_VALUES).double()
    return snapshot


def identifying_values(snapshot: WeightSnapshot) -> set[bytes]:
    """Those by which a weight can be recognized under any name. Zeros and ones are everywhere."""
    return {values.numpy().tobytes() for values in snapshot.values() if len(values.unique()) > max(1, len(values) // 2)}


class Trace(NamedTuple):
    start: WeightSnapshot  # as the first step found them
    end: WeightSnapshot
    seems_untrained: bool = False  # for a user's function, whose start has other names than its end

    def changes(self, *, except_zeros: bool = False) -> Tensor:
        """How far each value has moved. With `except_zeros`, one that is pruned to 0 counts as unmoved."""
        steps = [torch.zeros(0, dtype=torch.float64, device="cpu")]
        for name, before in self.start.items():
            after = self.end.get(name)
            if after is not None and after.shape == before.shape:
                steps.append((after - before).masked_fill((after == 0) & except_zeros, 0))
        return torch.cat(steps).abs()


class MainFit(NamedTuple):
    """A callback's fit on all samples."""

    module: nn.Module
    trace: Trace
    dry_run_start: WeightSnapshot  # of the first fold, before the main fit
    folds_may_end_alike: bool  # they train on their first few samples alone, and may have those in common
    known: KnownTensors  # those of the module's weights that need no copy to be restored from
    scored_copy: Callable[[list[Any]], Scored]  # from batches to the outputs of a copy of the module


class FoldTraces:
    """Each fold as it arrives, beside the models that have trained on its held-out samples."""

    def __init__(self, plan: FoldPlan, main: MainFit | None, advice: str) -> None:
        self._plan = plan
        self._main = main
        self._advice = advice
        self._traces: dict[int, list[Trace]] = {}
        self._started: dict[int, set[bytes]] = {}
        self._learned: dict[int, set[bytes]] = {}
        self._has_warned_of_equal_ends = False

    def add(self, fold: int, traces: list[Trace]) -> None:
        """There is one trace for each of its networks."""
        self._started[fold] = {values for trace in traces for values in identifying_values(trace.start)}
        ended = {values for trace in traces for values in identifying_values(trace.end)}
        self._learned[fold] = ended - self._started[fold]
        self._require_independent_starts()
        if self._main is not None and fold == 0:
            self._warn_of_a_warm_start(traces[0].start, self._main)
        if self._main is not None and not (self._main.folds_may_end_alike or self._has_warned_of_equal_ends):
            self._warn_of_equal_ends(fold, traces[0], self._main)
        self._traces[fold] = traces

    def _require_independent_starts(self) -> None:
        plan = self._plan
        for first, second in permutations(self._started, 2):
            if self._learned[first] & self._started[second] and plan.trains_on_held_out(first, second):
                raise ValueError(
                    "Expected each fold to start from weights that have not seen its held-out samples, but "
                    f"{plan.name_of(second)} has started from what {plan.name_of(first)} learned. {self._advice}"
                )

    def _warn_of_a_warm_start(self, start: WeightSnapshot, main: MainFit) -> None:
        """The first fold has the seed of its dry run. Except for a leak, it starts as that did."""
        for name, before in main.dry_run_start.items():
            distance = Trace({name: start.get(name, before)}, main.trace.end).changes().norm()
            earlier = Trace({name: before}, main.trace.end).changes().norm()
            if distance < earlier / 2 and (len(before) >= FEWEST_CLOSE_VALUES or not distance):
                warn(
                    f"The first fold starts with weights {name!r} close to those of the fitted module, although its "
                    "dry run did not. A hook or a factory gives it what the main fit has learned from all samples, "
                    f"so the guarantee is lost. {SKIP_IN_FOLDS}",
                    GuaranteeWarning,
                )
                return

    def _warn_of_equal_ends(self, fold: int, trace: Trace, main: MainFit) -> None:
        changes = trace.changes(except_zeros=True).nan_to_num(0)  # a fold that has diverged gets another error
        # Adam's first step moves every weight by the same amount, on any samples.
        if not len(changes) or ((changes == 0) | (changes > 0.99 * changes.max())).all():
            return
        ends = {"the fitted module": main.trace.end}
        for other, traces in self._traces.items():
            if self._plan.trains_on_held_out(other, fold):
                ends[self._plan.name_of(other)] = traces[0].end
        for owner, end in ends.items():
            if len(end) == len(trace.end) and all(map(same_values, end.values(), trace.end.values())):
                self._has_warned_of_equal_ends = True
                warn(
                    f"The model of {self._plan.name_of(fold)} has ended with exactly the weights of {owner}, which "
                    "has trained on its held-out samples, so the guarantee is lost. A hook may be loading weights, "
                    f"or the module may be reading its samples from somewhere other than its batches. {SKIP_IN_FOLDS}",
                    GuaranteeWarning,
                )
                return

    def judged(self, found: Usefulness) -> Usefulness:
        """With how far the least trained network has moved."""
        traces = [trace for of_fold in self._traces.values() for trace in of_fold]
        movement = None
        if self._main is None:
            # Weights that stay may have been good from the start, so their sets must be poor as well.
            has_skill = found.size is not None and found.size < 0.8 * (found.size_ignoring_inputs or 0)
            if not has_skill and any(trace.seems_untrained for trace in traces):
                movement = 0.0
        elif (of_main := float(self._main.trace.changes().norm())) > 0:
            distances = [float(changes.norm()) for changes in map(Trace.changes, traces) if len(changes)]
            movement = min(distances) / of_main if distances else None
        problem = found.problem
        if movement == 0:
            problem = UNTRAINED.format("has ended on its starting weights")
        elif movement is not None and movement < LEAST_MOVEMENT:
            problem = UNTRAINED.format(f"has moved its weights {movement:.2g} times as far as the main fit has")
        return replace(found, movement=movement, problem=problem)
