"""Taking a batch through the members in the same way at calibration and ever after."""

import copy
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from .._core.arrays import is_foreign_array
from .._core.device import is_traced
from .._data.batch_form import Form, as_in_calibration, form_at
from .._data.batches import Scored, map_tensors, to_device
from .._data.few_samples import first_samples_reversed, samples_to_check
from .._data.formats.batch_format import BatchFormat, BatchReader, PredictFn, as_input, floating_dtype_of
from .._data.formats.dry_runs import DryRun
from .._data.parts import Path, arrays_in, copy_of_batch, nesting, replaced
from .._data.tables import TableFormat
from .._messages import say
from .._random_state import isolated_rng
from .agreement import Tolerance, Values, rounding_on, values_of
from .fold_ensembles import FoldEnsembles
from .modes import BORROWING, HALF_DTYPES, current_autocast, with_model
from .running_once import RunningOnce
from .stacking import StackedModels

T = TypeVar("T")

SHORTCUTS_OFF = (
    "Each model runs by itself on its own copy of a batch, because sharing the batch or a frozen part between the "
    "models changes their outputs. The results are correct, but predictions can take longer."
)


class Conditions(NamedTuple):
    """How the models were run at calibration. Run otherwise, they would be other models."""

    autocast: str | None = None
    tuple_batches: bool = True
    nesting: int = 1  # of such a batch: 2 if its x is a tuple too
    reading: dict[str, Any] | None = None  # a `BatchFormat`
    committees: Sequence[Any] | None = None  # `FoldEnsembles`. This name and the last are stored, and so must stay
    audit: dict[str, Any] | None = None  # what was measured under them
    shortcuts: bool = True  # False if they were found to change the outputs
    has_predict_fn: bool = False
    batch: Form | None = None  # as the loader gave it
    weights: str | None = None  # the name of their dtype
    table: Sequence[Any] | None = None  # a `TableFormat`
    design: Sequence[Any] = ()  # of the calibration samples, for a later audit
    probe: dict[str, Any] | None = None  # the members' outputs on a synthetic batch of that form
    can_split: bool | None = None  # whether a part of a batch gets the same outputs by itself, if that has shown


