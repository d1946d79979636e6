"""Reading the arguments of `cross_conformal`."""

from concurrent.futures import Executor
from typing import Any

from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from .._core.arrays import column_names
from .._data.hugging_face import CollateFn, is_hugging_face
from .._data.sources import as_dataset, loader_of_dataset
from .._data.tables import Table


def read_dataset(dataset: Any, classes: list[Any] | None) -> Any:
    dataset = as_dataset(dataset)
    if column_names(dataset) is not None and not is_hugging_face(dataset):
        raise TypeError(
            "Expected a dataset or a pair (X, y), but got one frame. Say which column is the target, as in "
            "(frame.drop(columns='y'), frame['y'])."
        )
    has_items = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not has_items or isinstance(dataset, IterableDataset | tuple):
        raise TypeError(
            f"Expected a dataset with a length and an item at each index, or a pair (X, y), but got "
            f"{type(dataset).__name__}. If you have a DataLoader, pass its dataset, `loader.dataset`. For more than "
            "two tensors, use a TensorDataset. A stream cannot be split into folds."
        )
    if isinstance(dataset, Table) and dataset.classes and classes:
        dataset.classes = classes
    return dataset


def read_scoring_dataset(given: Any, batch_size: int) -> Any:
    dataset = as_dataset(given)
    return dataset.loader(batch_size) if isinstance(dataset, Table) else dataset


def validation_loader(data: Any, batch_size: int, collate_fn: CollateFn | None) -> Any:
    if isinstance(data, DataLoader):
        return data
    return loader_of_dataset(data, batch_size, None if isinstance(data, Table) else collate_fn)


def labels_in(dataset: Any) -> list[Any] | None:
    """Those that a fold's classifier should have columns for, although its training samples may lack some."""
    if not isinstance(dataset, Table):
        return None
    if dataset.classes is not None:
        return dataset.classes
    values = dataset.target.cpu().unique()
    return values.tolist() if (values.double() % 1 == 0).all() else None


def check_arguments(train: object, executor: object) -> None:
    if isinstance(train, nn.Module) or not (callable(train) or hasattr(train, "fit")):
        raise TypeError(
            f"Expected train to be a function from a Subset to a trained model, or an estimator, but got "
            f"{type(train).__name__}. For a model that is trained already, use ConformalEnsemble with held-out samples."
        )
    if isinstance(train, type) and hasattr(train, "fit"):
        raise TypeError(f"Expected an estimator, but got its class. Pass {train.__name__}().")
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"Expected executor to be a concurrent.futures.Executor, but got {type(executor).__name__}. "
            "If you have a Dask client, pass client.get_executor()."
        )
