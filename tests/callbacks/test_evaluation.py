"""`trainer.test` and `trainer.predict`."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_p2e import ConformalClassifier, ConformalRegressor, IntervalSet
from torch_p2e.baselines import CrossPValue, MajorityVote
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, load_predictor
from torch_p2e.scores import APS, NormalizedResidual, QuantileResidual

from .project import Net, bounds, loader, rows, trainer


def fitted(callback, model=None, train=None, **options):
    model, run = model or Net(), trainer(callback, **options)
    run.fit(model, train or loader(90))
    return model, run


def test_logged_metrics_are_those_of_the_predictor():
    callback = CrossConformal(3, conformal=ConformalRegressor(0.3, randomized=False))
    model, run = fitted(callback)
    x, y = rows(50, seed=1).tensors
    sets = callback.predictor(x)
    expected = {"coverage": sets.contains(y), "length": sets.length, "empty_rate": sets.is_empty}
    (found,) = run.test(model, loader(50, seed=1), verbose=False)
    assert found == pytest.approx({f"conformal/{k}": v.float().mean().item() for k, v in expected.items()})
    torch.testing.assert_close(IntervalSet.cat(run.predict(model, DataLoader(x, 16))).lower, sets.lower)
    assert {"test_step", "predict_step"}.isdisjoint(vars(model))


def test_metrics_do_not_depend_on_how_the_samples_are_batched():
    model, run = fitted(CrossConformal(3))
    ways = [{}, {}, {"batch_size": 1}, {"batch_size": 99}, {"shuffle": True}, {"drop_last": True}]
    first, *others = (run.test(model, loader(41, seed=1, **way), verbose=False)[0] for way in ways)
    assert others == [pytest.approx(first)] * len(others)


def test_predict_goes_on_drawing_new_u():
    model, run = fitted(CrossConformal(3))
    first, second = (IntervalSet.cat(run.predict(model, loader(40, seed=1))) for _ in range(2))
    assert torch.equal(first.prediction, second.prediction)
    assert not torch.equal(first.length, second.length)


def test_the_modules_own_steps_and_several_loaders():
    class Tested(Net):
        def test_step(self, batch, batch_idx, dataloader_idx=0):  # noqa: PT028 (a hook, not a test)
            self.log("own", 1.0)

    model, run = fitted(CrossConformal(3, conformal=ConformalRegressor(randomized=False)), Tested())
    both = run.test(model, [loader(20, seed=1), loader(30, seed=2)], verbose=False)[1]
    (alone,) = run.test(model, loader(30, seed=2), verbose=False)
    assert both["conformal/length/dataloader_idx_1"] == alone["conformal/length"]
    assert both["conformal/length/dataloader_idx_0"] != alone["conformal/length"]
    assert alone["own"] == 1


def test_use_before_fit_is_rejected_and_leaves_the_module_clean():
    model = Net()
    for call in ("test", "predict"):
        with pytest.raises(ValueError, match=r"trainer\.fit"):
            getattr(trainer(CrossConformal()), call)(model, loader(8))
    assert {"test_step", "predict_step"}.isdisjoint(vars(model))


def test_dict_batches_with_several_inputs_and_strata():
    class TwoInputs(Net):
        def forward(self, a, b):
            return self.net(a) + b[:, None]

        def loss(self, batch):
            return nn.functional.mse_loss(self(batch["a"], batch["b"])[:, 0], batch["y"])

    def records(n, seed):
        return [
            {"a": x, "b": x[0], "site": i % 2, "y": y * (1 + 20 * (i % 2))} for i, (x, y) in enumerate(rows(n, seed))
        ]

    functions = {"predict_fn": lambda m, batch: m(batch["a"], batch["b"]), "strata_fn": lambda batch: batch["site"]}
    callback = CrossConformal(2, target_fn=lambda batch: batch["y"], dirpath="out", **functions)
    model, run = fitted(callback, TwoInputs(), DataLoader(records(120, 0), 16))
    assert run.test(model, DataLoader(records(200, 1), 16), verbose=False)[0]["conformal/coverage"] > 0.8
    unlabelled = DataLoader([{k: v for k, v in record.items() if k != "y"} for record in records(20, 2)], 20)
    (sets,) = run.predict(model, unlabelled)
    assert sets.length[1::2].mean() > 5 * sets.length[::2].mean()
    with pytest.raises(ValueError, match="predict_fn and strata_fn"):
        load_predictor(callback.checkpoint_path, TwoInputs)
    assert len(load_predictor(callback.checkpoint_path, TwoInputs, **functions)(next(iter(unlabelled)))) == 20


def test_a_bare_input_is_not_mistaken_for_a_batch():
    callback = CrossConformal(2, predict_fn=lambda model, batch: model(batch[0]))
    fitted(callback)
    assert len(callback.predictor(torch.zeros(7, 3))) == 7


@pytest.mark.parametrize("cross", [False, True])
def test_classification(cross):
    class Classifier(Net):
        def loss(self, batch):
            return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def labeled(n, seed, batch_size=16):
        x, y = rows(n, seed).tensors
        return DataLoader(TensorDataset(x, torch.bucketize(y, torch.tensor([-1.0, 1.0]))), batch_size)

    options = {"conformal": ConformalClassifier(score=APS(randomized=True))}
    callback = CrossConformal(3, **options) if cross else ConformalAggregation(labeled(200, 2), **options)
    model, run = fitted(callback, Classifier(outputs=3), labeled(200, 0))
    first, second = (run.test(model, labeled(400, 1, size), verbose=False)[0] for size in (16, 50))
    assert first == pytest.approx(second)
    assert 0.83 < first["conformal/coverage"] < 0.97
    assert 1 <= first["conformal/set_size"] < 2
    assert run.predict(model, labeled(5, 1))[0].shape == (5, 3)


@pytest.mark.parametrize(
    ("conformal", "outputs"),
    [
        (ConformalRegressor(score=QuantileResidual(), merge="exchangeable"), 2),
        (ConformalRegressor(score=NormalizedResidual(1e-3), calibrator="aon", weights=[1, 2, 3]), 2),
        (CrossPValue(variant="eu-mod"), 1),
        (MajorityVote(randomized=True), 1),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:.*scale")
def test_configured_modules_are_used_and_rebuilt_for_serving(conformal, outputs):
    callback = CrossConformal(3, conformal=conformal, dirpath="out")
    fitted(callback, Net(outputs=outputs))
    served = load_predictor(callback.checkpoint_path, Net(outputs=outputs))
    assert repr(served.conformal) == repr(conformal).replace("not calibrated", "sizes=[30, 30, 30]")
    assert bounds(served) == bounds(callback.predictor)


def test_several_outputs_log_joint_coverage():
    class Vector(Net):
        def loss(self, batch):
            return nn.functional.mse_loss(self(batch[0]), batch[1])

    def vectors(n, seed):
        return DataLoader(TensorDataset(rows(n, seed).tensors[0], torch.randn(n, 3)), 32)

    model, run = fitted(
        CrossConformal(2, conformal=ConformalRegressor(0.2, joint=True)), Vector(outputs=3), vectors(300, 0)
    )
    (found,) = run.test(model, vectors(500, 1), verbose=False)
    assert 0.72 < found["conformal/joint_coverage"] < 0.9 < found["conformal/coverage"]


def test_two_callbacks_in_one_trainer():
    model, run = Net(), trainer(CrossConformal(2), ConformalAggregation(loader(30, seed=2), prefix="split"))
    run.fit(model, loader(40))
    assert len(run.test(model, loader(9, seed=1), verbose=False)[0]) == 6
    assert run.predict(model, loader(9, seed=1))[0].keys() == {"conformal", "split"}
    with pytest.raises(ValueError, match="prefix"):
        trainer(CrossConformal(2), ConformalAggregation(loader(30, seed=2))).fit(Net(), loader(40))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize("cross", [False, True])
def test_precisions(precision, cross, device, request):
    if precision == "64-true":
        request.getfixturevalue("float64")
    held_out = loader(60, seed=2)
    callback = CrossConformal(2, dirpath="out") if cross else ConformalAggregation(held_out, [Net()], dirpath="out")
    model, run = fitted(callback, precision=precision)
    assert 0.75 < run.test(model, loader(300, seed=1), verbose=False)[0]["conformal/coverage"] <= 1
    predictor = callback.predictor
    assert predictor.conformal.scores.dtype == (torch.float64 if precision == "64-true" else torch.float32)
    assert bounds(load_predictor(callback.checkpoint_path, Net)) == bounds(predictor)
    # On its own the predictor runs the models as the Trainer did.
    (predicted,) = run.predict(model, loader(16, seed=1))
    alone = predictor.to(device)(rows(16, seed=1).tensors[0].to(device))
    torch.testing.assert_close(alone.prediction.cpu(), predicted.prediction)


def test_half_precision_does_not_round_the_targets():
    def near_257(n):  # bfloat16 has only 256 and 258
        return DataLoader(TensorDataset(torch.zeros(n, 3), 256 + torch.rand(n) * 0.9), 50)

    callback = ConformalAggregation(near_257(200), alpha=0.5)
    (found,) = trainer(callback, precision="bf16-true").test(Net(), near_257(400), verbose=False)
    assert len(callback.predictor.conformal.scores.unique()) > 150
    assert 0.35 < found["conformal/coverage"] < 0.65
