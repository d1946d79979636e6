"""Data as people have it, as a loader: (X, y), a dataset, or a loader already."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from operator import length_hint
from typing import Any

from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from .._random_state import seeded_generator
from .few_samples import is_text
from .hugging_face import CollateFn, collator_for, is_hugging_face
from .tables import Table, TableIndices, is_whole_input

BATCH_SIZE = 64
#: A progress bar appears after this many seconds.
PROGRESS_DELAY = 2.0


def as_dataset(data: Any, target: object = None) -> Any:
    """A `Table` of two arguments or of a pair. Anything else stays as it is."""
    if target is not None:
        return Table(data, target)
    is_pair = isinstance(data, list | tuple) and len(data) == 2 and not is_text(data)
    if not is_pair or isinstance(data[1], Mapping):
        return data
    if all(is_whole_input(part) or (isinstance(data, tuple) and _holds_numbers(part)) for part in data):
        return Table(*data)
    return data


def _holds_numbers(values: object) -> bool:
    """Whether these are lists, nested to any depth, of plain numbers."""
    return isinstance(values, list) and bool(values) and (isinstance(values[0], Real) or _holds_numbers(values[0]))


def loader_of_dataset(dataset: Any, batch_size: int, collate_fn: CollateFn | None) -> DataLoader[Any]:
    if isinstance(dataset, Table) and collate_fn is None:
        return dataset.loader(batch_size)
    if is_hugging_face(dataset):
        collate_fn = collator_for(dataset, collate_fn)
    return DataLoader(dataset, batch_size, collate_fn=collate_fn, generator=seeded_generator(0))


def as_loader(data: Any, batch_size: int, collate_fn: CollateFn | None) -> Any:
    """Whole inputs and datasets are cut into batches. Anything else that can be iterated gives batches already."""
    if is_whole_input(data) and not is_hugging_face(data):
        data = Table(data)
    is_dataset = hasattr(data, "__getitem__") and hasattr(data, "__len__") and not isinstance(data, Iterable)
    if is_dataset or is_hugging_face(data):
        return loader_of_dataset(data, batch_size, collate_fn)
    if not isinstance(data, Iterable) or isinstance(data, str | Mapping):
        raise TypeError(f"Expected a loader, a dataset, or X and y, but got {type(data).__name__}.")
    return data


def table_of(loader: Any) -> Table | None:
    dataset = getattr(loader, "dataset", None)
    if isinstance(dataset, TableIndices):
        return dataset.table
    return dataset if isinstance(dataset, Table) else None


def length_of(batches: object) -> int:
    """0 for a stream that does not know it."""
    try:
        return length_hint(batches)
    except NotImplementedError:
        return 0


class WithProgress:
    """The batches, with a bar. Their number is that of `like`, if that is given."""

    def __init__(self, batches: Iterable[Any], label: str, *, shown: bool, like: object = None) -> None:
        self._batches = batches
        self._label = label
        self._shown = shown
        self._length = length_of(batches if like is None else like)

    def __length_hint__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        total = self._length or None
        with tqdm(
            desc=self._label, total=total, unit="batch", delay=PROGRESS_DELAY, leave=False, disable=not self._shown
        ) as bar:
            for batch in self._batches:
                yield batch
                bar.update()
