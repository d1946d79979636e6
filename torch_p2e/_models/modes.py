"""Putting a model in eval mode for a while."""

from collections.abc import Callable
from typing import TypeVar

from torch import nn

T = TypeVar("T")


def in_eval_mode(model: nn.Module, work: Callable[[], T]) -> T:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        return work()
    finally:
        for module, training in modes:
            if module.training != training:
                module.train(training)  # a layer may do more in `train` than set the flag
        for module, training in modes:
            module.training = training
