"""Recording a real fit, without changing it.

A Trainer wraps every hook and every step in `profiler.profile(name)`. That is where the recorder listens, so the
user's module and callbacks are left as they are.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, TypeAlias

import lightning.pytorch as L
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_p2e._data.parts import copy_of_batch
from torch_p2e._random_state import RandomState

from ..._lightning.internals import hooking_datamodule, monitors_a_metric
from ..._lightning.raw_batches import seeing_raw_batches
from ..._lightning.shadow import shadowed
from ..._lightning.stand_in import hooks_of
from ..optimizer import settings_of, weights_of
from ..progress import Progress
from ..reasons import function_name, method_name
from .hook_effects import Before, HookEffects, torch_hook_tables
from .record import Record, RecordedBatch, RecordedStep, RecordedValidation, kept, tensors_of
from .skipped_hooks import is_early_stopping, skipped_hook

MOST_BYTES = 1 << 28
#: Where no hook is skipped, short epochs share a recorded step, so that there is one in this many.
FEWEST_STEPS_APART = 16

#: It is called as an action begins, and gives what to call when that has ended, if anything.
Listener: TypeAlias = Callable[[], Callable[[], None] | None]


class Recorder:
    """It keeps a step of every epoch, the last one, and those that follow a hook's change to an attribute."""

    def __init__(
        self, trainer: L.Trainer, module: L.LightningModule, on_unsupported: Callable[[str], None] | None = None
    ) -> None:
        self.record = Record()
        self._trainer = trainer
        self._module = module
        self._on_unsupported = on_unsupported
        self._listeners: dict[str, Listener | None] = {}
        self._wrapped: list[tuple[dict[int, Any], int, Any]] = []
        self._raw: Any = None
        self._wanted: set[int] = set()
        self._step: RecordedStep | None = None
        self._validation: RecordedValidation | None = None
        self._before_validation: Before | None = None
        self._batches_run = 0
        self._epochs_apart = 1
        self._has_transfer_hooks = False
        self._is_training = self._has_stopped_early = False

    @contextmanager
    def recording(self) -> Iterator[None]:
        trainer = self._trainer
        profiler: Any = trainer.profiler  # type: ignore[attr-defined]
        real_profile = profiler.profile
        real_transfer = trainer.strategy.batch_to_device

        def profile(action: str) -> AbstractContextManager[Any]:
            if action not in self._listeners:
                self._listeners[action] = self._safely(self._listener_for, action)
            if (listener := self._listeners[action]) is None or self.record.why_unsupported:
                return real_profile(action)  # type: ignore[no-any-return]
            return self._observed(listener, real_profile(action))

        def batch_to_device(*args: Any, **kwargs: Any) -> Any:
            self._effects.batch = batch = real_transfer(*args, **kwargs)
            return batch

        self._effects = HookEffects(trainer, self._module)
        self.record.changed_by = self._effects.changed_by
        self.record.blanks = self._effects.blanks
        with ExitStack() as undo:
            undo.enter_context(shadowed(profiler, profile=profile))
            undo.enter_context(shadowed(trainer.strategy, batch_to_device=batch_to_device))
            undo.enter_context(seeing_raw_batches(trainer, partial(self._safely, self._see_raw_batch)))
            undo.callback(self._unwrap_torch_hooks)
            yield
        self._raw = self._effects.batch = None

    @contextmanager
    def _observed(self, listener: Listener, real: AbstractContextManager[Any]) -> Iterator[Any]:
        at_end = self._safely(listener)
        with real as value:
            yield value
        if at_end is not None:
            self._safely(at_end)

    def _safely(self, work: Callable[..., Any], *args: object) -> Any:
        """No fault of the recorder's may reach the user's fit."""
        try:
            return None if self.record.why_unsupported else work(*args)
        except Exception as error:  # noqa: BLE001
            self._mark_unsupported(f'the fit cannot be recorded, which raises {type(error).__name__} ("{error}")')
            return None

    def _mark_unsupported(self, reason: str) -> None:
        if self.record.why_unsupported is None:
            self.record.why_unsupported = reason
            self.record.steps = []
            self._step = None
            if self._on_unsupported is not None:
                self._on_unsupported(reason)

    def _listener_for(self, action: str) -> Listener | None:
        name = action.rpartition(".")[2]
        if action.startswith("[Strategy]"):
            of_strategy: dict[str, Listener] = {
                "on_train_start": self._begin_training,
                "backward": lambda: None if self._step is None else self._keep_gradients,
                "on_validation_start": self._begin_validation,
                "validation_step": self._see_validation_step,
                "on_validation_end": self._keep_logged_values,
                "on_train_end": self._end_training,
            }
            return of_strategy.get(name)
        if hook := skipped_hook(self._trainer, action):
            if name.startswith(("on_train_", "on_validation_", "on_before_", "on_after_")):
                self.record.skipped_hooks[hook] = None
            return partial(self._begin_hook, hook, prepares=name == "setup" or name.endswith("_start"))
        if name in ("on_train_epoch_end", "on_validation_end") and is_early_stopping(self._trainer, action):
            return self._begin_early_stopping
        return {"run_training_epoch": self._begin_epoch, "run_training_batch": self._begin_batch}.get(action)

    # Hooks.

    def _begin_hook(self, hook: str, *, prepares: bool) -> Callable[[], None]:
        self._end_validation_steps()
        return partial(self._end_hook, self._effects.before(), hook, prepares=prepares)

    def _end_hook(self, before: Before, hook: str, *, prepares: bool = False) -> None:
        if effect := self._effects.after(before, hook, prepares=prepares):
            when = f" in epoch {self._trainer.current_epoch}" if self._is_training else ""
            self._mark_unsupported(f"{hook} {effect}{when}, and stacked folds would skip it")

    def _wrap_torch_hooks(self) -> None:
        for table, uses_result in torch_hook_tables(self._trainer, self._module):
            for key, hook in table.items():
                if not any(table is wrapped and key == wrapped_key for wrapped, wrapped_key, _ in self._wrapped):
                    self._wrapped.append((table, key, hook))
                    self.record.skipped_hooks[name := f"the hook {function_name(hook)}"] = None
                    table[key] = partial(self._call_torch_hook, hook, name, uses_result)

    def _call_torch_hook(self, hook: Callable[..., Any], name: str, uses_result: bool, *args: object) -> Any:
        before = self._safely(self._effects.before, args)
        if (result := hook(*args)) is not None and uses_result:
            self._mark_unsupported(f"{name} replaces what it is given, and stacked folds would skip it")
        self._safely(self._end_hook, before, name)
        return result

    def _unwrap_torch_hooks(self) -> None:
        for table, key, hook in self._wrapped:
            if key in table:
                table[key] = hook

    def _begin_early_stopping(self) -> Callable[[], None]:
        self._end_validation_steps()
        was_stopping = self._trainer.should_stop

        def at_end() -> None:
            self._has_stopped_early |= self._trainer.should_stop and not was_stopping

        return at_end

    # Training.

    def _begin_training(self) -> None:
        trainer: Any = self._trainer
        limits = trainer.max_epochs or 0, trainer.max_steps, int(trainer.num_training_batches)
        self.record.progress = Progress(*limits, trainer.accumulate_grad_batches, range(len(trainer.train_dataloader)))
        self.record.is_whole = not (trainer.global_step or trainer.current_epoch)
        self._has_transfer_hooks = bool(hooks_of(self._module, hooking_datamodule(trainer)))
        self._effects.follow_data()
        self._is_training = True

    def _end_training(self) -> None:
        self._is_training = False
        self.record.is_whole &= self._has_stopped_early or not self._trainer.should_stop

    def _begin_epoch(self) -> Callable[[], None]:
        assert self.record.progress is not None
        self._batches_run = 0
        self.record.is_whole &= self._trainer.num_training_batches == self.record.progress.num_training_batches
        self._wrap_torch_hooks()
        self._wanted = self._steps_to_keep(self.record.progress)
        return self._end_epoch

    def _end_epoch(self) -> None:
        trainer = self._trainer
        self.record.epochs = trainer.current_epoch + 1
        has_ended = trainer.should_stop or trainer.global_step == trainer.max_steps
        if self._batches_run < trainer.num_training_batches and self.record.is_whole and not has_ended:
            hook = method_name(self._module, "on_train_batch_start")
            self._mark_unsupported(
                f"epoch {trainer.current_epoch} ends after {self._batches_run} batches, as {hook} can make it"
            )

    def _see_raw_batch(self, batch: Any) -> None:
        self._raw = batch
        if self._validation is not None:
            self._validation.batches.append(copy_of_batch(batch))
        elif self._has_transfer_hooks and self._trainer.training:  # they may draw, or change the batch in place
            self._keep_batch()

    def _begin_batch(self) -> Callable[[], None]:
        self._keep_batch()
        return partial(self._end_batch, self._trainer.should_stop)

    def _keep_batch(self) -> None:
        number, place = divmod(self._batches_run, self._trainer.accumulate_grad_batches)
        is_wanted = self.record.is_whole and (self._effects.has_new_effect or number in self._wanted)
        if self._step is None and not place and is_wanted:
            (optimizer,) = self._trainer.optimizers
            moments = [_kept_state(optimizer.state.get(weight, {})) for weight in weights_of(optimizer)]
            start = kept(tensors_of(self._module))
            changed_by = dict(self._effects.changed_by)
            self._step = RecordedStep(self._trainer.global_step, start, moments, changed_by)
            self._effects.has_new_effect = False
        if self._step is not None and len(self._step.batches) == place:
            generators = self._effects.attributes.generators()
            self._step.batches.append(RecordedBatch(copy_of_batch(self._raw), RandomState(), generators))

    def _steps_to_keep(self, progress: Progress) -> set[int]:
        """By their places in this epoch."""
        epoch = self._trainer.current_epoch
        steps = progress.steps_per_epoch
        first = self._trainer.global_step
        places = {int(step) - first for step in (0, 1, min(progress.estimated_stepping_batches - 1, first + steps))}
        apart = max(self._epochs_apart, 1 if self.record.skipped_hooks else -(-FEWEST_STEPS_APART // max(1, steps)))
        if steps and epoch % apart == 0:
            # The first epoch gives its last step, which may be short, and later ones give steps from all over.
            places.add((steps - 1 + int(0.618 * steps * epoch)) % steps)
        return places

    def _keep_gradients(self) -> None:
        assert self._step is not None
        gradients = [weight.grad for weight in weights_of(self._trainer.optimizers[0])]
        self._step.gradients = [None if gradient is None else kept([gradient])[0] for gradient in gradients]

    def _end_batch(self, was_stopping: bool) -> None:
        trainer = self._trainer
        step = self._step
        self._batches_run += 1
        if trainer.should_stop and not was_stopping:
            self._mark_unsupported(f"{method_name(self._module, 'training_step')} stops the training")
        elif step is not None and trainer.global_step > step.global_step:
            step.end = kept(tensors_of(self._module))
            step.settings = copy.deepcopy(settings_of(trainer.optimizers[0]))
            self.record.steps.append(step)
            self._step = None
            if len(self.record.steps) > 4 and len(self.record.steps) * _bytes_in(step) > MOST_BYTES:
                del self.record.steps[1:-1:2]
                self._epochs_apart *= 2

    # Validation.

    def _begin_validation(self) -> None:
        trainer = self._trainer
        if monitors_a_metric(trainer) and self.record.validation is None and not trainer.sanity_checking:
            tensors = kept(tensors_of(self._module))
            self._validation = RecordedValidation(trainer.current_epoch, trainer.global_step, tensors)

    def _see_validation_step(self) -> None:
        """Steps that follow one another are judged together."""
        if self._before_validation is None:
            self._effects.batch = None
            self._before_validation = self._effects.before()
        if self._validation is not None and self._validation.random is None:
            self._validation.random = RandomState()

    def _end_validation_steps(self) -> None:
        if (before := self._before_validation) is not None:
            self._before_validation = self._effects.batch = None
            self._end_hook(before, method_name(self._module, "validation_step"))

    def _keep_logged_values(self) -> None:
        self._end_validation_steps()
        if (validation := self._validation) is not None:
            metric_values = self._trainer.callback_metrics.items()
            validation.metric_values = {name: float(value) for name, value in metric_values if value.numel() == 1}
            self.record.validation = validation
            self._validation = None


def _kept_state(state: dict[str, Any]) -> dict[str, Any]:
    return {name: kept([v])[0] if isinstance(v, Tensor) else copy.deepcopy(v) for name, v in state.items()}


def _bytes_in(step: RecordedStep) -> int:
    """The weights are held five times: before, after, as gradients and as two moments."""
    batches = [leaf for leaf in tree_leaves([batch.raw for batch in step.batches]) if isinstance(leaf, Tensor)]
    return 5 * sum(tensor.nbytes for tensor in step.start) + sum(tensor.nbytes for tensor in batches)
