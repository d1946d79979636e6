"""Batches of a loader: moving them, and joining what the models made of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from .._core.arrays import is_foreign_array
from .._core.calibration.config import SetConfig
from .._core.calibration.pooling import sample_positions
from .._core.calibration.streaming import for_reduced_outputs
from .._core.device import holds_float64, move
from .._core.inputs import Shape
from .._core.tensors import append_merging
from .._random_state import seeded_generator
from .parts import parts_of, replaced


class Scored(NamedTuple):
    """Some samples' outputs, one tensor per model, with their targets, strata and weights. All on the host."""

    outputs: list[Tensor]
    target: Tensor
    strata: Tensor | None
    weights: Tensor | None = None
    #: If the outputs are reduced to scores, a bounded part of them as they were.
    sample: "Scored | None" = None
    #: For test samples, the U that a repeatable predictor takes from their inputs.
    u: Tensor | None = None

    @property
    def whole(self) -> "Scored":
        """As many samples as there are with their outputs whole."""
        return self if self.sample is None else self.sample

    def config_for(self, config: SetConfig) -> SetConfig:
        """The one that calibrates on these outputs."""
        return config if self.sample is None else for_reduced_outputs(config, self.sample.outputs)

    @staticmethod
    def of_batch(
        outputs: list[Tensor],
        target: Tensor,
        strata: Tensor | None,
        weights: Tensor | None,
        copies_outputs: bool = True,
    ) -> "Scored":
        """A loader or a compiled model may reuse its buffers. Outputs that are reduced at once need no copy."""
        for output in outputs:
            if output.shape[:1] != target.shape[:1]:
                raise ValueError(
                    f"Expected one output per sample of the batch, but got outputs of shape {tuple(output.shape)} for "
                    f"targets of shape {tuple(target.shape)}. Check predict_fn and target_fn, and that the model does "
                    "not squeeze away a batch of one sample."
                )
        outputs = [output.detach().to("cpu", copy=copies_outputs) for output in outputs]
        return Scored(outputs, *map_tensors([target, strata, weights], lambda t: t.detach().to("cpu", copy=True)))

    @staticmethod
    def join(batches: Iterable["Scored"], method: SetConfig | None, *, checks: bool = True) -> "Scored":
        """Pooled positions are sampled as the batches come. With `checks`, those left out are checked too."""
        is_pooled = method is not None and method.task.pooled
        strata = []
        weights = []

        def alike() -> Iterator[Scored]:
            first = None
            for part in batches:
                if first is None:
                    first = [values.shape[1:] for values in (*part.outputs, part.target)]
                elif not is_pooled:
                    require_same_shapes(first, [values.shape[1:] for values in (*part.outputs, part.target)])
                if part.strata is not None:
                    strata.append(part.strata)
                if part.weights is not None:
                    weights.append(part.weights)
                yield part
            if first is None:
                raise ValueError("Expected the calibration loader to give at least one batch, but it gave none.")

        def with_flat_targets(method: SetConfig) -> Iterator[tuple[list[Tensor], Tensor]]:
            task = method.task
            for index, (outputs, target, *_) in enumerate(alike()):
                task.common_layout(outputs)
                y = task.read_target(target, outputs[0])
                if checks:
                    for output in outputs:
                        method.require_sound(output, target, f"the preds of batch {index}")
                    if index == 0:
                        task.inspect_axes(outputs[0], y)
                yield outputs, y

        if method is not None and is_pooled:
            generator = seeded_generator(1)
            outputs, target = sample_positions(method.task, with_flat_targets(method), method.joint == "max", generator)
        else:
            parts: list[list[Tensor]] = []
            for part in alike():
                append_merging(parts, [*part.outputs, part.target])
            *outputs, target = map(torch.cat, zip(*parts, strict=True))
        return Scored(outputs, target, torch.cat(strata) if strata else None, torch.cat(weights) if weights else None)


def per_sample(scored: list[Scored], field: str) -> Any:
    """As `calibrate` takes it: one tensor if all members have the same samples, and else a list."""
    values = [getattr(part, field) for part in scored]
    if len(values) == 1 or values[0] is None:
        return values[0]
    return values


def require_same_shapes(first: Sequence[Shape], later: Sequence[Shape]) -> None:
    for one, other in zip(first, later, strict=True):
        if one != other:
            raise ValueError(
                f"Expected preds and targets of one shape per sample in all batches, but got {tuple(one)} and "
                f"{tuple(other)}. For tokens, steps or pixels whose number varies, use a conformal module with "
                "pool_outputs=True, or pad them to one shape."
            )


def map_tensors(batch: Any, function: Callable[[Tensor], Tensor]) -> Any:
    return _map_leaves(batch, lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf)


def _map_leaves(batch: Any, function: Callable[[Any], Any]) -> Any:
    """For the usual batches this is several times faster than `tree_map`."""
    if batch is None or isinstance(batch, Tensor):
        return function(batch)
    if type(batch) is list:
        return [_map_leaves(part, function) for part in batch]
    return tree_map(function, batch)


def to_device(batch: Any, device: torch.device) -> Any:
    """Move tensors, and objects such as graph batches that know how to move themselves."""

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and leaf.dtype == torch.float64 and not holds_float64(device):
            return move(leaf, device, torch.float32)  # as NumPy's targets are
        if callable(getattr(leaf, "to", None)):
            result = leaf.to(device)
            return leaf if result is None else result  # some move in place
        if is_dataclass(leaf):
            for part in parts_of(leaf):
                leaf = replaced(leaf, part.path, to_device(part.value, device))
        return leaf

    return _map_leaves(batch, moved)


def loaders_per_model(loader: Iterable[Any], models: int) -> Sequence[Iterable[Any]] | None:
    """`loader` if it is a list of loaders, or None if it is one loader (which a list of batches is)."""
    if not isinstance(loader, Iterable) or isinstance(loader, Tensor | str) or is_foreign_array(loader):
        raise TypeError(f"Expected a loader of (x, y) batches, such as [(x, y)], but got {type(loader).__name__}.")
    if not (isinstance(loader, (list, tuple)) and loader and all(map(_is_loader, loader))):
        return None
    if len(loader) != models:
        raise ValueError(f"Expected one loader, or one for each of {models} model(s), but got {len(loader)}.")
    return loader


def _is_loader(item: object) -> bool:
    if isinstance(item, list):
        return all(isinstance(batch, (list, tuple, Mapping)) for batch in item)
    is_batch = isinstance(item, tuple | Mapping) or is_foreign_array(item) or hasattr(item, "to")
    return isinstance(item, Iterable) and not is_batch
