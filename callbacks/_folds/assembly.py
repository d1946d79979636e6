"""Trained folds, as they become members: scored on their held-out rows, and watched for dependence meanwhile."""

from dataclasses import replace
from functools import partial

import torch
from torch import nn

from torch_p2e import ConformalPredictor
from torch_p2e._checks.independence import watching
from torch_p2e._entry_points import method_of, variant_of
from torch_p2e._models.batches import Scored
from torch_p2e._models.committees import Committees
from torch_p2e._random_state import Stream, derived_seed, isolated_rng
from torch_p2e.scores import NormalizedResidual

from .._lightning.ranks import on_all_ranks
from .._running.scoring import Scorer
from .contract import fold_name, naming
from .data import FoldData
from .starting_weights import ADVICE

#: A committee's typical spread is measured on this many of its training rows.
SPREAD_ROWS = 256


def for_committees(conformal: ConformalPredictor) -> ConformalPredictor:
    """The module that suits members of several networks, given the one that suits a single network."""
    gives_scale = Committees.for_task(method_of(conformal).task, 2).kind == "spread"
    return variant_of(conformal, score=NormalizedResidual()) if gives_scale else conformal


class Assembly:
    def __init__(self, scorer: Scorer, data: FoldData, committees: Committees | None, seed: int) -> None:
        self.trainer, self._scorer, self._data, self._seed = scorer.trainer, scorer, data, seed
        self._committees = dict.fromkeys(range(len(data.folds)), committees)
        self.members: dict[int, tuple[list[nn.Module], Scored]] = {}

    def score(self, fold: int, models: list[nn.Module]) -> Scored:
        scorer, name = self._scorer, fold_name(fold, len(self._data.folds))
        others = [self.trainer.lightning_module, *(model for own, _ in self.members.values() for model in own)]
        with naming(f"the scoring of {name}"), isolated_rng(derived_seed(self._seed, fold, Stream.FOLD_SCORING)):
            if (committee := self._committees[fold]) is not None and committee.kind == "spread":
                measure = partial(self._with_floor, committee, fold, models)
                committee = self._committees[fold] = on_all_ranks(self.trainer, measure)[0]
            watch = partial(watching, models, others, ADVICE)
            scored = scorer.score(models, self._data.scoring_loader(fold, scorer), watch, committee)
        # A diverged fold should stop the run now, and not after all the others have trained.
        scorer.method.require_sound(scored.outputs[0], scored.target, f"the held-out preds of {name}")
        return scored

    def _with_floor(self, committee: Committees, fold: int, models: list[nn.Module]) -> Committees:
        """From the fold's own training rows: a member may know nothing of those that it scores."""
        scorer, plain = self._scorer, self._data.plain
        rows = replace(plain, rows=plain.rows[self._data.folds[fold].training]).sample(SPREAD_ROWS)
        with scorer.using(models):
            batches = plain.for_scoring(rows, workers=False)
            outputs = [torch.stack(scorer.score_batch(models, raw).outputs) for raw in batches]
        return committee.with_floor(outputs, pooled=scorer.method.task.pooled)

    def results(self) -> tuple[list[nn.Module], list[Scored], Committees | None]:
        """All models in the order of their folds, each fold's held-out rows, and how models make members."""
        members, first = [self.members[fold] for fold in sorted(self.members)], self._committees[0]
        floors = [floor for own in self._committees.values() if own is not None for floor in own.floors]
        models = [model for own, _ in members for model in own]
        return models, [scored for _, scored in members], first and first._replace(floors=floors)
