"""What the stacked loop has no means to do, and where it would gain nothing. These are known before any step."""

from typing import Any

from torch import nn
from torch.utils.data import DistributedSampler

from torch_p2e._models.stacking import why_stacking_gains_nothing

from .._isolation.ownership import is_kind
from .._lightning.internals import detached_loaders, flatten_loaders, is_fast_dev_run, overrides, package
from .._training.data import FoldData
from .builder import Builder
from .reasons import NotBatchableError

#: Past this many operations in a step, arithmetic is most of the time, and stacking gains nothing.
MOST_OPERATIONS = 40_000_000


def validation_loaders(builder: Builder, data: FoldData) -> list[Any]:
    outer = builder.outer
    if builder.trainers.settings["limit_val_batches"] and overrides(outer, outer.lightning_module, "validation_step"):
        return flatten_loaders(outer, detached_loaders(outer, data.validation))
    return []


def require_within_limits(builder: Builder, data: FoldData, *, at_any_size: bool) -> None:
    outer = builder.outer
    trainers = builder.trainers
    plan = data.plan
    model = builder.model()
    stops = [callback for callback in trainers.callbacks_for(model) if is_kind(callback, "EarlyStopping")]
    subclasses = [type(c).__name__ for c in stops if type(c) is not package(outer).callbacks.EarlyStopping]
    reasons = {
        "there is one fold": len(plan.folds) < 2,
        "there are several ranks": outer.world_size > 1,
        "this is a fast_dev_run": is_fast_dev_run(outer) and not at_any_size,
        "trainer_factory is given": trainers.has_factory,
        "loader_factory is given": data.loader_factory,
        "max_time gives each its own Timer": trainers.shares_time,
        f"the precision {outer.precision} needs a loss scale for each": getattr(outer.precision_plugin, "scaler", None),
        "the module optimizes manually": not model.automatic_optimization,
        "the module has lazy layers": any(map(nn.parameter.is_lazy, model.parameters())),
        "the training loader is distributed": isinstance(plan.source.sampler, DistributedSampler),
        "the training samples differ each time they are read": plan.sample.is_random,
        f"each needs its own {' and '.join(subclasses)}": subclasses,
        "EarlyStopping waits for min_steps": stops and trainers.settings["min_steps"],
    }
    for reason, holds in reasons.items():
        if holds:
            raise NotBatchableError(reason)
    if not at_any_size and (no_gain := why_stacking_gains_nothing(model)):
        raise NotBatchableError(no_gain)


def require_plain_validation(builder: Builder, data: FoldData) -> None:
    """For when a value is monitored. Otherwise stacked folds do not validate."""
    settings = builder.trainers.settings
    loaders = validation_loaders(builder, data)
    if len(loaders) > 1:
        raise NotBatchableError("a metric is monitored, and there are several validation loaders")
    if loaders and not (repr(settings.get("val_check_interval")) == "1.0" and settings["check_val_every_n_epoch"]):
        raise NotBatchableError("a metric is monitored, and validation runs within epochs")
