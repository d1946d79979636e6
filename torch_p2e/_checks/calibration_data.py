"""Looking at the samples that will calibrate, before anything is trained."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._check_record import skipping_on_error
from .._core.tasks.task import Task
from .._data.batches import Scored, require_same_shapes
from .._data.digests import SampleDigests
from .._data.formats.units import warn_of_binary_targets
from .._data.loaders import LoaderSamples
from .._data.parts import copy_of_batch
from .._data.similarity import alike
from .._models.scorer import Scorer
from .._random_state import isolated_rng
from .._warnings import GuaranteeWarning, warn
from .validation import Validation

#: Of the batches that differ from the first in their shapes, or hold a NaN, this many go through a model.
MOST_ODD_BATCHES = 4
#: Augmentation may leave a batch as it is, so samples are read this many times.
READS = 6
SAMPLES_READ = 8


class _OddBatches:
    """Chooses the few batches that are worth a forward pass. The first one with a NaN always is."""

    def __init__(self) -> None:
        self._kinds: set[object] = set()
        self._has_met_nan = False

    def is_new(self, tensors: list[Tensor], rows: int, *, finite: bool) -> bool:
        kind = (finite, rows == 1, *(tensor.shape[1:] for tensor in tensors))
        first_nan = not finite and not self._has_met_nan
        if kind in self._kinds or (len(self._kinds) > MOST_ODD_BATCHES and not first_nan):
            return False
        self._kinds.add(kind)
        self._has_met_nan |= not finite
        return True


def check_targets(scorer: Scorer, task: Task, model: nn.Module, first: Scored, batches: Iterable[Any]) -> int | None:
    """One pass over the targets, for what calibration would reject. Inside `scorer.using`.

    It gives the number of samples in which the best-recorded output is known, or None if there were no samples.
    """
    odd = _OddBatches()
    rows = 0
    known = torch.zeros((), dtype=torch.int64, device="cpu")
    layout = task.layout(first.outputs[0])
    values = torch.empty(0, device="cpu")
    for raw in batches:
        target = scorer.target(raw).cpu()
        if not task.pooled:
            require_same_shapes([first.target.shape[1:]], [target.shape[1:]])
        y = target.reshape(len(target), math.prod(target.shape[1:]))
        missing = task.missing(y)
        has_finite_target = _is_finite(y)
        task.require_possible_targets(y, layout, missing if has_finite_target else missing | y.isinf())
        rows += len(y)
        known = known + ((~missing).any(dim=1) if task.pooled else ~missing).sum(dim=0)
        if len(values) <= 2:
            values = torch.cat([values, y[~missing].float()]).unique()
        tensors = [leaf for leaf in tree_leaves(raw) if isinstance(leaf, Tensor) and leaf.layout == torch.strided]
        finite = sum(not _is_finite(tensor) for tensor in tensors) <= (not has_finite_target)  # the target aside
        is_invalid = not has_finite_target and (task.nan_policy == "raise" or not _is_finite(y[~missing]))
        if odd.is_new(tensors, len(target), finite=finite) or is_invalid:
            (output,) = scorer.score_batch([model], raw).outputs
            task.common_layout([first.outputs[0], output], same_samples=False)
            if is_invalid or not finite:
                name = "preds" if finite else "the preds of a batch with NaN or infinite inputs"
                _require_sound(scorer, output, target, name)
    warn_of_binary_targets(task, values, int(known.max()), layout.outputs)
    return int(known.max()) if rows else None


def _require_sound(scorer: Scorer, output: Tensor, target: Tensor, name: str) -> None:
    try:
        scorer.method.require_sound(output, target, name)
    except ValueError as error:
        raise ValueError(f"In a batch of the calibration samples: {error}") from None


def _is_finite(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() or math.isfinite(tensor.sum().item()) or bool(tensor.isfinite().all())


def warn_of_altered_samples(scorer: Scorer, source: LoaderSamples, validation: Validation, advice: str) -> None:
    """Scores of mixed or augmented samples say nothing sure about plain ones. Inside `scorer.using`."""
    if _mixes_targets(scorer, source):
        warn(
            "The targets of the calibration samples change with the rest of their batch, as under mixup in a "
            f"collate_fn or a batch hook, so the guarantee is lost. {advice} In a hook, check self.trainer.training.",
            GuaranteeWarning,
        )
    elif _is_random(source) and not any(_is_random(source) for source in validation.sources()):
        warn(
            "The calibration samples differ each time they are read, as under random augmentation, so the guarantee "
            f"holds only for new samples that are altered in the same way. {advice}",
            GuaranteeWarning,
        )


def _is_random(source: LoaderSamples) -> bool:
    return SampleDigests.of(source, READS, SAMPLES_READ).is_random


def _mixes_targets(scorer: Scorer, source: LoaderSamples) -> bool:
    """Whether a batch's targets are other than those of its two halves, in any order."""

    def targets(items: list[Any]) -> Tensor:
        return scorer.target(source.loader.collate_fn(copy_of_batch(items))).cpu().flatten()

    with skipping_on_error("The check for mixup needs a dataset and a collate_fn that take part of a batch."):
        items = [source.dataset[row] for row in source.sample(SAMPLES_READ).tolist()]
        for seed in range(READS):
            with isolated_rng(seed):
                whole = targets(items)
                halves = torch.cat([targets(items[::2]), targets(items[1::2])])
            if whole.shape == halves.shape and not alike(whole.sort().values, halves.sort().values):
                return True
    return False
