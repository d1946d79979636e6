"""A member's validation, which is run only for the values that are monitored."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch.utilities.data import extract_batch_size

from torch_p2e._data.parts import copy_of_batch

from .bare_steps import BareModule
from .logged_values import LoggedValues


def sized(batches: Sequence[Any]) -> list[tuple[Any, int]]:
    """With the weight that Lightning gives each in a mean."""
    return [(batch, _samples_in(batch)) for batch in batches]


def _samples_in(batch: Any) -> int:
    try:
        return extract_batch_size(batch)
    except Exception:  # then the step must give its own batch_size  # noqa: BLE001
        return 1


@torch.no_grad()
def validate(member: BareModule, batches: Sequence[tuple[Any, int]], latest: dict[str, float]) -> None:
    """With the member's own metrics, and the two hooks that gather values. Those that are monitored go to `latest`."""
    model = member.model.eval()
    log = member.log
    metric_values = LoggedValues(latest)
    step = member.step("validation_step")

    def gather(rows: int) -> None:
        for entry, value in log.take().items():
            metric_values.add(entry, value, rows)

    member.progress.training = log.in_training = False
    model.on_validation_epoch_start()
    for index, (batch, rows) in enumerate(batches):
        step(copy_of_batch(batch), index)
        gather(rows)
    model.on_validation_epoch_end()
    gather(1)
    metric_values.end_epoch()
    for metric in log.metrics.values():
        metric.reset()
    member.progress.training = True
