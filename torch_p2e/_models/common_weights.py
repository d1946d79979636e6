"""Holding once the weights that members have alike, such as those of a pretrained backbone.

Members keep their own layers, and are tied as weights are tied within a model: by holding the same `Parameter`. So a
move to a device, a copy, a pickle and a state dict all keep one of it.
"""

import copy
import gc
import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._core.tensors import is_plain, named_tensors, same_values, strided_sample, tensor_bytes
from .stacking import slots_of

#: Smaller buffers stay each member's own, since a forward pass may count in them.
FEWEST_BUFFER_VALUES = 4096
SAMPLED_VALUES = 64
#: For this much memory it is worth waiting for the garbage collector.
MANY_BYTES = 1 << 25


def _sketch(tensor: Tensor) -> Hashable:
    """Equal tensors have the same, and others seldom."""
    sample = tensor_bytes(strided_sample(tensor, SAMPLED_VALUES))
    return tensor.shape, tensor.stride(), tensor.dtype, sample.tobytes()


class KnownTensors:
    """Tensors that can be found by their values."""

    def __init__(self, tensors: Iterable[Any] = ()) -> None:
        self._by_sketch: dict[Hashable, list[Tensor]] = defaultdict(list)
        for tensor in filter(is_plain, tensors):
            self.add(tensor)

    def add(self, tensor: Tensor) -> None:
        self._by_sketch[_sketch(tensor)].append(tensor)

    def equal_to(self, tensor: Tensor) -> Iterator[Tensor]:
        return (known for known in self._by_sketch.get(_sketch(tensor), ()) if same_values(known, tensor))


class CommonWeights:
    """A weight that two members hold is frozen: they have it alike because neither has trained it."""

    def __init__(self, start: nn.Module | None = None) -> None:
        """`start` is a module that nothing will change. Weights that stay as they are in it use its memory."""
        tensors = () if start is None else named_tensors(start).values()
        self.known = KnownTensors(_frozen(tensor) for tensor in tensors if _can_be_common(tensor))
        self._taken = weakref.WeakSet[nn.Module]()
        self._waiting: nn.Module | None = None
        self._users_layers: dict[int, nn.Module] | None = None
        self._sketches: dict[int, list[Hashable]] = {}

    def share(self, model: nn.Module, *, is_member: bool = True) -> None:
        """For a model whose tensors are all the library's. Only a member's become known."""
        for old, new in self._tie(model, is_member=is_member, copies=False):
            old.data = new.data  # an optimizer may still hold it

    def take(self, model: nn.Module) -> None:
        """For a model from the user's code. The first waits for the second, to see what layers they share."""
        if model in self._taken:
            return
        self._taken.add(model)
        if self._users_layers is None:
            if self._waiting is None:
                self._waiting = model
                self._sketches = {id(layer): _sketches(layer) for layer in _frozen_layers(model)}
                return
            self.find_users_layers(self._waiting, model)
            self._take(self._waiting)
        self._take(model)

    def _take(self, model: nn.Module) -> None:
        self.separate(model)
        released = [(weakref.ref(old), old.nbytes) for old, _ in self._tie(model, is_member=True, copies=True)]
        if sum(size for old, size in released if old() is not None) > MANY_BYTES:
            gc.collect()  # a Trainer and its optimizer hold them in a cycle

    def find_users_layers(self, first: nn.Module, second: nn.Module) -> None:
        """The frozen ones that the user's code has put into both of these models."""
        in_first = set(map(id, first.modules()))
        self._users_layers = {id(layer): layer for layer in _frozen_layers(second) if id(layer) in in_first}

    def separate(self, model: nn.Module) -> None:
        """Give the model copies of the user's layers, so that neither's mode, device or weights follow the other's."""
        users = self._users_layers or {}
        memo: dict[int, Any] = {}
        memo |= {id(layer): layer for layer in model.modules() if id(layer) not in users}
        for parent in [layer for layer in model.modules() if id(layer) not in users]:
            for name, layer in list(parent._modules.items()):
                if layer is not None and id(layer) in users:
                    self._require_unchanged(layer, name)
                    with suppress(Exception), torch.inference_mode(False):  # one that cannot be copied stays in common
                        parent._modules[name] = copy.deepcopy(layer, memo)

    def _require_unchanged(self, layer: nn.Module, name: str) -> None:
        if self._sketches.setdefault(id(layer), now := _sketches(layer)) != now:
            raise ValueError(
                f"Expected the frozen layer {name!r}, which all folds' models share, to stay as it is, but training "
                "has changed it, as it changes batch norm's statistics. One fold's samples then reach the others' "
                "models. Keep that layer in eval mode, or give each model a copy of it."
            )

    def _tie(self, model: nn.Module, *, is_member: bool, copies: bool) -> list[tuple[Tensor, Tensor]]:
        """It gives the tensors that were replaced, with their replacements."""
        slots = [(holder, name) for holder, name in slots_of(model) if _can_be_common(holder[name])]
        tensors = {id(holder[name]): holder[name] for holder, name in slots}
        replacements: dict[int, Tensor] = {}
        used = set(tensors)
        with torch.inference_mode(False):
            for key, old in tensors.items():
                # Two weights of one model that happen to be equal stay two.
                equal = self.known.equal_to(old)
                fitting = (known for known in equal if known is old or _may_replace(known, old, used))
                new = next(fitting, None)
                if new is None:
                    new = _frozen(old.detach().clone(), like=old) if copies and not old.requires_grad else old
                    if is_member:
                        self.known.add(new)
                if new is not old:
                    new.requires_grad = False
                    new.grad = None
                    replacements[key] = new
                    used.add(id(new))
        for holder, name in slots:
            holder[name] = replacements.get(id(holder[name]), holder[name])
        return [(tensors[key], new) for key, new in replacements.items()]


