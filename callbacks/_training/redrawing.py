"""Other starting weights for a fold's further networks, in the layers that are known to be freshly drawn.

torch draws a uniform float32 value as one of 2^24 evenly spaced points between its bounds. Floats are finer than that,
so a value that any training has moved is off those points two times in three. A matrix that is on them throughout has
never been trained. Normal draws leave no such trace, and so are never known to be fresh.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torch_p2e._core.tensors import is_plain, strided_sample
from torch_p2e._models.weights import trainable_weights

POINTS = 1 << 24
TESTED_VALUES = 1024
#: Those of `calculate_gain`: for no activation, ReLU, leaky ReLU and tanh.
GAINS = (1.0, math.sqrt(2), math.sqrt(2 / (1 + 0.01**2)), 5 / 3)

#: For each weight by its name, the bound of the uniform distribution that it was drawn from.
Bounds: TypeAlias = dict[str, float]


def writes_to(module: nn.Module) -> dict[str, int]:
    """How often each weight has been written. A copy of the module no longer shows that."""
    return {name: weight._version for name, weight in module.named_parameters() if is_plain(weight)}


def freshly_drawn(model: nn.Module, writes: Mapping[str, int]) -> Bounds:
    """The trainable weights that are untouched draws, and have been written by nothing but their initializer.

    Weights that were never written have come by a copy. They count only if no matrix of the model has been trained.
    """
    found: dict[str, float] = {}
    trainable = trainable_weights(model)
    is_untrained = True
    for prefix, layer in model.named_modules():
        weights = {name: w for name, w in layer.named_parameters(prefix, recurse=False) if is_plain(w) and w.numel()}
        matrices = {name: weight for name, weight in weights.items() if weight.ndim > 1}
        candidates = {bound: most for matrix in matrices.values() for bound, most in _bounds_for(layer, matrix).items()}
        bounds = {name: _bound_of(weight, candidates, writes.get(name, 0)) for name, weight in weights.items()}
        if all(bounds[name] for name in matrices):
            found |= {name: bound for name, bound in bounds.items() if bound and name in trainable}
        else:
            is_untrained = False
    return {name: bound for name, bound in found.items() if writes.get(name) or is_untrained}


def _bounds_for(layer: nn.Module, matrix: Tensor) -> dict[float, int]:
    """Those of torch's initializers, each with the writes that it takes: one as the layer is built, and one more."""
    fan_in = matrix[0].numel()
    fan_out = matrix[:, 0].numel()
    chosen = [gain * math.sqrt(6 / fan) for gain in GAINS for fan in (fan_in + fan_out, 2 * fan_in, 2 * fan_out)]
    default = 1 / math.sqrt(layer.hidden_size if isinstance(layer, nn.RNNBase | nn.RNNCellBase) else fan_in)
    return {default: 1} | dict.fromkeys(chosen, 2)


def _bound_of(weight: Tensor, candidates: Mapping[float, int], writes: int) -> float | None:
    values = strided_sample(weight, TESTED_VALUES).double()
    if not values.any():
        return None
    return next((b for b, most in candidates.items() if writes <= most and _are_draws(values, b)), None)


def _are_draws(values: Tensor, bound: float) -> bool:
    """Some processors round the product before they subtract, and others do not."""
    bound = float(torch.tensor(bound, dtype=torch.float32))
    if not values.abs().max() <= bound:
        return False
    nearest = ((values + bound) / (2 * bound) * POINTS).round()[:, None] + torch.arange(-1, 2, device="cpu")
    products = nearest / POINTS * (2 * bound)
    forms = (products - bound).float(), products.float() - bound
    return any(bool((form == values[:, None]).any(dim=1).all()) for form in forms)


@torch.no_grad()
def redraw(model: nn.Module, bounds: Bounds) -> None:
    for name, bound in bounds.items():
        model.get_parameter(name).uniform_(-bound, bound)


def layers_of(bounds: Bounds) -> list[str]:
    return list(dict.fromkeys(name.rpartition(".")[0] or name for name in bounds))
