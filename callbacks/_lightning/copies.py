"""Copies of a user's module that share no weights with it."""

import copy
from collections.abc import Iterator
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Dataset

from .._isolation.ownership import is_kind
from .private import COMPILER
from .shadow import is_a_shadow
from .trackers import clear_copy, left_out_of_copy

T = TypeVar("T")
M = TypeVar("M", bound=nn.Module)

COMPILED_METHODS = ("forward", "training_step", "validation_step", "test_step", "predict_step")


class _DetachWhileCopying(TorchFunctionMode):
    """`deepcopy` rejects tensors that carry a graph, such as a cached loss or the old weight_norm's weight."""

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def copy_module(module: M, advice: str) -> M:
    """A copy on the CPU, uncompiled and attached to no Trainer. `advice` is the way out if there can be none."""
    return _copied(module, advice, {})


def copy_to_train(module: M, advice: str) -> M:
    """If the module was handed an optimizer and a scheduler, as `LightningCLI` hands them, the copy gets its own."""
    memo: dict[int, Any] = {}
    duplicate = _copied(module, advice, memo)
    handed = list(_handed_to(module))
    if any(isinstance(value, Optimizer | LRScheduler) for value in handed):
        with torch.inference_mode(False):
            for value in handed:
                if isinstance(value, Optimizer | LRScheduler):
                    copy.deepcopy(value, memo)
        vars(duplicate)["configure_optimizers"] = _rebound(vars(module)["configure_optimizers"], memo)
    if any(isinstance(value, LRScheduler) for value in (*vars(duplicate).values(), *handed)):
        for optimizer in optimizers_held_by(duplicate):
            _let_schedulers_see_steps(optimizer)
    return duplicate


def _let_schedulers_see_steps(optimizer: Optimizer) -> None:
    """A new scheduler wraps `step`. A copied one would warn of the missing wrapper, and nothing else puts it there."""
    settings = [dict(group) for group in optimizer.param_groups]
    LambdaLR(optimizer, lambda epoch: 1.0)
    for group, before in zip(optimizer.param_groups, settings, strict=True):
        group.clear()
        group.update(before)


def optimizers_held_by(module: nn.Module) -> list[Optimizer]:
    return [value for value in (*vars(module).values(), *_handed_to(module)) if isinstance(value, Optimizer)]


def _handed_to(module: nn.Module) -> Iterator[Any]:
    """What a `configure_optimizers` that was assigned to the module holds on to."""
    return _bound_values(vars(module).get("configure_optimizers"))


def _bound_values(value: object) -> Iterator[Any]:
    if isinstance(value, MethodType):
        yield from _bound_values(value.__func__)
    elif isinstance(value, partial):
        yield from (*value.args, *value.keywords.values())
    elif isinstance(value, FunctionType):
        yield from (*map(_contents, value.__closure__ or ()), *(value.__defaults__ or ()))


def _copied(module: M, advice: str, memo: dict[int, Any]) -> M:
    for part in module.modules():
        memo |= shared_parts(part) | left_out_of_copy(part)
        if compiler := vars(part).get(COMPILER):
            memo[id(compiler)] = None
    with torch.inference_mode(False):
        for weight in module.parameters():
            if type(weight) is nn.Parameter and weight.device.type != "cpu":  # never two copies on the accelerator
                memo[id(weight)] = nn.Parameter(weight.detach().cpu(), weight.requires_grad)
        try:
            duplicate = deep_copy(module, memo)
        except Exception as error:
            raise TypeError(f"Expected a module that can be copied, but got this error: {error}. {advice}") from error
        for part in duplicate.modules():
            clear_copy(part)
        for weight in duplicate.parameters():
            if not weight.is_leaf:  # TorchScript copies by an operation that autograd records
                weight.detach_().requires_grad_()
        duplicate.cpu()
    for name, value in list(vars(duplicate).items()):
        if is_a_shadow(value) or (name in COMPILED_METHODS and getattr(module, COMPILER, None)):
            delattr(duplicate, name)
    return duplicate


def shared_parts(owner: object) -> dict[int, Any]:
    """A memo by which a copy of `owner` shares its data, and drops its ties to the run."""
    memo: dict[int, Any] = {}
    for value in vars(owner).values():
        if isinstance(value, (Dataset, DataLoader)) or is_kind(value, "LightningDataModule"):
            memo[id(value)] = value
        elif is_kind(value, "Trainer", "ConformalCallback"):
            memo[id(value)] = None
    return memo


def deep_copy(value: T, memo: dict[int, Any]) -> T:
    """`deepcopy`, but a lambda over a copied object refers to the copy. `deepcopy` alone shares functions."""
    given = {id(item) for item in memo.values()}
    with _DetachWhileCopying():
        duplicate = copy.deepcopy(value, memo)
    for key, copied in list(memo.items()):
        holder = copied if isinstance(copied, dict | list) else getattr(copied, "__dict__", None)
        if key == id(memo) or id(copied) in given or not isinstance(holder, dict | list):
            continue
        for place, item in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
            if isinstance(item, FunctionType) and (rebound := _rebound(item, memo)) is not item:
                holder[place] = rebound
    return duplicate


def _rebound(function: Any, memo: dict[int, Any]) -> Any:
    """A function, method or partial that holds the copies of what this one holds."""

    def is_copied(value: object) -> bool:
        return memo.get(id(value)) is not None and memo[id(value)] is not value

    def copy_of(value: object) -> object:
        return memo[id(value)] if is_copied(value) else value

    if isinstance(function, MethodType):
        return MethodType(_rebound(function.__func__, memo), copy_of(function.__self__))
    if isinstance(function, partial):
        keywords = {name: copy_of(value) for name, value in function.keywords.items()}
        duplicate = partial(function.func, *map(copy_of, function.args), **keywords)
        vars(duplicate).update(vars(function))  # Lightning looks at its `__wrapped__`
        return duplicate
    cells = function.__closure__ or ()
    defaults = function.__defaults__ or ()
    if not any(map(is_copied, [*map(_contents, cells), *defaults])):
        return function
    cells = tuple(CellType(memo[id(_contents(cell))]) if is_copied(_contents(cell)) else cell for cell in cells)
    defaults = tuple(map(copy_of, defaults))
    rebound = FunctionType(function.__code__, function.__globals__, function.__name__, defaults, cells)
    rebound.__kwdefaults__ = function.__kwdefaults__
    return rebound


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not assigned yet
        return None
