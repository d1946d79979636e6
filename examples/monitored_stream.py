"""A sensor gets noisier after 1,000 readings. The alarm notices, and online thresholds follow."""

import sys

import matplotlib.pyplot as plt
import torch

from torch_p2e import ConformalRegressor, IntervalSet
from torch_p2e.metrics import Coverage, CoverageAlarm
from torch_p2e.online import AdaptiveConformal

torch.manual_seed(0)
cp = ConformalRegressor(alpha=0.1).calibrate(torch.zeros(500), torch.randn(500))  # simulated errors of a model
online, alarm = AdaptiveConformal(cp), CoverageAlarm(cp.miscoverage_bound(0.025), delta=0.025)

time = torch.arange(2000)
preds = 2 * (time / 120).sin()
target = preds + torch.randn(2000) * torch.where(time < 1000, 1, 2.2)
issued, rang = [], None
for batch in time.split(10):
    issued.append(online(preds[batch]))
    # Then the labels come in.
    online.update(preds[batch], target[batch])
    alarm.update(cp(preds[batch]), target[batch])
    if rang is None and alarm.alarm:
        rang = int(batch[-1]) + 1

fixed, adaptive = cp(preds), IntervalSet.cat(issued)
print(f"the alarm rang at sample {rang}")
for name, sets in (("fixed", fixed), ("online", adaptive)):
    print(f"{name:7}coverage after the change {Coverage()(sets[1000:], target[1000:]):.3f}")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
top.fill_between(
    time.numpy(), adaptive.lower.numpy(), adaptive.upper.numpy(), color="#56B4E9", lw=0, label="online 90% sets"
)
for end, label in ((fixed.lower, "fixed 90% sets"), (fixed.upper, None)):
    top.plot(time.numpy(), end.numpy(), color="#D55E00", label=label)
top.plot(time.numpy(), target.numpy(), ".", color="black", markersize=1.5)
top.set(ylabel="target")
top.legend(frameon=False, ncols=2, loc="upper left")
alarm.plot(ax=bottom)
figure.savefig(path := next((name for name in sys.argv[1:] if name.endswith(".png")), "stream.png"), dpi=100)
print(f"wrote {path}")
