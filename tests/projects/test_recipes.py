"""The recipes of docs/projects.md, on the real packages and on small simulated data."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
import torch

from torch_p2e import InputWarning
from torch_p2e.callbacks import CrossConformal, load_predictor
from torch_p2e.metrics import Coverage

from ..processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
SIZES = {"train": 400, "valid": 100, "calibration": 400, "new": 500}
BOTH = pytest.mark.parametrize("callback", [None, "CrossConformal()"])


def follow(project, names, callback=None, *changes):
    """Run a section's code, with another callback in place of its first."""
    section = (ROOT / "docs" / "projects.md").read_text().split(f"\n## {project}\n")[1].split("\n## ")[0]
    code = "\n".join(re.findall(r"```python\n(.*?)```", section, flags=re.DOTALL))
    if callback is not None:
        code = re.sub(r"conformal = ConformalAggregation\(.*", f"conformal = {callback}", code)
    for old, new in changes:
        assert old in code
        code = code.replace(old, new)
    names |= {"CrossConformal": CrossConformal}
    exec(
        compile(
            code.replace("L.Trainer(", "L.Trainer(accelerator='cpu', enable_progress_bar=False, "), project, "exec"
        ),
        names,
    )
    return names


def splits(draw):
    rng = np.random.default_rng(0)
    return {name: draw(rng, size) for name, size in SIZES.items()}


