"""Objects with `predict` or `predict_proba`, such as scikit-learn's estimators, as models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.arrays import as_tensor, column_names
from .._core.frames import pandas_for
from .._storage.pickling import PickledByPublicName

#: The logit of a class that an estimator has never seen.
UNSEEN_LOGIT = -1e4


def is_estimator(model: object) -> bool:
    return not isinstance(model, nn.Module) and (hasattr(model, "predict") or hasattr(model, "predict_proba"))


def classes_of(estimator: Any) -> list[Any] | None:
    classes = getattr(estimator, "classes_", None)
    return None if classes is None else np.asarray(classes).tolist()


class WrappedEstimator(PickledByPublicName, nn.Module):
    """An estimator as a member of a predictor. Entry points make these by themselves.

    A call gives class probabilities if the estimator has them, else its `decision_function` if it is a classifier,
    and else its `predict`. Its other attributes are the estimator's, so a `predict_fn` can use them.

    Args:
        estimator: The fitted estimator, which is not copied.
        classes: The classes that the output should have a column for, in this order. By default the estimator's own.
    """

    def __init__(self, estimator: Any, classes: Sequence[Any] | None = None) -> None:
        super().__init__()
        self.estimator = estimator
        estimator_classes = classes_of(estimator)
        self.classes = None if estimator_classes is None else list(classes or estimator_classes)
        self._columns = estimator_classes
        if estimator_classes is None or self.classes is None:
            return
        is_fitted_on_indices = set(estimator_classes) <= set(range(len(self.classes)))
        if set(estimator_classes) <= set(self.classes):
            self._columns = [self.classes.index(label) for label in estimator_classes]
        elif not is_fitted_on_indices:
            raise ValueError(
                f"Expected classes= to hold all of the estimator's classes, {estimator_classes}, but got {classes}."
            )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "estimator" not in vars(self):
            return super().__getattr__(name)
        return getattr(self.estimator, name)

    def forward(self, x: Any) -> Tensor:
        x = self._as_fitted(x)
        if hasattr(self.estimator, "predict_proba") and not _is_regressor(self.estimator):
            return self._for_all_classes(self.estimator.predict_proba(x), 0.0)
        if self.classes is None:
            return as_tensor(self.estimator.predict(x), "the result of predict")
        if not hasattr(self.estimator, "decision_function"):
            raise ValueError(
                f"Expected a classifier with predict_proba or decision_function, but {type(self.estimator).__name__} "
                "has neither. Wrap it in scikit-learn's CalibratedClassifierCV."
            )
        return self._for_all_classes(self.estimator.decision_function(x), UNSEEN_LOGIT)

    def _as_fitted(self, x: Any) -> Any:
        """With the names of its columns if the estimator has seen those, and otherwise without them."""
        if isinstance(x, Tensor):
            x = x.numpy(force=True)
        names = getattr(self.estimator, "feature_names_in_", None)
        if names is not None and isinstance(x, np.ndarray):
            return pandas_for("An estimator that was fitted on a frame").DataFrame(x, columns=names)
        if names is None and hasattr(self.estimator, "n_features_in_") and column_names(x) is not None:
            return np.asarray(x)
        return x

    def _for_all_classes(self, values: Any, unseen: float) -> Tensor:
        """A fold's estimator lacks the columns of the classes that its training samples lack."""
        scores = as_tensor(values, "the estimator's output")
        if self.classes is None or self._columns is None:
            return scores
        if scores.shape[1:] in ((), (1,)) and len(self._columns) == 2:  # it is that of the second class
            second = scores.flatten()
            scores = torch.stack([1 - second if unseen == 0 else 0 * second, second], dim=1)
        output = scores.new_full((len(scores), len(self.classes)), unseen)
        output[:, [int(column) for column in self._columns]] = scores
        return output


def _is_regressor(estimator: Any) -> bool:
    """skorch's regressors have a `predict_proba` too."""
    return hasattr(estimator, "predict") and any("Regressor" in kind.__name__ for kind in type(estimator).__mro__)


def as_models(models: Sequence[Any], classes: Sequence[Any] | None) -> list[nn.Module]:
    """Classifiers among them all give the same classes."""
    if not models or not all(isinstance(model, nn.Module) or is_estimator(model) for model in models):
        raise TypeError(
            "Expected one or more nn.Modules, or objects with predict or predict_proba, as models, but got "
            f"{[type(model).__name__ for model in models]}."
        )
    estimators = list(filter(is_estimator, models))
    classes = classes or sorted({label for estimator in estimators for label in classes_of(estimator) or ()})
    return [WrappedEstimator(model, classes) if is_estimator(model) else model for model in models]


def require_no_estimator(models: nn.Module) -> None:
    """Before their state dict is saved in place of them."""
    for layer in models.modules():
        for value in vars(layer).values():
            can_be_fitted = hasattr(type(value), "fit") and not hasattr(value, "lightning_module")  # as a Trainer can
            if (can_be_fitted or isinstance(layer, WrappedEstimator)) and is_estimator(value):
                raise TypeError(
                    f"Expected models that a state dict can hold, but got a {type(value).__name__}. Nothing was "
                    "written. Save the whole predictor with torch.save(predictor, path), and load it with "
                    "torch.load(path, weights_only=False)."
                )
