"""Risk control beside MAPIE's, and selection beside Benjamini-Hochberg: python -m benchmarks.decisions DATA_FOLDER."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from mapie.risk_control import MultiLabelClassificationController
from scipy.stats import false_discovery_control
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.neighbors import NearestNeighbors
from torch import Tensor, nn

from torch_p2e.risk import RiskControl
from torch_p2e.selection import ConformalSelector, OutlierDetector

from .command_line import parser_for
from .datasets import load, standardize
from .report import over_seeds, print_table
from .speed.measuring import HEADER, Race

LEVEL, FOLDS = 0.1, 5
OURS = "5 folds"


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def folds_of(pool: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(np.setdiff1d(pool, held_out), held_out) for held_out in np.array_split(pool, FOLDS)]


def split_of(pool: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    held_out, training = np.split(pool, [round(share * len(pool))])
    return training, held_out


# Risk control.


def masks_to_find() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Samples with no positive are left out, since MAPIE rejects them."""
    pixels, tumors = load_digits().data, load_breast_cancer().data
    tasks = {
        "digits": (pixels[:, :32] / 8, pixels[:, 32:] > 8),  # the ink in the lower half, from the upper half
        "tumors": (
            standardize(tumors[:, :10], tumors[:, :10]),
            (tumors > np.quantile(tumors, 0.7, axis=0))[:, 10:],
        ),
    }
    return {name: (x[y.any(axis=1)], y[y.any(axis=1)]) for name, (x, y) in tasks.items()}


def logits_after(x: Tensor, y: Tensor, rows: np.ndarray) -> Tensor:
    net = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, y.shape[1]))
    optimizer, inputs, target = (
        torch.optim.Adam(net.parameters(), 0.01, weight_decay=3e-4, fused=True),
        x[rows],
        y[rows],
    )
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(net(inputs), target).backward()
        optimizer.step()
    return net(x).detach()


def by_mapie(logits: Tensor, y: Tensor, held_out: np.ndarray, test: np.ndarray, alphas: list[float]) -> Tensor:
    """(levels, samples, labels). Its grid is four times as fine as by default."""
    options = {"target_level": [1 - alpha for alpha in alphas], "predict_params": np.arange(0, 1, 0.0025)}
    controller = MultiLabelClassificationController(lambda p: p, risk="recall", method="crc", **options)
    chances = logits.double().sigmoid().numpy()
    masks = controller.calibrate(chances[held_out], y[held_out].long().numpy()).predict(chances[test])
    return torch.from_numpy(masks).permute(2, 0, 1)


def masks_from(features: np.ndarray, target: np.ndarray, size: int, seed: int) -> dict:
    """The rate and the size at LEVEL; and for MAPIE at a higher level too, to compare it at the same measured rate."""
    torch.manual_seed(seed)
    x, y = torch.tensor(features).float(), torch.tensor(target).float()
    pool, test = np.split(np.random.default_rng(seed).permutation(len(y)), [size])

    def figures(masks: Tensor) -> list[float]:
        return [float(RiskControl().losses(masks, y[test]).mean()), float(masks.sum(dim=1).float().mean())]

    found = {}
    for share in (0.2, 0.5):
        training, held_out = split_of(pool, share)
        logits = logits_after(x, y, training)
        at_levels = by_mapie(logits, y, held_out, test, [LEVEL, LEVEL + 1 / len(held_out)])
        found[f"MAPIE, {share:.0%} held out"] = [*figures(at_levels[0]), *figures(at_levels[1])]
        found[f"One member, {share:.0%}"] = figures(
            RiskControl(LEVEL).calibrate(logits[held_out], y[held_out])(logits[test])
        )
    fits, held_out = zip(*((logits_after(x, y, training), own) for training, own in folds_of(pool)), strict=True)
    control = RiskControl(LEVEL).calibrate(
        [fit[own] for fit, own in zip(fits, held_out, strict=True)], [y[own] for own in held_out]
    )
    return found | {OURS: figures(control([fit[test] for fit in fits]))}


def report_risk(folder: Path, quick: bool) -> None:
    table = []
    for (name, task), size in zip([*masks_to_find().items()] * 2, (200, 200, 1000, 350), strict=True):
        found = over_seeds(name, range(2 if quick else 40), partial(masks_from, *task, size))
        ours = found[OURS]
        for method, own in found.items():
            ratios = ["", ""]
            if method.startswith("MAPIE"):
                (rate, _, other_rate, _), sizes = own.mean(axis=0), own[:, [1, 3]]
                along = (ours[:, 0].mean() - rate) / (other_rate - rate)
                ratios = [with_error(ours[:, 1] / theirs) for theirs in (sizes[:, 0], sizes @ [1 - along, along])]
            table.append([name, size, method, own[:, 0].mean(), own[:, 0].std(ddof=1), own[:, 1].mean(), *ratios])
    header = ["Data", "Rows", "Method", "Rate", "Its spread", "Size", f"{OURS} ÷ it", "At the same measured rate"]
    print_table("Masks", header, table)


# Selection.


