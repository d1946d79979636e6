"""Lending a module the steps that `trainer.test` and `trainer.predict` call, and seeing batches before its hooks."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import lightning.pytorch as L

from .internals import Callback, overrides
from .shadow import shadowed


class StepLender(Callback):
    _undo: ExitStack

    def _predict_step_for(self, trainer: L.Trainer) -> Callable[..., Any] | None:
        """The step to lend, or None if another callback does the lending."""
        raise NotImplementedError

    @property
    def log(self) -> Any:
        return self._log

    @log.setter
    def log(self, log: Any) -> None:
        """Lightning assigns this just before it insists on a `test_step`, and calls no hook any earlier."""
        self._log = log
        module = getattr(log, "__self__", None)
        if module is None or (trainer := module.trainer) is None or (step := self._predict_step_for(trainer)) is None:
            return
        if trainer.state.fn == "test" and not overrides(trainer, module, "test_step"):
            self._undo.enter_context(shadowed(module, test_step=_no_step))
        elif trainer.state.fn == "predict":
            self._undo.enter_context(shadowed(module, predict_step=step))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_log", "log_dict")}


def _no_step(*args: Any, **kwargs: Any) -> None:
    """The callback's own hook does the testing."""


@contextmanager
def seeing_raw_batches(trainer: L.Trainer, see: Callable[[Any], None]) -> Iterator[None]:
    """Show each batch to `see` as its loader gave it. The cast to the precision is the first that a loop does to it."""
    convert = trainer.precision_plugin.convert_input

    def convert_input(batch: Any) -> Any:
        see(batch)
        return convert(batch)

    with shadowed(trainer.precision_plugin, convert_input=convert_input):
        yield
