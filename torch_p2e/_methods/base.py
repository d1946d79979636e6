"""The base class of all calibrated methods."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from .._core.arrays import Array
from .._core.calibration.migrations import require_same_settings
from .._core.calibration.state import KEYS, checked_header, under_prefix, with_checksum
from .._core.device import holds_float64, keeping_dtype, on_host
from .._core.inputs import (
    as_members,
    per_member,
    read_rounding,
    require_finite,
    require_generator,
    require_member_count,
    require_same_device,
    warn_of_other_orders,
    working_dtype,
)
from .._core.options import exact_alpha
from .._core.rules.ranks import samples_for_level
from .._core.tasks.task import Layout
from .._data.batches import Scored
from .._storage.pickling import with_picklable_functions
from .._storage.versions import require_known_format
from .._warnings import UninformativeWarning, warn
from .evidence import AuditedPromise, Evidence
from .interface import MethodInterface

if TYPE_CHECKING:
    from torchmetrics import Metric

#: The library's own methods, by the name under which their states are stored.
BUILT_IN_METHODS: dict[str, type["ConformalMethod"]] = {}

DROP_MISSING = "Drop samples whose target is missing, if that has nothing to do with its value."


@dataclass
class MemberSamples:
    """One member's calibration samples, as `ConformalMethod.calibrate_member` gets them.

    Attributes:
        preds, target: Tensors on the CPU. The predictions are float32 or float64.
        member, members: The number of this member, from 0, and how many there are.
        generator, rounding: As given to `calibrate`.
        facts: Values that JSON can hold, which are stored with the calibration. `sizes` has each member's number
            of samples. All members get the same dict, and may add to it.
    """

    preds: Tensor
    target: Tensor
    member: int
    members: int
    generator: torch.Generator | None
    rounding: float
    facts: dict[str, Any]


class ConformalMethod(MethodInterface, nn.Module):
    """The base class of calibrated methods. It reads their inputs, stores their state and moves it between devices.

    A subclass passes its options to this constructor, and defines `calibrate_member`, `forward` and `misses`. It
    then works in `ConformalEnsemble`, `cross_conformal` and both callbacks, and is audited there.
    docs/architecture.md has an example.

    Args:
        settings: The subclass's arguments, as values that JSON can hold. `alpha` is the bound on the mean miss.
    """

    #: The members' calibrations, one after another.
    scores: Tensor
    can_be_audited = True
    counts_groups_once = True
    _PREDS_NAME = "preds"
    _LEVEL_NAME = "alpha"
    #: The name of the metric that its level bounds.
    bounded_metric = "miss_rate"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torch_p2e.") and not cls.__name__.startswith("_"):
            BUILT_IN_METHODS[cls.__name__] = cls

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings
        self._install(None, torch.empty(0).device)

    @property
    def alpha(self) -> float:
        """The level of its guarantee."""
        return float(self.settings[self._LEVEL_NAME])

    # What a subclass defines.

    def calibrate_member(self, samples: MemberSamples) -> Tensor:
        """One member's calibration, such as its threshold, as a tensor with one axis. It becomes part of `scores`."""
        raise NotImplementedError

    def misses(self, results: Any, target: Tensor) -> Tensor:
        """For the results of a call, each sample's miss from 0 to 1, or NaN if the promise does not apply to it."""
        raise NotImplementedError

    # Reading inputs.

    def calibrate(
        self, preds: Array, target: Array, *, generator: torch.Generator | None = None, rounding: float = 0.0
    ) -> Self:
        """Replace the calibration by one on these samples, which no member may have trained on.

        Args:
            preds: One model's outputs, or a list with each member's.
            target: One tensor for all members, or a list with one each.
            generator: The source of all draws here, in place of torch's global generator.
            rounding: As in `ConformalRegressor.calibrate`.
        """
        return self._calibrate(preds, target, generator, rounding, {})

    def _calibrate(
        self, preds: Array, target: Array, generator: torch.Generator | None, rounding: float, facts: dict[str, Any]
    ) -> Self:
        members = self._read_members(preds, generator, target=target)
        targets = per_member(target, len(members), "target")
        rounding = read_rounding(rounding)
        device = members[0].device
        dtype = working_dtype(*[member.dtype for member in members])
        facts["sizes"] = [len(member) for member in members]
        parts = []
        with on_host():
            for number, member in enumerate(members):
                name = self._PREDS_NAME
                if len(members) > 1:
                    name += f" of member {number}"
                if not member.numel():
                    raise ValueError(f"Expected at least one sample, but got {name} of shape {tuple(member.shape)}.")
                outputs = member.to("cpu", dtype)
                y = targets[number].cpu()
                self.require_sound(outputs, y, name)
                samples = MemberSamples(outputs, y, number, len(members), generator, rounding, facts)
                parts.append(self.calibrate_member(samples))
            self._warn_of_few_samples(facts["sizes"])
            self._install((torch.cat(parts), facts), device)
        return self

    def _read_members(self, preds: Array, generator: torch.Generator | None = None, **paired: Array) -> list[Tensor]:
        members = as_members(preds, self._PREDS_NAME)
        require_generator(generator)
        warn_of_other_orders(preds, self._PREDS_NAME, **paired)
        return members

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        """Raise an error for one member's outputs, called `name`, or their targets, if they cannot calibrate."""
        if len(target) != len(output):
            raise ValueError(f"Expected a target for each of {len(output)} samples, but got {len(target)}.")
        require_finite(output, name)
        require_finite(target, "target", advice=DROP_MISSING)

    def rows_needed(self, members: int, layout: Layout | None = None) -> int:
        """The fewest calibration samples per member with which the results can be informative."""
        return samples_for_level(self._audited_level())

    def _warn_of_few_samples(self, sizes: list[int]) -> None:
        needed = self.rows_needed(len(sizes))
        if min(sizes) < needed:
            warn(
                f"At least {needed} calibration samples per member are needed for "
                f"{self._LEVEL_NAME}={self.settings[self._LEVEL_NAME]}, but one has {min(sizes)}. The results will "
                f"not be informative. Add samples or raise {self._LEVEL_NAME}.",
                UninformativeWarning,
            )

    def members_of(self, preds: Array, generator: torch.Generator | None = None) -> list[Tensor]:
        """For `forward`: each member's outputs as a tensor, after checking that they suit the calibration."""
        members = self._read_members(preds, generator)
        require_member_count(members, len(self.calibration_sizes))
        if any(member.shape != members[0].shape for member in members):
            raise ValueError(
                f"Expected all members' preds to have one shape, but got {[tuple(m.shape) for m in members]}."
            )
        require_same_device(members[0], self.scores)
        return members

    def _comparable(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the `scores` at the lower of their precisions, at which ties remain ties."""
        if values.dtype == self.scores.dtype:
            return values, self.scores
        return values.float(), self.scores.float()

    def with_alpha(self, alpha: float) -> Self:
        """A copy at another level, for a method whose calibration does not depend on its level."""
        raise ValueError(
            f"Expected a method that can change its level, but the calibration of {type(self).__name__} is for only "
            f"one level. Calibrate a new one with {self._LEVEL_NAME}={alpha}."
        )

    # Measuring results.

    def _audited_level(self) -> Fraction:
        return exact_alpha(self.settings["alpha"])

    def audited_promise(self) -> AuditedPromise:
        return AuditedPromise.of_equal_members("mean of 1 - miss", self._audited_level(), self.calibration_sizes)

    def audit_evidence(self, scored: Scored, results: Any, generator: torch.Generator) -> Evidence:
        misses = self.misses(results, scored.target).float()
        return Evidence.of_samples(torch.stack([misses, 0 * misses + float(self._audited_level()), 0 * misses]))

    def new_metrics(self) -> dict[str, "Metric"]:
        """torchmetrics for `trainer.test`, by name. Each is updated with a batch's results and targets."""
        return {}

    def sample_values(self, results: Any, target: Tensor) -> dict[str, Tensor]:
        """Values with one entry per sample, by name. `trainer.test` logs their means, and leaves NaN out."""
        return {"miss_rate": self.misses(results, target)}

    def summary_of(self, values: dict[str, Tensor], has_target: bool) -> dict[str, Tensor]:
        """The metrics that follow from the `sample_values` of all samples."""
        return {name: by_sample.float().nanmean() for name, by_sample in values.items()}

    # Stored state and devices.

    @property
    def is_calibrated(self) -> bool:
        """Whether a calibration has been made or loaded."""
        return self.facts is not None

    @property
    def calibration_sizes(self) -> list[int]:
        """The number of calibration samples of each member."""
        return list(self.known_facts()["sizes"])

    def known_facts(self) -> dict[str, Any]:
        self.require_calibrated()
        assert self.facts is not None
        return self.facts

    def require_calibrated(self) -> None:
        if not self.is_calibrated:
            raise ValueError(
                f"Expected a calibrated {type(self).__name__}, but it is not. "
                "Call calibrate(preds, target) on held-out samples, or load a calibrated state, first."
            )

    def _kind(self) -> type[Any]:
        """The class whose name is stored. For a user's subclass of one of ours, that is ours."""
        return next((kind for kind in type(self).__mro__ if BUILT_IN_METHODS.get(kind.__name__) is kind), type(self))

    def stored_config(self) -> dict[str, Any]:
        return {"kind": self._kind().__name__, **self.settings}

    @classmethod
    def from_stored_config(cls, config: dict[str, Any]) -> "ConformalMethod":
        """The `config` lacks its kind."""
        return cls(**config)

    def _install(self, calibration: Any, device: torch.device) -> None:
        scores, facts = calibration or (torch.empty(0, dtype=torch.float32, device="cpu"), None)
        if scores.dtype == torch.float64 and not holds_float64(device):
            scores = scores.float()  # the outputs there are rounded in the same way
        with on_host():
            state = with_checksum(
                {"config": self.stored_config(), "calibration": facts}, {"scores": scores.cpu().clone()}
            )
            for name, tensor in state.items():
                self.register_buffer(name, tensor.to(device))
        self.facts: dict[str, Any] | None = facts

    def read_state(self, state: Mapping[str, Any]) -> Any:
        header = checked_header(state)
        require_same_settings(header["config"], json.loads(json.dumps(self.stored_config())))
        return state["scores"], header["calibration"]

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *further: Any) -> None:
        state = under_prefix(state_dict, prefix)
        if state.keys().isdisjoint(KEYS):
            further[2].extend(prefix + key for key in KEYS)  # the missing keys
            return
        device = self.scores.device
        with on_host():
            calibration = self.read_state(state)
        if device.type == "meta":
            device = state["scores"].device
        self._install(calibration, device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow the device and keep the dtype: in half precision a score of 70000 is infinite."""

        def move_only(tensor: Tensor) -> Tensor:
            moved = keeping_dtype(fn, tensor)
            if moved.is_inference():
                return moved.clone()
            return moved

        device = fn(self.scores.new_empty(0, dtype=torch.float32)).device
        if self.scores.dtype == torch.float64 and not holds_float64(device):
            self._install(self.read_state(self.state_dict()), device)
        with torch.inference_mode(False):
            super()._apply(move_only, recurse)  # type: ignore[no-untyped-call]
        return self

    def __getstate__(self) -> dict[str, Any]:
        return with_picklable_functions(nn.Module.__getstate__(self))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        require_known_format(attributes["_buffers"]["format_version"], "the calibration state")
        super().__setstate__(attributes)  # type: ignore[no-untyped-call]

    def extra_repr(self) -> str:
        settings = [f"{name}={value}" for name, value in self._shown_settings().items()]
        if self.is_calibrated:
            return ", ".join([*settings, f"sizes={self.calibration_sizes}"])
        return ", ".join([*settings, "not calibrated"])

    def _shown_settings(self) -> dict[str, Any]:
        return self.settings


def module_like(state: Mapping[str, Any]) -> nn.Module:
    """An uncalibrated module that can load this state."""
    config = checked_header(state)["config"] if "header" in state else {}
    kind = BUILT_IN_METHODS.get(config.pop("kind", ""))
    if kind is None:
        raise ValueError("Expected conformal=, built like the saved one, since that is a method of your own.")
    return kind.from_stored_config(config)
