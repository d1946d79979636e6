"""Calling a model on one batch, and on that batch with other targets, to see what follows from what."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._arrays import as_tensor
from .._targets import missing_targets
from .conventions import step_calls, targets
from .parts import Path, arrays_in, fetch, replaced
from .reading import BatchFn, PredictFn


@dataclass(frozen=True)
class Trial:
    model: nn.Module
    batch: Any
    #: (function, model, batch) -> its result, in eval mode and at the calibration's precision
    runner: Callable[[PredictFn, nn.Module, Any], Any]
    is_copy: bool  # the model is ours, so its `training_step` may be run

    def run(self, function: PredictFn, batch: Any = None) -> Any:
        """With the same random draws each time, which leave the user's generators as they were."""
        devices = {weight.device for weight in self.model.parameters()} - {torch.device("cpu"), torch.device("meta")}
        with (
            torch.random.fork_rng(devices=list(devices), device_type=next(iter(devices)).type if devices else "cuda"),
            warnings.catch_warnings(action="ignore"),
        ):
            return self.runner(function, self.model, self.batch if batch is None else batch)

    def loss(self, batch: Any) -> float | None:
        for call in step_calls(self.model, batch, "training_step")[:1] if self.is_copy else ():
            try:
                result = self.run(call, batch)
                return float(result["loss"] if isinstance(result, dict) else result)
            except Exception:  # it may need an optimiser, or a Trainer
                return None
        return None

    def is_trained_on(self, path: Path, preds: Tensor) -> bool | None:
        """Whether the training loss rises as the part moves away from the predictions, as it would for no weight."""
        part = as_tensor(fetch(self.batch, path), "target")
        if part.numel() == preds.numel() or part.is_floating_point():
            far = 10 * (1 + float(preds.nan_to_num().abs().max()) + float(part.float().nan_to_num().abs().max()))
            near, others = part, [(part + shift).to(part.dtype) for shift in (far, -far)]
        else:
            axis = -1 if preds.numel() == part.numel() * preds.shape[-1] else 1
            near, others = preds.argmax(axis).view_as(part), [preds.argmin(axis).view_as(part)]
        base, *losses = (self.loss(replaced(self.batch, path, value.to(part))) for value in (near, *others))
        return None if base is None else all(loss is None or not loss <= base for loss in losses) and any(losses)

    def ignores_selected(self, target_fn: BatchFn) -> bool:
        """Whether `target_fn` selects some of a batch's targets, as a mask of nodes does, and training reads none."""
        for part in (part for part in targets(self.batch) if isinstance(part.value, Tensor)):
            values = part.value
            numbered = torch.arange(values.numel(), device=values.device).view(values.shape)
            try:
                marked = replaced(self.batch, part.path, numbered.double() if values.is_floating_point() else numbered)
                selected = as_tensor(target_fn(marked), "the result of target_fn")
            except Exception:  # it needs this part as it is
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
        first, again = self.run(predict), self.run(predict)
        try:
            return alike(first, again) and not alike(first, self.run(predict, batch))
        except Exception:  # it checks its targets, which says nothing of its predictions
            return False

    def places_of(self, target: Tensor) -> list[Path]:
        arrays = [part for part in arrays_in(self.batch) if isinstance(part.value, Tensor)]
        return [
            part.path
            for part in arrays
            if not (part.value.is_nested or part.value.is_complex())
            and part.value.numel() == target.numel()  # before a sparse adjacency matrix is made dense
            and same(as_tensor(part.value, "target"), target)
        ]


def shuffled(target: Tensor) -> Tensor:
    """Other values, with the gaps and the padding where they were."""
    known, changed = ~missing_targets(target, -100), target.clone()
    values = target[known]
    changed[known] = values.roll(1) if (values != values.roll(1)).any() else (values == 0).to(values.dtype)
    return changed


def same(first: Tensor, second: Tensor) -> bool:
    return first.numel() == second.numel() and torch.equal(
        *(t.cpu().double().nan_to_num().flatten() for t in (first, second))
    )


def alike(first: Tensor, second: Tensor) -> bool:
    """Equal, up to the rounding of other hardware."""
    if first.shape != second.shape:
        return False
    tolerance = 0.02 if first.dtype in (torch.float16, torch.bfloat16) else 1e-3
    first, second = first.cpu().double().nan_to_num(), second.cpu().double().nan_to_num()
    return bool(((first - second).abs() <= tolerance * first.std(correction=0) + 1e-6 * first.abs()).all())


def correlation(first: Tensor, second: Tensor) -> float:
    """Over the entries that are finite in both; 0 if either is constant there."""
    pairs = torch.stack([first.cpu().double().flatten(), second.cpu().double().flatten()])
    pairs = pairs[:, pairs.isfinite().all(dim=0)]
    return float(pairs.corrcoef()[0, 1].nan_to_num()) if pairs.shape[1] > 2 else 0.0


def relative_error(preds: Tensor, target: Tensor) -> float:
    """The root mean squared error, in the targets' standard deviations."""
    y = target.cpu().double().flatten()
    error = (preds.cpu().double().flatten() - y).square().nanmean().sqrt()
    return float(error / (y - y.nanmean()).square().nanmean().sqrt())
