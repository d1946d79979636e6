"""Cross-conformal prediction, given a way to train: each fold is trained, scored and saved, and all are calibrated."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import torch
from torch import nn

from .._check_record import checking
from .._checks.audit import Audits
from .._checks.leaks import watching
from .._checks.validation import Validation
from .._data.batches import Scored
from .._data.formats.trials import alike
from .._messages import remarking
from .._methods.adapter import as_method
from .._models.fold_ensembles import Committees, for_committees
from .._models.kept_batches import KeptBatches
from .._models.scorer import Scorer
from .._pipeline.ensemble import ConformalEnsemble
from .._pipeline.finish import audited, calibrated_ensemble
from .._random_state import Stream, derived_seed, isolated_rng
from .grouping import group_sizes, one_per_group
from .plan import FoldPlan
from .progress import FoldProgress
from .saved_folds import SavedFolds

#: A committee's typical spread is measured on this many of its training rows.
SPREAD_ROWS = 256

#: Some folds' numbers -> each of them with its networks, as soon as they are trained, and in any order.
TrainFolds: TypeAlias = Callable[[list[int]], Generator[tuple[int, Sequence[nn.Module]], None, None]]


class FoldMember(NamedTuple):
    networks: list[nn.Module]
    held_out: Scored
    committee: Committees | None
    kept: KeptBatches


class CrossFit:
    """`scorer_for` gets the first network, from which it may have to find out how batches are read.

    No member may use what another has learned, or the `originals`' weights. `advice` is the way out if one does.
    """

    def __init__(
        self, plan: FoldPlan, scorer_for: Callable[[nn.Module], Scorer], originals: Sequence[nn.Module], advice: str
    ) -> None:
        self.plan, self._scorer_for, self._originals, self._advice = plan, scorer_for, originals, advice
        self.members: dict[int, FoldMember] = {}
        self._scorer: Scorer | None = None
        self._committees: Committees | None = None

    @property
    def scorer(self) -> Scorer:
        """For the members' outputs, once a fold is scored."""
        assert self._scorer is not None
        return self._scorer

    @property
    def networks(self) -> list[nn.Module]:
        """Fold by fold."""
        return [network for fold in sorted(self.members) for network in self.members[fold].networks]

    @property
    def kept(self) -> list[KeptBatches]:
        """Fold by fold."""
        return [self.members[fold].kept for fold in sorted(self.members)]

    def train(self, train_folds: TrainFolds, saved: SavedFolds, progress: FoldProgress) -> None:
        """Each fold comes from the `saved` ones where it is among them, or else is trained now."""
        for fold in range(len(self.plan.folds)):
            if (member := self._from_saved(fold, saved)) is not None:
                self.members[fold] = member
                progress.end_fold()
        remaining = [fold for fold in range(len(self.plan.folds)) if fold not in self.members]
        with closing(train_folds(remaining)) as trained:
            for fold, networks in trained:
                member = self.members[fold] = self._score(fold, list(networks))
                saved.save(fold, member.networks, member.held_out)
                progress.end_fold()

    def calibrate(self, validation: Validation, *, offload: bool) -> tuple[ConformalEnsemble, Audits]:
        members = [self.members[fold] for fold in sorted(self.members)]
        if self._committees is not None:
            floors = [floor for member in members if member.committee for floor in member.committee.floors]
            self.scorer.committees = self._committees._replace(floors=floors)
        scored, plan = [member.held_out for member in members], self.plan
        sizes = group_sizes(plan)
        if sizes is not None and self.scorer.method.counts_groups_once:
            with checking("groups", "One random sample of each group calibrates."):
                scored = [one_per_group(plan, fold, own) for fold, own in enumerate(scored)]
        ensemble = calibrated_ensemble(
            self.scorer, self.networks, scored, plan.first_batch, plan.settings.seed, offload=offload
        )
        if sizes is not None:
            as_method(ensemble.conformal).note_group_sizes(sizes)
        return ensemble, audited(ensemble, self.scorer, scored, validation, plan.design, plan.settings.seed)

    def _from_saved(self, fold: int, saved: SavedFolds) -> FoldMember | None:
        """If it scores its rows as it did. If the data has changed, it may have trained on them."""
        if (found := saved.load(fold)) is None:
            return None
        try:
            member = self._score(fold, found.networks)
        except Exception:  # it needs something that only training gives it  # noqa: BLE001
            return None
        same = alike(found.target, member.held_out.target) and alike(found.outputs, member.held_out.outputs[0])
        return member if same else None

    def _start_scoring(self, first: nn.Module) -> None:
        scorer, size = self._scorer_for(first), self.plan.settings.networks
        if size > 1:
            self._committees = Committees.for_task(scorer.method.prediction_task, size)
            scorer = scorer.for_method(for_committees(scorer.method.conformal_module))
        self._scorer = scorer

    def _score(self, fold: int, networks: list[nn.Module]) -> FoldMember:
        if self._scorer is None:
            self._start_scoring(networks[0])
        scorer, committee, name = self.scorer, self._committees, self.plan.name_of(fold)
        rivals = [own for other, own in self.members.items() if self.plan.trains_on_held_out(other, fold)]
        peers = [network for member in rivals for network in member.networks]
        seed = derived_seed(self.plan.settings.seed, fold, Stream.FOLD_SCORING)
        with remarking(f"This arose in the scoring of {name}."), isolated_rng(seed):
            if committee is not None and committee.kind == "spread":
                committee = scorer.processes.on_all(partial(self._with_floor, committee, fold, networks))[0]
            watch = partial(watching, networks, self._originals, self._advice, peers=peers)
            kept = KeptBatches(len(self.plan.folds))
            scored = scorer.score(networks, self.plan.scoring_loader(fold, scorer), watch, kept, committee)
        # A diverged fold should stop the run now, and not after all the others have trained.
        scorer.method.require_sound(scored.outputs[0], scored.target, f"the held-out preds of {name}")
        return FoldMember(networks, scored, committee, kept)

    def _with_floor(self, committee: Committees, fold: int, networks: list[nn.Module]) -> Committees:
        """From the fold's own training rows: a member may know nothing of those that it scores."""
        scorer, plain = self.scorer, self.plan.plain
        rows = replace(plain, rows=plain.rows[self.plan.folds[fold].training]).sample(SPREAD_ROWS)
        with scorer.using(networks):
            batches = plain.for_scoring(rows, workers=False)
            outputs = [torch.stack(scorer.score_batch(networks, raw).outputs) for raw in batches]
        return committee.with_floor(
            outputs, pooled=scorer.method.prediction_task is not None and scorer.method.prediction_task.pooled
        )
