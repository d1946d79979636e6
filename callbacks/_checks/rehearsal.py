"""A trial on one batch, so that what would fail after training fails before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_p2e import ConformalPredictor
from torch_p2e._tasks import Layout

from .._scoring import Scorer

#: `fast_dev_run` scores about this many rows per member, or as many as alpha needs.
DEV_RUN_ROWS = 64
ONE_OUTPUT = Layout((), 0)


def rows_needed(conformal: ConformalPredictor, members: int, layout: Layout = ONE_OUTPUT) -> int:
    """Calibration rows per member. Until a model has run its outputs are unknown, and one needs the fewest."""
    return conformal._rows_needed(members, conformal._level(layout))


@dataclass
class Preflight:
    scorer: Scorer
    conformal: ConformalPredictor
    models: Sequence[nn.Module]
    batch: Any
    members: int
    fewest_rows: int | None  # that any member will calibrate on, if known
    advice: str
    passed: bool = False

    def run(self, *, last_chance: bool) -> None:
        """A model may need state from its first training step, so some errors get a second try after it."""
        self.require_rows(ONE_OUTPUT)
        self.scorer.prepare(self.batch)
        try:
            scored = [self.scorer.try_out(model, self.batch) for model in self.models]
        except ValueError:
            raise
        except Exception as error:
            if last_chance or isinstance(error, (TypeError, KeyError, NotImplementedError)):
                raise TypeError(
                    f"Expected to get predictions from a batch, but got {type(error).__name__}: {error} "
                    "Pass predict_fn=(model, batch) -> preds if the model is not called as model(batch[0])."
                ) from error
            return
        task, outputs = self.conformal._task, [part.outputs[0] for part in scored]
        task.read_target(scored[0].target, outputs[0])
        self.require_rows(task.common_layout(outputs))
        self.passed = True

    def require_rows(self, layout: Layout) -> None:
        needed = rows_needed(self.conformal, self.members, layout)
        if self.fewest_rows is not None and self.fewest_rows < needed:
            raise ValueError(
                f"Expected at least {needed} calibration rows per member for alpha={self.conformal.alpha}, but got "
                f"{self.fewest_rows}, with which the sets would be the whole space. {self.advice}"
            )
