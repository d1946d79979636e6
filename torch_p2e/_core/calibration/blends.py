"""Blends: non-negative combinations of the members' outputs that act as further members."""

import numpy as np
import torch
from torch import Tensor

from ..tasks.task import Task
from .samples import CalibrationSamples

#: How far from the mean's a coefficient is expected to be, before any sample is seen.
PRIOR_SPREAD = 0.15


def fit_blends(task: Task, pool: list[CalibrationSamples], tuning: Tensor, *, shrinks: bool) -> list[list[float]]:
    """The mean, and the non-negative least-squares blend on the tuning samples that every member may use.

    With `shrinks`, a ridge penalty pulls the blend toward the mean.
    """
    from scipy.optimize import nnls  # slow to import, and not needed to serve

    mean = [1 / len(pool)] * len(pool)
    usable = tuning & _usable_by_all(pool, mean)
    if not usable.any():
        return [mean, mean]
    parts = [member.take(usable) for member in pool]
    outputs = torch.stack([part.known(part.outputs) for part in parts])
    regressors, responses = task.least_squares_problem(outputs, parts[0].known(parts[0].target))
    design = regressors.double().numpy()
    response = responses.double().numpy()
    fitted, residual = nnls(design, response, maxiter=100 * len(pool))
    if shrinks:  # a sample counts once, however many points it gives
        pull = residual / np.sqrt(int(usable.sum())) / PRIOR_SPREAD
        design = np.vstack([design, pull * np.eye(len(pool))])
        response = np.append(response, pull * np.array(mean))
        fitted, _ = nnls(design, response, maxiter=100 * len(pool))
    if not fitted.any():
        return [mean, mean]
    return [mean, (fitted / np.sum(fitted) if task.convex_blends else fitted).tolist()]


def blended_samples(task: Task, pool: list[CalibrationSamples], blends: list[list[float]]) -> list[CalibrationSamples]:
    outputs = torch.stack([member.outputs for member in pool])
    mixed = task.blended(outputs, outputs.new_tensor(blends))
    return [
        pool[0]._replace(outputs=output, usable=_usable_by_all(pool, blend))
        for output, blend in zip(mixed, blends, strict=True)
    ]


def _usable_by_all(pool: list[CalibrationSamples], blend: list[float]) -> Tensor:
    """A sample may be masked because a member trained on it, and then it is spoiled for that member's blends."""
    usable = pool[0].target.new_ones(len(pool[0].target), dtype=torch.bool)
    for member, coefficient in zip(pool, blend, strict=True):
        if coefficient and member.usable is not None:
            usable &= member.usable
    return usable
