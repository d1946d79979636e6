"""The second check: nothing passes from one member of a stack to another."""

import copy

from torch import Tensor

from torch_p2e._core.tensors import same_values

from ..builder import Builder
from ..reasons import CONTROL_RUNS, NotBatchableError, does_not_repeat, method_name
from ..stack import Stack
from .record import Record, RecordedStep
from .replay import draw_as_for, for_members, load

STEPS = 2
#: The other member's gradients are multiplied by this, so that they pass any limit at which code begins to act.
STRETCH = 1e4


def require_independent_members(builder: Builder, record: Record) -> None:
    """Whatever one member's batch, gradients and learning rate are, the other must end the same, bit for bit."""
    assert record.progress is not None
    step = record.steps[-1]
    progress = copy.copy(record.progress)
    stack = builder.stack([builder.model(), builder.model()], progress)
    progress.current_epoch = step.global_step // progress.steps_per_epoch
    progress.global_step = step.global_step
    usual = _after_steps(stack, step, None)
    for other in (0, 1):
        for before, after in zip(usual, _after_steps(stack, step, other), strict=True):
            if not same_values(before[1 - other], after[1 - other]):
                code = method_name(stack.lead.model, "training_step")
                if not _repeats_itself(stack, step, usual):
                    raise does_not_repeat(code)
                optimizer = type(stack.lead.optimizer).__name__
                raise NotBatchableError(
                    f"one fold's batch reaches another fold's weights, in {code}, in the step of {optimizer} or in a "
                    "global hook of that"
                )


def _repeats_itself(stack: Stack, step: RecordedStep, usual: list[Tensor]) -> bool:
    return all(all(map(same_values, usual, _after_steps(stack, step, None))) for _ in range(CONTROL_RUNS))


def _after_steps(stack: Stack, step: RecordedStep, other: int | None) -> list[Tensor]:
    groups = stack.lead.optimizer.param_groups
    batch = step.batches[0]
    load(stack, step.start)
    stack.optimizer.load_state(step.moments)
    draw_as_for(stack, batch)
    for group, settings in zip(groups, step.settings, strict=True):
        group["lr"] = settings["lr"] or 1e-3
    rates = [[group["lr"] / (10 if member == other else 1) for group in groups] for member in range(2)]
    for _ in range(STEPS):
        stack.backward(for_members(stack, batch, 0, other=other))
        for weight in stack.optimizer.weights:
            if other is not None and weight.grad is not None:
                weight.grad[other] *= STRETCH
        stack.optimizer.step(rates if stack.lead.on_plateau else None)
    return [tensor.detach().clone() for tensor in stack.tensors]
