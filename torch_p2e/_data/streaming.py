"""Joining scored batches without holding all of their outputs."""

from collections.abc import Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

from .._core.calibration.config import SetConfig
from .._core.calibration.streaming import Reducer, for_reduced_outputs
from .._core.tasks.scored_labels import IS_SAMPLED, KEY
from .._core.tasks.task import Task
from .._core.tensors import append_merging
from .batches import Scored

#: The checks get a sample of the whole outputs, with at most this many values per member; or this many samples.
MOST_SAMPLED_VALUES = 1 << 22
FEWEST_SAMPLED = 64
#: Tuning measures the size of sets on a random part of the sample, and gets this many times as much.
FACTOR_FOR_TUNING = 8


class OutputSample:
    """Evenly spaced samples with a known target, or positions if those are pooled, from a stream of any length."""

    def __init__(self, task: Task, most_values: int) -> None:
        self._task = task
        self._most_values = most_values
        self._stride = 1
        self._seen = 0
        self._start = 0  # of the next batch in the stream
        self._parts: list[list[Tensor]] = []  # the samples' places, their target, and then each member's outputs

    def add(self, batch: Scored, is_scored: Tensor) -> None:
        """`is_scored` (n, D) is False where a target is missing or unsound, or an output is."""
        task = self._task
        y = task.read_target(batch.target, batch.outputs[0])
        size = task.layout(batch.outputs[0]).classes
        if not task.pooled:
            size *= y.shape[1]
            is_scored = is_scored.any(dim=1, keepdim=True) & (is_scored | task.missing(y)).all(dim=1, keepdim=True)
        places = is_scored.nonzero()
        while self._seen + len(places) > self._stride * max(FEWEST_SAMPLED, self._most_values // max(1, size)):
            self._stride *= 2
            if self._parts:
                self._parts = [[values[::2].clone() for values in self._joined()]]
        rows, positions = places[-self._seen % self._stride :: self._stride].T
        if task.pooled:
            outputs = [
                task.as_member(task.by_position(output)[rows, positions, None], output.ndim) for output in batch.outputs
            ]
            part = [y[rows, positions, None], *outputs]
        else:
            part = [values[rows] for values in (batch.target, *batch.outputs)]
        if len(rows) or not self._parts:
            append_merging(self._parts, [self._start + rows, *part])
        self._seen += len(places)
        self._start += len(y)

    def _joined(self) -> list[Tensor]:
        return [torch.cat(values) for values in zip(*self._parts, strict=True)]

    def result(self) -> tuple[Scored, Tensor]:
        """And the samples' places in the stream."""
        places, target, *outputs = self._joined()
        return Scored(outputs, target, None), places


def reduced_and_joined(first: Scored, others: Iterable[Scored], config: SetConfig, rounding: float) -> Scored:
    task = config.task
    layout = task.common_layout(first.outputs)
    task.inspect_axes(first.outputs[0], task.read_target(first.target, first.outputs[0]))
    reducers = [Reducer(config, rounding) for _ in first.outputs]
    tunes = config.weighting.tunes(len(reducers))
    sample = OutputSample(task, MOST_SAMPLED_VALUES * FACTOR_FOR_TUNING if tunes else MOST_SAMPLED_VALUES)

    def reduced() -> Iterator[Scored]:
        for batch in chain([first], others):
            if (batch_layout := task.common_layout(batch.outputs)).classes != layout.classes:
                raise ValueError(
                    f"Expected {layout.classes} classes in all batches, but one has {batch_layout.classes}."
                )
            outputs = [reduce(output, batch.target) for reduce, output in zip(reducers, batch.outputs, strict=True)]
            keys = torch.stack(outputs)[..., KEY]
            sample.add(batch, keys.isfinite().all(dim=0).reshape(len(batch.target), batch_layout.outputs))
            yield batch._replace(outputs=outputs)

    joined = Scored.join(reduced(), for_reduced_outputs(config, first.outputs))
    whole, places = sample.result()
    if tunes:
        for output in joined.outputs:
            output[places, ..., IS_SAMPLED] = 1
    return joined._replace(sample=whole)
