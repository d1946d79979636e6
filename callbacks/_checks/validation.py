"""The audit on the validation rows, which train no member and calibrate none."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from torch_p2e import ConformalPredictor
from torch_p2e._checks.audit import LEVEL, Audit, Design, Evidence, conclude, host_evidence, loader_name, summed
from torch_p2e._entry_points import Sizes, sizes_of
from torch_p2e._models.loaders import try_read_loader
from torch_p2e._random_state import Stream, derived_seed, isolated_rng

from .._lightning.internals import detached_loaders, flatten_loaders
from .._lightning.ranks import on_all_ranks
from .._running.scoring import Scorer
from .overlap import shared_rows
from .scales import Scales, sampled_targets, validates_in_other_units

MOST_AUDITED_ROWS = 1000
BATCHES_AT_ONCE = 16
FEWEST_COMPARED_ROWS, COMPARED_ROWS = 30, 128


def validation_loaders(trainer: L.Trainer, validation: Any) -> list[Any]:
    return flatten_loaders(trainer, detached_loaders(trainer, validation)) if trainer.limit_val_batches else []


def auditable(
    scorer: Scorer, model: nn.Module, validation: Any, scales: Scales | None, *, quietly: bool = False
) -> Any:
    """The validation loaders; or None if their rows are scaled as for training, and those that calibrate are not."""
    source = next(filter(None, map(try_read_loader, validation_loaders(scorer.trainer, validation))), None)
    if source is None or not len(source.rows):
        return validation
    with suppress(Exception), isolated_rng(0):  # the audit says so if they cannot be read
        with scorer.using([]):
            scaled = scales is not None and scales.is_as_in_training(sampled_targets(scorer, source, 0))
        if scaled or validates_in_other_units(scorer, model, source):
            if not quietly:
                rank_zero_info("The validation rows are scaled as for training, so the audit waits for trainer.test.")
            return None
    return validation


def audit_validation(
    scorer: Scorer,
    conformal: ConformalPredictor,
    models: Sequence[nn.Module],
    validation: Any,
    design: Design,
    seed: int,
) -> dict[str, Audit]:
    trainer, audits = scorer.trainer, {}
    loaders = validation_loaders(trainer, validation)
    for index, loader in enumerate(loaders):
        name, own_seed = (
            loader_name("validation", index, len(loaders)),
            derived_seed(seed, Stream.VALIDATION_AUDIT, trainer.global_rank),
        )

        def own_evidence(index: int = index, loader: Any = loader, seed: int = own_seed) -> list[Evidence]:
            parts: list[Evidence] = []
            generator = torch.Generator().manual_seed(seed)
            with isolated_rng(seed):
                batches = iter(_own_batches(scorer, loader))
                while some := list(islice(batches, BATCHES_AT_ONCE)):
                    scored = scorer.score_here(models, some, derived_seed(seed, len(parts)), index)
                    parts.append(host_evidence(conformal, scored, generator))
            return summed(parts)

        try:
            parts = [part for own in on_all_ranks(trainer, own_evidence) for part in own]
        except Exception as error:  # validation batches may be of any form, and the calibration is sound without them
            rank_zero_info(f"The {name} rows cannot be read as calibration rows, so there is no audit on them: {error}")
            continue
        if audit := conclude(conformal, parts, design, LEVEL / len(loaders)):
            audits[name] = audit
    return audits


def rows_to_compare_on(trainer: L.Trainer, validation: Any, training: Any) -> list[Any]:
    """A few validation batches, unless the fitted module has trained on them."""
    source = next(filter(None, map(try_read_loader, validation_loaders(trainer, validation))), None)
    if source is None or len(source.rows) < FEWEST_COMPARED_ROWS or shared_rows(source.loader, training):
        return []
    return list(source.for_scoring(source.sample(COMPARED_ROWS), workers=False))


def sizes_on(scorer: Scorer, models: Sequence[nn.Module], batches: list[Any]) -> list[Sizes]:
    scored, method = scorer.score_here(models, batches, 0), scorer.method
    return [
        own for member in scored.outputs for own in sizes_of(method.task, float(method.alpha), member, scored.target)
    ]


def _own_batches(scorer: Scorer, loader: Any) -> Iterable[Any]:
    """This rank's share of a random sample, since the first rows of sorted data would look like a shift."""
    trainer = scorer.trainer
    if (source := try_read_loader(loader)) is not None:
        return source.for_scoring(scorer.share(source.sample(MOST_AUDITED_ROWS)))
    limit = trainer.limit_val_batches
    return islice(loader, limit if isinstance(limit, int) else None) if trainer.is_global_zero else ()
