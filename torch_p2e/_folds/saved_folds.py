"""Finished folds on disk, so that a run which has stopped trains only the others."""

import io
import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.tensors import is_plain
from .._data.batches import Scored
from .._errors import explained, is_users_error
from .._messages import remarking, say
from .._models.processes import Processes
from .._models.weights import digest_of
from .._storage import files
from .._storage.by_value import pickled_by_value
from .._storage.versions import VERSIONS, require_known_format
from .._warnings import warn

FEWEST_BYTES_APART = 1 << 14


class SavedFold(NamedTuple):
    networks: list[nn.Module]
    outputs: Tensor  # on its held-out samples
    target: Tensor


class WorkFolder:
    """The first process alone touches the files. With no path, nothing is saved."""

    def __init__(self, path: str | None, processes: Processes) -> None:
        self.path = path
        self._processes = processes

    def write(self, name: str, **content: object) -> None:
        if self.path is not None:
            path = os.path.join(self.path, name)
            self._processes.on_first(lambda: files.write(VERSIONS | content, path))

    def require_writable(self) -> None:
        if self.path is None:
            return
        try:
            self.write("dry-run.pt")
            files.remove(os.path.join(self.path, "dry-run.pt"))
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
    """Those of one `recipe`. Networks are saved as state dicts if `rebuild` makes a module of one, and else whole.

    Large frozen weights go to a file that is named by their digest, so that folds which have them alike share it.
    Each network that is loaded is given to `keep` before the next.
    """

    def __init__(
        self,
        folder: WorkFolder,
        recipe: str,
        rebuild: Callable[[Mapping[str, Any]], nn.Module] | None,
        keep: Callable[[nn.Module], None],
    ) -> None:
        self._folder = folder
        self._recipe = recipe
        self._rebuild = rebuild
        self._keep = keep
        self._written: set[str] = set()

    def save(self, fold: int, networks: Sequence[nn.Module], held_out: Scored) -> None:
        if self._folder.path is None:
            return
        content: dict[str, Any] = {"recipe": self._recipe, "outputs": held_out.outputs[0], "target": held_out.target}
        weights = [weight for weight in nn.ModuleList(networks).parameters() if is_plain(weight)]
        frozen = [weight for weight in weights if not weight.requires_grad and weight.nbytes >= FEWEST_BYTES_APART]
        if frozen:
            content["frozen"] = self._write_frozen(frozen)
        if self._rebuild is None:
            content["modules"] = _pickled(networks, frozen)
        else:
            states = [network.state_dict(keep_vars=True) for network in networks]
            content["frozen_places"] = [_take_out(state, frozen) for state in states]
            content["weights"], *content["further_weights"] = states
        self._folder.write(f"fold-{fold}.pt", **content)

    def _write_frozen(self, frozen: Sequence[Tensor]) -> str:
        name = f"frozen-{digest_of(dict(enumerate(frozen)))[:16]}.pt"
        if name not in self._written:
            self._folder.write(name, weights=[weight.detach() for weight in frozen])
            self._written.add(name)
        return name

    def load(self, fold: int) -> SavedFold | None:
        if (saved := self._folder.read(f"fold-{fold}.pt")) is None or saved["recipe"] != self._recipe:
            return None
        frozen = self._folder.read(saved["frozen"]) if "frozen" in saved else {"weights": []}
        if frozen is None:
            return None
        networks = []
        try:
            for network in self._networks_in(saved, frozen["weights"]):
                self._keep(network)
                networks.append(network)
        except Exception as error:
            if not is_users_error(error):
                raise
            # The user's classes may have changed.
            say(explained(f"The saved model of fold {fold + 1} cannot be loaded, and is trained again.", error))
            return None
        return SavedFold(networks, saved["outputs"], saved["target"])

    def _networks_in(self, saved: Mapping[str, Any], frozen: Sequence[Tensor]) -> Iterator[nn.Module]:
        if self._rebuild is None:
            pickled = torch.load(io.BytesIO(saved["modules"].numpy().tobytes()), "cpu", weights_only=False)
            networks, emptied = pickled if frozen else (pickled, [])
            for weight, values in zip(emptied, frozen, strict=True):
                weight.data = values
            yield from networks
            return
        states = [saved["weights"], *saved.get("further_weights", ())]
        for state, places in zip(states, saved.get("frozen_places", [{}] * len(states)), strict=True):
            state.update({name: frozen[place] for name, place in places.items()})
            yield self._rebuild(state)


def _take_out(state: dict[str, Any], frozen: Sequence[Tensor]) -> dict[str, int]:
    """It gives each name's place among the `frozen` weights."""
    place_of = {id(weight): place for place, weight in enumerate(frozen)}
    places = {name: place_of[id(value)] for name, value in state.items() if id(value) in place_of}
    for name, value in list(state.items()):
        if name in places:
            del state[name]
        elif isinstance(value, Tensor):
            state[name] = value.detach()
    return places


def _pickled(networks: Sequence[nn.Module], frozen: Sequence[Tensor]) -> Tensor:
    """As bytes, so that the rest of the file can be checked before any of it is unpickled."""
    content = (list(networks), frozen) if frozen else list(networks)
    values = [weight.data for weight in frozen]
    try:
        for weight in frozen:
            weight.data = weight.new_empty(0)
        try:
            torch.save(content, file := io.BytesIO())
        except (pickle.PickleError, AttributeError, TypeError, RuntimeError):  # a lambda, or a class from a function
            with remarking("With dirpath=, train must return a module that can be pickled."):
                file = io.BytesIO(pickled_by_value(content))
    finally:
        for weight, value in zip(frozen, values, strict=True):
            weight.data = value
    return torch.frombuffer(bytearray(file.getbuffer()), dtype=torch.uint8)
