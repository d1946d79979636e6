"""Calling a model on one batch, and on that batch with other targets, to see what follows from what."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..._check_record import skipping_on_error
from ..._core.arrays import as_tensor
from ..._core.device import holds_float64
from ..._core.targets import missing_targets
from ..._random_state import isolated_rng
from ..parts import Path, copy_of_batch, fetch, parts_of, replaced, tensors_in
from ..similarity import alike, same
from .batch_format import BatchFn, PredictFn
from .conventions import Signature, overrides_step, step_calls, targets

#: A model of the user's is copied to run its training step, unless it has more weights than this.
MOST_WEIGHTS_COPIED = 50_000_000


@dataclass(frozen=True)
class DryRun:
    model: nn.Module
    batch: Any
    #: (function, model, batch) -> its result, in eval mode and at the calibration's precision
    runner: Callable[[PredictFn, nn.Module, Any], Any]
    is_copy: bool = False  # the model is ours, so its steps may change it
    loss_fn: PredictFn | None = None  # (model, batch) -> the training loss
    is_training_batch: bool = False

    def run(self, function: PredictFn, batch: Any = None, seed: int = 0) -> Any:
        """With the same random draws each time, and on a copy of the batch, since a model may write into its input."""
        with isolated_rng(seed), warnings.catch_warnings(action="ignore"):
            return self.runner(function, self.model, copy_of_batch(self.batch if batch is None else batch))

    @cached_property
    def for_steps(self) -> "DryRun":
        """A dry run with a `loss_fn`, if the model has a loss that can be computed without changing the user's."""
        if self.loss_fn is not None:
            return self
        if overrides_step(self.model, "training_step") and (copied := self.on_a_copy) is not None:
            return replace(copied, loss_fn=training_loss)
        signature = Signature.of(self.model.forward)
        names = [part.name for part in targets(self.batch)]
        if isinstance(self.batch, Mapping) and (signature.takes_any_name or set(names) & set(signature.names)):
            return replace(self, loss_fn=_loss_of_forward)
        return self

    @cached_property
    def on_a_copy(self) -> "DryRun | None":
        if self.is_copy:
            return self
        weights = [weight for weight in self.model.parameters() if not nn.parameter.is_lazy(weight)]
        if sum(weight.numel() for weight in weights) > MOST_WEIGHTS_COPIED:
            return None
        with skipping_on_error(None, "loss"), warnings.catch_warnings(action="ignore"):
            return replace(self, model=copy.deepcopy(self.model), is_copy=True)
        return None  # it holds something that cannot be copied

    def loss(self, batch: Any) -> float | None:
        with_step = self.for_steps
        if with_step.loss_fn is not None:
            with skipping_on_error(None, "loss"):  # it may need gradients, or a Trainer
                return float(with_step.run(with_step.loss_fn, batch))
        return None

    def is_trained_on(self, path: Path, preds: Tensor) -> bool | None:
        """Whether the training loss rises as the part moves away from the predictions, as it would for no weight."""
        part = as_tensor(fetch(self.batch, path), "target")
        if part.numel() == preds.numel() or part.is_floating_point():
            far = 10 * (1 + float(preds.nan_to_num().abs().max()) + float(part.float().nan_to_num().abs().max()))
            near = part
            others = [(part + shift).to(part.dtype) for shift in (far, -far)]
        else:
            axis = -1 if preds.numel() == part.numel() * preds.shape[-1] else 1
            near = preds.argmax(axis).view_as(part)
            others = [preds.argmin(axis).view_as(part)]
        base, *losses = (self.loss(replaced(self.batch, path, value.to(part))) for value in (near, *others))
        if base is None:
            return None
        return all(loss is None or not loss <= base for loss in losses) and any(losses)

    def ignores_selected(self, target_fn: BatchFn) -> bool:
        """Whether `target_fn` selects some of a batch's targets, as a mask of nodes does, and training reads none."""
        for part in (part for part in targets(self.batch) if isinstance(part.value, Tensor)):
            values = part.value
            numbered = torch.arange(values.numel(), device=values.device).view(values.shape)
            if values.is_floating_point():
                numbered = numbered.double() if holds_float64(values.device) else numbered.float()
            marked = replaced(self.batch, part.path, numbered)
            try:
                selected = as_tensor(target_fn(marked), "the result of target_fn")
            except Exception:  # it needs this part as it is  # noqa: BLE001
                continue
            places = selected[(selected >= 0) & (selected % 1 == 0)].long()
            if not same(selected, as_tensor(target_fn(self.batch), "target")) and 0 < len(places) < values.numel():
                changed = values.flatten().index_put((places,), shuffled(values.flatten()[places])).view(values.shape)
                loss = self.loss(self.batch)
                return loss is not None and loss == self.loss(replaced(self.batch, part.path, changed))
        return False

    def reads_target(self, predict: PredictFn, paths: list[Path]) -> bool:
        """Whether the predictions change with the targets at these paths."""
        batch = self.batch
        for path in paths:
            batch = replaced(batch, path, shuffled(as_tensor(fetch(self.batch, path), "target")))
        first = self.run(predict)
        again = self.run(predict)
        with skipping_on_error("The model cannot be run with other targets, so it may read them."):
            return alike(first, again) and not alike(first, self.run(predict, batch))
        return False

    def places_of(self, target: Tensor) -> list[Path]:
        return [
            path
            for path, values in tensors_in(self.batch).items()
            if not (values.is_nested or values.is_complex())
            and values.numel() == target.numel()  # before a sparse adjacency matrix is made dense
            and same(as_tensor(values, "target"), target)
        ]


def training_loss(model: nn.Module, batch: Any) -> Tensor:
    return _loss_in(step_calls(model, batch, "training_step")[0](model, batch))


def _loss_of_forward(model: nn.Module, batch: Any) -> Tensor:
    """A model of transformers' computes its own loss if it is given the labels."""
    (call,) = Signature.of(model.forward).by_name(parts_of(batch), is_mapping=True)
    return _loss_in(fetch(call(model, batch), (".loss",)))


def _loss_in(result: Any) -> Tensor:
    loss: Tensor = (result["loss"] if isinstance(result, Mapping) else result).mean()
    return loss


def shuffled(target: Tensor) -> Tensor:
    """Other values, with the missing values and the padding where they were."""
    known = ~missing_targets(target, -100)
    changed = target.clone()
    values = target[known]
    changed[known] = values.roll(1) if (values != values.roll(1)).any() else (values == 0).to(values.dtype)
    return changed
