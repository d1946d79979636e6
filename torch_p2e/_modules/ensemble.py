"""Trained models together with their calibration."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._calibration import state as _state
from .._calibration.rows import on_host
from .._inputs import Array, as_tensor, move
from .._sets.interval_set import IntervalSet
from .batches import BatchFn, BatchReader, PredictFn, Scored, to_device
from .e_values import ConformalRegressor
from .members import Turns, current_autocast, run_member
from .predictor import ConformalPredictor

T = TypeVar("T")


class Conditions(NamedTuple):
    """How the models were run at calibration. Run otherwise, they would be other models."""

    autocast: str | None = None
    tuple_batches: bool = True


class ConformalEnsemble(nn.Module):
    """Trained models and a conformal module, from inputs to sets, without Lightning.

    Models always run in eval mode, without gradients, and under the autocast that they were calibrated under.
    They are held, not copied: if you train one further, calibrate again. Several threads may call an ensemble.

    Args:
        models: One model or several.
        conformal: The module to calibrate; `ConformalRegressor()` by default.
        predict_fn: (model, batch) -> preds. By default the model is called on the batch's first item.
        target_fn: (batch) -> target. By default a batch is (x, y).
        strata_fn: (batch) -> an integer per row, for a guarantee within each stratum.
        offload: Keep the models on the CPU, and copy one at a time to the device.

    >>> batches = [(torch.zeros(19), torch.arange(1.0, 20.0))]
    >>> ConformalEnsemble(torch.nn.Identity()).calibrate(batches)(torch.tensor([100.0])).upper
    tensor([118.])
    """

    def __init__(
        self,
        models: nn.Module | Iterable[nn.Module],
        conformal: ConformalPredictor | None = None,
        *,
        predict_fn: PredictFn | None = None,
        target_fn: BatchFn | None = None,
        strata_fn: BatchFn | None = None,
        offload: bool = False,
    ) -> None:
        super().__init__()
        alone = isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList)
        members: list[Any] = [models] if alone else list(models)  # type: ignore[arg-type]
        if not members or not all(isinstance(member, nn.Module) for member in members):
            raise TypeError(
                f"Expected one or more nn.Modules as models, but got {[type(m).__name__ for m in members]}."
            )
        if not isinstance(conformal, ConformalPredictor | None):
            raise TypeError(f"Expected conformal to be a module such as ConformalRegressor(), but got {conformal!r}.")
        self.models = nn.ModuleList(members)
        self.conformal = ConformalRegressor() if conformal is None else conformal
        self._reader, self._offload = BatchReader(predict_fn, target_fn, strata_fn), offload
        self._turns = Turns()  # a model may keep values on itself in the middle of a call
        self._set_conditions(None)

    def calibrate(
        self, loader: Iterable[Any], *, mask: Array | None = None, generator: torch.Generator | None = None
    ) -> Self:
        """Calibrate on one loader of held-out batches, or on a list with one loader per model."""
        device, models = self._device(), list(self.models)
        autocast, kinds = current_autocast(device), set()

        def score(members: list[nn.Module], batch: Any) -> Scored:
            batches = [to_device(own, device) for own in self._for_each(members, batch, device)]
            kinds.add(isinstance(batches[0], (list, tuple)))
            target = self._reader.target(batches[0])
            outputs = [self._output(*pair, device, autocast) for pair in zip(members, batches, strict=True)]
            return Scored.of_batch(outputs, target, self._reader.strata(batches[0]))

        loaders = loaders_per_model(loader, len(models))
        if loaders is None:
            scored = [Scored.join(score(models, batch) for batch in loader)]
        else:
            self.conformal._check_members(len(models), shared_rows=False)
            scored = [Scored.join(score([m], batch) for batch in own) for m, own in zip(models, loaders, strict=True)]
        self._calibrate_on(scored, Conditions(autocast, True in kinds), mask, generator)
        self.conformal.to(device)
        self._set_conditions(self._conditions)
        return self

    def _calibrate_on(
        self,
        scored: list[Scored],
        conditions: Conditions,
        mask: Array | None,
        generator: torch.Generator | None,
    ) -> None:
        """From one Scored with every model's outputs, or from one per model."""
        outputs = [output for part in scored for output in part.outputs]
        target, strata = [part.target for part in scored], [part.strata for part in scored]
        self.conformal.calibrate(
            outputs,
            target if len(scored) > 1 else target[0],
            mask=mask,
            strata=strata if len(scored) > 1 and strata[0] is not None else strata[0],
            generator=generator,
        )
        self._set_conditions(conditions)

    def _set_conditions(self, conditions: Conditions | None) -> None:
        self._conditions = conditions
        with on_host():
            stored = _state.json_tensor(None if conditions is None else conditions._asdict())
            self.register_buffer("conditions", stored.to(self.conformal.scores.device))

    def forward(
        self,
        batch: Any,
        u: Array | None = None,
        generator: torch.Generator | None = None,
        *,
        strata: Array | None = None,
    ) -> IntervalSet | Tensor:
        """Sets for inputs x, or for a batch like the loader's, whose target may be left out."""
        self.conformal._require_plan()
        if strata is None and self._reader.strata_fn is not None and self._is_bare_input(batch):
            raise ValueError("Expected strata= with bare inputs, or a whole batch for strata_fn, but got x alone.")
        if strata is None and self._reader.strata_fn is not None:
            first = partial(self._for_each, [self.models[0]], self._as_batch(batch), self.conformal.scores.device)
            strata = self._reader.strata(self._in_turn(first)[0])
        sets: IntervalSet | Tensor = self.conformal(self.predictions(batch), u, generator, strata=strata)
        return sets

    def predictions(self, batch: Any) -> list[Tensor]:
        """Each model's output, to pass to `conformal.p_values` and its like."""
        batch, device = self._completed(self._as_batch(batch)), self.conformal.scores.device
        return self._in_turn(lambda: self._outputs(self._for_each(list(self.models), batch, device)))

    def _completed(self, batch: Any) -> Any:
        """The batch, with whatever `_for_each` needs in place of a missing target."""
        return batch

    def _for_each(self, models: list[nn.Module], batch: Any, device: torch.device) -> list[Any]:
        """The batch as each of these models takes it."""
        return [batch] * len(models)

    def _outputs(self, batches: list[Any]) -> list[Tensor]:
        device = self.conformal.scores.device
        autocast = current_autocast(device) if self._conditions is None else self._conditions.autocast
        return [self._output(*pair, device, autocast) for pair in zip(self.models, batches, strict=True)]

    def _output(self, model: nn.Module, batch: Any, device: torch.device, autocast: str | None) -> Tensor:
        return run_member(model, batch, self._reader, device, autocast, self._offload)

    def _in_turn(self, work: Callable[[], T]) -> T:
        return work() if torch.compiler.is_compiling() else self._turns.take(work)

    def _as_batch(self, batch: Any) -> Any:
        if isinstance(batch, np.ndarray):
            x, weight = as_tensor(batch, "x"), next(self.models.parameters(), None)
            dtype = weight.dtype if weight is not None and x.is_floating_point() else x.dtype  # NumPy's is float64
            batch = move(x, self.conformal.scores.device, dtype)
        # Otherwise a predict_fn that takes batch[0] would get the first row of x.
        return (batch,) if self._is_bare_input(batch) else batch

    def _is_bare_input(self, batch: Any) -> bool:
        return (
            isinstance(batch, (Tensor, np.ndarray)) and self._conditions is not None and self._conditions.tuple_batches
        )

    def _device(self) -> torch.device:
        weights = () if self._offload else chain(self.models.parameters(), self.models.buffers())
        return next(iter(weights), self.conformal.scores).device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse=False)  # type: ignore[no-untyped-call]
        self.conformal._apply(fn)
        if self._offload:
            self.models._apply(lambda tensor: tensor.to("cpu", fn(tensor.new_empty(0)).dtype))
            return self
        before = self._device()
        self.models._apply(fn)
        if (device := self._device()) != before:
            for model in self.models:  # a LightningModule learns of a move only through its own `to`
                model.to(device)
        return self

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        local_metadata: object,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: Sequence[str],
        error_msgs: Sequence[str],
    ) -> None:
        """This runs before the children load, so it can refuse while nothing has changed yet."""
        state = _state.under_prefix(state_dict, prefix)
        if not state:
            missing_keys.append(prefix + "conditions")
            return
        with on_host():
            self.conformal._read_state(_state.under_prefix(state, "conformal."))
        stored, own = _state.under_prefix(state, "models."), self.models.state_dict()
        unfit = sorted(stored.keys() ^ own.keys()) + [k for k in own if k in stored and not _fits(stored[k], own[k])]
        if unfit:
            raise ValueError(
                f"Expected a state for these {len(self.models)} model(s), but {len(unfit)} of its weights are "
                f"missing, extra or of another shape, such as {unfit[:3]}. Nothing was loaded."
            )
        conditions = _state.read_json_tensor(state.get("conditions"), "the ensemble's state")
        self._set_conditions(None if conditions is None else Conditions(**conditions))


def _fits(stored: object, own: object) -> bool:
    if not isinstance(own, Tensor) or nn.parameter.is_lazy(own):
        return True
    return isinstance(stored, Tensor) and stored.shape == own.shape


def loaders_per_model(loader: Iterable[Any], models: int) -> Sequence[Iterable[Any]] | None:
    """`loader` if it is a list of loaders, or None if it is one loader (which a list of batches is)."""
    if not isinstance(loader, Iterable) or isinstance(loader, (Tensor, np.ndarray, str)):
        raise TypeError(f"Expected a loader of (x, y) batches, such as [(x, y)], but got {type(loader).__name__}.")
    if not (isinstance(loader, (list, tuple)) and loader and all(map(_is_loader, loader))):
        return None
    if len(loader) != models:
        raise ValueError(f"Expected one loader, or one for each of {models} model(s), but got {len(loader)}.")
    return loader


def _is_loader(item: object) -> bool:
    if isinstance(item, list):
        return all(isinstance(batch, (list, tuple, Mapping)) for batch in item)
    return isinstance(item, Iterable) and not (isinstance(item, (tuple, Mapping, np.ndarray)) or hasattr(item, "to"))
