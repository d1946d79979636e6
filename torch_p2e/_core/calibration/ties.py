"""Keeping tied scores inside their sets when a model rounds otherwise than it did at calibration.

A model with few distinct outputs, on integer targets, gives many samples one score. If that score is the threshold,
an output that moves by one float step loses them all. So such scores are raised by what rounding could add to them.
Larger calibration scores only enlarge the sets, and the guarantee stays.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..._random_state import seeded_generator
from ..tasks.scored_labels import ScoredLabels
from ..tasks.task import Task
from .samples import CalibrationSamples

#: In float steps. Sums in another order differ by many, but half precision rounds its result only once.
STEPS = {torch.float64: 128, torch.float32: 128, torch.float16: 1, torch.bfloat16: 1}
NUDGES = 4


def rounding_of(dtypes: Iterable[torch.dtype]) -> float:
    """The relative error that is allowed for in a model that computes in these."""
    return max((STEPS[dtype] * torch.finfo(dtype).eps for dtype in dtypes if dtype in STEPS), default=0.0)


def with_room_for_rounding(
    task: Task, samples: CalibrationSamples, scores: Tensor, rounding: float, *, pooled: bool
) -> Tensor:
    """Scores (n, D), raised where samples have the same outputs and the same score. If `pooled`, any positions may."""
    if not rounding or getattr(task.score, "randomized", False):  # noise breaks all ties
        return scores
    outputs = samples.outputs
    target = samples.target
    flat = scores
    if pooled:
        outputs = outputs.flatten(0, 1)[:, None]
        target = target.reshape(-1, 1)
        flat = scores.reshape(-1, 1)
    signatures = task.signature(outputs.flatten(0, 1)[None]).reshape(target.shape)
    alike = _is_repeated(signatures.nan_to_num(0, 0, 0).sum(dim=1))
    if not alike.any() or not (is_tied := _is_repeated(flat[alike])).any():
        return scores
    if isinstance(task, ScoredLabels):
        reach = task.reach(outputs)[alike]
    else:
        error = rounding * task.magnitudes(outputs, target)[alike]
        reach = reach_of(task, outputs[alike], error, target[alike])
    raised = flat.clone()
    raised[alike] += reach * is_tied
    return raised.view_as(scores)


def _is_repeated(values: Tensor) -> Tensor:
    """Whether each value is in its column twice."""
    ranked, order = values.sort(dim=0)
    is_repeated = torch.zeros_like(order, dtype=torch.bool)
    equals_next = ranked[1:] == ranked[:-1]
    is_repeated[1:] |= equals_next
    is_repeated[:-1] |= equals_next
    return is_repeated.scatter(0, order, is_repeated.clone())


def reach_of(task: Task, outputs: Tensor, error: Tensor, target: Tensor) -> Tensor:
    """How far the scores move when the values of an output rise by unequal parts of their `error`."""

    def scores_at(moved: Tensor) -> Tensor:
        return task.score_candidates(moved.flatten(0, 1)[None], target.reshape(-1, 1), None).view_as(target)

    scores = scores_at(outputs)
    generator = seeded_generator(0)
    parts = torch.rand(NUDGES, *outputs.shape[2:], generator=generator, device="cpu")
    moves = [(scores_at(outputs + part * error) - scores).abs() for part in (*parts, *(1 - parts))]
    return torch.stack(moves).nan_to_num(0, 0, 0).amax(dim=0).to(outputs.dtype)
