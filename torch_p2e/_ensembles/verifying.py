"""The last step of every calibration: the finished predictor must reproduce the outputs that were calibrated."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._messages import add_remark
from .._models.agreement import Tolerance, compared_values, largest_difference, values_of
from .._models.few_samples import first_samples_reversed, samples_to_check
from .._models.kept_batches import KeptBatch, KeptBatches
from .._models.processes import Processes
from .._models.running import Conditions, Runner
from .._random_state import isolated_rng
from .._reading.parts import own_copy
from .probe import with_probe, writes_to_buffers

#: Before a model is said to have changed, it is run this often to see whether it is only random.
MOST_PLAIN_RUNS = 10

CHANGED = (
    "Expected the finished predictor to give the outputs that were calibrated, but {member} {fault}. It has changed "
    "since it was calibrated, so the guarantee would be lost. This happens when a model refers to an object or a "
    "global variable that is changed later, such as a scaler or an estimator that is fitted again for another fold. "
    "Give each model its own copy of such objects."
)


def verified_conditions(
    runner: Runner, models: list[nn.Module], device: torch.device, kept: Sequence[KeptBatches], processes: Processes
) -> Conditions:
    """The runner's conditions, with whether it may take shortcuts and with what a loaded copy is checked by.

    `kept` has one entry if all members share their calibration samples, and otherwise one per member.
    """
    assert runner.conditions is not None

    def compare() -> bool:
        _Comparison(runner, models, device).run(kept)
        return runner.takes_shortcuts

    writes = writes_to_buffers(models)
    # Compiled code would adapt to the shapes that it meets here.
    with isolated_rng(0), torch.compiler.set_stance("force_eager"):
        runner.takes_shortcuts = all(processes.on_all(compare))
        conditions = runner.conditions._replace(shortcuts=runner.takes_shortcuts)
        learns_from_inputs = writes_to_buffers(models) != writes
        return processes.on_first(
            lambda: with_probe(conditions, runner, models, device, kept[0][0], learns_from_inputs)
        )


class _Comparison:
    def __init__(self, runner: Runner, models: list[nn.Module], device: torch.device) -> None:
        self._runner = runner
        self._models = models
        self._device = device
        self._samples = samples_to_check(models[0])
        self._noise = 0.0

    def run(self, kept: Sequence[KeptBatches]) -> None:
        """In the reverse of the order in which they were calibrated."""
        for first in next(filter(None, kept), [])[:1]:
            self._check_shortcuts(first.raw)
        for member, batches in reversed(list(enumerate(kept))):
            for batch in reversed(batches):
                self._compare(batch, slice(member, member + len(batch.outputs)))

    def _compare(self, batch: KeptBatch, members: slice) -> None:
        rounding = self._runner.rounding(self._models, self._device)
        tolerance = Tolerance.of(batch.outputs, rounding)._replace(noise=self._noise)
        if (few := first_samples_reversed(batch.raw, self._samples)) is not None:
            expected = [values[: self._samples].flip(0) for values in batch.outputs]
            if tolerance.holds(expected, values_of(partial(self._outputs, few, members))):
                return
        # An output may depend on the other samples in its batch.
        run_again = partial(values_of, partial(self._outputs, batch.raw, members))
        if tolerance.holds(batch.outputs, run_again()):
            return
        self._check_shortcuts(batch.raw, is_whole=True)
        name = "a model" if len(batch.outputs) > 1 else f"the model of member {members.start + 1}"
        try:
            outputs = self._outputs(batch.raw, members)
        except Exception as error:
            add_remark(error, CHANGED.format(member=name, fault="now raises this error on a calibration batch"))
            raise
        found = compared_values(outputs)
        allowed = tolerance.with_noise(found, batch.outputs, run_again, MOST_PLAIN_RUNS)
        if allowed is None:
            fault = f"gives others, which differ by up to {largest_difference(found, batch.outputs):.3g}"
            raise ValueError(CHANGED.format(member=name, fault=fault))
        self._noise = allowed.noise

    def _check_shortcuts(self, raw: Any, *, is_whole: bool = False) -> None:
        batches = self._runner.prepared(self._models, own_copy(raw), self._device)
        self._runner.check_shortcuts(self._models, batches, self._device, is_whole=is_whole)

    def _outputs(self, raw: Any, members: slice) -> list[Tensor]:
        return self._runner.outputs_for_raw(self._models, own_copy(raw), self._device)[members]
