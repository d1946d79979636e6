"""Label sets from few labeled texts and a pretrained model, in three ways: frozen, with LoRA, and embedded once.

    pip install ".[pretrained]" && python examples/pretrained_text.py [texts.csv]

The file has the columns `text` and `category`. Without one, a bank's customers are simulated. MiniLM (91 MB) is
downloaded on the first run.
"""

import csv
import logging
import os
import random
import sys
import tempfile
import time
import warnings
from functools import cache, partial

import lightning as L
import peft
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel, AutoTokenizer

from torch_p2e import cross_conformal
from torch_p2e.callbacks import CrossConformal

NAME = "sentence-transformers/all-MiniLM-L6-v2"


class TextClassifier(L.LightningModule):
    """A frozen encoder under a linear head. There is nothing conformal in it."""

    def __init__(self, classes):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(NAME).requires_grad_(False)
        self.head = nn.Linear(self.encoder.config.hidden_size, classes)

    def embed(self, tokens):
        states, mask = self.encoder(**tokens).last_hidden_state, tokens["attention_mask"]
        return torch.einsum("rtd,rt->rd", states, mask / mask.sum(dim=1, keepdim=True))

    def forward(self, tokens):
        return self.head(self.embed(tokens))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        groups = [{"params": self.head.parameters(), "lr": 3e-2}]
        if adapters := [weight for weight in self.encoder.parameters() if weight.requires_grad]:
            groups.append({"params": adapters, "lr": 1e-3})
        return torch.optim.Adam(groups)


def with_lora(classes):
    model = TextClassifier(classes)
    model.encoder = peft.get_peft_model(model.encoder, peft.LoraConfig(r=8, target_modules=["query", "value"]))
    return model


@cache
def tokenizer():
    return AutoTokenizer.from_pretrained(NAME)


def collate(samples):
    texts, labels = zip(*samples, strict=True)
    return dict(tokenizer()(list(texts), padding=True, truncation=True, return_tensors="pt")), torch.tensor(labels)


@torch.no_grad()
def embedded(model, samples):
    """Each text's vector and label. The encoder must be frozen, and must never have trained on these samples."""
    model.eval()
    vectors = [model.embed(tokens) for tokens, _ in DataLoader(samples, 32, collate_fn=collate)]
    return TensorDataset(torch.cat(vectors), torch.tensor([label for _, label in samples]))


def fit_head(samples, classes):
    x, y = samples[:]
    head = nn.Linear(x.shape[1], classes)
    optimizer = torch.optim.Adam(head.parameters(), lr=3e-2, fused=True)
    for _ in range(20):
        optimizer.zero_grad()
        nn.functional.cross_entropy(head(x), y).backward()
        optimizer.step()
    return head


def simulated_questions(count):
    """One label in seven is drawn at random, so that no model can be sure."""
    topics = {
        "card": ["my card has not arrived", "the cash machine kept my card", "I need a new PIN"],
        "transfer": ["the money I sent is not there yet", "I paid the wrong person", "I want to cancel a payment"],
        "fees": ["I was charged twice", "there is a fee on my statement", "the exchange rate was poor"],
        "account": ["I cannot log in", "I have moved house", "I want to close my account"],
    }
    openings, endings = ["Hello,", "Please help:", "Since Monday", "Sorry, but"], ["Why?", "What now?", "Thanks.", ""]
    for topic in random.choices(list(topics), k=count):
        text = " ".join(random.choice(words) for words in (openings, topics[topic], endings))
        yield text, topic if random.random() > 1 / 7 else random.choice(list(topics))


def main(path=None, size=300, epochs=2):
    L.seed_everything(0)
    if path is None:
        texts = list(simulated_questions(size + 500))
    else:
        with open(path, newline="", encoding="utf-8") as file:
            texts = [(row["text"], row["category"]) for row in csv.DictReader(file)]
    random.shuffle(texts)
    names = sorted({category for _, category in texts})
    labeled = [(text, names.index(category)) for text, category in texts]
    train, new = labeled[:size], labeled[size : size + 500]

    def show(name, predictor, batches, began, more=""):
        sets, y = torch.cat([predictor(x) for x, _ in batches]), torch.cat([y for _, y in batches])
        coverage, size = sets[range(len(y)), y].float().mean(), sets.sum(dim=1).float().mean()
        print(f"{name}: coverage {coverage:.2f}, {size:.1f} labels in a set, {time.time() - began:.0f} s{more}")
        print(f"    {new[0][0]!r} -> {[names[label] for label in sets[0].nonzero()[:, 0]]}")

    # The callback, around a frozen encoder and around LoRA. The encoder is held and stored once.
    for name, build in {"frozen": TextClassifier, "LoRA": with_lora}.items():
        with tempfile.TemporaryDirectory() as folder:
            conformal, began = CrossConformal(n_folds=5, alpha=0.1, dirpath=folder), time.time()
            options = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary"], False)
            trainer = L.Trainer(max_epochs=epochs, devices=1, callbacks=[conformal], **options)
            trainer.fit(build(len(names)), DataLoader(train, 32, shuffle=True, collate_fn=collate))
            stored = f", checkpoint {os.path.getsize(conformal.checkpoint_path) / 1e6:.0f} MB"
        show(name, conformal.predictor, list(DataLoader(new, 64, collate_fn=collate)), began, stored)

    # A frozen encoder gives the same vectors in every epoch of every fold, so it is far quicker to keep them.
    model, began = TextClassifier(len(names)), time.time()
    predictor = cross_conformal(partial(fit_head, classes=len(names)), embedded(model, train), n_folds=5, alpha=0.1)
    show("embedded once", predictor, [embedded(model, new).tensors], began)


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|in eval mode at the start).*")
    paths = [argument for argument in sys.argv[1:] if argument != "--quick"]
    main(*paths, **({"size": 100, "epochs": 1} if "--quick" in sys.argv else {}))
