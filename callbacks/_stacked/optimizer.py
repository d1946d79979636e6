"""The step of the user's optimizer, for all members of a stack."""

import copy
from collections import OrderedDict, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam, Optimizer

from torch_p2e._random_state import isolated_rng


def weights_of(optimizer: Optimizer) -> list[Tensor]:
    return [weight for group in optimizer.param_groups for weight in group["params"]]


def settings_of(optimizer: Optimizer) -> list[dict[str, Any]]:
    """Its learning rates and their like, as plain values."""
    settings = []
    for group in optimizer.param_groups:
        plain = {name: value.tolist() if isinstance(value, Tensor) else value for name, value in group.items()}
        del plain["params"]
        settings.append(plain)
    return settings


def _copy_over(optimizer: Optimizer, weights: Sequence[Tensor]) -> Optimizer:
    """A copy for other weights. It has none of the hooks, since those are skipped like any others."""
    duplicate = object.__new__(type(optimizer))
    memo: dict[int, Any] = {id(old): new for old, new in zip(weights_of(optimizer), weights, strict=True)}
    memo[id(optimizer)] = duplicate
    for name, value in vars(optimizer).items():
        if name.startswith("_optimizer_") and name.endswith("_hooks"):
            vars(duplicate)[name] = OrderedDict()
        elif name != "step":  # a scheduler's wrapper of the original
            vars(duplicate)[name] = copy.deepcopy(value, memo)
    return duplicate


def _as_stacked(optimizer: Optimizer) -> Optimizer:
    """State that is made before the first step has one member's shape."""
    for weight, state in optimizer.state.items():
        for name, value in state.items():
            if isinstance(value, Tensor) and name != "step" and value.shape == weight.shape[1:]:
                state[name] = value.expand_as(weight).clone()
    return optimizer


def treats_members_alone(optimizer: Optimizer) -> bool:
    """Whether two steps on a stack give each member what its own would.

    Only torch's own optimizers are tried, since those do the same at every step. Another might mix the members in
    one step of a thousand.
    """
    if not type(optimizer).__module__.startswith("torch.optim."):
        return False
    with isolated_rng(0):
        stacks = [torch.randn(2, *weight.shape).to(weight) for weight in weights_of(optimizer)]
        gradients = [torch.randn_like(stack) for stack in stacks]
    starts = [stack[0].clone() for stack in stacks]
    alone = [stack[0].clone() for stack in stacks]
    for stack, weight, gradient in zip(stacks, alone, gradients, strict=True):
        gradient[1] *= 100
        stack.grad = gradient
        weight.grad = gradient[0].clone()
    try:
        for duplicate in (_as_stacked(_copy_over(optimizer, stacks)), _copy_over(optimizer, alone)):
            for group in duplicate.param_groups:
                group["lr"] = 0.1
            duplicate.step()
            duplicate.step()
    except (RuntimeError, ValueError):  # it takes only matrices
        return False
    triples = zip(stacks, alone, starts, strict=True)
    return all(
        bool((stack[0] - parameter).norm() <= 1e-3 * (parameter - start).norm()) for stack, parameter, start in triples
    )


class StackedOptimizer:
    """One copy of `model_optimizer` steps all members if it is known to keep them apart, and else each has its own.

    `weights` stand for those of `model_optimizer`, whose settings are read at every step.
    """

    def __init__(self, model_optimizer: Optimizer, weights: Sequence[Tensor], clipping: Mapping[str, Any]) -> None:
        self._source = model_optimizer
        self.weights = weights
        self._clip = clipping["gradient_clip_val"]
        self._by_value = clipping["gradient_clip_algorithm"] == "value"
        self._is_shared = treats_members_alone(model_optimizer)
        self._forced: dict[str, Any] = {}
        if self._is_shared:
            self._copies = [_as_stacked(_copy_over(model_optimizer, weights))]
            if _can_be_fused(model_optimizer):
                self._forced = {"fused": True}
        else:
            views = zip(*(weight.detach().unbind() for weight in weights), strict=True)
            self._copies = [_copy_over(model_optimizer, _as_parameters(view, weights)) for view in views]

    def load_state(self, states: Sequence[Mapping[str, Any]]) -> None:
        """For all members, from one module's state of each weight."""
        for duplicate in self._copies:
            duplicate.state = defaultdict(dict)
            groups = [self._forced, *self._source.param_groups]
            counts_on_device = any(group.get("fused") or group.get("capturable") for group in groups)
            for weight, state in zip(weights_of(duplicate), states, strict=True):
                if state:
                    duplicate.state[weight] = copied_state = copy.deepcopy(dict(state))
                    for name, value in copied_state.items():
                        if isinstance(value, Tensor) and (name != "step" or counts_on_device):
                            copied_state[name] = value.to(weight.device)
            if self._is_shared:
                _as_stacked(duplicate)

    def step(self, rates: Sequence[Sequence[float]] | None = None) -> None:
        """`rates` has each member's own learning rate for each group. Its update is scaled to that."""
        self._clip_gradients()
        before = None if rates is None else [weight.detach().clone() for weight in self.weights]
        for member, duplicate in enumerate(self._copies):
            for group, source in zip(duplicate.param_groups, self._source.param_groups, strict=True):
                group.update(source, params=group["params"], **self._forced)
            if not self._is_shared:
                for copied, weight in zip(weights_of(duplicate), self.weights, strict=True):
                    copied.grad = None if weight.grad is None else weight.grad[member]
            duplicate.step()
        if rates is not None and before is not None:
            self._scale_updates(before, rates)
        for weight in self.weights:
            weight.grad = None

    def has_weights_in_place(self) -> bool:
        """An optimizer that assigns to a weight's `data` would cut its tie with the stack."""
        return self._is_shared or all(
            copied.data_ptr() == weight[member].data_ptr()
            for member, duplicate in enumerate(self._copies)
            for copied, weight in zip(weights_of(duplicate), self.weights, strict=True)
        )

    def _clip_gradients(self) -> None:
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        if self._clip and self._by_value:
            for gradient in gradients:
                gradient.clamp_(-self._clip, self._clip)
        elif self._clip and gradients:
            norms = torch.stack([gradient.reshape(len(gradient), -1).norm(dim=1) for gradient in gradients]).norm(dim=0)
            factors = (self._clip / (norms + 1e-6)).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(_by_member(factors, gradient))

    @torch.no_grad()
    def _scale_updates(self, before: list[Tensor], rates: Sequence[Sequence[float]]) -> None:
        pairs = zip(self.weights, before, strict=True)
        for place, group in enumerate(self._source.param_groups):
            common = float(group["lr"])
            factors = torch.tensor([rate[place] / common if common else 1.0 for rate in rates], dtype=torch.float64)
            for _, (weight, start) in zip(group["params"], pairs, strict=False):
                torch.lerp(start, weight, _by_member(factors.to(weight), weight), out=weight)


def _by_member(factors: Tensor, like: Tensor) -> Tensor:
    return factors.view(-1, *[1] * (like.ndim - 1))


def _as_parameters(views: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
    return [torch.nn.Parameter(view, weight.requires_grad) for view, weight in zip(views, weights, strict=True)]


def _can_be_fused(optimizer: Optimizer) -> bool:
    plain = all(w.dtype == torch.float32 and w.device.type in ("cpu", "cuda") for w in weights_of(optimizer))
    unset = all(group.get("fused") is None and not group.get("foreach") for group in optimizer.param_groups)
    return isinstance(optimizer, Adam) and plain and unset
