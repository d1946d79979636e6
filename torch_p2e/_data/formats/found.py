"""A format that fits one batch, before it is known to be the only one, or the right one."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from ..._core.tasks.classification import Classification
from ..._core.tasks.task import Task
from ..parts import Part, Path, code, fetch
from .batch_format import Call, PredictFn, one_tensor
from .conventions import Fit
from .loss_check import Claim


class Found(NamedTuple):
    """A call or a target's path of None stands for the user's own function."""

    call: Call | None
    output: Path
    preds: Tensor
    target: Part | None
    y: Tensor
    fit: Fit
    has_classes: bool

    def preds_code(self) -> str | None:
        return None if self.call is None else code(self.call.code(), self.output)

    def target_code(self) -> str | None:
        return None if self.target is None else code("batch", self.target.path)

    def to_paste(self) -> str:
        functions = {"predict_fn=lambda model, batch": self.preds_code(), "target_fn=lambda batch": self.target_code()}
        return ", ".join(f"{head}: {body}" for head, body in functions.items() if body)

    def claim(self, predict_fn: PredictFn | None, task: Task | None) -> Claim:
        """`task` is that of the user's conformal module, if they gave one."""
        call = self.call or predict_fn
        assert call is not None

        def predict(model: nn.Module, batch: Any) -> Tensor:
            return one_tensor(fetch(call(model, batch), self.output))

        if self.has_classes:
            options = task.settings() if isinstance(task, Classification) else self.fit.options
            return Claim(predict, self.y, None, options["class_dim"] or -1, options["inputs"] == "probabilities")
        if self.preds.numel() == self.y.numel():
            return Claim(predict, self.y)
        return Claim(predict, self.y, self.fit.columns[0] if self.fit.columns else 0)
