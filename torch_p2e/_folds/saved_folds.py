"""Finished folds on disk, so that a run which has stopped trains only the others."""

import io
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import torch
from torch import Tensor, nn

from .._calibration.migrations import FORMAT_VERSION
from .._calibration.state import require_known_format
from .._inputs import warn
from .._messages import remarking
from .._models.batches import Scored
from .._models.processes import Processes
from .._storage import files


class SavedFold(NamedTuple):
    networks: list[nn.Module]
    outputs: Tensor  # on its held-out rows
    target: Tensor


class WorkFolder:
    """The first process alone touches the files. With no path, nothing is saved."""

    def __init__(self, path: str | None, processes: Processes) -> None:
        self.path, self._processes = path, processes

    def write(self, name: str, **content: Any) -> None:
        if self.path is not None:
            path = os.path.join(self.path, name)
            self._processes.on_first(lambda: files.write({"format_version": FORMAT_VERSION} | content, path))

    def require_writable(self) -> None:
        if self.path is None:
            return
        try:
            self.write("trial.pt")
            files.remove(os.path.join(self.path, "trial.pt"))
        except OSError as error:
            raise ValueError(f"Expected dirpath= to be a folder that can be written, but got {error}") from error

    def read(self, name: str) -> dict[str, Any] | None:
        def read() -> dict[str, Any] | None:
            if self.path is None or not files.exists(path := os.path.join(self.path, name)):
                return None
            try:
                content: dict[str, Any] = files.read(path)
            except ValueError:
                warn(f"{path} is damaged, so its work is done again.")
                return None
            require_known_format(content.get("format_version"), path)
            return content

        return self._processes.on_first(read)

    def remove(self) -> None:
        if (path := self.path) is not None:
            self._processes.on_first(lambda: files.remove(path))


class SavedFolds:
    """Those of one `recipe`. Networks are saved as state dicts if `rebuild` makes a module of one, and else whole."""

    def __init__(
        self, folder: WorkFolder, recipe: str, rebuild: Callable[[Mapping[str, Any]], nn.Module] | None
    ) -> None:
        self._folder, self._recipe, self._rebuild = folder, recipe, rebuild

    def save(self, fold: int, networks: Sequence[nn.Module], held_out: Scored) -> None:
        if self._folder.path is None:
            return
        content: dict[str, Any] = {"recipe": self._recipe, "outputs": held_out.outputs[0], "target": held_out.target}
        if self._rebuild is None:
            content["modules"] = _pickled(networks)
        else:
            content["weights"], *content["further_weights"] = (network.state_dict() for network in networks)
        self._folder.write(f"fold-{fold}.pt", **content)

    def load(self, fold: int) -> SavedFold | None:
        if (saved := self._folder.read(f"fold-{fold}.pt")) is None or saved["recipe"] != self._recipe:
            return None
        try:
            if self._rebuild is None:
                networks = torch.load(io.BytesIO(saved["modules"].numpy().tobytes()), "cpu", weights_only=False)
            else:
                networks = [self._rebuild(own) for own in (saved["weights"], *saved.get("further_weights", ()))]
        except Exception:  # the user's classes have changed
            return None
        return SavedFold(networks, saved["outputs"], saved["target"])


def _pickled(networks: Sequence[nn.Module]) -> Tensor:
    """As bytes, so that the rest of the file can be checked before any of it is unpickled."""
    try:
        torch.save(list(networks), file := io.BytesIO())
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):  # a lambda, or a class from a function
        with remarking("With dirpath=, train must return a module that can be pickled."):
            torch.save(list(networks), file := io.BytesIO(), pickle_module=cloudpickle)
    return torch.frombuffer(bytearray(file.getbuffer()), dtype=torch.uint8)
