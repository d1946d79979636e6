"""Many copies of a module, trained as one. Nothing that one member computes reaches another."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e._core.tensors import same_values
from torch_p2e._models.stacking import slots_of, using_tensors
from torch_p2e._random_state import RandomState

from .attributes import FixedAttributes
from .bare_steps import BareModule, silence_metrics
from .logged_values import Entry
from .optimizer import StackedOptimizer, settings_of, weights_of
from .reads import Choice, Read, Reads, constant
from .reasons import CONTROL_RUNS, NotBatchableError, cannot_run, does_not_repeat, method_name
from .sample_tensors import BatchForm


class Batches(NamedTuple):
    """One for each of some members."""

    members: Tensor | None  # their places in the stack, or None for all
    tensors: Callable[[], list[Tensor]]  # new ones each time, since a step may change them
    form: BatchForm
    batch_idx: int


class Outcome(NamedTuple):
    losses: Tensor
    logged: dict[Entry, Tensor]
    state: list[Tensor]  # the buffers and frozen weights
    settings: list[dict[str, Any]]  # the optimizer's

    def is_same_as(self, other: "Outcome") -> bool:
        found, others = ([result.losses, *result.logged.values(), *result.state] for result in (self, other))
        if self.logged.keys() != other.logged.keys() or self.settings != other.settings:
            return False
        return all(map(same_values, found, others))


class StepState(NamedTuple):
    """All that a step starts from but the trainable weights."""

    random: RandomState
    generators: dict[str, Any]
    settings: list[dict[str, Any]]
    state: list[Tensor]


def loss_in(result: object) -> Any:
    return result.get("loss") if isinstance(result, Mapping) else result


class Stack:
    """The `lead` module's code runs on all members' weights at once. Each member's own are views of those.

    Every step finds the lead's plain attributes as they were before training. So what a step does depends on the
    weights, the batch, the generators and the progress alone, and any step can be tried by itself.
    """

    def __init__(
        self,
        lead: BareModule,
        datamodule: L.LightningDataModule | None,
        members: Sequence[nn.Module],
        clipping: Mapping[str, Any],
    ) -> None:
        self.lead = lead
        self._slots = slots_of(lead.model)
        stacked: dict[int, Tensor] = {}
        for (holder, name), *others in zip(self._slots, *map(slots_of, members), strict=True):
            current = holder[name]
            tensors = [other[key] for other, key in others]
            if id(current) not in stacked:  # weights may be tied
                whole = torch.stack([tensor.detach() for tensor in tensors])
                stacked[id(current)] = whole.requires_grad_(current.requires_grad)
                for tensor, view in zip(tensors, whole.detach(), strict=True):
                    tensor.data = view
        self.tensors = list(stacked.values())
        places = list(stacked)
        self._places = [places.index(id(holder[name])) for holder, name in self._slots]
        if any(id(weight) not in stacked for weight in weights_of(lead.optimizer)):
            raise NotBatchableError(f"{self._name('configure_optimizers')} optimizes a tensor that no layer holds")
        optimized = [stacked[id(weight)] for weight in weights_of(lead.optimizer)]
        self.optimizer = StackedOptimizer(lead.optimizer, optimized, clipping)
        for weight in lead.model.parameters():
            if weight.requires_grad:  # a step that gets at it by another way than its layer then has no finite loss
                weight.data = torch.full_like(weight, torch.nan)
        silence_metrics(lead.model)
        self._step = lead.step("training_step")
        self._failed_calls: set[Any] = set()
        self._reads_values = False
        self.attributes = FixedAttributes({"": lead.model, "datamodule": datamodule})
        #: The attributes that the step has changed, and that were put back.
        self.forgotten: dict[str, None] = {}
        self.last_reads: list[Read] = []

    def _name(self, method: str) -> str:
        return method_name(self.lead.model, method)

    def backward(self, batches: Batches, further_probes: Sequence[Choice] = ()) -> Outcome:
        """Add these batches' gradients. The `further_probes` may give values that the step rejects."""
        progress = self.lead.progress
        progress.is_last_batch = batches.batch_idx + 1 == progress.num_training_batches
        tensors = self.tensors
        if batches.members is not None:
            tensors = [tensor.index_select(0, batches.members) for tensor in tensors]
        start = self._step_state(tensors) if self._reads_values else None
        reads = Reads(tensors, self._failed_calls)
        versions = [tensor._version for tensor in tensors]
        settings = settings_of(self.lead.optimizer) if self.lead.on_plateau else None
        outcome = self._run(tensors, batches, reads)
        if settings not in (None, outcome.settings):
            raise NotBatchableError(f"{self._name('training_step')} sets a rate that a plateau schedule sets too")
        try:
            if outcome.losses.requires_grad or not reads.found:  # else a stand-in has cut the graph: a probe says which
                (outcome.losses.sum() / progress.accumulate_grad_batches).backward()
        except RuntimeError as error:
            raise NotBatchableError(cannot_run(f"the backward pass of {self._name('training_step')}", error)) from error
        self.last_reads = reads.found
        if reads.found:
            self._reads_values = True
            self._require_no_branching_on_values(batches, tensors, reads, start and (start, outcome), further_probes)
        if batches.members is not None:
            for whole, part, version in zip(self.tensors, tensors, versions, strict=True):
                if part._version != version or not part.requires_grad:  # batch norm's writes are not counted
                    whole.detach()[batches.members] = part.detach()
        return outcome

    def _run(self, tensors: list[Tensor], batches: Batches, reads: Reads) -> Outcome:
        entries: list[Entry] = []

        def one_member(member_tensors: list[Tensor], leaves: list[Tensor]) -> list[Tensor]:
            with reads:
                loss = self.loss(member_tensors, batches.form.build(leaves), batches.batch_idx)
                logged = self.lead.log.take()
                entries.extend(logged)
                return [loss, *(torch.as_tensor(value).detach().reshape(()) for value in logged.values())]

        losses, *logged = torch.func.vmap(one_member, randomness="different")(tensors, batches.tensors())
        state = [tensor for tensor, whole in zip(tensors, self.tensors, strict=True) if not whole.requires_grad]
        return Outcome(losses, dict(zip(entries, logged, strict=True)), state, settings_of(self.lead.optimizer))

    def loss(self, tensors: Sequence[Tensor], batch: Any, index: int) -> Tensor:
        """Of one member, whose tensors these are."""
        member_tensors = [tensors[place] for place in self._places]
        try:
            with using_tensors(self._slots, member_tensors):
                result = self._step(batch, index)
                slots = zip(self._slots, member_tensors, strict=True)
                replaced = [name for (holder, name), tensor in slots if holder[name] is not tensor]
        finally:
            with torch._C.DisableTorchFunction():
                self.forgotten |= dict.fromkeys(self.attributes.put_back())
        if replaced:
            raise NotBatchableError(f"{self._name('training_step')} assigns a new tensor to `{replaced[0]}`")
        if not isinstance(loss := loss_in(result), Tensor):
            epoch = self.lead.progress.current_epoch
            raise NotBatchableError(f"{self._name('training_step')} returns no loss for batch {index} of epoch {epoch}")
        return loss

    # Whether the values that a step has read make a difference to it.

    def _step_state(self, tensors: list[Tensor]) -> StepState:
        state = [t.detach() if t.requires_grad else t.clone() for t in tensors]
        settings = [dict(group) for group in self.lead.optimizer.param_groups]
        return StepState(RandomState(), self.attributes.generators(), settings, state)

    def _return_to(self, moment: StepState) -> None:
        moment.random.restore()
        self.attributes.set_generators(moment.generators)
        for group, settings in zip(self.lead.optimizer.param_groups, moment.settings, strict=True):
            group.update(settings)

    def _require_no_branching_on_values(
        self,
        batches: Batches,
        tensors: list[Tensor],
        reads: Reads,
        known: tuple[StepState, Outcome] | None,
        further_probes: Sequence[Choice],
    ) -> None:
        """`known` is where the step began and how it ended. At the first read that was not kept, so it is made anew."""
        end = self._step_state(tensors)
        start = end if known is None else known[0]

        def probe(choice: Choice, only: Read | None = None) -> Outcome:
            self._return_to(start)
            pairs = zip(start.state, self.tensors, strict=True)
            copies = [tensor if whole.requires_grad else tensor.clone() for tensor, whole in pairs]
            with torch.no_grad():
                return self._run(copies, batches, Reads(copies, self._failed_calls, choice, only))

        def differs(choice: Choice, only: Read | None = None) -> bool:
            try:
                return not probe(choice, only).is_same_as(expected)
            except Exception as error:  # noqa: BLE001
                return choice not in further_probes or isinstance(error, NotBatchableError)

        expected = probe(constant) if known is None else known[1]
        for choice in (*reads.probes(self.lead.progress.global_step), *further_probes):
            if differs(choice):
                if not all(probe(constant).is_same_as(probe(constant)) for _ in range(CONTROL_RUNS)):
                    raise does_not_repeat(self._name("training_step"))
                read = next((read for read in reads.found if differs(choice, read)), reads.found[0])
                raise NotBatchableError(
                    f"{read.line or self._name('training_step')} {read.what}, and the training depends on the result"
                )
        self._return_to(end)

    def why_loss_is_not_finite(self) -> str:
        parameter_ids = set(map(id, self.lead.model.parameters()))
        for place, value in self.attributes.items():
            items = value if type(value) in (list, tuple) else [value]
            if place.key != "_flat_weights" and any(id(item) in parameter_ids for item in items):
                return f"{self._name('training_step')} gets weights from `{place.name}`, and not from their layers"
        if self.last_reads:
            return f"{self.last_reads[0].line or 'the step'} {self.last_reads[0].what}, and the loss is then not finite"
        return f"{self._name('training_step')} gives a loss that is not finite on stacked weights"
