"""What experiment trackers and profilers add to a run. Folds and copies of the module leave it out."""

from functools import partial
from types import FunctionType, MethodType
from typing import Any

from torch import nn

PACKAGES = (
    "mlflow.",
    "wandb.",
    "comet_ml.",
    "clearml.",
    "dvclive.",
    "lightning.pytorch.profilers.",
    "pytorch_lightning.profilers.",
)
#: During a fit, MLflow gives the module a `forward` that calls the original's. It notes that in these attributes.
MLFLOW_PATCH = "_gorilla_active_patch_forward"
MLFLOW_ORIGINAL = "_gorilla_original_forward"


def is_from_a_tracker(value: object) -> bool:
    """For a function, or for an object of a tracker's class or of a subclass."""
    if isinstance(value, partial):
        value = value.func
    homes = [kind.__module__ for kind in type(value).__mro__]
    if isinstance(value, FunctionType | MethodType):
        homes.append(str(value.__module__))
    return any(home.startswith(PACKAGES) for home in homes)


def left_out_of_copy(layer: nn.Module) -> dict[int, Any]:
    """A memo by which a deep copy gets None for what trackers have put on the layer. `clear_copy` then removes that."""
    added = [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values(), vars(layer).get(MLFLOW_PATCH)]
    return {id(value): None for value in added if is_from_a_tracker(value)}


def clear_copy(layer: nn.Module) -> None:
    for hooks in (layer._forward_pre_hooks, layer._forward_hooks):
        for key in [key for key, hook in hooks.items() if hook is None]:
            del hooks[key]
    attributes = vars(layer)
    if MLFLOW_PATCH in attributes:
        del attributes[MLFLOW_PATCH]
        attributes["forward"] = attributes.pop(MLFLOW_ORIGINAL)
        if attributes["forward"] == MethodType(type(layer).forward, layer):
            del attributes["forward"]
