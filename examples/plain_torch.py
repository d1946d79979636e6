"""No Trainer: calibrate trained models, then evaluate in a loop that never waits for the device."""

import torch
from project import EPOCHS, diabetes, loader
from torch import nn
from torchmetrics import MetricCollection

from torch_p2e import ConformalEnsemble, ConformalRegressor
from torch_p2e.metrics import Coverage, IntervalLength, IntervalScore

torch.manual_seed(0)
device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
train, held_out, test = diabetes(0.5, 0.25, 0.25)

models = [nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 1)).to(device) for _ in range(3)]
for model in models:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(EPOCHS):
        for x, y in loader(train, shuffle=True):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x.to(device))[:, 0], y.to(device)).backward()
            optimizer.step()

ensemble = ConformalEnsemble(models, ConformalRegressor(alpha=0.1)).calibrate(loader(held_out))
metrics = MetricCollection([Coverage(), IntervalLength(), IntervalScore(alpha=0.1)]).to(device)
for x, y in loader(test):
    metrics.update(ensemble(x.to(device)), y.to(device))

for name, value in metrics.compute().items():
    print(f"{name:15} {value:7.3f}")
