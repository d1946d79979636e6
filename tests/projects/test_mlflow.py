"""With MLflow's autologging on, the user's run holds what it would hold without a callback."""

import pickle

import pytest
import torch

from torch_p2e.callbacks import ConformalAggregation, CrossConformal

from ..callbacks.overfitting import weights
from ..callbacks.project import Net, bounds, loader, trainer

pytestmark = pytest.mark.slow

CALLBACKS = {
    "stacked folds": lambda: CrossConformal(2, batched=True),
    "folds one by one": lambda: CrossConformal(2, batched=False),
    "aggregation": lambda: ConformalAggregation(loader(40, 1)),
}


@pytest.fixture
def mlflow(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_REQUIREMENTS_INFERENCE_TIMEOUT", "1")  # it would load the model in a new process
    mlflow = pytest.importorskip("mlflow")
    mlflow.set_tracking_uri((tmp_path / "runs").as_uri())
    yield mlflow
    mlflow.pytorch.autolog(disable=True)


def fitted(*callbacks):
    torch.manual_seed(0)
    model = Net()
    trainer(*callbacks, max_epochs=3).fit(model, loader(48), loader(32, 2))
    return weights(model)


def logged_by(mlflow, *callbacks):
    with mlflow.start_run() as run:
        final_weights = fitted(*callbacks)
    client = mlflow.MlflowClient()
    run_id = run.info.run_id
    data = client.get_run(run_id).data
    history = {name: [(m.step, m.value) for m in client.get_metric_history(run_id, name)] for name in data.metrics}
    checkpoint = mlflow.pytorch.load_checkpoint(Net, run_id)
    return history, data.params, weights(checkpoint), final_weights


@pytest.mark.parametrize("kind", CALLBACKS)
def test_folds_log_nothing_and_the_predictor_holds_nothing_of_mlflow(mlflow, kind):
    fitted(unlogged := CALLBACKS[kind]())
    mlflow.pytorch.autolog(silent=True)
    expected = logged_by(mlflow)
    assert {step for step, _ in expected[0]["val_loss"]} == {0, 1, 2}
    assert logged_by(mlflow, callback := CALLBACKS[kind]()) == expected
    assert len(mlflow.MlflowClient().search_runs(["0"])) == 2
    assert bounds(callback.predictor) == bounds(unlogged.predictor)
    assert b"mlflow" not in pickle.dumps(callback.predictor)
