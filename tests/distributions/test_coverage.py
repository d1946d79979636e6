"""The guarantee at every level, by simulation. Each stratum is a calibration of its own."""

import pytest
import torch

from torch_p2e import ConformalDistribution

TRIALS, ROWS, NEW = 1500, 219, 60
ALPHAS = [0.01, 0.05, 0.1, 0.2, 0.5]
#: name -> the errors, and the members' biases
CASES = {
    "skewed": (lambda *shape: torch.randn(shape).exp(), [0]),
    "members that disagree": (lambda *shape: torch.randn(shape).exp(), [0, 5, -9]),
    "tied": (lambda *shape: torch.poisson(torch.full(shape, 30.0)), [0]),
    "tied, with members that disagree": (lambda *shape: torch.poisson(torch.full(shape, 30.0)), [0, 3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("repeatable", [False, True])
def test_coverage_at_every_level(name, repeatable):
    errors, biases = CASES[name]

    def draw(rows):
        x = torch.randint(-5000, 5000, (TRIALS * rows,)).float()
        return [x + bias * (x % 3) for bias in biases], x + errors(len(x)), torch.arange(TRIALS).repeat(rows)

    parts = [draw(ROWS) for _ in biases]
    preds, targets, strata = (
        [part[0][k] for k, part in enumerate(parts)],
        *zip(*(part[1:] for part in parts), strict=True),
    )
    cp = ConformalDistribution(repeatable=repeatable).calibrate(preds, targets, strata=strata)
    preds, y, strata = draw(NEW)
    found = cp(preds, strata=strata)
    # A tie can take away the misses of one atom, which holds up to 0.07 of these errors, and far less in their tails.
    for alpha, interval in zip(ALPHAS, found.interval(ALPHAS), strict=True):
        chance = 4 * (alpha * (1 - alpha) * (1 / NEW + 1 / ROWS) / TRIALS) ** 0.5
        rounding = 2 / (ROWS + 1) + 0.45 * alpha * name.startswith("tied")
        for missed in (~interval.contains(y), y > found.upper_bound(alpha), y < found.lower_bound(alpha)):
            assert alpha - rounding - chance < missed.float().mean() < alpha + chance
