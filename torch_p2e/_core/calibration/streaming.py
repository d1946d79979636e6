"""Reducing a classifier's outputs to one score per target, as their batches come. All of this runs on the host."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..device import on_host, row_chunks
from ..inputs import working_dtype
from ..tasks.classification import Classification
from ..tasks.label_warnings import not_probabilities
from ..tasks.orderings import Ranked
from ..tasks.scored_labels import KEY, REACH, SIGNATURE, TERMS, ScoredLabels
from .config import SetConfig
from .ties import reach_of

#: Outputs with at most this many classes are kept whole.
MOST_CLASSES_KEPT = 64
#: A key is compared with this many earlier ones. A tie that matters for the coverage comes again sooner.
RECENT_KEYS = 1 << 14


def can_be_reduced(config: SetConfig, outputs: list[Tensor]) -> bool:
    task = config.task
    if not isinstance(task, Classification) or config.rule.sums_scores:
        return False
    if task.score.randomized and task.ordering is None:  # its noise is drawn when all samples are known
        return False
    # A blend is fitted after the outputs are read, and pooled positions are sampled for all members together.
    if config.weighting.tunes(len(outputs)) and (task.pooled or config.weighting.settings().get("blend")):
        return False
    return task.layout(outputs[0]).classes > MOST_CLASSES_KEPT


def for_reduced_outputs(config: SetConfig, sample: list[Tensor]) -> SetConfig:
    """The `sample` has some whole outputs of each member."""
    assert isinstance(config.task, Classification)
    return replace(config, task=ScoredLabels(config.task, sample))


class Reducer:
    """For the batches of one member."""

    def __init__(self, config: SetConfig, rounding: float) -> None:
        assert isinstance(config.task, Classification)
        self._task = config.task
        # To find ties, the label's own logit serves as well as the signature, and is much faster.
        self._needs_signature = config.repeatable or config.task.inputs != "logits" or config.task.ordering is None
        self._rounding = rounding
        self._recent = np.empty(0, np.float32)

    @on_host()
    def __call__(self, member: Tensor, target: Tensor) -> Tensor:
        """The last axis of the result is that of `ScoredLabels`. Unsound samples pass, since they may be masked."""
        task = self._task
        layout = task.layout(member)
        y = task.read_target(target, member).flatten()
        labels = y.long().clamp(0, layout.classes - 1)
        is_unsound = task.missing(y) | (labels != y)
        if task.inputs == "probabilities":
            is_unsound |= not_probabilities(task.by_position(member)).flatten()
        outputs = task.stack([member], layout, working_dtype(member.dtype))[0]
        chunks = row_chunks(len(labels), layout.classes // 4, outputs.device) or [slice(None)]
        reduced = torch.cat([self._reduced(outputs[rows], labels[rows, None]) for rows in chunks])
        reduced[is_unsound, KEY] = torch.nan
        if not task.score.randomized:
            reduced[:, REACH] = self._reach(outputs, labels[:, None], reduced[:, KEY])
        return reduced.view(len(member), *layout.shape, reduced.shape[1])

    def _reduced(self, outputs: Tensor, labels: Tensor) -> Tensor:
        task = self._task
        reduced = outputs.new_zeros(len(outputs), TERMS)
        if task.ordering is None:
            keys = task.score_candidates(outputs[None], labels, None)[0]
        elif task.score.randomized:
            assert isinstance(task.ordering, Ranked)
            terms = task.ordering.terms_at(outputs, labels)
            keys = task.ordering.keys_of_terms(terms.split(1, dim=1), torch.ones_like(labels) / 2)
            reduced = torch.cat([reduced, terms], dim=1)
        else:
            keys = task.ordering.keys_at(outputs, labels)
        reduced[:, KEY] = keys[:, 0]
        if self._needs_signature:
            reduced[:, SIGNATURE] = task.signature(outputs)
        else:
            reduced[:, SIGNATURE] = (outputs.gather(1, labels).nan_to_num() + (keys - keys))[:, 0]  # NaN stays NaN
        return reduced

    def _reach(self, outputs: Tensor, labels: Tensor, keys: Tensor) -> Tensor:
        """It takes several passes over an output, so it is measured once for each key that comes again."""
        seen = np.concatenate([self._recent, keys.numpy()])
        self._recent = seen[-RECENT_KEYS:]
        ranked = np.sort(seen)
        distinct, places = np.unique(keys.numpy(), return_index=True)
        places = places[np.isin(distinct, ranked[1:][ranked[1:] == ranked[:-1]])]
        reach = torch.zeros_like(keys)
        if len(places):
            tied = outputs[places, None]
            error = self._rounding * self._task.magnitudes(tied, labels[places])
            reach[places] = reach_of(self._task, tied, error, labels[places])[:, 0]
        return reach
