"""Intervals whose width follows the input: a network predicts two quantiles, and calibration corrects them."""

import lightning as L
import torch
from project import Regressor, diabetes, loader, trainer

from torch_p2e import ConformalRegressor
from torch_p2e.callbacks import CrossConformal
from torch_p2e.scores import QuantileResidual


class Quantiles(Regressor):
    def training_step(self, batch):
        x, y = batch
        levels, error = y.new_tensor([0.05, 0.95]), y[:, None] - self(x)
        return torch.maximum(levels * error, (levels - 1) * error).mean()


L.seed_everything(0, verbose=False)
train, test = diabetes(0.7, 0.3)

model, callback = Quantiles(outputs=2), CrossConformal(conformal=ConformalRegressor(0.1, score=QuantileResidual()))
run = trainer(callback)
run.fit(model, loader(train, shuffle=True))
run.test(model, loader(test))

lengths = callback.predictor(test.tensors[0]).length
print(f"lengths run from {lengths.min():.0f} to {lengths.max():.0f}")
