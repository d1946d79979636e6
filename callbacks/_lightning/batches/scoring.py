"""Running models over held-out samples as the Trainer would: with its batch hooks, its precision and its ranks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn

from torch_p2e._check_record import record
from torch_p2e._checks.leaks import watching
from torch_p2e._data.digests import Digests, item_digests
from torch_p2e._data.formats.batch_format import BatchReader, PredictFn
from torch_p2e._data.formats.dry_runs import DryRun
from torch_p2e._data.parts import nesting
from torch_p2e._data.similarity import alike
from torch_p2e._models.agreement import unless_models_fail
from torch_p2e._models.predictor import Predictor, runner_of
from torch_p2e._models.runner import Runner
from torch_p2e._models.scorer import Scorer
from torch_p2e._random_state import isolated_rng

from ..internals import datamodule_of, hooking_datamodule, rounds_batches
from ..optimizers import keeping_optimizers
from ..ranks import TrainerRanks
from ..single_step import loss_outside_a_fit
from ..stand_in import FACTS, TrainerStandIn, overridden_hooks
from .handling import BatchHandling, has_hooks, module_hooks, placeholders_for, prepare, with_placeholders
from .hook_runner import BatchHookRunner

NOT_VERIFIED = (
    "The models do not fit in the device's memory together, so the predictor was not compared with its calibration. "
    "Pass offload=True to keep one model on the device at a time."
)


class TrainerScorer(Scorer):
    """Targets go through the batch hooks of `reference`, which stands for the user's module, and so are in its units.

    So do inputs, except for `folds`. Each of those has trained with its own hooks, which have not seen its held-out
    samples.
    """

    def __init__(
        self,
        trainer: L.Trainer,
        conformal: nn.Module,
        reader: BatchReader,
        reference: nn.Module,
        *,
        folds: bool = False,
        offload: bool = False,
    ) -> None:
        device = trainer.strategy.root_device
        super().__init__(conformal, Runner(reader, offload), device, folds=folds, processes=TrainerRanks(trainer))
        self.trainer = trainer
        self._reference = reference
        self._facts = {name: getattr(trainer, name) for name in FACTS}
        self._stand_in = TrainerStandIn(self._facts, datamodule_of(trainer), trainer)
        self.datamodule = None if hooking_datamodule(trainer) is None else self._stand_in.held_datamodule

    @contextmanager
    def using(self, models: Sequence[nn.Module]) -> Iterator[None]:
        """The reference too, if its hooks run. All end on the CPU."""
        needed = list(models)
        if module_hooks(self._reference, self.datamodule):
            needed.append(self._reference)
        try:
            for model in needed:
                if model is not self.trainer.lightning_module:
                    self._stand_in.serve(model)
            with super().using(needed):
                yield
        finally:
            for model in needed:
                model.cpu()

    def precision(self) -> AbstractContextManager[Any]:
        return self.trainer.precision_plugin.forward_context()

    def _through_hooks(self, raw: Any, owner: nn.Module, dataloader_idx: int, precision: str | None) -> Any:
        options: dict[str, Any] = {
            "precision": precision,
            "offload": self.runner.offload,
            "dataloader_idx": dataloader_idx,
        }
        return prepare(raw, owner, self.datamodule, self.device, **options)

    def _has_member_hooks(self, model: nn.Module) -> bool:
        return self._folds and any(module_hooks(owner, self.datamodule) for owner in (model, self._reference))

    def prepared(self, raw: Any, model: nn.Module | None = None, dataloader_idx: int = 0) -> Any:
        owner = model if model is not None and self._has_member_hooks(model) else self._reference
        return self._through_hooks(raw, owner, dataloader_idx, self._facts["precision"])

    def target(self, raw: Any, dataloader_idx: int = 0) -> Tensor:
        """At full precision: rounded targets would shift the scores."""
        precision = None if rounds_batches(self.trainer) else self._facts["precision"]
        # A hook that draws must draw the same for the inputs.
        with isolated_rng() if has_hooks(self._reference, self.datamodule) else nullcontext():
            return self.reader.target(self._through_hooks(raw, self._reference, dataloader_idx, precision))

    def _inputs_and_target(
        self, models: Sequence[nn.Module], raw: Any, dataloader_idx: int
    ) -> tuple[list[Any], Tensor | None]:
        by_member_hooks = self._has_member_hooks(models[0]) and list(models) != [self._reference]
        target = self.target(raw, dataloader_idx) if by_member_hooks or rounds_batches(self.trainer) else None
        if by_member_hooks:
            return [self.prepared(raw, model, dataloader_idx) for model in models], target
        return [self.prepared(raw, None, dataloader_idx)] * len(models), target

    def dry_run(self, model: nn.Module, raw: Any, *, is_training_batch: bool = False) -> DryRun:
        """Any model but the user's own is taken to be a temporary one."""
        dry_run = super().dry_run(model, raw, is_training_batch=is_training_batch)
        trainer = self.trainer
        if model is trainer.lightning_module:
            return dry_run

        def run_apart(function: PredictFn, model: nn.Module, batch: Any) -> Any:
            """A step may refer to the user's module or scheduler by a global. That ends it, and changes neither."""
            with watching([model], [trainer.lightning_module], "", lambda: False), keeping_optimizers(trainer):
                return dry_run.runner(function, model, batch)

        loss_fn = partial(loss_outside_a_fit, trainer, self._stand_in)
        return replace(dry_run, runner=run_apart, is_copy=True, loss_fn=loss_fn)

    def _handling(self, models: Sequence[nn.Module], raw: Any) -> BatchHandling:
        """How these members have been given their batches, as one batch shows it."""
        handling = BatchHandling(
            module_hooks=module_hooks(models[0], self.datamodule),
            datamodule_hooks=overridden_hooks(self.datamodule),
            reads_datamodule=self._stand_in.asked_for_datamodule and self._stand_in.held_datamodule is not None,
            container=_container_of(raw),
            are_folds=self._folds,
            per_member=self._has_member_hooks(models[0]) and self._hooks_differ(models, raw),
            nesting=max(1, nesting(raw)),
            trainer=self._facts,
        )
        if not has_hooks(models[0], self.datamodule) or not (placeholders := placeholders_for(raw)):
            return handling
        container = list if isinstance(raw, list) else tuple
        filled = [container(with_placeholders(raw, placeholders, value)) for value in (0, 1)]
        if self._predicts_alike(models[0], [raw, *filled]):
            return replace(handling, placeholders=placeholders)
        return replace(handling, needs_whole_batch=True)

    def _new_runner(self, predictor: Predictor, raw: Any) -> Runner:
        handling = self._handling(list(predictor.models), raw)
        offload = runner_of(predictor).offload
        return BatchHookRunner(
            predictor.models, self.reader, offload, handling, datamodule_of(self.trainer), self.trainer
        )

    def on_device(self, predictor: Predictor, work: Callable[[], None]) -> None:
        """The predictor ends on the CPU."""
        try:
            with self.precision():
                super().on_device(predictor, work)
        except torch.OutOfMemoryError:
            if self.processes.count > 1:
                raise
            record("skipped", NOT_VERIFIED, "final comparison")
            self.processes.say(NOT_VERIFIED)
        finally:
            predictor.cpu()

    def _hooks_differ(self, models: Sequence[nn.Module], raw: Any) -> bool:
        def digests(model: nn.Module | None) -> Digests:
            with self.using([] if model is None else [model]), isolated_rng(0):
                return item_digests(self.prepared(raw, model))

        of_reference = digests(None)
        return any(digests(model) != of_reference for model in models)

    def _predicts_alike(self, model: nn.Module, batches: list[Any]) -> bool:
        def outputs() -> list[Tensor]:
            return [self.outputs_of(model, raw) for raw in batches]

        found = unless_models_fail(outputs, "filling a batch up with placeholders")
        return found is not None and all(alike(found[0], other) for other in found[1:])


def _container_of(batch: Any) -> str:
    if isinstance(batch, list):
        return "list"
    return "tuple" if isinstance(batch, tuple) else "other"
