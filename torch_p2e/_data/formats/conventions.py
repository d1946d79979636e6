"""The conventions by which a batch and a model are read, in order. Names are compared in lower case.

A batch (x, y) with a `model(x)` that fits y is read so, and nothing else is tried. Otherwise:

The target is
    1. the part with one of `TARGET_NAMES`, in a dict, named tuple, dataclass or graph, at any depth; or else
    2. any array that the model is not given, and in a tuple, that comes after x.
The model is called by
    1. its own `predict_step`, on the whole batch, or on a tuple's x;
    2. `forward` on the parts that its arguments name, or with `**kwargs`, on all parts but the target;
    3. `forward` on the items of a tuple that come before the target, or on x unpacked;
    4. `forward` on the whole batch;
    5. `forward` on one part: one with one of `INPUT_NAMES`, or else any.
The prediction is
    1. the output, if it is a tensor;
    2. its part with one of `OUTPUT_NAMES`; or if there is none, any tensor in it without one of `SPREAD_NAMES`.
They fit if the prediction has
    1. the target's shape, or the shape that the given conformal module takes;
    2. a further axis of quantiles, as many as a `quantiles` attribute in the model lists;
    3. a further axis of classes, last or second, and the target holds integers.
Of several formats that fit, the one that the training step agrees with is taken: see `loss_check`.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._core.inputs import drop_unit_axes
from ..._core.tasks.label_warnings import not_probabilities
from ..._core.tasks.task import Task
from ..parts import Part, Path, arrays_in, is_array, parts_of
from .batch_format import Call

TARGET_NAMES = ("y", "target", "targets", "label", "labels", "y_true", "ground_truth")
INPUT_NAMES = ("x", "input", "inputs", "features", "image", "images", "img", "data")
OUTPUT_NAMES = (
    "logits",
    "logit",
    "prediction",
    "predictions",
    "pred",
    "preds",
    "y_hat",
    "y_pred",
    "out",
    "output",
    "outputs",
    "mean",
    "loc",
    "mu",
)
#: A part of an output with one of these names says how uncertain the prediction is.
SPREAD_NAMES = ("scale", "sigma", "std", "stddev", "var", "variance", "log_var", "logvar", "log_std", "log_sigma")
#: A part with this name says how many steps of each sample's target are real. The rest are padding.
LENGTH_NAMES = ("decoder_lengths", "target_lengths")


def named(parts: Sequence[Part], names: Sequence[str]) -> list[Part]:
    return [part for part in parts if part.name.lower() in names]


def targets(batch: Any) -> list[Part]:
    parts = [part for part in arrays_in(batch) if part.path[0] != 0 or not isinstance(batch, list | tuple)]
    return named(parts, TARGET_NAMES) or parts


def overrides_step(model: nn.Module, name: str) -> bool:
    step = getattr(type(model), name, None)
    return callable(step) and not getattr(step, "__qualname__", "").startswith("LightningModule.")


def step_calls(model: nn.Module, batch: Any, name: str) -> list[Call]:
    if not overrides_step(model, name):
        return []
    indices = max(0, len(Signature.of(getattr(model, name)).required) - 1)
    paths: list[Path] = [(), (0,)] if isinstance(batch, list | tuple) else [()]
    return [Call(name, (path,), indices=indices) for path in paths]


def forward_calls(model: nn.Module, batch: Any, target: Path) -> Iterator[list[Call]]:
    """Each list holds calls of one rank, of which only one may fit."""
    signature = Signature.of(model.forward)
    inputs = [part for part in parts_of(batch) if part.path != target[:1] and part.value is not None]
    if hasattr(model, "main_input_name") and isinstance(batch, Mapping):
        # As the Trainer of transformers does, leave out what the model does not name. An adapter passes all on.
        base = getattr(model, "get_base_model", lambda: model)()
        inputs = [part for part in inputs if part.name in Signature.of(base.forward).names] or inputs
    yield signature.by_name(inputs, isinstance(batch, Mapping))
    if isinstance(batch, list | tuple):
        before = target[0] if target and isinstance(target[0], int) else len(batch)
        for count in range(min(before, signature.capacity), 0, -1):
            yield [Call("forward", tuple((k,) for k in range(count)))]
        x = [part for part in parts_of(batch[0], (0,)) if part.value is not None]
        if isinstance(batch[0], list | tuple):
            yield [Call("forward", tuple(part.path for part in x))]
        else:
            yield signature.by_name(x, isinstance(batch[0], Mapping))
    yield [Call("forward", ((),))]
    if not isinstance(batch, list | tuple):
        yield [Call("forward", (part.path,)) for part in named(inputs, INPUT_NAMES) or inputs]


def predictions(output: object) -> list[Part]:
    if isinstance(output, torch.distributions.Distribution):
        return [Part((".mean",), "mean", output.mean)]
    parts = [Part((), "", output)] if is_array(output) else list(arrays_in(output, depth=2))
    parts = [part for part in parts if isinstance(part.value, Tensor) and part.value.is_floating_point()]
    return named(parts, OUTPUT_NAMES) or [part for part in parts if part.name.lower() not in SPREAD_NAMES]


class Fit(NamedTuple):
    columns: tuple[int, ...]  # the quantiles to use
    options: dict[str, Any]  # of the conformal module, if none was given


def fit(model: nn.Module, preds: Tensor, target: Tensor, task: Task | None, alpha: float) -> Fit | None:
    if preds.shape[:1] != target.shape[:1] or not preds.ndim:
        return None
    shape = drop_unit_axes(target.shape[1:])
    if task is None and drop_unit_axes(preds.shape[1:]) == shape:
        return Fit((), {})
    with suppress(ValueError):
        if task is not None:
            task.read_target(target, preds)
            return Fit((), {})
    axes = [axis for axis in (preds.ndim - 1, 1) if 0 < axis < preds.ndim]
    axes = [axis for axis in axes if drop_unit_axes(preds.shape[1:axis] + preds.shape[axis + 1 :]) == shape]
    width = 2 if task is None else getattr(task.score, "width", 0)
    if preds.ndim - 1 in axes and width in (None, 2) and (levels := _quantile_levels(model, preds.shape[-1])):
        wanted = [0.5] if width is None else [alpha / 2, 1 - alpha / 2]
        columns = tuple(min(range(len(levels)), key=lambda k: abs(levels[k] - level)) for level in wanted)
        return Fit(columns, {"score": "QuantileResidual"})
    if task is not None or not axes:
        return None
    axis = axes[-1] if preds.ndim > 3 else axes[0]  # images have channels first, and sequences last
    probabilities = not not_probabilities(preds.movedim(axis, -1)).any()
    if target.is_floating_point() and not (probabilities and (target.nan_to_num() % 1 == 0).all()):
        return None
    options = {"kind": "ConformalClassifier", "class_dim": None if axis == preds.ndim - 1 else axis}
    return Fit((), options | {"inputs": "probabilities" if probabilities else "logits", "pool_outputs": bool(shape)})


def _quantile_levels(model: nn.Module, count: int) -> list[float] | None:
    owners = [model, getattr(model, "hparams", None), *model.modules()]
    for levels in (getattr(owner, "quantiles", None) for owner in owners):
        with suppress(TypeError, ValueError):
            if levels is not None and len(levels) == count and all(0 < float(level) < 1 for level in levels):
                return [float(level) for level in levels]
    return None


class Signature(NamedTuple):
    names: list[str]
    required: list[str]
    capacity: int  # how many positional arguments it takes
    takes_any_name: bool

    @staticmethod
    def of(function: Any) -> "Signature":
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # compiled code may have none
            return Signature([], [], 99, True)
        plain = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        kinds = [p.kind for p in parameters]
        required = [p.name for p in plain if p.default is p.empty]
        capacity = 99 if inspect.Parameter.VAR_POSITIONAL in kinds else sum(p.kind != p.KEYWORD_ONLY for p in plain)
        return Signature([p.name for p in plain], required, capacity, inspect.Parameter.VAR_KEYWORD in kinds)

    def by_name(self, parts: Sequence[Part], is_mapping: bool) -> list[Call]:
        takes_all = self.takes_any_name and is_mapping
        taken = [part for part in parts if part.name in self.names or (takes_all and part.name.isidentifier())]
        if not taken or not set(self.required) <= {part.name for part in taken}:
            return []
        return [Call("forward", keywords=tuple((part.name, part.path) for part in taken))]
