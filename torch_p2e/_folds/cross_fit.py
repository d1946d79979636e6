"""Cross-conformal prediction, given a way to train: each fold is trained, checked, scored and saved."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from torch import Tensor, nn

from .._check_record import checking
from .._checks.leaks import require_separate, watching
from .._checks.main_weights import keeping_weights
from .._checks.usefulness import Usefulness, against_no_inputs
from .._checks.validation import Validation
from .._core.tensors import same_values
from .._data.batches import Scored
from .._data.similarity import alike
from .._errors import explained, is_users_error
from .._messages import remarking, say
from .._models.estimators import WrappedEstimator
from .._models.fold_ensembles import FoldEnsembles, for_fold_ensembles
from .._models.scorer import HeldOut, Scorer
from .._pipeline.ensemble import ConformalEnsemble, new_predictor
from .._pipeline.finish import calibration_generator, finish, no_usefulness
from .._pipeline.preflight import Findings
from .._random_state import Stream, derived_seed, isolated_rng
from .._warnings import UninformativeWarning, warn
from .grouping import group_sizes, one_per_group
from .main_model import against_main_model
from .member_scales import judge_scales, require_point_predictions, with_floor, with_head
from .plan import FoldPlan
from .progress import FoldProgress
from .saved_folds import SavedFolds
from .traces import FoldTraces, MainFit, Trace

SAME_NETWORKS = (
    "All networks of a fold are the same, so models_per_fold gains nothing. They differ only if train draws from the "
    "global generators, which are seeded for each call, and does not set a seed itself."
)


class TrainedFold(NamedTuple):
    fold: int
    networks: list[nn.Module]
    traces: list[Trace]


TrainedFolds: TypeAlias = Generator[TrainedFold, None, None]


class FoldMember(NamedTuple):
    networks: list[nn.Module]
    held_out: HeldOut
    fold_ensemble: FoldEnsembles | None


class CrossFit:
    """Without a `main` fit, the models come from the user's function, and nothing has been tried beforehand.

    `findings_for` gets the first network. No member may use what another has learned, or the weights of the
    fitted module. `advice` is the way out if one does.
    """

    findings: Findings  # once a fold is scored

    def __init__(
        self,
        plan: FoldPlan,
        findings_for: Callable[[nn.Module], Findings],
        advice: str,
        main: MainFit | None = None,
    ) -> None:
        self.plan = plan
        self.members: dict[int, FoldMember] = {}
        self.traces = FoldTraces(plan, main, advice)
        #: Whether the first fold has shown that the sets will be of no use.
        self.has_warned = False
        self._findings_for = findings_for
        self._advice = advice
        self._main = main
        self._fold_ensembles: FoldEnsembles | None = None

    @property
    def networks(self) -> list[nn.Module]:
        """Fold by fold."""
        return [network for fold in sorted(self.members) for network in self.members[fold].networks]

    def train(
        self, train_folds: Callable[[list[int]], TrainedFolds], saved: SavedFolds, progress: FoldProgress
    ) -> None:
        """`train_folds` gives the folds that are not `saved`, as soon as they are trained, and in any order."""
        if self._main is None:
            self._train(train_folds, saved, progress)
            return
        with keeping_weights(self._main.module, self._main.known), checking("independence"):
            self._train(train_folds, saved, progress)

    def _train(
        self, train_folds: Callable[[list[int]], TrainedFolds], saved: SavedFolds, progress: FoldProgress
    ) -> None:
        remaining = []
        for fold in range(len(self.plan.folds)):
            if self._restore(fold, saved):
                progress.end_fold()
            else:
                remaining.append(fold)
        with closing(train_folds(remaining)) as arriving:
            for fold, networks, traces in arriving:
                with checking("independence"):
                    self._require_separate(fold, networks[0])
                    self.traces.add(fold, traces)
                member = self._score(fold, networks)
                self.members[fold] = member
                saved.save(fold, networks, member.held_out.scored)
                progress.end_fold()
                if len(self.members) == 1 and self._main is None:
                    self._judge_first(member)

    def finish(self, validation: Validation, *, offload: bool) -> ConformalEnsemble:
        plan = self.plan
        scorer = self.findings.scorer
        members = [self.members[fold] for fold in sorted(self.members)]
        held_out = [member.held_out for member in members]
        if self._fold_ensembles is not None:
            ensembles = [member.fold_ensemble for member in members if member.fold_ensemble]
            floors = [floor for ensemble in ensembles for floor in ensemble.floors]
            heads = [head for ensemble in ensembles for head in ensemble.heads]
            scorer.fold_ensembles = self._fold_ensembles._replace(floors=floors, heads=heads)
            if floors:
                judge_scales(scorer.method, [part.scored for part in held_out], is_learned=bool(heads))
        sizes = group_sizes(plan)
        if sizes is not None and scorer.method.counts_groups_once:
            with checking("groups"):
                for fold, part in enumerate(held_out):
                    held_out[fold] = part._replace(scored=one_per_group(plan, fold, part.scored))
        predictor = new_predictor(scorer, self.networks, offload=offload)
        seed = plan.settings.seed
        generator = calibration_generator(seed)
        finish(
            predictor,
            self.findings,
            held_out,
            validation,
            generator=generator,
            seed=seed,
            design=plan.design,
            judge=no_usefulness if plan.is_dev_run else self._judged,
        )
        if sizes is not None:
            scorer.method.note_group_sizes(sizes)
        return predictor

    def _judged(self, found: Usefulness, validation: Validation) -> Usefulness:
        found = self.traces.judged(found)
        if self._main is None:
            return found
        scorer = self.findings.scorer
        compare = partial(against_main_model, found, self._main, scorer, self.networks, self.plan, validation)
        return scorer.processes.on_first(compare)

    def _restore(self, fold: int, saved: SavedFolds) -> bool:
        """A saved fold counts if it scores its samples as it did. If the data has changed, it may have seen them."""
        found = saved.load(fold)
        if found is None:
            return False
        try:
            member = self._score(fold, found.networks)
        except Exception as error:
            if not is_users_error(error):
                raise
            # It may need what only training gives it. Otherwise the error comes again.
            reason = f"The saved model of {self.plan.name_of(fold)} cannot be scored, and is trained again."
            say(explained(reason, error))
            return False
        scored = member.held_out.scored
        before = Scored([found.outputs], found.target, None)
        if scored.sample is not None and found.outputs.shape[1:] == scored.sample.outputs[0].shape[1:]:
            before = self.findings.scorer.joined(before)  # up to format 3, a fold's file has its outputs whole
        outputs = [before.outputs[0], scored.outputs[0]]
        if self.plan.settings.adaptive:  # the scale is learned again, and the saved fold may have had none
            outputs = [output[..., 0] if output.numel() == 2 * before.target.numel() else output for output in outputs]
        if alike(before.target, scored.target) and alike(*outputs):
            self.members[fold] = member
            return True
        say(f"The saved model of {self.plan.name_of(fold)} gives other outputs than it did, and is trained again.")
        return False

    def _require_separate(self, fold: int, network: nn.Module) -> None:
        if self._main is not None:  # its models are copies that the library has made
            return
        plan = self.plan
        for other, member in self.members.items():
            if isinstance(network, WrappedEstimator) and network.classes != member.networks[0].classes:
                raise ValueError(
                    f"Expected all folds' estimators to have the same classes, but those of {plan.name_of(other)} and "
                    f"{plan.name_of(fold)} differ. Pass classes=, with every label."
                )
            if plan.trains_on_held_out(other, fold) or plan.trains_on_held_out(fold, other):
                names = f"the models of {plan.name_of(other)} and {plan.name_of(fold)}"
                require_separate(member.networks[0], network, names, self._outputs_of, self._advice)

    def _outputs_of(self, network: nn.Module) -> Tensor:
        return self.findings.scorer.outputs_of(network, self.plan.first_batch)

    def _scorer_for(self, network: nn.Module) -> Scorer:
        if not hasattr(self, "findings"):
            self.findings = self._findings_for(network)
            scorer = self.findings.scorer
            if self.plan.settings.adaptive:
                require_point_predictions(scorer.method)
            if self.plan.settings.has_fold_ensembles:
                self._fold_ensembles = FoldEnsembles.for_task(
                    scorer.method.prediction_task, self.plan.settings.networks
                )
                scorer.conformal = for_fold_ensembles(scorer.conformal)
        return self.findings.scorer

    def _score(self, fold: int, networks: list[nn.Module]) -> FoldMember:
        plan = self.plan
        scorer = self._scorer_for(networks[0])
        fold_ensemble = self._fold_ensembles
        trained_on_it = [member for other, member in self.members.items() if plan.trains_on_held_out(other, fold)]
        peers = [network for member in trained_on_it for network in member.networks]
        originals = [] if self._main is None else [self._main.module]
        watch = partial(watching, others=originals, advice=self._advice, peers=peers)
        seed = derived_seed(plan.settings.seed, fold, Stream.FOLD_SCORING)
        with remarking(f"Raised while scoring {plan.name_of(fold)}."), isolated_rng(seed):
            if fold_ensemble is not None and fold_ensemble.kind == "spread":
                training = replace(plan.plain, rows=plan.plain.rows[plan.folds[fold].training])
                scaled = partial(with_head, seed=seed) if plan.settings.adaptive else with_floor
                fold_ensemble = scorer.processes.on_all(partial(scaled, fold_ensemble, scorer, networks, training))[0]
            batches_kept = 2 if len(plan.folds) == 1 else 1
            held_out = scorer.score(networks, plan.scoring_loader(fold, scorer), watch, fold_ensemble, batches_kept)
        # A diverged fold should stop the run now, and not after all the others have trained.
        name = f"the held-out preds of {plan.name_of(fold)}"
        scored = held_out.scored
        config = scorer.method.sets_config
        if scored.sample is None:
            scorer.method.require_sound(scored.outputs[0], scored.target, name)
        elif config is not None:  # masks were checked as they were reduced
            scored.config_for(config).require_sound(scored.outputs[0], scored.target, name)
        return FoldMember(networks, held_out, fold_ensemble)

    def _judge_first(self, member: FoldMember) -> None:
        if len(member.networks) > 1 and same_values(*map(self._outputs_of, member.networks[:2])):
            warn(SAME_NETWORKS)
        config = self.findings.scorer.method.sets_config
        if config is None:
            return
        scored = member.held_out.scored.whole
        found = against_no_inputs(config.task, float(config.alpha), [(scored.outputs[0], scored.target)])
        if problem := self.traces.judged(found).problem:
            self.has_warned = True
            warn(problem, UninformativeWarning)
