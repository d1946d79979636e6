"""Finding the layers that are the same function in several members: the same weights, buffers and settings."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import nn

from .equality import Comparison

#: Weights and sublayers are compared by identity, and a layer's hooks are called whether or not its `forward` is.
_NO_SETTINGS = frozenset(["forward", "_parameters", "_modules", *(k for k in vars(nn.Module()) if "_hook" in k)])


def have_common_weights(models: Sequence[nn.Module]) -> bool:
    weights = [id(weight) for model in models for weight in model.parameters()]
    return len(set(weights)) < len(weights)


def plain_layers(layer: nn.Module) -> list[nn.Module]:
    """Those whose `forward` is their class's, and is run by Python. Sublayers come before their parents."""
    if isinstance(layer, torch.jit.ScriptModule) or "forward" in vars(layer) or layer._compiled_call_impl is not None:
        return []
    return [*chain.from_iterable(map(plain_layers, layer.children())), layer]


def find_equal_layers(models: Sequence[nn.Module], changing: set[int]) -> list[tuple[nn.Module, int]]:
    """Each layer that has weights and a copy in another model, with a number that the copies have in common.

    Layers whose identities are among the `changing` ones have none.
    """
    kinds: dict[int, tuple[nn.Module, int]] = {}
    members = defaultdict[int, set[int]](set)
    finder = _Kinds()
    for member, model in enumerate(models):
        for layer in plain_layers(model):
            if id(layer) not in changing and (kind := finder.kind_of(layer)) is not None:
                kinds[id(layer)] = layer, kind
                members[kind].add(member)
    shared = [(layer, kind) for layer, kind in kinds.values() if len(members[kind]) > 1]
    return [(layer, kind) for layer, kind in shared if next(layer.parameters(), None) is not None]


class _Kinds:
    def __init__(self) -> None:
        self._of_layers: dict[int, int] = {}
        self._examples: dict[tuple[Any, ...], list[nn.Module]] = defaultdict(list)

    def kind_of(self, layer: nn.Module) -> int | None:
        """After its sublayers'. A hook on one of those must go on being called, so the whole cannot be skipped."""
        children = [child for child in layer._modules.values() if child is not None]
        if any(id(c) not in self._of_layers or c._forward_hooks or c._forward_pre_hooks for c in children):
            return None
        weights = tuple((name, id(weight)) for name, weight in layer._parameters.items())
        below = tuple(self._of_layers[id(child)] for child in children)
        examples = self._examples[type(layer), weights, tuple(layer._modules), below]
        example = next((other for other in examples if _are_set_alike(layer, other)), None)
        if example is None:
            examples.append(example := layer)
        self._of_layers[id(layer)] = id(example)
        return id(example)


def _are_set_alike(layer: nn.Module, other: nn.Module) -> bool:
    return Comparison([(layer, other)]).have_equal_attributes(layer, other, _NO_SETTINGS)