def benjamini_hochberg(nulls: np.ndarray, rows: int, candidates: np.ndarray) -> np.ndarray:
    p = (1 + (nulls >= candidates[:, None]).sum(axis=1)) / (rows + 1)
    return false_discovery_control(p) <= LEVEL


def outcome(picks: np.ndarray, is_sought: np.ndarray) -> list[float]:
    return [(picks & is_sought).sum() / is_sought.sum(), (picks & ~is_sought).sum() / max(1, picks.sum())]


def over_draws(module: nn.Module, candidates: list[np.ndarray], is_sought: np.ndarray) -> np.ndarray:
    """One U in each twentieth of its range."""
    draws = (torch.arange(20) + 1 - torch.rand(20)) / 20
    return np.mean([outcome(module(candidates, u).numpy(), is_sought) for u in draws], axis=0)


def picks_from(x: np.ndarray, y: np.ndarray, seed: int) -> dict:
    """500 labeled samples, and up to 1,000 candidates, of which those in the top fifth of all targets are sought."""
    torch.manual_seed(seed)
    pool, test, _ = np.split(np.random.default_rng(seed).permutation(len(y)), [500, 1500])
    limit, found = np.quantile(y, 0.8), {}

    def predictions(training: np.ndarray, held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        estimator = ExtraTreesRegressor(30, min_samples_leaf=3, random_state=seed)
        estimator.fit(x[training], y[training])
        return estimator.predict(x[held_out]), estimator.predict(x[test])

    for share in (0.2, 0.5):
        known, new = predictions(*(split := split_of(pool, share)))
        picks = benjamini_hochberg(known[y[split[1]] <= limit], len(known), new)
        found[f"Split, {share:.0%}"] = outcome(picks, y[test] > limit)
    known, new = zip(*(predictions(*fold) for fold in folds_of(pool)), strict=True)
    selector = ConformalSelector(LEVEL, above=limit).calibrate(known, [y[own] for _, own in folds_of(pool)])
    return found | {OURS: over_draws(selector, list(new), y[test] > limit)}


def flags_from(x: np.ndarray, y: np.ndarray, seed: int) -> dict:
    """One digit is the outlier, and the score is the distance to the third nearest inlier."""
    torch.manual_seed(seed)
    rng, found = np.random.default_rng(seed), {}
    pool = rng.permutation(np.flatnonzero(y != seed % 10))[:500]
    test = rng.permutation(np.setdiff1d(np.arange(len(y)), pool))[:1000]

    def distances(training: np.ndarray, held_out: np.ndarray) -> list[np.ndarray]:
        index = NearestNeighbors(n_neighbors=3).fit(x[training])
        return [index.kneighbors(x[rows])[0][:, -1] for rows in (held_out, test)]

    for share in (0.2, 0.5):
        known, new = distances(*split_of(pool, share))
        found[f"Split, {share:.0%}"] = outcome(benjamini_hochberg(known, len(known), new), y[test] == seed % 10)
    known, new = zip(*(distances(*fold) for fold in folds_of(pool)), strict=True)
    return found | {OURS: over_draws(OutlierDetector(LEVEL).calibrate(known), list(new), y[test] == seed % 10)}


def report_selection(folder: Path, quick: bool) -> None:
    bike = np.loadtxt(folder / "bike.csv", delimiter=",", skiprows=1)
    tables = {name: load(folder, name) for name in ("abalone", "airfoil", "concrete", "parkinsons")}
    trials = {name: partial(picks_from, *own) for name, own in (tables | {"bike": (bike[:, :-1], bike[:, -1])}).items()}
    trials["digits, outliers"] = partial(flags_from, *load_digits(return_X_y=True))
    table = []
    for name, trial in trials.items():
        found = over_seeds(name, range(2 if quick else 100), trial)
        ours, splits = found.pop(OURS), list(found.values())
        better = max(splits, key=lambda own: own[:, 0].mean())
        powers = [own[:, 0].mean() for own in (*splits, ours)]
        table.append([name, *powers, with_error(ours[:, 0] - better[:, 0]), with_error(ours[:, 1])])
    header = [
        "Data",
        *(f"Power: {name}" for name in (*found, OURS)),
        "Gain over the better",
        "Its false-discovery rate",
    ]
    print_table("Picks", header, table)


def report_costs(folder: Path, quick: bool) -> None:
    torch.manual_seed(0)
    count, y = 10_000 if quick else 1_000_000, torch.randn(1000)
    selector = ConformalSelector(LEVEL, above=1).calibrate(list(y + 0.5 * torch.randn(FOLDS, 1000)), y)
    candidates = list(torch.randn(count) + 0.5 * torch.randn(FOLDS, count))
    race = Race(
        f"{count:,} candidates, K = 5",
        lambda: selector(candidates),
        "five sorts",
        lambda: [own.sort() for own in candidates],
    )
    print_table("Selection", HEADER, [race.run(1 if quick else 5)])


PARTS = {"risk": report_risk, "selection": report_selection, "costs": report_costs}

if __name__ == "__main__":
    parser = parser_for("decisions", __doc__, PARTS, quick="two seeds and small sizes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for part in arguments.only:
        PARTS[part](arguments.data, arguments.quick)
