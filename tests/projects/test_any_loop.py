"""`cross_conformal` with the Hugging Face Trainer, and on a local Dask cluster."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_p2e import cross_conformal
from torch_p2e.metrics import Coverage

from ..folds.project import Mortal, bounds, rows, train
from ..processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def test_the_guides_recipe_for_the_hugging_face_trainer():
    transformers = pytest.importorskip("transformers")
    pytest.importorskip("accelerate")
    special = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    collator = transformers.DataCollatorWithPadding(
        transformers.BertTokenizer(vocab={w: k for k, w in enumerate(special)})
    )
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.BertConfig(vocab_size=20, num_labels=3, **sizes)
    transformers.BertForSequenceClassification(config).save_pretrained("tiny")
    rng = np.random.default_rng(0)
    texts = [rng.integers(5, 20, rng.integers(4, 12)) for _ in range(1100)]
    texts = [{"input_ids": ids.tolist(), "labels": int(ids[0] % 3 if rng.random() < 0.95 else 0)} for ids in texts]
    new = [{"input_ids": text["input_ids"]} for text in texts[500:]]
    names = {"name": "tiny", "texts": texts[:500], "new_texts": new, "collator": collator}
    section = (ROOT / "docs" / "guide.md").read_text().split("### With the Hugging Face Trainer")[1]
    exec(re.search(r"```py\n(.*?)```", section, flags=re.DOTALL)[1], names)
    assert 0.85 < Coverage()(names["sets"].cpu(), torch.tensor([text["labels"] for text in texts[500:]])) < 0.95
    assert names["sets"].sum(dim=1).float().mean() < 1.5


@pytest.fixture
def client(monkeypatch):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    monkeypatch.syspath_prepend(ROOT)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    options |= {"worker_dashboard_address": "127.0.0.1:0", "local_directory": os.getcwd()}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def test_folds_on_dask_are_those_in_turn(client):
    arguments = {"dataset": rows(100), "n_folds": 4, "models_per_fold": 2, "progress": False}
    found = cross_conformal(lambda subset: train(subset), executor=client.get_executor(), **arguments)
    torch.testing.assert_close(found.state_dict(), cross_conformal(train, **arguments).state_dict(), atol=0, rtol=0)


def test_a_dask_worker_that_dies_costs_only_the_folds_that_it_held(client):
    arguments = {"dataset": rows(80), "n_folds": 4, "progress": False}
    message = r"(?s)lost fold\(s\) \[([\d, ]+)\], with KilledWorker.*(\d) fold\(s\) are finished"
    with pytest.raises(RuntimeError, match=message) as raised:
        cross_conformal(Mortal(".", dies_after=0), executor=client.get_executor(), dirpath="out", **arguments)
    numbers, finished = re.search(message, str(raised.value)).groups()
    lost = len(numbers.split(","))  # Dask also gives up a fold that was waiting on that worker
    assert lost + int(finished) == 4
    before = len(list(Path().glob("trained-*")))  # Dask trains a fold again if its result was still on that worker
    resumed = cross_conformal(Mortal("."), executor=client.get_executor(), dirpath="out", **arguments)
    assert len(list(Path().glob("trained-*"))) == before + lost
    assert bounds(resumed) == bounds(cross_conformal(train, **arguments))
