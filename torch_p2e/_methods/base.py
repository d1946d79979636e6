"""The base of the modules that give decisions, and not sets: their stored state, and what callbacks ask of them."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._core.arrays import Array
from .._core.calibration.migrations import require_same_settings
from .._core.calibration.state import KEYS, WHAT, opened, sealed, under_prefix
from .._core.device import keeping_dtype, on_host
from .._core.inputs import as_members, require_member_count, require_same_device, warn_of_other_orders
from .._storage.pickling import with_picklable_functions
from .._storage.versions import require_known_format


class DecisionModule(nn.Module):
    """Its calibration is one float32 tensor, `scores`, and a few plain `facts`."""

    scores: Tensor
    #: Whether a call's rows are decided together, and so must not be cut into batches.
    selects = False
    needs_target = True
    #: The name of what the audit measures, whose mean should be at least 1 - `audited_level`.
    audited_metric: str

    def __init__(self, settings: dict[str, Any]) -> None:
        """`settings` are the constructor's arguments, as JSON can hold them."""
        super().__init__()
        self.settings = settings
        self.facts: dict[str, Any] | None = None
        self.install(torch.empty(0, dtype=torch.float32, device="cpu"), None, torch.empty(0).device)

    @property
    def is_calibrated(self) -> bool:
        """Whether a calibration has been made or loaded."""
        return self.facts is not None

    @property
    def calibration_sizes(self) -> list[int]:
        """How many rows calibrate each member."""
        return list(self.known_facts()["sizes"])

    def config(self) -> dict[str, Any]:
        kind = next(own for own in type(self).__mro__ if own.__module__ in ("torch_p2e.risk", "torch_p2e.selection"))
        return {"kind": kind.__name__, **self.settings}

    def rows_needed(self, members: int) -> int:
        return 1

    def require_sound(self, output: Tensor, target: Tensor, name: str) -> None:
        """Refuse one member's outputs, called `name`, or their targets, as `calibrate` would."""
        raise NotImplementedError

    @property
    def audited_level(self) -> Fraction:
        raise NotImplementedError

    def audited_sizes(self) -> list[int]:
        """For each member, how many calibration samples the promise rests on."""
        raise NotImplementedError

    def audit_terms(
        self, outputs: list[Tensor], target: Tensor, u: Tensor | None, generator: torch.Generator | None
    ) -> Tensor:
        """(3, n): each sample's miss from 0 to 1, its expected miss, and how far its p-value is under its mean.

        All three are NaN for a sample to which the promise does not apply.
        """
        raise NotImplementedError

    def made_repeatable(self) -> "DecisionModule":
        """An uncalibrated copy that gives the same result for the same input."""
        raise ValueError(
            f"Expected no repeatable=True with {type(self).__name__}, whose one draw is for all candidates. For picks "
            "without a draw, give it randomized=False."
        )

    def known_facts(self) -> dict[str, Any]:
        if self.facts is None:
            raise ValueError(
                f"Expected a calibrated {type(self).__name__}, but it is not. "
                "Call calibrate on held-out rows, or load a calibrated state, first."
            )
        return self.facts

    def members_of(self, preds: Array) -> list[Tensor]:
        members = as_members(preds, "preds")
        warn_of_other_orders(preds)
        require_member_count(members, len(self.calibration_sizes))
        if any(member.shape != members[0].shape for member in members):
            raise ValueError(
                f"Expected all members' preds to have one shape, but got {[tuple(m.shape) for m in members]}."
            )
        require_same_device(members[0], self.scores)
        return members

    def install(self, scores: Tensor, facts: dict[str, Any] | None, device: torch.device) -> None:
        with on_host():
            state = sealed({"config": self.config(), "calibration": facts}, {"scores": scores.cpu().clone()})
            for name, tensor in state.items():
                self.register_buffer(name, tensor.to(device))
        self.facts = facts

    def read_state(self, state: Mapping[str, Any]) -> dict[str, Any] | None:
        """The facts of a state dict, which must have been saved under these settings."""
        header = opened(state)
        require_same_settings(header["config"], self.config())
        facts: dict[str, Any] | None = header["calibration"]
        return facts

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *further: Any) -> None:
        state = under_prefix(state_dict, prefix)
        if state.keys().isdisjoint(KEYS):
            further[2].extend(prefix + key for key in KEYS)  # the missing keys
            return
        facts = self.read_state(state)
        self.install(state["scores"], facts, state["scores"].device if self.scores.is_meta else self.scores.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow the device and keep the dtype."""
        with torch.inference_mode(False):
            super()._apply(lambda tensor: keeping_dtype(fn, tensor), recurse)  # type: ignore[no-untyped-call]
        return self

    def __getstate__(self) -> dict[str, Any]:
        return with_picklable_functions(nn.Module.__getstate__(self))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        require_known_format(attributes["_buffers"]["format_version"], WHAT)
        super().__setstate__(attributes)  # type: ignore[no-untyped-call]

    def extra_repr(self) -> str:
        settings = [f"{name}={value}" for name, value in self.settings.items()]
        return ", ".join([*settings, f"sizes={self.calibration_sizes}" if self.is_calibrated else "not calibrated"])
