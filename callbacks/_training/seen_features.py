"""Whether a backbone has learned the training rows by heart, which a new head on it does not show until it trains.

A ridge regression stands in for the trained head. It is fitted to as many training rows as validation rows, and each
row is left out in turn. If the backbone has seen neither kind, their errors are exchangeable.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from scipy.stats import mannwhitneyu
from torch import Tensor, nn

FEWEST_ROWS = 30
#: The chance that a validation row's error exceeds a training row's. A mild shift between the two stays below it.
LEAST_EFFECT = 0.65
PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)


@contextmanager
def inputs_of_the_head(model: nn.Module) -> Iterator[list[Tensor]]:
    """For each call of the model's last linear layer, its input."""
    found: list[Tensor] = []

    def keep(layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        found.extend(own.detach().cpu() for own in inputs[:1] if own.ndim == 2)

    with ExitStack() as hooks:
        for head in [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1:]:
            hooks.enter_context(head.register_forward_pre_hook(keep))
        yield found


def favour_training_rows(features: list[Tensor], targets: list[Tensor], level: float) -> bool:
    """Each list has the training rows' and then the validation rows'."""
    if any(len(own) != len(target) for own, target in zip(features, targets, strict=True)):
        return False
    if not targets[0].is_floating_point() and targets[0][0].numel() > 1:
        return False
    rows = min(map(len, targets))
    x, y = (torch.cat([own[:rows] for own in both]).reshape(2 * rows, -1) for both in (features, targets))
    if not y.is_floating_point():
        y = nn.functional.one_hot(y[:, 0].unique(return_inverse=True)[1])
    is_known = (x.isfinite().all(dim=1) & y.isfinite().all(dim=1)).nonzero()[:, 0]
    is_training = is_known < rows
    if min(int(is_training.sum()), int((~is_training).sum())) < FEWEST_ROWS:
        return False
    errors = _left_out_errors(x[is_known].double(), y[is_known].double())
    training, validation = errors[is_training].numpy(), errors[~is_training].numpy()
    test = mannwhitneyu(validation, training, alternative="greater")
    return bool(test.pvalue < level and test.statistic > LEAST_EFFECT * len(training) * len(validation))


def _left_out_errors(x: Tensor, y: Tensor) -> Tensor:
    """Under the penalty that gives the least."""
    x, y = x - x.mean(dim=0), y - y.mean(dim=0)
    directions, sizes, _ = torch.linalg.svd(x, full_matrices=False)
    errors = []
    for penalty in PENALTIES:
        kept = sizes**2 / (sizes**2 + penalty * (sizes**2).sum() + 1e-30)
        leverage = directions.square() @ kept + 1 / len(x)
        residuals = y - directions @ (kept[:, None] * (directions.T @ y))
        errors.append(residuals.square().sum(dim=1) / (1 - leverage).square())
    least: Tensor = min(errors, key=lambda own: float(own.sum()))
    return least
