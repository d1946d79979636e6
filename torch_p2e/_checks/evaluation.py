"""Measuring a calibrated method on test samples: its metrics, and the evidence for its audit."""

from typing import Any

import torch
from torch import Tensor

from .._core.device import move
from .._data.batches import Scored, to_device
from .._methods.base import ConformalMethod
from .._methods.evidence import Evidence
from .._methods.interface import given_options
from .._models.processes import Processes
from .._random_state import Stream, derived_seed, seeded_generator
from .audit import summed


class Evaluation:
    """The metrics do not depend on the sizes of the batches, nor on how they are shared among the processes."""

    def __init__(
        self, method: ConformalMethod, processes: Processes, seed: int, loader: int, *, has_target: bool
    ) -> None:
        self._method = method
        self._processes = processes
        self._has_target = has_target
        self._is_repeatable = method.stored_config().get("repeatable", False)
        self._metrics = {name: metric.to(method.scores.device) for name, metric in method.new_metrics().items()}
        self._values: list[dict[str, Tensor]] = []
        self._evidence: list[Evidence] = []
        self._score_noise = seeded_generator(derived_seed(seed, loader, processes.rank))
        self._audit_noise = seeded_generator(derived_seed(seed, loader, processes.rank, Stream.TEST_AUDIT))

    def update(self, scored: Scored, u: Tensor) -> Any:
        """`u` has a draw for each sample. It gives the results that were measured."""
        results = results_to_measure(self._method, scored, self._score_noise, scored.u if self._is_repeatable else u)
        for metric in self._metrics.values():
            metric.update(results, scored.target)
        values = self._method.sample_values(results, scored.target)
        self._values.append({name: by_sample.clone() for name, by_sample in values.items()})
        if len(u) and self._has_target and scored.weights is None:  # weighted p-values are not uniform
            self._evidence.append(self._method.audit_evidence(scored, results, self._audit_noise))
        return results

    def results(self) -> tuple[dict[str, Tensor], list[Evidence]]:
        """Those of all processes."""
        metrics = {name: metric.compute() for name, metric in self._metrics.items()}
        shares = self._processes.on_all(lambda: (to_device(self._values, torch.device("cpu")), summed(self._evidence)))
        batches = [batch for values, _ in shares for batch in values]
        if batches:
            joined = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
            summary = self._method.summary_of(joined, self._has_target)
            metrics |= {name: move(value, self._method.scores.device, torch.float32) for name, value in summary.items()}
        return metrics, [part for _, evidence in shares for part in evidence]


def results_to_measure(
    method: ConformalMethod, scored: Scored, generator: torch.Generator, u: Tensor | None = None
) -> Any:
    """A selection cannot be made of one batch, so it measures the members' outputs."""
    if method.selects:
        return scored.outputs
    options = {"u": u, "generator": generator, "strata": scored.strata, "row_weights": scored.weights}
    return method(scored.outputs, **given_options(options, method.forward))
