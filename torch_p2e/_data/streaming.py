"""Joining scored batches without holding all of their outputs."""

from collections.abc import Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

from .._core.calibration.config import SetConfig
from .._core.calibration.streaming import Reducer, for_reduced_outputs
from .._core.tasks.task import Task
from .._core.tensors import append_merging
from .batches import Scored

#: The checks get a sample of the whole outputs, with at most this many values per member; or this many samples.
MOST_SAMPLED_VALUES = 1 << 22
FEWEST_SAMPLED = 64


class OutputSample:
    """Evenly spaced samples with a known target, or positions if those are pooled, from a stream of any length."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._stride = 1
        self._seen = 0
        self._parts: list[list[Tensor]] = []  # the target, and then each member's outputs

    def add(self, batch: Scored) -> None:
        task = self._task
        y = task.read_target(batch.target, batch.outputs[0])
        known = ~task.missing(y)
        places = (known if task.pooled else known.any(dim=1, keepdim=True)).nonzero()
        size = task.layout(batch.outputs[0]).classes if task.pooled else batch.outputs[0][:1].numel()
        while self._seen + len(places) > self._stride * max(FEWEST_SAMPLED, MOST_SAMPLED_VALUES // max(1, size)):
            self._stride *= 2
            if self._parts:
                self._parts = [[values[::2].clone() for values in self._joined()]]
        rows, positions = places[-self._seen % self._stride :: self._stride].T
        self._seen += len(places)
        if self._parts and not len(rows):
            return
        if task.pooled:
            outputs = [task.as_member(task.by_position(own)[rows, positions, None], own.ndim) for own in batch.outputs]
            append_merging(self._parts, [y[rows, positions, None], *outputs])
        else:
            append_merging(self._parts, [values[rows] for values in (batch.target, *batch.outputs)])

    def _joined(self) -> list[Tensor]:
        return [torch.cat(values) for values in zip(*self._parts, strict=True)]

    def result(self) -> Scored:
        target, *outputs = self._joined()
        return Scored(outputs, target, None)


def reduced_and_joined(first: Scored, others: Iterable[Scored], config: SetConfig, rounding: float) -> Scored:
    task = config.task
    layout = task.common_layout(first.outputs)
    task.inspect_axes(first.outputs[0], task.read_target(first.target, first.outputs[0]))
    reducers = [Reducer(config, rounding) for _ in first.outputs]
    sample = OutputSample(task)

    def reduced() -> Iterator[Scored]:
        for batch in chain([first], others):
            if (own := task.common_layout(batch.outputs)).classes != layout.classes:
                raise ValueError(f"Expected {layout.classes} classes in all batches, but one has {own.classes}.")
            pairs = zip(reducers, batch.outputs, strict=True)
            yield batch._replace(outputs=[reduce(output, batch.target) for reduce, output in pairs])
            sample.add(batch)

    joined = Scored.join(reduced(), for_reduced_outputs(config, first.outputs[0]))
    return joined._replace(sample=sample.result())
