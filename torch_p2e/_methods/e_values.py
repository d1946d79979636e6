"""The paper's methods: ranks become e-values, and a rule merges them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

import torch
from torch import Tensor

from .._core.arrays import Array
from .._core.calibration.bounds import RateOfWholeRows, miss_rate_bound
from .._core.calibration.repeatable import uniform
from .._core.calibration.weightings import weighting_for
from .._core.options import as_fraction
from .._core.rules.calibrators import CalibratorFactory
from .._core.rules.merges import Draw, EValueRule, e_value_rule
from .._core.tasks.classification import Classification
from .._core.tasks.regression import Regression
from ..scores import LAC, AbsoluteResidual, ClassificationScore, PrevalenceAdjusted, RegressionScore
from .sets import ConformalPredictor, calibration_of, ranks_of, require_no_macro, tables_of


class _EValuePredictor(ConformalPredictor):
    @property
    def blends(self) -> Tensor:
        """The coefficients of the mean and of the fitted blend, with shape (2, K). Without blends it is (0, K)."""
        return tables_of(self).blends.clone()

    def with_merge(self, merge: str) -> Self:
        """A copy under the rule "draw" or "mean", with the same scores and weights and no pass over data.

        >>> cp = ConformalRegressor().calibrate([torch.zeros(19)] * 2, torch.arange(1.0, 20.0))
        >>> cp.with_merge("draw")([torch.zeros(2), torch.full((2,), 100.0)], u=torch.tensor([0.25, 0.75])).upper
        tensor([ 18.0000, 118.0000])
        """
        old = self.sets_config.rule
        assert isinstance(old, EValueRule)
        rule = e_value_rule(merge, old.calibrator, old.randomized)
        if rule.needs_exchangeable_members and rule != old:
            raise ValueError(
                f"Expected merge to be 'mean' or 'draw', since {merge!r} needs members and samples that were prepared "
                "for it. Keep the original that was calibrated under that rule: with_merge returns a copy."
            )
        if self.is_calibrated:
            rule.check_members(tables_of(self).members)
        return self._with_config(replace(self.sets_config, rule=rule), warns=False)

    @property
    def draws_a_member(self) -> bool:
        tables = tables_of(self)
        overrides_forward = type(self).forward is not ConformalPredictor.forward
        # A blend needs all members' outputs.
        return tables.draws is not None and tables.active_members[-1] < tables.members and not overrides_forward

    def members_for(self, u: Tensor) -> Tensor:
        tables = tables_of(self)
        assert tables.draws is not None
        return u.new_tensor(tables.active_members)[tables.draws.members_for(u)]

    def takes_u_from_inputs(self, members: int) -> bool:
        return members > 1 and self.sets_config.repeatable and isinstance(self.sets_config.rule, Draw)

    def u_from_inputs(self, digests: Tensor) -> Tensor:
        phases = tables_of(self).phases
        assert phases is not None
        return uniform(digests, phases[0], 1.0)

    def miscoverage_bound(self, delta: float) -> float:
        """The miss rate that this calibration stays under, with probability 1 - delta over its samples.

        It needs independent samples from one distribution, and one member or the rule "mean" or "draw". With strata,
        classes or several outputs it holds for each at once. With `joint` it is for whole samples, as an alarm can
        tell. After `groups=`, it counts each group once. It warns where it is not guaranteed: see docs/guarantee.md.

        >>> round(ConformalRegressor(0.1).calibrate(torch.zeros(200), torch.randn(200)).miscoverage_bound(0.025), 3)
        0.144
        """
        delta = as_fraction(delta, "delta")
        require_no_macro(self, "miscoverage_bound")
        method = self.sets_config
        level = self.sets_config.level(tables_of(self).layout)
        calibration = calibration_of(self)
        assert calibration is not None
        assert isinstance(method.rule, EValueRule)
        pooled = method.task.pooled and not method.joint
        bound = miss_rate_bound(calibration, method.rule, level, delta, pooled=pooled) * float(method.alpha / level)
        return RateOfWholeRows(min(1.0, bound)) if method.joint else min(1.0, bound)

    def e_values(
        self,
        preds: Array,
        y: Array,
        *,
        strata: Array | None = None,
        generator: torch.Generator | None = None,
        row_weights: Array | None = None,
    ) -> Tensor:
        """Each member's e-value of candidates `y`, in the shape that `p_values` gives."""
        ranks = ranks_of(self, preds, y, strata, generator, row_weights)
        tables = tables_of(self)
        return ranks.per_member(tables.look_up(tables.e, ranks))

    def log_e_values(
        self,
        preds: Array,
        y: Array,
        *,
        strata: Array | None = None,
        generator: torch.Generator | None = None,
        row_weights: Array | None = None,
    ) -> Tensor:
        """The log of `e_values`. It stays finite where they underflow, unless the calibrator is all-or-nothing.

        That is so when alpha (n + 1) is whole, as for alpha = 0.1 and n = 9, 19, ... The log is then -inf inside the
        set, which ends any product. Drop one calibration sample to avoid it.
        """
        ranks = ranks_of(self, preds, y, strata, generator, row_weights)
        tables = tables_of(self)
        return ranks.per_member(tables.look_up(tables.log_e, ranks))

    def merged_e_values(
        self,
        preds: Array,
        y: Array,
        *,
        strata: Array | None = None,
        generator: torch.Generator | None = None,
        row_weights: Array | None = None,
    ) -> Tensor:
        """What the rule compares with its threshold, in the shape of `y`.

        For the mean rule this is the weighted mean, an e-value. For the exchangeable rule it is the largest
        prefix mean, which may be compared with 1 / alpha but is not an e-value: take no products or post-hoc
        p-values of it.
        """
        ranks = ranks_of(self, preds, y, strata, generator, row_weights)
        tables = tables_of(self)
        rule = self.sets_config.rule
        assert isinstance(rule, EValueRule)
        return rule.merged(tables.active_e_values(ranks), tables.active_weights).reshape(ranks.shape)


