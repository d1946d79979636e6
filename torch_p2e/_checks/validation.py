"""The audit on the validation rows, which train no member and calibrate none."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import nn

from .._models.loaders import LoaderRows, try_read_loader
from .._models.scoring import Scorer
from .._modules.predictor import ConformalPredictor
from .._random_state import Stream, derived_seed, isolated_rng
from .audit import LEVEL, Audit, Design, Evidence, conclude, host_evidence, loader_name, summed
from .scales import Scales, sampled_targets, validates_in_other_units

MOST_AUDITED_ROWS = 1000
BATCHES_AT_ONCE = 16


class Validation(NamedTuple):
    loaders: Sequence[Any] = ()
    most_batches: int | None = None  # of a loader whose rows cannot be listed

    def sources(self) -> list[LoaderRows]:
        """Of those whose rows can."""
        return [source for source in map(try_read_loader, self.loaders) if source is not None]


def auditable(
    scorer: Scorer, model: nn.Module, validation: Validation, scales: Scales | None, *, quietly: bool = False
) -> Validation:
    """No rows, if they are scaled as for training and those that calibrate are not."""
    sources = validation.sources()
    if not sources or not len(sources[0].rows):
        return validation
    with suppress(Exception), isolated_rng(0):  # the audit says so if they cannot be read
        with scorer.using([]):
            scaled = scales is not None and scales.is_as_in_training(sampled_targets(scorer, sources[0], 0))
        if scaled or validates_in_other_units(scorer, model, sources[0]):
            if not quietly:
                scorer.processes.say("The validation rows are scaled as for training, so there is no audit on them.")
            return Validation()
    return validation


def audit_validation(
    scorer: Scorer,
    conformal: ConformalPredictor,
    models: Sequence[nn.Module],
    validation: Validation,
    design: Design,
    seed: int,
) -> dict[str, Audit]:
    processes, count, audits = scorer.processes, len(validation.loaders), {}
    seed = derived_seed(seed, Stream.VALIDATION_AUDIT, processes.rank)

    def own_evidence(index: int) -> list[Evidence]:
        parts: list[Evidence] = []
        generator = torch.Generator().manual_seed(seed)
        with isolated_rng(seed):
            batches = iter(_own_batches(scorer, validation.loaders[index], validation.most_batches))
            while some := list(islice(batches, BATCHES_AT_ONCE)):
                scored = scorer.score_here(models, some, derived_seed(seed, len(parts)), index)
                parts.append(host_evidence(conformal, scored, generator))
        return summed(parts)

    for index in range(count):
        name = loader_name("validation", index, count)
        try:
            parts = [part for own in processes.on_all(partial(own_evidence, index)) for part in own]
        except Exception as error:  # validation batches may be of any form, and the calibration is sound without them
            processes.say(f"The {name} rows cannot be read as calibration rows, so there is no audit on them: {error}")
            continue
        if audit := conclude(conformal, parts, design, LEVEL / count):
            audits[name] = audit
    return audits


def _own_batches(scorer: Scorer, loader: Any, most_batches: int | None) -> Iterable[Any]:
    """This process's share of a random sample, since the first rows of sorted data would look like a shift."""
    if (source := try_read_loader(loader)) is not None:
        return source.for_scoring(scorer.share(source.sample(MOST_AUDITED_ROWS)))
    return islice(loader, most_batches) if scorer.processes.rank == 0 else ()
