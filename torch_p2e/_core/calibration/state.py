"""A calibration, and its stored form: a few tensors, so that it loads with `weights_only=True`."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._storage.versions import FORMAT_VERSION, LIBRARY_VERSION, damaged, require_known_format, too_new
from ..tasks.task import Layout
from ..tensors import tensor_bytes
from .migrations import migrate
from .runs import SortedScores

KEYS = ("format_version", "header", "scores", "checksum")
OPTIONAL_KEYS = ("output_counts", "score_weights", "order_keys")
WHAT = "the calibration state"


@dataclass(frozen=True)
class Calibration:
    """Sorted scores and what is needed to read them. Nothing here changes with `with_alpha`.

    A group is a stratum, a class, or a class within a stratum. With strata, the last stratum is the unseen one.
    """

    scores: Tensor  # (total, D or 1): member by member, then group by group, each run sorted
    counts: list[list[int]]  # [member][group]; blends follow the members
    strata: list[int] | None
    weights: list[float]
    blends: list[list[float]]
    layout: Layout
    score_version: int = 1  # new samples must be scored by the arithmetic that scored these
    order_keys: Tensor | None = None  # like `scores`, from version 2 on: what candidates are ranked among
    output_counts: Tensor | None = None  # (members, groups, D): how many of a run's scores each column has
    resolution: int = 1  # scores per sample, when positions are pooled
    phases: list[float] | None = None  # uniform draws made once, from which repeatable sets derive U
    period: float | None = None
    score_weights: Tensor | None = None  # like `scores`: the weight of each score's sample, in whole units
    weight_unit: float | None = None
    tie_margins: list[float] | None = None  # per column of signed scores: what rounding could add to a tied one
    group_counts: list[int] | None = None  # per member, if its samples come in groups, such as several per patient
    has_equal_groups: bool = True

    @property
    def runs(self) -> SortedScores:
        keys = self.scores if self.order_keys is None else self.order_keys
        return SortedScores(keys, self.counts, self.output_counts, self.resolution)

    def in_dtype(self, dtype: torch.dtype) -> "Calibration":
        """Scores are rounded up, so that no set loses a candidate by it."""

        def cast(values: Tensor) -> Tensor:
            rounded = values.to(dtype)
            return torch.where(rounded < values, rounded.nextafter(rounded.new_tensor(torch.inf)), rounded)

        order_keys = None if self.order_keys is None else cast(self.order_keys)
        return replace(self, scores=cast(self.scores), order_keys=order_keys)


def under_prefix(state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def json_tensor(value: object) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8).clone()


def read_json_tensor(tensor: Any, what: str) -> Any:
    try:
        return json.loads(tensor.cpu().numpy().tobytes())
    except (ValueError, TypeError, AttributeError) as error:
        raise damaged(what, "its header cannot be read") from error


def _checksum(state: Mapping[str, Tensor]) -> int:
    tensors = [state[key].detach() for key in ("scores", *OPTIONAL_KEYS) if key in state]
    checksum = zlib.crc32("".join(f"{tensor.dtype}{tuple(tensor.shape)}" for tensor in tensors).encode())
    for tensor in (state["header"], *tensors):
        checksum = zlib.crc32(tensor_bytes(tensor).data, checksum)
    return checksum


def encode(config: dict[str, Any], calibration: Calibration | None) -> dict[str, Tensor]:
    tensors = {"scores": torch.empty(0, 1, dtype=torch.float32, device="cpu")}
    fields = None
    if calibration is not None:
        tensors = {name: value for name, value in vars(calibration).items() if isinstance(value, Tensor)}
        fields = {name: value for name, value in vars(calibration).items() if name not in (*KEYS, *OPTIONAL_KEYS)}
        fields |= fields.pop("layout")._asdict()
    return with_checksum({"config": config, "calibration": fields}, tensors)


def with_checksum(header: dict[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    header = header | {"library_version": LIBRARY_VERSION}
    state = {"format_version": torch.tensor(FORMAT_VERSION, device="cpu"), "header": json_tensor(header), **tensors}
    return state | {"checksum": torch.tensor(_checksum(state), device="cpu")}


def checked_header(state: Mapping[str, Any]) -> dict[str, Any]:
    """The header in today's form, after checking that the state is whole."""
    version = require_known_format(state.get("format_version"), WHAT)
    if state.keys() - OPTIONAL_KEYS != set(KEYS) or not all(isinstance(value, Tensor) for value in state.values()):
        raise damaged(WHAT, f"it should hold the tensors {sorted(KEYS)}, and holds {sorted(state)}")
    if state["checksum"].tolist() != _checksum(state):
        raise damaged(WHAT, "its checksum does not match (was it edited, or cast to another dtype?)")
    return migrate(read_json_tensor(state["header"], WHAT), version)


def decode(state: Mapping[str, Any]) -> tuple[dict[str, Any], Calibration | None]:
    """The stored configuration and calibration of a module that gives sets."""
    header = checked_header(state)
    if "score" not in header["config"]:
        raise ValueError(
            f"Expected the state of a module that gives sets, but got that of a {header['config']['kind']}. "
            "Nothing was loaded."
        )
    if (fields := header["calibration"]) is None:
        return header["config"], None
    fields["layout"] = Layout(tuple(fields.pop("shape")), fields.pop("classes"))
    if unknown := fields.keys() - Calibration.__dataclass_fields__.keys():
        raise too_new(WHAT, f"holds {sorted(unknown)}")
    tensors = {key: state[key].detach().cpu().clone() for key in ("scores", *OPTIONAL_KEYS) if key in state}
    return header["config"], Calibration(**tensors, **fields)
