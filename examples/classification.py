"""Sets of digits that hold the true one 98% of the time."""

import lightning as L
from project import Regressor, digits, loader, trainer
from torch import nn

from torch_p2e import ConformalClassifier
from torch_p2e.callbacks import CrossConformal


class Classifier(Regressor):
    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])


L.seed_everything(0, verbose=False)
train, test = digits(0.6, 0.4)

model, callback = Classifier(inputs=64, outputs=10), CrossConformal(3, conformal=ConformalClassifier(alpha=0.02))
run = trainer(callback)
run.fit(model, loader(train, shuffle=True))
run.test(model, loader(test))

images, labels = test.tensors
sets = callback.predictor(images)
for index in sets.sum(dim=1).argsort(descending=True)[:5]:
    print(f"a doubtful {labels[index]}: {sets[index].nonzero()[:, 0].tolist()}")
