"""Seeing that a fold trains with an optimiser of its own, and leaves the user's alone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import lightning.pytorch as L

from torch_p2e._checks.leaks import DependenceError
from torch_p2e._models.weights import trainable_weights

ADVICE = "Build the optimiser and the scheduler in configure_optimizers, from self.parameters()."


def require_own_optimisers(optimisers: Sequence[Any], outer: L.Trainer) -> None:
    """Before a fold's first step."""
    users = {id(weight) for weight in trainable_weights(outer.lightning_module).values()}
    for optimiser in optimisers:
        if any(id(weight) in users for group in optimiser.param_groups for weight in group["params"]):
            raise DependenceError(
                f"Expected a fold's {type(optimiser).__name__} to hold the fold's weights, but it holds those of the "
                f"module being fitted, so the fold would not train. {ADVICE}"
            )


@contextmanager
def keeping_optimisers(outer: L.Trainer) -> Iterator[None]:
    """Refuse a step of the main fit's optimisers. A scheduler's step cannot be seen beforehand, so it is undone."""

    def refuse(kind: str) -> None:
        raise DependenceError(f"Expected a fold to leave the main fit's {kind} alone, but it steps it. {ADVICE}")

    schedulers = {config.scheduler: dict(vars(config.scheduler)) for config in outer.lr_scheduler_configs}
    groups = [(group, dict(group)) for optimiser in outer.optimizers for group in optimiser.param_groups]
    with ExitStack() as undo:
        for optimiser in outer.optimizers:
            if hasattr(optimiser, "_optimizer_step_pre_hooks"):  # a wrapper of an optimiser may take no hooks
                undo.callback(optimiser.register_step_pre_hook(lambda *args: refuse("optimiser")).remove)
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
        refuse("scheduler")
