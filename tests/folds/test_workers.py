"""What reaches a worker, and what comes back from it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

from torch_p2e import cross_conformal

from ..processes import ROOT, run_python
from .project import bounds, fit, least_squares, new_model, rows

SCRIPT = """
import multiprocessing, sys, torch
from concurrent.futures import ProcessPoolExecutor
from torch.utils.data import DataLoader, Dataset
sys.path.insert(0, {root!r})
from tests.folds.project import least_squares, rows
from torch_p2e import cross_conformal
{body}
"""
SWITCHES = """
class Own(Dataset):
    def __init__(self):
        self.rows = rows(40)
    def __len__(self):
        return 40
    def __getitem__(self, index):
        return self.rows[index]

def joined(samples):
    return torch.utils.data.default_collate(samples)

def switches():
    cudnn = torch.backends.cudnn
    return cudnn.deterministic, cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision

def train(subset):
    (batch,) = DataLoader(subset, 40, num_workers=1, collate_fn=joined)
    model = least_squares(torch.utils.data.TensorDataset(*batch))
    model.seen = switches()
    return model

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        before = pool.submit(switches).result()
        torch.backends.cudnn.deterministic = True
        torch.backends.cudnn.conv.fp32_precision = "ieee"
        torch.backends.cuda.matmul.fp32_precision = "tf32"
        seen = cross_conformal(train, Own(), 2, executor=pool, progress=False).models[0].seen
        print(*seen, pool.submit(switches).result() == before)
"""
FORK_SERVER = """
def train(subset):
    model = least_squares(subset)
    model.threads = torch.get_num_threads()
    return model

if __name__ == "__main__":
    torch.set_num_threads(2)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_p2e"])
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (2,)) as pool:
        print(cross_conformal(train, rows(40), 2, executor=pool, progress=False).models[0].threads)
"""


def output_of(body):
    Path("script.py").write_text(SCRIPT.format(root=str(ROOT), body=body))
    return run_python("script.py").split()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has it from 2.9 on")
def test_a_spawned_worker_gets_the_backends_switches_and_can_start_loader_workers():
    assert output_of(SWITCHES) == ["True", "ieee", "tf32", "True"]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="threads are counted on Linux only")
def test_a_fork_servers_worker_keeps_its_threads():
    assert output_of(FORK_SERVER) == ["2"]


def waiting_seed():
    """The one that CUDA would take as it starts."""
    set_seed, _ = [call for call in torch.cuda._lazy_seed_tracker.get_calls() if call][-1]
    return set_seed.__closure__[0].cell_contents


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA must not have started")
def test_a_folds_seed_waits_for_cuda_and_the_users_comes_back():
    seen = []

    def train(subset):
        seen.append((waiting_seed(), torch.initial_seed()))
        return least_squares(subset)

    torch.manual_seed(5)
    cross_conformal(train, rows(40), 2, progress=False)
    assert [waiting == own != 5 for waiting, own in seen] == [True, True]
    assert waiting_seed() == 5


def normalized(subset):
    model = new_model()
    nn.utils.parametrizations.weight_norm(model[0])
    return fit(model, subset)


def normalized_by_a_hook(subset):
    model = new_model()
    nn.utils.weight_norm(model[0])
    return fit(model, subset)


def scripted(subset):
    return torch.jit.script(fit(new_model(), subset))


def with_a_scripted_layer(subset):
    return nn.Sequential(scripted(subset))


def never(subset):
    pytest.fail("A saved fold was trained again.")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("train", [normalized, normalized_by_a_hook, scripted, with_a_scripted_layer])
@pytest.mark.parametrize("way", ["saved", pytest.param("sent", marks=pytest.mark.slow)])
def test_modules_that_torch_does_not_pickle(train, way):
    call = partial(cross_conformal, dataset=rows(60), n_folds=2, progress=False)
    expected = call(train, dirpath="folds")
    if way == "saved":
        found = call(never, dirpath="folds")
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            found = call(train, executor=pool)
    torch.testing.assert_close(bounds(found), bounds(expected), atol=0, rtol=0)
    assert found.models.state_dict().keys() == expected.models.state_dict().keys()
