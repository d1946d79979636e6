"""Real pretrained models, which are loaded by name from the Hugging Face hub."""

import copy
import logging
import os
import random
import re
import runpy
import sys

import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader

from torch_p2e import ConformalEnsemble, export_onnx
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from ..backbones import bytes_held
from ..callbacks.project import trainer
from ..processes import ROOT

transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
EXAMPLE = ROOT / "examples" / "pretrained_text.py"
example = runpy.run_path(str(EXAMPLE))
TextClassifier, collate = example["TextClassifier"], example["collate"]


def questions(count):
    random.seed(count)
    names = ["card", "transfer", "fees", "account"]
    return [(text, names.index(topic)) for text, topic in example["simulated_questions"](count)]


def with_top_layer(classes):
    model = TextClassifier(classes)
    model.encoder.encoder.layer[-1].output.requires_grad_()
    return model


def size_of(module):
    return bytes_held(module.state_dict().values())


@pytest.mark.parametrize(
    ("build", "most_size"),
    [(TextClassifier, 1.02), (example["with_lora"], 1.04), (with_top_layer, 1.25)],
    ids=["frozen", "lora", "top layer"],
)
def test_minilm_is_kept_once_and_gives_the_sets_of_separate_copies(build, most_size, caplog):
    callback, model = CrossConformal(2, alpha=0.2, models_per_fold=2, repeatable=True, dirpath="out"), build(4)
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        trainer(callback, max_epochs=1).fit(model, DataLoader(questions(64), 16, shuffle=True, collate_fn=collate))
    predictor, x = callback.predictor, collate(questions(20))[0]
    assert "start from new random weights in head. " in caplog.text
    assert max(os.path.getsize(callback.checkpoint_path), size_of(predictor)) < most_size * size_of(model)

    apart = ConformalEnsemble([copy.deepcopy(member) for member in predictor.models])
    apart.load_state_dict(predictor.state_dict())
    served = load_predictor(callback.checkpoint_path, model)
    for weight in model.parameters():
        weight.data.zero_()
    for own in (predictor, served):
        torch.testing.assert_close(own.predictions(x), apart.predictions(x), atol=0, rtol=0)
        assert torch.equal(own(x), apart(x))
    assert size_of(served) == size_of(predictor) < size_of(apart) / 3


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
def test_hand_made_folds_on_one_base_are_rejected():
    base, members = TextClassifier(4), []
    for _ in range(2):
        members.append(peft.get_peft_model(base, peft.LoraConfig(r=2, target_modules=["query"])))
    loaders = [DataLoader(questions(40 + k), 20, collate_fn=collate) for k in range(2)]
    with pytest.raises(ValueError, match=r"share the trainable weight .*lora_A"):
        ConformalEnsemble(members).calibrate(loaders)


def test_an_exported_text_model_takes_other_lengths():
    import onnxruntime

    predictor = ConformalEnsemble(TextClassifier(4)).calibrate(DataLoader(questions(60), 30, collate_fn=collate))
    tokens = example["tokenizer"]()
    export_onnx(predictor, tokens(["my card is lost", "why"], padding=True, return_tensors="pt"), "text.onnx")
    longer, session = collate(questions(5))[0], onnxruntime.InferenceSession("text.onnx")
    (found,) = session.run(None, {own.name: longer[own.name[2:]].numpy() for own in session.get_inputs()})
    assert found.tolist() == predictor(longer).tolist()


class NextToken(L.LightningModule):
    def __init__(self):
        super().__init__()
        model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
        self.model = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True))

    def forward(self, **inputs):
        return self.model(**inputs)

    def training_step(self, batch):
        return self(**batch).loss

    def configure_optimizers(self):
        return torch.optim.Adam([weight for weight in self.parameters() if weight.requires_grad], lr=1e-3)


@pytest.mark.parametrize("uses_folds", [True, False])
def test_distilgpt2_gives_sets_of_next_tokens(uses_folds):
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.pad_token = tokenizer.eos_token
    collator = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    training, held_out, new = (
        DataLoader([dict(tokenizer(text)) for text, _ in questions(count)], 16, collate_fn=collator)
        for count in (48, 47, 32)
    )
    options = {"alpha": 0.2, "dirpath": "out"}
    callback = CrossConformal(2, **options) if uses_folds else ConformalAggregation(held_out, **options)
    (run := trainer(callback, max_epochs=1)).fit(model := NextToken(), training)
    assert 0.7 < run.test(model, new, verbose=False)[0]["conformal/coverage"] < 0.93
    assert os.path.getsize(callback.checkpoint_path) < 1.02 * size_of(model)
    assert size_of(load_predictor(callback.checkpoint_path, NextToken)) < 1.02 * size_of(model)


def test_the_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [EXAMPLE.name, "--quick"])
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that it is undone afterwards
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    found = re.findall(r"(frozen|LoRA|embedded once): coverage (\S+),", capsys.readouterr().out)
    assert [name for name, coverage in found if 0.8 < float(coverage) < 0.98] == ["frozen", "LoRA", "embedded once"]
