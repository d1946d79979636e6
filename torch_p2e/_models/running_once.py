"""Running a frozen part once per batch, where several members have it and give it the same inputs.

Every member's code runs as it is. For the length of the call, a layer with copies in other members has a `forward` that
hands out a copy of an earlier member's result. Its sublayers have one too, since a model may call those directly.

A result is handed out only if the call that gave it has changed nothing that can be reached from the layer.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves

from .._core.tensors import is_plain, same_values
from .._data.parts import copy_of_batch
from .._random_state import RandomState
from .equal_layers import find_equal_layers, have_common_weights, plain_layers
from .modes import in_eval_mode
from .snapshot import Snapshot

#: Beyond this, further results of a batch are not kept. Those of the earliest layers are the likeliest to be of use.
MOST_BYTES = 1 << 28
#: A layer may fill a cache in its first call. One that changes in this many has no copies.
MOST_CHANGES = 2


def _flattened(value: object) -> tuple[list[Any], list[Any]]:
    """A tokenizer's output is a mapping that torch does not know."""
    leaves, structure = tree_flatten(value)
    flat = []
    structures = [structure]
    for leaf in leaves:
        inner = _flattened(dict(leaf)) if isinstance(leaf, Mapping) else ([leaf], [])
        flat += inner[0]
        structures += inner[1]
    return flat, structures


class _Arguments:
    """As they were before a call."""

    def __init__(self, arguments: object) -> None:
        self._leaves, self._structure = _flattened(arguments)
        self.copies = [leaf.clone() if is_plain(leaf) else None for leaf in self._leaves]
        self._versions = list(map(_writes_to, self._leaves))

    def are(self, arguments: object) -> bool:
        leaves, structure = _flattened(arguments)
        return structure == self._structure and all(map(_is_as_kept, leaves, self._leaves, self._versions, self.copies))


def _writes_to(leaf: object) -> int | None:
    return leaf._version if isinstance(leaf, Tensor) and not leaf.is_inference() else None


def _is_as_kept(leaf: object, kept: object, version: int | None, values: Tensor | None) -> bool:
    if leaf is kept and (values is None or version is not None):
        return _writes_to(leaf) == version
    if values is not None:
        return is_plain(leaf) and same_values(leaf, values)
    return type(leaf) is type(kept) and isinstance(leaf, int | float | str | torch.device) and bool(leaf == kept)


class _Result(NamedTuple):
    member: int
    arguments: _Arguments
    value: Any


class _Batch:
    """The results that members have left for later ones."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.member = 0
        self.is_recording = False
        self.bytes = 0
        self.results: dict[int, list[_Result]] = defaultdict(list)
        self.used: set[int] = set()


class _Forward:
    def __init__(self, owner: "RunningOnce", layer: nn.Module, kind: int) -> None:
        self._owner = owner
        self.layer = layer
        self.kind = kind
        self.__wrapped__ = layer.forward
        self.snapshot = Snapshot([])

    def __call__(self, *args: object, **kwargs: object) -> Any:
        return self._owner.call(self, args, kwargs)


class RunningOnce:
    """For one list of members at a time. The caller lets one thread in."""

    def __init__(self) -> None:
        self._changes = Counter[int]()
        self._batch: _Batch | None = None
        self.forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return RunningOnce, ()

    def forget(self) -> None:
        """Look for copies again at the next batch."""
        self._models: list[nn.Module] = []
        self._forwards: list[_Forward] = []
        self._of_no_use: set[int] = set()
        self._is_outdated = True

    def outputs(
        self, models: Sequence[nn.Module], run: Callable[[int], Tensor], lock: AbstractContextManager[Any]
    ) -> list[Tensor]:
        """`run` takes a member's number. The `lock` is held while any layer has another `forward`."""
        if self._is_outdated or list(map(id, models)) != list(map(id, self._models)):
            with lock:
                self._look_at(models)
        if not self._forwards:
            return list(map(run, range(len(models))))
        outputs = []
        batch = _Batch()
        with lock, self._in_place(batch):
            for batch.member in range(len(models)):
                outputs.append(run(batch.member))
        self._of_no_use |= batch.results.keys() - batch.used
        return outputs

    def _look_at(self, models: Sequence[nn.Module]) -> None:
        self.forget()
        self._models = list(models)
        self._is_outdated = False
        if have_common_weights(models):
            in_eval_mode(nn.ModuleList(models), self._find_equal_layers)  # as they are when they run

    def _find_equal_layers(self) -> None:
        changing = {layer for layer, count in self._changes.items() if count >= MOST_CHANGES}
        self._forwards = [_Forward(self, layer, kind) for layer, kind in find_equal_layers(self._models, changing)]
        layers = [layer for forward in self._forwards for layer in plain_layers(forward.layer)]
        left_out = set(map(id, self._forwards))
        for layer in layers:  # a hook is called in any case, so what it holds may change
            left_out.update(map(id, [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]))
        snapshots: dict[int, Snapshot] = {}
        with self._in_place(None):
            for layer in layers:
                if id(layer) not in snapshots:
                    below = [snapshots[id(child)] for child in layer.children()]
                    snapshots[id(layer)] = Snapshot([layer], below, left_out)
        for forward in self._forwards:
            forward.snapshot = snapshots[id(forward.layer)]
        self._of_no_use = {forward.kind for forward in self._forwards if not forward.snapshot.is_complete}

    @contextmanager
    def _in_place(self, batch: _Batch | None) -> Iterator[None]:
        placed = [forward for forward in self._forwards if "forward" not in vars(forward.layer)]
        for forward in placed:
            vars(forward.layer)["forward"] = forward
        self._batch = batch
        try:
            yield
        finally:
            self._batch = None
            for forward in placed:
                del vars(forward.layer)["forward"]

    def call(self, forward: _Forward, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        batch = self._batch
        kind = forward.kind
        real = forward.__wrapped__
        if batch is None or batch.is_recording or kind in self._of_no_use or batch.thread != threading.get_ident():
            return real(*args, **kwargs)
        if not self._is_unchanged(forward):
            return real(*args, **kwargs)
        arguments = args, kwargs, _modes()
        earlier = [result for result in batch.results.get(kind, ()) if result.member < batch.member]
        for result in earlier:
            if result.arguments.are(arguments):
                batch.used.add(kind)
                return copy_of_batch(result.value)
        if earlier or batch.bytes > MOST_BYTES:
            return real(*args, **kwargs)
        return self._record(batch, forward, arguments)

    def _record(self, batch: _Batch, forward: _Forward, arguments: Any) -> Any:
        """The result serves others only if it is all that the call has done."""
        before = _Arguments(arguments)
        random = RandomState()
        batch.is_recording = True
        try:
            value = forward.__wrapped__(*arguments[0], **arguments[1])
        finally:
            batch.is_recording = False
        if not before.are(arguments) or not random.is_current():
            self._of_no_use.add(forward.kind)
        elif self._is_unchanged(forward):
            batch.results[forward.kind].append(_Result(batch.member, before, copy_of_batch(value)))
            batch.bytes += sum(leaf.nbytes for leaf in tree_leaves((before.copies, value)) if is_plain(leaf))
        return value

    def _is_unchanged(self, forward: _Forward) -> bool:
        if forward.snapshot.is_unchanged():
            return True
        self._changes[id(forward.layer)] += 1
        self._is_outdated = True
        return False


def _modes() -> tuple[bool, ...]:
    """A member's code may set these for one call."""
    return torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.is_autocast_enabled("cuda")
