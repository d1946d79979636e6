"""Serving a method that draws a member for each sample: each sample runs through that member alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.arrays import Array
from .._core.device import is_traced, sent_to
from .._core.inputs import DrawnU, read_fixed_u, require_generator
from .._data.batches import Scored
from .._data.few_samples import count_samples, samples_at, samples_to_check
from .._data.input_digests import input_digests
from .._methods.interface import MethodInterface
from .._random_state import isolated_rng
from .agreement import Tolerance, Values, compared_values, unless_models_fail, values_of
from .runner import Runner, each_once

HOST = torch.device("cpu")


class Members:
    """A predictor's models with one batch, as each of them takes it."""

    def __init__(self, runner: Runner, models: Sequence[nn.Module], batches: list[Any], device: torch.device) -> None:
        self._runner = runner
        self._models = models
        self._batches = batches
        self._device = device
        self._size = runner.fold_ensembles.size if runner.fold_ensembles else 1
        self._count = len(models) // self._size

    def outputs(self) -> list[Tensor]:
        return self._runner.outputs(self._models, self._batches, self._device)

    def per_sample(self) -> dict[str, Tensor | None]:
        reader = self._runner.reader
        return {"strata": reader.strata(self._batches[0]), "row_weights": reader.weights(self._batches[0])}

    def scored(self, method: MethodInterface, target: Tensor) -> Scored:
        """For metrics and the audit, which needs all members' outputs."""
        strata, weights = self.per_sample().values()
        u = self._repeatable_u(method)
        return Scored(self.outputs(), target, strata, weights, u=u)

    def _repeatable_u(self, method: MethodInterface) -> Tensor | None:
        """None unless the method takes it from the inputs."""
        if not method.takes_u_from_inputs(self._count):
            return None
        return method.u_from_inputs(input_digests(self._batches[0], self._runner.reader))

    def outputs_and_u(
        self, method: MethodInterface, u: Array | None, generator: torch.Generator | None
    ) -> tuple[list[Tensor], Any]:
        """For a call of the method. If one member has run for each sample, its outputs stand for every member's."""
        if u is None:
            u = self._repeatable_u(method)
        if self._count == 1 or is_traced() or self._device.type == "meta" or not method.draws_a_member:
            return self.outputs(), u
        require_generator(generator)
        if samples := self.samples_if_split():
            drawn = read_fixed_u(u, samples, HOST, generator)
            output = self._output_of_each(method.members_for(drawn))
            outputs = self.outputs() if output is None else [output] * self._count
            return outputs, DrawnU(sent_to(drawn, self._device))
        if u is not None and np.prod(np.shape(u)) != 1:  # only all members can serve a U for each sample
            return self.outputs(), u
        drawn = read_fixed_u(u, 1, HOST, generator)
        output = self._output_of(int(method.members_for(drawn)))
        return [output] * self._count, DrawnU(sent_to(drawn, self._device).expand(len(output)))

    def samples_if_split(self) -> int | None:
        """The number of samples, if there are several and they may be shared among the members."""
        samples = count_samples(self._batches[0])
        if samples is None or samples < 2:
            return None
        if self._runner.can_split is None:
            self._runner.can_split = self.can_split(compared_values([self._output_of(0)]))
        return samples if self._runner.can_split else None

    def can_split(self, whole: Values, noise: float = 0.0) -> bool | None:
        """Whether a few samples get the first member's outputs on the `whole` batch. None if that cannot show."""
        samples = count_samples(self._batches[0])
        if samples is None or samples < 2:
            return None
        few = min(samples // 2, samples_to_check(self._models[0]))
        if samples > 2:
            few = max(few, 2)  # a model may squeeze away a batch of one
        rows = torch.arange(samples - few, samples, device="cpu")
        with isolated_rng(0), torch.compiler.set_stance("force_eager"):
            found = values_of(lambda: [self._output_of(0, rows)])
        tolerance = Tolerance.of(whole, self._runner.rounding(self._models, self._device))._replace(noise=noise)
        return len(whole[0]) == samples and tolerance.holds([whole[0][rows]], found)

    def _output_of(self, member: int, rows: Tensor | None = None) -> Tensor:
        networks = slice(member * self._size, (member + 1) * self._size)
        batches = self._batches[networks]
        if rows is not None:
            batches = each_once(partial(samples_at, rows=rows), batches)
        return self._runner.outputs(self._models[networks], batches, self._device, member)[0]

    def _output_of_each(self, members: Tensor) -> Tensor | None:
        """Each sample's from its own member. None if the models do not treat a part as they would the whole."""
        order = members.argsort(stable=True)
        parts: list[Tensor] = []
        for member, rows in enumerate(order.split(members.bincount().tolist())):
            if not len(rows):
                continue
            # A model may not take so few samples. Any other error comes again on the whole batch.
            part = unless_models_fail(partial(self._output_of, member, rows), "running one member per sample")
            if part is None or len(part) != len(rows):
                return None
            if parts and part.shape[1:] != parts[0].shape[1:]:
                return None
            parts.append(part.clone())  # compiled models may reuse their buffers
        return torch.cat(parts).index_select(0, sent_to(order.argsort(), self._device))
