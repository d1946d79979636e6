"""The main fit is never changed, and never lost."""

import random

import numpy as np
import pytest
import torch

from torch_p2e.callbacks import CrossConformal

from .project import Net, loader, trainer


def generators():
    """The host's generators, and the seed that waits for CUDA to start."""
    waiting = [call[0].__closure__ for call in torch.cuda._lazy_seed_tracker.get_calls() if call]
    seeds = [cell.cell_contents for closure in waiting for cell in closure]
    return random.random(), np.random.rand(), torch.rand(1).item(), seeds


@pytest.mark.parametrize("fails", [False, True])
def test_global_generators_end_as_without_the_callback(fails):
    class Failing(Net):
        def on_train_end(self):
            if fails and self is not model and run.global_step:
                raise MemoryError

    found = []
    for callbacks in ([], [CrossConformal(2)]):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        model, run = Failing(), trainer(*callbacks)
        try:
            run.fit(model, loader(40, shuffle=True))
        except MemoryError:
            fails = None
        found.append(generators())
    assert fails is not True
    assert found[0] == found[1]
