"""Hugging Face datasets, in the forms that their Trainer takes."""

import pytest

from torch_p2e import ConformalEnsemble, cross_conformal

datasets = pytest.importorskip("datasets")
transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.slow

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "bad", "good"]


@pytest.fixture(scope="module")
def tokenizer():
    return transformers.BertTokenizer(vocab={word: place for place, word in enumerate(WORDS)})


def texts(tokenizer, **padding):
    labels = [row % 2 for row in range(80)]
    columns = {"text": [f"{WORDS[5 + label]} " * (1 + row % 3) for row, label in enumerate(labels)], "label": labels}
    columns |= {"id": list(range(80)), "tags": [[1] * (row % 4) for row in range(80)]}
    raw = datasets.Dataset.from_dict(columns).cast_column("label", datasets.ClassLabel(names=["no", "yes"]))
    return raw.map(lambda rows: tokenizer(rows["text"], **padding), batched=True)


def train(rows, collator=None):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    model = transformers.BertForSequenceClassification(transformers.BertConfig(vocab_size=7, **sizes))
    settings = transformers.TrainingArguments(
        "out", learning_rate=0.02, num_train_epochs=8, save_strategy="no", report_to=[], use_cpu=True, disable_tqdm=True
    )
    transformers.Trainer(model, settings, data_collator=collator, train_dataset=rows).train()
    return model


@pytest.mark.parametrize("form", ["collator", "no collator", "torch format", "methods"])
def test_unused_columns_may_stay(form, tokenizer):
    collator = transformers.DataCollatorWithPadding(tokenizer) if form in ("collator", "methods") else None
    dataset = texts(tokenizer) if collator else texts(tokenizer, padding="max_length", max_length=6)
    dataset = dataset.with_format("torch") if form == "torch format" else dataset
    seen = []

    def train_fold(rows):
        seen.append(set(map(int, rows["id"])) == set(rows.indices))
        return train(rows.shuffle(seed=0).map(lambda row: row) if form == "methods" else rows, collator)

    predictor = cross_conformal(train_fold, dataset, 2, collate_fn=collator, progress=False)
    assert seen == [True, True]
    assert predictor(tokenizer(["good"], return_tensors="pt")).shape == (1, 2)
    sets = predictor.predict(dataset.remove_columns("label"), collate_fn=collator).to_frame()
    assert sets["yes"][1::2].mean() > 0.8 > sets["no"][1::2].mean()
    alone = ConformalEnsemble(predictor.models[0]).calibrate(dataset, collate_fn=collator)
    assert list(alone.evaluate(dataset, collate_fn=collator).by_class) == ["no", "yes"]


def test_slips_are_named_before_any_training(tokenizer):
    with pytest.raises(ValueError, match="DataCollatorWithPadding"):
        cross_conformal(pytest.fail, texts(tokenizer))
    with pytest.raises(TypeError, match=r"dataset\['train'\]"):
        cross_conformal(pytest.fail, texts(tokenizer).train_test_split(0.2))
