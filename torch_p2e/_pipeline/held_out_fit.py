"""Members that are trained elsewhere, and held-out loaders that can be read both before that training and after it."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from torch import nn

from .._check_record import checking
from .._checks.held_out import can_be_read_again, digest_for, identity_of_samples
from .._checks.leaks import watching
from .._checks.scales import unscaled_in_eval_mode, warn_of_training_units
from .._checks.validation import Validation
from .._core.tasks.task import Layout
from .._data.loaders import first_batch_of, try_read_loader
from .._data.sources import WithProgress
from .._models.scorer import HeldOut, Scorer, Watch
from .._random_state import Stream, derived_seed, isolated_rng
from .ensemble import ConformalEnsemble, new_predictor
from .finish import calibration_generator, finish, no_usefulness
from .preflight import DEV_RUN_SAMPLES, Findings, Samples, preflight, require_samples
from .request import Request

UNSCALED_SAMPLES = "Give calibration_loader unscaled samples, as a test loader has."


class HeldOutData(NamedTuple):
    loaders: Sequence[Any]  # one for all members, or one each
    validation: Validation
    originals: list[nn.Module]  # the user's modules, whose weights the members must not use
    is_dev_run: bool


class HeldOutFit:
    """The counterpart of `CrossFit`. `advice` is the way out if a member uses the weights of its original."""

    _findings: Findings  # once the members are scored

    def __init__(self, request: Request, members: int, advice: str) -> None:
        #: Whether the request is final.
        self.has_chosen = False
        self._request = request
        self._members = members
        self._advice = advice
        self._unscales = False
        self._known_samples: int | None = None

    def check_loaders(self, loaders: Sequence[Any]) -> None:
        method = self._request.method
        sizes = [len(source.rows) for source in map(try_read_loader, loaders) if source is not None]
        if method.needs_exchangeable_members and len(set(sizes)) > 1:
            raise ValueError(f"Expected calibration loaders of equal size for an exchangeable rule, but got {sizes}.")
        if len(loaders) > 1 and sizes and self._request.reader.target_fn is None:  # not every member gets a dry run
            self._require_samples(min(sizes), None)

    def preflight(
        self, scorer: Scorer, data: HeldOutData, models: dict[int, nn.Module], *, reads_all: bool
    ) -> str | None:
        """With temporary copies of the members that exist already, by their places.

        With `reads_all`, it looks at all samples, and gives a digest of those of the first loader.
        """
        digest = digest_for(data.loaders[0])
        by_loader: dict[int, list[nn.Module]] = {}
        for place, model in models.items():
            by_loader.setdefault(place % len(data.loaders), []).append(model)
        for place, on_this_loader in by_loader.items():
            loader = data.loaders[place]
            samples = self._samples(loader)
            batches: Iterable[Any] = ()
            if reads_all and can_be_read_again(loader):
                batches = self._local_batches(scorer, data, loader)
            request = None
            if place == 0:
                batches = digest.reading(batches)
                request = self._request
            samples = samples._replace(batches=batches)
            findings = preflight(scorer, request, on_this_loader, samples, data.validation, self._watch(data))
            self._require_enough(findings, data)
            if place == 0:
                self.has_chosen = True
                self._unscales = unscaled_in_eval_mode(scorer, models[0], samples.first_batch) is not None
        return identity_of_samples(scorer.processes, data.loaders[0], digest) if reads_all else None

    def score(
        self, scorer: Scorer, data: HeldOutData, members: list[nn.Module], seed: int, label: str | None
    ) -> tuple[list[HeldOut], str | None]:
        """It also gives a digest of the first loader's samples. With a `label`, it shows a progress bar."""
        samples = self._samples(data.loaders[0])  # a stream may have no batch left afterward
        self._findings = Findings(scorer, samples, known_samples=self._known_samples)
        digest = digest_for(data.loaders[0])
        with isolated_rng(derived_seed(seed, Stream.HELD_OUT_SCORING)), checking("independence"):
            batches: list[Iterable[Any]] = []
            for loader in data.loaders:
                local = self._local_batches(scorer, data, loader)
                batches.append(WithProgress(local, f"{label}: calibrating", shown=label is not None))
            batches[0] = digest.reading(batches[0])
            held_out = scorer.score_members(members, batches, self._watch(data))
        return held_out, identity_of_samples(scorer.processes, data.loaders[0], digest)

    def finish(
        self,
        data: HeldOutData,
        members: list[nn.Module],
        held_out: list[HeldOut],
        copy_of_first: Callable[[], nn.Module],
        seed: int,
    ) -> ConformalEnsemble:
        findings = self._findings
        scorer = findings.scorer
        if self._unscales:
            warn_of_training_units(scorer, copy_of_first(), findings.samples.first_batch, UNSCALED_SAMPLES, known=False)
        predictor = new_predictor(scorer, members, offload=scorer.runner.offload)
        judge = no_usefulness if data.is_dev_run else None
        generator = calibration_generator(seed)
        finish(predictor, findings, held_out, data.validation, generator=generator, seed=seed, judge=judge)
        return predictor

    def _samples(self, loader: Any) -> Samples:
        return Samples(first_batch_of(loader), try_read_loader(loader), self._members)

    def _watch(self, data: HeldOutData) -> Watch:
        return partial(watching, others=data.originals, advice=self._advice)

    def _local_batches(self, scorer: Scorer, data: HeldOutData, loader: Any) -> Iterable[Any]:
        """The first process alone reads a loader whose samples cannot be listed, so that none is read twice."""
        most = None
        if data.is_dev_run:
            most = max(DEV_RUN_SAMPLES, 4 * self._request.method.rows_needed(1))
        if (source := try_read_loader(loader)) is not None:
            return source.for_scoring(scorer.share(source.rows[:most]))
        return islice(loader, most) if scorer.processes.rank == 0 else ()

    def _require_enough(self, findings: Findings, data: HeldOutData) -> None:
        self._known_samples = self._known_samples or findings.known_samples
        samples = findings.samples
        if findings.known_samples is not None and not data.is_dev_run:
            self._require_samples(findings.known_samples, findings.layout)
        elif samples.source is not None:
            with findings.scorer.using([]):
                in_first_batch = len(findings.scorer.target(samples.first_batch))
            self._require_samples(max(len(samples.source.rows), in_first_batch), findings.layout)

    def _require_samples(self, fewest: int, layout: Layout | None) -> None:
        method = self._request.method
        needed = method.rows_needed(self._members, layout)
        require_samples(method, needed, fewest, "Use more calibration samples or a larger alpha.")
