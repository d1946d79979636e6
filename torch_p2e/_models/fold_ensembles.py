"""Several networks that act as one member, or networks with a learned scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from .._core.extremes import usual_size
from .._core.inputs import working_dtype
from .._core.scale_head import ScaleHead
from .._core.tasks.classification import Classification
from .._core.tasks.task import Task
from .._data.formats.batch_format import BatchReader
from .._data.model_inputs import input_table
from .._methods.adapter import as_method
from .._methods.sets import variant_of
from ..scores import AbsoluteResidual, NormalizedResidual

#: A sample's scale is its networks' spread, plus this many times the mean spread on the member's training samples.
FLOOR = 2
#: With more outputs than this, they share one floor.
MOST_FLOORS = 64


class FoldEnsembles(NamedTuple):
    """Each member is `size` consecutive models."""

    size: int
    kind: str  # "mean"; "spread", which gives (mean, scale); "logits"; or "binary" for one logit per label
    class_dim: int = -1
    floors: Sequence[Sequence[float]] = ()  # per member: one, or one per output
    heads: Sequence[ScaleHead] = ()  # per member, if its scale is learned

    @staticmethod
    def of(stored: Sequence[Any]) -> "FoldEnsembles":
        found = FoldEnsembles(*stored)
        return found._replace(heads=[ScaleHead.of(head) for head in stored[4]] if found.heads else ())

    def stored(self) -> list[Any]:
        return [*self[:4], [head.stored() for head in self.heads]] if self.heads else list(self[:4])

    @staticmethod
    def for_task(task: Task | None, size: int) -> "FoldEnsembles":
        if isinstance(task, Classification):
            if task.inputs == "probabilities":
                return FoldEnsembles(size, "mean", task.class_dim)
            return FoldEnsembles(size, "binary" if task.multilabel else "logits", task.class_dim)
        has_spread = task is not None and type(task.score) is AbsoluteResidual
        return FoldEnsembles(size, "spread" if has_spread else "mean")

    def of_member(self, member: int) -> "FoldEnsembles":
        return self._replace(floors=self.floors[member : member + 1], heads=self.heads[member : member + 1])

    def with_floor(self, outputs: Sequence[Tensor], *, pooled: bool) -> "FoldEnsembles":
        """For one member, from its networks' outputs (size, samples, ...) on batches that they trained on."""
        spreads = [part.double().std(dim=0, correction=0).nan_to_num(0, 0, 0) for part in outputs]
        shared = pooled or spreads[0][0].numel() > MOST_FLOORS
        mean = usual_size(torch.cat([s.reshape(-1, 1) if shared else s.reshape(len(s), -1) for s in spreads]))
        return self._replace(floors=[torch.where(mean > 1e-10, FLOOR * mean, 1).tolist()])

    def inputs_of_heads(self, batches: Sequence[Any], reader: BatchReader) -> list[Tensor | None]:
        """From each model's batch, before it runs: a model may write into its input."""
        tables = []
        for member, head in enumerate(self.heads):
            table = input_table(batches[member * self.size], reader) if head.columns else None
            if head.columns != (0 if table is None else table.shape[1]):
                raise ValueError(
                    f"Expected inputs with {head.columns} columns of numbers, on which adaptive=True has learned its "
                    f"scale, but got {'no table' if table is None else table.shape[1]}."
                )
            tables.append(table)
        return tables

    def combined(self, outputs: Tensor | list[Tensor], inputs: Sequence[Tensor | None]) -> list[Tensor]:
        every = outputs if isinstance(outputs, Tensor) else torch.stack(outputs)
        every = every.to(working_dtype(every.dtype)).reshape(every.shape[0] // self.size, self.size, *every.shape[1:])
        axis = self.class_dim + 2 * (self.class_dim > 0)
        if self.kind == "binary" or (self.kind == "logits" and (every.ndim == 3 or every.shape[axis] == 1)):
            members = logsigmoid(every).logsumexp(dim=1) - logsigmoid(-every).logsumexp(dim=1)
        elif self.kind == "logits":
            members = every.log_softmax(dim=axis).logsumexp(dim=1)
        else:
            members = every.mean(dim=1)
        if self.kind != "spread":
            return list(members.unbind())
        spread = (every - members[:, None]).square().mean(dim=1).sqrt()
        if self.heads:
            scales = torch.stack([head.scales(members[k], spread[k], inputs[k]) for k, head in enumerate(self.heads)])
        else:
            floors = members.new_tensor(self.floors)
            shape = members.shape[2:] if floors.shape[1] > 1 else [1] * (members.ndim - 2)
            scales = spread + floors.view(-1, 1, *shape)
        return list(torch.stack([members, scales], dim=-1).unbind())


def for_fold_ensembles(conformal: Any) -> nn.Module:
    """The module that suits members of several networks, given the one that suits a single network."""
    if FoldEnsembles.for_task(as_method(conformal).prediction_task, 2).kind == "spread":
        return variant_of(conformal, score=NormalizedResidual())
    module: nn.Module = conformal
    return module
