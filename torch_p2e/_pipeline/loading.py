"""Loading a saved predictor, with no data and no Trainer."""

import copy
import importlib
import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch import nn

from .._checks.audit import Audit, Audits, Design, report
from .._core.calibration.state import under_prefix
from .._data.formats.batch_format import BatchFn, PredictFn
from .._methods.base import module_like
from .._models.loading import stored_members
from .._models.predictor import Predictor, runner_of, stored_audit, update_conditions, warn_unless_as_saved
from .._models.stacking import StackedModels, is_worth_stacking
from .._storage import files
from .._storage.checkpoints import CALIBRATION_KEYS, calibration_in
from .._storage.versions import damaged, require_known_format
from .ensemble import ConformalEnsemble

NEEDS_LIGHTNING = (
    "Expected Lightning, since this calibration went through its batch hooks or read a datamodule. Pass the "
    "LightningModule as model_factory; or if you prepare batches yourself, pass batch_hooks=False."
)


def load_predictor(
    path: str | os.PathLike[str],
    model_factory: Callable[[], nn.Module] | nn.Module | Sequence[nn.Module],
    *,
    prefix: str | None = None,
    conformal: nn.Module | None = None,
    predict_fn: PredictFn | None = None,
    target_fn: BatchFn | None = None,
    strata_fn: BatchFn | None = None,
    weight_fn: BatchFn | None = None,
    offload: bool = False,
    datamodule: Any = None,
    batch_hooks: bool = True,
) -> ConformalEnsemble:
    """The predictor in a file, on the CPU. It reads only tensors and plain values, and does not import Lightning.

    Args:
        path: A file from `predictor.save`, a saved state dict of a predictor, or a callback's checkpoint. Another
            checkpoint of the same run will do if it has the callback's own nearby.
        model_factory: A function that builds the architecture, whose weights do not matter. It may also be a
            module, which is copied, or a list with one for each member.
        prefix: Which callback to load, if a checkpoint holds several.
        conformal: A module configured like the saved one. Only a method, score or calibrator of your own needs it.
        predict_fn, strata_fn, weight_fn, offload: As they were given before. Functions are not stored.
        target_fn: Likewise. Only `evaluate` and `calibrate` need it.
        datamodule: Needed if the calibration went through its batch hooks, or read it. Set it up as in training.
        batch_hooks: False if you prepare each batch yourself, as Lightning's hooks would.
    """
    state = _read(path, prefix)
    functions = {"predict_fn": predict_fn, "target_fn": target_fn, "strata_fn": strata_fn, "weight_fn": weight_fn}
    if missing := [name for name in state["basis"]["functions"].split() if functions[name] is None]:
        raise ValueError(f"Expected {' and '.join(missing)}, which the saved predictor had and which is not stored.")
    factories = model_factory if isinstance(model_factory, Sequence) else [model_factory] * state["members"]
    blanks = [partial(copy.deepcopy, factory) if isinstance(factory, nn.Module) else factory for factory in factories]
    members = stored_members(blanks, state)
    if conformal is None:
        conformal = module_like(under_prefix(state["predictor"], "conformal."))
    else:
        conformal = copy.deepcopy(conformal)
    predictor = ConformalEnsemble(members, conformal, offload=offload, **functions)  # type: ignore[arg-type]
    weights = predictor.models.state_dict(prefix="models.")
    if not weights.keys() <= state["predictor"].keys():  # the members have them already, under other names
        others = {name: value for name, value in state["predictor"].items() if not name.startswith("models.")}
        state = {**state, "predictor": weights | others}
    is_from_a_callback = "run" in state or "treatment" in state["basis"]
    if is_from_a_callback and sys.modules.keys() & {"lightning", "pytorch_lightning"}:  # the user has imported it
        restore_with_hooks = importlib.import_module("torch_p2e.callbacks._serving").restore_for_serving
        restore_with_hooks(predictor, state, datamodule, batch_hooks)
    else:
        _require_no_hooks(state, batch_hooks)
        load_state(predictor, state)
    report(Audits.of(stored_audit(predictor)))
    return predictor


def load_state(predictor: Predictor, state: Mapping[str, Any]) -> None:
    """For a predictor that has its batch hooks already, if it needs any."""
    nn.Module.load_state_dict(predictor, state["predictor"])
    upgrade_from_run(predictor, Audits.of(state) if "audits" in state else None, state["basis"])
    was_stacked = state.get("stacks") or _handling_in(state).get("are_folds")
    if was_stacked and is_worth_stacking(predictor.models, predictor.conformal):
        runner_of(predictor).stacked = StackedModels()
    warn_unless_as_saved(predictor.eval())


def _handling_in(state: Mapping[str, Any]) -> dict[str, Any]:
    """What a callback has recorded of its batch hooks."""
    return dict(json.loads(state["basis"].get("treatment", "{}")))


def upgrade_from_run(predictor: Predictor, audits: Mapping[str, Audit] | None, basis: Mapping[str, str]) -> None:
    """Up to format 3, a callback kept the audit and the design of its folds outside the predictor."""
    if audits is not None and not stored_audit(predictor):
        update_conditions(predictor, audit=Audits(audits, getattr(audits, "usefulness", None)).stored())
    conditions = runner_of(predictor).conditions
    if "recipe" in basis and conditions is not None and not conditions.design:
        design = Design(basis.get("disjoint") != "False", float(basis.get("rows_per_group", 1)))
        update_conditions(predictor, design=design)


def _require_no_hooks(state: Mapping[str, Any], batch_hooks: bool) -> None:
    handling = _handling_in(state)
    has_hooks = handling.get("module_hooks") or handling.get("datamodule_hooks")
    if handling.get("reads_datamodule") or (has_hooks and batch_hooks):
        raise ValueError(NEEDS_LIGHTNING)


def _read(path: str | os.PathLike[str], prefix: str | None) -> Mapping[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"Expected a path, but got {path!r}. A callback has no checkpoint_path if checkpointing is off and it has "
            "no dirpath=. Then write a file with callback.predictor.save(path)."
        )
    path = files.absolute(path)
    content = files.read_plain_values(path)
    names = content.keys() if isinstance(content, Mapping) else set()
    if "predictor" in names:
        require_known_format(content.get("format_version"), path)
        if missing := CALIBRATION_KEYS - names:
            raise damaged(path, f"it lacks {sorted(missing)}")
        return dict(content)
    if "conditions" in names:  # a state dict
        members = {name.split(".")[1] for name in names if name.startswith("models.")}
        return {"members": max(1, len(members)), "basis": {"functions": ""}, "predictor": content}
    return calibration_in(content, path, prefix)
