"""Train and save, then answer from a new process that has no Trainer and no training data."""

import subprocess
import sys
import tempfile

import torch
from project import Regressor, diabetes, loader, trainer

from torch_p2e.callbacks import CrossConformal, load_predictor

if sys.argv[1:2] == ["serve"]:
    predictor = load_predictor(sys.argv[2], Regressor)
    sets = predictor(torch.zeros(1, 10))
    print(f"the average patient, at 90% coverage: [{sets.lower.item():.0f}, {sets.upper.item():.0f}]")
else:
    with tempfile.TemporaryDirectory() as folder:
        callback = CrossConformal(n_folds=5, alpha=0.1, dirpath=folder)
        trainer(callback).fit(Regressor(), loader(diabetes(1.0)[0], shuffle=True))
        subprocess.run([sys.executable, __file__, "serve", callback.checkpoint_path], check=True)
