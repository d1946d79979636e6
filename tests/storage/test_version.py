"""Stored files name the release that wrote them."""

import json

import torch

import torch_p2e
from torch_p2e.callbacks import ConformalAggregation

from ..callbacks.project import Net, loader, rows, trainer
from ..folds.project import train


def test_what_is_stored_names_the_release():
    predictor = torch_p2e.cross_conformal(train, rows(60), 2, dirpath="folds", progress=False)
    predictor.save("predictor.pt")
    header = json.loads(bytes(predictor.conformal.state_dict()["header"].tolist()))
    callback = ConformalAggregation(loader(60, 1), dirpath="run")
    trainer(callback).fit(Net(), loader(60))
    (in_checkpoint,) = torch.load(callback.checkpoint_path)["callbacks"].values()
    stored = [header, torch.load("predictor.pt"), torch.load("folds/fold-0.pt"), in_checkpoint]
    assert {content["library_version"] for content in stored} == {torch_p2e.__version__}