class ConformalRegressor(_EValuePredictor):
    """Exact sets {y : sum of w_k E_k(y) < U / alpha}, which cover with probability at least 1 - alpha.

    E_k is member k's conformal p-value, turned into an e-value by the calibrator, w_k is its weight, and U is a
    uniform draw: see docs/how-it-works.md. One member gives split conformal prediction. Outputs have shape (B,), or
    (B, ...) for one set per output. In every method a tensor is one model's output, and a list is several members'.

    Args:
        alpha: The fraction of targets that sets may miss. It is read as the decimal that you typed, so ranks are exact.
        score: From `torch_p2e.scores`; `AbsoluteResidual()` by default.
        calibrator: What turns a p-value into an e-value: "p2e", "aon" (all-or-nothing), "log", "sqrt", "linear", or
            a factory (n, alpha) -> function, which is checked to give an e-value.
        merge: "mean" and "draw" hold under any dependence between members. "draw" gives each sample the set of one
            random member, so that a predictor runs only that one: see docs/merging.md. "exchangeable" needs members
            that were trained in the same way and are not ordered by quality, with equally many calibration samples.
        weights: "uniform", one number per member, or "tuned" on a part of the calibration samples.
        blend: With tuned weights, the members' mean and least-squares blend compete as two further members.
        tune_fraction: The fraction of the samples that is used for tuning, and not for calibration.
        randomized: Whether U is uniform or 1. By default it is uniform when there is more than one member.
        joint: Cover all of a sample's outputs at once. True gives each of D outputs alpha / D, and "max" calibrates
            each sample's largest score, which suits many outputs on one scale.
        nan_policy: "omit" leaves NaN targets out, output by output. Sets then cover the targets that get recorded.
        pool_outputs: All positions of a sample (tokens, pixels, steps) share one calibration, and their number may
            vary. In expectation, the sets then cover a fraction 1 - alpha of a new sample's positions.
        support: (low, high), either of which may be None: where targets can lie. Sets are cut to it.
        repeatable: Derive U from the predictions, so that the same input always gets the same set.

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
        nan_policy: str = "raise",
        pool_outputs: bool = False,
        support: tuple[float | None, float | None] | None = None,
        repeatable: bool = False,
    ) -> None:
        if score is None:
            score = AbsoluteResidual()
        task = Regression(score, support=support, nan_policy=nan_policy, pool_outputs=pool_outputs)
        rule = e_value_rule(merge, calibrator, randomized)
        super().__init__(alpha, task, rule, weighting_for(rule, weights, blend, tune_fraction), joint, repeatable)


class ConformalClassifier(_EValuePredictor):
    """Label sets as bool masks (B, C). Its methods and its other arguments are those of `ConformalRegressor`.

    A single value per sample is the logit, or the probability, of class 1 of two.

    Args:
        score: From `torch_p2e.scores`; `LAC()` by default, or `PrevalenceAdjusted()` under "macro".
        inputs: "logits" or "probabilities".
        class_conditional: True calibrates each class on its own samples, so that coverage holds for every class. It
            needs one label per sample, or `pool_outputs`. With "macro", coverage holds on average over the classes,
            which gives far smaller sets if many are rare: see docs/uneven-coverage.md.
        class_dim: The axis of classes in preds: 1 for (B, C, H, W). By default the last, with a warning if the
            shape leaves it in doubt. The sets always have classes last.
        ignore_index: The label of padding, or of a missing label. It is left out.
        multilabel: Each value of preds is a separate yes or no. Targets have the shape of preds, and sets a further
            axis of 2: whether 0 is plausible, and whether 1 is.
        allow_empty: If False, a set that would be empty gets the most likely class.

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
        class_conditional: bool | Literal["macro"] = False,
        calibrator: str | CalibratorFactory = "p2e",
        merge: str = "mean",
        weights: str | Sequence[float] = "uniform",
        blend: bool = False,
        tune_fraction: float = 0.5,
        randomized: bool | None = None,
        joint: bool | Literal["max"] = False,
        class_dim: int | None = None,
        ignore_index: int | None = -100,
        multilabel: bool = False,
        allow_empty: bool = True,
        nan_policy: str = "raise",
        pool_outputs: bool = False,
        repeatable: bool = False,
    ) -> None:
        if score is None:
            score = PrevalenceAdjusted() if str(class_conditional) == "macro" else LAC()
        task = Classification(
            score,
            inputs=inputs,
            class_conditional=class_conditional,
            class_dim=class_dim,
            ignore_index=ignore_index,
            multilabel=multilabel,
            allow_empty=allow_empty,
            nan_policy=nan_policy,
            pool_outputs=pool_outputs,
        )
        rule = e_value_rule(merge, calibrator, randomized)
        super().__init__(alpha, task, rule, weighting_for(rule, weights, blend, tune_fraction), joint, repeatable)
