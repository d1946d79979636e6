"""The private names in pickles of formats 1 and 2, and what stands for each of them now.

A pickle names a class by its file. Later ones name only public classes, so this list is complete, unless one of
format 2's files that are still in place is moved. Nothing but settings and stored states is taken from such objects.
"""

import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any


class OldObject:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *fields: Any) -> "OldObject":  # a named tuple passes its fields
        return super().__new__(cls)


#: By module under torch_p2e: each class, with its public name, or None for an `OldObject`.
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
    # Format 2.
    "_modules.committees": {"Committees": None},
    "_modules.ensemble": {"ConformalEnsemble": "torch_p2e:ConformalEnsemble"},
    "_modules.members": {"Conditions": None, "Runner": None, "Turns": None},
    "_modules.stacking": {"StackedModels": None},
    "callbacks._batches.hook_runner": {"HookRunner": "torch_p2e.callbacks:BatchHookRunner"},
    "callbacks._batches.treatment": {"Treatment": None},
}

#: In which a conformal module of format 1 or 2 kept its settings and tables.
_OLD_SETTINGS = ("_alpha", "_task", "_joint", "_plan", "_calibrator", "_merge", "_weights", "_blend")
_OLD_SETTINGS += ("_tune_fraction", "_randomized", "_variant", "_method")  # type: ignore[assignment]


def register_old_names() -> None:
    for module_name, classes in OLD_NAMES.items():
        parent = "torch_p2e"
        for step in module_name.split("."):
            name = f"{parent}.{step}"
            if name not in sys.modules and name != "torch_p2e.callbacks" and not _is_source(name):
                sys.modules[name] = ModuleType(name)
                sys.modules[name].__path__ = []
            parent = name
        vars(sys.modules.get(name) or import_module(name))["__getattr__"] = partial(_look_up, name, classes)


def _is_source(name: str) -> bool:
    """The callbacks are not searched, since that would import Lightning. None of their old modules is left."""
    return not name.startswith("torch_p2e.callbacks") and find_spec(name) is not None


def _look_up(module: str, classes: Mapping[str, str | None], name: str) -> Any:
    if name not in classes:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    public = classes[name]
    return OldObject if public is None else resolve_name(public)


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


def _functions_of(reader: Any) -> dict[str, Any]:
    return {name: function for name, function in vars(reader).items() if name.endswith("_fn")}
