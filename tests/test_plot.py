import math

import matplotlib.pyplot as plt
import pytest
import torch

from torch_p2e import ConformalClassifier, ConformalRegressor, IntervalSet, P2ECalibrator, plot

from .sets.test_sets import awkward_sets


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def drawn(ax):
    return {artist.get_label(): artist for artist in ax.get_children()}


def test_pieces_misses_empty_and_unbounded_sets_are_visible(ax):
    sets = IntervalSet.cat([awkward_sets(), IntervalSet.from_bounds(torch.tensor([-math.inf]), torch.tensor([0.0]))])
    assert plot.plot_sets(sets, torch.tensor([15.0, 1.0, 2.0, -3.0]), ax=ax) is ax
    artists = drawn(ax)
    assert [bar[:, 1].round().tolist() for bar in artists["set in pieces"].get_segments()] == [[-10, 10], [20, 40]]
    assert sorted(artists["missed (2)"].get_ydata()) == [1, 15]
    assert artists["empty set"].get_ydata().tolist() == [15]
    assert min(bar[0, 1] for bar in artists["set"].get_segments()) == ax.get_ylim()[0]


def test_levels(ax):
    mu, y = torch.zeros(19), torch.arange(1.0, 20)
    plot.plot_levels(ConformalRegressor().calibrate(mu, y), mu, y, [0.5, 0.1], ax=ax)
    assert drawn(ax)["coverage"].get_ydata().tolist() == pytest.approx([18 / 19, 10 / 19])
    assert ax.figure.axes[1].lines[0].get_ydata().tolist() == pytest.approx([36, 20])
    logits, labels = torch.randn(40, 3), torch.randint(3, (40,))
    other = plot.plot_levels(ConformalClassifier().calibrate(logits, labels), logits, labels)
    assert other.figure.axes[1].get_ylabel() == "mean set size"


@pytest.mark.parametrize("placed", ["alone", "in a grid", "by hand"])
def test_each_quantity_of_the_levels_has_its_own_panel(ax, placed):
    own = {"alone": None, "in a grid": plt.subplots(1, 2)[1][0], "by hand": ax.figure.add_axes((0.2, 0.2, 0.5, 0.5))}
    mu, y = torch.zeros(19), torch.arange(1.0, 20)
    top = plot.plot_levels(ConformalRegressor().calibrate(mu, y), mu, y, [0.5, 0.1], ax=own[placed])
    top.figure.draw_without_rendering()
    upper, lower = top.get_position(), top.figure.axes[-1].get_position()
    assert lower.y1 < upper.y0
    assert (lower.x0, lower.x1) == pytest.approx((upper.x0, upper.x1))


@pytest.mark.parametrize(("merge", "shaded"), [("mean", (-7, 10)), ("exchangeable", (-10, 10))])
def test_the_e_value_curve_shades_the_set(ax, merge, shaded):
    cp = ConformalRegressor(merge=merge).calibrate([torch.zeros(10)] * 2, torch.arange(1.0, 11))
    artists = drawn(plot.plot_e_values(cp, [torch.zeros(2), torch.tensor([9.0, 3.0])], row=1, u=0.3, ax=ax))
    assert artists["0.3 / alpha"].get_ydata()[0] == pytest.approx(3)
    extent = artists["set"].get_window_extent().transformed(ax.transData.inverted())
    assert (extent.x0, extent.x1) == pytest.approx(shaded, abs=1e-3)


def test_the_calibrator_beside_the_classical_ones(ax):
    curves = drawn(plot.plot_calibrator(P2ECalibrator(10, 0.1), ax=ax))
    p, e = curves["P2E (n = 10)"].get_data()
    assert (e >= curves["all-or-nothing"].get_ydata()).all()
    assert curves["2 (1 - p)"].get_ydata() == pytest.approx(2 * (1 - p))
