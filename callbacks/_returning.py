"""A run as a result, from the processes that `ddp_spawn` or `ddp_fork` starts to the one that started them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import nn
from torch.utils.data import DataLoader, Dataset

from torch_p2e import ConformalEnsemble
from torch_p2e._warnings import warn

from ._lightning.batches.hook_runner import BatchHookRunner
from ._lightning.checkpoints.result_file import ResultFile
from ._lightning.checkpoints.runs import Run
from ._serving import restore


def send_run(result_file: ResultFile, run: Run, untrained: nn.Module | None) -> None:
    """Never raises, since an error in a child process would keep the trained weights from returning too."""
    result: dict[str, Any] = {"run": replace(run, predictor=None)}
    whole = result | {"untrained": untrained}
    if run.predictor is not None:
        whole |= {"models": list(run.predictor.models), "state": run.state()}
        whole["datamodule"] = _without_data(BatchHookRunner.of(run.predictor).datamodule)
    for attempt in (whole, whole | {"datamodule": None}):
        try:
            return result_file.send(attempt)
        except Exception as error:  # noqa: BLE001
            result["run"].failure = (
                f"The predictor cannot return from the child processes ({type(error).__name__}: {error}). "
                "Use load_predictor on callback.checkpoint_path, or strategy='ddp'."
            )
    warn(result["run"].failure)
    return result_file.send(result)


def _without_data(datamodule: Any) -> Any:
    if datamodule is None:
        return None
    duplicate = copy.copy(datamodule)
    for name, value in vars(datamodule).items():
        if isinstance(value, Dataset | DataLoader) or name == "trainer":
            vars(duplicate)[name] = None
    return duplicate


def read_run(result: dict[str, Any], new_predictor: Callable[[Sequence[nn.Module], Any], ConformalEnsemble]) -> Run:
    run: Run = result["run"]
    if "state" in result:
        blank = new_predictor(result["models"], result["state"]["predictor"])
        run.predictor = restore(blank, result["state"], result["datamodule"])
        run.failure = None
    return run
