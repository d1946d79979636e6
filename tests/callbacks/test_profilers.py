"""Both callbacks under each of Lightning's profilers."""

import pickle

import pytest
import torch

from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor

from .overfitting import weights
from .project import Net, bounds, loader, skip_on_the_strict_device, trainer

CALLBACKS = {
    "stacked folds": lambda: CrossConformal(2, batched=True, dirpath="out"),
    "folds one by one": lambda: CrossConformal(2, batched=False, dirpath="out"),
    "aggregation": lambda: ConformalAggregation(loader(40, 1), dirpath="out"),
}


class WithBatchHook(Net):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [2 * batch[0], batch[1]]


@pytest.mark.filterwarnings("ignore:.*[Pp]rofiler")
@pytest.mark.parametrize("profiler", ["simple", "advanced", "pytorch"])
@pytest.mark.parametrize("kind", CALLBACKS)
def test_a_profiler_changes_no_result_and_stays_out_of_the_predictor(kind, profiler):
    skip_on_the_strict_device("profiler")

    def fitted(**options):
        torch.manual_seed(0)
        callback = CALLBACKS[kind]()
        model = WithBatchHook()
        run = trainer(callback, **options)
        run.fit(model, loader(48), loader(32, 2))
        (logged,) = run.test(model, loader(32, 3), ckpt_path=callback.checkpoint_path, verbose=False)
        return callback, (weights(model), logged, bounds(callback.predictor))

    callback, results = fitted(profiler=profiler)
    assert results == fitted()[1]
    assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in callback.predictor.modules())
    for loaded in (
        pickle.loads(pickle.dumps(callback.predictor)),
        load_predictor(callback.checkpoint_path, WithBatchHook),
    ):
        assert bounds(loaded) == results[2]
