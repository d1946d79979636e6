"""Writing down, as Python, how a call of the user's code computes its tensors from `batch` and `model`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, resolve_name

from ..parts import arrays_in, code

LONGEST = 400
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


class UnknownValueError(Exception):
    """An argument comes from neither the batch nor the model."""


class Transcript(TorchFunctionMode):
    def __init__(self, model: nn.Module, batch: Any) -> None:
        super().__init__()
        self._model, self._depth = model, 0
        self._known: dict[int, tuple[Any, str]] = {}  # it holds each value, so that its identity is not used again
        self._note_parts(batch, "batch")
        self._rows = next(((len(t), text) for t, text in self._known.values() if getattr(t, "ndim", 0)), None)
        for name, tensor in (*model.named_parameters(), *model.named_buffers()):
            self._note(tensor, _attribute(name))
        for name, value in vars(model).items():
            if isinstance(value, Tensor):
                self._note(value, _attribute(name))
        #: What the outermost calls of layers have returned, in order.
        self.outputs: list[tuple[Tensor, str]] = []

    def values(self) -> list[tuple[Tensor, str]]:
        return [(value, text) for value, text in self._known.values() if isinstance(value, Tensor)]

    @contextmanager
    def recording(self) -> Iterator[None]:
        with ExitStack() as undo:
            for name, layer in self._model.named_modules():
                if next(layer.parameters(), None) is not None and not isinstance(layer, torch.jit.ScriptModule):
                    undo.callback(layer.register_forward_pre_hook(self._entered).remove)
                    undo.callback(layer.register_forward_hook(partial(self._left, name), with_kwargs=True).remove)
            with self:
                yield

    def _entered(self, layer: nn.Module, args: Any) -> None:
        self._depth += 1

    def _left(self, name: str, layer: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        self._depth -= 1
        if not self._depth:
            try:
                self.outputs += self._note_parts(output, f"{_attribute(name)}({self._arguments(args, kwargs)})")
            except UnknownValueError:
                return

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self._depth and isinstance(result, Tensor | tuple):
            try:
                self._note_parts(result, self._call(resolve_name(func), args, kwargs or {}))
            except UnknownValueError:
                self._known.pop(id(result), None)  # it may have been changed in place
        return result

    def _call(self, name: str | None, args: Any, kwargs: dict[str, Any]) -> str:
        if name is None:
            raise UnknownValueError
        if not name.startswith("torch.Tensor."):
            return f"{name}({self._arguments(args, kwargs)})"
        owner, method, others = self._text(args[0]), name.removeprefix("torch.Tensor."), args[1:]
        if method.endswith(".__get__"):
            return f"{owner}.{method.removesuffix('.__get__')}"
        if method == "__getitem__":
            return f"{owner}[{self._arguments(others[0] if isinstance(others[0], tuple) else others, {})}]"
        method = method if method.endswith("__") else method.removesuffix("_")  # the batch must stay as it is
        if method in OPERATORS and not kwargs:
            return f"({owner} {OPERATORS[method]} {self._text(others[0])})"
        if method in ("view", "reshape") and self._rows and others[0] == self._rows[0]:
            return f"{owner}.reshape(len({self._rows[1]}), {self._arguments(others[1:], {})})"
        return f"{owner}.{method}({self._arguments(others, kwargs)})"

    def _arguments(self, args: Any, kwargs: dict[str, Any]) -> str:
        return ", ".join([*map(self._text, args), *(f"{name}={self._text(value)}" for name, value in kwargs.items())])

    def _text(self, value: Any) -> str:
        if id(value) in self._known:
            return self._known[id(value)][1]
        if isinstance(value, slice):
            ends = ["" if end is None else str(end) for end in (value.start, value.stop, value.step)]
            return ":".join(ends).removesuffix(":")
        if isinstance(value, list | tuple):
            return f"[{self._arguments(value, {})}]"
        if isinstance(value, Tensor) and value.numel() <= 16:
            return f"torch.tensor({value.tolist()})"
        if value is None or isinstance(value, int | float | str | torch.dtype):
            return repr(value)
        if value is Ellipsis:
            return "..."
        raise UnknownValueError

    def _note(self, value: Any, text: str) -> None:
        if value is not None and len(text) <= LONGEST:
            self._known[id(value)] = value, text

    def _note_parts(self, whole: Any, text: str) -> list[tuple[Tensor, str]]:
        parts = [(whole, text), *((part.value, code(text, part.path)) for part in arrays_in(whole))]
        for value, own in parts:
            self._note(value, own)
        return [(value, own) for value, own in parts if isinstance(value, Tensor) and len(own) <= LONGEST]


def _attribute(name: str) -> str:
    return "model" + "".join(f"[{step}]" if step.isdigit() else f".{step}" for step in name.split(".") if step)
