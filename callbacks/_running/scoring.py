"""Running models over held-out rows as the Trainer would, shared between its ranks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import lightning.pytorch as L
import numpy as np
from torch import Tensor, nn

from torch_p2e import ConformalPredictor
from torch_p2e._checks.independence import watching
from torch_p2e._entry_points import BatchReader, PredictFn, Trial, alike, method_of, nesting
from torch_p2e._models.batches import Scored
from torch_p2e._models.committees import Committees
from torch_p2e._models.digests import item_digests
from torch_p2e._models.loaders import Indices
from torch_p2e._models.running import Conditions, Runner, current_autocast
from torch_p2e._random_state import isolated_rng

from .._checks.optimisers import keeping_optimisers
from .._lightning.internals import datamodule_of, hooking_datamodule, rounds_batches
from .._lightning.lone_step import loss_outside_a_fit
from .._lightning.ranks import on_all_ranks
from .._lightning.stand_in import FACTS, TrainerStandIn, overridden_hooks
from .treatment import Treatment, has_hooks, module_hooks, placeholders_for, prepare, with_placeholders


class Scorer:
    """Targets go through the batch hooks of `reference`, which stands for the user's module, and so are in its units.

    So do inputs, but for `folds`: each of those has trained with its own hooks, which have not seen its held-out rows.
    """

    def __init__(
        self,
        trainer: L.Trainer,
        conformal: ConformalPredictor,
        reader: BatchReader,
        reference: nn.Module,
        *,
        folds: bool = False,
        offload: bool = False,
    ) -> None:
        self.trainer, self.reader, self._reference = trainer, reader, reference
        self.device, self._folds, self._offload = trainer.strategy.root_device, folds, offload
        self._runner, self.method = Runner(reader, offload), method_of(conformal)
        self.committees: Committees | None = None  # known once all folds are scored
        self._facts = {name: getattr(trainer, name) for name in FACTS}
        self._stand_in = TrainerStandIn(self._facts, datamodule_of(trainer), trainer)
        self.datamodule = None if hooking_datamodule(trainer) is None else self._stand_in.held_datamodule

    def share(self, rows: Indices) -> Indices:
        """This rank's part of the rows, with no padding."""
        return np.array_split(rows, self.trainer.world_size)[self.trainer.global_rank]

    @contextmanager
    def using(self, models: Sequence[nn.Module]) -> Iterator[None]:
        """Have these models, and the reference if its hooks run, ready on the device. They end on the CPU."""
        needed = [*models, *[self._reference] * bool(module_hooks(self._reference, self.datamodule))]
        try:
            for model in needed:
                if model is not self.trainer.lightning_module:
                    self._stand_in.serve(model)
                model.to("cpu" if self._offload else self.device)
            yield
        finally:
            for model in needed:
                model.cpu()

    def _prepare(self, raw: Any, owner: nn.Module, dataloader_idx: int = 0, *, exact: bool = False) -> Any:
        precision = None if exact and rounds_batches(self.trainer) else self._facts["precision"]
        return prepare(
            raw,
            owner,
            self.datamodule,
            self.device,
            precision=precision,
            offload=self._offload,
            dataloader_idx=dataloader_idx,
        )

    def target(self, raw: Any, dataloader_idx: int = 0) -> Tensor:
        """At full precision: rounded targets would shift the scores."""
        # A hook that draws must draw the same for the inputs.
        with isolated_rng() if has_hooks(self._reference, self.datamodule) else nullcontext():
            return self.reader.target(self._prepare(raw, self._reference, dataloader_idx, exact=True))

    def _owner(self, models: Sequence[nn.Module]) -> nn.Module:
        has_own = self._folds and any(module_hooks(m, self.datamodule) for m in (models[0], self._reference))
        return models[0] if has_own else self._reference

    def _autocast(self) -> str | None:
        with self.trainer.precision_plugin.forward_context():
            return current_autocast(self.device)

    def trial(self, model: nn.Module, raw: Any, *, is_training_batch: bool = False) -> Trial:
        """Inside `using`. Any model but the user's own is taken to be a throw-away one."""
        trial = self._runner.trial(model, self._prepare(raw, self._owner([model])), self.device, self._autocast())
        if model is self.trainer.lightning_module:
            return trial
        loss_fn = partial(loss_outside_a_fit, self.trainer, self._stand_in)

        def run_apart(function: PredictFn, model: nn.Module, batch: Any) -> Any:
            """A step may refer to the user's module or scheduler by a global. That ends it, and changes neither."""
            with (
                watching([model], [self.trainer.lightning_module], "", lambda: False),
                keeping_optimisers(self.trainer),
            ):
                return trial.runner(function, model, batch)

        return replace(trial, runner=run_apart, is_copy=True, loss_fn=loss_fn, is_training_batch=is_training_batch)

    def score_batch(
        self, models: Sequence[nn.Module], raw: Any, dataloader_idx: int = 0, committee: Committees | None = None
    ) -> Scored:
        """Inside `using`. Folds are scored one at a time, and a `committee` makes one member of a fold's models."""
        owner = self._owner(models)
        apart = owner is not self._reference or rounds_batches(self.trainer)
        target = self.target(raw, dataloader_idx) if apart else None
        if owner is self._reference:
            batches = [self._prepare(raw, owner, dataloader_idx)] * len(models)
        else:
            batches = [self._prepare(raw, model, dataloader_idx) for model in models]
        with self.trainer.precision_plugin.forward_context():
            scored = self._runner.score(models, batches, self.device, target)
        return scored if committee is None else scored._replace(outputs=committee.combined(scored.outputs))

    def score_here(self, models: Sequence[nn.Module], batches: list[Any], seed: int, dataloader_idx: int = 0) -> Scored:
        """All models on the same batches, on this rank alone."""

        def by_all(some: list[Any]) -> Iterator[Scored]:
            by_team = []
            size = len(models) if not self._folds else self.committees.size if self.committees else 1
            for k in range(len(models) // size):
                team, committee = models[k * size : (k + 1) * size], self.committees and self.committees.of_member(k)
                with self.using(team), isolated_rng(seed):
                    by_team.append([self.score_batch(team, raw, dataloader_idx, committee) for raw in some])
            for parts in zip(*by_team, strict=True):
                yield parts[0]._replace(outputs=[output for part in parts for output in part.outputs])

        # Pooled outputs can be large, so only one batch of them is held at a time.
        at_once = [[raw] for raw in batches] if self.method.task.pooled else [batches]
        return Scored.join(chain.from_iterable(map(by_all, at_once)), self.method, checks=False)

    def score(
        self,
        models: Sequence[nn.Module],
        own_batches: Iterable[Any],
        watch: Callable[[], AbstractContextManager[None]],
        committee: Committees | None = None,
    ) -> Scored:
        """Score this rank's batches, the first of them inside the context `watch()`, and return those of all ranks."""

        def own_share() -> list[Scored]:
            with self.using(models):
                batches = iter(own_batches)
                for raw in batches:
                    with watch():
                        first = self.score_batch(models, raw, 0, committee)
                    others = (self.score_batch(models, raw, 0, committee) for raw in batches)
                    return [Scored.join(chain([first], others), self.method)]
            return []

        shares = [part for share in on_all_ranks(self.trainer, own_share) for part in share]
        return shares[0] if len(shares) == 1 else Scored.join(shares, self.method, checks=False)

    def describe(self, models: Sequence[nn.Module], raw: Any) -> tuple[Conditions, Treatment]:
        """How these members have been given their batches, as one batch shows it."""

        def hooked(owner: nn.Module, batch: Any = raw) -> Any:
            with isolated_rng(0):
                return self._prepare(batch, owner)

        with self.using([]):
            batch = hooked(self._reference)
        conditions = Conditions.of(self._autocast(), batch, self.reader)._replace(committees=self.committees)
        treatment = Treatment(
            module_hooks=module_hooks(models[0], self.datamodule),
            datamodule_hooks=overridden_hooks(self.datamodule),
            reads_datamodule=self._stand_in.asked_for_datamodule and self._stand_in.held_datamodule is not None,
            container="list" if isinstance(raw, list) else "tuple" if isinstance(raw, tuple) else "other",
            are_folds=self._folds,
            nesting=max(1, nesting(raw)),
            trainer=self._facts,
        )
        for model in models if self._owner(models) is not self._reference else ():
            with self.using([model]):
                if item_digests(hooked(model)) != item_digests(batch):
                    treatment = replace(treatment, per_member=True)
        if has_hooks(models[0], self.datamodule) and (placeholders := placeholders_for(raw)):
            with self.using(models[:1]):
                filled: list[Any] = [with_placeholders(raw, placeholders, value) for value in (0, 1)]
                filled = filled if isinstance(raw, list) else list(map(tuple, filled))
                blind = self._predicts_alike(models[0], [raw, *filled])
            treatment = replace(treatment, placeholders=placeholders if blind else None, needs_whole_batch=not blind)
        return conditions, treatment

    def _predicts_alike(self, model: nn.Module, batches: list[Any]) -> bool:
        outputs = []
        try:
            for raw in batches:
                with isolated_rng(0):
                    outputs += self.score_batch([model], raw).outputs
        except Exception:  # the hooks refuse a placeholder
            return False
        return all(alike(outputs[0], other) for other in outputs[1:])
