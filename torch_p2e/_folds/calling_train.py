"""The way of training folds that calls the user's function, in turn or on an executor."""

import hashlib
import tempfile
from collections.abc import Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor, nn

from .._checks.leaks import checking_independence, same_values
from .._checks.usefulness import UNTRAINED, Usefulness, against_no_inputs
from .._checks.validation import Validation
from .._data.formats.batch_format import BatchReader
from .._messages import add_remark, remarking, say
from .._models.common_weights import CommonWeights
from .._models.processes import Processes
from .._models.scorer import Scorer
from .._pipeline.choosing import Automatic, provisional
from .._random_state import isolated_rng
from .._warnings import UninformativeWarning, warn
from .cross_fit import CrossFit, FoldMember
from .executors import WorkerError, results_from
from .plan import FoldPlan
from .plan_checks import FirstLook, take_first_look, warn_of_scaled_targets
from .progress import FoldProgress
from .saved_folds import SavedFolds, WorkFolder
from .user_training import NEW_MODEL, FoldChecks, FoldJob, FoldTask, TrainedFold


class FirstFold:
    """There is no model to read a batch with until a fold is trained. All that one can show is checked then."""

    def __init__(
        self,
        plan: FoldPlan,
        given: nn.Module | Automatic,
        reader: BatchReader,
        validation: Validation,
        device: torch.device | str | None,
        offload: bool,
    ) -> None:
        self._plan, self._given, self._reader, self._offload = plan, given, reader, offload
        self._device = None if device is None else torch.empty(0, device=device).device
        self.validation, self.look = validation, FirstLook()

    def scorer_for(self, model: nn.Module) -> Scorer:
        plan, weights = self._plan, chain(model.parameters(), model.buffers())
        device = self._device or next((weight.device for weight in weights), torch.device("cpu"))
        scorer = Scorer(provisional(self._given, self._reader), self._reader, device, offload=self._offload)
        with remarking("This arose as the first fold's model was tried out, before any other was waited for."):
            choice = scorer.choose(model, plan.first_batch, self._given, is_training_batch=plan.plain is plan.source)
            if not choice.is_plain:
                say(f"cross_conformal {choice.summary}")
            scorer = Scorer(choice.conformal, choice.reader, device, folds=True, offload=self._offload)
            self.look = take_first_look(scorer, model, [], plan, self.validation, NEW_MODEL)
            with scorer.using([model]):
                own = scorer.trial(model, plan.first_batch).on_a_copy
            if own is not None:
                warn_of_scaled_targets(scorer, own.model, plan, self.look)
        return scorer


class CallingTrain:
    def __init__(self, job: FoldJob, executor: Executor | None, fit: CrossFit, progress: FoldProgress) -> None:
        self._job, self._executor, self._fit, self._progress = job, executor, fit, progress
        self._plan, self._checks = fit.plan, FoldChecks(fit.plan)
        self._common = CommonWeights()
        #: Whether the first fold has shown that the sets will be of no use.
        self.has_warned = False

    def train_all(self, dirpath: str | None) -> None:
        saved = self._saved_in(dirpath)
        try:
            self._fit.train(self._folds, saved, self._progress)
        except Exception as error:
            if dirpath is None and isinstance(error, WorkerError) and self._fit.members:
                saved = self._saved_in(dirpath := tempfile.mkdtemp(prefix="torch_p2e-folds-"))
                for fold, member in self._fit.members.items():
                    saved.save(fold, member.networks, member.held_out)
            if dirpath is not None and self._fit.members:
                count = len(self._fit.members)
                add_remark(
                    error, f"{count} fold(s) are finished. To train only the rest, call again with dirpath={dirpath!r}"
                )
            raise

    def _saved_in(self, dirpath: str | None) -> SavedFolds:
        folder, settings = WorkFolder(dirpath, Processes()), self._plan.settings
        folder.require_writable()
        recipe = hashlib.sha256(f"{settings.seed} {settings.networks} {self._plan.digest()}".encode()).hexdigest()
        return SavedFolds(folder, recipe, None, self._common.take)

    def _folds(self, folds: list[int]) -> Generator[tuple[int, list[nn.Module]], None, None]:
        if reused := len(self._fit.members):
            say(f"cross_conformal takes {reused} finished fold(s) from dirpath. Empty it if train has changed.")
        with closing(self._trained(folds)) as arriving:
            for fold, trained in arriving:
                with checking_independence():
                    self._checks.require_independent(fold, trained, self._fit.members, self._predict)
                for network in trained.networks:
                    self._common.take(network)
                yield fold, trained.networks
                if len(self._fit.members) == 1:
                    self._judge_first(self._fit.members[fold])

    def _trained(self, folds: list[int]) -> Generator[tuple[int, TrainedFold], None, None]:
        plan, networks = self._plan, range(self._plan.settings.networks)
        tasks = {
            fold: FoldTask(
                plan.name_of(fold),
                plan.training_rows(fold).tolist(),
                [plan.settings.seed_of(fold, k) for k in networks],
            )
            for fold in folds
        }
        if self._executor is not None:
            self._progress.begin_all("on the executor")
            yield from results_from(self._executor, self._job, tasks)
            return
        for fold, task in tasks.items():
            self._progress.begin_fold(fold)
            yield fold, self._job(task, self._common)

    def _predict(self, model: nn.Module) -> Tensor:
        with self._fit.scorer.using([model]), isolated_rng(0):
            return self._fit.scorer.score_batch([model], self._plan.first_batch).outputs[0]

    def _judge_first(self, member: FoldMember) -> None:
        if len(member.networks) > 1 and same_values(*map(self._predict, member.networks[:2])):
            warn(
                "A fold's networks are all the same, so models_per_fold gains nothing. They differ only if train draws "
                "from the global generators, which are seeded for it, and sets no seed of its own."
            )
        if (method := self._fit.scorer.method.sets_config) is not None:
            members = [(member.held_out.outputs[0], member.held_out.target)]
            if problem := self.judged(against_no_inputs(method.task, float(method.alpha), members)).problem:
                self.has_warned = True
                warn(problem, UninformativeWarning)

    def judged(self, found: Usefulness) -> Usefulness:
        """Weights that stay may have been good from the start, so their sets must be poor as well."""
        has_skill = found.size is not None and found.size < 0.8 * (found.size_ignoring_inputs or 0)
        if self._checks.have_all_moved() or has_skill:
            return found
        return replace(found, movement=0.0, problem=UNTRAINED.format("has ended on its starting weights"))
