"""Loading a callback's predictor with no Trainer and no data."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from torch import nn

from torch_p2e import ConformalEnsemble
from torch_p2e._checks.audit import Audits, report
from torch_p2e._core.calibration.state import under_prefix
from torch_p2e._data.formats.batch_format import BatchFn, PredictFn
from torch_p2e._methods.base import module_like
from torch_p2e._models.common_weights import CommonWeights
from torch_p2e._models.fold_ensembles import for_fold_ensembles
from torch_p2e._models.predictor import store_audit, warn_unless_as_saved
from torch_p2e._storage import files

from ._lightning.batches.handling import BatchHandling
from ._lightning.batches.hook_runner import WITHOUT_DATAMODULE, give_batch_hooks
from ._lightning.checkpoints import runs
from ._lightning.copies import copy_module, load_weights
from ._lightning.stand_in import overridden_hooks

#: It builds a throw-away model with a member's architecture.
Blank: TypeAlias = Callable[[], nn.Module]


def load_predictor(
    path: str | os.PathLike[str],
    model: nn.Module | Sequence[nn.Module] | Callable[[], nn.Module],
    *,
    prefix: str | None = None,
    conformal: nn.Module | None = None,
    predict_fn: PredictFn | None = None,
    strata_fn: BatchFn | None = None,
    offload: bool = False,
    datamodule: Any = None,
    batch_hooks: bool = True,
    weight_fn: BatchFn | None = None,
) -> ConformalEnsemble:
    """The calibrated predictor of the run that wrote this checkpoint, on the CPU.

    Args:
        path: The callback's own checkpoint, or another of the same run that still has it nearby.
        model: The architecture, whose weights do not matter: a module, a function that builds one, or a list
            with a module per member.
        prefix: Which callback to load, if the checkpoint holds several.
        conformal: A module configured like the saved one. Only a method, score or calibrator of your own needs it.
        predict_fn, strata_fn, weight_fn, offload: As given to the callback. Functions are not stored.
        datamodule: Needed if the calibration went through its batch hooks, or read it. Set it up as in training.
        batch_hooks: False if you prepare each batch yourself, as the hooks would.
    """
    path = files.absolute(path)
    states = {
        key: state
        for key, state in runs.callback_states(path).items()
        if key.startswith(("CrossConformal[", "ConformalAggregation["))
        and key.endswith(f"[{prefix}]" if prefix else "")
    }
    if len(states) != 1:
        raise ValueError(
            f"Expected one conformal callback in {path}, but got {list(states)}. Choose one with prefix=, "
            "or if there is none, load the callback's checkpoint_path."
        )
    ((key, state),) = states.items()
    runs.check_state(state)
    directory = None if "predictor" in state else runs.find_directory(state, os.path.dirname(path))
    own = runs.Run(state["run"], directory).path(".ckpt")
    calibrated = runs.calibrated_state(state, key, own)
    if calibrated is None:
        raise ValueError(f"Expected the calibration {state['run']}.ckpt beside {path}, but it is not there.")
    weights = calibrated["predictor"]
    functions = {"predict_fn": predict_fn, "strata_fn": strata_fn, "weight_fn": weight_fn}
    if missing := [name for name in calibrated["basis"]["functions"].split() if functions[name] is None]:
        raise ValueError(f"Expected {' and '.join(missing)}, which the callback was given and which is not stored.")
    models = model if isinstance(model, Sequence) else [model] * calibrated["members"]
    if conformal is not None and "committees" in calibrated["basis"]:
        conformal = for_fold_ensembles(conformal)
    advice = "Pass a function that builds it."
    blanks = [partial(copy_module, own, advice) if isinstance(own, nn.Module) else own for own in models]
    members = stored_members(blanks, calibrated)
    predictor = ConformalEnsemble(
        members,
        module_like(under_prefix(weights, "conformal.")) if conformal is None else copy.deepcopy(conformal),
        predict_fn=predict_fn,
        strata_fn=strata_fn,
        weight_fn=weight_fn,
        offload=offload,
    )
    _require_hooks(BatchHandling.of(calibrated["basis"]), members[0], datamodule, batch_hooks)
    restore(predictor, calibrated, datamodule, hooks=batch_hooks)
    report(Audits.of(calibrated))
    return predictor


def _require_hooks(handling: BatchHandling, model: nn.Module, datamodule: Any, batch_hooks: bool) -> None:
    if datamodule is None and (handling.reads_datamodule or (handling.datamodule_hooks and batch_hooks)):
        raise ValueError(WITHOUT_DATAMODULE)
    if not batch_hooks:
        return
    owners = {"model": (model, handling.module_hooks), "datamodule": (datamodule, handling.datamodule_hooks)}
    for argument, (owner, hooks) in owners.items():
        if missing := [name for name in hooks if name not in overridden_hooks(owner)]:
            raise ValueError(
                f"Expected a {argument} with the batch hooks that the calibration used, but {type(owner).__name__} "
                f"lacks {' and '.join(missing)}. If you prepare batches yourself, pass batch_hooks=False."
            )


def stored_members(blanks: Sequence[Blank], state: Mapping[str, Any]) -> list[nn.Module]:
    """From a callback's state. They are built one at a time, so that common weights are never held many times."""
    if len(blanks) != state["members"]:
        raise ValueError(
            f"Expected a state with {len(blanks)} member(s), but got one with {state['members']}. "
            "Nothing was loaded. Configure the folds or models as they were when it was saved."
        )
    common = CommonWeights()
    members = []
    waiting = [blank() for blank in blanks[:2]]
    common.find_users_layers(waiting[0], waiting[1] if waiting[1:] else nn.Module())
    for number, blank in enumerate(blanks):
        common.separate(model := waiting.pop(0) if waiting else blank())
        weights = under_prefix(state["predictor"], f"models.{number}.")
        members.append(load_weights(model.cpu(), weights, f"member {number} of the stored predictor"))
        common.take(model)
    return members


def restore(
    blank: ConformalEnsemble, state: Mapping[str, Any], datamodule: Any, trainer: Any = None, *, hooks: bool = True
) -> ConformalEnsemble:
    """Give an ensemble of a run's members the rest of a callback's state."""
    nn.Module.load_state_dict(blank, state["predictor"])  # it can be checked only once it has its batch hooks
    store_audit(blank, Audits.of(state).stored())  # up to format 3, it was kept outside the predictor
    handling = BatchHandling.of(state["basis"])
    if "treatment" not in state["basis"]:  # it was not recorded, so the datamodule that is given is taken on trust
        handling = BatchHandling(datamodule_hooks=overridden_hooks(datamodule))
    give_batch_hooks(blank, handling, datamodule, trainer, hooks)
    warn_unless_as_saved(blank.eval())
    return blank
