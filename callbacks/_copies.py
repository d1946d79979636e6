"""Copies of a user's module that share no weights with it."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Dataset

from ._lightning.internals import is_kind

M = TypeVar("M", bound=nn.Module)

COMPILED_METHODS = ("forward", "training_step", "validation_step", "test_step", "predict_step")


class _DetachWhileCopying(TorchFunctionMode):
    """`deepcopy` refuses tensors that carry a graph, such as a cached loss or the old weight_norm's weight."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def copy_module(module: M, advice: str) -> M:
    """A copy on the CPU, uncompiled and attached to no Trainer. `advice` is the way out if there can be none."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        for name, value in vars(part).items():
            if isinstance(value, (Dataset, DataLoader)) or is_kind(value, "LightningDataModule"):
                memo[id(value)] = value
            elif is_kind(value, "Trainer", "ConformalCallback") or (name == "_compiler_ctx" and value):
                memo[id(value)] = None
    with torch.inference_mode(False):
        for weight in module.parameters():
            if type(weight) is nn.Parameter and weight.device.type != "cpu":  # never two copies on the accelerator
                memo[id(weight)] = nn.Parameter(weight.detach().cpu(), weight.requires_grad)
        try:
            with _DetachWhileCopying():
                twin = copy.deepcopy(module, memo)
        except Exception as error:
            raise TypeError(f"Expected a module that can be copied, but got this error: {error}. {advice}") from error
        twin.cpu()
    for name, value in list(vars(twin).items()):
        compiled = name in COMPILED_METHODS and getattr(module, "_compiler_ctx", None)
        if compiled or (isinstance(value, FunctionType) and value.__module__.startswith(f"{__package__}.")):
            delattr(twin, name)
    _redirect_closures(module, twin, memo, advice)
    return twin


def _redirect_closures(original: nn.Module, twin: nn.Module, memo: dict[int, Any], advice: str) -> None:
    """`deepcopy` shares functions, so a lambda over `self` would go on using the original's weights."""
    owned = {id(item) for item in (*original.modules(), *original.parameters(), *original.buffers())}

    def reaches_original(value: Any, depth: int = 4) -> bool:
        if isinstance(value, MethodType):
            value = value.__self__
        if id(value) in owned or not depth:
            return id(value) in owned
        inner = list(value) if isinstance(value, (list, tuple)) and len(value) < 1000 else []
        if isinstance(value, FunctionType):
            inner = [*map(_contents, value.__closure__ or ()), *(value.__defaults__ or ())]
        return any(reaches_original(item, depth - 1) for item in inner)

    for part in twin.modules():
        for holder in (vars(part), part._forward_hooks, part._forward_pre_hooks):
            table: dict[Any, Any] = holder
            for name, value in table.items():
                if isinstance(value, FunctionType) and reaches_original(value):
                    cells = [
                        CellType(memo[i]) if (i := id(_contents(c))) in owned else c for c in value.__closure__ or ()
                    ]
                    value = table[name] = FunctionType(
                        value.__code__, value.__globals__, None, value.__defaults__, tuple(cells)
                    )
                if reaches_original(value):
                    raise TypeError(
                        f"Expected a module whose copies are independent, but {type(part).__name__}.{name} "
                        f"would still use the original's weights. {advice}"
                    )


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not assigned yet
        return None


def load_weights(model: M, weights: Mapping[str, Any], source: str) -> M:
    """Fill a model that is ours to change, building its layers first if it leaves that to a hook."""
    with torch.inference_mode(False):
        hooks: list[Callable[[], object]] = [
            getattr(model, "configure_model", lambda: None),
            lambda: getattr(model, "setup", lambda stage: None)("fit"),
        ]
        for hook in hooks:
            if weights.keys() - model.state_dict().keys():
                hook()
        for name, own in model.named_parameters():
            if name in weights and own.is_floating_point():
                if weights[name].dtype != own.dtype:
                    model.to(weights[name].dtype)
                break
        try:
            model.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError(
                f"Expected the weights in {source} to fit {type(model).__name__}, but they do not: {error}"
            ) from error
    return model.eval()


def fingerprint(module: nn.Module) -> str:
    """A digest of the module's weights and buffers."""
    digest = hashlib.sha256()
    for name, value in module.state_dict().items():
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            digest.update(f"{name}{value.dtype}{tuple(value.shape)}".encode())
            digest.update(value.to_dense().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()
