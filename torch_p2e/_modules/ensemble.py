"""Trained models together with their calibration."""

import copy
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._arrays import Array, is_foreign_array
from .._calibration.state import json_tensor, read_json_tensor, too_new, under_prefix
from .._device import holds_float64, on_host
from .._sets.interval_set import IntervalSet
from .batches import BatchFn, BatchReader, PredictFn, Scored, as_input, loaders_per_model, map_tensors, to_device
from .e_values import ConformalRegressor
from .members import Conditions, Runner, current_autocast
from .predictor import ConformalPredictor, method_of, tables_of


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
        self._runner = Runner(BatchReader(predict_fn, target_fn, strata_fn), offload)
        self._set_conditions(None)

    def calibrate(
        self, loader: Iterable[Any], *, mask: Array | None = None, generator: torch.Generator | None = None
    ) -> Self:
        """Calibrate on one loader of held-out batches, or on a list with one loader per model."""
        device, models, runner, kinds = self._device(), list(self.models), copy.copy(self._runner), set()
        runner.conditions = None

        def score(members: list[nn.Module], batch: Any) -> Scored:
            batches = [to_device(own, device) for own in runner.for_each(members, batch, device)]
            kinds.add(isinstance(batches[0], (list, tuple)))
            return runner.score(members, batches, device)

        loaders, method = loaders_per_model(loader, len(models)), method_of(self.conformal)
        if loaders is None:
            scored = [Scored.join((score(models, batch) for batch in loader), method)]
        else:
            method.check_members(len(models), shared_rows=False)
            scored = [Scored.join((score([m], b) for b in own), method) for m, own in zip(models, loaders, strict=True)]
        calibrate_on(self, scored, Conditions(current_autocast(device), True in kinds), mask, generator, device)
        return self

    def _set_conditions(self, conditions: Conditions | None) -> None:
        self._runner.conditions = conditions
        with on_host():
            stored = json_tensor(None if conditions is None else conditions._asdict())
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
        runner, device = self._runner, tables_of(self.conformal).sizes.device
        if strata is None and runner.reader.strata_fn is not None:
            if runner.is_bare_input(batch):
                raise ValueError("Expected strata= with bare inputs, or a whole batch for strata_fn, but got x alone.")
            strata = runner.reader.strata(runner.for_each([self.models[0]], self._as_batch(batch), device)[0])
        sets: IntervalSet | Tensor = self.conformal(self.predictions(batch), u, generator, strata=strata)
        return sets

    def predictions(self, batch: Any) -> list[Tensor]:
        """Each model's output, to pass to `conformal.p_values` and its like."""
        runner, models, device = self._runner, list(self.models), self.conformal.scores.device
        batch = runner.completed(self._as_batch(batch))
        return runner.turns.take(lambda: runner.outputs(models, runner.for_each(models, batch, device), device))

    def _as_batch(self, batch: Any) -> Any:
        if is_foreign_array(batch):
            batch = as_input(batch, self.models).to(self.conformal.scores.device)
        # Otherwise a predict_fn that takes batch[0] would get the first row of x.
        return (batch,) if self._runner.is_bare_input(batch) else batch

    def _device(self) -> torch.device:
        weights = () if self._runner.offload else chain(self.models.parameters(), self.models.buffers())
        return next(iter(weights), self.conformal.scores).device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse=False)  # type: ignore[no-untyped-call]
        self.conformal._apply(fn)
        if self._runner.offload:
            self.models._apply(lambda tensor: tensor.to("cpu", fn(tensor.new_empty(0)).dtype))
            return self
        before = self._device()
        self.models._apply(fn)
        if (device := self._device()) != before:
            for model in self.models:  # a LightningModule learns of a move only through its own `to`
                model.to(device)
        return self

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *further: Any) -> None:
        """This runs before the children load, so it can refuse while nothing has changed yet."""
        state = under_prefix(state_dict, prefix)
        if not state:
            further[2].append(prefix + "conditions")  # the missing keys
            return
        with on_host():
            method_of(self.conformal).read(under_prefix(state, "conformal."))
        stored, own = under_prefix(state, "models."), self.models.state_dict()
        unfit = sorted(stored.keys() ^ own.keys()) + [k for k in own if k in stored and not _fits(stored[k], own[k])]
        if unfit:
            raise ValueError(
                f"Expected a state for these {len(self.models)} model(s), but {len(unfit)} of its weights are "
                f"missing, extra or of another shape, such as {unfit[:3]}. Nothing was loaded."
            )
        conditions = read_json_tensor(state.get("conditions"), "the ensemble's state")
        if unknown := (conditions or {}).keys() - Conditions._fields:
            raise too_new("the ensemble's state", f"holds {sorted(unknown)}")
        self._set_conditions(None if conditions is None else Conditions(**conditions))


def _fits(stored: object, own: object) -> bool:
    if not isinstance(own, Tensor) or nn.parameter.is_lazy(own):
        return True
    return isinstance(stored, Tensor) and stored.shape == own.shape


def runner_of(ensemble: ConformalEnsemble, replacement: Runner | None = None) -> Runner:
    """The ensemble's runner, which a `replacement` takes over from."""
    if replacement is not None:
        replacement.conditions, ensemble._runner = ensemble._runner.conditions, replacement
    return ensemble._runner


def calibrate_on(
    ensemble: ConformalEnsemble,
    scored: list[Scored],
    conditions: Conditions,
    mask: Array | None,
    generator: torch.Generator | None,
    device: torch.device | str,
) -> None:
    """From one Scored with every model's outputs, or from one per model."""
    outputs = [output for part in scored for output in part.outputs]
    target: Array = scored[0].target
    strata: Array = scored[0].strata
    if len(scored) > 1:
        target, strata = [part.target for part in scored], None if strata is None else [part.strata for part in scored]
    if not holds_float64(torch.device(device)):
        target = map_tensors(target, lambda y: y.float() if y.is_floating_point() else y)
    ensemble.conformal.calibrate(outputs, target, mask=mask, strata=strata, generator=generator).to(device)
    ensemble._set_conditions(conditions)
