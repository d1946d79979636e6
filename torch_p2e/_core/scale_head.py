"""A member's learned scale: how large its error is expected to be, from its outputs and its inputs.

Values are laid out by *group*, as (G, N): each output is a group with a network of its own, or all share one.
"""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .device import row_chunks, sent_to

#: Standardized features are cut at this, and the network's log scale at the other.
LARGEST_FEATURE = 4.0
LARGEST_LOG_SCALE = 3.0
#: The features that come from the outputs: the prediction and the log of the networks' spread.
OUTPUT_FEATURES = 2


class Network(NamedTuple):
    """One hidden layer. Its leading axes broadcast against those of the features (..., N, F)."""

    hidden: Tensor  # (..., F, H)
    hidden_bias: Tensor  # (..., 1, H)
    output: Tensor  # (..., H, 1)
    output_bias: Tensor  # (..., 1, 1)

    def __call__(self, features: Tensor) -> Tensor:
        log_scale = (features @ self.hidden + self.hidden_bias).relu() @ self.output + self.output_bias
        return log_scale[..., 0].clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)


class ScaleHead(NamedTuple):
    """The log scale is `offset` + (1 - `exponent`) log(spread + floor) + `exponent` * the network's output."""

    floor: Tensor  # this and the next three are (G, 1)
    largest_spread: Tensor
    exponent: Tensor
    offset: Tensor
    feature_mean: Tensor  # (G, 1, F)
    feature_factor: Tensor  # likewise: 1 / the standard deviation, or 0 for a feature that is not used
    hidden: Tensor  # this and the rest are those of a `Network`
    hidden_bias: Tensor
    output: Tensor
    output_bias: Tensor

    @staticmethod
    def of(stored: list[Any]) -> "ScaleHead":
        with torch.inference_mode(False):
            return ScaleHead(*(torch.tensor(values, dtype=torch.float32, device="cpu") for values in stored))

    def stored(self) -> list[Any]:
        return [values.tolist() for values in self]

    @property
    def columns(self) -> int:
        """How many inputs it reads."""
        return self.feature_mean.shape[2] - OUTPUT_FEATURES

    def scales(self, mean: Tensor, spread: Tensor, inputs: Tensor | None) -> Tensor:
        """In the shape of the networks' `mean` and `spread`. The `inputs` are (B, columns)."""
        head = ScaleHead(*[sent_to(values, mean.device) for values in self])
        groups = self.floor.shape[0]
        centers = by_group(mean, groups)
        spreads = by_group(spread, groups).minimum(head.largest_spread)
        parts = []
        with _without_autocast(mean.device):
            for rows in row_chunks(centers.shape[1], self.hidden[:, 0].numel(), mean.device) or [slice(None)]:
                table = None if inputs is None else inputs[rows]
                features = features_of(centers[:, rows], spreads[:, rows], head.floor, table)
                network = Network(head.hidden, head.hidden_bias, head.output, head.output_bias)
                parts.append(network(standardized(features, head.feature_mean, head.feature_factor)))
        log_scale = (
            head.offset + (1 - head.exponent) * (spreads + head.floor).log() + head.exponent * torch.cat(parts, 1)
        )
        return log_scale.exp().T.reshape(mean.shape).to(mean.dtype)


def by_group(values: Tensor, groups: int) -> Tensor:
    return values.reshape(-1, groups).T.float()


def features_of(centers: Tensor, spreads: Tensor, floor: Tensor, inputs: Tensor | None) -> Tensor:
    """(G, N, F). A small part of the floor keeps the logarithm finite."""
    features = torch.stack([centers, (spreads + floor / 20).log()], dim=-1)
    if inputs is None:
        return features
    return torch.cat([features, inputs.to(features.device).expand(features.shape[0], -1, -1)], dim=-1)


def standardized(features: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    """A missing value counts as the mean."""
    return ((features - mean) * factor).nan_to_num(0).clamp(-LARGEST_FEATURE, LARGEST_FEATURE)


def _without_autocast(device: torch.device) -> Any:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
