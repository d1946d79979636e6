"""Following the tensors through a call of the user's code, and putting another prediction in place of the model's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

#: A prediction is looked for among at most this many columns, such as a model's quantiles.
MOST_COLUMNS = 128
MOST_RECORDED = 16


class Substitution(NamedTuple):
    """Wherever the model computes `old`, the code goes on with `new`. Both are flat."""

    old: Tensor
    new: Tensor

    def applied(self, result: Tensor) -> Tensor:
        count, rest = divmod(result.numel(), len(self.old))
        if rest or not 0 < count <= MOST_COLUMNS or (count > 1 and result.shape[-1] != count):
            return result
        columns = result.reshape(-1, count)
        old = self.old[:, None].to(result.device)
        rounding = max(1e-5, 4 * torch.finfo(result.dtype).eps)
        found = ((columns - old).abs() <= rounding * (old.abs() + old.abs().mean())).all(dim=0)
        if not found.any():
            return result
        return torch.where(found, self.new[:, None].to(result), columns).view(result.shape)


class Flow(TorchFunctionMode):
    """Tells the tensors that depend on the model's weights from those that come from the batch alone."""

    def __init__(self, model: nn.Module, target_size: int, substitution: Substitution | None = None) -> None:
        super().__init__()
        weights = [weight for weight in model.parameters() if weight.requires_grad] or list(model.parameters())
        self._weights = {id(weight) for weight in weights}
        self._learned = WeakIdKeyDictionary()
        self._target_size = target_size
        self._substitution = substitution
        #: The first tensors from the batch to meet a weight, each with that weight's identity.
        self.inputs: list[tuple[int, Tensor]] = []
        #: The last tensors of the target's size that were computed from the batch alone.
        self.derived: list[Tensor] = []
        self.places_of_maxima: list[Tensor] = []

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        if str(getattr(func, "__module__", "")).startswith("torch.distributed"):
            raise RuntimeError("The other ranks need not make this call as often as this one.")
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, Tensor | tuple):
            return result
        name = getattr(func, "__name__", "")
        takes_form_alone = name == "to" or name.endswith("_as")
        operands = [t for t in tree_leaves(args[:1] if takes_form_alone else (args, kwargs)) if isinstance(t, Tensor)]
        plain = [t for t in operands if id(t) not in self._weights and t not in self._learned]
        weight = next((id(t) for t in operands if id(t) in self._weights), None)
        if weight is not None and plain and plain[0] is operands[0] and len(self.inputs) < MOST_RECORDED:
            self.inputs.append((weight, plain[0].clone()))
        is_learned = len(plain) < len(operands)
        if is_learned and name in ("argmax", "max"):
            self.places_of_maxima.append(result if isinstance(result, Tensor) else result[1])
        if type(result) is tuple:
            return tuple(self._noted(item, is_learned) for item in result)
        return self._noted(result, is_learned)

    def _noted(self, result: object, is_learned: bool) -> Any:
        if not isinstance(result, Tensor) or result.layout != torch.strided or result.is_nested:
            return result
        if not is_learned:
            if result.numel() == self._target_size:
                self.derived = [*self.derived[1 - MOST_RECORDED :], result.clone()]
            return result
        if self._substitution is not None and result.is_floating_point() and id(result) not in self._weights:
            result = self._substitution.applied(result)
        self._learned[result] = True
        return result
