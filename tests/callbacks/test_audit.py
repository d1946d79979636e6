"""The audit's figures through real Trainers, and its rates of alarm by simulation."""

import pytest
import torch
from scipy.stats import betabinom
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from benchmarks.audit import HONEST, LEAKY, audits
from torch_p2e import ConformalRegressor, GuaranteeWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal

from .project import Net, loader, rows, trainer


def test_the_metrics_are_those_of_the_predictor_and_come_back_from_the_checkpoint():
    callback = CrossConformal(3, conformal=ConformalRegressor(0.2, randomized=False), dirpath="out")
    model, run = Net(), trainer(callback)
    assert callback.audit == {}
    run.fit(model, loader(90), loader(50, 1, shuffle=True))
    run.test(model, [loader(30, 3), loader(41, 4, drop_last=True)], verbose=False)
    seeds = {"validation": (50, 1), "test/dataloader_idx_0": (30, 3), "test/dataloader_idx_1": (41, 4)}
    assert callback.audit.keys() == seeds.keys()
    for name, (count, seed) in seeds.items():
        x, y = rows(count, seed).tensors
        audit, covered = callback.audit[name], callback.predictor(x).contains(y).float().mean().item()
        assert (audit.rows, audit.coverage, audit.promised, audit.passed) == (count, pytest.approx(covered), 0.8, True)
    loaded = CrossConformal(3, conformal=ConformalRegressor(0.2, randomized=False))
    trainer(loaded).predict(model, loader(5), ckpt_path=callback.checkpoint_path)
    assert loaded.audit == {"validation": callback.audit["validation"]}


class Zero(Net):
    def forward(self, x):
        return 0 * super().forward(x)


def targets(values):
    return DataLoader(TensorDataset(torch.randn(len(values), 3), torch.tensor(values)), 16)


def test_one_members_misses_are_judged_by_the_beta_binomial():
    callback = ConformalAggregation(targets([float(score) for score in range(1, 100)]))
    with pytest.warns(GuaranteeWarning, match=r"0\.600 on 100 validation samples, where 0\.9 is promised"):
        trainer(callback).fit(Zero(), loader(20), targets([0.5] * 60 + [95.5] * 40))
    assert callback.audit["validation"].p_value == pytest.approx(2 * betabinom.sf(39, 100, 10, 90), rel=1e-4)


def test_a_sorted_validation_set_is_sampled_fairly_and_at_bounded_cost():
    whole = rows(3000, 1)
    callback = ConformalAggregation(loader(300, 2))
    validation = DataLoader(Subset(whole, whole.tensors[1].abs().argsort(descending=True).tolist()), 500)
    trainer(callback, limit_val_batches=1, max_epochs=1).fit(Zero(), loader(20), validation)
    assert (callback.audit["validation"].rows, callback.audit["validation"].passed) == (1000, True)


def test_streams_are_audited_and_samples_with_no_target_are_left_out():
    class Stream(IterableDataset):
        def __iter__(self):
            return ((x, y if row % 4 else y * torch.nan) for row, (x, y) in enumerate(rows(40, 1)))

    trainer(callback := CrossConformal(2)).fit(Net(), loader(60), DataLoader(Stream(), 2))
    assert callback.audit["validation"].rows == 30


@pytest.mark.parametrize("why", ["no rows", "switched off", "other batches"])
def test_there_is_no_audit_and_no_warning_without_samples_that_it_can_read(why):
    class Unlabelled(Net):
        def validation_step(self, batch):
            pass

    validation = {"no rows": None, "switched off": loader(30, 1), "other batches": DataLoader(torch.randn(30, 3), 8)}
    run = trainer(callback := CrossConformal(2), limit_val_batches=0 if why == "switched off" else None)
    run.fit(Unlabelled(), loader(60), validation[why])
    assert callback.audit == {}


@pytest.mark.parametrize("name", HONEST)
@pytest.mark.slow
def test_honest_p_values_are_no_smaller_than_uniform_ones(name):
    """The rate at the audit's own level takes more runs than a test has: `benchmarks.audit` measures it."""
    found = audits(HONEST[name], 120)
    # What exactly uniform p-values would stay under in 998 of 1,000 such simulations.
    assert sum(not audit.passed for audit in found) <= 1
    assert sum(audit.p_value < 0.1 for audit in found) <= 22
    assert min(audit.p_value for audit in found) < 0.9  # it can tell runs apart


@pytest.mark.parametrize("name", LEAKY)
def test_a_coverage_of_six_in_ten_is_caught(name):
    found = audits(LEAKY[name], 60)
    assert sum(audit.coverage for audit in found) / 60 == pytest.approx(0.6, abs=0.03)
    assert sum(not audit.passed for audit in found) >= 54
