"""What the child processes of test_processes.py run."""

import json
import os
import signal
import sys
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, SubsetRandomSampler
from torchmetrics import MeanMetric

from tests.callbacks import project
from torch_p2e import IntervalSet, metrics
from torch_p2e.callbacks import ConformalAggregation, CrossConformal


class Mortal(project.Net):
    """Uses the global generator in training, and can be killed inside the second fold."""

    killed = False

    def training_step(self, batch):
        if self.killed and len(project.FITS) == 3 and self.global_step == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return self.loss([batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]])


def train_mortal(folder, ckpt_path=None):
    callback = CrossConformal(3, batched=False)
    run = project.trainer(callback, ModelCheckpoint(folder, save_last=True))
    run.fit(Mortal(), project.loader(60, shuffle=True), ckpt_path=ckpt_path)
    return callback


class SavesLast(project.Net):
    """Saves over the main run's checkpoint and model, and can be killed when the first fold has."""

    killed = False

    def on_train_end(self):
        torch.save(self.state_dict(), "model.pt")
        self.trainer.save_checkpoint("out/final.ckpt")
        if self.killed and len(project.FITS) == 2:
            os.kill(os.getpid(), signal.SIGKILL)


def train_saving(ckpt_path=None):
    run = project.trainer(CrossConformal(3, batched=False), ModelCheckpoint("out", save_last=True))
    run.fit(model := SavesLast(), project.loader(60), ckpt_path=ckpt_path)
    return model


class Counted(project.Memoriser):
    def __init__(self):
        super().__init__()
        self.logged = MeanMetric()
        self.batch_sizes = []

    def forward(self, number):
        self.batch_sizes.append(len(number))
        return super().forward(number)

    def training_step(self, batch):
        self.logged.update(1.0)
        self.log("logged", self.logged, on_step=False, on_epoch=True)
        return super().training_step(batch)


class Witness(L.Callback):
    """Writes down what each rank sees. It comes after the callbacks that it watches."""

    def __init__(self, cross, split):
        self.cross, self.split = cross, split

    def setup(self, trainer, pl_module, stage):
        def audit(event, arguments):
            if event == "open" and "/out/" in str(arguments[0]) and "w" in str(arguments[1]):
                Path(f"wrote-{trainer.global_rank}").touch()

        sys.addaudithook(audit)

    def on_fit_end(self, trainer, pl_module):
        lonely = {name: build() for name, build in METRICS.items()}
        if trainer.global_rank == 1:  # rank 0 makes no update
            update_all(lonely)
        seen = {
            "cross": project.scored_rows(self.cross),
            "split": project.scored_rows(self.split),
            "trained": [sorted(rows) for rows in project.trained_rows(self.cross)],
            # Two batches hold a rank's share. Later ones are those of the final comparison.
            "scored here": [sum(model.batch_sizes[:2]) for model in self.cross.predictor.models],
            "metrics": {name: metric.compute().item() for name, metric in lonely.items()},
        }
        Path(f"rank-{trainer.global_rank}.json").write_text(json.dumps(seen))


METRICS = {
    "coverage": metrics.Coverage,
    "length": metrics.IntervalLength,
    "empty": metrics.EmptyRate,
    "score": metrics.IntervalScore,
    "worst": lambda: metrics.StratifiedCoverage(size_bins=[2]),
    "size": metrics.SetSize,
}


def update_all(by_name):
    for name, metric in by_name.items():
        sets = torch.tensor([[True, False]] * 2) if name == "size" else torch.tensor([[0.0, 1.0], [0.0, 3.0]])
        metric.update(sets, torch.tensor([2.0, 2.0]))


def evaluation_loaders():
    return [DataLoader(project.numbered(n), 4, shuffle=n == 21) for n in (11, 41, 21)]


def callbacks():
    held_out = DataLoader(torch.utils.data.Subset(project.numbered(300), range(30, 41)), 4)
    return CrossConformal(3, 0.4), ConformalAggregation(held_out, alpha=0.4, prefix="split")


def distributed(strategy):
    cross, split = callbacks()
    model = Counted()
    train = DataLoader(project.numbered(300), 4, sampler=SubsetRandomSampler([*range(30), *range(41, 52)]))
    for _ in range(2):  # the second fit must start its folds from untrained weights too
        watchers = (cross, split, Witness(cross, split), ModelCheckpoint("out"))
        run = project.trainer(*watchers, strategy=strategy, devices=2)
        run.fit(model, train)
    result = {
        "test": run.test(model, evaluation_loaders(), verbose=False)[0],
        "paths": [c.checkpoint_path for c in (cross, split)],
    }
    result["parent"] = project.scored_rows(cross)
    if strategy == "ddp":
        first, second = (IntervalSet.cat(b["conformal"] for b in run.predict(model, train)) for _ in range(2))
        result["new u"] = first.length.tolist() != second.length.tolist()
    if run.is_global_zero:
        Path("result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    if sys.argv[1] == "killed":
        torch.manual_seed(0)
        Mortal.killed = True
        train_mortal("out")
    elif sys.argv[1] == "killed after saving":
        SavesLast.killed = True
        train_saving()
    else:
        distributed(sys.argv[1])