class Runner:
    """Takes a batch through models. The callbacks' subclass adds Lightning's batch hooks.

    Its shortcuts are to give all models the same batch, to stack them, and to run their frozen parts once.
    """

    runs_hooks = False

    def __init__(self, reader: BatchReader, offload: bool) -> None:
        self.reader = reader
        self.offload = offload
        self.conditions: Conditions | None = None
        self.fold_ensembles: FoldEnsembles | None = None
        self.table: TableFormat | None = None
        self.takes_shortcuts = True
        self._has_checked_shortcuts = False
        self.stacked: StackedModels | None = None  # for models of one architecture
        self.can_split: bool | None = None
        self.forget_common_layers()
        self.lock = CopyableLock()  # a model may keep values on itself in the middle of a call

    def for_calibration(self) -> Self:
        """A copy that has forgotten all that it found out under the earlier calibration."""
        runner = copy.copy(self)
        runner.conditions = runner.stacked = None
        runner.takes_shortcuts = True
        runner._has_checked_shortcuts = False
        runner.forget_common_layers()
        return runner

    def forget_common_layers(self) -> None:
        # For models with common weights: for all of them, and for each member's.
        self._once: dict[int | None, RunningOnce] = defaultdict(RunningOnce)

    def set_conditions(self, conditions: Conditions | None) -> None:
        self.conditions = conditions
        conditions = conditions or Conditions()
        self.takes_shortcuts = conditions.shortcuts
        self.can_split = conditions.can_split
        self.table = TableFormat(*conditions.table) if conditions.table else None
        self.fold_ensembles = FoldEnsembles.of(conditions.committees) if conditions.committees else None
        self.reader = replace(self.reader, batch_format=BatchFormat.of(conditions.reading))

    def stored_handling(self) -> dict[str, str]:
        """What a saved predictor must know of batch hooks."""
        return {}

    def attach(self) -> None:
        """Give the models what they need from this runner, after something else has run them."""

    def is_bare_input(self, batch: Any) -> bool:
        """Whether this is x alone, where the loader's batches held more."""
        conditions = self.conditions
        return conditions is not None and conditions.tuple_batches and nesting(batch) < conditions.nesting

    def with_arrays_converted(self, batch: Any, model: nn.Module, device: torch.device) -> Any:
        """The batch with its NumPy arrays and frames in the containers and dtypes that the calibration had."""
        if self.table is not None and not isinstance(batch, Tensor) and not is_traced():
            batch = self.table.applied(batch, model)
            if self.table.makes_tensors:
                return to_device(batch, device)
        if isinstance(batch, Tensor) or is_traced() or self.conditions is None or self.conditions.batch is None:
            return to_device(as_input(batch, model), device) if is_foreign_array(batch) else batch
        conditions = self.conditions
        if is_foreign_array(batch):
            form = form_at(conditions.batch, self._path_of_x(batch))
            return to_device(as_in_calibration(batch, form, conditions.weights, model), device)
        for part in arrays_in(batch):
            if is_foreign_array(part.value) and (form := form_at(conditions.batch, part.path)) is not None:
                converted = as_in_calibration(part.value, form, conditions.weights, model)
                batch = replaced(batch, part.path, to_device(converted, device))
        return batch

    def _path_of_x(self, x: object) -> Path:
        """Where the calibration's batches held what is now given alone."""
        if self.is_bare_input(x):
            return (0,)
        call = self.reader.batch_format.call
        return call.inputs[0] if call is not None and call.inputs else ()

    def completed(self, batch: Any) -> Any:
        """The batch, with whatever `for_each` needs in place of a missing target."""
        return batch

    def for_each(self, models: Sequence[nn.Module], batch: Any, device: torch.device) -> list[Any]:
        """The batch as each of these models takes it."""
        return [batch] * len(models)

    def prepared(self, models: Sequence[nn.Module], raw: Any, device: torch.device) -> list[Any]:
        """The same for a batch as the loader gave it. Batch hooks move it to the device themselves."""
        if self.table is not None:
            raw = self.table.applied(raw, nn.ModuleList(models))
        if not self.runs_hooks:
            raw = to_device(raw, device)
        return self.for_each(models, self.completed(raw), device)

    def outputs_for_raw(self, models: Sequence[nn.Module], raw: Any, device: torch.device) -> list[Tensor]:
        return self.outputs(models, self.prepared(models, raw, device), device)

    def outputs(
        self, models: Sequence[nn.Module], batches: list[Any], device: torch.device, member: int | None = None
    ) -> list[Tensor]:
        """Each member's, or that of the one `member` whose models these are."""
        ensembles = self.fold_ensembles
        if ensembles is not None and member is not None:
            ensembles = ensembles.of_member(member)
        inputs = [] if ensembles is None else ensembles.inputs_of_heads(batches, self.reader)
        found = self.lock.run(lambda: self._of_models(models, batches, device, self.takes_shortcuts, member))
        if ensembles is not None:
            found = ensembles.combined(found, inputs)
        return [output.to(device) for output in found]  # an estimator's are on the CPU

    def _of_models(
        self,
        models: Sequence[nn.Module],
        batches: list[Any],
        device: torch.device,
        takes_shortcuts: bool,
        member: int | None = None,
    ) -> Tensor | list[Tensor]:
        autocast = self._autocast(device)
        run = partial(self._run, self.reader.predict, device=device, autocast=autocast)
        if not takes_shortcuts:
            return [run(model, copy_of_batch(batch)) for model, batch in zip(models, batches, strict=True)]
        can_stack = member is None and not (is_traced() or autocast or self.offload)
        if self.stacked and can_stack and batches[0] is batches[-1]:
            together = self.stacked.outputs(models, lambda model: run(model, batches[0]))
            if together is not None:
                return together
        if len(models) == 1 or is_traced() or (self.offload and device.type != "cpu"):
            return [run(model, batch) for model, batch in zip(models, batches, strict=True)]
        return self._once[member].outputs(models, lambda place: run(models[place], batches[place]), BORROWING)

    def _autocast(self, device: torch.device) -> str | None:
        """That of the calibration, or before there is one, the one in force."""
        return current_autocast(device) if self.conditions is None else self.conditions.autocast

    def rounding(self, models: Sequence[nn.Module], device: torch.device) -> float:
        """The relative error of these models' outputs."""
        dtypes = {weight.dtype for model in models for weight in model.parameters()}
        dtypes.add(HALF_DTYPES.get(self._autocast(device) or "", torch.float32))
        return rounding_on(device, dtypes)

    def check_shortcuts(self, models: Sequence[nn.Module], batches: list[Any], device: torch.device) -> None:
        """Turn the shortcuts off if they change the outputs on these batches."""
        if len(models) == 1 or not self.takes_shortcuts:
            return

        def run(takes_shortcuts: bool) -> Values | None:
            copies = each_once(copy_of_batch, batches)
            with isolated_rng(0), torch.compiler.set_stance("force_eager"):
                return values_of(lambda: self._of_models(models, copies, device, takes_shortcuts))

        with_shortcuts = run(True)  # first, since a plain run would refresh what a shortcut has left stale
        if (plain := run(False)) is not None:
            tolerance = Tolerance.of(plain, self.rounding(models, device))
            if tolerance.with_noise(plain, with_shortcuts, partial(run, False), most_runs=1) is None:
                self.takes_shortcuts = False
                say(SHORTCUTS_OFF)

    def score(
        self,
        models: Sequence[nn.Module],
        batches: list[Any],
        device: torch.device,
        target: Tensor | None,
        copies_outputs: bool,
    ) -> Scored:
        if len(models) > 1 and not self._has_checked_shortcuts:
            self._has_checked_shortcuts = True
            few = each_once(partial(first_samples_reversed, most=samples_to_check(models[0])), batches)
            self.check_shortcuts(models, batches if few[0] is None else few, device)
        if target is None:
            target = self.reader.target(batches[0])
        per_sample_values = self.reader.strata(batches[0]), self.reader.weights(batches[0])
        return Scored.of_batch(self.outputs(models, batches, device), target, *per_sample_values, copies_outputs)

    def dry_run(self, model: nn.Module, batch: Any, device: torch.device, autocast: str | None) -> DryRun:
        return DryRun(model, batch, partial(self._run, device=device, autocast=autocast))

    def _run(
        self, function: PredictFn, model: nn.Module, batch: Any, device: torch.device, autocast: str | None
    ) -> Tensor:
        if (dtype := floating_dtype_of(model)) is not None:
            batch = map_tensors(batch, partial(_match_weights, dtype=dtype))
        predict = partial(function, model, batch)
        if (device.type, autocast) == ("cpu", "float16"):
            # CPUs lack float16 forms of some layers, such as the LSTM. Without autocast, only the rounding differs.
            with suppress(RuntimeError):
                return with_model(model, predict, device, autocast, self.offload)
            autocast = None
        return with_model(model, predict, device, autocast, self.offload)


def each_once(function: Callable[[Any], Any], batches: list[Any]) -> list[Any]:
    """Models that share a batch also share the result."""
    distinct = {id(batch): batch for batch in batches}
    results = {key: function(batch) for key, batch in distinct.items()}
    return [results[id(batch)] for batch in batches]


def _match_weights(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """What Lightning's true precisions do to inputs. A float32 model may need its float64 inputs as they are."""
    if not tensor.is_floating_point() or (dtype, tensor.dtype) == (torch.float32, torch.float64):
        return tensor
    return tensor.to(dtype)


class CopyableLock:
    """Lets one thread in at a time. Unlike a bare lock, it can be copied and pickled, which gives a new one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyableLock, ()

    def run(self, work: Callable[[], T]) -> T:
        if torch.compiler.is_compiling():
            return work()
        with self._lock:
            return work()
