"""An aggregation's samples: whether they are held out, whether they stay the same, and which others may tune."""

from collections.abc import Callable
from typing import Any

import lightning.pytorch as L
from torch.utils.data import IterableDataset

from torch_p2e._checks.overlap import SHARED_WITH_VALIDATION, require_same_or_disjoint_samples, shared_samples
from torch_p2e._data.digests import DatasetDigest, SampleDigests, item_digests
from torch_p2e._data.loaders import first_batch_of, try_read_loader
from torch_p2e._random_state import isolated_rng
from torch_p2e._warnings import GuaranteeWarning, warn

from ._lightning import internals
from ._lightning.ranks import TrainerRanks, on_all_ranks


def digest_for(loader: Any) -> DatasetDigest:
    if (source := try_read_loader(loader)) is not None:
        return DatasetDigest(SampleDigests.of(source).deterministic)
    return DatasetDigest(item_digests(loader[0]) if _is_list(loader) else ())


def _is_list(loader: Any) -> bool:
    return isinstance(loader, list | tuple) and bool(loader)


def identity_of_samples(trainer: L.Trainer, loader: Any, digest: DatasetDigest) -> str | None:
    """None for a stream, which may rightly give new samples each time."""
    known = try_read_loader(loader) is not None or _is_list(loader)
    return DatasetDigest.of_ranks(on_all_ranks(trainer, lambda: digest.sums)) if known else None


def are_known_to_differ(first: str | None, second: str | None) -> bool:
    return None not in (first, second) and first != second


def can_be_read_again(loader: Any) -> bool:
    """A stream that goes on where it left off would have no samples left to calibrate on."""
    if not isinstance(getattr(loader, "dataset", loader), IterableDataset):
        return True
    with isolated_rng():
        first = item_digests(first_batch_of(loader))
    return first == item_digests(first_batch_of(loader))


def _is_same_graph(first: Any, second: Any) -> bool:
    """Whether two loaders hold one item each, and the same."""
    for loader in (first, second):
        if _is_list(loader):
            size = len(loader)
        else:
            rows = try_read_loader(loader)
            size = 0 if rows is None else len(rows.rows)
        if size != 1:
            return False
    return item_digests(first_batch_of(first)) == item_digests(first_batch_of(second))


def require_held_out(trainer: L.Trainer, calibration: object, selects_held_out_samples: Callable[[], bool]) -> None:
    training = internals.flatten_loaders(trainer, internals.users_loaders(trainer, "train"))
    validation = internals.flatten_loaders(trainer, internals.users_loaders(trainer, "val"))

    def shares_items() -> bool:
        return any(shared_samples(calibration, loader) or _is_same_graph(calibration, loader) for loader in training)

    if any(on_all_ranks(trainer, shares_items)):
        if all(on_all_ranks(trainer, selects_held_out_samples)):
            return
        raise ValueError(
            "Expected calibration_loader to hold samples that the module does not train on, but it shares samples "
            "with the training loader, which breaks the guarantee. Hold samples out, or use CrossConformal. On one "
            "graph, pass a target_fn that selects nodes which the training loss does not read."
        )
    for source in map(try_read_loader, training):
        if source is not None and (held_out := try_read_loader(calibration)) is not None:
            require_same_or_disjoint_samples(TrainerRanks(trainer), held_out, source)
    if any(shared_samples(calibration, loader) for loader in validation):
        warn(SHARED_WITH_VALIDATION, GuaranteeWarning)
