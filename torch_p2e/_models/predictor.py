"""Trained models together with their calibration, as they are served and stored."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader

from .._core.arrays import Array
from .._core.calibration.state import json_tensor, read_json_tensor, under_prefix
from .._core.device import is_traced, on_host
from .._core.sets.joining import joined_results
from .._core.tensors import device_of
from .._data.batches import Scored, to_device
from .._data.few_samples import take_rows
from .._data.formats.batch_format import BatchFn, BatchReader, PredictFn
from .._data.tables import read_classes
from .._methods.adapter import as_method
from .._methods.automatic import Automatic, require_same_alpha
from .._methods.base import module_like
from .._storage.old_names import upgraded_ensemble
from .._storage.pickling import PickledByPublicName, with_picklable_functions
from .._storage.versions import VERSIONS, require_known_format, too_new
from .common_weights import untie_where_different
from .drawing import Members
from .estimators import as_models, is_estimator
from .fold_ensembles import for_fold_ensembles
from .probe import LoadCheck
from .runner import Conditions, Runner
from .stacking import StackedModels

T = TypeVar("T")


class Predictor(PickledByPublicName, nn.Module):
    """The part of `ConformalEnsemble` that predicts, moves between devices and is stored."""

    def __init__(
        self,
        models: Any,
        conformal: nn.Module | None = None,
        *,
        predict_fn: PredictFn | None = None,
        target_fn: BatchFn | None = None,
        strata_fn: BatchFn | None = None,
        offload: bool = False,
        weight_fn: BatchFn | None = None,
        alpha: float | None = None,
        repeatable: bool = False,
        classes: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        is_one = isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList)
        is_one = is_one or is_estimator(models) or not isinstance(models, Iterable)
        self._classes = read_classes(classes)
        self.models = nn.ModuleList(as_models([models] if is_one else list(models), self._classes))
        self._automatic = Automatic(0.1 if alpha is None else alpha, {"repeatable": repeatable})
        if conformal is not None:
            require_same_alpha(alpha, conformal)
            if repeatable:
                conformal = as_method(conformal).made_repeatable()
        self.conformal: Any = self._automatic.module({}) if conformal is None else conformal
        self._chosen = [self.conformal] if conformal is None else None  # in a list, so that it is no second child
        self._runner = Runner(BatchReader(predict_fn, target_fn, strata_fn, weight_fn), offload)
        self._load_check: LoadCheck | None = None
        self._set_conditions(None)

    def _given(self) -> nn.Module | Automatic:
        """A module that the user has assigned since counts as theirs."""
        return self._automatic if self._chosen is not None and self._chosen[0] is self.conformal else self.conformal

    def _adopt(self, conformal: nn.Module) -> None:
        if conformal is not self.conformal:
            self.conformal = conformal.train(self.training)
            self._chosen = [conformal]

    def _set_conditions(self, conditions: Conditions | None) -> None:
        self._runner.set_conditions(conditions)
        with on_host():
            stored = json_tensor(conditions and conditions._asdict())
            self.register_buffer("conditions", stored.to(self._output_device()))

    def forward(
        self,
        batch: Any,
        u: Array | None = None,
        generator: torch.Generator | None = None,
        *,
        strata: Array | None = None,
        row_weights: Array | None = None,
    ) -> Any:
        """Sets for inputs x, or for a batch like the loader's, whose target may be left out.

        The other arguments are those of the conformal module. `strata` and `row_weights` replace what `strata_fn` and
        `weight_fn` would give. For more samples than fit in one batch, use `predict`.
        """
        method = as_method(self.conformal)
        method.require_calibrated()
        if isinstance(batch, DataLoader):
            return self._results_of_all(batch, u=u, generator=generator, strata=strata, row_weights=row_weights)
        options = self._per_sample(batch, strata, row_weights)
        outputs, u = self._with_members(batch, lambda members: members.outputs_and_u(method, u, generator))
        return method.results_for(outputs, u=u, generator=generator, **options)

    def _per_sample(self, batch: Any, strata: Array | None, row_weights: Array | None) -> dict[str, Any]:
        runner = self._runner
        if strata is None:
            strata = strata_of(self, batch)
        if row_weights is None and runner.reader.weight_fn is not None:
            whole = runner.completed(self._as_batch(batch))
            row_weights = runner.reader.weights(runner.for_each([self.models[0]], whole, self._output_device())[0])
        return {"strata": strata, "row_weights": row_weights}

    def _results_of_all(self, batches: Iterable[Any], generator: torch.Generator | None, **given: object) -> Any:
        """Of the `given` arguments that have a value per sample, each batch gets its own part."""
        method = as_method(self.conformal)
        # A selection is made of all samples at once, and nothing is known of how a user's results can be joined.
        is_one_call = method.selects or not method.can_be_audited

        def outputs_and_u(members: Members, start: int) -> tuple[list[Tensor], Any]:
            if not _is_per_sample(given["u"], 0):
                return members.outputs_and_u(method, given["u"], generator)
            if method.draws_a_member and (samples := members.samples_if_split()):
                return members.outputs_and_u(method, _of_samples(given["u"], start, samples), generator)
            outputs = members.outputs()
            return outputs, _of_samples(given["u"], start, len(outputs[0]))

        parts = []
        count = 0
        for batch in batches:
            if not self._runner.runs_hooks:
                batch = to_device(batch, self._output_device())
            outputs, u = self._with_members(batch, partial(outputs_and_u, start=count))
            for_samples = {name: _of_samples(values, count, len(outputs[0])) for name, values in given.items()}
            count += len(outputs[0])
            options = self._per_sample(batch, for_samples["strata"], for_samples["row_weights"])
            if is_one_call:
                parts.append(Scored(outputs, outputs[0], *options.values()))
            else:
                parts.append(method.results_for(outputs, u=u, generator=generator, **options))
        if not parts:
            raise ValueError("Expected data with at least one sample, but got none.")
        if not is_one_call:
            return joined_results(parts)
        whole = tree_map(lambda *values: None if values[0] is None else torch.cat(values), *parts)
        options = {"strata": whole.strata, "row_weights": whole.weights}
        return method.results_for(whole.outputs, u=given["u"], generator=generator, **options)

    def predictions(self, batch: Any) -> list[Tensor]:
        """Each model's output, to pass to `conformal.p_values` and its like."""
        return self._with_members(batch, Members.outputs)

    def _with_members(self, batch: Any, work: Callable[[Members], T]) -> T:
        runner = self._runner
        models = list(self.models)
        device = self._output_device()
        require_as_saved(self)
        batch = runner.completed(self._as_batch(batch))
        return runner.lock.run(lambda: work(Members(runner, models, runner.for_each(models, batch, device), device)))

    def _as_batch(self, batch: Any) -> Any:
        batch = self._runner.with_arrays_converted(batch, self.models, self._output_device())
        # Otherwise a predict_fn that takes batch[0] would get the first row of x.
        return (batch,) if self._runner.is_bare_input(batch) else batch

    def _device(self) -> torch.device:
        """Where the models run."""
        if self._runner.offload:
            return self._output_device()
        return device_of(self.models) or self._output_device()

    def _output_device(self) -> torch.device:
        """Where the calibration is. If the method holds no tensor, the stored conditions follow the moves."""
        for tensor in chain(self.conformal.buffers(), self.conformal.parameters(), self.buffers(recurse=False)):
            return tensor.device
        return torch.device("cpu")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse=False)  # type: ignore[no-untyped-call]
        self.conformal._apply(fn)
        self._runner.forget_common_layers()
        fn = _once_per_buffer(fn, self.models)
        if self._runner.offload:
            self.models._apply(lambda tensor: tensor.to("cpu", fn(tensor.new_empty(0)).dtype))
            return self
        before = self._device()
        self.models._apply(fn)
        if (device := self._device()) != before:
            for model in self.models:  # a LightningModule learns of a move only through its own `to`
                model.to(device)
        return self

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load a saved predictor's state, and warn if the result does not predict as the saved one did.

        Calling such a predictor raises an error, until its models have been given what they lack.
        """
        keys = super().load_state_dict(state_dict, strict, assign)
        warn_unless_as_saved(self)
        return keys

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *further: Any) -> None:
        """This runs before the children load, so it can raise an error while nothing has changed yet."""
        state = under_prefix(state_dict, prefix)
        if not state:
            further[2].append(prefix + "conditions")  # the missing keys
            return
        conditions = _read_conditions(state.get("conditions"))
        calibration = under_prefix(state, "conformal.")
        with on_host():
            conformal = self._module_for(calibration, conditions)
            as_method(conformal).read_state(calibration)
        stored = under_prefix(state, "models.")
        current = self.models.state_dict()
        unfit = sorted(stored.keys() ^ current.keys())
        unfit += [name for name in current if name in stored and not _fits(stored[name], current[name])]
        if unfit:
            raise ValueError(
                f"Expected a state for these {len(self.models)} model(s), but {len(unfit)} of its weights are "
                f"missing, extra or of another shape, such as {unfit[:3]}. Nothing was loaded. To have all of a saved "
                "predictor's models built for you, use torch_p2e.load_predictor(path, model_factory)."
            )
        untie_where_different(list(self.models), stored)
        if as_method(conformal).stored_config() != as_method(self.conformal).stored_config():
            self._adopt(conformal.to(self._output_device()))
        as_method(self.conformal).make_room_for(calibration)
        self._runner.forget_common_layers()
        self._set_conditions(conditions)
        self._load_check = LoadCheck(weight.dtype for weight in stored.values() if isinstance(weight, Tensor))

    def _module_for(self, calibration: Mapping[str, Any], conditions: Conditions | None) -> nn.Module:
        """With no module of the user's, the state says which. Theirs may be the one that suits a single network."""
        if isinstance(given := self._given(), Automatic):
            return module_like(calibration)
        return for_fold_ensembles(given) if conditions is not None and conditions.committees else given

    def __getstate__(self) -> dict[str, Any]:
        attributes: dict[str, Any] = nn.Module.__getstate__(self)
        runner = attributes.pop("_runner")
        del attributes["_chosen"], attributes["_load_check"], attributes["_automatic"]
        return {
            **VERSIONS,
            "functions": with_picklable_functions(runner.reader.functions),
            "offload": runner.offload,
            "stacks": runner.stacked is not None,
            "runner": None if type(runner) is Runner else runner,
            "chooses": isinstance(self._given(), Automatic),
            "automatic": vars(self._automatic),
            "is_unchecked": self._load_check is not None and self._load_check.is_pending,
            "attributes": attributes,
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "_modules" in pickled:
            pickled = upgraded_ensemble(pickled)
        else:
            require_known_format(pickled["format_version"], "the pickled ensemble")
        super().__setstate__(pickled["attributes"])  # type: ignore[no-untyped-call]
        self._chosen = [self.conformal] if pickled["chooses"] else None
        self._automatic = Automatic(**pickled.get("automatic", {}))
        self._classes = vars(self).get("_classes")
        self._runner = pickled["runner"] or Runner(BatchReader(**pickled["functions"]), pickled["offload"])
        self._runner.stacked = StackedModels() if pickled["stacks"] else None
        self._set_conditions(_read_conditions(self._buffers["conditions"]))
        self._load_check = LoadCheck([]) if pickled.get("is_unchecked") else None


def _once_per_buffer(fn: Callable[[Tensor], Tensor], models: nn.Module) -> Callable[[Tensor], Tensor]:
    """torch keeps parameters tied as it moves them, and not buffers."""
    buffers = {id(buffer): buffer for buffer in models.buffers()}
    results: dict[int, Tensor] = {}

    def once(tensor: Tensor) -> Tensor:
        if id(tensor) not in buffers:
            return fn(tensor)
        if id(tensor) not in results:
            results[id(tensor)] = fn(tensor)
        return results[id(tensor)]

    return once


def _read_conditions(stored: Tensor | None) -> Conditions | None:
    conditions = read_json_tensor(stored, "the ensemble's state")
    if unknown := (conditions or {}).keys() - Conditions._fields:
        raise too_new("the ensemble's state", f"holds {sorted(unknown)}")
    return None if conditions is None else Conditions(**conditions)


def _fits(stored: object, current: object) -> bool:
    if not isinstance(current, Tensor) or nn.parameter.is_lazy(current):
        return True
    return isinstance(stored, Tensor) and stored.shape == current.shape


def runner_of(predictor: Predictor) -> Runner:
    return predictor._runner


def strata_of(predictor: Predictor, batch: Any) -> Tensor | None:
    """By its `strata_fn`, if it has one."""
    runner = predictor._runner
    first = predictor.models[0]
    if runner.reader.strata_fn is None:
        return None
    if runner.is_bare_input(batch):
        raise ValueError("Expected strata= with bare inputs, or a whole batch for strata_fn, but got x alone.")
    return runner.reader.strata(runner.for_each([first], predictor._as_batch(batch), predictor._output_device())[0])


def warn_unless_as_saved(predictor: Predictor) -> None:
    if (check := predictor._load_check) is not None:
        check.warn_unless_as_saved(predictor._runner, list(predictor.models), predictor._device())


def require_as_saved(predictor: Predictor) -> None:
    """Before a loaded ensemble first predicts."""
    if (check := predictor._load_check) is not None and check.is_pending and not is_traced():
        check.require_as_saved(predictor._runner, list(predictor.models), predictor._device())


def device_of_models(predictor: Predictor) -> torch.device:
    return predictor._device()


def install(predictor: Predictor, conformal: nn.Module, runner: Runner) -> None:
    """Make a newly calibrated module the predictor's own, with the runner that reproduces its calibration."""
    predictor._adopt(conformal)
    predictor._runner = runner
    predictor._load_check = None
    predictor._set_conditions(runner.conditions)


def stored_audit(predictor: Predictor) -> dict[str, Any]:
    return (predictor._runner.conditions or Conditions()).audit or {}


def update_conditions(predictor: Predictor, **changes: Any) -> None:
    assert predictor._runner.conditions is not None
    predictor._set_conditions(predictor._runner.conditions._replace(**changes))


def replace_runner(predictor: Predictor, runner: Runner) -> None:
    """With one that runs the models under the same conditions."""
    runner.set_conditions(predictor._runner.conditions)
    runner.stacked = predictor._runner.stacked
    predictor._runner = runner


def _of_samples(values: object, start: int, count: int) -> Any:
    return take_rows(values, list(range(start, start + count))) if _is_per_sample(values, start + count) else values


def _is_per_sample(values: Any, needed: int) -> bool:
    is_per_sample = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
    if is_per_sample and 1 < len(values) < needed:
        raise ValueError(f"Expected u, strata and row_weights to have a value for each sample, but got {len(values)}.")
    return is_per_sample and len(values) > 1


def scored_batch(predictor: Predictor, raw: Any, target: Tensor | None = None) -> Scored:
    """The members' outputs on a batch as they are served, with its target unless that is given. All on the device."""
    runner = predictor._runner
    models = list(predictor.models)
    device = predictor._output_device()
    require_as_saved(predictor)
    batch = predictor._as_batch(raw)
    if runner.reader.target_fn is None and runner.reader.batch_format.has_target and runner.is_bare_input(raw):
        raise ValueError("Expected samples with their targets, but got inputs alone. Pass X and y as two arguments.")
    if not runner.runs_hooks:
        batch = to_device(batch, device)
    batches = runner.for_each(models, runner.completed(batch), device)
    if target is None:
        target = runner.reader.target(batches[0])
    scored: Scored = to_device(Members(runner, models, batches, device).scored(predictor.conformal, target), device)
    return scored
