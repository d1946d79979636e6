"""The private names in pickles of formats 1 and 2, and what stands for each of them now.

A pickle names a class by its file. Later pickles of modules name only public classes. So this list grows only when a
file moves that a callback's pickle, or one of format 2, names; the frozen samples then fail to load.
"""

import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from torch import nn


class OldObject:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *fields: Any) -> "OldObject":  # a named tuple passes its fields
        return super().__new__(cls)


#: By module under torch_p2e: each class, with its present name, or None for an `OldObject`.
OLD_NAMES: dict[str, dict[str, str | None]] = {
    # Format 1.
    "_batches": {"BatchReader": None},
    "_calibrators": {"P2ECalibrator": "torch_p2e:P2ECalibrator"},
    "_classification": {"Classification": None},
    "_ensemble": {"ConformalEnsemble": "torch_p2e:ConformalEnsemble", "Conditions": None},
    "_merging": {
        "ConformalClassifier": "torch_p2e:ConformalClassifier",
        "ConformalRegressor": "torch_p2e:ConformalRegressor",
    },
    "_plan": {"Plan": None},
    "_regression": {"Regression": None},
    "_tasks": {"Layout": None},
    "callbacks._mailbox": {"Mailbox": None},
    "callbacks._runs": {"Run": None},
    # Format 2.
    "_modules.automatic": {"Automatic": "torch_p2e._models.automatic:Automatic"},
    "_modules.committees": {"Committees": None},
    "_modules.ensemble": {"ConformalEnsemble": "torch_p2e:ConformalEnsemble"},
    "_modules.members": {"Conditions": None, "Runner": None, "Turns": None},
    "_modules.stacking": {"StackedModels": None},
    "callbacks._batches.hook_runner": {"HookRunner": "torch_p2e.callbacks:BatchHookRunner"},
    "callbacks._batches.treatment": {"Treatment": None},
    "callbacks._checks.audit": {"Audit": "torch_p2e._checks.audit:Audit"},
    "callbacks._store.mailbox": {"Mailbox": None},
    "callbacks._store.succession": {"Succession": None},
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
    """Pickle asks `sys.modules` first, so a module that is gone needs an entry there, and its package needs none."""
    for module_name, classes in OLD_NAMES.items():
        name = f"torch_p2e.{module_name}"
        module = import_module(name) if _is_source(name) else sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = partial(_look_up, name, classes)


def _is_source(name: str) -> bool:
    """The callbacks are not searched, since that would import Lightning. None of their old modules is left."""
    return not name.startswith("torch_p2e.callbacks") and find_spec(name) is not None


def _look_up(module: str, classes: Mapping[str, str | None], name: str) -> Any:
    if name not in classes:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    present = classes[name]
    return OldObject if present is None else resolve_name(present)


def upgraded_module(old: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a conformal module of format 1 or 2, as `ConformalPredictor.__getstate__` gives them now."""
    task, rule = (old["_method"].task, vars(old["_method"].rule)) if "_method" in old else (old["_task"], {})
    options = {"score": task.score}
    if calibrator := rule.get("calibrator", old.get("_calibrator")):
        options["calibrator"] = calibrator
    attributes = {name: value for name, value in old.items() if name not in _OLD_SETTINGS}
    buffers, tables = attributes.pop("_buffers"), attributes.pop("_non_persistent_buffers_set")
    attributes["_modules"] = {name: module for name, module in old["_modules"].items() if name != "_tables"}
    state = {name: tensor for name, tensor in buffers.items() if name not in tables}
    return {"state": state, "options": options, "attributes": attributes}


def upgraded_ensemble(old: dict[str, Any]) -> dict[str, Any]:
    """The same for `ConformalEnsemble`."""
    attributes = {name: value for name, value in old.items() if name not in ("_reader", "_offload", "_conditions")}
    runner, chosen = attributes.pop("_runner", None), attributes.pop("_chosen", None)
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


def upgraded_callback(old: dict[str, Any]) -> dict[str, Any]:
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
    attributes = {name: value for name, value in old.items() if name not in _CALLBACK_ARGUMENTS}
    return {
        "arguments": arguments,
        "run": run,
        "loaded": old.get("_loaded"),
        "inherited": old.get("_inherited"),
        "result_file": {},
        "attributes": {name: value for name, value in attributes.items() if not isinstance(value, OldObject)},
    }


def _functions_of(reader: Any) -> dict[str, Any]:
    return {name: function for name, function in vars(reader).items() if name.endswith("_fn")}
