"""Uses of e-values beyond a set at a fixed level."""

import torch
from torch import Tensor

from ..arrays import Array
from ..inputs import as_float


def post_hoc_p_values(e_values: Array) -> Tensor:
    """1 / E, which may be compared with a threshold that is chosen after seeing it.

    For any such threshold d > 0, the mean of 1{p <= d} / d is at most 1. The result is not capped at 1.

    >>> post_hoc_p_values(torch.tensor([20.0, 0.5]))
    tensor([0.0500, 2.0000])
    """
    return as_float(e_values, "e_values").reciprocal()


def log_e_product(log_e_values: Array, dim: int = -1, *, running: bool = False) -> Tensor:
    """The log of the product along `dim`, or with `running`, of every partial product.

    The product is an e-value only if the factors are independent: each needs its own calibration samples and its own
    test sample. Members that score the same test sample are not independent.

    >>> log_e_product(torch.tensor([-900.0, 2.0, 3.0]))
    tensor(-895.)
    """
    logs = as_float(log_e_values, "log_e_values")
    if not running:
        return logs.sum(dim)
    if torch.are_deterministic_algorithms_enabled():  # CUDA then rejects a running sum of floats
        return logs.cpu().cumsum(dim).to(logs.device)
    return logs.cumsum(dim)
