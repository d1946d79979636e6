"""What the frozen samples were made from. A change here must go on describing the files that exist."""

from functools import partial

import lightning as L
import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import (
    ConformalClassifier,
    ConformalDistribution,
    ConformalEnsemble,
    ConformalRegressor,
    P2ECalibrator,
    cross_conformal,
    metrics,
    scores,
)
from torch_p2e.baselines import COLA, CrossPValue, MajorityVote, MeanPValue, ScoreRatio
from torch_p2e.callbacks import ConformalAggregation, CrossConformal
from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector


class Lopsided(scores.RegressionScore):
    def __init__(self, cost=2.0):
        self.cost = cost

    def __call__(self, output, target):
        return torch.maximum(target - output, self.cost * (output - target))

    def bounds(self, output, threshold):
        return output - threshold / self.cost, output + threshold


class Margin(scores.ClassificationScore):
    def __call__(self, probabilities, noise=1.0):
        return probabilities.amax(dim=-1, keepdim=True) - probabilities


regressor, classifier = partial(ConformalRegressor, 0.25), partial(ConformalClassifier, 0.25)

#: name -> a new module, the kind of rows that it takes, and how many members
MODULES = {
    "split": (regressor, "points", 1),
    "mean": (regressor, "points", 3),
    "float64": (regressor, "doubles", 2),
    "fixed-u": (partial(regressor, randomized=False), "points", 2),
    "weights": (partial(regressor, weights=[1, 0, 2]), "points", 3),
    "exchangeable": (partial(regressor, merge="exchangeable"), "points", 3),
    "tuned": (partial(regressor, weights="tuned", tune_fraction=0.4), "points", 3),
    "blends": (partial(regressor, weights="tuned", blend=True), "points", 3),
    "masked": (regressor, "masked", 2),
    "strata": (regressor, "strata", 2),
    "outputs": (regressor, "outputs", 2),
    "joint": (partial(regressor, joint=True), "outputs", 2),
    "joint-max": (partial(regressor, joint="max"), "outputs", 1),
    **{name: (partial(regressor, calibrator=name), "points", 2) for name in ("aon", "log", "sqrt", "linear")},
    "own-calibrator": (partial(regressor, calibrator=partial(P2ECalibrator, w=0.2)), "points", 2),
    "normalized": (partial(regressor, score=scores.NormalizedResidual(1e-3)), "scales", 2),
    "quantile": (partial(regressor, score=scores.QuantileResidual()), "quantiles", 2),
    "own-regression-score": (partial(regressor, score=Lopsided(3.0)), "points", 2),
    "lac": (classifier, "logits", 1),
    "confident": (classifier, "confident", 1),
    "binary": (classifier, "binary", 2),
    "probabilities": (partial(classifier, inputs="probabilities"), "probabilities", 2),
    "aps": (partial(classifier, score=scores.APS()), "logits", 2),
    "random-aps": (partial(classifier, score=scores.APS(randomized=True)), "logits", 2),
    "raps": (partial(classifier, score=scores.RAPS(0.1, 2)), "logits", 2),
    "saps": (partial(classifier, score=scores.SAPS(0.3)), "logits", 2),
    "own-class-score": (partial(classifier, score=Margin()), "logits", 2),
    "class-blends": (partial(classifier, weights="tuned", blend=True), "logits", 3),
    "class-conditional": (partial(classifier, class_conditional=True), "logits", 2),
    "class-strata": (classifier, "class strata", 2),
    **{name: (partial(CrossPValue, 0.25, name), "points", 3) for name in ("cross", "mod", "e-mod", "u-mod", "eu-mod")},
    "mean-p": (partial(MeanPValue, 0.25), "points", 3),
    "vote": (partial(MajorityVote, 0.25), "points", 3),
    "random-vote": (partial(MajorityVote, 0.25, randomized=True), "points", 3),
    "class-vote": (partial(MajorityVote, 0.25, score=scores.LAC()), "logits", 3),
    "cola": (partial(COLA, 0.25), "points", 3),
    "score-ratio": (partial(ScoreRatio, 0.25), "points", 1),
}
SINCE_FORMAT_2 = {
    "gaps": (partial(regressor, nan_policy="omit", support=(-9, None)), "gaps", 2),
    "pooled": (partial(regressor, nan_policy="omit", pool_outputs=True), "gaps", 2),
    "repeatable": (partial(regressor, repeatable=True, score=scores.UpperBound()), "points", 3),
    "weighted": (regressor, "weighted", 2),
    "log-residual": (partial(regressor, score=scores.LogResidual(20)), "points", 2),
    "multilabel": (partial(classifier, multilabel=True, allow_empty=False), "binary", 2),
    "repeatable-aps": (partial(classifier, score=scores.APS(randomized=True), repeatable=True), "confident", 2),
}


