"""The paper's methods: ranks become e-values, and a rule merges them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._alerts import warn
from .._calibration.lookup import Ranks
from .._calibration.rows import Calibration
from .._calibration.tuning import Choice, Pool, tune_weights
from .._inputs import Array, as_tensor
from .._levels import rows_for_level
from .._rules.calibrators import NAMES, CalibratorFactory, ETable, e_table
from .._rules.merges import exchangeable_rule, mean_rule
from .._rules.steps import GroupSteps, group_steps
from .._tasks.classification import Classification
from .._tasks.regression import Regression
from .._tasks.task import Task
from ..scores import LAC, AbsoluteResidual, ClassificationScore, RegressionScore
from .predictor import ConformalPredictor


class _EValuePredictor(ConformalPredictor):
    _OPTIONS = ("merge", "weights", "blend", "tune_fraction", "randomized")

    def __init__(
        self,
        alpha: float,
        task: Task,
        calibrator: str | CalibratorFactory,
        merge: str,
        weights: str | Sequence[float],
        blend: bool,
        tune_fraction: float,
        randomized: bool | None,
        joint: bool | Literal["max"],
    ) -> None:
        if isinstance(calibrator, torch.nn.Module) or not (callable(calibrator) or calibrator in NAMES):
            raise ValueError(
                f"Expected calibrator to be one of {NAMES} or a factory (n, alpha) -> calibrator, such as "
                f"functools.partial(P2ECalibrator, w=0.3), but got {calibrator!r}."
            )
        if merge not in ("mean", "exchangeable"):
            raise ValueError(f"Expected merge to be 'mean' or 'exchangeable', but got {merge!r}.")
        shares = _read_weights(weights)
        if merge == "exchangeable" and shares != "uniform":
            raise ValueError(f"Expected weights='uniform' with merge='exchangeable', but got {weights!r}.")
        if blend and shares != "tuned":
            raise ValueError(f"Expected weights='tuned' with blend=True, but got {weights!r}.")
        if not 0 < tune_fraction < 1:
            raise ValueError(f"Expected tune_fraction strictly between 0 and 1, but got {tune_fraction}.")
        if randomized not in (None, True, False):
            raise TypeError(f"Expected randomized to be None, True or False, but got {randomized!r}.")
        self._calibrator, self._merge, self._weights = calibrator, merge, shares
        self._blend, self._tune_fraction = bool(blend), float(tune_fraction)
        self._randomized = None if randomized is None else bool(randomized)
        super().__init__(alpha, task, joint)

    @property
    def blends(self) -> Tensor:
        """Coefficients on the K members: a row for the mean and one for the fitted blend, or no rows."""
        self._require_plan()
        return self._table("blends").clone()

    def e_values(
        self, preds: Array, y: Array, *, strata: Array | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Each member's e-value of candidates `y`, in the shape that `p_values` gives."""
        ranks = self._ranks(preds, y, strata, generator)
        return ranks.per_member(self._look_up("e", ranks))

    def log_e_values(
        self, preds: Array, y: Array, *, strata: Array | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """The log of `e_values`, finite where P2E values underflow; -inf where they are all-or-nothing's 0."""
        ranks = self._ranks(preds, y, strata, generator)
        return ranks.per_member(self._look_up("log_e", ranks))

    def merged_e_values(
        self, preds: Array, y: Array, *, strata: Array | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """What the rule compares with its threshold, in the shape of `y`.

        For the mean rule this is the weighted mean, an e-value. For the exchangeable rule it is the largest
        prefix mean, which may be compared with 1 / alpha but is not an e-value: take no products or post-hoc
        p-values of it.
        """
        ranks = self._ranks(preds, y, strata, generator)
        e = self._look_up("e", ranks).to(ranks.dtype).masked_fill(ranks.unknown, torch.nan)
        e = e.index_select(0, self._table("active"))
        if self._merge == "mean":
            merged = (e * self._table("active_weights")[:, None, None]).sum(dim=0)
        else:
            merged, total = e[0], e[0]
            for k in range(1, e.shape[0]):
                total = total + e[k]
                merged = torch.maximum(merged, total / (k + 1))
        # A mean lies between its terms; rounding must not take members that all sit at 1 / alpha below it.
        return merged.clamp(e.amin(dim=0), e.amax(dim=0)).reshape(ranks.shape)

    def _look_up(self, name: str, ranks: Ranks) -> Tensor:
        return self._table(name)[self._table("before_rank_one")[:, ranks.group] + ranks.rank]

    def _is_randomized(self, members: int) -> bool:
        return members > 1 if self._randomized is None else self._randomized

    def _needs_exchangeable_members(self) -> bool:
        return self._merge == "exchangeable"

    def _fixed_weights(self, members: int) -> list[float]:
        return super()._fixed_weights(members) if isinstance(self._weights, str) else self._weights

    def _check_members(self, members: int, *, shared_rows: bool) -> None:
        super()._check_members(members, shared_rows=shared_rows)
        if not isinstance(self._weights, str) and len(self._weights) != members:
            raise ValueError(f"Expected weights for {members} member(s), but got {len(self._weights)} of them.")

    def _tunes(self, members: int) -> bool:
        return self._weights == "tuned" and members > 1

    def _tune(self, pool: Pool, alpha: Fraction) -> Choice | None:
        fraction, randomized = self._tune_fraction, self._is_randomized(len(pool.members))
        choice = tune_weights(
            pool,
            lambda n: e_table(self._calibrator, n, alpha).e,
            alpha,
            fraction=fraction,
            blend=self._blend,
            randomized=randomized,
        )
        if choice is None:
            needed = math.ceil(rows_for_level(alpha) / min(fraction / 2, 1 - fraction))
            warn(
                f"Too few rows to split for tuned weights: alpha={self.alpha} takes about {needed} per member. "
                f"Using uniform {'randomised ' if randomized else ''}weights on all rows; the guarantee holds."
            )
        return choice

    def _tabulate(self, calibration: Calibration) -> tuple[list[GroupSteps], dict[str, Tensor]]:
        alpha, active = self._level(calibration.layout), calibration.active
        weights, randomized = (
            [calibration.weights[k] for k in active],
            self._is_randomized(calibration.members),
        )
        tables: dict[tuple[int, bool], ETable] = {}
        groups, keys = [], []
        for runs in calibration.runs():
            # A group that no member can bound gets the whole space, whatever the calibrator.
            mute = all(len(runs[k]) < rows_for_level(alpha) for k in active)
            keys.append([(len(run), mute) for run in runs])
            for key in set(keys[-1]) - tables.keys():
                tables[key] = e_table("aon" if mute else self._calibrator, key[0], alpha)
            e = [tables[keys[-1][k]].e for k in active]
            if self._merge == "mean":
                rule = mean_rule(e, weights, alpha, randomized)
            else:
                rule = exchangeable_rule(e, alpha, randomized)
            groups.append(group_steps([runs[k] for k in active], rule))
        starts = dict(zip(tables, accumulate((n + 1 for n, _ in tables), initial=-1), strict=False))
        joined = {
            name: torch.cat([torch.from_numpy(part).to(calibration.scores.dtype) for part in parts])
            for name, parts in zip(ETable._fields, zip(*tables.values(), strict=True), strict=True)
        }
        return groups, joined | {
            "before_rank_one": torch.tensor([[starts[k] for k in g] for g in keys], device="cpu").T
        }

    def _config(self, calibration: Calibration | None) -> dict[str, Any]:
        name: object = self._calibrator if isinstance(self._calibrator, str) else "custom"
        if name == "custom" and calibration is not None:
            # A factory has no name to trust, so it is known by its values.
            e = e_table(self._calibrator, max(map(max, calibration.counts)), self._level(calibration.layout)).e
            name = f"custom(mean {e.mean():.6g}, first {e[0]:.6g}, norm {np.linalg.norm(e):.6g})"
        return super()._config(calibration) | {"calibrator": name}


def _read_weights(weights: str | Sequence[float]) -> str | list[float]:
    if isinstance(weights, str):
        if weights in ("uniform", "tuned"):
            return weights
    else:
        values = as_tensor(weights, "weights").cpu().double()
        if values.ndim == 1 and values.isfinite().all() and (values >= 0).all() and values.sum() > 0:
            return (values / values.sum()).tolist()
    raise ValueError(
        "Expected weights to be 'uniform', 'tuned', or one finite number per member, none negative and "
        f"not all zero, but got {weights!r}."
    )


class ConformalRegressor(_EValuePredictor):
    """Exact sets {y : sum of w_k E_k(y) < U / alpha}, which cover with probability at least 1 - alpha.

    E_k is member k's conformal p-value, turned into an e-value by the calibrator. One member gives split
    conformal prediction. Outputs have shape (B,), or (B, ...) for one set per output.

    Args:
        alpha: The miscoverage level.
        score: From `torch_p2e.scores`; `AbsoluteResidual()` by default.
        calibrator: "p2e", "aon", "log", "sqrt", "linear", or a factory (n, alpha) -> calibrator.
        merge: "mean" holds under any dependence. "exchangeable" needs exchangeable members of equal size.
        weights: "uniform", one number per member, or "tuned" on a part of the calibration rows.
        blend: With tuned weights, the members' mean and least-squares blend compete as two further members.
        tune_fraction: The share of rows that tunes, and so does not calibrate.
        randomized: Whether U is uniform or 1. By default it is uniform when there is more than one member.
        joint: Cover all of a row's outputs at once. True gives each of D outputs alpha / D, and "max"
            calibrates each row's largest score, which suits many outputs on one scale.

    >>> cp = ConformalRegressor(alpha=0.1).calibrate(torch.zeros(19), torch.arange(1.0, 20.0))
    >>> cp(torch.tensor([0.0, 100.0])).upper
    tensor([ 18.0000, 118.0000])
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        score: RegressionScore | None = None,
        calibrator: str | CalibratorFactory = "p2e",
        merge: str = "mean",
        weights: str | Sequence[float] = "uniform",
        blend: bool = False,
        tune_fraction: float = 0.5,
        randomized: bool | None = None,
        joint: bool | Literal["max"] = False,
    ) -> None:
        task = Regression(AbsoluteResidual() if score is None else score)
        super().__init__(alpha, task, calibrator, merge, weights, blend, tune_fraction, randomized, joint)


class ConformalClassifier(_EValuePredictor):
    """Label sets as bool masks (B, C), by the rules of `ConformalRegressor`, whose other arguments it shares.

    Classes are on the last axis. A single value per row is the logit, or the probability, of class 1 of two.

    Args:
        score: From `torch_p2e.scores`; `LAC()` by default.
        inputs: "logits" or "probabilities".
        class_conditional: Calibrate each class on its own rows, so that coverage holds for every class.

    >>> logits = torch.tensor([[3.0, 0.0, 0.0]] * 19)
    >>> ConformalClassifier(alpha=0.1).calibrate(logits, torch.zeros(19))(torch.tensor([[0.0, 5.0, 0.0]]))
    tensor([[False,  True, False]])
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        score: ClassificationScore | None = None,
        inputs: str = "logits",
        class_conditional: bool = False,
        calibrator: str | CalibratorFactory = "p2e",
        merge: str = "mean",
        weights: str | Sequence[float] = "uniform",
        blend: bool = False,
        tune_fraction: float = 0.5,
        randomized: bool | None = None,
        joint: bool | Literal["max"] = False,
    ) -> None:
        task = Classification(LAC() if score is None else score, inputs, class_conditional)
        super().__init__(alpha, task, calibrator, merge, weights, blend, tune_fraction, randomized, joint)
