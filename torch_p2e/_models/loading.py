"""Building members, and filling them with stored weights."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import torch
from torch import nn

from .._core.calibration.state import under_prefix
from .common_weights import CommonWeights

M = TypeVar("M", bound=nn.Module)
#: It builds a temporary model with a member's architecture.
Blank: TypeAlias = Callable[[], nn.Module]


def load_weights(model: M, weights: Mapping[str, Any], source: str) -> M:
    """Fill a model that is ours to change, building its layers first if it leaves that to a hook."""
    with torch.inference_mode(False):
        for hook, arguments in (("configure_model", ()), ("setup", ("fit",))):
            if hasattr(model, hook) and weights.keys() - model.state_dict().keys():
                getattr(model, hook)(*arguments)
        weights = _named_like(weights, model.state_dict())
        for name, parameter in model.named_parameters():
            if name in weights and parameter.is_floating_point():
                if weights[name].dtype != parameter.dtype:
                    model.to(weights[name].dtype)
                break
        try:
            model.eval().load_state_dict(weights)  # a layer may keep other weights in eval mode, as merged adapters do
        except RuntimeError as error:
            raise ValueError(
                f"Expected the weights in {source} to fit {type(model).__name__}, but they do not: {error}"
            ) from error
    return model.eval()


def stored_members(blanks: Sequence[Blank], state: Mapping[str, Any]) -> list[nn.Module]:
    """From a callback's state. They are built one at a time, so that common weights are never held many times."""
    if len(blanks) != state["members"]:
        raise ValueError(
            f"Expected a state with {len(blanks)} member(s), but got one with {state['members']}. "
            "Nothing was loaded. Configure the folds or models as they were when it was saved."
        )
    common = CommonWeights()
    members = []
    waiting = [blank() for blank in blanks[:2]]
    common.find_users_layers(waiting[0], waiting[1] if waiting[1:] else nn.Module())
    for number, blank in enumerate(blanks):
        common.separate(model := waiting.pop(0) if waiting else blank())
        weights = under_prefix(state["predictor"], f"models.{number}.")
        members.append(load_weights(model.cpu(), weights, f"member {number} of the stored predictor"))
        common.take(model)
    return members


def _named_like(weights: Mapping[str, Any], current: Mapping[str, Any]) -> Mapping[str, Any]:
    """Keras numbers its layers as they are built, so each new model has other names, in the same order."""

    def parts_of_name(name: str) -> tuple[str, list[int]]:
        return re.sub(r"_\d+(?=/)", "", name), [int(number) for number in re.findall(r"_(\d+)(?=/)", name)]

    if weights.keys() == current.keys() or not any("/" in name for name in current):
        return weights
    stored_names = sorted(weights, key=parts_of_name)
    current_names = sorted(current, key=parts_of_name)
    if [parts_of_name(name)[0] for name in stored_names] != [parts_of_name(name)[0] for name in current_names]:
        return weights
    return {name: weights[stored] for name, stored in zip(current_names, stored_names, strict=True)}
