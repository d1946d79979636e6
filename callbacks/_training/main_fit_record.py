"""What the main fit has shown, and the folds' results beside it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e._check_record import checking, record, skipping_on_error
from torch_p2e._checks.overlap import shared_samples
from torch_p2e._checks.sizes import sizes_of_members
from torch_p2e._checks.usefulness import Usefulness, with_main_model
from torch_p2e._checks.validation import Validation
from torch_p2e._data.loaders import try_read_loader
from torch_p2e._folds.cross_fit import CrossFit
from torch_p2e._folds.plan import FoldPlan
from torch_p2e._folds.traces import Trace, WeightSnapshot, snapshot_of
from torch_p2e._models.scorer import Scorer
from torch_p2e._warnings import GuaranteeWarning, warn

from .._lightning.copies import copy_module
from .._lightning.internals import reloads_loaders, users_loaders
from .data import FoldData

FEWEST_COMPARED_SAMPLES = 30
COMPARED_SAMPLES = 128


class MainFitRecord:
    def __init__(self) -> None:
        self._epoch_lengths: set[int] = set()
        self._start: WeightSnapshot | None = None

    def see_epoch(self, loader: Any) -> None:
        with suppress(TypeError):  # a sampler need not have a length
            self._epoch_lengths.add(len(getattr(loader.batch_sampler, "sampler", loader.dataset)))

    def see_batch(self, module: nn.Module) -> None:
        if self._start is None:
            self._start = snapshot_of(module.named_parameters())

    def last_loaders(self, trainer: L.Trainer, planned: FoldData) -> tuple[Any, Any]:
        """The loaders that the fit has ended with. They are not asked for again, which might draw a new split."""
        if len(self._epoch_lengths) <= 1 and not reloads_loaders(trainer):
            return planned.plan.source.loader, planned.validation
        readable = planned.loader_factory is not None or try_read_loader(trainer.train_dataloader) is not None
        training = trainer.train_dataloader if readable else users_loaders(trainer, "train")
        return training, planned.validation if trainer.val_dataloaders is None else trainer.val_dataloaders

    def warn_of_other_samples(self, first: FoldPlan, last: FoldPlan) -> None:
        if len(self._epoch_lengths) > 1 or first.sample.holds_other_samples(last.sample):
            warn(
                "The training samples changed during the fit, as under a curriculum. The folds are made from those "
                "of the last epoch, so the guarantee holds only for new samples like them. If they are not typical, "
                "end on all samples, or use ConformalAggregation with held-out samples.",
                GuaranteeWarning,
            )

    def trace_of(self, module: nn.Module) -> Trace:
        return Trace(self._start or {}, snapshot_of(module.named_parameters()))


def against_main_model(
    fit: CrossFit,
    module: nn.Module,
    scorer_for: Callable[[nn.Module], Scorer],
    found: Usefulness,
    validation: Validation,
) -> Usefulness:
    """By how far the weights have moved, and on a few validation samples, unless the module has trained on them."""
    moved = fit.traces.judged(found)
    scorer = fit.findings.scorer
    config = scorer.method.sets_config
    source = validation.first_source()

    def compared() -> Usefulness:
        if (
            config is None
            or source is None
            or len(source.rows) < FEWEST_COMPARED_SAMPLES
            or shared_samples(source.loader, fit.plan.source.loader)
        ):
            record(
                "skipped",
                f"It needs sets, and {FEWEST_COMPARED_SAMPLES} validation samples that are not used for training.",
            )
            return moved
        sizes = []
        with skipping_on_error("The module cannot be copied, or cannot predict on these batches."):
            batches = source.sampled_batches(COMPARED_SAMPLES)
            main = copy_module(module, "").eval()
            scored = [scorer.score_here(fit.networks, batches, 0), scorer_for(main).score_here([main], batches, 0)]
            sizes = [sizes_of_members(config, part) for part in scored]
        if not sizes:
            return moved
        result = with_main_model(moved, *sizes)
        if result.problem is not None and result.problem != moved.problem:
            record("failed", result.problem)
        return result

    with checking("folds against main fit"):
        return scorer.processes.on_first(compared)
