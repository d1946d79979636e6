"""A calibration that cannot fit in memory says so after one batch. Each case runs in a process with a real limit."""

import sys
from pathlib import Path

import pytest

from ..processes import run_python

SCRIPT = """
import re, resource, torch
import lightning as L
from torch.utils.data import DataLoader
from torch_p2e import ConformalEnsemble, cross_conformal
from torch_p2e.callbacks import CrossConformal
from torch_p2e.risk import RiskControl

torch.set_num_threads(1)

class Images:
    def __init__(self, count):
        self.count = count
    def __len__(self):
        return self.count
    def __getitem__(self, index):
        x = torch.randn(128, 128, generator=torch.Generator().manual_seed(index))
        return x, x > 2

class Net(L.LightningModule):
    samples = 0
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.ones(()))
    def forward(self, x):
        Net.samples += len(x)
        return self.factor * x
    def training_step(self, batch, index):
        return self(batch[0]).mean()
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)

def missed(masks, target):
    return (target & ~masks).flatten(1).any(dim=1).float()

def fit(method):
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    trainer = L.Trainer(max_epochs=1, accelerator="cpu", callbacks=[CrossConformal(conformal=method)], **quiet)
    trainer.fit(Net(), DataLoader(Images(50_000), 8))

def calibrate(method, data):
    ConformalEnsemble(Net(), method).calibrate(data, progress=False)

own = RiskControl(loss=missed)
mapped = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (mapped + 600_000_000, resource.RLIM_INFINITY))
works = {
    "ensemble": lambda: calibrate(own, Images(50_000)),
    "function": lambda: cross_conformal(lambda rows: rows[0] and Net(), Images(50_000), conformal=own, progress=False),
    "callback": lambda: fit(own),
    "few": lambda: calibrate(own, Images(500)),
    "reduced": lambda: calibrate(RiskControl(), Images(6000)),
    "stream": lambda: calibrate(own, iter(iter(DataLoader(Images(50_000), 64)).__next__, None)),
}
for name, work in works.items():
    Net.samples = 0
    try:
        work()
        print("RESULT", name, "fits")
    except MemoryError as error:
        print("RESULT", name, "early" if Net.samples < 2000 else "late", error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells what is free.")
def test_the_error_gives_the_size_and_the_way_out_before_any_long_work():
    Path("script.py").write_text(SCRIPT)
    lines = [line.split(maxsplit=2) for line in run_python("script.py").splitlines() if line.startswith("RESULT")]
    results = {name: result for _, name, result in lines}
    for name in ("ensemble", "function", "callback"):
        assert results[name].startswith("early Expected the calibration to fit in memory, but it needs at least 8.1")
        assert "Calibrate on a random" in results[name]
    assert results["few"] == results["reduced"] == "fits"
    assert results["stream"].startswith("late Expected the calibration to fit in memory")
