"""Runs on two forked ranks, as in a notebook."""

import json
import logging
from functools import partial
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, Subset, random_split

from torch_p2e.callbacks import ConformalAggregation, CrossConformal, is_fold, load_predictor

from . import project
from .overfitting import weights

trainer = partial(project.trainer, strategy="ddp_fork", devices=2)


class SplitByRank(L.LightningDataModule):
    def setup(self, stage):
        generator = torch.Generator().manual_seed(self.trainer.global_rank)
        self.train, self.held_out = random_split(project.rows(80), [60, 20], generator)

    def train_dataloader(self):
        return DataLoader(self.train, 16)

    def calibration_dataloader(self):
        return DataLoader(self.held_out, 16)


class Shards(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(Subset(project.rows(80), range(self.trainer.global_rank, 80, 2)), 16)


class Shifted(L.LightningDataModule):
    def setup(self, stage):
        self.shift = 3.0

    def train_dataloader(self):
        return project.loader(60)

    def val_dataloader(self):
        return project.loader(31, 1)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + self.shift, batch[1]


class Restores(project.Net):
    def __init__(self):
        super().__init__()
        self.activation = lambda x: x

    def on_train_end(self):
        self.load_state_dict(torch.load(self.trainer.checkpoint_callback.best_model_path)["state_dict"])


class FailsLate(project.Net):
    ranks = (0, 1)

    def on_train_end(self):
        if is_fold(self.trainer) and len(project.FITS) == 2 and self.global_rank in self.ranks:
            raise RuntimeError("too late")


def error_of(work):
    try:
        work()
    except Exception as error:  # noqa: BLE001
        return str(error)
    return ""


def shards():
    trainer(callback := CrossConformal(2), use_distributed_sampler=False).fit(project.Net(), Shards())
    return callback.predictor.conformal.calibration_sizes


def ordinary():
    model, callback, datamodule = Restores(), CrossConformal(2), Shifted()
    before = weights(model)
    trainer(callback, ModelCheckpoint("out", monitor="val_loss")).fit(model, datamodule)
    datamodule.setup("fit")
    served = load_predictor(callback.checkpoint_path, Restores, datamodule=datamodule)
    alike = project.bounds(served) == project.bounds(callback.predictor)
    return {"trained": weights(model) != before, "audited": callback.audit["validation"].rows, "served alike": alike}


def failing(ranks):
    FailsLate.ranks, model, callback = ranks, FailsLate(), CrossConformal(2, dirpath=str(ranks))
    before = weights(model)
    trainer(callback).fit(model, project.loader(60))
    rescued = weights(FailsLate.load_from_checkpoint(next(Path(str(ranks)).glob("*.trained.ckpt")))) == weights(model)
    return {"trained": weights(model) != before, "error": error_of(lambda: callback.predictor), "rescued": rescued}


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    project.Net().configure_optimizers()  # its slow imports, once for all ranks
    found = {
        f"{name}, other splits": error_of(partial(trainer(callback).fit, project.Net(), SplitByRank()))
        for name, callback in (("cross", CrossConformal(2)), ("aggregation", ConformalAggregation()))
    }
    found |= {"shards": shards(), "lambda, hooks and best checkpoint": ordinary()}
    found |= {"fails on all ranks": failing((0, 1)), "fails on one rank": failing((1,))}
    print(json.dumps(found))
