"""How large sets would be around one model, and with no model at all. That shows whether they are useful.

Each is the mean size that covers a fraction 1 - alpha of the given samples themselves, for each of the first outputs.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.calibration.config import SetConfig
from .._core.tasks.regression import Regression
from .._core.tasks.task import Task
from .._data.batches import Scored

#: With fewer known targets than this, an output says too little.
FEWEST_SAMPLES = 20
MOST_SAMPLES = 2000
MOST_OUTPUTS = 16
MOST_VALUES = 1 << 22


class Sizes(NamedTuple):
    """For one output."""

    of_model: float
    ignoring_inputs: float
    #: A size that a model which has learned nothing stays under. Mostly equal targets need no room, but it does.
    of_no_skill: float


def sizes_of(task: Task, alpha: float, member: Tensor, target: Tensor) -> list[Sizes]:
    found = []
    for outputs, y in known_outputs(task, member, target):
        if isinstance(task, Regression):
            found.append(_lengths(task, alpha, outputs.double(), y.double()))
        else:
            found.append(_counts(task, alpha, outputs, y.long()))
    return found


def known_outputs(task: Task, member: Tensor, target: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each output, or for all that are pooled: the model's outputs, as its score takes them, and their targets."""
    y = task.read_target(target, member).cpu()
    layout = task.layout(member)
    rows = max(FEWEST_SAMPLES, min(MOST_SAMPLES, MOST_VALUES // max(1, member[:1].numel())))
    stride = max(1, len(y) // rows)
    y = y[::stride]
    outputs = task.stack([member[::stride].cpu()], layout, torch.float32)[0]
    columns = 1 if task.pooled else layout.outputs
    y = y.reshape(-1, columns)
    outputs = outputs.reshape(-1, columns, *outputs.shape[1:])
    for column in range(min(columns, MOST_OUTPUTS)):
        known = ~task.missing(y[:, column]) & ~outputs[:, column].isnan().reshape(len(y), -1).any(dim=1)
        if known.sum() >= FEWEST_SAMPLES:
            yield outputs[known, column], y[known, column]


def _threshold(scores: Tensor, alpha: float) -> Tensor:
    return scores.kthvalue(max(1, math.ceil((1 - alpha) * len(scores)))).values


def _lengths(task: Regression, alpha: float, outputs: Tensor, y: Tensor) -> Sizes:
    low, high = task.score.bounds(outputs, _threshold(task.score(outputs, y), alpha))
    length = (high - low).clamp(min=0).mean()
    if not length.isfinite():  # one-sided sets have no length, but their centers can be as far off
        length = 2 * _threshold((y - task.score.center(outputs)).abs(), alpha)
    constant = length_ignoring_inputs(y, alpha)
    return Sizes(float(length), constant, max(constant, 2 * NormalDist().inv_cdf(1 - alpha / 2) * float(y.std())))


def _counts(task: Task, alpha: float, outputs: Tensor, y: Tensor) -> Sizes:
    classes = outputs.shape[-1]
    scores = task.score_candidates(outputs[None], torch.arange(classes).expand(len(y), -1), torch.Generator())[0]
    count = (scores <= _threshold(scores.gather(1, y[:, None])[:, 0], alpha)).sum(dim=1).double().mean()
    frequent = count_ignoring_inputs(y, alpha, classes)
    return Sizes(float(count), frequent, max(frequent, classes / 4))


def sizes_of_members(config: SetConfig, scored: Scored) -> list[Sizes]:
    alpha = float(config.alpha)
    return [sizes for output in scored.outputs for sizes in sizes_of(config.task, alpha, output, scored.target)]


def length_ignoring_inputs(y: Tensor, alpha: float) -> float:
    return 2 * float(_threshold((y - y.median()).abs(), alpha))


def count_ignoring_inputs(labels: Tensor, alpha: float, classes: int) -> float:
    # A sample must not count toward its own class, or every class that is seen once would look frequent.
    seen = torch.bincount(labels, minlength=classes)
    return float((seen >= -_threshold(1 - seen[labels], alpha)).sum())
