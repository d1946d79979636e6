"""Datasets of tensors are read by slices, with the result of reading them sample by sample."""

import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_p2e import ConformalEnsemble, cross_conformal
from torch_p2e._data.loaders import read_loader
from torch_p2e._data.slicing import SlicedBatches

from .project import rows


def line(bias):
    """A least-squares fit can differ in its last bits from call to call."""
    model = torch.nn.Linear(3, 1)
    model.load_state_dict({"weight": torch.full((1, 3), 1 + bias), "bias": torch.tensor([bias])})
    return model


class SampleBySample(TensorDataset):
    pass


class Doubled(TensorDataset):
    def __getitem__(self, index):
        return [2 * part for part in super().__getitem__(index)]


class Reversed(Subset):
    def __getitem__(self, index):
        return super().__getitem__(-1 - index)

    def __getitems__(self, indices):
        return [self[index] for index in indices]


def test_the_batches_are_the_loaders_own(device):
    images = torch.randn(20, 3, 4, 4).contiguous(memory_format=torch.channels_last)
    plain = TensorDataset(images, torch.arange(20).to(device))
    datasets = {
        plain: True,
        Subset(Subset(plain, torch.randperm(20)), [3, -1, 5, 5, 0]): True,
        Doubled(*plain.tensors): False,
        Subset(Reversed(plain, range(20)), range(9)): False,
    }
    for dataset, is_sliced in datasets.items():
        source = read_loader(loader := DataLoader(dataset, 3))
        batches = source.for_scoring(source.rows)
        assert (isinstance(batches, SlicedBatches), len(batches)) == (is_sliced, len(loader))
        torch.testing.assert_close(list(batches), list(loader), atol=0, rtol=0)


@pytest.mark.parametrize(
    "calibrate",
    [
        lambda data: cross_conformal(lambda subset: line(sum(subset.indices) / 1e6), data, progress=False),
        lambda data: ConformalEnsemble(line(0.0)).calibrate(data),
    ],
)
def test_the_calibration_is_the_same(calibrate):
    sliced, plain = calibrate(rows(300)), calibrate(SampleBySample(*rows(300).tensors))
    assert torch.equal(sliced.conformal.scores, plain.conformal.scores)
