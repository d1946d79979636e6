"""The last step of every calibration: the finished predictor must reproduce the outputs that were calibrated."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._check_record import record
from .._data.few_samples import first_samples_reversed, samples_to_check
from .._data.parts import copy_of_batch
from .._errors import is_users_error
from .._messages import add_remark
from .._models.agreement import NOISE_MARGIN, Tolerance, compared_values, largest_difference, values_of
from .._models.drawing import Members
from .._models.probe import with_probe
from .._models.processes import Processes
from .._models.runner import Runner
from .._models.scorer import KeptBatch
from .._random_state import isolated_rng

#: Before a model is said to have changed, it is run this often to see whether it is only random.
MOST_PLAIN_RUNS = 10

CHANGED = (
    "Expected the finished predictor to give the outputs that were calibrated, but {member} {fault}. It has changed "
    "since it was calibrated, so the guarantee would be lost. This happens when a model refers to an object or a "
    "global variable that is changed later, such as a scaler or an estimator that is fitted again for another fold. "
    "Give each model its own copy of such objects."
)


def verify(
    runner: Runner, models: list[nn.Module], device: torch.device, kept: Sequence[list[KeptBatch]], processes: Processes
) -> None:
    """It adds to the runner's conditions whether it may take shortcuts, and what a loaded copy is checked by.

    `kept` has one entry if all members share their calibration samples, and otherwise one per member.
    """
    assert runner.conditions is not None

    def compare() -> tuple[bool, float]:
        noise = _Comparison(runner, models, device).run(kept)
        return runner.takes_shortcuts, noise

    writes = _writes_to_buffers(models)
    # Compiled code would adapt to the shapes that it meets here.
    with isolated_rng(0), torch.compiler.set_stance("force_eager"):
        shortcuts, noises = zip(*processes.on_all(compare), strict=True)
    runner.takes_shortcuts = all(shortcuts)
    detail = "The finished predictor gives the outputs that were calibrated."
    if any(noises):
        detail += f" Its outputs are random, so a change of under {NOISE_MARGIN * max(noises):.3g} would not show."
    if not runner.takes_shortcuts:
        detail += " Its shortcuts had to be turned off."
    record("passed", detail, "final comparison")
    if len(models) > 1:
        runner.can_split = processes.on_first(partial(_can_split, runner, models, device, kept[0], max(noises)))
    conditions = runner.conditions._replace(shortcuts=runner.takes_shortcuts, can_split=runner.can_split)
    # A random model would never reproduce a probe, and one that learns in eval mode would learn from it.
    takes_a_probe = not any(noises) and _writes_to_buffers(models) == writes
    add_probe = partial(with_probe, conditions, runner, models, device)
    runner.conditions = processes.on_first(lambda: add_probe(*kept[0][0], takes_a_probe))


def _can_split(
    runner: Runner, models: list[nn.Module], device: torch.device, kept: list[KeptBatch], noise: float
) -> bool | None:
    with isolated_rng(0):
        batches = runner.prepared(models, copy_of_batch(kept[0].raw), device)
    return Members(runner, models, batches, device).can_split(kept[0].outputs[:1], noise)


def _writes_to_buffers(models: Sequence[nn.Module]) -> list[tuple[int, int]]:
    buffers = [buffer for model in models for buffer in model.buffers() if not buffer.is_inference()]
    return [(id(buffer), buffer._version) for buffer in buffers]


class _Comparison:
    def __init__(self, runner: Runner, models: list[nn.Module], device: torch.device) -> None:
        self._runner = runner
        self._models = models
        self._device = device
        self._samples = samples_to_check(models[0])
        self._noise = 0.0
        self._has_checked_shortcuts = False

    def run(self, kept: Sequence[list[KeptBatch]]) -> float:
        """It gives the largest difference between plain runs, where any was needed to explain a difference."""
        for member, batches in reversed(list(enumerate(kept))):
            for batch in reversed(batches):
                self._compare(batch, slice(member, member + len(batch.outputs)), other=(kept[0] or batches)[0])
        return self._noise

    def _compare(self, batch: KeptBatch, members: slice, other: KeptBatch) -> None:
        """What a member has kept from its own batch would pass for that batch. It does not pass for the `other`."""
        rounding = self._runner.rounding(self._models, self._device)
        tolerance = Tolerance.of(batch.outputs, rounding)._replace(noise=self._noise)
        if (few := first_samples_reversed(batch.raw, self._samples)) is not None:
            expected = [values[: self._samples].flip(0) for values in batch.outputs]
            if tolerance.holds(expected, values_of(partial(self._outputs, few, members))):
                return
        if not self._has_checked_shortcuts:
            self._has_checked_shortcuts = True
            self._check_shortcuts(other.raw)
        # An output may depend on the other samples in its batch.
        run_again = partial(values_of, partial(self._outputs, batch.raw, members))
        if tolerance.holds(batch.outputs, run_again()):
            return
        self._check_shortcuts(batch.raw)
        name = "a model" if len(batch.outputs) > 1 else f"the model of member {members.start + 1}"
        try:
            outputs = self._outputs(batch.raw, members)
        except Exception as error:
            if is_users_error(error):
                add_remark(error, CHANGED.format(member=name, fault="now raises this error on a calibration batch"))
            raise
        found = compared_values(outputs)
        allowed = tolerance.with_noise(found, batch.outputs, run_again, MOST_PLAIN_RUNS)
        if allowed is None:
            fault = f"gives other outputs, which differ by up to {largest_difference(found, batch.outputs):.3g}"
            raise ValueError(CHANGED.format(member=name, fault=fault))
        self._noise = allowed.noise

    def _check_shortcuts(self, raw: Any) -> None:
        batches = self._runner.prepared(self._models, copy_of_batch(raw), self._device)
        self._runner.check_shortcuts(self._models, batches, self._device)

    def _outputs(self, raw: Any, members: slice) -> list[Tensor]:
        return self._runner.outputs_for_raw(self._models, copy_of_batch(raw), self._device)[members]
