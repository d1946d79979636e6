"""Every level, quantile and probability from one calibration, for a target whose errors are skewed."""

import lightning as L
import matplotlib.pyplot as plt
import torch
from project import Regressor, loader, split, trainer
from sklearn.datasets import load_breast_cancer

from torch_p2e import ConformalDistribution
from torch_p2e.callbacks import CrossConformal
from torch_p2e.metrics import CRPS, Coverage
from torch_p2e.plot import plot_calibration, plot_fan
from torch_p2e.scores import NormalizedResidual

L.seed_everything(0, verbose=False)
data = torch.tensor(load_breast_cancer().data, dtype=torch.float32)  # 569 patients
x, y = data[:, :10], data[:, 13]  # ten means over a tumor's cells, and the standard error of their area
train, test = split((x - x.mean(dim=0)) / x.std(dim=0), y, (0.65, 0.35))


class Positive(Regressor):
    def forward(self, x):
        return 30 * self.net(x)[:, 0].exp()

    def training_step(self, batch):
        x, y = batch
        return (self(x) / y).log().abs().mean()


def mean_and_scale(model, batch):
    """The errors grow with the prediction, so it is its own scale."""
    return torch.stack([model(batch[0])] * 2, dim=-1)


method = ConformalDistribution(score=NormalizedResidual(), support=(0, None))
callback = CrossConformal(n_folds=5, conformal=method, predict_fn=mean_and_scale, repeatable=True)
trainer(callback).fit(Positive(), loader(train, shuffle=True))

x, y = test.tensors
found, alphas = callback.predictor(x), [0.5, 0.2, 0.05]
print(f"CRPS {CRPS()(found, y):.1f}")
for alpha, sets in zip(alphas, found.interval(alphas), strict=True):
    under, over = ((end - found.icdf(0.5)).abs().median() for end in (sets.lower, sets.upper))
    print(
        f"{1 - alpha:.0%}: coverage {Coverage()(sets, y):.2f}, from {under:.0f} under the median to {over:.0f} over it"
    )
chance = 1 - found.cdf(50.0)
print(f"expected over 50: {chance.sum():.0f} patients; found: {(y > 50).sum()}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 1), layout="constrained")
plot_fan(found, y, alphas, ax=left).set(yscale="log", ylim=(5, 500))
plot_calibration(found, y, ax=right)
figure.savefig("distribution.png", dpi=100)
print("wrote distribution.png")
