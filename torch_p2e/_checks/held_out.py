"""Whether the samples of a calibration loader are held out, and whether they stay the same from run to run."""

from collections.abc import Callable
from typing import Any

from torch.utils.data import IterableDataset

from .._check_record import checking
from .._data.digests import DatasetDigest, SampleDigests, item_digests
from .._data.loaders import first_batch_of, try_read_loader
from .._models.processes import Processes
from .._random_state import isolated_rng
from .._warnings import GuaranteeWarning, warn
from .overlap import SHARED_WITH_VALIDATION, require_same_or_disjoint_samples, shared_samples

HELD_OUT = "held-out data"
OTHER_SAMPLES = (
    "The calibration samples differ from those of the run that trained these weights. If the data was split again at "
    "random, they now include training samples and the guarantee is lost: seed the split."
)


def digest_for(loader: Any) -> DatasetDigest:
    if (source := try_read_loader(loader)) is not None:
        return DatasetDigest(SampleDigests.of(source).deterministic)
    return DatasetDigest(item_digests(loader[0]) if _is_list(loader) else ())


def _is_list(loader: Any) -> bool:
    return isinstance(loader, list | tuple) and bool(loader)


def identity_of_samples(processes: Processes, loader: Any, digest: DatasetDigest) -> str | None:
    """None for a stream, which may rightly give new samples each time."""
    known = try_read_loader(loader) is not None or _is_list(loader)
    return DatasetDigest.of_ranks(processes.on_all(lambda: digest.sums)) if known else None


def warn_of_other_samples(earlier: str | None, now: str | None) -> bool:
    """Each is a digest of the calibration samples, if one is known. It says whether it has warned."""
    if None in (earlier, now) or earlier == now:
        return False
    with checking(HELD_OUT):
        warn(OTHER_SAMPLES, GuaranteeWarning)
    return True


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
            source = try_read_loader(loader)
            size = 0 if source is None else len(source.rows)
        if size != 1:
            return False
    return item_digests(first_batch_of(first)) == item_digests(first_batch_of(second))


@checking(HELD_OUT)
def require_held_out(
    processes: Processes,
    calibration: object,
    training: list[Any],
    validation: list[Any],
    selects_held_out_samples: Callable[[], bool],
) -> None:

    def shares_items() -> bool:
        return any(shared_samples(calibration, loader) or _is_same_graph(calibration, loader) for loader in training)

    if any(processes.on_all(shares_items)):
        if all(processes.on_all(selects_held_out_samples)):
            return
        raise ValueError(
            "Expected calibration_loader to hold samples that the module does not train on, but it shares samples "
            "with the training loader, which breaks the guarantee. Hold samples out, or use CrossConformal. On one "
            "graph, pass a target_fn that selects nodes which the training loss does not read."
        )
    for source in map(try_read_loader, training):
        if source is not None and (held_out := try_read_loader(calibration)) is not None:
            require_same_or_disjoint_samples(processes, held_out, source)
    if any(shared_samples(calibration, loader) for loader in validation):
        warn(SHARED_WITH_VALIDATION, GuaranteeWarning)
