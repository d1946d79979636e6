"""A run's identity, its files, and the state that it puts in checkpoints."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_p2e import ConformalEnsemble
from torch_p2e._state import FORMAT_VERSION, damaged, require_known_format

from . import files as _files

WHAT = "the callback's state"
#: Beside a checkpoint whose hyperparameters need `weights_only=False`, a file with the callbacks' state alone.
STATE_SUFFIX = ".state"


@dataclass
class Run:
    """One fit, and after it the calibration. `basis` says what that was made from."""

    name: str
    directory: str | None
    predictor: ConformalEnsemble | None = None
    basis: dict[str, str] | None = None
    checkpoint_path: str | None = None

    def path(self, suffix: str) -> str | None:
        return None if self.directory is None else os.path.join(self.directory, self.name + suffix)

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": self.name, "directory": self.directory}
        if self.predictor is not None:
            state |= {"members": len(self.predictor.models), "basis": self.basis}
            state["predictor"] = self.predictor.state_dict()
        return state


def values_digest(target: Tensor) -> str:
    """Tells one set of rows from another, in whatever order they come."""
    return hashlib.sha256(np.sort(target.float().cpu().numpy(), axis=None).tobytes()).hexdigest()


def check_state(state: Mapping[str, Any]) -> None:
    require_known_format(state.get("format_version"), WHAT)
    expected = {"run", "directory"} | ({"members", "basis", "predictor"} if len(state) > 3 else set())
    if missing := expected - state.keys():
        raise damaged(WHAT, f"it lacks {sorted(missing)}")
    if not re.fullmatch(r"[\w.-]+", str(state["run"])):
        raise damaged(WHAT, f"its run is named {state['run']!r}")


def callback_states(path: str) -> dict[str, Any]:
    checkpoint = _files.read(path + STATE_SUFFIX if _files.exists(path + STATE_SUFFIX) else path)
    return dict(checkpoint.get("callbacks") or {}) if isinstance(checkpoint, Mapping) else {}


def write_checkpoint(checkpoint: dict[str, Any], key: str, path: str) -> None:
    _files.remove(path + STATE_SUFFIX)
    _files.write(checkpoint, path)
    if not _files.holds_only_weights(path):
        _files.write({"callbacks": {key: checkpoint["callbacks"][key]}}, path + STATE_SUFFIX)


def find_directory(state: Mapping[str, Any], *others: str | None) -> str | None:
    """Where the run's files are. They may have been moved, along with the checkpoint that names them."""
    places = [place for place in (*others, state["directory"]) if place]
    for place in places:
        if any(_files.exists(os.path.join(place, state["run"] + suffix)) for suffix in (".ckpt", ".folds")):
            return str(place)
    return str(state["directory"]) if state["directory"] and _files.exists(state["directory"]) else None


def calibrated_state(state: Mapping[str, Any], key: str, path: str | None) -> Mapping[str, Any] | None:
    """`state` if it holds a calibration, or else the one in the run's own checkpoint at `path`, if any."""
    if "predictor" in state:
        return state
    if path is None or not _files.exists(path):
        return None
    found: Mapping[str, Any] = callback_states(path).get(key, {})
    check_state(found)
    if found["run"] != state["run"] or "predictor" not in found:
        raise damaged(path, f"it does not hold the calibration of run {state['run']}")
    return found