def sets_of(module, inputs):
    """Label masks, or each set's ends, length and pieces, all as tensors."""
    sets = module(**inputs, generator=torch.Generator().manual_seed(0))
    if isinstance(sets, torch.Tensor):
        return [sets]
    pieces = [end for row in sets[torch.ones(sets.shape, dtype=torch.bool)].pieces() for pair in row for end in pair]
    return [sets.lower, sets.upper, sets.length, sets.lower.new_tensor(pieces)]


def ensemble():
    return ConformalEnsemble([nn.Linear(2, 1), nn.Linear(2, 1)], regressor())


class Line(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(2, 1)

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def loader(first, count=36):
    """Rows from a formula, so that they do not depend on a random generator."""
    row = torch.arange(first, first + count, dtype=torch.float64)
    x = torch.stack([row.sin(), (2.3 * row).cos()], dim=1)
    return DataLoader(TensorDataset(x.float(), (x.sum(dim=1) + (7.7 * row).sin() / 2).float()), 12)


CALLBACKS = {
    "cross": partial(CrossConformal, 3, 0.25),
    "aggregation": lambda: ConformalAggregation(loader(100, 48), [Line()], 0.25),
}


class Keyed(Line):
    """Takes dicts through a batch hook, and gives a dict of class logits."""

    def __init__(self):
        super().__init__()
        self.net = nn.Linear(2, 3)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch | {"x": 2 * batch["x"]}

    def forward(self, x):
        return {"logits": self.net(x), "features": x}

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch["x"])["logits"], batch["label"])

    def validation_step(self, batch):
        pass


def keyed_loader(first):
    return DataLoader([{"x": x, "label": int(y > 0) + int(y > 1)} for x, y in loader(first).dataset], 12)


def shift_of(batch):
    return 1 + batch[0][:, 0].abs()


def first_output(model, batch):
    return model(batch[0])[:, 0]


#: Runs that use what format 2 added. name -> a new callback, its module, and its loaders by their first row
LATER_RUNS = {
    "committees": (partial(CrossConformal, 3, 0.25, models_per_fold=3, repeatable=True), Line, loader),
    "keyed": (lambda: CrossConformal(3, 0.25, models_per_fold=2), Keyed, keyed_loader),
    "shifted": (lambda: CrossConformal(3, 0.25, weight_fn=shift_of), Line, loader),
}

#: name -> a new metric of intervals
METRICS = {
    "coverage": metrics.Coverage,
    "length": metrics.IntervalLength,
    "empty": metrics.EmptyRate,
    "interval-score": metrics.IntervalScore,
    "stratified": partial(metrics.StratifiedCoverage, size_bins=[2]),
}


def stream(first, count=30):
    """Predictions that are too low, and their targets."""
    y = loader(first, count).dataset.tensors[1]
    return y / 2 - 1, y


def bounds_around(preds):
    return torch.stack([preds - 1, preds + preds.abs()], dim=1)


def trainer(callback, folder):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    last = L.pytorch.callbacks.ModelCheckpoint(folder, save_last=False, filename="last")
    return L.Trainer(max_epochs=2, accelerator="cpu", callbacks=[callback, last], **quiet)


#: Since format 3: methods that give something other than sets.
METHODS = {
    "distribution": partial(ConformalDistribution, 0.2, repeatable=True),
    "risk": partial(RiskControl, 0.2, repeatable=True),
    "risk with delta": partial(RiskControl, 0.3, delta=0.2, randomized=False),
    "selector": partial(ConformalSelector, 0.3, above=0.5, randomized=False),
    "detector": partial(OutlierDetector, 0.3, randomized=False),
}


def results_of(method, preds):
    found = method(preds)
    return found if isinstance(found, torch.Tensor) else torch.stack([found.icdf(0.3), found.upper_bound(0.1)])


