"""Masks of the ink in noisy scans, which miss at most 5% of a scan's ink on average. No scans are set aside."""

import lightning as L
import matplotlib.pyplot as plt
import torch
from matplotlib.colors import ListedColormap
from project import Regressor, digits, loader, trainer
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e.callbacks import CrossConformal
from torch_p2e.risk import RiskControl


def scans(dataset):
    """Real digits under added noise."""
    clean = dataset.tensors[0].view(-1, 1, 8, 8)
    return TensorDataset(clean + 0.4 * torch.randn_like(clean), (clean > 0.4).float())


class Segmenter(Regressor):
    def __init__(self, lr=1e-2):
        super().__init__(lr=lr)
        self.net = nn.Sequential(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 1, 3, padding=1))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])


L.seed_everything(0, verbose=False)
train, test = map(scans, digits(0.15, 0.85))

control = RiskControl(alpha=0.05, loss="false_negative_rate")
model, callback = Segmenter(), CrossConformal(n_folds=5, conformal=control, repeatable=True)
run = trainer(callback)
run.fit(model, loader(train, shuffle=True))
run.test(model, loader(test))

x, ink = test.tensors
masks = {"logits above 0": model(x) > 0, "risk control": callback.predictor(x)}
colors = {"cmap": ListedColormap(["white", "#56B4E9", "#D55E00", "black"]), "vmin": 0, "vmax": 3}
figure, axes = plt.subplots(3, figsize=(8, 4), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
axes[0].imshow(torch.cat(list(x[:8, 0]), dim=1), cmap="gray_r")
axes[0].set_title(
    "scans; below, ink that is found is black, ink that is missed red, and paper in the mask blue", size=10
)
for ax, (name, mask) in zip(axes[1:], masks.items(), strict=True):
    print(title := f"{name}: {control.losses(mask, ink).nanmean():.1%} of the ink is missed")
    ax.imshow(torch.cat(list((mask + 2 * ink)[:8, 0]), dim=1), **colors)
    ax.set_title(title, size=10)
figure.savefig("missed-pixels.png", dpi=100)
print("wrote missed-pixels.png")
