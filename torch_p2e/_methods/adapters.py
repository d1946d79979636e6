"""What ensembles, folds and callbacks need of a calibrated method, whether it gives sets or anything else."""

import inspect
from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._core.calibration.method import Method
from .._core.inputs import require_finite
from .._core.rules.merges import PooledPValue
from .._core.tasks.task import Layout, Task
from .base import DecisionModule
from .sets import ConformalPredictor, change_calibration, method_of, tables_of, variant_of


class MethodAdapter:
    """For any module with `calibrate(list of preds, list of targets)`, whose state dict holds its calibration.

    Nothing is known of its results, so they are neither audited nor measured.
    """

    #: The settings of a module that gives sets, and how it reads outputs.
    sets: Method | None = None
    task: Task | None = None
    needs_exchangeable_members = needs_a_partition = False
    #: Whether a call's rows are decided together, and so must not be cut into batches.
    selects = False
    #: Whether it can be tested on fresh data; and whether its guarantee needs one calibration sample per group.
    can_be_audited = counts_groups_once = False
    needs_target = True

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    @property
    def device(self) -> torch.device | None:
        """None if it holds no tensor."""
        return next((tensor.device for tensor in chain(self.module.buffers(), self.module.parameters())), None)

    @property
    def takes_generator(self) -> bool:
        """In its call."""
        return isinstance(self.module, ConformalPredictor | DecisionModule)

    def config(self) -> dict[str, Any]:
        return {"kind": type(self.module).__qualname__}

    def tunes(self, members: int) -> bool:
        return False

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        return 1

    def check_members(self, members: int, *, shared_rows: bool) -> None:
        return

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        require_finite(output, name)

    def try_on(self, output: Tensor, target: Tensor) -> None:
        """Refuse, on an untrained model's first batch, what calibration certainly would."""
        return

    def require_calibrated(self) -> None:
        return

    def note_groups(self, counts: list[int], *, are_equal: bool) -> None:
        """Each member's calibration samples come in this many groups."""
        return

    def require_room_for(self, *, strata: bool, weights: bool) -> None:
        for name, function, given in (("strata", "strata_fn", strata), ("row_weights", "weight_fn", weights)):
            if given and not self._calibrate_takes(name):
                raise TypeError(
                    f"Expected {type(self.module).__name__}.calibrate to take {name}=, since {function} is given, but "
                    "it does not."
                )

    def _calibrate_takes(self, name: str) -> bool:
        parameters = inspect.signature(self.module.calibrate).parameters  # type: ignore[arg-type]
        return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def _without_unknown(self, options: dict[str, Any], optional: str) -> dict[str, Any]:
        return {name: value for name, value in options.items() if name != optional or self._calibrate_takes(name)}

    def repeatable(self) -> nn.Module:
        raise ValueError(
            f"Expected a module that gives sets with repeatable=True, but got {type(self.module).__name__}. "
            "Configure its draws on the module itself."
        )

    def calibrate(self, outputs: list[Tensor], target: Tensor | list[Tensor], **options: Any) -> None:
        """`target` is one tensor if all members have the same rows."""
        options = self._without_unknown(options, "generator")
        options.pop("rounding", None)
        targets = target if isinstance(target, list) else [target] * len(outputs)
        self.module.calibrate(outputs, targets, **_given(options))  # type: ignore[operator]

    def predict(self, outputs: list[Tensor], **options: Any) -> Any:
        return self.module(outputs, **_given(options))

    def require_loadable(self, state: Mapping[str, Any]) -> None:
        return

    def make_room_for(self, state: Mapping[str, Any]) -> None:
        """A buffer's shape may depend on the calibration, and torch loads only into the same shape."""
        for key, stored in state.items():
            owner, _, name = key.rpartition(".")
            buffers = getattr(dict(self.module.named_modules()).get(owner), "_buffers", {})
            if name in buffers:
                buffers[name] = torch.empty_like(stored, device=self.device)


class SetsAdapter(MethodAdapter):
    module: ConformalPredictor
    sets: Method
    task: Task
    can_be_audited = True

    def __init__(self, module: ConformalPredictor) -> None:
        super().__init__(module)
        self.sets = method_of(module)
        self.task = self.sets.task

    @property
    def needs_exchangeable_members(self) -> bool:  # type: ignore[override]
        return self.sets.rule.needs_exchangeable_members

    @property
    def needs_a_partition(self) -> bool:  # type: ignore[override]
        return self.needs_exchangeable_members or isinstance(self.sets.rule, PooledPValue)

    @property
    def device(self) -> torch.device:
        return self.module.scores.device

    def config(self) -> dict[str, Any]:
        return self.sets.config()

    def tunes(self, members: int) -> bool:
        return self.sets.weighting.tunes(members)

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        return self.sets.rows_needed(members, layout)

    def check_members(self, members: int, *, shared_rows: bool) -> None:
        self.sets.check_members(members, shared_rows=shared_rows)

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        self.sets.require_sound(output, target, name)

    def require_calibrated(self) -> None:
        tables_of(self.module)

    def note_groups(self, counts: list[int], *, are_equal: bool) -> None:
        change_calibration(self.module, group_counts=counts, has_equal_groups=are_equal)

    def require_room_for(self, *, strata: bool, weights: bool) -> None:
        if weights:
            self.sets.require_room_for_weights()

    def repeatable(self) -> nn.Module:
        return variant_of(self.module, repeatable=True)

    def calibrate(self, outputs: list[Tensor], target: Tensor | list[Tensor], **options: Any) -> None:
        self.module.calibrate(outputs, target, **self._without_unknown(options, "rounding"))  # a subclass may lack it

    def require_loadable(self, state: Mapping[str, Any]) -> None:
        self.sets.read(dict(state))

    def make_room_for(self, state: Mapping[str, Any]) -> None:
        return


class DecisionAdapter(MethodAdapter):
    module: DecisionModule
    can_be_audited = counts_groups_once = True

    def __init__(self, module: DecisionModule) -> None:
        super().__init__(module)
        self.selects, self.needs_target = module.selects, module.needs_target

    def config(self) -> dict[str, Any]:
        return self.module.config()

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        return self.module.rows_needed(members)

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        self.module.require_sound(output, target, name)

    def try_on(self, output: Tensor, target: Tensor) -> None:
        self.require_sound(output.nan_to_num(), target, "preds")

    def require_calibrated(self) -> None:
        self.module.known_facts()

    def repeatable(self) -> nn.Module:
        return self.module.made_repeatable()

    def calibrate(self, outputs: list[Tensor], target: Tensor | list[Tensor], **options: Any) -> None:
        self.module.calibrate(outputs, target, **_given(self._without_unknown(options, "generator")))  # type: ignore[operator]

    def require_loadable(self, state: Mapping[str, Any]) -> None:
        self.module.read_state(state)

    def make_room_for(self, state: Mapping[str, Any]) -> None:
        return


def adapter_of(module: object) -> MethodAdapter:
    if isinstance(module, DecisionModule):
        return DecisionAdapter(module)
    if isinstance(module, ConformalPredictor):
        return SetsAdapter(module)
    if not isinstance(module, nn.Module) or not callable(getattr(module, "calibrate", None)):
        raise TypeError(
            "Expected conformal to be a module such as ConformalRegressor(), or any nn.Module with "
            f"calibrate(list of preds, list of targets), but got {module!r}."
        )
    return MethodAdapter(module)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
