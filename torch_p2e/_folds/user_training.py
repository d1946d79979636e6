"""Calling the user's `train` for a fold, and seeing what it has started from and whether it has learned."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.data import Subset

from .._data.digests import SampleDigests
from .._data.hugging_face import is_hugging_face
from .._data.loaders import LoaderSamples
from .._messages import remarking, say
from .._models.common_weights import CommonWeights
from .._models.estimators import WrappedEstimator, is_estimator
from .._models.weights import MOST_INITIAL_WRITES, trainable_weights
from .._random_state import isolated_training
from .cross_fit import TrainedFold, TrainedFolds
from .executors import results_from
from .plan import FoldPlan, require_samples_in_place
from .progress import FoldProgress
from .traces import Trace, WeightSnapshot, identifying_values, snapshot_of

NEW_MODEL = "Have train build a new model, or deep-copy an untrained one, each time that it is called."


class FoldSubset(Subset[Any]):
    """A `Subset` that notes whether anything has asked which samples it holds."""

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


class HuggingFaceSubset(FoldSubset):
    """It also has the columns and methods of `dataset.select(indices)`, such as `map` and `shuffle`."""

    @cached_property
    def _selected(self) -> Any:
        return self.dataset.select(self.indices)  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "dataset" not in vars(self):
            raise AttributeError(name)
        return getattr(self._selected, name)

    def __getitem__(self, index: object) -> Any:
        return self._selected[index]

    def __getitems__(self, indices: list[int]) -> list[Any]:
        return list(self._selected.__getitems__(indices))


class FoldTask(NamedTuple):
    fold: int
    name: str
    rows: list[int]  # in the dataset
    seeds: list[int]  # one per network


@dataclass(frozen=True)
class FoldJob:
    """All that a worker needs."""

    train: Callable[[Subset[Any]], Any]
    dataset: Any
    source: LoaderSamples
    sample: SampleDigests
    classes: list[Any] | None  # for the columns of an estimator's probabilities

    def __call__(self, task: FoldTask, common: CommonWeights | None = None) -> TrainedFold:
        common = common or CommonWeights()  # a worker has its own
        with remarking(f"Raised in {task.name}."):
            trained = TrainedFold(task.fold, [], [])
            for seed in task.seeds:
                network, trace = self._network(task.rows, seed)
                common.take(network)
                trained.networks.append(network)
                trained.traces.append(trace)
            require_samples_in_place(self.source, self.sample)
        return trained

    def _network(self, rows: list[int], seed: int) -> tuple[nn.Module, Trace]:
        subset = (HuggingFaceSubset if is_hugging_face(self.dataset) else FoldSubset)(self.dataset, list(rows))
        steps = _FirstSteps()
        subset.was_read = False
        with isolated_training(seed), register_optimizer_step_pre_hook(steps.see):
            model = self.train(subset)
        if is_estimator(model):
            model = WrappedEstimator(model, self.classes)
        if not isinstance(model, nn.Module):
            raise TypeError(
                "Expected train to return the trained nn.Module, or an object with predict or predict_proba, but got "
                f"{type(model).__name__}."
            )
        if not subset.was_read:
            raise ValueError(
                "Expected train to use the Subset that it is given, but it has not looked at its samples. A model "
                "that trains on the whole dataset, as subset.dataset is, has seen its calibration samples. Make the "
                "loader from the Subset, or take the samples at subset.indices."
            )
        return model, steps.trace_of(model)


class _FirstSteps:
    """The weights of each optimizer in this thread, before its first step."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()
        self._groups: dict[int, list[Any]] = {}
        self._start: WeightSnapshot = {}

    def see(self, optimizer: Optimizer, *args: object) -> None:
        groups = optimizer.param_groups
        if id(groups) not in self._groups and threading.current_thread() is self._thread:
            self._groups[id(groups)] = groups
            self._start |= _snapshot_of_groups(groups)

    def trace_of(self, model: nn.Module) -> Trace:
        weights = trainable_weights(model)
        end = snapshot_of(weights.items())
        if not self._groups:  # it is fitted in closed form or by hand, unless it has gradients that nothing applied
            is_unapplied = [w.grad is not None and w._version <= MOST_INITIAL_WRITES for w in weights.values()]
            return Trace({}, end, any(is_unapplied))
        started = identifying_values(self._start)
        stepped = _snapshot_of_groups(chain.from_iterable(self._groups.values()))
        has_moved = identifying_values(end) - started and identifying_values(stepped) - started
        return Trace(self._start, end, bool(started) and not has_moved)


def _snapshot_of_groups(groups: Iterable[dict[str, Any]]) -> WeightSnapshot:
    return snapshot_of((f"{id(group)} {id(weight)}", weight) for group in groups for weight in group["params"])


def train_folds(
    job: FoldJob,
    plan: FoldPlan,
    executor: Executor | None,
    common: CommonWeights,
    progress: FoldProgress,
    folds: list[int],
) -> TrainedFolds:
    """In turn, or on the executor."""
    if reused := len(plan.folds) - len(folds):
        say(f"cross_conformal takes {reused} finished fold(s) from dirpath. Empty it if train has changed.")
    tasks = {}
    for fold in folds:
        seeds = [plan.settings.seed_of(fold, network) for network in range(plan.settings.networks)]
        tasks[fold] = FoldTask(fold, plan.name_of(fold), plan.training_indices(fold).tolist(), seeds)
    if executor is None:
        for fold, task in tasks.items():
            progress.begin_fold(fold)
            yield job(task, common)
        return
    progress.begin_all("on the executor")
    with closing(results_from(executor, job, tasks)) as arriving:
        for trained in arriving:
            for network in trained.networks:
                common.take(network)
            yield trained
