import math
import pickle

import pytest
import torch

from torch_p2e import ConformalRegressor, IntervalSet


def awkward_sets(largest=10):
    """In two pieces, empty, and in one piece."""
    cp = ConformalRegressor().calibrate([torch.zeros(10)] * 2, torch.arange(1.0, 11) * largest / 10)
    return cp([torch.zeros(3), torch.tensor([30.0, 30.0, 3.0])], u=torch.tensor([1, 0.3, 1]))


def test_slices_keep_their_gaps():
    sets = awkward_sets()
    assert sets.contains(15.0).tolist() == [False] * 3
    for index in (0, -3, slice(1), [0], torch.tensor([True, False, False])):
        assert (len(sets[index]), sets[index].pieces()) == (1, sets.pieces()[:1])
        assert sets[index].contains(torch.tensor([[5.0, 15.0, 25.0]])).tolist() == [[True, False, True]]
    assert [row.is_empty.item() for row in sets] == [False, True, False]


@pytest.mark.parametrize("largest", [10, 5])
def test_cat_of_the_same_or_different_calibrations(largest):
    parts = [awkward_sets(), pickle.loads(pickle.dumps(awkward_sets(largest))), awkward_sets()[:0]]
    joined, y = IntervalSet.cat(parts), torch.arange(-12.0, 45).expand(6, -1)
    assert joined.pieces() == parts[0].pieces() + parts[1].pieces()
    assert torch.equal(joined.contains(y), torch.cat([part.contains(y[:3]) for part in parts[:2]]))
    assert torch.equal(joined.length, torch.cat([part.length for part in parts]))


def test_several_outputs_can_be_indexed_and_joined():
    y = torch.arange(1.0, 20)[:, None] * torch.tensor([1.0, 2.0])
    sets = ConformalRegressor().calibrate(y * 0, y)(torch.zeros(3, 2))
    assert sets[:, 1].contains(30.0).tolist() == [True] * 3
    assert IntervalSet.cat([sets, sets[1:]]).contains(30.0).tolist() == [[False, True]] * 5
    assert sets.pieces()[0] == [[pytest.approx((-18, 18))], [pytest.approx((-36, 36))]]


def test_from_bounds():
    sets = IntervalSet.from_bounds([-math.inf, 2, 1, math.nan], [math.inf, 0, 1, 1])
    assert sets.contains(1).tolist() == [True, False, True, False]
    assert sets.length.tolist()[:3] == [math.inf, 0, 0]
    assert sets.pieces() == [[(-math.inf, math.inf)], [], [(1, 1)], []]


@pytest.mark.parametrize("randomized", [False, True])
def test_sets_do_not_change_with_the_callers_tensor_or_a_new_calibration(randomized):
    cp, mu = ConformalRegressor(randomized=randomized).calibrate(torch.zeros(19), torch.ones(19)), torch.zeros(2)
    sets = cp(mu)
    mu += 100
    cp.calibrate(torch.zeros(19), torch.zeros(19))
    assert sets.contains(1.0).all()


def test_to_takes_devices_only():
    assert awkward_sets().to("meta").contains(torch.zeros(3)).device.type == "meta"
    with pytest.raises(TypeError, match="device"):
        awkward_sets().to(torch.float16)


def test_sets_are_stored_as_plain_tensors(device):
    cp = ConformalRegressor().calibrate([torch.zeros(10, 2)] * 2, torch.arange(1.0, 21.0).view(10, 2)).to(device)
    preds = [torch.tensor([[0.0, 0], [0, 0], [torch.nan, 0]]), torch.tensor([[60.0, 1], [60, 1], [0, 0]])]
    sets = cp([member.to(device) for member in preds], u=[1, 0.3, 0.5])
    torch.save(sets.state_dict(), "sets.pt")
    loaded, y = IntervalSet.from_state_dict(state := torch.load("sets.pt")), torch.arange(-30.5, 90).expand(3, 2, -1)
    assert [len(own) for row in loaded.pieces() for own in row] == [2, 1, 0, 1, 0, 1]
    assert torch.equal(loaded.contains(y), sets.contains(y).cpu())
    torch.testing.assert_close(loaded.length, sets.length.cpu(), equal_nan=True)
    with pytest.raises(ValueError, match="newer torch_p2e"):
        IntervalSet.from_state_dict(state | {"format_version": torch.tensor(99)})
    with pytest.raises(ValueError, match=r"lacks \['pieces'\]"):
        IntervalSet.from_state_dict({name: value for name, value in state.items() if name != "pieces"})
