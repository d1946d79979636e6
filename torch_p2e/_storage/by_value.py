"""Pickling what plain pickle rejects: a script's own code, and the modules that torch will not pickle."""

import importlib
import io
import pickle
from collections.abc import Callable
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import torch
from torch import nn
from torch.nn.utils import parametrize


def pickled_by_value(content: object, reduce: Callable[[Any], Any] = lambda item: None) -> bytes:
    """By `torch.save`, which stores a tensor's memory once for all its views. `reduce` sees classes and functions."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: object) -> Any:
            reduced = reduce(item) if isinstance(item, type | FunctionType) else _reduced(item)
            return reduced or super().reducer_override(item)

    file = io.BytesIO()
    as_module = SimpleNamespace(__name__=__name__, Pickler=Pickler)
    torch.save(content, file, pickle_module=as_module, pickle_protocol=pickle.HIGHEST_PROTOCOL)
    return file.getvalue()


def _reduced(item: object) -> Any:
    if isinstance(item, ModuleType) and type(item) is not ModuleType:  # such as torch.backends.cudnn
        return importlib.import_module, (item.__name__,)
    if isinstance(item, torch.jit.ScriptModule):
        file = io.BytesIO()
        torch.jit.save(item, file)
        file.seek(0)
        return torch.jit.load, (file, "cpu")
    if isinstance(item, nn.Module) and parametrize.is_parametrized(item):
        plain = parametrize.type_before_parametrizations(item)
        return object.__new__, (plain,), vars(item), None, None, parametrize_again
    return None


def parametrize_again(layer: nn.Module, attributes: dict[str, Any]) -> None:
    """torch gives each such layer a class of its own. Saved folds name this function, so it must stay here."""
    vars(layer).update(attributes)
    parametrize._inject_new_class(layer)
    for name in attributes["_modules"]["parametrizations"]:
        parametrize._inject_property(layer, name)
