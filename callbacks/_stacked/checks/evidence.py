"""All checks of stacked folds against a recorded fit."""

import copy
from collections.abc import Callable

from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from torch_p2e._data.parts import copy_of_batch

from ..builder import Builder
from ..reasons import NotBatchableError
from ..stack import loss_in
from .independence import require_independent_members
from .record import Record
from .same_results import require_same_logged_values, require_same_predictions, require_same_steps


def require_evidence(
    builder: Builder, record: Record, fitted: nn.Module, predict: Callable[[nn.Module], Tensor]
) -> None:
    """`record` is of the fit that gave `fitted`."""
    if record.why_unsupported is not None:
        raise NotBatchableError(record.why_unsupported)
    if not record.steps:
        raise NotBatchableError("the fit has taken no step to compare with")
    builder.blanks = {**builder.blanks, **record.blanks}
    require_same_steps(builder, record)
    require_independent_members(builder, record)
    require_same_logged_values(builder, record)
    require_same_predictions(builder, record, fitted, predict)


def operations_in_a_step(builder: Builder, record: Record) -> int:
    assert record.progress is not None
    bare = builder.bare(builder.model(), copy.copy(record.progress))
    batch = move_data_to_device(copy_of_batch(record.steps[0].batches[0].raw), builder.device)
    with FlopCounterMode(display=False) as counter:
        loss_in(bare.step("training_step")(batch, 0)).backward()
    return int(counter.get_total_flops())
