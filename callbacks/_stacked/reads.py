"""A step that reads values from its tensors, as one that logs does, when each tensor holds many members' values.

It is given a constant, which can carry nothing from one member to another. Whether the value mattered is found by
running the step again as a *probe*, which is given values that the members really have, and whose result is only
compared.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from .operations import OWN_FORMS
from .reasons import Line, UnsupportedCallError, running_line

#: A logarithm or a division can take it, and nearly every value is above it, so that one probe is enough.
SMALL = 1e-12
HUGE = 1e30
_READS = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__index__"}
_PRINTS = {"__format__", "__repr__", "__str__"}

#: All members' values, along the first axis -> the value that the step gets.
Choice: TypeAlias = Callable[[Tensor], Tensor]


def constant(values: Tensor) -> Tensor:
    if values.is_floating_point():
        return torch.full_like(values[0], max(SMALL, torch.finfo(values.dtype).tiny))
    is_count = values[0].numel() == 1 and values.dtype != torch.bool
    return torch.full_like(values[0], int(is_count))


def largest(values: Tensor) -> Tensor:
    return values.amax(dim=0)


def smallest(values: Tensor) -> Tensor:
    return values.amin(dim=0)


def far_off(sign: int) -> Choice:
    def choice(values: Tensor) -> Tensor:
        if not values.is_floating_point():
            return largest(values)
        return torch.full_like(values[0], sign * min(HUGE, torch.finfo(values.dtype).max))

    return choice


class SilencedValue(Tensor):
    """What a silenced metric gives. A step that only logs it calls no function of torch's on it."""


def placeholder_metric() -> Tensor:
    return torch.full((), SMALL).as_subclass(SilencedValue)


class Read(NamedTuple):
    line: Line | None
    what: str
    values: Tensor


class Reads(TorchFunctionMode):
    """For one run of a step on `state`, the stacked weights and buffers. `failed` gathers what vmap cannot do.

    With `only`, a probe gives its `choice` to that line, and the constant to all others.
    """

    def __init__(
        self, state: Sequence[Tensor], failed: set[Any], choice: Choice = constant, only: Read | None = None
    ) -> None:
        super().__init__()
        self._state = state
        self._failed = failed
        self._choice = choice
        self._only = only
        self.found: list[Read] = []

    def probes(self, turn: int) -> Iterator[Choice]:
        """Those that show whether any member would have gone another way, as far as the step compares with limits."""
        numbers = [read.values for read in self.found if read.values[0].numel() == 1]
        if numbers or turn % 2:
            yield largest
        if any(bool((values < constant(values)).any()) for values in numbers):
            yield smallest
        if len(numbers) < len(self.found) and not turn % 2:  # extremes of arrays say little of what is made of them
            yield lambda values: values[turn // 2 % len(values)]

    def __torch_function__(self, func: Any, types: Sequence[type], args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if SilencedValue in types:
            args, kwargs = tree_map(lambda leaf: self._placeholder_value(leaf, name), (args, kwargs))
        if func in OWN_FORMS:
            return OWN_FORMS[func](*args, **kwargs)
        if name in _READS and _is_stacked(args[0]):
            return func(self._plain(args[0], "reads a value from a tensor"), *args[1:], **kwargs)
        if name in _PRINTS and _is_stacked(args[0]):
            return "nan"
        if name in self._failed and (name, *_kinds(args)) in self._failed:
            return self._on_plain_values(func, name, args, kwargs)
        try:
            return func(*args, **kwargs)
        except (RuntimeError, UserWarning):  # the warning says that vmap would have to loop over the members
            if not any(map(_is_stacked, tree_leaves((args, kwargs)))):
                raise
        result = self._on_plain_values(func, name, args, kwargs)
        self._failed.update([name, (name, *_kinds(args))])
        return result

    def _on_plain_values(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        what = f"{'selects entries by a mask' if name == '__getitem__' else f'calls {name}'}, which vmap cannot do"
        is_write = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        written = args[0] if is_write and _is_stacked(args[0]) else None
        if name == "__set__" or (written is not None and self._is_part_of_the_model(written)):
            raise UnsupportedCallError("changes a tensor in a way that stacked tensors do not allow")
        args, kwargs = tree_map(lambda leaf: self._plain(leaf, what) if _is_stacked(leaf) else leaf, (args, kwargs))
        if written is None:
            return func(*args, **kwargs)
        func(plain := args[0].clone(), *args[1:], **kwargs)
        return written.copy_(plain)

    def _is_part_of_the_model(self, tensor: Tensor) -> bool:
        memory = _functorch.get_unwrapped(tensor).untyped_storage().data_ptr()
        return any(memory == tensor.untyped_storage().data_ptr() for tensor in self._state)

    def _plain(self, tensor: Tensor, what: str) -> Tensor:
        values = _functorch.get_unwrapped(tensor).detach().movedim(_functorch.maybe_get_bdim(tensor), 0)
        if not values.is_floating_point() and values[0].numel() == 1 and bool((values == values[0]).all()):
            return values[0]  # it is each member's own, as the answers to a library's checks of its inputs are
        return self._chosen(Read(running_line(), what, values))

    def _placeholder_value(self, leaf: object, function: str) -> Any:
        if not isinstance(leaf, SilencedValue):
            return leaf
        if function in _PRINTS:
            return torch.tensor(torch.nan)
        return self._chosen(Read(running_line(), "uses the value of a metric", torch.tensor([-HUGE, HUGE])))

    def _chosen(self, read: Read) -> Tensor:
        self.found.append(read)
        is_probed = self._only is None or self._only.line == read.line
        return self._choice(read.values) if is_probed else constant(read.values)


def _is_stacked(value: object) -> bool:
    return isinstance(value, Tensor) and _functorch.is_batchedtensor(value)


def _kinds(args: Sequence[Any]) -> Iterator[Any]:
    """Enough to tell a call that vmap cannot do, such as indexing by a mask, from others of the same function."""
    for leaf in tree_leaves(args):
        yield (leaf.dtype, _is_stacked(leaf)) if isinstance(leaf, Tensor) else type(leaf)
