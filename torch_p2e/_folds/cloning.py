"""An unfitted scikit-learn estimator in place of `train`."""

import importlib
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Subset

from .._data.parts import outline


class FitClone:
    """It fits a clone on a fold's training samples, in the containers that the `loader` gives them."""

    def __init__(self, estimator: Any, loader: DataLoader[Any]) -> None:
        self._estimator = estimator
        self._loader = loader
        if self._clone() is estimator:
            raise ValueError(
                f"Expected an estimator that can be fitted again, but {type(estimator).__name__} keeps its fit when "
                "it is cloned. For a model that is trained already, use ConformalEnsemble with held-out samples."
            )

    def _clone(self) -> Any:
        if not hasattr(self._estimator, "get_params"):
            raise TypeError(
                f"Expected an estimator that scikit-learn can clone, but {type(self._estimator).__name__} has no "
                "get_params. Pass a function that builds one, fits it on the Subset that it gets, and returns it."
            )
        return importlib.import_module("sklearn.base").clone(self._estimator)  # scikit-learn is optional

    def __call__(self, rows: Subset[Any]) -> Any:
        batch = self._loader.collate_fn([self._loader.dataset[row] for row in rows.indices])
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise TypeError(
                f"Expected samples (x, y) for an estimator, but a batch holds {outline(batch, 'batch')}. Pass a pair "
                "(X, y), or a function as train."
            )
        inputs, target = (part.numpy(force=True) if isinstance(part, Tensor) else part for part in batch)
        estimator = self._clone()
        estimator.fit(inputs, target)
        return estimator