def line():
    return nn.Linear(2, 1)


def line_on_a_backbone():
    """The frozen layer is large enough for a file of its own, and comes from a formula."""
    backbone = nn.Linear(2, 2048, bias=False).requires_grad_(False)
    backbone.weight.copy_(torch.arange(4096.0).sin().view(2048, 2))
    return nn.Sequential(backbone, nn.Unflatten(1, (1, 2048)), nn.AvgPool1d(1024), nn.Flatten(), line())


def train(build, rows):
    model = build()
    x, y = rows[:]
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(10):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x)[:, 0], y).backward()
        optimizer.step()
    return model


#: Calls of `cross_conformal`. name -> what builds a network, and the further arguments
FUNCTION_CALLS = {
    "plain": (line, {"alpha": 0.25, "validation": loader(300)}),
    "networks": (line, {"alpha": 0.25, "models_per_fold": 3, "repeatable": True}),
    "backbone": (line_on_a_backbone, {"alpha": 0.25}),
    "own-function": (line, {"alpha": 0.25, "predict_fn": first_output}),
}


def call_function(name, train=train, **options):
    build, arguments = FUNCTION_CALLS[name]
    return cross_conformal(partial(train, build), loader(0).dataset, 3, progress=False, **arguments, **options)


#: Calls whose outputs are large enough to be reduced. name -> the method, the number of samples, and an output's size
LARGE_CALLS = {
    "classes": (partial(ConformalClassifier, 0.25), 40, 70),
    "masks": (partial(RiskControl, 0.25), 12, 4100),
}


def large_model(name, rows):
    return nn.PReLU(init=1 + sum(rows.indices) / 1024)


def call_with_large_outputs(name, train=large_model, **options):
    build, count, size = LARGE_CALLS[name]
    logits = torch.arange(count * size).square().remainder(1009).view(count, size) / 128 - 4
    target = logits.roll(1, 1) + logits > 4 if name == "masks" else (logits + logits.roll(1, 1) / 4).argmax(dim=1)
    data = TensorDataset(logits, target)
    return cross_conformal(partial(train, name), data, 2, conformal=build(), progress=False, **options), logits[:2]


SAVED_ARCHITECTURES = {
    "networks": line,
    "names": partial(nn.Linear, 2, 2),
    "adaptive": line,
    "draw": line,
    "macro": partial(nn.Linear, 2, 2),
}


def predictors_to_save():
    frame = pd.DataFrame(torch.randn(40, 2).numpy(), columns=["a", "b"])
    named = ConformalEnsemble(nn.Linear(2, 2), alpha=0.25).calibrate(frame, ["yes", "no"] * 20)
    predictors = {"networks": call_function("networks"), "names": named}

    x = torch.randn(400, 2)
    y = x[:, 1].exp() * torch.randn(400)
    predictors["adaptive"] = cross_conformal(
        partial(train, line), TensorDataset(x, y), 3, alpha=0.25, adaptive=True, progress=False
    )
    predictors["draw"] = ConformalEnsemble([line(), line()], ConformalRegressor(0.25, merge="draw")).calibrate(x, y)
    macro = ConformalClassifier(0.25, class_conditional="macro")
    predictors["macro"] = ConformalEnsemble(nn.Linear(2, 2), macro).calibrate(x, (y > 1).long())
    return predictors


#: Callbacks with the arguments that format 3 added. name -> a new callback
LATER_CALLBACKS = {
    "splits": lambda: CrossConformal(alpha=0.25, cv=[(range(12, 36), range(12)), (range(24), range(24, 36))]),
    "networks": lambda: CrossConformal(3, 0.25, models_per_fold=3, repeatable=True),
    "distribution": lambda: CrossConformal(3, conformal=METHODS["distribution"]()),
    "selector": lambda: ConformalAggregation(loader(100, 48), conformal=METHODS["selector"]()),
}


def results_of_callback(callback):
    """On inputs from a formula, and with a fixed draw."""
    x = 3 * loader(200).dataset.tensors[0]
    found = callback.predictor(x, generator=torch.Generator().manual_seed(0))
    if isinstance(found, torch.Tensor):
        return found
    if hasattr(found, "icdf"):
        return found.icdf(0.3)
    return found.upper
