"""Noticing that a loaded predictor is not the saved one, by its members' outputs on a synthetic batch."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .._check_record import Check
from .._core.tensors import name_of_dtype
from .._data.batch_form import Form, form_of, synthetic_batch
from .._data.few_samples import first_samples_reversed, samples_to_check
from .._data.formats.batch_format import floating_dtype_of
from .._random_state import isolated_rng
from .._warnings import GuaranteeWarning, warn
from .agreement import Tolerance, Values, evenly_spaced, rounding_on, values_of
from .runner import Conditions, Runner

MOST_SAMPLES = 4
#: Of each member's outputs, this many are stored.
STORED_VALUES = 16
#: Another machine may round very differently, so outputs may move by this fraction of their spread.
ALLOWED_FRACTION = 0.01

DIFFERS = (
    "Expected the loaded predictor to give the outputs of the saved one, but it gives other outputs on a synthetic "
    "input, so the guarantee would be lost. {advice} The predictor raises an error when it is called, until this is "
    "corrected."
)
LACKS_PREDICT_FN = "The saved predictor had a predict_fn, which is not stored. Pass the same predict_fn again."
OTHER_STATE = (
    "A model, its predict_fn or a batch hook uses something that is not in the state_dict, such as a fitted scaler, "
    "a plain attribute or training data. Build each model with the values that it had, or keep them in buffers "
    "(register_buffer), or save the whole predictor with torch.save."
)


def with_probe(
    conditions: Conditions,
    runner: Runner,
    models: list[nn.Module],
    device: torch.device,
    raw: Any,
    calibrated: Values,
    takes_a_probe: bool,
) -> Conditions:
    """The conditions with the form of the batch, and with the outputs on a synthetic one if the models accept it."""
    conditions = conditions._replace(
        has_predict_fn=runner.reader.predict_fn is not None,
        batch=form_of(raw),
        weights=name_of_dtype(floating_dtype_of(models[0])),
    )
    if not takes_a_probe:
        return conditions
    few = first_samples_reversed(raw, min(MOST_SAMPLES, samples_to_check(models[0])))
    for form in [form_of(batch) for batch in (few, raw) if batch is not None]:
        if (outputs := _outputs_on(form, runner, models, device)) is not None:
            break
    else:
        return conditions
    rounding = runner.rounding(models, device)
    probe = {
        "outputs": [values.tolist() for values in outputs],
        "rounding": rounding,
        "spread": max(Tolerance.of(values, rounding).spread for values in (outputs, calibrated)),
        "runs_hooks": runner.runs_hooks,
        "device": device.type,
    }
    return conditions._replace(batch=form, probe=probe)


def _outputs_on(form: Form, runner: Runner, models: list[nn.Module], device: torch.device) -> Values | None:
    batch = synthetic_batch(form)
    with isolated_rng(0), warnings.catch_warnings(action="ignore"), torch.compiler.set_stance("force_eager"):
        outputs = values_of(lambda: runner.outputs_for_raw(models, batch, device))
    if outputs is None:
        return None
    return [evenly_spaced(values.flatten().double(), STORED_VALUES) for values in outputs]


class LoadCheck:
    """The comparison that a loaded predictor has yet to pass. A program may complete its models after loading."""

    def __init__(self, saved_dtypes: Iterable[torch.dtype]) -> None:
        self._saved_dtypes = set(saved_dtypes)
        self.result = Check("skipped", "The predictor is compared with the saved one at its first call.")
        self.is_pending = True
        self._has_raised = False  # on the kind of device on which the saved one did not

    @property
    def has_failed(self) -> bool:
        return self.result.status == "failed"

    def warn_unless_as_saved(self, runner: Runner, models: list[nn.Module], device: torch.device) -> None:
        self.result = self._compared(runner, models, device)
        self.is_pending = self.result.status != "passed"
        if self.has_failed:
            warn(self.result.detail, GuaranteeWarning)
        elif self.is_pending and (_lacks_predict_fn(runner) or self._has_raised):
            message = f"The loaded predictor may give other outputs than the saved one. {_advice_for(runner)}"
            warn(message, GuaranteeWarning)

    def require_as_saved(self, runner: Runner, models: list[nn.Module], device: torch.device) -> None:
        self.result = self._compared(runner, models, device)
        if self.has_failed:
            raise ValueError(self.result.detail)
        self.is_pending = False

    def _compared(self, runner: Runner, models: list[nn.Module], device: torch.device) -> Check:
        conditions = runner.conditions
        if conditions is None or conditions.batch is None or (probe := conditions.probe) is None:
            return Check("skipped", "The saved state has no outputs on a synthetic batch to compare with.")
        if probe["runs_hooks"] and not runner.runs_hooks:
            return Check("skipped", "The saved predictor ran batch hooks, and this one leaves those to you.")
        if device.type == "meta" or (found := _outputs_on(conditions.batch, runner, models, device)) is None:
            self._has_raised = device.type == probe["device"]
            return Check("skipped", f"The models cannot run the synthetic batch on {device.type}.")
        rounding = max(probe["rounding"], runner.rounding(models, device), rounding_on(device, self._saved_dtypes))
        expected = [torch.tensor(values, dtype=torch.float64, device="cpu") for values in probe["outputs"]]
        if Tolerance(rounding, probe["spread"], ALLOWED_FRACTION).holds(expected, found):
            return Check("passed", "The predictor gives the outputs of the saved one on a synthetic batch.")
        return Check("failed", DIFFERS.format(advice=_advice_for(runner)))


def _lacks_predict_fn(runner: Runner) -> bool:
    return runner.conditions is not None and runner.conditions.has_predict_fn and runner.reader.predict_fn is None


def _advice_for(runner: Runner) -> str:
    return LACKS_PREDICT_FN if _lacks_predict_fn(runner) else OTHER_STATE
