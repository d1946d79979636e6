import logging
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from .startup import sitecustomize  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The tensors here are small, and test processes run side by side.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

SLOW = (
    "test_processes.py",
    "test_onnx.py",
    "test_compile_and_export",
    "test_the_ddp_example",
    "test_the_serving_example",
)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device to test on, such as cuda")
    parser.addoption("--probabilities", help="a CSV file with a header: a probability per class, then the label")


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def seeded_in_scratch_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)


def pytest_collection_modifyitems(items):
    for item in items:
        if any(name in item.nodeid for name in SLOW):
            item.add_marker(pytest.mark.slow)
