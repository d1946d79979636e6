"""The first check: without the hooks that it skips, the stacked loop does what a real fit did."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from torch_p2e._core.tensors import host_doubles
from torch_p2e._data.digests import item_digests
from torch_p2e._data.parts import copy_of_batch
from torch_p2e._data.similarity import alike
from torch_p2e._messages import listed
from torch_p2e._random_state import seeded_generator

from ..._lightning.copies import copy_module
from ..builder import Builder
from ..optimizer import settings_of
from ..reads import far_off
from ..reasons import NotBatchableError, method_name
from ..sample_tensors import SampleTensors
from ..stack import Stack
from ..validating import sized, validate
from .record import Record, RecordedStep, tensors_of
from .replay import draw_as_for, for_members, load

#: Relative to a tensor's norm. The same operations on the same values agree this well.
SAME = 1e-4
#: Stacked operations sum in another order.
REORDERED = 1e-3
#: With 16 bits, such a sum sometimes rounds to a neighboring value.
REORDERED_HALF = 2e-2
NUDGES = 3


class Result(NamedTuple):
    gradients: list[Tensor | None]
    state: list[Tensor]  # the buffers and frozen weights


def require_same_steps(builder: Builder, record: Record) -> None:
    """The schedulers run through the whole fit, and the recorded steps are taken again as they come."""
    assert record.progress is not None
    progress = copy.copy(record.progress)
    waiting = {step.global_step: step for step in record.steps}
    stack = builder.stack([builder.model()], progress)
    if [tensor.shape[1:] for tensor in stack.tensors] != [tensor.shape for tensor in record.steps[-1].start]:
        raise NotBatchableError("the fitted module has other layers than the untrained one that folds start from")
    for epoch in progress.each_epoch():
        for indices in progress.each_step():
            if (step := waiting.pop(progress.global_step, None)) is not None:
                _Replay(builder, stack, record, step, indices).require_same()
            if not waiting:
                return
            stack.lead.step_schedulers("step", indices[-1])
        stack.lead.step_schedulers("epoch", epoch)
    raise NotBatchableError(f"the fit takes more steps than the Trainer's limits allow {_without(record, {})}")


class _Replay:
    def __init__(self, builder: Builder, stack: Stack, record: Record, step: RecordedStep, indices: range) -> None:
        self._stack = stack
        self._record = record
        self._step = step
        self._device = builder.device
        self._batches = list(zip(indices, step.batches, strict=True))
        self._reordered = _reordered_tolerance(builder)
        self._name = f"step {step.global_step} of the fit"

    def require_same(self) -> None:
        """Gradients and the update are compared apart, since Adam makes a whole step of a gradient that is rounding."""
        step = self._step
        groups = self._stack.lead.optimizer.param_groups
        original_rates = [group["lr"] for group in groups]
        if self._stack.lead.on_plateau:  # as for a member whose rate is not the stack's
            for group in groups:
                group["lr"] = 2 * group["lr"]
        recorded = Result(step.gradients, self._state_among(step.end))
        if not _agree(self._stacked(step.start), recorded, SAME):
            self._look_closer(recorded)
        self._require_same_update()
        if self._stack.lead.on_plateau:
            for group, rate in zip(groups, original_rates, strict=True):
                group["lr"] = rate

    def _state_among(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor for tensor, whole in zip(tensors, self._stack.tensors, strict=True) if not whole.requires_grad]

    def _stacked(self, start: Sequence[Tensor]) -> Result:
        stack = self._stack
        load(stack, start)
        for index, batch in self._batches:
            draw_as_for(stack, batch)
            if not stack.backward(for_members(stack, batch, index), [far_off(1), far_off(-1)]).losses.isfinite().all():
                raise NotBatchableError(stack.why_loss_is_not_finite())
        gradients = [None if weight.grad is None else weight.grad[0] for weight in stack.optimizer.weights]
        return Result(gradients, self._state_among([whole[0].clone() for whole in stack.tensors]))

    def _plain(self, start: Sequence[Tensor]) -> Result:
        stack = self._stack
        tensors = [
            t.to(whole, copy=True).requires_grad_(whole.requires_grad)
            for t, whole in zip(start, stack.tensors, strict=True)
        ]
        for index, batch in self._batches:
            draw_as_for(stack, batch)
            loss = stack.loss(tensors, move_data_to_device(copy_of_batch(batch.raw), self._device), index)
            (loss / stack.lead.progress.accumulate_grad_batches).backward()
        gradient_of = {id(whole): tensor.grad for whole, tensor in zip(stack.tensors, tensors, strict=True)}
        return Result([gradient_of[id(weight)] for weight in stack.optimizer.weights], self._state_among(tensors))

    def _look_closer(self, recorded: Result) -> None:
        """Rounding can put a unit on the other side of a ReLU's zero. It does not do so again at nudged weights."""
        stack = self._stack
        start = self._step.start
        if not _agree(self._plain(start), recorded, SAME):
            changes = dict.fromkeys(stack.forgotten, method_name(stack.lead.model, "training_step"))
            raise NotBatchableError(
                f"{self._name} comes out differently {_without(self._record, self._step.changed_by | changes)}"
            )
        generator = seeded_generator(0)
        for _ in range(NUDGES):
            nudged = list(start)
            for place, tensor in enumerate(start):
                if stack.tensors[place].requires_grad:
                    nudged[place] = tensor * (1 + 0.01 * torch.randn(tensor.shape, generator=generator).to(tensor))
            if _agree(self._stacked(nudged), self._plain(nudged), self._reordered):
                self._stacked(start)
                return
        raise NotBatchableError(
            f"{method_name(stack.lead.model, 'training_step')} gives other gradients or buffers on stacked weights "
            f"than on plain ones, at {self._name}"
        )

    def _require_same_update(self) -> None:
        stack = self._stack
        step = self._step
        current = settings_of(stack.lead.optimizer)
        recorded = step.settings
        rates = None
        if stack.lead.on_plateau:
            rates = [[group["lr"] for group in recorded]]
            current, recorded = ([group | {"lr": None} for group in groups] for groups in (current, recorded))
        if current != recorded:
            raise NotBatchableError(
                f"{self._name} has another learning rate, or other settings, {_without(self._record, step.changed_by)}"
            )
        for weight, gradient in zip(stack.optimizer.weights, step.gradients, strict=True):
            weight.grad = None if gradient is None else gradient.to(weight, copy=True)[None]
        stack.optimizer.load_state(step.moments)
        stack.optimizer.step(rates)
        for whole, start, end in zip(stack.tensors, step.start, step.end, strict=True):
            if whole.requires_grad:
                allowed = self._reordered * _norm(end - start) + 4 * torch.finfo(end.dtype).eps * _norm(end)
                if not _norm(whole.detach()[0].cpu() - end) <= allowed:
                    raise NotBatchableError(
                        f"{type(stack.lead.optimizer).__name__} ends {self._name} with other weights on a stack, "
                        f"{_without(self._record, {})}"
                    )


