"""Intervals that widen on hard inputs, with the model and its loss unchanged."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_p2e import cross_conformal

# For 569 tumors, predict the area of the largest cells from ten means over all cells.
table = load_breast_cancer(as_frame=True).data
x, x_test, y, y_test = train_test_split(table.iloc[:, :10], table["worst area"], test_size=0.4, random_state=0)
model = make_pipeline(StandardScaler(), RidgeCV())
torch.manual_seed(0)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, adaptive in zip(axes, (False, True), strict=True):
    predictor = cross_conformal(model, (x, y), adaptive=adaptive, repeatable=True, progress=False)
    sets = predictor.predict(x_test)
    covered = sets.contains(y_test)
    is_large = sets.prediction > sets.prediction.quantile(0.75)
    summary = (
        f"coverage {covered.float().mean():.2f}, and {covered[is_large].float().mean():.2f} in the largest quarter; "
        f"mean length {sets.length.mean():.0f}"
    )
    print(f"adaptive={adaptive}: {summary}")

    center = sets.prediction
    errors = torch.tensor(y_test.to_numpy()) - center
    ax.vlines(center, sets.lower - center, sets.upper - center, color="#56B4E9", alpha=0.6, label="90% interval")
    ax.plot(center[covered], errors[covered], ".", color="black", label="covered")
    ax.plot(center[~covered], errors[~covered], "x", color="#D55E00", label="missed")
    ax.set_title(f"adaptive={adaptive}\n{summary}", fontsize=10)
    ax.set(xlabel="predicted area")
axes[0].set(ylabel="area minus its prediction")
axes[0].legend(loc="upper left")
figure.savefig("uneven-coverage.png", dpi=100)
print("wrote uneven-coverage.png")
