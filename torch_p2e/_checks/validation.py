"""The audit on the validation samples, which train no member and calibrate none."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from torch import nn

from .._check_record import record, recording, skipping_on_error
from .._data.batches import Scored
from .._data.loaders import LoaderSamples, try_read_loader
from .._errors import explained
from .._methods.base import ConformalMethod
from .._methods.evidence import Evidence
from .._models.scorer import Scorer
from .._random_state import Stream, derived_seed, isolated_rng, seeded_generator
from .._warnings import SkippedCheckWarning, warn
from .audit import LEVEL, Audit, Design, conclude, loader_name, summed
from .evaluation import results_to_measure
from .overlap import shared_samples
from .scales import Scales, sampled_targets, validates_in_other_units

MOST_AUDITED_SAMPLES = 1000
MOST_TUNING_SAMPLES = 2000
BATCHES_AT_ONCE = 16

UNREADABLE = "Its batches have another format than the calibration batches."
SCALED = "Its samples are scaled as for training, and the calibration samples are not."
NOTHING_COUNTS = "It has no sample with a target that the guarantee applies to."


class Validation(NamedTuple):
    loaders: Sequence[Any] = ()
    most_batches: int | None = None  # of a loader whose samples cannot be listed
    is_explicit: bool = False  # it was given for the audit, and not to a Trainer

    @staticmethod
    def given(loader: Any, calibration_loaders: Sequence[Any]) -> "Validation":
        """From the argument `validation=`."""
        if loader is None:
            return Validation()
        if shared := sum(shared_samples(loader, calibration_loader) for calibration_loader in calibration_loaders):
            raise ValueError(
                f"Expected validation to hold other samples than the calibration samples, but {shared} are in both. "
                "The audit would then pass whatever the coverage is."
            )
        return Validation([loader], is_explicit=True)

    def sources(self) -> list[LoaderSamples]:
        """Of the loaders whose samples can be listed."""
        return [source for source in map(try_read_loader, self.loaders) if source is not None]

    def first_source(self) -> LoaderSamples | None:
        return next(iter(self.sources()), None)

    def skip(self, scorer: Scorer, reason: str, name: str = "validation") -> None:
        """Record why there is no audit on it, and tell the user."""
        if not self.loaders:
            return
        record("skipped", reason, name)
        message = f"There is no audit on the {name} data. {reason}"
        if self.is_explicit:
            warn(message, SkippedCheckWarning)
        else:
            scorer.processes.say(message)


def auditable(scorer: Scorer, model: nn.Module, validation: Validation, scales: Scales | None) -> Validation:
    """No samples, if they are scaled as for training and those that calibrate are not."""
    source = validation.first_source()
    if source is None or not len(source.rows):
        return validation
    is_scaled = False
    with recording(None), skipping_on_error(UNREADABLE), isolated_rng(0):  # the audit says so if they cannot be read
        with scorer.using([]):
            is_scaled = scales is not None and scales.is_as_in_training(sampled_targets(scorer, source, 0))
        is_scaled = is_scaled or validates_in_other_units(scorer, model, source)
    if not is_scaled:
        return validation
    validation.skip(scorer, SCALED)
    return Validation()


def audit_validation(
    scorer: Scorer,
    served: ConformalMethod,
    ranking: ConformalMethod,
    models: Sequence[nn.Module],
    validation: Validation,
    design: Design,
    seed: int,
) -> dict[str, Audit]:
    """The results are those of `served`. With weights, `ranking` is the same method calibrated without them."""
    processes = scorer.processes
    count = len(validation.loaders)
    seed = derived_seed(seed, Stream.VALIDATION_AUDIT, processes.rank)

    def local_evidence(index: int) -> list[Evidence] | str:
        """Or why this process cannot read its share."""
        parts: list[Evidence] = []
        generator = seeded_generator(seed)
        batches = _scored(scorer, models, validation, index, seed)
        while True:
            try:
                scored = next(batches, None)
            except Exception as error:  # noqa: BLE001 (these batches may be of any form)
                return explained(UNREADABLE, error)
            if scored is None:
                return summed(parts)
            try:
                parts.append(ranking.audit_evidence(scored, results_to_measure(served, scored, generator), generator))
            except ValueError as error:  # the method does not take these outputs or targets
                return explained(UNREADABLE, error)

    audits = {}
    for index in range(count):
        name = loader_name("validation", index, count)
        with isolated_rng(seed):
            shares = processes.on_all(partial(local_evidence, index))
        reasons = [share for share in shares if isinstance(share, str)]
        parts = [part for share in shares if not isinstance(share, str) for part in share]
        audit = conclude(ranking, parts, design, LEVEL / count)
        if reasons or audit is None:
            validation.skip(scorer, [*reasons, NOTHING_COUNTS][0], name)
        else:
            audits[name] = audit
    return audits


def _scored(
    scorer: Scorer, models: Sequence[nn.Module], validation: Validation, index: int, seed: int
) -> Iterator[Scored]:
    batches = iter(_local_batches(scorer, validation.loaders[index], validation.most_batches))
    number = 0
    while some := list(islice(batches, BATCHES_AT_ONCE)):
        yield scorer.score_here(models, some, derived_seed(seed, number), index)
        number += 1


def _local_batches(scorer: Scorer, loader: Any, most_batches: int | None) -> Iterable[Any]:
    """This process's part of a random subset, since the first samples of sorted data would look like a shift."""
    if (source := try_read_loader(loader)) is not None:
        return source.for_scoring(scorer.share(source.sample(MOST_AUDITED_SAMPLES)))
    return islice(loader, most_batches) if scorer.processes.rank == 0 else ()


def scored_for_tuning(
    scorer: Scorer, models: Sequence[nn.Module], validation: Validation, calibration: LoaderSamples | None
) -> Scored | None:
    """The same part of the first validation loader on every rank, if it is large enough and does not calibrate."""
    source = try_read_loader(validation.loaders[0]) if validation.loaders else None

    def scored() -> Scored | None:
        if source is None or len(source.rows) < 4 * scorer.method.rows_needed(1):
            return None
        if calibration is not None and shared_samples(calibration.loader, source.loader):
            return None
        with recording(None), skipping_on_error(UNREADABLE), isolated_rng(0):  # the audit says so if it cannot be read
            found = scorer.score_here(models, list(source.for_scoring(source.sample(MOST_TUNING_SAMPLES))), 0)
            for output in found.outputs:
                scorer.method.require_sound(output, found.target, "preds")
            return found
        return None

    return scorer.processes.on_first(scored)
