"""Seeing that a fold trains with an optimizer of its own, and leaves the user's alone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import lightning.pytorch as L

from torch_p2e import DependenceError
from torch_p2e._models.weights import trainable_weights

ADVICE = "Build the optimizer and the scheduler in configure_optimizers, from self.parameters()."


def require_own_optimizers(optimizers: Sequence[Any], outer: L.Trainer) -> None:
    """Before a fold's first step."""
    users = {id(weight) for weight in trainable_weights(outer.lightning_module).values()}
    for optimizer in optimizers:
        if any(id(weight) in users for group in optimizer.param_groups for weight in group["params"]):
            raise DependenceError(
                f"Expected a fold's {type(optimizer).__name__} to hold the fold's weights, but it holds those of the "
                f"module being fitted, so the fold would not train. {ADVICE}"
            )


@contextmanager
def keeping_optimizers(outer: L.Trainer) -> Iterator[None]:
    """Reject a step of the main fit's optimizers. A scheduler's step cannot be seen beforehand, so it is undone."""

    def reject(kind: str) -> None:
        raise DependenceError(f"Expected a fold not to use the main fit's {kind}, but it calls its step. {ADVICE}")

    schedulers = {config.scheduler: dict(vars(config.scheduler)) for config in outer.lr_scheduler_configs}
    groups = [(group, dict(group)) for optimizer in outer.optimizers for group in optimizer.param_groups]
    with ExitStack() as undo:
        for optimizer in outer.optimizers:
            if hasattr(optimizer, "_optimizer_step_pre_hooks"):  # a wrapper of an optimizer may take no hooks
                undo.callback(optimizer.register_step_pre_hook(lambda *args: reject("optimizer")).remove)
        try:
            yield
        finally:
            stepped = [s for s, before in schedulers.items() if vars(s).get("last_epoch") != before.get("last_epoch")]
            for scheduler in stepped:
                vars(scheduler).update(schedulers[scheduler])
            if stepped:
                for group, before in groups:
                    group.update(before)
    if stepped:
        reject("scheduler")
