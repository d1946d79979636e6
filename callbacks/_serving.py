"""Loading a callback's predictor with no Trainer and no data."""

import ast
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

import torch_p2e
from torch_p2e import ConformalEnsemble, ConformalPredictor, baselines, scores
from torch_p2e._batches import BatchFn, PredictFn
from torch_p2e._state import decode, under_prefix

from ._copies import copy_module, load_weights
from ._store import files as _files
from ._store import runs as _runs


def load_predictor(
    path: str | os.PathLike[str],
    model: nn.Module | Sequence[nn.Module] | Callable[[], nn.Module],
    *,
    prefix: str | None = None,
    conformal: ConformalPredictor | None = None,
    predict_fn: PredictFn | None = None,
    strata_fn: BatchFn | None = None,
    offload: bool = False,
) -> ConformalEnsemble:
    """The calibrated predictor of the run that wrote this checkpoint, on the CPU.

    Args:
        path: The callback's own checkpoint, or another of the same run that still has it nearby.
        model: The architecture, whose weights do not matter: a module, a function that builds one, or a list
            with a module per member.
        prefix: Which callback to load, if the checkpoint holds several.
        conformal: A module configured like the saved one. Only a score or calibrator of your own needs it.
        predict_fn, strata_fn, offload: As given to the callback. Functions are not stored.
    """
    path = _files.absolute(path)
    states = {
        key: state
        for key, state in _runs.callback_states(path).items()
        if key.startswith(("CrossConformal[", "ConformalAggregation["))
        and key.endswith(f"[{prefix}]" if prefix else "")
    }
    if len(states) != 1:
        raise ValueError(
            f"Expected one conformal callback in {path}, but got {list(states)}. Choose one with prefix=, "
            "or if there is none, load the callback's checkpoint_path."
        )
    ((key, state),) = states.items()
    _runs.check_state(state)
    own = _runs.Run(state["run"], _runs.find_directory(state, os.path.dirname(path))).path(".ckpt")
    calibrated = _runs.calibrated_state(state, key, own)
    if calibrated is None:
        raise ValueError(f"Expected the calibration {state['run']}.ckpt beside {path}, but it is not there.")
    weights = calibrated["predictor"]
    functions = {"predict_fn": predict_fn, "strata_fn": strata_fn}
    if missing := [name for name in calibrated["basis"]["functions"].split() if functions[name] is None]:
        raise ValueError(f"Expected {' and '.join(missing)}, which the callback was given and which is not stored.")
    models = model if isinstance(model, Sequence) else [model] * calibrated["members"]
    blanks = [copy_module(m, "Pass a function that builds it.") if isinstance(m, nn.Module) else m() for m in models]
    predictor = ConformalEnsemble(
        blanks,
        _configured_like(weights) if conformal is None else conformal.with_alpha(conformal.alpha),
        predict_fn=predict_fn,
        strata_fn=strata_fn,
        offload=offload,
    )
    return restore(predictor, calibrated)


def restore(blank: ConformalEnsemble, state: Mapping[str, Any]) -> ConformalEnsemble:
    """Fill an ensemble of throw-away models from a callback's state."""
    if len(blank.models) != state["members"]:
        raise ValueError(
            f"Expected a state with {len(blank.models)} member(s), but got one with {state['members']}. "
            "Nothing was loaded. Configure the folds or models as they were when it was saved."
        )
    for k, model in enumerate(blank.models):
        load_weights(model, under_prefix(state["predictor"], f"models.{k}."), f"member {k} of the stored predictor")
    blank.load_state_dict(state["predictor"])
    return blank.eval()


def _configured_like(weights: Mapping[str, Any]) -> ConformalPredictor:
    config, _ = decode(under_prefix(weights, "conformal."))
    kind, name = config.pop("kind"), config["score"].partition("(")[0]
    if name not in scores.__all__ or config.get("calibrator", "").startswith("custom"):
        raise ValueError(
            f"Expected conformal=, configured like the saved {kind}, since it has a score or calibrator of your own."
        )
    call: Any = ast.parse(config["score"], mode="eval").body
    config["score"] = getattr(scores, name)(**{k.arg: ast.literal_eval(k.value) for k in call.keywords})
    if kind in baselines.__all__:
        config = {option: value for option, value in config.items() if option not in ("inputs", "class_conditional")}
    built: ConformalPredictor = getattr(baselines if kind in baselines.__all__ else torch_p2e, kind)(**config)
    return built
