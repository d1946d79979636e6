"""U as a function of the predictions: 1 - frac(phase + g / period).

The phase is drawn once, apart from the data. Whatever g and the period are, U is then uniform given all the data, so
the guarantee is that of fresh draws. A short period spreads different samples over all values of U.
"""

import hashlib
import math

import torch
from torch import Tensor

from ..tasks.task import Task
from .samples import CalibrationSamples

#: How many periods span the middle half of the calibration samples' g.
PERIODS = 32
#: A score's noise turns at this many times the rate of U, so that the two do not move together.
GOLDEN = (1 + math.sqrt(5)) / 2


def signature(task: Task, outputs: Tensor, weights: Tensor, per_row: int, joint: bool) -> Tensor:
    """g for each set, (R,), from the active members' outputs and weights."""
    g = (task.signature(outputs) * weights).sum(dim=0).nan_to_num(0, 0, 0)
    if per_row == 1 or (task.pooled and not joint):
        return g
    # A sample's outputs share U. Of pooled ones only the first is read, since padding must not change it.
    g = g.view(-1, per_row)
    return (g[:, :1] if task.pooled else g.sum(dim=1, keepdim=True)).expand(-1, per_row).reshape(-1)


def period_for(task: Task, samples: CalibrationSamples, joint: bool) -> float:
    step = max(1, len(samples.target) // 1000)
    outputs = samples.outputs[::step]
    g = signature(task, outputs.flatten(0, 1)[None], outputs.new_ones(1, 1), outputs.shape[1], joint)
    return period_of(g if samples.missing is None else g[~samples.missing[::step].flatten()])


def period_of(g: Tensor) -> float:
    g = g.double().sort().values
    spread = float(g[3 * len(g) // 4] - g[len(g) // 4]) or float(g[-1] - g[0])
    return spread / PERIODS if spread > 1e-30 else 1.0


def uniform(g: Tensor, phase: float, period: float) -> Tensor:
    turns = (g / period).nan_to_num(0, 0, 0)
    turns = (turns - turns.floor()).float() + phase
    return 1 - (turns - turns.floor())


def draw_phases(generator: torch.Generator | None, target: Tensor) -> list[float]:
    """One for U, and one for a randomized score.

    A seed that never changes would give one phase for ever, so the draws are turned by a hash of the targets. That
    leaves a uniform draw uniform, and independent of the data.
    """
    draws = torch.rand(2, generator=generator, device="cpu" if generator is None else generator.device).tolist()
    digest = hashlib.sha256(target.float().nan_to_num().contiguous().numpy().data).digest()
    turns = [int.from_bytes(part) / (1 << 24) for part in (digest[:3], digest[3:6])]
    return [(draw + turn) % 1 for draw, turn in zip(draws, turns, strict=True)]
