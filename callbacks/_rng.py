"""Keeping the callbacks' use of randomness apart from the user's."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng

# Under DDP Lightning reseeds, and seeds its samplers, from this variable.
SEED_VARIABLE = "PL_GLOBAL_SEED"


def derived_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


@contextmanager
def isolated_rng(seed: int | None = None) -> Iterator[None]:
    """Leave the global generators as they were found, and seed them meanwhile if a seed is given."""
    previous = os.environ.get(SEED_VARIABLE)
    with isolate_rng(include_cuda=torch.cuda.is_initialized()):
        if seed is not None:
            os.environ[SEED_VARIABLE] = str(seed)
            random.seed(seed)
            np.random.seed(seed)
            torch.manual_seed(seed)
        try:
            yield
        finally:
            os.environ.pop(SEED_VARIABLE, None)
            if previous is not None:
                os.environ[SEED_VARIABLE] = previous
