"""A run as a letter, from the processes that `ddp_spawn` or `ddp_fork` starts to the one that started them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import nn
from torch.utils.data import DataLoader, Dataset

from torch_p2e._alerts import warn

from .._predictor import Predictor
from .._serving import restore
from .mailbox import Mailbox
from .runs import Run


def send_run(mailbox: Mailbox, run: Run, extras: dict[str, Any]) -> None:
    """Never raises, since an error in a child process would keep the trained weights from returning too."""
    letter: dict[str, Any] = {"run": replace(run, predictor=None)}
    whole = letter | extras
    if run.predictor is not None:
        whole |= {"models": list(run.predictor.models), "state": run.state()}
        whole["datamodule"] = _without_data(run.predictor.datamodule)
    for attempt in (whole, whole | {"datamodule": None}):
        try:
            return mailbox.send(attempt)
        except Exception as error:
            letter["run"].failure = (
                f"The predictor cannot return from the child processes ({type(error).__name__}: {error}). "
                "Use load_predictor on callback.checkpoint_path, or strategy='ddp'."
            )
    warn(letter["run"].failure)
    return mailbox.send(letter)


def _without_data(datamodule: Any) -> Any:
    if datamodule is None:
        return None
    twin = copy.copy(datamodule)
    vars(twin).update({k: None for k, v in vars(twin).items() if isinstance(v, Dataset | DataLoader) or k == "trainer"})
    return twin


def read_run(letter: dict[str, Any], new_predictor: Callable[[Sequence[nn.Module]], Predictor]) -> Run:
    run: Run = letter["run"]
    if "state" in letter:
        run.predictor, run.failure = (
            restore(new_predictor(letter["models"]), letter["state"], letter["datamodule"]),
            None,
        )
    return run