def _reordered_tolerance(builder: Builder) -> float:
    is_coarse = "16" in str(builder.outer.precision) or _rounds_factors(builder.device)
    return REORDERED_HALF if is_coarse else REORDERED


def _rounds_factors(device: torch.device) -> bool:
    """Whether a matrix product keeps fewer bits of a float32, as under TF32."""
    values = torch.full((64, 64), 1 + 2**-15, dtype=torch.float32, device=device)
    identity = torch.eye(64, dtype=torch.float32, device="cpu").to(device)
    return not torch.equal(values @ identity, values)


def _norm(tensor: Tensor) -> float:
    return float(torch.linalg.vector_norm(host_doubles(tensor)))


def _agree(found: Result, expected: Result, tolerance: float) -> bool:
    """Tensor by tensor. A gradient that is nearly 0 beside the others is all rounding."""
    if [gradient is None for gradient in found.gradients] != [gradient is None for gradient in expected.gradients]:
        return False
    gradients = zip(found.gradients, expected.gradients, strict=True)
    pairs = [(a, b) for a, b in gradients if a is not None and b is not None]
    norms = [_norm(b) for _, b in pairs]
    floor = 0.01 * math.hypot(*norms)
    for (actual, other), norm in zip(pairs, norms, strict=True):
        if not _norm(actual.cpu() - other.cpu()) <= tolerance * (norm + floor):
            return False
    for actual, other in zip(found.state, expected.state, strict=True):
        expected_values = host_doubles(other).nan_to_num(0, 0, 0)
        error = _norm(host_doubles(actual).nan_to_num(0, 0, 0) - expected_values)
        if not error <= tolerance * _norm(expected_values) + 1e-7:
            return False
    return True


