"""A calibration's signed scores on the device, with the sums that distributions need of them."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..sets.mixture import Residuals
from .state import Calibration


class ResidualTables(nn.Module):
    def __init__(self, calibration: Calibration) -> None:
        super().__init__()
        runs = calibration.runs
        total, columns = calibration.scores.shape
        counts = torch.tensor(runs.counts, device="cpu").flatten()
        starts = torch.from_numpy(runs.starts())
        sizes = torch.from_numpy(np.broadcast_to(runs.sizes(), (*starts.shape, columns)).copy())
        run = torch.arange(len(counts), device="cpu").repeat_interleave(counts)
        first = starts.flatten()[run]
        size = sizes.flatten(0, 1)[run].clamp(min=1)
        place = (torch.arange(total, device="cpu") - first)[:, None]
        values = runs.keys.double().masked_fill(runs.keys == torch.inf, 0)  # a missing score is inf

        sums = pad((values / size).cumsum(dim=0), (0, 0, 1, 0))
        # Of n sorted values, the i-th from 0 is the larger in i pairs, and the smaller in n - 1 - i.
        half_gaps = values.new_zeros(len(counts), columns).index_add_(0, run, values * (2 * place + 1 - size) / size**2)
        margins = values.new_tensor(calibration.tie_margins or [0.0] * columns).repeat(starts.shape[1])
        tables = Residuals(
            values=values.T.flatten(),
            running_means=(sums[1:] - sums[first]).T.flatten(),
            starts=(starts[..., None] + total * torch.arange(columns, device="cpu")).flatten(1),
            sizes=sizes.flatten(1),
            half_gaps=half_gaps.view(len(starts), -1),
            tie_margins=margins,
        )
        for name, table in tables._asdict().items():
            self.register_buffer(name, _in_dtype(table, runs.keys.dtype), persistent=False)

    def table(self) -> Residuals:
        return Residuals(*[getattr(self, name) for name in Residuals._fields])


def _in_dtype(table: Tensor, dtype: torch.dtype) -> Tensor:
    return (table.to(dtype) if table.is_floating_point() else table).contiguous()
