"""The data and networks that the examples share: an ordinary Lightning project, with nothing conformal in it."""

import logging
import sys
import warnings

import lightning as L
import torch
from sklearn.datasets import load_diabetes, load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

EPOCHS = 3 if "--quick" in sys.argv else 30

# Lightning's hardware notices and tips would bury the results.
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec).*")


def diabetes(*fractions):
    """Random parts of 442 patients. The target is disease progression after a year, from 25 to 346."""
    x, y = (torch.tensor(a, dtype=torch.float32) for a in load_diabetes(return_X_y=True))
    return split(x * 20, y, fractions)


def digits(*fractions):
    """Random parts of 1,797 handwritten digits of 8 x 8 pixels."""
    x, y = load_digits(return_X_y=True)
    return split(torch.tensor(x / 16, dtype=torch.float32), torch.tensor(y), fractions)


def split(x, y, fractions):
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    parts = order.tensor_split((torch.tensor(fractions).cumsum(0)[:-1] * len(x)).long())
    return [TensorDataset(x[part], y[part]) for part in parts]


def loader(dataset, shuffle=False):
    return DataLoader(dataset, batch_size=32, shuffle=shuffle)


def trainer(*callbacks, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(max_epochs=EPOCHS, devices=1, callbacks=list(callbacks), **(quiet | options))


class Regressor(L.LightningModule):
    def __init__(self, inputs: int = 10, outputs: int = 1, lr: float = 3e-3):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs))

    def forward(self, x):
        return 150 + 75 * self.net(x)  # on the scale of the diabetes target

    def training_step(self, batch):
        x, y = batch
        return nn.functional.mse_loss(self(x)[:, 0], y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=self.hparams.lr)
