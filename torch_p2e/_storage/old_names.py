"""The private names in pickles up to format 3, and what stands for each of them now.

A pickle names a class by its file. Later pickles of modules and callbacks name only public classes.
"""

import sys
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from torch import nn


class OldObject:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *fields: object) -> "OldObject":  # a named tuple passes its fields
        return super().__new__(cls)


#: The modules that are gone, by their package under torch_p2e.
OLD_MODULES = {
    "": "_batches _calibrators _classification _ensemble _merging _plan _regression _tasks",
    "_calibration.": "bounds method shift tables weightings",
    "_folds.": "first_look",
    "_models.": "automatic running",
    "_modules.": "automatic committees distribution e_values ensemble members predictor stacking",
    "_reading.": "reading",
    "_rules.": "calibrators merges steps",
    "_sets.": "distribution interval_set mixture quorum region",
    "_tasks.": "classification orderings regression task",
    "callbacks.": "_mailbox _runs",
    "callbacks._batches.": "hook_runner treatment",
    "callbacks._checks.": "audit",
    "callbacks._folds.": "leftovers main_fit_record view",
    "callbacks._store.": "mailbox result_file run_locator runs succession",
}
#: The packages that are gone. A process that has imported nothing of ours imports them on its way to a module.
OLD_PACKAGES = {"": "_calibration _modules _reading _rules _sets", "callbacks.": "_batches _checks _folds _store"}
#: Where those of their classes are now that users can hold. Any other is read as an `OldObject`.
PRESENT_NAMES = {
    "Audit": "torch_p2e:Audit",
    "ConformalClassifier": "torch_p2e:ConformalClassifier",
    "ConformalEnsemble": "torch_p2e:ConformalEnsemble",
    "ConformalRegressor": "torch_p2e:ConformalRegressor",
    "HookRunner": "torch_p2e.callbacks:BatchHookRunner",
    "IntervalSet": "torch_p2e:IntervalSet",
    "Mixture": "torch_p2e._core.sets.mixture:Mixture",
    "P2ECalibrator": "torch_p2e:P2ECalibrator",
    "PredictiveDistribution": "torch_p2e:PredictiveDistribution",
    "Promise": "torch_p2e._core.sets.distribution:Promise",
    "RateOfWholeRows": "torch_p2e._core.calibration.bounds:RateOfWholeRows",
    "Region": "torch_p2e._core.sets.region:Region",
    "Residuals": "torch_p2e._core.sets.mixture:Residuals",
    "Steps": "torch_p2e._core.rules.steps:Steps",
    "_FoldRows": "torch_p2e.callbacks._training.view:_FoldRows",
}

#: In which a conformal module of format 1 or 2 kept its settings and tables.
_OLD_SETTINGS = (
    "_alpha",
    "_task",
    "_joint",
    "_plan",
    "_calibrator",
    "_merge",
    "_weights",
    "_blend",
    "_tune_fraction",
    "_randomized",
    "_variant",
    "_method",
)

#: The attribute in which a callback up to format 3, or one of its parts, kept each argument.
_CALLBACK_ARGUMENTS = {
    "_seed": "seed",
    "_prefix": "prefix",
    "_offload": "offload",
    "_predict_sets": "predict_sets",
    "_dirpath": "dirpath",
    "_n_folds": "n_folds",
    "_networks": "models_per_fold",
    "_cv": "cv",
    "_batched": "batched",
    "_groups": "groups",
    "_scoring_dataset": "scoring_dataset",
    "_model_factory": "model_factory",
    "_trainer_factory": "trainer_factory",
    "_loader_factory": "loader_factory",
    "_models": "models",
    "_loader": "calibration_loader",
}


def register_old_names() -> None:
    """Pickle asks `sys.modules` first, so a module that is gone needs an entry there."""
    for package, names in [*OLD_MODULES.items(), *OLD_PACKAGES.items()]:
        for name in names.split():
            module = ModuleType(f"torch_p2e.{package}{name}")
            vars(module)["__getattr__"] = _old_class
            sys.modules[module.__name__] = module


def _old_class(name: str) -> Any:
    if name in PRESENT_NAMES:
        return resolve_name(PRESENT_NAMES[name])
    if name[0].isupper():
        return OldObject
    raise AttributeError(name)


def upgraded_module(old: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a conformal module of format 1 or 2, as `ConformalPredictor.__getstate__` gives them now."""
    task, rule = (old["_method"].task, vars(old["_method"].rule)) if "_method" in old else (old["_task"], {})
    options = {"score": task.score}
    if calibrator := rule.get("calibrator", old.get("_calibrator")):
        options["calibrator"] = calibrator
    attributes = {name: value for name, value in old.items() if name not in _OLD_SETTINGS}
    buffers = attributes.pop("_buffers")
    tables = attributes.pop("_non_persistent_buffers_set")
    attributes["_modules"] = {name: module for name, module in old["_modules"].items() if name != "_tables"}
    state = {name: tensor for name, tensor in buffers.items() if name not in tables}
    return {"state": state, "options": options, "attributes": attributes}


def upgraded_ensemble(old: dict[str, Any]) -> dict[str, Any]:
    """The same for `ConformalEnsemble`."""
    attributes = {name: value for name, value in old.items() if name not in ("_reader", "_offload", "_conditions")}
    runner = attributes.pop("_runner", None)
    chosen = attributes.pop("_chosen", None)
    reader, offload = (old["_reader"], old["_offload"]) if runner is None else (runner.reader, runner.offload)
    return {
        "functions": _functions_of(reader),
        "offload": offload,
        "stacks": getattr(runner, "stacked", None) is not None,
        "runner": runner if type(runner).__name__ == "BatchHookRunner" else None,
        "chooses": chosen is not None and chosen[0] is old["_modules"]["conformal"],
        "attributes": attributes,
    }


def upgraded_hook_runner(old: dict[str, Any]) -> dict[str, Any]:
    """The same for `BatchHookRunner`."""
    return {
        "models": old["_models"],
        "functions": _functions_of(old["reader"]),
        "offload": old["offload"],
        "handling": vars(old["treatment"]),
        "datamodule": old["_stand_in"].held_datamodule,
        "runs_hooks": old["_runs_hooks"],
        "stacks": old["stacked"] is not None,
    }


def upgraded_callback(old: dict[str, Any], kind: type) -> dict[str, Any]:
    """The same for a callback up to format 3."""
    flat = dict(old)
    for part in old.keys() & {"_succession", "_locator", "_settings"}:
        flat |= {f"_{name}": value for name, value in vars(old[part]).items()}
    arguments = {argument: flat[name] for name, argument in _CALLBACK_ARGUMENTS.items() if name in flat}
    arguments |= _functions_of(old["_reader"])
    given = old.get("_given", old["_conformal"])
    if isinstance(given, nn.Module):
        arguments["conformal"] = given
    else:
        arguments |= {"alpha": given.alpha, "repeatable": given.options.get("repeatable", False)}
    run = None
    if old["_run"] is not None:
        run = {"provenance" if name == "basis" else name: value for name, value in vars(old["_run"]).items()}
    # The rest may be a subclass's own, but must not hide a method of today's class.
    attributes = {name: value for name, value in old.items() if not callable(getattr(kind, name, None))}
    return {
        "arguments": arguments,
        "run": run,
        "loaded": old.get("_loaded"),
        "inherited": old.get("_inherited"),
        "result_file": {},
        "attributes": {name: value for name, value in attributes.items() if not isinstance(value, OldObject)},
    }


def _functions_of(reader: object) -> dict[str, Any]:
    return {name: function for name, function in vars(reader).items() if name.endswith("_fn")}
