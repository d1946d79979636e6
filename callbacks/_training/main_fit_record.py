"""What the main fit has shown, and the folds' results beside it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import lightning.pytorch as L
from torch import nn

from torch_p2e._check_record import checking, explained, record
from torch_p2e._checks.overlap import shared_rows
from torch_p2e._checks.sizes import Sizes, sizes_of
from torch_p2e._checks.usefulness import Usefulness, with_main_model
from torch_p2e._checks.validation import Validation
from torch_p2e._data.loaders import try_read_loader
from torch_p2e._folds.cross_fit import CrossFit
from torch_p2e._folds.plan import FoldPlan
from torch_p2e._folds.traces import Trace, WeightSnapshot, snapshot_of
from torch_p2e._models.scorer import Scorer
from torch_p2e._warnings import GuaranteeWarning, warn

from .._lightning.copies import copy_module
from .._lightning.internals import own_loaders, reloads_loaders
from .data import FoldData

FEWEST_COMPARED_ROWS, COMPARED_ROWS = 30, 128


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
        training = trainer.train_dataloader if readable else own_loaders(trainer, "train")
        return training, planned.validation if trainer.val_dataloaders is None else trainer.val_dataloaders

    def warn_of_other_rows(self, first: FoldPlan, last: FoldPlan) -> None:
        if len(self._epoch_lengths) > 1 or first.sample.holds_other_rows(last.sample):
            warn(
                "The training rows changed during the fit, as under a curriculum. The folds are made from those of "
                "the last epoch, so the guarantee holds only for new rows like them. If they are not typical, "
                "end on all rows, or use ConformalAggregation with held-out rows.",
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
    with checking("folds against main fit", "On the validation samples the folds are about as good as the module."):
        return _on_validation(fit, module, scorer_for, fit.traces.judged(found), validation)


def _on_validation(
    fit: CrossFit,
    module: nn.Module,
    scorer_for: Callable[[nn.Module], Scorer],
    found: Usefulness,
    validation: Validation,
) -> Usefulness:
    sources = validation.sources()
    if (
        not sources
        or len(sources[0].rows) < FEWEST_COMPARED_ROWS
        or shared_rows(sources[0].loader, fit.plan.source.loader)
        or fit.findings.scorer.method.sets_config is None
    ):
        record("skipped", f"It needs sets, and {FEWEST_COMPARED_ROWS} validation samples that do not train.")
        return found

    def compared() -> Usefulness:
        try:
            batches = list(sources[0].for_scoring(sources[0].sample(COMPARED_ROWS), workers=False))
            main = copy_module(module, "").eval()
            folds, own = _sizes(fit.findings.scorer, fit.networks, batches), _sizes(scorer_for(main), [main], batches)
        except Exception as error:  # noqa: BLE001 (validation batches may be of any form)
            record("skipped", explained("The module cannot be copied, or cannot predict on these batches.", error))
            return found
        result = with_main_model(found, folds, own)
        if result.problem is not None and result.problem != found.problem:
            record("failed", result.problem)
        return result

    return fit.findings.scorer.processes.on_first(compared)


def _sizes(scorer: Scorer, models: Sequence[nn.Module], batches: list[Any]) -> list[Sizes]:
    if (method := scorer.method.sets_config) is None:
        return []
    scored = scorer.score_here(models, batches, 0)
    return [
        own for member in scored.outputs for own in sizes_of(method.task, float(method.alpha), member, scored.target)
    ]
