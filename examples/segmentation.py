"""Which pixels of a noisy scan are ink? Each gets a set: ink, paper, or either. Scans may be of any width."""

import lightning as L
import matplotlib.pyplot as plt
import torch
from matplotlib.colors import ListedColormap
from project import Regressor, digits, loader, trainer
from torch import nn
from torch.utils.data import TensorDataset

from torch_p2e import ConformalClassifier
from torch_p2e.callbacks import ConformalAggregation


def scans(dataset):
    """Real digits under added noise. Faint pixels, at the edge of a stroke, have no label."""
    clean = dataset.tensors[0].view(-1, 8, 8)
    labels = (clean > 0.4).long().masked_fill((clean > 0.3) & (clean < 0.5), -100)
    return TensorDataset((clean + 0.35 * torch.randn_like(clean))[:, None], labels)


class Segmenter(Regressor):
    def __init__(self, lr=1e-2):
        super().__init__(lr=lr)
        self.net = nn.Sequential(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 2, 3, padding=1))

    def forward(self, x):
        return self.net(x)  # (B, 2, H, W)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])


L.seed_everything(0, verbose=False)
train, calibration, test = map(scans, digits(0.4, 0.3, 0.3))

conformal = ConformalClassifier(alpha=0.02, class_dim=1, pool_outputs=True, allow_empty=False)
model, callback = Segmenter(), ConformalAggregation(loader(calibration), conformal=conformal)
run = trainer(callback)
run.fit(model, loader(train, shuffle=True))
run.test(model, loader(test))

scan, truth = (torch.cat(list(values[:8]), dim=-1) for values in test.tensors)  # eight digits side by side
paper, ink = callback.predictor(scan[None])[0].unbind(dim=-1)
colors = {"cmap": ListedColormap(["white", "#E69F00", "black"]), "vmin": 0, "vmax": 2}
figure, axes = plt.subplots(3, figsize=(8, 4), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
axes[0].imshow(scan[0].numpy(), cmap="gray_r")
axes[1].imshow(torch.where(truth < 0, 1, 2 * truth).numpy(), **colors)
axes[2].imshow(torch.where(paper & ink, 1, 2 * ink).numpy(), **colors)
for ax, title in zip(axes, ["scan", "labels (orange: none)", "98% sets (orange: ink or paper)"], strict=True):
    ax.set_title(title)
figure.savefig("segmentation.png", dpi=100)
print("wrote segmentation.png")
