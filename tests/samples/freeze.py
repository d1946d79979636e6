"""Write samples in the installed release's format: python -m tests.samples.freeze FOLDER."""

import io
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import fsspec
import torch

import torch_p2e
from torch_p2e.metrics import CoverageAlarm
from torch_p2e.online import AdaptiveConformal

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


def calibrated_modules():
    """Each module by its name, with inputs for it."""
    u = torch.linspace(0.1, 1, 6)
    for name, (build, kind, members) in (cases.MODULES | cases.SINCE_FORMAT_2).items():
        preds, target, options = draw(kind, members, 40)
        mask = [torch.arange(40) % 4 != k for k in range(members)] if kind == "masked" else None
        module = build().calibrate(preds, target, mask=mask, **options)
        preds, _, options = draw(kind, members, 6)
        yield name, module, {"preds": preds, "u": u, **options}
    yield "ensemble", cases.ensemble().calibrate(cases.loader(0)), {"batch": torch.randn(6, 2), "u": u}


def modules():
    samples = {name: {"state": cp.state_dict(), **record(cp, **inputs)} for name, cp, inputs in calibrated_modules()}
    return samples | {"uncalibrated": {"state": cases.regressor().state_dict()}}


def pickled(module):
    torch.save(module, file := io.BytesIO())
    return {"pickle": torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)}


def pickles():
    """Whole modules, as `torch.save(module)` writes them."""
    samples = {name: pickled(cp) | record(cp, **inputs) for name, cp, inputs in calibrated_modules()}
    inputs = {"batch": torch.randn(6, 2), "u": torch.linspace(0.1, 1, 6)}
    own = torch_p2e.ConformalEnsemble(torch.nn.Linear(2, 2), cases.regressor(), predict_fn=cases.first_output)
    predictors = {"own-function": own.calibrate(cases.loader(0))}
    for name, build in cases.CALLBACKS.items():
        fit(f"unsaved/{name}", callback := build(), cases.Line)
        predictors[name] = callback.predictor
    samples |= {name: pickled(predictor) | record(predictor, **inputs) for name, predictor in predictors.items()}
    samples["uncalibrated"] = pickled(cases.regressor(score=cases.Lopsided(3.0), merge="exchangeable"))
    calibrator = torch_p2e.P2ECalibrator(10, 0.25)
    samples["calibrator"] = pickled(calibrator) | {"values": calibrator(torch.arange(1, 12) / 11)}
    for name, build in cases.METRICS.items():
        preds, y = cases.stream(0)
        (metric := build()).update(cases.bounds_around(preds), y)
        samples[f"metric-{name}"] = pickled(metric) | {"value": metric.compute()}
    return samples


def streams():
    """Halfway through a stream, with what each gave after the other half."""
    online, alarm = AdaptiveConformal(cases.regressor().calibrate(*cases.stream(0))), CoverageAlarm(0.25)
    samples = {}
    for first in (100, 200):
        preds, y = cases.stream(first)
        online.update(preds, y)
        alarm.update(cases.bounds_around(preds), y)
        for name, module in (("online", online), ("alarm", alarm)):
            state = {key: value.clone() for key, value in module.state_dict().items()}
            samples.setdefault(name, pickled(module) | {"state": state})
    samples["online"]["upper"], samples["alarm"]["evidence"] = online(preds).upper, alarm.compute()
    return samples


def methods():
    samples = {}
    for name, build in cases.METHODS.items():
        (preds, y), new = draw("points", 2, 80)[:2], [4 * own for own in draw("points", 2, 30)[0]]
        method = build().calibrate(preds, y if name == "distribution" else (y > 0).float())
        results = cases.results_of(method, new)
        samples[name] = pickled(method) | {"state": method.state_dict(), "preds": new, "results": results}
    return samples


def fit(name, callback, model):
    """In a file system in memory, so that the checkpoints name no folder of this machine."""
    torch.manual_seed(0)
    cases.trainer(callback, f"memory://{name}").fit(model(), cases.loader(0))


