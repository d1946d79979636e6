"""Four measurements of a tumor's worst cells, each recorded for only half of the patients."""

import lightning as L
import torch
from project import Regressor, loader, split, trainer
from sklearn.datasets import load_breast_cancer

from torch_p2e.callbacks import CrossConformal
from torch_p2e.metrics import Coverage, IntervalLength

TASKS = ["worst texture", "worst area", "worst smoothness", "worst symmetry"]

L.seed_everything(0, verbose=False)
data = load_breast_cancer()  # 569 patients. The inputs are the ten means over all cells.
x, y = (torch.tensor(data.data, dtype=torch.float32)[:, c] for c in (range(10), [21, 23, 24, 28]))
train, test = split((x - x.mean(dim=0)) / x.std(dim=0), y, (0.65, 0.35))
targets = train.tensors[1]
targets[torch.rand(targets.shape) < 0.5] = torch.nan  # the gaps are made here; the data has none
print(f"{targets.isfinite().all(dim=1).sum()} of {len(targets)} training samples have all four targets")


class MultiTask(Regressor):
    def __init__(self, lr=1e-2):
        super().__init__(outputs=len(TASKS), lr=lr)
        self.register_buffer("typical", targets.nanmedian(dim=0).values)

    def forward(self, x):
        return self.typical * (0.2 * self.net(x)).exp()

    def training_step(self, batch):
        x, y = batch
        return ((self(x) - y) / self.typical)[~y.isnan()].abs().mean()


callback = CrossConformal(n_folds=5, alpha=0.1)  # it calibrates each output on the samples that have its target
trainer(callback).fit(MultiTask(), loader(train, shuffle=True))

x, y = test.tensors
sets = callback.predictor(x)
print(f"{'':18}coverage    length")
for task, coverage, length in zip(
    TASKS, Coverage(num_outputs=4)(sets, y), IntervalLength(num_outputs=4)(sets), strict=True
):
    print(f"{task:18}{coverage:8.3f}{length:10.3g}")
