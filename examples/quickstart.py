"""Add one callback, train, and get 90% intervals: cross-conformal beside split conformal on the diabetes data."""

import logging
import sys
import warnings

import lightning as L
import torch
from sklearn.datasets import load_diabetes
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from torch_p2e.callbacks import ConformalAggregation, CrossConformal

# Lightning's hardware notices and tips would bury the results.
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec).*")


class Network(L.LightningModule):
    """An ordinary module, with nothing conformal in it."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x):
        return 150 + 75 * self.net(20 * x)[:, 0]  # on the scale of this data

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def fit_and_test(callback, rows):
    print(f"Training with {type(callback).__name__} on {len(rows)} rows ...", flush=True)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    model = Network()
    trainer = L.Trainer(max_epochs=3 if "--quick" in sys.argv else 30, devices=1, callbacks=[callback], **quiet)
    trainer.fit(model, DataLoader(rows, batch_size=32, shuffle=True))
    return trainer.test(model, DataLoader(test, batch_size=32), verbose=False)[0]


L.seed_everything(0, verbose=False)
patients = TensorDataset(*(torch.tensor(array).float() for array in load_diabetes(return_X_y=True)))
train, held_out, test = random_split(patients, [0.5, 0.2, 0.3])

# Cross-conformal trains and calibrates on every row. Split conformal has to hold some out.
cross = CrossConformal(n_folds=5, alpha=0.1)
split = ConformalAggregation(DataLoader(held_out, batch_size=32), alpha=0.1)
results = {"cross-conformal": fit_and_test(cross, train + held_out), "split conformal": fit_and_test(split, train)}

print(f"\n{'':16} coverage  mean length")
for name, logged in results.items():
    print(f"{name:16} {logged['conformal/coverage']:8.3f} {logged['conformal/length']:12.1f}")
print(f"\nThe guarantee is 0.9 on average over data sets. One run with {len(test)} test rows varies by about 0.04.\n")

x, y = patients[test.indices[:3]]
sets = cross.predictor(x)
for lower, upper, truth in zip(sets.lower, sets.upper, y, strict=True):
    print(f"predicted [{lower:4.0f}, {upper:4.0f}], observed {truth:4.0f}")
