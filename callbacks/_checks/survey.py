"""Looking at the rows that will calibrate, before anything is trained."""

from collections.abc import Iterable, Sequence
from typing import Any

import lightning.pytorch as L
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torch_p2e import ConformalPredictor
from torch_p2e._entry_points import Scored, method_of, warn

from .._digests import RowSample
from .._loaders import LoaderRows, try_read_loader
from .._rng import isolated_rng
from .._scoring import Scorer, nearly_equal
from .._treatment import own_copy
from .validation import validation_loaders

#: Of the batches that differ from the first in their shapes, or hold a NaN, this many go through a model.
MOST_ODD_BATCHES = 4
#: Augmentation may leave a batch as it is, so rows are read this many times.
READS = 6


def survey(
    scorer: Scorer, conformal: ConformalPredictor, model: nn.Module, first: Scored, batches: Iterable[Any]
) -> None:
    """One pass over the targets, for what calibration would refuse. Inside `scorer.using`."""
    task, kinds = method_of(conformal).task, set[object]()
    layout = task.layout(first.outputs[0])
    for raw in batches:
        target = scorer.target(raw).cpu()
        if target.shape[1:] != first.target.shape[1:]:
            raise ValueError(
                f"Expected targets of one shape per row in all batches, but got {tuple(first.target.shape[1:])} and "
                f"{tuple(target.shape[1:])}. Pad all batches to one length, or have predict_fn and target_fn give "
                "one row per position, without the padding."
            )
        if not _is_finite(target):
            raise ValueError(
                "Expected finite targets in the rows that calibrate, but some are NaN or infinite. Leave those rows "
                "out of the dataset, or have predict_fn and target_fn both leave them out of each batch."
            )
        if layout.classes and ((target < 0) | (target >= layout.classes)).any():
            raise ValueError(
                f"Expected class indices from 0 to {layout.classes - 1} in the rows that calibrate, but got "
                f"{target.min().item()} to {target.max().item()}. If one of them marks padding or a missing label, "
                "have predict_fn and target_fn both leave those positions out of each batch."
            )
        tensors = [leaf for leaf in tree_leaves(raw) if isinstance(leaf, Tensor) and leaf.layout == torch.strided]
        finite = all(map(_is_finite, tensors))
        kind = (finite, len(target) == 1, *(tensor.shape[1:] for tensor in tensors))
        if kind not in kinds and (len(kinds) <= MOST_ODD_BATCHES or (not finite and (False,) not in kinds)):
            kinds |= {kind} if finite else {kind, (False,)}
            (output,) = scorer.score_batch([model], raw).outputs
            task.common_layout([first.outputs[0], output], same_rows=False)
            if not finite and not _is_finite(output):
                raise ValueError(
                    "Expected finite preds in the rows that calibrate, but NaN or infinite inputs reach them. "
                    "Fill those inputs in, or leave their rows out of the dataset."
                )


def _is_finite(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() or bool(tensor.sum().isfinite() or tensor.isfinite().all())


def warn_of_altered_rows(scorer: Scorer, source: LoaderRows, validation: Any, advice: str) -> None:
    """Scores of mixed or augmented rows say nothing sure about plain ones. Inside `scorer.using`."""
    if _mixes_targets(scorer, source):
        warn(
            "The targets of the rows that calibrate change with the rest of their batch, as under mixup in a "
            f"collate_fn or a batch hook, so the guarantee is lost. {advice} In a hook, check self.trainer.training."
        )
    elif RowSample.of(source, READS).is_random and not _are_random(scorer.trainer, validation):
        warn(
            "The rows that calibrate differ each time they are read, as under random augmentation, so the guarantee "
            f"holds only for new rows that are altered in the same way. {advice}"
        )


def _are_random(trainer: L.Trainer, validation: Any) -> bool:
    sources: Sequence[LoaderRows | None] = list(map(try_read_loader, validation_loaders(trainer, validation)))
    return any(source is not None and RowSample.of(source, READS).is_random for source in sources)


def _mixes_targets(scorer: Scorer, source: LoaderRows) -> bool:
    """Whether a batch's targets are other than those of its two halves, in any order."""

    def targets(items: list[Any]) -> Tensor:
        return scorer.target(source.loader.collate_fn(own_copy(items))).cpu().flatten()

    try:
        items = [source.dataset[row] for row in source.sample(8).tolist()]
        for seed in range(READS):
            with isolated_rng(seed):
                whole, halves = targets(items), torch.cat([targets(items[::2]), targets(items[1::2])])
            if whole.shape == halves.shape and not nearly_equal(whole.sort().values, halves.sort().values):
                return True
    except Exception:  # the dataset or its collate_fn works on whole batches only
        return False
    return False