@pytest.mark.parametrize(
    ("callback", "tokens"), [(None, False), ("CrossConformal()", False), ("CrossConformal(2)", True)]
)
def test_transformers(callback, tokens, caplog):
    transformers = pytest.importorskip("transformers")
    tokenizer = transformers.BertTokenizer(
        vocab={w: k for k, w in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"])}
    )
    collator = transformers.DataCollatorForTokenClassification if tokens else transformers.DataCollatorWithPadding

    def draw(rng, rows):
        texts = [rng.integers(5, 20, rng.integers(4, 12)) for _ in range(rows)]
        labels = [np.where(rng.random(len(ids)) < 0.8, ids % 3, rng.integers(0, 3, len(ids))) for ids in texts]
        return [
            {"input_ids": ids.tolist(), "labels": own.tolist() if tokens else int(own[0])}
            for ids, own in zip(texts, labels, strict=True)
        ]

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    names = splits(draw) | {"config": transformers.BertConfig(vocab_size=20, num_labels=3, **sizes)}
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        names = follow(
            "transformers", names | {"collator": collator(tokenizer)}, callback, *[("ForSequence", "ForToken")] * tokens
        )
    assert caplog.text.count("['logits'] and the target from batch['labels'], with ConformalClassifier") == 1
    batch = names["collator"](names["new"])
    assert 0.85 < Coverage(per_row=tokens)(names["sets"], batch.pop("labels")) < 0.95
    served = load_predictor(names["conformal"].checkpoint_path, names["Classifier"])
    assert torch.equal(served(batch, u=0.5), names["conformal"].predictor(names["collator"](names["new"]), u=0.5))


def test_token_tags():
    transformers = pytest.importorskip("transformers")
    tokenizer = transformers.BertTokenizer(
        vocab={w: k for k, w in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"])}
    )

    def draw(rng, rows):
        texts = [rng.integers(5, 20, rng.integers(8, 16)) for _ in range(rows)]
        tags = [rng.choice(3, len(ids), p=[0.9, 0.05, 0.05]) for ids in texts]
        return [{"input_ids": ids.tolist(), "labels": own.tolist()} for ids, own in zip(texts, tags, strict=True)]

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    tagger = transformers.BertForTokenClassification(transformers.BertConfig(vocab_size=20, num_labels=3, **sizes))
    tagger.classifier.bias.data[0] = 3
    collator = transformers.DataCollatorForTokenClassification(tokenizer)
    names = follow("Token tags", splits(draw) | {"tagger": tagger, "collator": collator})
    tags = collator(names["new"])["labels"]
    assert all(0.83 < names["sets"][tags == tag][:, tag].float().mean() < 0.96 for tag in range(3))


@BOTH
def test_torch_geometric(callback):
    data = pytest.importorskip("torch_geometric.data")

    def draw(_, rows):
        nodes = [torch.randn(int(size), 4) for size in torch.randint(3, 9, (rows,))]
        targets = [3 * x[:, :1].mean(dim=0) + 0.3 * torch.randn(1) for x in nodes]
        return [data.Data(x, torch.randint(len(x), (2, 8)), y=y) for x, y in zip(nodes, targets, strict=True)]

    x, part = torch.randn(1500, 4), torch.arange(1500) % 3
    masks = {f"{name}_mask": part == k for k, name in enumerate(["train", "calibration", "test"])}
    graph = data.Data(x, torch.randint(1500, (2, 500)), y=(x[:, :3] + 0.3 * torch.randn(1500, 3)).argmax(1), **masks)
    names = follow("torch_geometric", splits(draw) | {"graph": graph}, callback)
    y = torch.cat([one.y for one in names["new"]])
    assert 0.85 < Coverage()(names["sets"], y) < 0.95
    assert names["sets"].length.mean() < 2.5 * y.std()
    assert names["by_node"].predictor.conformal.calibration_sizes == [500]
    assert 0.85 < Coverage()(names["node_sets"], graph.y[graph.test_mask]) < 0.95


@BOTH
def test_pytorch_tabular(callback):
    pytest.importorskip("pytorch_tabular")

    def draw(rng, rows):
        frame = pd.DataFrame(
            {"area": rng.normal(size=rows), "age": rng.normal(size=rows), "town": rng.choice(list("abc"), rows)}
        )
        return frame.assign(price=500 + 100 * frame["area"] + 40 * (frame["town"] == "a") + 20 * rng.normal(size=rows))

    names = follow("pytorch-tabular", splits(draw), callback)
    price, lower, upper = names["new"]["price"], names["lower"], names["upper"]
    assert 0.85 < ((lower <= price) & (price <= upper)).mean() < 0.96
    assert (upper - lower).mean() < 2 * price.std()
    assert len(names["tabular"].predict(names["new"])) == 500


@BOTH
def test_pytorch_forecasting(callback):
    pytest.importorskip("pytorch_forecasting")

    def draw(rng, series):
        sales = rng.uniform(200, 900, (series, 1)) + 10 * rng.normal(size=(series, 11)).cumsum(axis=1)
        names = np.repeat([f"{name:x}" for name in rng.integers(1 << 60, size=series)], 11)
        return pd.DataFrame({"series": names, "step": np.tile(np.arange(11), series), "sales": sales.flatten()})

    names = follow("pytorch-forecasting", splits(draw), callback)
    assert names["sets"].shape == (500, 3)
    assert 0.85 < Coverage()(names["sets"], names["y"]) < 0.95
    assert names["sets"].length.mean() < 150


@pytest.mark.parametrize(
    "callback", [None, "CrossConformal(2)", "CrossConformal(scoring_dataset=data.MoleculeDataset(train))"]
)
def test_chemprop(callback):
    data = pytest.importorskip("chemprop.data")

    def draw(rng, rows):
        chains = ["C" + "C".join(rng.choice(list("CNO"), rng.integers(1, 5))) for _ in range(rows)]
        targets = [300 + 10 * len(chain) + 30 * chain.count("O") + 5 * rng.normal() for chain in chains]
        return [data.MoleculeDatapoint.from_smi(chain, np.array([y])) for chain, y in zip(chains, targets, strict=True)]

    names = splits(draw)
    y = torch.tensor([point.y[0] for point in names["new"]])
    if callback == "CrossConformal(2)":
        with pytest.raises(InputWarning, match="scoring_dataset="):
            follow("chemprop", names, callback)
        return
    sets = follow("chemprop", names, callback)["sets"]
    assert 0.85 < Coverage()(sets, y) < 0.95
    assert sets.length.mean() < 3 * y.std()
