"""Other starting weights for a fold's further networks, with no knowledge of how the module draws its own."""

import math

import torch
from torch import Tensor, nn


def redraw(model: nn.Module) -> bool:
    """Shuffle the layers whose weights look like independent draws, which gives another draw of the same kind.

    Frozen layers stay, and so do those with structure, as pretrained ones have. It says whether any changed.
    """
    changed = False
    for layer in model.modules():
        weights = [w for w in layer.parameters(recurse=False) if w.requires_grad and not nn.parameter.is_lazy(w)]
        matrices = [weight.data.flatten(1) for weight in weights if weight.ndim > 1 and weight.numel()]
        if matrices and all(map(_looks_drawn, matrices)):
            for weight in weights:
                weight.data = _shuffled(weight.data) if weight.ndim > 1 or len(weight.unique()) > 2 else weight.data
            changed = True
    return changed


def _shuffled(values: Tensor) -> Tensor:
    """Signs too, if the values are centred: a layer may have very few."""
    shuffled = values.flatten()[torch.randperm(values.numel())].view_as(values)
    is_centred = values.numel() < 16 or values.float().mean().abs() < values.float().std() / 2
    return shuffled * (2 * torch.randint(2, values.shape) - 1).to(values) if is_centred else shuffled


def _looks_drawn(matrix: Tensor) -> bool:
    """Training raises the largest singular value above that of the same entries shuffled."""
    corner = matrix[:256, :256].float()
    own, shuffled = (torch.linalg.matrix_norm(values, 2) for values in (corner, _shuffled(corner)))
    return bool(own <= shuffled * (1.05 + 3 / math.sqrt(corner.numel())))
