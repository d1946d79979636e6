"""Reducing a classifier's outputs to one score per target, as their batches come. All of this runs on the host."""

from dataclasses import replace

import torch
from torch import Tensor

from ..device import on_host, row_chunks
from ..inputs import working_dtype
from ..tasks.classification import Classification
from ..tasks.scored_labels import ScoredLabels
from .config import SetConfig
from .ties import reach_of

#: Outputs with at most this many classes are kept whole.
MOST_CLASSES_KEPT = 64
#: A key is compared with this many earlier ones. A tie that matters for the coverage comes again sooner.
RECENT_KEYS = 1 << 14


def can_be_reduced(config: SetConfig, outputs: list[Tensor]) -> bool:
    """Tuning compares whole outputs, and a score's noise is drawn when all samples are known."""
    task = config.task
    if not isinstance(task, Classification) or task.score.randomized or config.rule.sums_scores:
        return False
    return not config.weighting.tunes(len(outputs)) and task.layout(outputs[0]).classes > MOST_CLASSES_KEPT


def for_reduced_outputs(config: SetConfig, whole: Tensor) -> SetConfig:
    """`whole` has the layout that they had."""
    assert isinstance(config.task, Classification)
    return replace(config, task=ScoredLabels(config.task, config.task.layout(whole).classes))


class Reducer:
    """For the batches of one member."""

    def __init__(self, config: SetConfig, rounding: float) -> None:
        self._task = config.task
        # To find ties, the largest logit serves as well as the signature, and is much faster.
        self._needs_signature = config.repeatable or config.task.settings()["inputs"] != "logits"
        self._rounding = rounding
        self._recent = torch.empty(0, dtype=torch.float32, device="cpu")

    @on_host()
    def __call__(self, member: Tensor, target: Tensor) -> Tensor:
        """The last axis of the result is that of `ScoredLabels`."""
        task = self._task
        layout = task.layout(member)
        dtype = working_dtype(member.dtype)
        y = task.read_target(target, member)
        missing = task.missing(y)
        task.require_possible_outputs(member, missing)
        labels = task.read_candidates(y, layout, dtype, "target").reshape(-1, 1)
        outputs = task.stack([member], layout, dtype)
        keys = outputs.new_empty(len(labels))
        signatures = torch.empty_like(keys)
        for rows in row_chunks(len(labels), layout.classes, outputs.device) or [slice(None)]:
            some = outputs[:, rows]
            keys[rows] = task.score_candidates(some, labels[rows], None)[0, :, 0]
            signatures[rows] = task.signature(some)[0] if self._needs_signature else some[0].amax(dim=1)
        keys[missing.flatten()] = torch.nan
        reach = self._reach(outputs[0], labels, keys)
        return torch.stack([keys, signatures, reach], dim=1).view(len(member), *layout.shape, 3)

    def _reach(self, outputs: Tensor, labels: Tensor, keys: Tensor) -> Tensor:
        """It takes several passes over an output, so it is measured once for each key that comes again."""
        seen = torch.cat([self._recent, keys])
        self._recent = seen[-RECENT_KEYS:]
        ranked, order = seen.sort(stable=True)
        is_repeated = ranked[1:] == ranked[:-1]
        is_last = torch.cat([~is_repeated[1:], is_repeated.new_ones(1)])[: len(is_repeated)]
        places = order[1:][is_repeated & is_last] - (len(seen) - len(keys))
        places = places[places >= 0]
        reach = torch.zeros_like(keys)
        if len(places):
            tied = outputs[places, None]
            error = self._rounding * self._task.magnitudes(tied, labels[places])
            reach[places] = reach_of(self._task, tied, error, labels[places])[:, 0]
        return reach
