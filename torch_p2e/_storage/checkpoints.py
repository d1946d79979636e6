"""Finding a conformal callback's state in a Lightning checkpoint, without Lightning."""

import os
import re
from collections.abc import Mapping
from typing import Any

from . import files
from .versions import damaged, require_known_format

WHAT = "the callback's state"
CALIBRATION_KEYS = {"members", "basis", "predictor"}


def check_state(state: Mapping[str, Any]) -> None:
    require_known_format(state.get("format_version"), WHAT)
    expected = {"run", "directory"} | (CALIBRATION_KEYS if CALIBRATION_KEYS & state.keys() else set())
    if missing := expected - state.keys():
        raise damaged(WHAT, f"it lacks {sorted(missing)}")
    if not re.fullmatch(r"[\w.-]+", str(state["run"])):
        raise damaged(WHAT, f"its run is named {state['run']!r}")


def callback_states(checkpoint: object) -> dict[str, Any]:
    return dict(checkpoint.get("callbacks") or {}) if isinstance(checkpoint, Mapping) else {}


def find_directory(state: Mapping[str, Any], *others: str | None) -> str | None:
    """Where the run's files are. They may have been moved, along with the checkpoint that names them."""
    places = [place for place in (*others, state["directory"]) if place]
    for place in places:
        if any(files.is_reachable(os.path.join(place, state["run"] + suffix)) for suffix in (".ckpt", ".folds")):
            return str(place)
    return str(state["directory"]) if state["directory"] and files.is_reachable(state["directory"]) else None


def calibrated_state(state: Mapping[str, Any], key: str, path: str | None) -> Mapping[str, Any] | None:
    """`state` if it holds a calibration, or else the one in the run's own checkpoint at `path`, if any."""
    if "predictor" in state:
        return state
    if path is None or not files.exists(path):
        return None
    found: Mapping[str, Any] = callback_states(files.read_plain_values(path)).get(key, {})
    check_state(found)
    if found["run"] != state["run"] or "predictor" not in found:
        raise damaged(path, f"it does not hold the calibration of run {state['run']}")
    return found


def calibration_in(checkpoint: object, path: str, prefix: str | None) -> Mapping[str, Any]:
    """The state of its one conformal callback, or the fuller one in that run's own checkpoint nearby."""
    states = {}
    for key, state in callback_states(checkpoint).items():
        is_conformal = key.startswith(("CrossConformal[", "ConformalAggregation["))
        if is_conformal and (not prefix or key.endswith(f"[{prefix}]")):
            states[key] = state
    if len(states) != 1:
        raise ValueError(
            f"Expected one conformal callback in {path}, but got {list(states)}. Choose one with prefix=. If there is "
            "none, load the callback's checkpoint_path, or a file that predictor.save has written. A whole predictor "
            "that torch.save has written loads with torch.load(path, weights_only=False)."
        )
    ((key, state),) = states.items()
    check_state(state)
    directory = None if "predictor" in state else find_directory(state, os.path.dirname(path))
    calibrated = calibrated_state(state, key, directory and os.path.join(directory, f"{state['run']}.ckpt"))
    if calibrated is None:
        raise ValueError(f"Expected the calibration {state['run']}.ckpt beside {path}, but it is not there.")
    return calibrated
