"""Which tumors have very concave cells? Pick them from cheaper measurements, with a false-discovery rate of 10%."""

import lightning as L
import matplotlib.pyplot as plt
import torch
from project import Regressor, loader, split, trainer
from sklearn.datasets import load_breast_cancer

from torch_p2e.callbacks import CrossConformal
from torch_p2e.selection import ConformalSelector

LIMIT = 0.15

L.seed_everything(0, verbose=False)
data = torch.tensor(load_breast_cancer().data, dtype=torch.float32)  # 569 patients
x, y = data[:, :6], data[:, 27]  # six means over a tumor's cells, and the concave points of its worst ones
labeled, candidates = split((x - x.mean(dim=0)) / x.std(dim=0), y, (0.45, 0.55))


class Concavity(Regressor):
    def forward(self, x):
        return 0.1 + 0.05 * self.net(x)


callback = CrossConformal(n_folds=5, conformal=ConformalSelector(fdr=0.1, above=LIMIT))
model, run = Concavity(inputs=6, lr=1e-2), trainer(callback)
run.fit(model, loader(labeled, shuffle=True))

selected = callback.predictor(loader(candidates))  # one selection, of all batches
x, y = candidates.tensors
right, wrong, missed = selected & (y > LIMIT), selected & (y <= LIMIT), ~selected & (y > LIMIT)
print(f"{selected.sum()} of {len(y)} candidates selected: {wrong.sum()} are wrong, and {missed.sum()} are left out")
others = [callback.predictor(x) for _ in range(200)]  # to look at only: choosing among draws would void the bound
print(
    f"over 200 other draws, {sum((y[draw] <= LIMIT).sum() / max(1, draw.sum()) for draw in others) / 200:.1%} are wrong"
)

predicted = torch.stack(callback.predictor.predictions(x)).mean(dim=0)[:, 0]
ax = plt.subplots(figsize=(6.5, 4), layout="constrained")[1]
for shown, color, name in (
    (~selected, "#BBBBBB", "not selected"),
    (right, "#0072B2", "selected, right"),
    (wrong, "#D55E00", "selected, wrong"),
):
    ax.plot(predicted[shown], y[shown], "o", color=color, markersize=4, label=f"{name} ({shown.sum()})")
ax.axhline(LIMIT, color="#555555", linestyle="--", linewidth=1)
ax.set(xlabel="the members' mean prediction", ylabel="worst concave points")
ax.legend(frameon=False)
ax.figure.savefig("screening.png", dpi=100)
print("wrote screening.png")
