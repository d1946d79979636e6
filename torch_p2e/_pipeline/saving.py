"""Writing a predictor to a file, in the form that a callback's checkpoint has for it."""

import io
import os
import pickle
from typing import Any

import torch

from .._core.tensors import is_plain
from .._messages import listed
from .._methods.adapter import as_method
from .._models.estimators import require_no_estimator
from .._models.predictor import Predictor, require_as_saved, runner_of
from .._storage import files
from .._storage.versions import VERSIONS

SERVING_FUNCTIONS = ("predict_fn", "strata_fn", "weight_fn")


def serving_basis(predictor: Predictor) -> dict[str, str]:
    """What loading must know, beside the state dict."""
    runner = runner_of(predictor)
    functions = [name for name in SERVING_FUNCTIONS if getattr(runner.reader, name)]
    return {"functions": " ".join(functions), **runner.stored_handling()}


def save_predictor(predictor: Predictor, path: str | os.PathLike[str]) -> None:
    as_method(predictor.conformal).require_calibrated()
    require_no_estimator(predictor.models)
    require_as_saved(predictor)
    state = predictor.state_dict()
    _require_plain({name: value for name, value in state.items() if not is_plain(value)})
    content = {
        **VERSIONS,
        "members": len(predictor.models),
        "stacks": runner_of(predictor).stacked is not None,
        "basis": serving_basis(predictor),
        "predictor": state,
    }
    files.write(content, files.absolute(path))


def _require_plain(values: dict[str, Any]) -> None:
    file = io.BytesIO()
    try:
        torch.save(values, file)
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise TypeError(
            "Expected a state dict of tensors and plain values, but it holds other objects among "
            f"{listed(list(values))}. Nothing was written. Save the whole predictor with torch.save(predictor, path)."
        ) from error
