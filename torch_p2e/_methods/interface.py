"""What the pipeline asks of any method. The defaults are for a module of which nothing is known."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from .._core.calibration.config import SetConfig
from .._core.inputs import require_finite
from .._core.rules.merges import PooledPValue
from .._core.tasks.task import Layout, Task
from .._data.batches import Scored


class MethodInterface:
    #: The options of a method that gives sets. The checks of outputs and of the sets' sizes need them.
    sets_config: SetConfig | None = None
    #: Whether the samples of a call are decided together, and so must not be cut into batches.
    selects = False
    needs_target = True
    #: Whether its promise can be tested on fresh data.
    can_be_audited = False
    #: Whether its guarantee needs a single calibration sample from each group.
    counts_groups_once = False

    @property
    def conformal_module(self) -> Any:
        """The module that calibrates and is called."""
        return self

    @property
    def prediction_task(self) -> Task | None:
        if self.sets_config is None:
            return None
        return self.sets_config.task

    @property
    def needs_exchangeable_members(self) -> bool:
        return self.sets_config is not None and self.sets_config.rule.needs_exchangeable_members

    @property
    def needs_a_partition(self) -> bool:
        """Whether its proof needs folds that hold out separate samples and train on all others."""
        pools = self.sets_config is not None and isinstance(self.sets_config.rule, PooledPValue)
        return pools or self.needs_exchangeable_members

    @property
    def allows_stratified_folds(self) -> bool:
        """Whether its guarantee holds given each sample's one label, so that the folds may depend on the labels."""
        config = self.sets_config
        return config is not None and config.task.class_conditional and not config.task.pooled and config.rule.is_linear

    def tunes_weights(self, members: int) -> bool:
        return self.sets_config is not None and self.sets_config.weighting.tunes(members)

    @property
    def draws_a_member(self) -> bool:
        """Whether a call reads, of each sample's outputs, only that of the member that `members_for` names."""
        return False

    def members_for(self, u: Tensor) -> Tensor:
        """For each sample's U in fixed point, on the host."""
        raise NotImplementedError

    def takes_u_from_inputs(self, members: int) -> bool:
        """Whether a predictor must derive U from its inputs, with `u_from_inputs`."""
        return False

    def u_from_inputs(self, digests: Tensor) -> Tensor:
        """From a number between 0 and 1 for each sample's inputs."""
        raise NotImplementedError

    def can_reduce(self, first: Scored) -> bool:
        """Whether it reduces batches like this one as they come. It then gets them in `calibrate_reduced`."""
        return False

    def reduced(self, first: Scored, others: Iterable[Scored], rounding: float) -> Scored:
        """All batches as one."""
        raise NotImplementedError

    def calibrate_reduced(self, scored: list[Scored], **options: object) -> None:
        raise NotImplementedError

    def check_members(self, members: int, *, shared_samples: bool) -> None:
        if self.sets_config is not None:
            self.sets_config.check_members(members, shared_samples=shared_samples)

    def note_group_sizes(self, sizes: list[list[int]]) -> None:
        """Each member's calibration samples come in groups of these sizes."""

    def stored_config(self) -> dict[str, Any]:
        """The class and the options. A state loads only into a module that has the same."""
        return {"kind": type(self.conformal_module).__qualname__}

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        """The fewest calibration samples per member with which the results can be informative."""
        return 1

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        """Raise the error that `calibrate` would for one member's outputs, called `name`, and their targets."""
        require_finite(output, name)

    def require_calibrated(self) -> None:
        return

    def require_room_for(self, *, strata: bool, weights: bool) -> None:
        module = self.conformal_module
        for name, function, is_given in (("strata", "strata_fn", strata), ("row_weights", "weight_fn", weights)):
            if is_given and not takes_argument(module.calibrate, name):
                raise TypeError(
                    f"Expected {type(module).__name__}.calibrate to take {name}=, since {function} is given, but it "
                    "does not."
                )
        if weights and self.sets_config is not None:
            self.sets_config.require_room_for_weights()

    def made_repeatable(self) -> nn.Module:
        """An uncalibrated copy that gives the same result for the same input."""
        raise ValueError(
            f"Expected no repeatable=True with {type(self.conformal_module).__name__}, which has no such option. "
            "Configure its draws on the module itself. A selection draws nothing with randomized=False."
        )

    def calibrate_members(self, outputs: list[Tensor], target: Tensor | list[Tensor], **options: object) -> None:
        """`target` is one tensor if all members have the same samples."""
        calibrate = self.conformal_module.calibrate
        calibrate(outputs, target, **given_options(options, calibrate))

    def results_for(self, outputs: list[Tensor], **options: object) -> Any:
        return self.conformal_module(outputs, **given_options(options))

    def read_state(self, state: Mapping[str, Any]) -> Any:
        """The calibration in a state dict. It raises an error if that cannot be loaded, and changes nothing."""

    def make_room_for(self, state: Mapping[str, Any]) -> None:
        """Called before this state is loaded."""


def takes_argument(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())


def given_options(options: dict[str, Any], function: Callable[..., Any] | None = None) -> dict[str, Any]:
    """Those that are not None. A `function` may also do without the ones that the pipeline adds by itself."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in ("u", "generator", "rounding"):
        if function is not None and name in given and not takes_argument(function, name):
            del given[name]
    return given
