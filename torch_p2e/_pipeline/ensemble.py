"""Trained models together with their calibration."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._check_record import checking_calibration, record, recorded, recording
from .._checks.audit import Audits
from .._checks.final_comparison import verified_conditions
from .._checks.leaks import require_separate
from .._checks.usefulness import Usefulness, usefulness_of
from .._core.arrays import Array
from .._core.calibration.state import json_tensor, read_json_tensor, under_prefix
from .._core.calibration.ties import rounding_of
from .._core.device import holds_float64, is_traced, on_host
from .._core.inputs import as_members, is_member_list
from .._data.batches import Scored, loaders_per_model, map_tensors, to_device
from .._data.formats.batch_format import BatchFn, BatchReader, PredictFn, Reading
from .._data.formats.units import warn_of_binary_calibration
from .._data.parts import own_copy
from .._messages import say
from .._methods.adapter import as_method
from .._methods.base import module_like
from .._methods.e_values import ConformalRegressor
from .._methods.sets import ConformalPredictor
from .._models.common_weights import untie_where_different
from .._models.fold_ensembles import Committees, for_committees
from .._models.kept_batches import KeptBatches
from .._models.modes import HALF_DTYPES, current_autocast
from .._models.probe import LoadCheck
from .._models.processes import Processes
from .._models.runner import Conditions, Runner
from .._models.stacking import FEWEST_MODELS, StackedModels
from .._storage.old_names import upgraded_ensemble
from .._storage.pickling import PickledByPublicName, with_picklable_functions
from .._storage.versions import FORMAT_VERSION, require_known_format, too_new
from .._warnings import UninformativeWarning, warn
from .choosing import Automatic, choose

SEPARATE_MODELS = (
    "Build or deep-copy a new model for each fold before training it, and freeze what they have in common; or let "
    "cross_conformal make the folds."
)


class ConformalEnsemble(PickledByPublicName, nn.Module):
    """Trained models and a conformal module, from inputs to sets, without Lightning.

    Models always run in eval mode, without gradients, and under the autocast that they were calibrated under.
    They are held, not copied: if you train one further, calibrate again. Several threads may call an ensemble.
    One that you build runs no Lightning batch hooks; a callback's `predictor` does.

    Args:
        models: One model or several.
        conformal: The module to calibrate; by default a regressor, or for class logits with integer
            labels, a classifier. Any other module with `calibrate(list of preds, list of targets)` works too, and
            the ensemble then returns what that does.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per row, for a guarantee within each stratum.
        offload: Keep the models on the CPU, and copy one at a time to the device.
        weight_fn: (batch) -> a weight per row, for covariate shift. It may read the inputs only.

    >>> batches = [(torch.zeros(19), torch.arange(1.0, 20.0))]
    >>> ConformalEnsemble(torch.nn.Identity()).calibrate(batches)(torch.tensor([100.0])).upper
    tensor([118.])
    """

    def __init__(
        self,
        models: nn.Module | Iterable[nn.Module],
        conformal: nn.Module | None = None,
        *,
        predict_fn: PredictFn | None = None,
        target_fn: BatchFn | None = None,
        strata_fn: BatchFn | None = None,
        offload: bool = False,
        weight_fn: BatchFn | None = None,
    ) -> None:
        super().__init__()
        alone = isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList)
        members: list[Any] = [models] if alone else list(models)  # type: ignore[arg-type]
        if not members or not all(isinstance(member, nn.Module) for member in members):
            raise TypeError(
                f"Expected one or more nn.Modules as models, but got {[type(m).__name__ for m in members]}."
            )
        if conformal is not None:
            as_method(conformal)
        self.models = nn.ModuleList(members)
        self.conformal: Any = ConformalRegressor() if conformal is None else conformal
        self._chosen = [self.conformal] if conformal is None else None  # in a list, so that it is no second child
        self._runner = Runner(BatchReader(predict_fn, target_fn, strata_fn, weight_fn), offload)
        self._set_conditions(None)

    def calibrate(
        self, loader: Iterable[Any], *, mask: Array | None = None, generator: torch.Generator | None = None
    ) -> Self:
        """Calibrate on one loader of held-out batches, or on a list with one loader per model.

        `mask` and `generator` go to the conformal module's `calibrate`. Members with rows of their own, by their
        loaders or by `mask`, are refused if they share a trainable weight or are identical.
        """
        with recording({}):
            usefulness = self._calibrate(loader, mask, generator)
            record("skipped", "ConformalEnsemble.calibrate takes no validation data.", "validation")
            record_audit(self, Audits({}, usefulness, recorded()))
        if usefulness.problem is not None:
            warn(usefulness.problem, UninformativeWarning)
        return self

    def _calibrate(self, loader: Iterable[Any], mask: Array | None, generator: torch.Generator | None) -> Usefulness:
        device, models, runner = self._device(), list(self.models), self._runner.for_calibration()
        loaders = loaders_per_model(loader, len(models))
        if loaders is not None:
            as_method(self.conformal).check_members(len(models), shared_rows=False)
        teams = [models] if loaders is None else [[model] for model in models]
        streams = [iter(own) for own in loaders or [loader]]
        if (raw := next(streams[0], None)) is None:
            raise ValueError("Expected the calibration loader to give at least one batch, but it gave none.")
        streams[0] = chain([raw], streams[0])
        first = runner.prepared(teams[0], own_copy(raw), device)
        autocast = current_autocast(device)
        conformal, summary, is_plain = self.conformal, "", True
        if runner.committees is None:
            trial = runner.trial(models[0], first[0], device, autocast)
            runner.reader, conformal, summary, is_plain = choose(trial, runner.reader, self._given())
        if as_method(conformal).stored_config() == as_method(self.conformal).stored_config():
            conformal = self.conformal
        if runner.committees is None and (loaders is not None or is_member_list(mask)):
            _require_separate_members(models, mask, lambda model: runner.outputs([model], first[:1], device)[0])
        if not is_plain and (conformal is not self.conformal or runner.reader != self._runner.reader):
            say(f"ConformalEnsemble {summary}")
        kept = [KeptBatches(len(teams)) for _ in teams]
        scored = []
        for team, stream, own in zip(teams, streams, kept, strict=True):
            score = partial(runner.score_raw, team, device=device)
            scored.append(Scored.join((own.scoring(raw, score) for raw in stream), as_method(conformal).sets_config))
        runner.conditions = Conditions.of(autocast, first[0], runner.reader)._replace(committees=runner.committees)
        runner.stacked = self._runner.stacked
        conditions = verified_conditions(runner, models, device, kept, Processes())
        calibrate_on(self, scored, conditions, device, conformal, mask=mask, generator=generator)
        if mask is not None or not isinstance(conformal, ConformalPredictor):
            return Usefulness()
        with checking_calibration():
            warn_of_binary_calibration(conformal.sets_config.task, scored[0].outputs[0], scored[0].target)
        return usefulness_of(conformal, scored)

    @property
    def audit(self) -> Audits:
        """What the checks of the latest calibration found. `audit.checks` has each status (docs/checks.md)."""
        if (check := self._load_check) is None:
            return stored_audit(self)
        # What was measured on the saved predictor says nothing of one that differs from it.
        audits = Audits() if check.has_failed else stored_audit(self)
        return audits.with_checks({"loading": check.result})

    def _given(self) -> nn.Module | Automatic:
        """A module that the user has assigned since counts as theirs."""
        return Automatic() if self._chosen is not None and self._chosen[0] is self.conformal else self.conformal

    def _adopt(self, conformal: nn.Module) -> None:
        if conformal is not self.conformal:
            self.conformal, self._chosen = conformal.train(self.training), [conformal]

    def _set_conditions(self, conditions: Conditions | None) -> None:
        self._runner.conditions = conditions
        self._runner.takes_shortcuts = conditions is None or conditions.shortcuts
        self._load_check: LoadCheck | None = None
        self._runner.committees = Committees(*conditions.committees) if conditions and conditions.committees else None
        self._runner.reader = replace(self._runner.reader, reading=Reading.of(conditions and conditions.reading))
        with on_host():
            stored = json_tensor(None if conditions is None else conditions._asdict())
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
        `weight_fn` would give. A selection is made of all rows of one call, so it also takes a whole DataLoader.
        """
        runner, method, device = self._runner, as_method(self.conformal), self._output_device()
        method.require_calibrated()
        if method.selects and isinstance(batch, DataLoader):
            by_batch = [self.predictions(to_device(own, device)) for own in batch]
            return method.results_for(list(map(torch.cat, zip(*by_batch, strict=True))), u=u, generator=generator)
        if strata is None:
            strata = strata_of(self, batch)
        if row_weights is None and runner.reader.weight_fn is not None:
            whole = runner.completed(self._as_batch(batch))
            row_weights = runner.reader.weights(runner.for_each([self.models[0]], whole, device)[0])
        return method.results_for(
            self.predictions(batch), u=u, generator=generator, strata=strata, row_weights=row_weights
        )

    def predictions(self, batch: Any) -> list[Tensor]:
        """Each model's output, to pass to `conformal.p_values` and its like."""
        runner, models, device = self._runner, list(self.models), self._output_device()
        require_as_saved(self)
        batch = runner.completed(self._as_batch(batch))
        return runner.lock.run(lambda: runner.outputs(models, runner.for_each(models, batch, device), device))

    def _as_batch(self, batch: Any) -> Any:
        batch = self._runner.with_arrays_converted(batch, self.models, self._output_device())
        # Otherwise a predict_fn that takes batch[0] would get the first row of x.
        return (batch,) if self._runner.is_bare_input(batch) else batch

    def _device(self) -> torch.device:
        """Where the models run."""
        weights = () if self._runner.offload else chain(self.models.parameters(), self.models.buffers())
        return next((weight.device for weight in weights), self._output_device())

    def _output_device(self) -> torch.device:
        """Where the calibration is. If the method holds no tensor, the stored conditions follow the moves."""
        for tensor in chain(self.conformal.buffers(), self.conformal.parameters(), self.buffers(recurse=False)):
            return tensor.device
        return torch.device("cpu")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse=False)  # type: ignore[no-untyped-call]
        self.conformal._apply(fn)
        self._runner.once.forget()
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
        """This runs before the children load, so it can refuse while nothing has changed yet."""
        state = under_prefix(state_dict, prefix)
        if not state:
            further[2].append(prefix + "conditions")  # the missing keys
            return
        conditions, calibration = _read_conditions(state.get("conditions")), under_prefix(state, "conformal.")
        with on_host():
            conformal = self._module_for(calibration, conditions)
            as_method(conformal).read_state(calibration)
        stored, own = under_prefix(state, "models."), self.models.state_dict()
        unfit = sorted(stored.keys() ^ own.keys()) + [k for k in own if k in stored and not _fits(stored[k], own[k])]
        if unfit:
            raise ValueError(
                f"Expected a state for these {len(self.models)} model(s), but {len(unfit)} of its weights are "
                f"missing, extra or of another shape, such as {unfit[:3]}. Nothing was loaded."
            )
        untie_where_different(list(self.models), stored)
        if as_method(conformal).stored_config() != as_method(self.conformal).stored_config():
            self._adopt(conformal.to(self._output_device()))
        as_method(self.conformal).make_room_for(calibration)
        self._runner.once.forget()
        self._set_conditions(conditions)
        self._load_check = LoadCheck(weight.dtype for weight in stored.values() if isinstance(weight, Tensor))

    def _module_for(self, calibration: Mapping[str, Any], conditions: Conditions | None) -> nn.Module:
        """With no module of the user's, the state says which. Theirs may be the one that suits a single network."""
        if isinstance(given := self._given(), Automatic):
            return module_like(calibration)
        return for_committees(given) if conditions is not None and conditions.committees else given

    def __getstate__(self) -> dict[str, Any]:
        attributes: dict[str, Any] = nn.Module.__getstate__(self)
        runner = attributes.pop("_runner")
        del attributes["_chosen"], attributes["_load_check"]
        return {
            "format_version": FORMAT_VERSION,
            "functions": with_picklable_functions(runner.reader.functions),
            "offload": runner.offload,
            "stacks": runner.stacked is not None,
            "runner": None if type(runner) is Runner else runner,
            "chooses": isinstance(self._given(), Automatic),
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
        self._runner = pickled["runner"] or Runner(BatchReader(**pickled["functions"]), pickled["offload"])
        self._runner.stacked = StackedModels() if pickled["stacks"] else None
        self._set_conditions(_read_conditions(self._buffers["conditions"]))
        if pickled.get("is_unchecked"):
            self._load_check = LoadCheck([])


def _once_per_buffer(fn: Callable[[Tensor], Tensor], models: nn.Module) -> Callable[[Tensor], Tensor]:
    """torch keeps parameters tied as it moves them, and not buffers."""
    buffers, results = {id(buffer): buffer for buffer in models.buffers()}, dict[int, Tensor]()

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


def _require_separate_members(models: list[nn.Module], mask: Array, predict: Callable[[nn.Module], Tensor]) -> None:
    masks = as_members(mask, "mask") if is_member_list(mask) else []
    for j, k in combinations(range(len(models)), 2):
        if len(masks) != len(models) or not torch.equal(masks[j], masks[k]):
            require_separate(models[j], models[k], f"models {j} and {k}", predict, SEPARATE_MODELS)


def _fits(stored: object, own: object) -> bool:
    if not isinstance(own, Tensor) or nn.parameter.is_lazy(own):
        return True
    return isinstance(stored, Tensor) and stored.shape == own.shape


def runner_of(ensemble: ConformalEnsemble) -> Runner:
    return ensemble._runner


def strata_of(ensemble: ConformalEnsemble, batch: Any) -> Tensor | None:
    """By its `strata_fn`, if it has one."""
    runner, first = ensemble._runner, ensemble.models[0]
    if runner.reader.strata_fn is None:
        return None
    if runner.is_bare_input(batch):
        raise ValueError("Expected strata= with bare inputs, or a whole batch for strata_fn, but got x alone.")
    return runner.reader.strata(runner.for_each([first], ensemble._as_batch(batch), ensemble._output_device())[0])


def replace_runner(ensemble: ConformalEnsemble, runner: Runner) -> None:
    runner.conditions, runner.committees = ensemble._runner.conditions, ensemble._runner.committees
    runner.takes_shortcuts = ensemble._runner.takes_shortcuts
    ensemble._runner = runner


def record_audit(ensemble: ConformalEnsemble, audits: Audits) -> None:
    assert ensemble._runner.conditions is not None
    load_check = ensemble._load_check
    ensemble._set_conditions(ensemble._runner.conditions._replace(audit=audits.stored()))
    ensemble._load_check = load_check


def stored_audit(ensemble: ConformalEnsemble) -> Audits:
    conditions = ensemble._runner.conditions
    return Audits.of({} if conditions is None else conditions.audit or {})


def verify(ensemble: ConformalEnsemble, kept: Sequence[KeptBatches], processes: Processes) -> None:
    """Raise an error unless the finished ensemble reproduces the outputs that were calibrated."""
    models = list(ensemble.models)
    ensemble._set_conditions(verified_conditions(ensemble._runner, models, ensemble._device(), kept, processes))


def warn_unless_as_saved(ensemble: ConformalEnsemble) -> None:
    if (check := ensemble._load_check) is not None:
        check.warn_unless_as_saved(ensemble._runner, list(ensemble.models), ensemble._device())


def require_as_saved(ensemble: ConformalEnsemble) -> None:
    """Before a loaded ensemble first predicts."""
    if (check := ensemble._load_check) is not None and check.is_pending and not is_traced():
        check.require_as_saved(ensemble._runner, list(ensemble.models), ensemble._device())


def stack_folds(ensemble: ConformalEnsemble) -> None:
    """Have many models of one architecture predict in one call."""
    if len(ensemble.models) >= FEWEST_MODELS and isinstance(ensemble.conformal, ConformalPredictor):
        # Stacked arithmetic rounds otherwise than the calibration's did, which matters where scores tie.
        scores = ensemble.conformal.scores[:100_000, 0].cpu()
        ensemble._runner.stacked = StackedModels() if len(scores.unique()) > 0.9 * len(scores) else None


def calibrate_on(
    ensemble: ConformalEnsemble,
    scored: list[Scored],
    conditions: Conditions,
    device: torch.device | str,
    conformal: nn.Module,
    **options: Any,
) -> None:
    """From one Scored with every model's outputs, or from one per model. `conformal` becomes the ensemble's own."""
    outputs = [output for part in scored for output in part.outputs]
    target: Array = scored[0].target
    strata: Array = scored[0].strata
    if len(scored) > 1:
        target, strata = [part.target for part in scored], None if strata is None else [part.strata for part in scored]
    if scored[0].weights is not None:
        options["row_weights"] = [part.weights for part in scored] if len(scored) > 1 else scored[0].weights
    if not holds_float64(torch.device(device)):
        target = map_tensors(target, lambda y: y.float() if y.is_floating_point() else y)
    dtypes = [*(output.dtype for output in outputs), HALF_DTYPES.get(conditions.autocast or "", outputs[0].dtype)]
    with checking_calibration():
        as_method(conformal).calibrate_members(outputs, target, strata=strata, rounding=rounding_of(dtypes), **options)
    ensemble._adopt(conformal.to(device))
    ensemble._set_conditions(conditions)
