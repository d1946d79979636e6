"""Samples that the user gives for tuning alone, so that all the others calibrate."""

from collections import Counter

import torch
from torch import Tensor
from torch.nn.functional import pad

from .samples import CalibrationSamples, Given


class SharedSamplesError(ValueError):
    """Tuning samples are among the calibration samples."""


def _identities(members: list[Given]) -> Counter[bytes]:
    tensors = [members[0].target, *(given.member for given in members)]
    parts = [values.reshape(len(values), -1)[:, :32] for values in tensors]
    # Rounded, since another batch size may change a model's last digits.
    table = torch.cat([part.cpu().float().nan_to_num() for part in parts], dim=1).contiguous().view(torch.int32) >> 10
    return Counter(row.tobytes() for row in table.numpy())


def require_apart(tuning: list[Given], calibration: list[Given]) -> None:
    """Equal values prove something only where samples do not otherwise repeat."""
    ours = _identities(tuning)
    theirs = _identities(calibration)
    shared = sum(count == 1 and theirs[row] == 1 for row, count in ours.items())
    repeats = sum(count > 1 for rows in (ours, theirs) for count in rows.values())
    if ours == theirs or shared > max(5 + 4 * repeats, min(len(ours), len(theirs)) // 20):
        raise SharedSamplesError(
            f"Expected tuning= to hold samples that are not used for calibration, but {shared or ours.total()} of "
            "them have the preds and target of a calibration sample, which breaks the guarantee. Pass other samples, "
            "or none."
        )


def joined(tuning: CalibrationSamples, calibration: CalibrationSamples) -> CalibrationSamples:
    """The tuning samples come first. Pooled positions are padded to one number."""
    width = max(tuning.target.shape[1], calibration.target.shape[1])

    def padded(values: Tensor, fill: float) -> Tensor:
        return pad(values, (0, 0) * (values.ndim - 2) + (0, width - values.shape[1]), value=fill)

    parts = (tuning, calibration)
    count = len(tuning.target)
    outputs = torch.cat([padded(part.outputs.to(calibration.outputs), torch.nan) for part in parts])
    target = torch.cat([padded(part.target.to(calibration.target), 0) for part in parts])
    missing_by_member = [
        torch.zeros_like(part.target, dtype=torch.bool) if part.missing is None else part.missing for part in parts
    ]
    missing = torch.cat([padded(member_missing, True) for member_missing in missing_by_member])
    strata = None if calibration.strata is None else pad(calibration.strata, (count, 0))
    usable = None if calibration.usable is None else pad(calibration.usable, (count, 0), value=True)
    weights = None if calibration.weights is None else pad(calibration.weights, (count, 0))
    return CalibrationSamples(outputs, target, missing if missing.any() else None, strata, usable, weights)