def _without(record: Record, changed_by: dict[str, str]) -> str:
    """What the stacked loop lacks, as nearly as can be said."""
    if changed_by:
        changes = [f"to `{name}` by {hook}" for name, hook in reversed(changed_by.items())]
        return f"without the changes {listed(changes)}, which stacked folds do not keep"
    if record.skipped_hooks:
        return f"without {listed(list(record.skipped_hooks))}, which stacked folds skip"
    return "when it is taken again from the untrained module, so training_step uses something that is kept elsewhere"


def require_same_logged_values(builder: Builder, record: Record) -> None:
    """Those that a member's validation gives to early stopping and to a plateau schedule."""
    if (recorded := record.validation) is None or record.progress is None or recorded.random is None:
        return
    progress = copy.copy(record.progress)
    found: dict[str, float] = {}
    member = builder.bare(builder.model(), progress)
    _fill(member.model, recorded.tensors)
    progress.current_epoch = recorded.epoch
    progress.global_step = recorded.global_step
    recorded.random.restore()
    validate(member, sized(recorded.batches), found)
    tolerance = _reordered_tolerance(builder)
    for name, value in found.items():
        if not math.isclose(value, recorded.metric_values.get(name, math.nan), rel_tol=tolerance, abs_tol=1e-6):
            raise NotBatchableError(
                f"{name!r} is monitored, and {method_name(member.model, 'validation_step')} gives another value for it "
                f"{_without(record, record.changed_by)}"
            )


def require_same_predictions(
    builder: Builder, record: Record, fitted: nn.Module, predict: Callable[[nn.Module], Tensor]
) -> None:
    """A member ends with the untrained module's plain attributes, which is right only if predictions use none."""
    assert record.progress is not None
    member = builder.bare(builder.model(), copy.copy(record.progress))
    member.release()
    _fill(member.model, tensors_of(fitted))
    if not alike(predict(copy_module(fitted, "").eval()), predict(member.model.eval())):
        step = method_name(member.model, "training_step")
        without = _without(record, record.changed_by) if record.changed_by else f"without what {step} keeps on it"
        raise NotBatchableError(f"the fitted module's weights give other predictions {without}")


@torch.no_grad()
def _fill(model: nn.Module, tensors: Sequence[Tensor]) -> None:
    for held, tensor in zip(tensors_of(model), tensors, strict=True):
        held.copy_(tensor)


def require_same_samples(record: Record, table: SampleTensors) -> None:
    """The samples are read once, so the fit must have met no others. Padded parts are left out."""
    known = {place: set(numbers) for place, numbers in item_digests(table.columns).items()}
    for step in record.steps:
        for batch in step.batches:
            tensors = table.form.tensors(batch.raw)
            digests = item_digests(tensors).items()
            for (place, numbers), in_batch, column in zip(digests, tensors, table.columns, strict=True):
                if in_batch.shape[1:] == column.shape[1:] and not known[place].issuperset(numbers):
                    raise NotBatchableError(
                        f"step {step.global_step} of the fit has samples that the dataset no longer gives"
                    )
