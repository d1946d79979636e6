"""A run's identity, its files, and the state that it puts in checkpoints."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch_p2e import ConformalEnsemble
from torch_p2e._storage.versions import VERSIONS


@dataclass
class Run:
    """One fit, and after it the calibration. `provenance` says what that was made from."""

    name: str
    directory: str | None
    began: float = field(default_factory=time.time)
    rows: str | None = None  # a digest of the samples that are held out from the fit
    initial: dict[str, Any] | None = None  # the weights that folds start from
    finished: dict[str, str] | None = None  # how the main fit ended, until the calibration is finished
    predictor: ConformalEnsemble | None = None
    provenance: dict[str, str] | None = None
    # The rest is not stored.
    checkpoint_path: str | None = None
    spare_directory: str | None = None  # for work in progress, where a requeue must find it and nothing else is saved
    resumes: tuple[str, ...] = ()  # the earlier runs whose checkpoints this one has taken over
    failure: str | None = None

    def path(self, suffix: str) -> str | None:
        return None if self.directory is None else os.path.join(self.directory, self.name + suffix)

    def working_path(self, suffix: str) -> str | None:
        spare = self.spare_directory and os.path.join(self.spare_directory, self.name + suffix)
        return self.path(suffix) or spare

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {**VERSIONS, "run": self.name, "directory": self.directory}
        state |= {"began": self.began, "rows": self.rows, "finished": self.finished}
        if self.finished or self.predictor is not None:  # the user's own checkpoints stay small
            state["initial"] = self.initial
        if self.predictor is not None:
            state |= {"members": len(self.predictor.models), "basis": self.provenance}
            state["predictor"] = self.predictor.state_dict()
        return state

    def take_over(self, state: Mapping[str, Any]) -> None:
        """All that a state says of its run, except for the predictor."""
        for name in ("began", "rows", "initial", "finished"):
            setattr(self, name, state.get(name, getattr(self, name)))
        self.provenance = state.get("basis")