class StopsAfterOneFold(cases.Line):
    """Stacked folds would skip its hook, so it needs batched=False."""

    def on_train_start(self):
        if fsspec.filesystem("memory").glob("/interrupted*/*/fold-0.pt"):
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
        fit("interrupted", cases.CALLBACKS["cross"](batched=False), StopsAfterOneFold)
    return recorded


def later_runs():
    recorded = {}
    for name, (build, model, loader) in cases.LATER_RUNS.items():
        torch.manual_seed(0)
        cases.trainer(callback := build(), f"memory://{name}").fit(model(), loader(0), loader(300))
        inputs = {"batch": next(iter(loader(200))), "u": None if name == "committees" else torch.linspace(0.1, 1, 12)}
        audits = {stage: (audit.rows, audit.coverage) for stage, audit in callback.audit.items()}
        recorded[name] = record(callback.predictor, **inputs) | pickled(callback.predictor) | {"audits": audits}
    with suppress(InterruptedError):
        fit("interrupted-committees", cases.LATER_RUNS["committees"][0](batched=False), StopsAfterOneFold)
    return recorded


def new_callbacks(builders):
    """A callback holds a path in the temporary folder, which must not be that of this machine."""
    before = tempfile.tempdir
    tempfile.tempdir = "temporary"
    built = {name: build() for name, build in builders.items()}
    tempfile.tempdir = before
    return built


def callbacks():
    """Some frameworks put them in their checkpoints and pickles."""
    samples, inputs = {}, {"batch": torch.randn(6, 2), "u": torch.linspace(0.1, 1, 6)}
    for name, callback in new_callbacks(cases.CALLBACKS).items():
        samples[f"new {name}"] = pickled(callback)
        fit(f"unsaved/{name}", callback, cases.Line)
        samples[name] = pickled(callback) | record(callback.predictor, **inputs)
    return samples


def later_callbacks():
    samples = {}
    for name, callback in new_callbacks(cases.LATER_CALLBACKS).items():
        samples[f"new {name}"] = pickled(callback)
        fit(f"unsaved/{name}", callback, cases.Line)
        samples[name] = pickled(callback) | {"results": cases.results_of_callback(callback)}
    return samples


def function_calls():
    """Each predictor of `cross_conformal`, whose fold files go to a folder of the same name."""
    samples = {}
    for name in cases.FUNCTION_CALLS:
        predictor = cases.call_function(name, dirpath=f"memory://function/{name}")
        inputs = {"batch": torch.randn(6, 2), "u": torch.linspace(0.1, 1, 6)}
        samples[name] = {"state": predictor.state_dict()} | pickled(predictor) | record(predictor, **inputs)
    return samples


def large_calls():
    samples = {}
    for name in cases.LARGE_CALLS:
        predictor, batch = cases.call_with_large_outputs(name, dirpath=f"memory://large/{name}")
        samples[name] = record(predictor, batch=batch.clone(), u=torch.tensor([0.2, 0.8]))
    return samples


def saved_predictors():
    """The files of `predictor.save` go to the folder "saved"."""
    samples = {}
    for name, predictor in cases.predictors_to_save().items():
        predictor.save(f"memory://saved/{name}.pt")
        samples[name] = record(predictor, batch=torch.randn(6, 2), u=torch.linspace(0.1, 1, 6))
    return samples


PARTS = {
    "callbacks.pt": callbacks,
    "modules.pt": modules,
    "sets-of-runs.pt": runs,
    "pickles.pt": pickles,
    "streams.pt": streams,
    "later-runs.pt": later_runs,
    "methods.pt": methods,
    "later-callbacks.pt": later_callbacks,
    "function.pt": function_calls,
    "large.pt": large_calls,
    "saved.pt": saved_predictors,
}


def write(folder, parts):
    warnings.simplefilter("ignore")
    memory = fsspec.filesystem("memory")
    for name in parts:
        torch.manual_seed(0)
        torch.save(PARTS[name](), folder / name)
        for path in memory.find("/"):
            if not path.startswith("/unsaved/"):
                (file := folder / path.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(memory.cat_file(path))
        memory.store.clear()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    write(Path(sys.argv[1]), PARTS)
