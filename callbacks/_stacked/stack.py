"""Many copies of a module, trained as one. Nothing that one member computes reaches another."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn, optim

from torch_p2e._models.stacking import plain_state, slots_of, using_tensors

from .._lightning.optimisers import require_own_optimisers
from .._lightning.stand_in import hooks_of, transfer
from .bare_steps import NotBatchableError, Progress, attach_progress, optimisers_of, silence_metrics, step_of

#: These treat each weight by itself. Any other, and any subclass, may mix the members' gradients.
ELEMENTWISE = (
    optim.SGD,
    optim.Adam,
    optim.AdamW,
    optim.RMSprop,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.Adadelta,
)


def with_hooks(trainer: L.Trainer, datamodule: Any, model: nn.Module, name: str) -> Callable[[Any, int], Any]:
    """A step of the model, after the batch hooks."""
    step, device = step_of(model, name), trainer.strategy.root_device
    hooks = hooks_of(model, datamodule)
    if not hooks and name == "training_step":  # its batches are on the device already
        return step
    return lambda batch, index: step(transfer(batch, hooks, device, 0), index)


def loss_of(result: Any) -> Tensor:
    loss = result.get("loss") if isinstance(result, Mapping) else result
    if not isinstance(loss, Tensor):
        raise NotBatchableError("training_step returns no loss")
    return loss


class Stack:
    """The `lead` module's code runs on all members' weights at once. Each member's own are views of those."""

    def __init__(
        self,
        trainer: L.Trainer,
        datamodule: Any,
        lead: L.LightningModule,
        members: Sequence[nn.Module],
        progress: Progress,
    ) -> None:
        self._slots, stacked = slots_of(lead), dict[int, Tensor]()
        for (holder, name), *others in zip(self._slots, *map(slots_of, members), strict=True):
            own, tensors = holder[name], [other[key] for other, key in others]
            if id(own) not in stacked:  # weights may be tied
                stacked[id(own)] = whole = torch.stack([t.detach() for t in tensors]).requires_grad_(own.requires_grad)
                for tensor, view in zip(tensors, whole.detach(), strict=True):
                    tensor.data = view
        self.tensors = [stacked[id(holder[name])] for holder, name in self._slots]
        attach_progress(lead, progress)
        silence_metrics(lead)
        self._step = with_hooks(trainer, datamodule, lead, "training_step")
        self._optimiser, self._schedulers = self._optimiser_for(trainer, lead, stacked)
        self._optimised = [weight for group in self._optimiser.param_groups for weight in group["params"]]
        self._owners = [*lead.modules(), *filter(None, [datamodule])]
        self._state = plain_state(self._owners)

    @staticmethod
    def _optimiser_for(
        trainer: L.Trainer, lead: L.LightningModule, stacked: dict[int, Tensor]
    ) -> tuple[Any, list[Any]]:
        """It is made for one module, whose weights have the shapes that its code expects, and then given the stack."""
        optimisers, schedulers = optimisers_of(trainer, lead)
        require_own_optimisers(optimisers, trainer)
        if len(optimisers) != 1 or type(optimisers[0]) not in ELEMENTWISE or optimisers[0].state:
            names = " and ".join(type(optimiser).__name__ for optimiser in optimisers) or "missing"
            raise NotBatchableError(f"the optimiser is {names}, and not one that is known to treat each weight alone")
        if any(config.reduce_on_plateau for config in schedulers):
            raise NotBatchableError("a scheduler follows a metric, so each fold needs a learning rate of its own")
        for group in optimisers[0].param_groups:
            group["params"] = [stacked[id(weight)] for weight in group["params"]]
            plain = all(w.dtype == torch.float32 and w.device.type in ("cpu", "cuda") for w in group["params"])
            if plain and isinstance(optimisers[0], optim.Adam) and group["fused"] is None and not group["foreach"]:
                group["fused"] = True
        return optimisers[0], schedulers

    def losses(
        self, members: slice, leaves: list[Tensor], build: Callable[[Any], Any], index: int, randomness: str
    ) -> Tensor:
        """`leaves` hold a batch for each of these members, and `build` puts one member's together."""

        def loss(own: list[Tensor], rows: list[Tensor]) -> Tensor:
            with using_tensors(self._slots, own):
                result = loss_of(self._step(build(rows), index))
                if any(holder[name] is not tensor for (holder, name), tensor in zip(self._slots, own, strict=True)):
                    raise NotBatchableError("training_step replaces a buffer")
                return result

        tensors = self.tensors if members == slice(None) else [tensor[members] for tensor in self.tensors]
        losses: Tensor = torch.func.vmap(loss, randomness=randomness)(tensors, leaves)
        return losses

    def step(self, clip: float | None, by_value: bool) -> None:
        gradients = [weight.grad for weight in self._optimised if weight.grad is not None]
        if clip and by_value:
            for gradient in gradients:
                gradient.clamp_(-clip, clip)
        elif clip and gradients:
            norms = torch.stack([gradient.reshape(len(gradient), -1).norm(dim=1) for gradient in gradients]).norm(dim=0)
            factors = (clip / (norms + 1e-6)).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(factors.view(-1, *[1] * (gradient.ndim - 1)))
        self._optimiser.step()
        self._optimiser.zero_grad()

    def step_schedulers(self, interval: str, index: int) -> None:
        for config in self._schedulers:
            if config.interval == interval and (index + 1) % config.frequency == 0:
                config.scheduler.step()

    def require_no_other_state(self) -> None:
        if changed := set(plain_state(self._owners)) ^ set(self._state):
            raise NotBatchableError(f"training changes the attribute {changed.pop()[0]!r}, which is no buffer")
