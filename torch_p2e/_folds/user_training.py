"""Calling the user's `train` for a fold, and seeing what it has started from and whether it has learned."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.data import Subset

from .._checks.leaks import require_separate
from .._data.digests import RowSample
from .._data.loaders import LoaderRows
from .._messages import remarking
from .._models.common_weights import CommonWeights
from .._models.weights import MOST_INITIAL_WRITES, samples_of, trainable_weights
from .._random_state import isolated_rng
from .cross_fit import FoldMember
from .plan import FoldPlan, require_rows_in_place

NEW_MODEL = "Have train build a new model, or deep-copy an untrained one, each time that it is called."


class FoldRows(Subset[Any]):
    """A `Subset` that notes whether anything has asked which rows it holds."""

    was_read = False

    @property  # type: ignore[override]
    def indices(self) -> list[int]:
        self.was_read = True
        return self._indices

    @indices.setter
    def indices(self, indices: list[int]) -> None:
        self._indices = indices

    def __getstate__(self) -> dict[str, Any]:
        self.was_read = True  # it is the copy that will be
        return vars(self)


class FoldTask(NamedTuple):
    name: str
    rows: list[int]  # in the dataset
    seeds: list[int]  # one per network


class TrainedFold(NamedTuple):
    networks: list[nn.Module]
    #: Samples of the weights that its optimisers started from, and of those that it has ended with instead.
    started: set[bytes]
    learned: set[bytes]
    has_moved: bool


@dataclass(frozen=True)
class FoldJob:
    """All that a worker needs."""

    train: Callable[[Subset[Any]], nn.Module]
    source: LoaderRows
    sample: RowSample

    def __call__(self, task: FoldTask, common: CommonWeights | None = None) -> TrainedFold:
        common = common or CommonWeights()  # a worker has its own
        with remarking(f"This arose in {task.name}."):
            results = []
            for seed in task.seeds:
                results.append(self._network(task.rows, seed))
                common.take(results[-1][0])
            networks, started, learned, moved = zip(*results, strict=True)
            require_rows_in_place(self.source, self.sample)
        return TrainedFold(list(networks), set().union(*started), set().union(*learned), all(moved))

    def _network(self, rows: list[int], seed: int) -> tuple[nn.Module, set[bytes], set[bytes], bool]:
        subset, steps = FoldRows(self.source.dataset, list(rows)), _FirstSteps()
        subset.was_read = False
        with isolated_rng(seed), register_optimizer_step_pre_hook(steps.see):
            model = self.train(subset)
        if not isinstance(model, nn.Module):
            raise TypeError(f"Expected train to return the trained nn.Module, but got {type(model).__name__}.")
        if not subset.was_read:
            raise ValueError(
                "Expected train to use the Subset that it is given, but it has not looked at its rows. A model that "
                "trains on the whole dataset, as subset.dataset is, has seen the rows that calibrate it. Make the "
                "loader from the Subset, or take the rows at subset.indices."
            )
        weights = trainable_weights(model).values()
        learned = samples_of(weights) - steps.started
        return model, steps.started, learned, steps.have_moved(list(weights), learned)


class _FirstSteps:
    """The weights of each optimiser in this thread, before its first step."""

    def __init__(self) -> None:
        self.started: set[bytes] = set()
        self._thread, self._weights = threading.current_thread(), dict[int, list[Any]]()

    def see(self, optimiser: Optimizer, *args: Any) -> None:
        if id(optimiser.param_groups) not in self._weights and threading.current_thread() is self._thread:
            self._weights[id(optimiser.param_groups)] = optimiser.param_groups
            self.started |= samples_of(weight for group in optimiser.param_groups for weight in group["params"])

    def have_moved(self, weights: list[nn.Parameter], learned: set[bytes]) -> bool:
        if not self._weights:  # it is fitted in closed form or by hand, unless it has gradients that nothing applied
            return not any(w.grad is not None and w._version <= MOST_INITIAL_WRITES for w in weights)
        optimised = [weight for groups in self._weights.values() for group in groups for weight in group["params"]]
        return not self.started or (bool(learned) and not samples_of(optimised) <= self.started)


class FoldChecks:
    """Each fold as it arrives, beside those that have trained on its held-out rows, or on whose it has."""

    def __init__(self, plan: FoldPlan) -> None:
        self._plan = plan
        self._arrived: dict[int, TrainedFold] = {}

    def have_all_moved(self) -> bool:
        return all(trained.has_moved for trained in self._arrived.values())

    def require_independent(
        self, fold: int, trained: TrainedFold, members: Mapping[int, FoldMember], predict: Callable[[nn.Module], Tensor]
    ) -> None:
        plan = self._plan
        for other, member in members.items():
            if plan.trains_on_held_out(other, fold) or plan.trains_on_held_out(fold, other):
                names = f"the models of {plan.name_of(other)} and {plan.name_of(fold)}"
                require_separate(member.networks[0], trained.networks[0], names, predict, NEW_MODEL)
        self._arrived[fold] = trained
        for first, second in permutations(self._arrived, 2):
            if self._arrived[first].learned & self._arrived[second].started and plan.trains_on_held_out(first, second):
                raise ValueError(
                    f"Expected each fold to start from weights that have not seen its held-out rows, but "
                    f"{plan.name_of(second)} has started from what {plan.name_of(first)} learned. {NEW_MODEL}"
                )
