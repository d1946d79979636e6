"""Samples of what format 3 added: distributions, risk control and selection."""

import pytest
import torch

from ..samples import cases
from .test_later_samples import unpickled
from .test_samples import FORMATS, read


@pytest.mark.parametrize("whole", [False, True], ids=["state dict", "pickle"])
@pytest.mark.parametrize("name", cases.METHODS)
@pytest.mark.parametrize("folder", FORMATS[2:], ids=lambda folder: folder.name)
def test_a_stored_method_gives_its_results(folder, name, whole):
    sample = read(folder / "methods.pt")[name]
    if whole:
        method = unpickled(sample)
    else:
        (method := cases.METHODS[name]()).load_state_dict(sample["state"])
    assert len(sample["results"].unique()) > 1
    torch.testing.assert_close(cases.results_of(method, sample["preds"]), sample["results"])
