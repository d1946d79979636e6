"""A frozen part that counts its calls, and the sets that separate copies of a predictor's models give."""

import copy

import torch
from torch import nn

from torch_p2e import ConformalEnsemble

WIDTH = 200


class Counting(nn.Module):
    """The count is kept outside the layer, which so stays as it is."""

    calls = 0

    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, x):
        Counting.calls += 1
        return self.layers(x)


def backbone(*middle):
    """The same weights every time, as if they were loaded."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(7)
        loaded = Counting(nn.Linear(3, WIDTH), *middle, nn.Tanh(), nn.Linear(WIDTH, WIDTH))
        for weight in loaded.parameters():
            weight.data += 0.01 * torch.randn_like(weight)
    return loaded.requires_grad_(False)


def passes(work):
    before = Counting.calls
    work()
    return Counting.calls - before


def bytes_held(tensors):
    storages = [tensor.untyped_storage() for tensor in tensors]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


BACKBONE_BYTES = bytes_held(backbone().parameters())


def backbones_in(module):
    return bytes_held(module.state_dict().values()) // BACKBONE_BYTES


def separate(predictor):
    twin = ConformalEnsemble([copy.deepcopy(model) for model in predictor.models])
    twin.load_state_dict(predictor.state_dict())
    assert backbones_in(twin) >= len(twin.models)
    return twin


def bounds(predictor, x):
    sets = predictor(x, u=0.5)
    return torch.stack([sets.lower, sets.upper]).tolist()
