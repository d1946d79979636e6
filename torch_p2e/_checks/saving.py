"""Checking, before any training, whether members can be saved and loaded."""

from collections.abc import Callable

from torch import nn

from .._check_record import checking, record
from .._core.tensors import is_plain
from .._data.similarity import alike
from .._errors import explained
from .._models.loading import load_weights
from .._models.scorer import Scorer
from .._storage import files
from .._warnings import GuaranteeWarning, warn


def _is_bulk(weight: nn.Parameter) -> bool:
    """A backbone's weights would cost time and memory here, and show nothing."""
    return is_plain(weight) and not weight.requires_grad


def check_saving(
    scorer: Scorer, model: nn.Module, blank: Callable[[], nn.Module] | None, first: object, path: str
) -> None:
    """Save the model where the run will, and see whether a `blank` one that loads the file predicts the same."""

    def save_and_load() -> bool:
        try:
            state = model.state_dict()
            frozen = {name: state.pop(name) for name, w in model.named_parameters() if _is_bulk(w) and name in state}
            files.write(state, path)
        except Exception as error:
            raise ValueError(
                f"Expected to save the members beside {path}, but got {type(error).__name__}: {error}. "
                "Pass another dirpath=, or keep the module's state_dict to what torch.save can write."
            ) from error
        try:
            if blank is None:
                return True
            (read := files.read(path)).update(frozen)
            loaded = load_weights(blank(), read, "a saved fold")
            return alike(*scorer.score_here([model, loaded], [first], 0).outputs)
        except Exception as error:  # loading would raise an error too, and may never be needed  # noqa: BLE001
            reason = explained("A new module cannot predict from a saved fold, so load_predictor will fail.", error)
            scorer.processes.say(f"The check of saving was skipped. {reason}")
            record("skipped", reason)
            return True
        finally:
            files.remove(path)

    if blank is None:
        scorer.processes.on_first(save_and_load)
        return
    with checking("saving"):
        if scorer.processes.on_first(save_and_load):
            return
        warn(
            "A fold's model predicts differently once it is saved and loaded, so it learns something that is not in "
            "its state_dict. callback.predictor is correct, but one loaded from a checkpoint would lose the "
            "guarantee. Keep that state in buffers (register_buffer).",
            GuaranteeWarning,
        )
