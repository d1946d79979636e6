"""Write samples in the installed release's format: python -m tests.samples.freeze FOLDER."""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import fsspec
import torch

from . import cases


def draw(kind, members, rows):
    """Each member's outputs, the targets, and further arguments."""
    y, labels = torch.randn(rows, *[2] * (kind in ("outputs", "gaps"))), torch.arange(rows) % 3
    points = [y + torch.randn_like(y) * (k + 1) / 2 for k in range(members)]
    logits = [torch.randn(rows, 3) + torch.eye(3)[labels] for _ in range(members)]
    strata = {"strata": torch.arange(rows) % 2 * 7}
    return {
        "doubles": ([p.double() for p in points], y.double(), {}),
        "gaps": (points, y.masked_fill(y > 0.5, torch.nan), {}),
        "weighted": (points, y, {"row_weights": torch.linspace(1, 2, rows)}),
        "strata": (points, y, strata),
        "scales": ([torch.stack([p, torch.rand_like(p) + 0.5], -1) for p in points], y, {}),
        "quantiles": ([torch.stack([p - 0.5, p + 0.5], -1) for p in points], y, {}),
        "logits": (logits, labels, {}),
        "confident": ([40 * part for part in logits], labels, {}),
        "probabilities": ([part.softmax(-1) for part in logits], labels, {}),
        "binary": (points, (y > 0).long(), {}),
        "class strata": (logits, labels, strata),
    }.get(kind, (points, y, {}))


def record(module, **inputs):
    return {"inputs": inputs, "sets": cases.sets_of(module, inputs)}


def modules():
    u, samples = torch.linspace(0.1, 1, 6), {}
    for name, (build, kind, members) in (cases.MODULES | cases.SINCE_FORMAT_2).items():
        preds, target, options = draw(kind, members, 40)
        mask = [torch.arange(40) % 4 != k for k in range(members)] if kind == "masked" else None
        module = build().calibrate(preds, target, mask=mask, **options)
        preds, _, options = draw(kind, members, 6)
        samples[name] = {"state": module.state_dict(), **record(module, preds=preds, u=u, **options)}
    ensemble = cases.ensemble().calibrate(cases.loader(0))
    samples["ensemble"] = {"state": ensemble.state_dict(), **record(ensemble, batch=torch.randn(6, 2), u=u)}
    samples["uncalibrated"] = {"state": cases.regressor().state_dict()}
    return samples


def fit(name, callback, model):
    """In a file system in memory, so that the checkpoints name no folder of this machine."""
    torch.manual_seed(0)
    cases.trainer(callback, f"memory://{name}").fit(model(), cases.loader(0))


class StopsAfterOneFold(cases.Line):
    def on_train_start(self):
        if fsspec.filesystem("memory").glob("/interrupted/*/fold-0.pt"):
            raise InterruptedError


class NeedsPickle(cases.Line):
    def __init__(self):
        super().__init__()
        self.hparams.span = range(3)


def runs():
    recorded, inputs = {}, {"batch": torch.randn(6, 2), "u": torch.linspace(0.1, 1, 6)}
    for name, kind, model in [(name, name, cases.Line) for name in cases.CALLBACKS] + [
        ("pickled", "cross", NeedsPickle)
    ]:
        fit(name, callback := cases.CALLBACKS[kind](), model)
        recorded[name] = record(callback.predictor, **inputs)
    with suppress(InterruptedError):
        fit("interrupted", cases.CALLBACKS["cross"](), StopsAfterOneFold)
    return recorded


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    torch.save(modules(), folder / "modules.pt")
    torch.save(runs(), folder / "sets-of-runs.pt")
    memory = fsspec.filesystem("memory")
    for path in memory.find("/"):
        (file := folder / path.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(memory.cat_file(path))
