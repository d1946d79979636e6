"""The stored form of a calibration: four tensors, so that it loads with `weights_only=True`."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._tasks.task import Layout
from .rows import Calibration

FORMAT_VERSION = 1
KEYS = ("format_version", "header", "scores", "checksum")


def require_known_format(version: object, what: str) -> None:
    if isinstance(version, Tensor) and version.numel() == 1:
        version = version.item()
    if not isinstance(version, int) or version < 1:
        raise damaged(what, f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"Expected {what} of format version {FORMAT_VERSION} or older, but got version {version}. "
            "It was written by a newer torch_p2e: upgrade to load it."
        )


def damaged(what: str, fault: str) -> ValueError:
    return ValueError(f"Expected {what} to be whole, but it is damaged: {fault}. Nothing was loaded.")


def under_prefix(state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def json_tensor(value: object) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8).clone()


def read_json_tensor(tensor: Any, what: str) -> Any:
    try:
        return json.loads(tensor.cpu().numpy().tobytes())
    except (ValueError, TypeError, AttributeError) as error:
        raise damaged(what, "its header cannot be read") from error


def _checksum(header: Tensor, scores: Tensor) -> int:
    checksum = zlib.crc32(f"{scores.dtype}{tuple(scores.shape)}".encode())
    for tensor in (header, scores):
        checksum = zlib.crc32(tensor.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data, checksum)
    return checksum


def encode(config: dict[str, Any], calibration: Calibration | None) -> dict[str, Tensor]:
    scores, fields = torch.empty(0, 1, dtype=torch.float32, device="cpu"), None
    if calibration is not None:
        scores = calibration.scores
        fields = {name: getattr(calibration, name) for name in ("counts", "strata", "weights", "blends")}
        fields |= calibration.layout._asdict()
    header = json_tensor({"config": config, "calibration": fields})
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "header": header,
        "scores": scores,
        "checksum": torch.tensor(_checksum(header, scores), device="cpu"),
    }


def decode(state: Mapping[str, Any]) -> tuple[dict[str, Any], Calibration | None]:
    """The stored configuration and calibration, after checking that they are whole."""
    what = "the calibration state"
    require_known_format(state.get("format_version"), what)
    if set(state) != set(KEYS) or not all(isinstance(state[key], Tensor) for key in KEYS):
        raise damaged(what, f"it should hold the tensors {sorted(KEYS)}, and holds {sorted(state)}")
    if state["checksum"].tolist() != _checksum(state["header"], state["scores"].detach()):
        raise damaged(what, "its checksum does not match (was it edited, or cast to another dtype?)")
    header = read_json_tensor(state["header"], what)
    fields = header["calibration"]
    if fields is None:
        return header["config"], None
    layout = Layout(tuple(fields.pop("shape")), fields.pop("classes"))
    return header["config"], Calibration(state["scores"].detach().cpu().clone(), layout=layout, **fields)


def require_same_config(stored: dict[str, Any], own: dict[str, Any]) -> None:
    own = json.loads(json.dumps(own))
    if differing := [name for name in own | stored if stored.get(name) != own.get(name)]:
        found, wanted = (", ".join(f"{name}={side.get(name)}" for name in differing) for side in (stored, own))
        raise ValueError(
            f"Expected a state saved with {wanted}, but got one saved with {found}. Nothing was loaded. "
            "Build the module as the saved one was built; with_alpha changes the level afterwards."
        )
