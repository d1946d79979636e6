"""Samples of the predictors and fold files of `cross_conformal`, and of callbacks with later arguments."""

import shutil

import pytest
import torch

from torch_p2e import ConformalEnsemble

from ..samples import cases
from .test_later_samples import unpickled
from .test_samples import FORMATS, assert_gives_its_sets, read

pytestmark = pytest.mark.parametrize("folder", FORMATS[3:], ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", cases.FUNCTION_CALLS)
def test_a_predictor_loads_from_its_state_and_from_its_pickle(folder, name):
    sample = read(folder / "function.pt")[name]
    build, arguments = cases.FUNCTION_CALLS[name]
    models = [build() for _ in range(3 * arguments.get("models_per_fold", 1))]
    loaded = ConformalEnsemble(models, predict_fn=arguments.get("predict_fn"))
    loaded.load_state_dict(sample["state"])
    for predictor in (loaded, unpickled(sample)):
        assert_gives_its_sets(predictor, sample)
        assert list(predictor.audit) == ["validation"] * ("validation" in arguments)


@pytest.mark.parametrize("name", cases.FUNCTION_CALLS)
def test_saved_folds_are_not_trained_again(folder, name):
    def train(build, rows):
        pytest.fail("A saved fold was trained again.")

    shutil.copytree(folder / "function" / name, "folds")
    assert_gives_its_sets(cases.call_function(name, train, dirpath="folds"), read(folder / "function.pt")[name])


@pytest.mark.parametrize("name", cases.LATER_CALLBACKS)
def test_a_pickled_callback_gives_its_results_whether_new_or_fitted(folder, name):
    samples = read(folder / "later-callbacks.pt")
    new = unpickled(samples[f"new {name}"])
    torch.manual_seed(0)
    cases.trainer(new, "run").fit(cases.Line(), cases.loader(0))
    assert len(samples[name]["results"].unique()) > 1
    for callback in (new, unpickled(samples[name])):
        torch.testing.assert_close(cases.results_of_callback(callback), samples[name]["results"])


@pytest.mark.parametrize("name", cases.LARGE_CALLS)
def test_saved_folds_with_large_outputs_are_not_trained_again(folder, name):
    def train(name, rows):
        pytest.fail("A saved fold was trained again.")

    shutil.copytree(folder / "large" / name, "folds")
    predictor, _ = cases.call_with_large_outputs(name, train, dirpath="folds")
    assert_gives_its_sets(predictor, read(folder / "large.pt")[name])
