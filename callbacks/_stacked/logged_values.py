"""The logged values that early stopping and plateau schedules follow, reduced as Lightning reduces them."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torchmetrics import Metric, MetricCollection

from .reasons import UnsupportedCallError


class Entry(NamedTuple):
    name: str
    is_mean: bool  # over the epoch; otherwise the last value counts
    batch_size: int | None


class Log:
    """A module's `self.log`. It holds what one step or hook has logged under the `monitored` names."""

    def __init__(self, monitored: Collection[str]) -> None:
        self.monitored = monitored
        self.in_training = True
        self.metrics: dict[int, Metric] = {}  # all that were logged, since Lightning resets them
        self._logged: dict[Entry, Any] = {}

    def log(
        self,
        name: str,
        value: object,
        prog_bar: bool = False,
        logger: bool | None = None,
        on_step: bool | None = None,
        on_epoch: bool | None = None,
        reduce_fx: object = "mean",
        *args: object,
        batch_size: int | None = None,
        **options: object,
    ) -> None:
        if isinstance(value, Metric):
            self.metrics[id(value)] = value
        if on_step is None:
            on_step = self.in_training
        if on_epoch is None:
            on_epoch = not self.in_training
        is_mean = {name: on_epoch}
        if on_step and on_epoch:
            is_mean |= {f"{name}_step": False, f"{name}_epoch": True}
        for metric_name in is_mean.keys() & self.monitored:
            if reduce_fx not in ("mean", torch.mean):
                raise UnsupportedCallError(f"logs {metric_name!r}, which is monitored, as something other than a mean")
            if self.in_training and isinstance(value, Metric):
                raise UnsupportedCallError(f"logs a metric of the training step as {metric_name!r}, which is monitored")
            self._logged[Entry(metric_name, is_mean[metric_name], batch_size)] = value

    def log_dict(self, values: Mapping[str, Any] | MetricCollection, *args: Any, **options: Any) -> None:
        items = values.items(copy_state=False) if isinstance(values, MetricCollection) else values.items()
        for name, value in items:
            self.log(name, value, *args, **options)

    def take(self) -> dict[Entry, Any]:
        logged = self._logged
        self._logged = {}
        return logged


class LoggedValues:
    """One member's, over an epoch of training or of validation. `latest` is what a monitor would find."""

    def __init__(self, latest: dict[str, float]) -> None:
        self._latest = latest
        self._weighted: dict[str, list[tuple[float, int]]] = defaultdict(list)
        self._metrics: dict[str, Metric] = {}

    def add(self, entry: Entry, value: Any, rows: int) -> None:
        if isinstance(value, Metric):
            self._metrics[entry.name] = value
        elif entry.is_mean:
            self._weighted[entry.name].append((float(value), entry.batch_size or rows))
        else:
            self._latest[entry.name] = float(value)

    def end_epoch(self) -> None:
        for name, entries in self._weighted.items():
            self._latest[name] = sum(value * rows for value, rows in entries) / sum(rows for _, rows in entries)
        for name, metric in self._metrics.items():
            self._latest[name] = float(metric.compute())
        self._weighted.clear()
        self._metrics.clear()
