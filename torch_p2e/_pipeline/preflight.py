"""All that the first model at hand can show, so that what would fail after all training fails now."""

import copy
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

from torch import nn

from .._check_record import checking, record
from .._checks.calibration_data import SAMPLES_READ, check_targets, warn_of_altered_samples
from .._checks.leaks import DependenceError
from .._checks.scales import Scales
from .._checks.validation import Validation
from .._core.tasks.task import Layout, Task
from .._data.batches import Scored
from .._data.digests import SampleDigests
from .._data.formats.discovery import NoPredictionError
from .._data.input_digests import NO_DIGEST, input_digests
from .._data.loaders import LoaderSamples
from .._data.parts import copy_of_batch
from .._errors import is_users_error
from .._methods.interface import MethodInterface
from .._models.scorer import Scorer, Watch
from .._random_state import isolated_rng
from .._warnings import silently
from .calibrating import calibrate_on
from .names import require_an_output_per_class
from .request import Request

UNLISTED = "The checks for mixup and augmentation need a DataLoader with indexed samples."
PLAIN_LOADER = "Give the calibration loader the transforms and the collate_fn that new samples will get."
PLAIN_DATASET = (
    "As scoring_dataset=, pass the same samples unaltered: a Dataset, or a DataLoader with a plain collate_fn."
)


#: A run that only tries things out scores about this many samples per member, or as many as alpha needs.
DEV_RUN_SAMPLES = 64


class Samples(NamedTuple):
    """Those that will calibrate."""

    first_batch: Any
    source: LoaderSamples | None  # if they can be listed
    members: int
    #: If training lies ahead, which an error would waste: this process's batches, as far as they can be read twice.
    batches: Iterable[Any] | None = None
    are_folds: bool = False
    are_as_in_training: bool = False


class Findings(NamedTuple):
    scorer: Scorer  # with the batch format and the method that were found
    samples: Samples
    layout: Layout | None = None  # of the outputs, if the method gives sets
    known_samples: int | None = None  # with a known target, if all were read. An item, such as a graph, may be many
    scales: Scales | None = None  # if the samples that calibrate have their targets on another scale than in training


def preflight(
    scorer: Scorer,
    request: Request | None,
    models: Sequence[nn.Module],
    samples: Samples,
    validation: Validation,
    watch: Watch = nullcontext,
) -> Findings:
    """With no `request`, the scorer's batch format and method are final already."""
    findings = Findings(scorer, samples)
    with isolated_rng():
        if request is not None:
            request.choose(scorer, models[0], samples.first_batch, is_training_batch=samples.are_as_in_training)
        if scorer.method.takes_u_from_inputs(samples.members):
            _require_stable_digests(scorer, models[0], samples)
        with checking("calibration data"):
            if samples.batches is not None:
                findings = _dry_run(findings, models, watch)
            if samples.source is None:
                record("skipped", UNLISTED)
            else:
                advice = PLAIN_DATASET if samples.are_folds else PLAIN_LOADER
                with scorer.using([]):
                    warn_of_altered_samples(scorer, samples.source, validation, advice)
    return findings


def _require_stable_digests(scorer: Scorer, model: nn.Module, samples: Samples) -> None:
    """A sample must get the same U alone as in a batch."""

    def digests(raw: Any) -> list[float]:
        return input_digests(scorer.prepared(copy_of_batch(raw), model), scorer.reader).tolist()

    with scorer.using([model]):
        digests(samples.first_batch)
        if (source := samples.source) is None or SampleDigests.of(source).is_random:
            return
        rows = source.sample(min(source.batch_size, SAMPLES_READ))
        alone = []
        for row in rows[:, None]:
            (raw,) = source.for_scoring(row, workers=False)
            alone += digests(raw)
        if alone != [value for raw in source.for_scoring(rows, workers=False) for value in digests(raw)]:
            fault = "they change with the rest of their batch, as under padding that is not 0 and has no attention_mask"
            raise ValueError(NO_DIGEST.format(fault))


def _dry_run(findings: Findings, models: Sequence[nn.Module], watch: Watch) -> Findings:
    """Score and calibrate on the first batch, and look at the targets of all."""
    scorer = findings.scorer
    batches = findings.samples.batches or ()
    task = scorer.method.prediction_task

    def in_this_process() -> tuple[Layout | None, int | None]:
        with scorer.using(models):
            scored = _score_first(scorer, models, findings.samples.first_batch, watch)
            if (source := findings.samples.source) is not None:
                scorer.require_room(scored, len(source.rows) // source.batch_size)
            if task is None:
                scorer.method.require_sound(scored.outputs[0].nan_to_num(), scored.target, "preds")
                return None, sum(len(scorer.target(raw)) for raw in batches) or None
            task.read_target(scored.target, scored.outputs[0])
            layout = task.common_layout(scored.outputs)
            require_an_output_per_class(scorer.runner.table, task, scored.outputs[0])
            known_samples = check_targets(scorer, task, models[0], scored, batches)
        _try_calibrating(scorer, task, scored, findings.samples.members)
        return layout, known_samples

    found = scorer.processes.on_all(in_this_process)
    counts = [count for _, count in found if count is not None]
    if counts and not sum(counts):
        raise ValueError("Expected known targets in the calibration samples, but all are NaN or ignore_index.")
    return findings._replace(layout=found[0][0], known_samples=sum(counts) or None)


def _score_first(scorer: Scorer, models: Sequence[nn.Module], raw: Any, watch: Watch) -> Scored:
    scorer.target(raw)
    try:
        with watch(models):
            return scorer.score_batch(models, raw)
    except Exception as error:
        if isinstance(error, ValueError | DependenceError) or not is_users_error(error):
            raise
        raise NoPredictionError(
            f"Expected to get predictions from a batch, but got {type(error).__name__}: {error} "
            "Pass a predict_fn=(model, batch) -> preds that suits every member."
        ) from error


def _try_calibrating(scorer: Scorer, task: Task, scored: Scored, members: int) -> None:
    # A model that has hardly trained may overflow, and the samples are too few. Neither says anything of the real run.
    weights = scorer.method.stored_config().get("weights", "uniform")
    if not isinstance(weights, str):
        members = len(weights)
    has_weight = scored.weights is None or bool(scored.weights.any())
    if has_weight and not task.missing(scored.target).all() and scored.outputs[0].isfinite().all():
        with silently():
            calibrate_on(copy.deepcopy(scorer.conformal), [scored._replace(outputs=scored.outputs[:1] * members)])


def require_samples(method: MethodInterface, needed: int, fewest: int, advice: str) -> None:
    """`fewest` is how many samples with a known target any member will calibrate on."""
    if fewest >= needed:
        return
    level = ""
    result = "nothing could be shown"
    if method.sets_config is not None:
        level = f" for alpha={float(method.sets_config.alpha)}"
        result = "the sets would be the whole space"
    raise ValueError(
        f"Expected at least {needed} calibration samples per member{level}, but got {fewest} with a known target, "
        f"with which {result}. {advice}"
    )