def _can_be_common(tensor: Tensor) -> bool:
    return is_plain(tensor) and (isinstance(tensor, nn.Parameter) or tensor.numel() >= FEWEST_BUFFER_VALUES)


def _may_replace(known: Tensor, tensor: Tensor, used: set[int]) -> bool:
    """Members that train the same memory are at fault, which freezing it would hide."""
    is_trained_by_both = known.requires_grad and known.data_ptr() == tensor.data_ptr()
    return id(known) not in used and type(known) is type(tensor) and not is_trained_by_both


def _frozen(tensor: Tensor, like: Tensor | None = None) -> Tensor:
    is_parameter = isinstance(tensor if like is None else like, nn.Parameter)
    return nn.Parameter(tensor.detach(), requires_grad=False) if is_parameter else tensor.detach()


def _frozen_layers(model: nn.Module) -> list[nn.Module]:
    return [layer for layer in model.modules() if not any(weight.requires_grad for weight in layer.parameters())]


def _sketches(layer: nn.Module) -> list[Hashable]:
    """Of what a checkpoint would hold, which leaves out caches."""
    return [_sketch(tensor) for tensor in layer.state_dict().values() if is_plain(tensor)]


def untie_where_different(models: Sequence[nn.Module], state: Mapping[str, Any]) -> None:
    """Before `state` is loaded into these members, which would leave a common weight with the last one's values."""
    of_tensor: dict[int, Tensor] = {}
    of_slot: dict[tuple[int, str], Tensor] = {}
    to_untie = []
    for number, model in enumerate(models):
        layers = dict(model.named_modules(remove_duplicate=False))
        for path, current in named_tensors(model, with_duplicates=True).items():
            if not is_plain(stored := state.get(f"{number}.{path}")):
                continue
            layer_name, _, name = path.rpartition(".")
            layer = layers[layer_name]
            if not same_values(of_slot.setdefault((id(layer._parameters), name), stored), stored):
                raise ValueError(
                    f"Expected a separate model for each member, but model {number} has the same layer object as an "
                    f"earlier one, and their saved weights {path!r} differ. Nothing was loaded. Build a new model for "
                    "each member, as in [build() for _ in range(n)], and not [model] * n."
                )
            if not same_values(of_tensor.setdefault(id(current), stored), stored):
                to_untie.append((layer, name, current))
    for layer, name, current in to_untie:
        with torch.inference_mode(False):
            setattr(layer, name, _frozen(current.detach().clone(), like=current))


def store_once(weights: Iterable[Any], others: Iterable[MutableMapping[str, Any]]) -> None:
    """Have the `others`, which are state dicts, refer to these weights and to each other where they are equal."""
    known = KnownTensors(weights)
    chosen: dict[Hashable, Tensor] = {}
    for state in others:
        for name, tensor in state.items():
            if is_plain(tensor):
                place = tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
                if place not in chosen:
                    on_its_device = (equal for equal in known.equal_to(tensor) if equal.device == tensor.device)
                    chosen[place] = next(on_its_device, tensor)
                    if chosen[place] is tensor:
                        known.add(tensor)
                state[name] = chosen[place]
