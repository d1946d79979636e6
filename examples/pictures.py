"""The four pictures, written to the current folder."""

import lightning as L
from project import Regressor, diabetes, loader, trainer

from torch_p2e import P2ECalibrator, plot
from torch_p2e.callbacks import CrossConformal

L.seed_everything(0, verbose=False)
train, test = diabetes(0.7, 0.3)
callback = CrossConformal(n_folds=5, alpha=0.1)
trainer(callback).fit(Regressor(), loader(train, shuffle=True))

(x, y), predictor = test.tensors, callback.predictor
pictures = {
    "sets": plot.plot_sets(predictor(x), y),
    "levels": plot.plot_levels(predictor.conformal, predictor.predictions(x), y),
    "e-values": plot.plot_e_values(predictor.conformal, predictor.predictions(x), row=0, u=0.7),
    "calibrator": plot.plot_calibrator(P2ECalibrator(26, alpha=0.1)),
}
for name, ax in pictures.items():
    ax.figure.savefig(f"{name}.png", dpi=110)
    print(f"wrote {name}.png")
