"""What is kept of a real fit. It is all on the host."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_p2e._models.stacking import slots_of
from torch_p2e._random_state import RandomState

from ..progress import Progress


class RecordedBatch(NamedTuple):
    raw: Any  # as the loader gave it
    random: RandomState
    generators: dict[str, Any]  # the module's own


@dataclass
class RecordedStep:
    """One step of the optimizer."""

    global_step: int
    start: list[Tensor]  # the weights and buffers
    moments: list[dict[str, Any]]  # the optimizer's state of each weight
    changed_by: dict[str, str]  # the attributes that hooks had changed by then, with those hooks
    batches: list[RecordedBatch] = field(default_factory=list)
    gradients: list[Tensor | None] = field(default_factory=list)  # before they were clipped
    settings: list[dict[str, Any]] = field(default_factory=list)
    end: list[Tensor] = field(default_factory=list)


@dataclass
class RecordedValidation:
    epoch: int
    global_step: int
    tensors: list[Tensor]
    batches: list[Any] = field(default_factory=list)
    random: RandomState | None = None
    metric_values: dict[str, float] = field(default_factory=dict)


@dataclass
class Record:
    #: What the fit has shown that folds cannot train together. Recording ends with it.
    why_unsupported: str | None = None
    progress: Progress | None = None  # as training began
    steps: list[RecordedStep] = field(default_factory=list)
    validation: RecordedValidation | None = None  # the first, if any value is monitored
    skipped_hooks: dict[str, None] = field(default_factory=dict)
    changed_by: dict[str, str] = field(default_factory=dict)
    blanks: dict[str, Any] = field(default_factory=dict)
    epochs: int = 0
    #: Whether it went from the first step to an end that a fold could have too.
    is_whole: bool = False


def tensors_of(module: nn.Module) -> list[Tensor]:
    """In a stack's order."""
    return list({id(holder[name]): holder[name] for holder, name in slots_of(module)}.values())


def kept(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [tensor.detach().to("cpu", copy=True) for tensor in tensors]
