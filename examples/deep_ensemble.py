"""Five networks, one guarantee: the callback chooses among them and their blends on held-out samples."""

import lightning as L
from project import Regressor, diabetes, loader, trainer

from torch_p2e.callbacks import ConformalAggregation

L.seed_everything(0, verbose=False)
train, held_out, test = diabetes(0.45, 0.35, 0.2)

others = [Regressor() for _ in range(4)]
for other in others:
    trainer().fit(other, loader(train, shuffle=True))

model, callback = Regressor(), ConformalAggregation(loader(held_out), models=others, alpha=0.1)
run = trainer(callback)
run.fit(model, loader(train, shuffle=True))
run.test(model, loader(test))

names = [*(f"network {k}" for k in range(5)), "their mean", "fitted blend"]
for name, weight in zip(names, callback.predictor.conformal.member_weights, strict=True):
    print(f"{name:13} weight {weight:.2f}")
