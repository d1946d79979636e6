"""Add one callback, train, and get 90% intervals. Then compare them with split conformal's, over several training sets.

The data is Friedman's simulated regression problem, so there are as many test samples as a fair comparison needs.
Nothing is seeded: run it again, and the numbers move by about their standard errors.
"""

import logging
import sys
import warnings

import lightning as L
import torch
from sklearn.datasets import make_friedman1
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import trange

from torch_p2e.callbacks import ConformalAggregation, CrossConformal
from torch_p2e.plot import plot_sets

EPOCHS, RUNS = (2, 2) if "--quick" in sys.argv else (15, 4)
OPTIONS = {"devices": 1, "logger": False, "enable_checkpointing": False, "enable_model_summary": False}
warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec).*")
torch.set_num_threads(1)  # networks this small gain nothing from more


class Network(L.LightningModule):
    """An ordinary module, with nothing conformal in it."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, x):
        return 14 + 5 * self.net(4 * x - 2)[:, 0]  # inputs lie in [0, 1], and targets around 14

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-2)


def draw(samples, shuffle=False):
    """A loader over new samples."""
    x, y = (torch.tensor(array).float() for array in make_friedman1(samples, noise=1.0))
    return DataLoader(TensorDataset(x, y), batch_size=100, shuffle=shuffle)


# The callback is the only change to an ordinary run.
model, test_loader = Network(), draw(5000)
conformal = CrossConformal(n_folds=5, alpha=0.1, models_per_fold=6, repeatable=True)
trainer = L.Trainer(max_epochs=EPOCHS, callbacks=[conformal], **OPTIONS)
trainer.fit(model, draw(1000, shuffle=True))
trainer.test(model, test_loader)

x, y = test_loader.dataset.tensors
plot_sets(conformal.predictor(x[:100]), y[:100]).figure.savefig("quickstart.png", dpi=110)
print("\nquickstart.png shows the sets of 100 test samples. About 10 should miss.\n")


def run(callback, samples):
    """Coverage and mean length after a quiet fit, with new samples to train and to test on."""
    trainer = L.Trainer(max_epochs=EPOCHS, callbacks=[callback], enable_progress_bar=False, **OPTIONS)
    trainer.fit(Network(), draw(samples, shuffle=True))
    x, y = draw(5000).dataset.tensors
    sets = callback.predictor(x)
    return sets.contains(y).float().mean(), sets.length.mean()


# Both methods have 1,000 samples, of which split conformal must hold some out. It varies more, so it gets more runs.
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
cross = [run(CrossConformal(models_per_fold=6, repeatable=True), 1000) for _ in trange(RUNS, desc="cross-conformal")]
split = [run(ConformalAggregation(draw(250)), 750) for _ in trange(2 * RUNS, desc="split conformal")]

print("\nMean +- standard error over runs, each on 5,000 test samples. The promised coverage is 0.9.\n")
print(f"{'':30} runs  coverage         length")
for name, runs in {"cross-conformal, 30 networks": cross, "split conformal, one network": split}.items():
    mean, error = torch.tensor(runs).mean(dim=0), torch.tensor(runs).std(dim=0) / len(runs) ** 0.5
    print(f"{name:30} {len(runs):4}  {mean[0]:.3f} +- {error[0]:.3f}   {mean[1]:.2f} +- {error[1]:.2f}")
