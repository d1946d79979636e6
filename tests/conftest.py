import logging
import os
from collections import Counter

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_p2e._core.device import holds_float64

from . import strict_device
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
#: A case of a test here takes up to a second. Every fourth case runs in the README's command, and the rest are slow.
COSTLY = (
    "tests/callbacks/",
    "tests/options/",
    "test_checks.py",
    "test_coverage.py",
    "test_evaluating.py",
    "test_exact_sets.py",
    "test_levels.py",
    "test_macro_coverage.py",
    "test_missing_targets.py",
    "test_online.py",
    "test_pickles.py",
    "test_readable_sets.py",
    "test_risk.py",
    "test_saving.py",
    "test_verifying.py",
)
#: These run first, so that no worker is left alone with one of them at the end.
LONGEST = ("::test_exports[", "::test_two_ranks[", "::test_distilgpt2_")
#: `--subset` keeps these tests whole, and one in so many of the others.
ALWAYS_IN_SUBSET = "tests/modules/test_devices.py"
SUBSET_STEP = 10


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device to test on, such as cuda or strict")
    parser.addoption("--no-float64", action="store_true", help="have the strict device refuse float64, as MPS does")
    parser.addoption(
        "--deterministic", action="store_true", help="turn torch's deterministic algorithms on for the core"
    )
    parser.addoption("--subset", action="store_true", help="run a representative part of the tests that take a device")
    parser.addoption("--all-onnx", action="store_true", help="export every pair of options to ONNX")
    parser.addoption("--probabilities", help="a CSV file with a header: a probability per class, then the label")


def pytest_configure(config):
    if config.getoption("--device") == strict_device.NAME:
        if not strict_device.compiler():
            raise pytest.UsageError("--device strict needs a C++ compiler: install one, or name it in CXX.")
        strict_device.install(float64=not config.getoption("--no-float64"))
    elif config.getoption("--no-float64"):
        raise pytest.UsageError("--no-float64 needs --device strict.")


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(scope="session")
def float64(device):
    """For a test that puts float64 on the device."""
    if not holds_float64(device):
        pytest.skip(f"{device} has no float64")


@pytest.fixture(autouse=True)
def seeded_in_scratch_folder(tmp_path, monkeypatch, request):
    if request.config.getoption("--deterministic"):  # a Trainer has a switch of its own for this
        torch.use_deterministic_algorithms("callbacks" not in request.node.nodeid)
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device") != "cpu":  # the others would only run on the CPU again
        select(config, items, [item for item in items if "device" in item.fixturenames])
    if config.getoption("--subset"):
        first = SUBSET_STEP // 2 if config.getoption("--no-float64") else 0  # so the two runs of CI differ
        whole = [item for item in items if ALWAYS_IN_SUBSET in item.nodeid]
        select(config, items, whole + items[first::SUBSET_STEP])
    elif config.getoption("--device") == "cpu":
        mark_costly_cases(items)
    for item in items:
        if any(name in item.nodeid for name in SLOW):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: not any(name in item.nodeid for name in LONGEST))


def select(config, items, kept):
    kept = set(kept)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def mark_costly_cases(items):
    cases_seen = Counter()
    for item in items:
        test = item.nodeid.partition("[")[0]
        if any(name in test for name in COSTLY) and cases_seen[test] % 4:
            item.add_marker(pytest.mark.slow)
        cases_seen[test] += 1
